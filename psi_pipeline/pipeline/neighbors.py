"""From prepared records to rows of the table `nearest`, in memory."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, hash_pairs, hash_text, numbers, single
from psi_pipeline.matching.neighbors import Candidates, Neighbors, Wanted
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds import Kind
from psi_pipeline.store.schemas import SCHEMAS


def searchable(
    kind: Kind, records: pa.Table, own_groups: Column | None, settings: Settings
) -> pa.Table:
    """Kept records; or queries, if `own_groups` gives the ref of each one's kept record, or -1."""
    table = records.select(["ref", "key", "id", "rank", "position", *kind.payload])
    classes = hash_pairs(kind.search_classes(records, settings), hash_text(records["within"]))
    groups = pa.nulls(len(records), pa.int64()) if own_groups is None else own_groups
    return table.append_column("own_group", groups).append_column("class", pa.array(classes))


def _in_classes(table: pa.Table) -> tuple[pa.Table, Candidates]:
    """Less the classes that lack either queries or kept records."""
    classes, is_query = numbers(table["class"]), numbers(table["own_group"].is_valid())
    order = np.lexsort(
        (*(numbers(table[name]) for name in ("ref", "position", "rank")), is_query, classes)
    )
    order = order[np.isin(classes[order], np.intersect1d(classes[is_query], classes[~is_query]))]
    table, classes, is_query = table.take(order), classes[order], is_query[order]
    starts = np.unique(classes, return_index=True)[1]
    first_queries = np.flatnonzero(is_query & ~np.roll(is_query, 1))
    kept_refs = pc.if_else(is_query, None, single(table["ref"]))
    excluded = pc.index_in(table["own_group"], kept_refs, skip_nulls=True).fill_null(-1)
    offsets = np.append(starts, len(table))
    return table, Candidates(offsets, first_queries, numbers(excluded).astype(np.int64))


def nearest_rows(kind: Kind, table: pa.Table, wanted: Wanted, settings: Settings) -> pa.Table:
    """For a table of `searchable` records. Each row also has its query's `ref`."""
    table, candidates = _in_classes(table)
    found = Neighbors.of(np.empty(0, np.int64), np.empty(0, np.int64))
    if len(table):
        found = kind.nearest(table.combine_chunks(), candidates, wanted, settings)
    columns = {name: pa.array(getattr(found, name), from_pandas=True) for name in found._fields[2:]}
    for name in ("key", "id"):
        columns[name] = table[name].take(found.rows)
        columns[f"neighbor_{name}"] = table[name].take(found.others)
    columns["rank"] = np.arange(len(found.rows)) - np.searchsorted(found.rows, found.rows) + 1
    schema = SCHEMAS["nearest"]
    rows = pa.table([columns[name] for name in schema.names], schema.names).cast(schema)
    return rows.append_column("ref", table["ref"].take(found.rows))


def own_groups(records: pa.Table, verdicts: pa.Table | None) -> pa.Array:
    """The ref of each record's kept record, which may be itself."""
    refs = numbers(records["ref"])
    groups = refs.copy()
    if verdicts is not None:
        duplicates = verdicts.filter(pc.greater_equal(verdicts["kept_ref"], 0))
        groups[np.searchsorted(refs, numbers(duplicates["ref"]))] = numbers(duplicates["kept_ref"])
    return pa.array(groups)


def kept_among(records: pa.Table, verdicts: pa.Table | None) -> pa.Table:
    return records.filter(pc.equal(own_groups(records, verdicts), records["ref"]))
