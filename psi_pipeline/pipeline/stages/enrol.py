"""The enrol stage: which records are new, unchanged or gone, and which ids repeat.

A record that is read again with the same geometry but other warnings is stored anew as the *heir*
of its old self: it takes over that one's place in the order, and stays kept if that was.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import count_before, hash_pairs, index_among, is_among, numbers
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.fingerprint import Fingerprinted
from psi_pipeline.pipeline.stages.moves import MovesTask, absent_ranks, moves
from psi_pipeline.pipeline.stages.plan import Plan
from psi_pipeline.pipeline.stages.read import Read
from psi_pipeline.pipeline.tasks import EVENTS_PER_CRYSTAL, Job, Step, Workers
from psi_pipeline.readers.sources.listing import size_in
from psi_pipeline.readers.sources.presence import gone_among
from psi_pipeline.store.identity import Roster, origin_hash, part_hashes, read_rosters
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_table, shares_for, write_spread


@dataclass(frozen=True)
class EnrolTask:
    share: Share  # of the ids
    old: tuple[Part, ...]
    new: tuple[Part, ...]
    touched: str


@dataclass(frozen=True)
class EnrolResult:
    # Both are spread by part. The first has `is_dropped`, `is_repeated` and `occurrence` by `ref`,
    # for the records of which one of those changes.
    changes: str | None
    heirs: str | None  # a `predecessor` by `ref`
    gone: int
    revises_old: bool


class _Fates(NamedTuple):
    twins: Ints  # for each new record, the old one with its name and geometry, or -1
    unchanged: Flags  # new records
    gone: Flags  # old ones


def _compare(old: Roster, new: Roster, touched: pa.Table) -> _Fates:
    origins, replaced = numbers(touched["origin"]), numbers(touched["replaced"])
    rows = np.flatnonzero(is_among(old.origin, origins))
    twins, gone = np.full(len(new.ref), -1), np.zeros(len(old.ref), bool)
    if not len(rows):
        return _Fates(twins, twins >= 0, gone)
    # The n-th copy of a name and content now is the n-th copy before.
    before = hash_pairs(old.name[rows], old.digest[rows])
    before = hash_pairs(before, count_before(before, old.occurrence[rows]))
    now = hash_pairs(new.name, new.digest)
    found = index_among(hash_pairs(now, count_before(now, new.position)), before)
    twins = np.where(found >= 0, rows[found], -1)
    unchanged = (twins >= 0) & (old.remarks[twins] == new.remarks)
    is_superseded = is_among(old.name[rows], new.name[~unchanged])
    gone[rows] = is_among(old.origin[rows], origins[replaced]) | is_superseded
    gone[twins[unchanged]] = False
    return _Fates(twins, unchanged, gone)


def _repeats(values: Ints) -> Ints:
    ordered = np.sort(values)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _occurrences(old: Roster, new: Roster, fates: _Fates) -> Ints:
    """Which of its source's records with that id each new one is. An heir keeps its number."""
    has_twin, occurrences = fates.twins >= 0, np.ones(len(new.ref), np.int64)
    occurrences[has_twin] = old.occurrence[fates.twins[has_twin]]
    lasting = ~fates.gone
    lasting[fates.twins[has_twin]] = True
    clashing = _repeats(np.concatenate([old.name[lasting], new.name[~has_twin]]))
    rows = np.flatnonzero(~has_twin & is_among(new.name, clashing))
    names, which = np.unique(new.name[rows], return_inverse=True)
    namesakes = np.flatnonzero(lasting & is_among(old.name, names))
    taken = np.zeros(len(names), np.int64)
    np.maximum.at(taken, np.searchsorted(names, old.name[namesakes]), old.occurrence[namesakes])
    occurrences[rows] = taken[which] + count_before(new.name[rows], new.position[rows]) + 1
    return occurrences


def _changes(roster: Roster, is_dropped: Flags, repeated: Ints, occurrences: Ints) -> pa.Table:
    is_repeated = (roster.is_own_id > 0) & is_among(roster.hash, repeated)
    differs = is_dropped | (is_repeated != roster.is_repeated) | (occurrences != roster.occurrence)
    columns = {"ref": roster.ref, "is_dropped": is_dropped, "is_repeated": is_repeated}
    return pa.table(columns | {"occurrence": occurrences}).filter(differs)


