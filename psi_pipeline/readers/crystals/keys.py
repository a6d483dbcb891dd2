"""What options find among a crystal's keys: extxyz, ASE and JSON keys, and CIF tags."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.readers.tables.columns import ID_NAMES, TIME_ROLES, plain_name
from psi_pipeline.readers.tables.rows import cell_text, joined_id
from psi_pipeline.settings import Settings


class Naming(NamedTuple):
    id: str | None  # None if the keys give none
    warning: str = ""


def id_names(settings: Settings) -> tuple[str, ...]:
    """The keys that `--column id` names. If times are mapped too, it is meant for events."""
    mapped = dict(settings.columns)
    return () if mapped.keys() & set(TIME_ROLES) else mapped.get("id", ())


def needs_keys(entries: pa.Table, settings: Settings) -> bool:
    """Whether an option asks these entries for more than a table's columns have given."""
    return bool(id_names(settings)) and not pc.all(entries["is_own_id"]).as_py()


def find_key(keys: Mapping[str, Any], name: str) -> Any:
    """By its exact name, or else as a column's heading is found. None if it is missing."""
    if name in keys:
        return keys[name]
    wanted = plain_name(name)
    return next((value for key, value in keys.items() if plain_name(key) == wanted), None)


def id_among(keys: Mapping[str, Any], is_own_id: bool, settings: Settings) -> Naming:
    if not (names := id_names(settings)):
        usual = (keys[name] for name in ID_NAMES if keys.get(name) is not None)
        return Naming(None if is_own_id else cell_text(next(usual, None)))
    values = [cell_text(find_key(keys, name)) for name in names]
    if None not in values:
        return Naming(joined_id([str(value) for value in values]))
    absent = names[values.index(None)]
    return Naming(None, "" if is_own_id else f"it has no {absent!r} to take its id from")
