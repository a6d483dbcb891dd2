"""Part of enrolling: what became of the origins that are gone.

One whose size and records turn up under a new name has moved. Its records' *heirs*, read from
the new name, take their places. Any other is *absent*: its records stay, with a warning on their
duplicates.
"""

import os
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import hash_pairs, is_among, numbers
from psi_pipeline.kernels import Ints
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import Roster, origin_hash, part_hashes, read_rosters
from psi_pipeline.store.manifest import Manifest, Part
from psi_pipeline.store.spread import Share, read_table, write_spread


@dataclass(frozen=True)
class MovesTask:
    gone: dict[str, int | None]  # origins, with their sizes where those are known
    arrived: dict[str, int | None]
    old: tuple[Part, ...]
    new: tuple[Part, ...]


@dataclass(frozen=True)
class MovesResult:
    moved: list[str]  # the old names
    heirs: str | None = None  # a `predecessor` by `ref`, spread by part


class _Contents:
    """The records of some origins, in an order that does not depend on the origins' names."""

    def __init__(self, job: Job, parts: tuple[Part, ...], names: list[str]) -> None:
        wanted = np.array([origin_hash(name) for name in names], np.int64)
        pieces = []
        for part in parts:
            roster = read_rosters(job.folder, [part], Share())
            pieces.append(np.array(roster)[:, is_among(roster.origin, wanted)])
        roster = Roster(*np.hstack(pieces)) if pieces else read_rosters(job.folder, [], Share())
        order = np.lexsort((roster.position, roster.digest, roster.origin))
        self._origins, self._refs = roster.origin[order], roster.ref[order]
        self._digests, self._ids = roster.digest[order], roster.hash[order]
        self._is_own_id = roster.is_own_id[order].astype(bool)

    def _rows(self, name: str) -> slice:
        origin = origin_hash(name)
        return slice(
            self._origins.searchsorted(origin), self._origins.searchsorted(origin, "right")
        )

    def signature(self, name: str) -> int | str:
        """A file without records is known by its name alone."""
        digests = self._digests[self._rows(name)]
        return int(hash_pairs(digests, digests).sum()) if len(digests) else os.path.basename(name)

    def pair_with(self, name: str, new: "_Contents", new_name: str) -> tuple[Ints, Ints] | None:
        """The refs of old records and of their heirs; None if the user's own ids differ."""
        mine, theirs = self._rows(name), new._rows(new_name)
        if not new._is_own_id[theirs].all():
            return self._refs[mine], new._refs[theirs]
        before = np.lexsort((self._ids[mine], self._digests[mine]))
        after = np.lexsort((new._ids[theirs], new._digests[theirs]))
        if not np.array_equal(self._ids[mine][before], new._ids[theirs][after]):
            return None
        return self._refs[mine][before], new._refs[theirs][after]


def _likely_pairs(old: list[str], new: list[str]) -> list[tuple[str, str]]:
    """Among copies of one file, those whose paths end alike for longest belong together."""
    pairs = []
    for depth in range(max(name.count("/") for name in old), -1, -1):
        waiting = defaultdict(list)
        for name in reversed(new):
            waiting[tuple(name.split("/")[::-1][:depth])].append(name)
        found = [
            (name, alike.pop())
            for name in old
            if (alike := waiting[tuple(name.split("/")[::-1][:depth])])
        ]
        taken = {name for pair in found for name in pair}
        old, new = ([name for name in names if name not in taken] for names in (old, new))
        pairs += found
    return pairs


def find_moves(job: Job, task: MovesTask) -> MovesResult:
    old, new = _Contents(job, task.old, [*task.gone]), _Contents(job, task.new, [*task.arrived])
    left, came = defaultdict(list), defaultdict(list)
    for name in sorted(task.gone):
        left[old.signature(name), task.gone[name]].append(name)
    for name in sorted(task.arrived):
        key = new.signature(name), task.arrived[name]
        came[key if key in left else (key[0], None)].append(name)
    moved, refs = [], []
    for key in sorted(left.keys() & came.keys(), key=str):
        for name, new_name in _likely_pairs(left[key], came[key]):
            if pair := old.pair_with(name, new, new_name):
                moved.append(name)
                refs.append(pair)
    predecessors, heirs = np.hstack([np.empty((2, 0), np.int64), *refs])
    if not len(heirs):
        return MovesResult(moved)
    table = pa.table({"ref": heirs, "predecessor": predecessors})
    return MovesResult(
        moved, write_spread(job.folder, job.work("arrow"), table, part_hashes(heirs))
    )


_FIND_MOVES = Step("Looking for moved files", find_moves, MovesResult)


def moves(workers: Workers, task: MovesTask) -> MovesResult:
    sizes = set(task.arrived.values())
    gone = {name: size for name, size in task.gone.items() if size is None or size in sizes}
    if not gone or not task.arrived:
        return MovesResult([])
    return workers.map(_FIND_MOVES, [MovesTask(gone, task.arrived, task.old, task.new)])[0]


@dataclass(frozen=True)
class RanksTask:
    folder: Folder
    part: Part
    origins: str  # a file of their hashes


@dataclass(frozen=True)
class RanksResult:
    pairs: list[tuple[int, int]]  # origin and rank


def find_ranks(job: Job, task: RanksTask) -> RanksResult:
    records = read_table(task.folder, task.part.records).select(["origin", "rank"])
    wanted = numbers(read_table(job.folder, task.origins)["origin"])
    records = records.filter(is_among(numbers(records["origin"]), wanted))
    ranks, first = np.unique(numbers(records["rank"]), return_index=True)
    return RanksResult(list(zip(numbers(records["origin"])[first].tolist(), ranks.tolist())))


_FIND_RANKS = Step("Looking for records without a source", find_ranks, RanksResult)


def absent_ranks(
    workers: Workers, folder: Folder, manifest: Manifest, names: set[str]
) -> dict[str, list[int]]:
    """For `Manifest.absent`. Only the origins that the manifest does not have there are sought."""
    absent = {name: list(manifest.absent.get(name, ())) for name in sorted(names)}
    by_hash = {origin_hash(name): name for name in absent if name not in manifest.absent}
    if by_hash:
        file = workers.job.write_note(pa.table({"origin": pa.array(by_hash, pa.int64())}))
        tasks = [RanksTask(folder, part, file) for part in manifest.parts]
        for origin, rank in {pair for r in workers.map(_FIND_RANKS, tasks) for pair in r.pairs}:
            absent[by_hash[origin]].append(rank)
    return absent
