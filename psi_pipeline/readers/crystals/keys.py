"""What options find among a crystal's keys: extxyz, ASE and JSON keys, and CIF tags."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import single, with_column
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.tables.columns import EVENT_ROLES, ID_NAMES, plain_name
from psi_pipeline.readers.tables.rows import cell_text, joined_id, table_values
from psi_pipeline.settings import Settings

_ENERGIES = {
    "energy": ("energy_per_atom", 1),
    "energy_per_atom": ("energy", -1),
}  # each from the other


class Naming(NamedTuple):
    id: str | None  # None if the keys give none
    warning: str = ""


def id_names(settings: Settings) -> tuple[str, ...]:
    """The keys that `--column id` names. If times are mapped too, it is meant for events."""
    mapped = dict(settings.columns)
    return () if mapped.keys() & set(EVENT_ROLES) else mapped.get("id", ())


def needs_keys(entries: pa.Table, settings: Settings) -> bool:
    """Whether an option asks these entries for more than a table's columns have given."""
    if id_names(settings) and not pc.all(entries["is_own_id"]).as_py():
        return True
    if not settings.key_names or "values" not in entries.column_names:
        return False
    return bool(entries["values"].null_count or pc.list_flatten(entries["values"]).null_count)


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


def with_table_values(entries: pa.Table, batch: pa.Table, settings: Settings) -> pa.Table:
    """Fills in `values` for the entries made of a table's rows."""
    count, names = len(batch), len(settings.key_names)
    if not names:
        return entries
    by_name = pa.concat_arrays(list(table_values(batch, np.arange(count), settings).values()))
    by_row = by_name.take(np.arange(count * names).reshape(names, count).T.ravel())
    offsets = np.arange(count + 1, dtype=np.int32) * names
    return with_column(entries, "values", pa.ListArray.from_arrays(offsets, by_row))


def _value_among(keys: Mapping[str, Any], name: str, sites: int) -> str | None:
    value = find_key(keys, name)
    if value is None and name in _ENERGIES:
        other, power = _ENERGIES[name]
        with suppress(TypeError, ValueError):
            value = float(find_key(keys, other)) * float(sites) ** power
    text = cell_text(value)
    return text and text.strip()


def key_values(
    entries: pa.Table,
    rows: Ints,
    keys: Sequence[Mapping[str, Any]],
    sizes: Ints,
    settings: Settings,
) -> dict[str, pa.Array]:
    """For crystals with these rows, keys and sizes: from a table's column, else from the keys."""
    values = {}
    for i, name in enumerate(settings.key_names):
        values[name] = pc.list_element(single(entries["values"]).take(rows), i)
        if values[name].null_count:
            found = [_value_among(each, name, size) for each, size in zip(keys, sizes.tolist())]
            values[name] = pc.coalesce(values[name], pa.array(found, pa.string()))
    return values
