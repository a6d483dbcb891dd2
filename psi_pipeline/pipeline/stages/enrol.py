"""The enrol stage: which records are new, unchanged or gone, and which ids repeat."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import count_before, hash_pairs, is_among, numbers
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.fingerprint import Fingerprinted
from psi_pipeline.pipeline.stages.plan import Plan
from psi_pipeline.pipeline.stages.read import Read
from psi_pipeline.pipeline.tasks import EVENTS_PER_CRYSTAL, Job, Step, Workers
from psi_pipeline.store.identity import Roster, part_hashes, read_rosters
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_table, shares_for, write_spread

# What is to be said of a record, if anything. A new record's number is its id's occurrence.
UNCHANGED, GONE = -1, -2


@dataclass(frozen=True)
class EnrolTask:
    share: Share  # of the ids
    old: tuple[Part, ...]
    new: tuple[Part, ...]
    touched: str


@dataclass(frozen=True)
class EnrolResult:
    file: str | None  # a `state` by `ref`, spread by part
    gone: int


def _compare(old: Roster, new: Roster, touched: pa.Table) -> tuple[Flags, Flags]:
    """The new records that are unchanged, and the old ones that are gone."""
    origins, replaced = numbers(touched["origin"]), numbers(touched["replaced"])
    rows = np.flatnonzero(is_among(old.origin, origins))
    unchanged, gone = np.zeros(len(new.ref), bool), np.zeros(len(old.ref), bool)
    if len(rows):  # the n-th copy of a name and content now is the n-th copy before
        before = hash_pairs(old.name[rows], old.digest[rows])
        before = hash_pairs(before, count_before(before, old.occurrence[rows]))
        now = hash_pairs(new.name, new.digest)
        now = hash_pairs(now, count_before(now, new.position))
        unchanged = is_among(now, before)
        gone[rows] = ~is_among(before, now) & (
            is_among(old.origin[rows], origins[replaced])
            | is_among(old.name[rows], new.name[~unchanged])
        )
    return unchanged, gone


def _repeats(old: Roster, new: Roster, stays: Flags, joins: Flags) -> tuple[Ints, Ints]:
    """The new rows whose id another record has too, and which of its source's each is."""
    ids = np.sort(np.concatenate([old.hash[stays], new.hash[joins]]))
    rows = np.flatnonzero(joins & is_among(new.hash, ids[1:][ids[1:] == ids[:-1]]))
    names, which = np.unique(new.name[rows], return_inverse=True)
    namesakes = np.flatnonzero(stays & is_among(old.name, names))
    taken = np.zeros(len(names), np.int64)
    np.maximum.at(taken, np.searchsorted(names, old.name[namesakes]), old.occurrence[namesakes])
    return rows, taken[which] + count_before(new.name[rows], new.position[rows]) + 1


def enrol_share(job: Job, task: EnrolTask) -> EnrolResult:
    old, new = (read_rosters(job.folder, parts, task.share) for parts in (task.old, task.new))
    unchanged, gone = _compare(old, new, read_table(job.folder, task.touched))
    rows, occurrences = _repeats(old, new, ~gone, ~unchanged)
    refs = np.concatenate([new.ref[unchanged], old.ref[gone], new.ref[rows]])
    if not len(refs):
        return EnrolResult(None, 0)
    states = [np.full(unchanged.sum(), UNCHANGED), np.full(gone.sum(), GONE), occurrences]
    table = pa.table({"ref": refs, "state": np.concatenate(states)})
    file = write_spread(job.folder, job.work("arrow"), table, part_hashes(refs))
    return EnrolResult(file, int(gone.sum()))


_ENROL = Step("Enrolling", enrol_share, EnrolResult)


@dataclass(frozen=True)
class Enrolled:
    files: tuple[str, ...]
    removed: int


def enrol(run: Run, workers: Workers, plan: Plan, read: Read, new: Fingerprinted) -> Enrolled:
    if not plan.has_work:
        return Enrolled((), 0)
    old, fresh = tuple(run.base.parts), tuple(new.parts)
    records = sum(part.size for part in (*old, *fresh))
    shares = shares_for(records, run.job.partition_size * EVENTS_PER_CRYSTAL)
    results = workers.map(_ENROL, [EnrolTask(share, old, fresh, read.touched) for share in shares])
    return Enrolled(
        tuple(result.file for result in results if result.file),
        sum(result.gone for result in results),
    )