def _write_by_part(job: Job, what: str, table: pa.Table) -> str | None:
    if not len(table):
        return None
    return write_spread(job.folder, job.work(what), table, part_hashes(numbers(table["ref"])))


def enrol_share(job: Job, task: EnrolTask) -> EnrolResult:
    old, new = (read_rosters(job.folder, parts, task.share) for parts in (task.old, task.new))
    twins, unchanged, gone = fates = _compare(old, new, read_table(job.folder, task.touched))
    own_ids = old.hash[~gone & (old.is_own_id > 0)], new.hash[~unchanged & (new.is_own_id > 0)]
    repeated = _repeats(np.concatenate(own_ids))
    of_old = _changes(old, gone, repeated, old.occurrence)
    of_new = _changes(new, unchanged, repeated, _occurrences(old, new, fates))
    is_heir = (twins >= 0) & ~unchanged
    heirs = pa.table({"ref": new.ref[is_heir], "predecessor": old.ref[twins[is_heir]]})
    return EnrolResult(
        changes=_write_by_part(job, "changes.arrow", pa.concat_tables([of_old, of_new])),
        heirs=_write_by_part(job, "heirs.arrow", heirs),
        gone=int(gone.sum()),
        revises_old=len(of_old) > 0,
    )


_ENROL = Step("Enrolling", enrol_share, EnrolResult)


@dataclass(frozen=True)
class Enrolled:
    changes: tuple[str, ...]  # this and `heirs` are files
    heirs: tuple[str, ...]
    gone: int  # records, with those that have heirs
    revises_old: bool
    touched: str  # a file of the stored origins that were read again, moved or pruned
    moved: list[str]
    absent: dict[str, list[int]]  # as in the manifest; for a check, of its database


def _note_touched(run: Run, plan: Plan, read: Read, moved: list[str]) -> str:
    """`replaced` says that no record of the origin stays unless it was read again."""
    spared = read.failed - read.emptied if run.request.prune else read.failed
    known = [name for name in (*plan.stamps, *plan.pruned, *moved) if name in run.base.origins]
    origins = pa.array(map(origin_hash, known), pa.int64())
    replaced = pa.array([name not in spared for name in known], pa.bool_())
    return run.job.write_note(pa.table({"origin": origins, "replaced": replaced}))


def _absent(
    run: Run, workers: Workers, plan: Plan, read: Read, moved: list[str]
) -> dict[str, list[int]]:
    if run.database:
        theirs = run.database.manifest
        names = {*gone_among(theirs.origins), *(n for n, s in theirs.origins.items() if not s)}
        return absent_ranks(workers, run.database.folder, theirs, names)
    stamps = run.base.origins | plan.stamps | dict.fromkeys(read.failed, "")
    unreadable = {name for name in run.base.origins if not stamps[name]}
    names = {*plan.gone, *unreadable} - {*moved, *plan.pruned}
    return absent_ranks(workers, run.job.folder, run.base, names)


def enrol(run: Run, workers: Workers, plan: Plan, read: Read, new: Fingerprinted) -> Enrolled:
    old, fresh, stored = tuple(run.base.parts), tuple(new.parts), run.base.origins
    gone = {name: size_in(stored[name]) for name in plan.gone}
    arrived = {
        name: size_in(stamp)
        for name, stamp in plan.stamps.items()
        if name not in stored and name not in read.unrelated
    }
    found = moves(workers, MovesTask(gone, arrived, old, fresh))
    touched = _note_touched(run, plan, read, found.moved)
    records = sum(part.size for part in (*old, *fresh))
    shares = shares_for(records, run.job.partition_size * EVENTS_PER_CRYSTAL)
    if plan.stamps.keys() <= read.unrelated and not plan.pruned and not run.base.is_outdated:
        shares = []
    results = workers.map(_ENROL, [EnrolTask(share, old, fresh, touched) for share in shares])
    return Enrolled(
        changes=tuple(result.changes for result in results if result.changes),
        heirs=tuple(filter(None, (found.heirs, *(result.heirs for result in results)))),
        gone=sum(result.gone for result in results),
        revises_old=any(result.revises_old for result in results),
        touched=touched,
        moved=found.moved,
        absent=_absent(run, workers, plan, read, found.moved),
    )
