"""Who a stored record is.

Its `key` is a tag for its source, then `.n` if it is the n-th there with its id, then `:` and
the id. Its `ref` is its part's number times 2^32, plus its `row` when the part was made.
"""

import base64

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, digest, hash_pairs, hash_text, numbers, single
from psi_pipeline.kernels import Array
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import read_table, write_spread

_DERIVED = ("key", "occurrence", "ref")


def with_keys(records: pa.Table, occurrences: Array) -> pa.Table:
    """`records` has a dictionary of sources."""
    sources = single(records["source"])
    names = sources.dictionary.to_pylist()
    tags = [base64.b32encode(bytes.fromhex(digest(name))).decode().lower() for name in names]
    prefixes = pa.array(tags).take(sources.indices)
    if occurrences.max() > 1:
        numbered = pc.binary_join_element_wise(
            prefixes, pa.array(occurrences).cast(pa.string()), "."
        )
        prefixes = pc.if_else(occurrences > 1, numbered, prefixes)
    records = records.select([name for name in records.column_names if name not in _DERIVED])
    records = records.append_column("occurrence", pa.array(occurrences.astype(np.int32)))
    return records.append_column(
        "key", pc.binary_join_element_wise(prefixes, single(records["id"]), ":")
    )


def ids_of_keys(keys: Column) -> Column:
    return pc.list_element(pc.split_pattern(keys, ":", max_splits=1), 1)


def read_records(folder: Folder, part: Part) -> pa.Table:
    records = read_table(folder, part.records)
    return records.append_column(
        "ref", pc.add(records["row"], pa.scalar(part.number << 32, pa.int64()))
    )


def write_roster(folder: Folder, name: str, records: pa.Table) -> str:
    """The little that finds repeated ids and unchanged records, spread by id."""
    ids, sources = hash_text(records["id"]), single(records["source"])
    names = hash_pairs(ids, hash_text(sources.dictionary)[numbers(sources.indices)])
    roster = records.select(["digest", "origin", "position", "row", "occurrence"])
    return write_spread(folder, name, roster.append_column("name", pa.array(names)), ids)
