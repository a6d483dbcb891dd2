"""Who a stored record is.

Its `key` is a tag for its source, then `.n` if it is the n-th there with its id, then `:` and
the id. Its `ref` is its part's number times 2^32, plus its `row` when the part was made. Its
`rank` is its run's number times 2^32, plus its origin's place in that run.
"""

import base64
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, digest, hash_pairs, hash_text, numbers, single, with_column
from psi_pipeline.kernels import Array, Ints
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.migration import upgraded_records, upgraded_roster, upgraded_verdicts
from psi_pipeline.store.spread import Share, read_batches, read_table, top_bits, write_spread


def origin_hash(name: str) -> int:
    return int(np.uint64(int(digest(name)[:16], 16)).view(np.int64))


def run_of(ranks: Ints) -> Ints:
    return ranks >> 32


def rows_of(refs: Ints) -> Ints:
    return refs & 0xFFFFFFFF


def parts_of(refs: Ints) -> Ints:
    return refs >> 32


def part_hashes(refs: Ints) -> Ints:
    """For spreading rows by the part that they are about."""
    return hash_pairs(parts_of(refs), parts_of(refs))


def share_of_part(number: int) -> Share:
    return Share(int(top_bits(part_hashes(np.array([number << 32])), 62)[0]), 62)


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
    records = with_column(records, "occurrence", occurrences.astype(np.int32))
    keys = pc.binary_join_element_wise(prefixes, single(records["id"]), ":")
    return with_column(records, "key", keys)


def ids_of_keys(keys: Column) -> Column:
    return pc.list_element(pc.split_pattern(keys, ":", max_splits=1), 1)


def read_records(folder: Folder, part: Part) -> pa.Table:
    records = upgraded_records(read_table(folder, part.records))
    first_ref = pa.scalar(part.number << 32, pa.int64())
    return records.append_column("ref", pc.add(records["row"], first_ref))


def read_verdicts(folder: Folder, part: Part) -> pa.Table | None:
    return upgraded_verdicts(read_table(folder, part.verdicts)) if part.verdicts else None


class Roster(NamedTuple):
    """The little that finds repeated ids and unchanged records."""

    hash: Ints  # of the id
    name: Ints  # of the source and the id
    digest: Ints  # of the geometry
    remarks: Ints  # a digest of all else that reading found
    is_own_id: Ints
    is_repeated: Ints
    origin: Ints
    position: Ints
    occurrence: Ints
    ref: Ints


def read_rosters(folder: Folder, parts: Iterable[Part], share: Share) -> Roster:
    """The parts' records whose ids lie in the share."""
    pieces = [[np.empty(0, np.int64)] * len(Roster._fields)]
    for part in parts:
        table = upgraded_roster(pa.Table.from_batches(read_batches(folder, [part.roster], share)))
        columns = [numbers(table[name]) for name in Roster._fields[:-1]]
        columns.append(numbers(table["row"]).astype(np.int64) + (part.number << 32))
        inside = share.holds(columns[0])
        pieces.append(columns if inside.all() else [column[inside] for column in columns])
    return Roster._make(np.concatenate(field, dtype=np.int64) for field in zip(*pieces))


def write_roster(folder: Folder, name: str, records: pa.Table) -> str:
    """Spread by id."""
    ids, sources = hash_text(records["id"]), single(records["source"])
    names = hash_pairs(ids, hash_text(sources.dictionary)[numbers(sources.indices)])
    remarks = hash_pairs(
        hash_text(records["warnings"]), numbers(records["is_own_id"]).astype(np.int64)
    )
    remarks = hash_pairs(remarks, hash_text(records["precedence"]))
    plain = ["digest", "is_own_id", "is_repeated", "origin", "position", "occurrence", "row"]
    roster = records.select(plain).append_column("name", pa.array(names))
    return write_spread(folder, name, roster.append_column("remarks", pa.array(remarks)), ids)
