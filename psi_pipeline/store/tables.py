"""The public tables' columns, from a part's records and verdicts; and reading them back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from psi_pipeline.arrays import numbers, single
from psi_pipeline.crystals.space import space_densities
from psi_pipeline.density.curves import density_curves
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.matching.verdicts import Measures
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import ids_of_keys, run_of
from psi_pipeline.store.kinds import Kind
from psi_pipeline.store.kinds.base import Intervals
from psi_pipeline.store.kinds.crystals import crystals_of
from psi_pipeline.store.schemas import SCHEMAS
from psi_pipeline.store.warnings import all_warnings

Columns = dict[str, Any]  # by their names in SCHEMAS
_CORNERS_AT_ONCE = 5_000_000


def _lists(offsets: Ints, values: Floats) -> pa.Array:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), values)


def described(kind: Kind, records: pa.Table) -> Columns:
    """The columns of `records` that no verdict enters."""
    return {
        **{name: records[name] for name in ("key", "id", "source", "size", "formula", "value")},
        "kind": pa.repeat(kind.name, len(records)),
        "psi_hash": kind.psi_hashes(records),
        "run": run_of(numbers(records["rank"])),
    }


def measured(duplicates: pa.Table) -> Columns:
    """The measures of verdict rows, with nulls where one does not apply."""
    columns = {n: pa.array(numbers(duplicates[n]), from_pandas=True) for n in Measures._fields}
    return columns | {"mirrored": columns["mirrored"].cast(pa.bool_())}


def _rows_of(records: pa.Table, verdicts: pa.Table) -> Ints:
    return np.searchsorted(numbers(records["ref"]), numbers(verdicts["ref"]))


def _outcomes(records: pa.Table, duplicates: pa.Table | None) -> tuple[Flags, pa.Array]:
    """Whether each record stays, and the key of the one that stays for it."""
    stays, keys = np.ones(len(records), bool), single(records["key"])
    if duplicates is None:
        return stays, keys
    stays[_rows_of(records, duplicates)] = False
    return stays, pc.replace_with_mask(keys, pa.array(~stays), single(duplicates["kept_key"]))


def verdict_tables(
    kind: Kind,
    records: pa.Table,
    duplicates: pa.Table | None,
    repeats: pa.Table | None,
    absent_ranks: Ints,
) -> dict[str, Columns]:
    """`duplicates` has a verdict row for each, by ref; `repeats`, those among the folder's own."""
    listed = described(kind, records) | {
        "warnings": all_warnings(records, duplicates, absent_ranks)
    }
    kept = _outcomes(records, duplicates)
    unique = kept if repeats is duplicates else _outcomes(records, repeats)
    listed["keep"], listed["kept_key"] = kept
    listed["unique"], listed["unique_key"] = unique
    if duplicates is None:
        return {"records": listed}
    rows = np.flatnonzero(~listed["keep"])
    pairs = {
        "key": records["key"].take(rows),
        "id": records["id"].take(rows),
        "kept_key": duplicates["kept_key"],
        "kept_id": ids_of_keys(duplicates["kept_key"]),
    }
    return {"records": listed, "duplicates": pairs | measured(duplicates)}


def count_shifted(
    kind: Kind, records: pa.Table, duplicates: pa.Table | None, settings: Settings
) -> int:
    if duplicates is None:
        return 0
    rows = _rows_of(records, duplicates)
    shifts, mirrored = np.zeros(len(records)), np.zeros(len(records), bool)
    shifts[rows], mirrored[rows] = (
        numbers(duplicates["shift"]),
        numbers(duplicates["mirrored"]) == 1,
    )
    return kind.count_shifted(records, shifts, mirrored, settings)


def fingerprint_table(records: pa.Table, intervals: Intervals) -> Columns:
    rows, directions = np.divmod(np.arange(len(intervals.periods)), intervals.each)
    keys = single(records["key"])
    return {
        "key": keys if intervals.each == 1 else keys.take(rows),
        "direction": directions,
        "period": intervals.periods,
        "starts": _lists(intervals.offsets, intervals.starts),
        "ends": _lists(intervals.offsets, intervals.ends),
    }


def density_table(records: pa.Table, intervals: Intervals, curves: int) -> Iterator[Columns]:
    """A few sequences at a time: the corners take many times the room of the intervals."""
    each, offsets, starts, ends, periods = intervals
    filled = np.flatnonzero(np.diff(offsets))  # a record without events has no curves
    offsets, periods = np.append(offsets[filled], offsets[-1]), periods[filled]
    step = max(1, len(periods) * _CORNERS_AT_ONCE // (3 * curves * len(starts) + 1))
    for low in range(0, len(periods), step):
        bounds = offsets[low : low + step + 1]
        span = slice(bounds[0], bounds[-1])
        lengths = ends[span] - starts[span]
        orders, corners, t, psi = density_curves(
            bounds - bounds[0], starts[span], lengths, periods[low : low + step], curves
        )
        rows, directions = np.divmod(np.repeat(filled[low : low + step], curves), each)
        yield {
            "key": records["key"].take(rows),
            "direction": directions,
            "k": orders,
            "t": _lists(corners, t),
            "psi": _lists(corners, psi),
        }


def space_density_table(records: pa.Table, settings: Settings) -> Columns:
    crystals, orders = crystals_of(records), settings.max_k + 1
    sites = map(slice, crystals.offsets, crystals.offsets[1:])
    grids, curves, errors = zip(
        *(
            space_densities(lattices[0], crystals.fractional[own], crystals.radii[own], settings)
            for lattices, own in zip(crystals.lattices, sites)
        )
    )
    rows, ks = np.divmod(np.arange(len(records) * orders), orders)
    offsets = np.arange(len(rows) + 1) * len(grids[0])
    return {
        "key": records["key"].take(rows),
        "id": records["id"].take(rows),
        "k": ks,
        "t": _lists(offsets, np.tile(grids[0], len(rows))),
        "psi": _lists(offsets, np.ravel(curves)),
        "error": np.ravel(errors),
    }


def read_public(folder: Folder, table: str, columns: list[str] | None = None) -> pa.Table:
    files = [folder.path(name) for name in folder.names(table) if name.startswith(f"{table}/part-")]
    if not files:  # a table that came after the folder's format
        return SCHEMAS[table].empty_table()
    return pq.read_table(
        files, columns=columns, filesystem=folder.fs, schema=SCHEMAS[table], partitioning=None
    )
