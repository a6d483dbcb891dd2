"""What options find among a crystal's keys: extxyz, ASE and JSON keys, and CIF tags."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import single, with_column
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.tables.columns import EVENT_ROLES, ID_NAMES, plain_name
from psi_pipeline.readers.tables.rows import cell_text, joined_id, table_values
from psi_pipeline.settings import OTHER_ENERGY, Settings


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
    if entries["values"].null_count:
        return True
    cells = _cells(single(entries["values"]), settings)
    either = (pc.coalesce(cells[n], cells[OTHER_ENERGY.get(n, n)]) for n in settings.asked_names)
    return any(column.null_count for column in either)


def _cells(values: pa.Array, settings: Settings) -> dict[str, pa.Array]:
    return {name: pc.list_element(values, i) for i, name in enumerate(settings.key_names)}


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


def _energy(name: str, other: str | None, sites: int) -> str | None:
    """One of the two energies, from the other."""
    try:
        return cell_text(
            float(other or "") * sites if name == "energy" else float(other or "") / sites
        )
    except ValueError:
        return None


def key_values(
    entries: pa.Table,
    rows: Ints,
    keys: Sequence[Mapping[str, Any]],
    sizes: Ints,
    settings: Settings,
) -> dict[str, pa.Array]:
    """For crystals with these rows, keys and sizes: from a table's column, else from the keys."""
    found = _cells(single(entries["values"]).take(rows), settings) if settings.key_names else {}
    for name, cells in found.items():
        if cells.null_count and any(keys):
            texts = (cell_text(find_key(each, name)) for each in keys)
            found[name] = pc.coalesce(
                cells, pa.array([t and t.strip() for t in texts], pa.string())
            )
    values = {name: found[name] for name in settings.asked_names}
    for name in values.keys() & OTHER_ENERGY.keys():
        if values[name].null_count:
            others = zip(found[OTHER_ENERGY[name]].to_pylist(), sizes.tolist())
            derived = pa.array([_energy(name, *other) for other in others], pa.string())
            values[name] = pc.coalesce(values[name], derived)
    return values
