"""The enrol stage: which records are new, unchanged or gone, and which ids repeat."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import hash_pairs, numbers
from psi_pipeline.kernels import Array
from psi_pipeline.pipeline.tasks import Job, Result
from psi_pipeline.store.spread import Share, read_batches, read_table, top_bits, write_spread

# What is to be said of a record, if anything. A new record's number is its id's occurrence.
UNCHANGED, GONE = -1, -2
_COLUMNS = ("hash", "name", "digest", "origin", "position", "ref", "occurrence")


@dataclass(frozen=True)
class EnrolTask:
    share: Share  # of the ids
    old: tuple[tuple[int, str], ...]  # part numbers and rosters
    new: tuple[tuple[int, str], ...]
    origins: str  # a file of those read again or pruned, and whether nothing else of them stays


def part_hashes(refs: Array) -> Array:
    """For spreading rows by the part that they are about."""
    return hash_pairs(refs >> 32, refs >> 32)


def share_of_part(number: int) -> Share:
    return Share(int(top_bits(part_hashes(np.array([number << 32])), 62)[0]), 62)


def _rosters(job: Job, rosters: tuple[tuple[int, str], ...], share: Share) -> dict[str, Array]:
    columns: dict[str, list[Array]] = {name: [np.empty(0, np.int64)] for name in _COLUMNS}
    for number, file in rosters:
        table = pa.Table.from_batches(read_batches(job.folder, [file], share))
        inside = share.holds(numbers(table["hash"]))
        for name, pieces in columns.items():
            values = numbers(table["row" if name == "ref" else name])[inside].astype(np.int64)
            pieces.append(values + (number << 32) if name == "ref" else values)
    return {name: np.concatenate(pieces) for name, pieces in columns.items()}


def _count_before(groups: Array, order: Array) -> Array:
    """For each row, how many of its group come earlier by `order`."""
    rows = np.lexsort((order, groups))
    first = np.searchsorted(groups[rows], groups[rows])
    counts = np.empty(len(rows), np.int64)
    counts[rows] = np.arange(len(rows)) - first
    return counts


def _repeated(values: Array) -> Array:
    ordered = np.sort(values)
    return np.unique(ordered[1:][ordered[1:] == ordered[:-1]])


def _is_among(values: Array, others: Array) -> Array:
    return numbers(pc.is_in(pa.array(values), pa.array(others)))


def enrol(job: Job, task: EnrolTask) -> Result:
    old, new = _rosters(job, task.old, task.share), _rosters(job, task.new, task.share)
    origins = read_table(job.folder, task.origins)
    touched, replaced = numbers(origins["origin"]), numbers(origins["replaced"])

    # The n-th copy of a name and content now is the n-th copy before.
    rows = np.flatnonzero(_is_among(old["origin"], touched))
    unchanged, gone = np.zeros(len(new["ref"]), bool), np.zeros(len(old["ref"]), bool)
    if len(rows):
        before = hash_pairs(old["name"][rows], old["digest"][rows])
        before = hash_pairs(before, _count_before(before, old["occurrence"][rows]))
        now = hash_pairs(new["name"], new["digest"])
        now = hash_pairs(now, _count_before(now, new["position"]))
        unchanged = _is_among(now, before)
        gone[rows] = ~_is_among(before, now) & (
            _is_among(old["origin"][rows], touched[replaced])
            | _is_among(old["name"][rows], new["name"][~unchanged])
        )

    repeats = _repeated(np.concatenate([old["hash"][~gone], new["hash"][~unchanged]]))
    rows = np.flatnonzero(~unchanged & _is_among(new["hash"], repeats))
    names, which = np.unique(new["name"][rows], return_inverse=True)
    staying = np.flatnonzero(~gone & _is_among(old["name"], names))
    taken = np.zeros(len(names), np.int64)
    np.maximum.at(taken, np.searchsorted(names, old["name"][staying]), old["occurrence"][staying])
    occurrences = taken[which] + _count_before(new["name"][rows], new["position"][rows]) + 1

    refs = np.concatenate([new["ref"][unchanged], old["ref"][gone], new["ref"][rows]])
    states = np.concatenate(
        [np.full(unchanged.sum(), UNCHANGED), np.full(gone.sum(), GONE), occurrences]
    )
    if not len(refs):
        return {"file": None, "gone": 0}
    table = pa.table({"ref": refs, "state": states})
    return {
        "file": write_spread(job.folder, job.work("arrow"), table, part_hashes(refs)),
        "gone": int(gone.sum()),
    }
