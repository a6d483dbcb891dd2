"""The index stage: admit new records, drop those that are gone, and sort into blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, unpacked, with_column
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.matching.blocks import block_rows
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.enrol import Enrolled
from psi_pipeline.pipeline.stages.fingerprint import Fingerprinted, with_records
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.identity import (
    parts_of,
    read_records,
    read_verdicts,
    share_of_part,
    with_keys,
)
from psi_pipeline.store.kinds import KINDS
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_share, write_spread, write_table


@dataclass(frozen=True)
class IndexTask:
    part: Part
    changes: tuple[str, ...]
    heirs: tuple[str, ...] = ()
    old: tuple[Part, ...] = ()  # in which the heirs' predecessors are
    rewrite: bool = False


@dataclass(frozen=True)
class IndexResult:
    part: Part
    file: str | None = None  # of the block rows of the records that wait for a verdict
    waiting: int = 0
    heirs: int = 0
    vacated: str | None = None  # with --prefer, a file of the blocks that lost a record


def write_block_rows(
    job: Job, name: str, part: Part, records: pa.Table, chosen: Flags
) -> str | None:
    if not chosen.any():
        return None
    return write_spread(job.folder, name, *block_rows(records, KINDS[part.kind].payload, chosen))


def with_block_rows(job: Job, part: Part, records: pa.Table, kept: Flags, beaten: Flags) -> Part:
    """Store what later runs match with. A record that is neither waits for its verdict."""
    kept, beaten = kept & job.command.keeps_records, beaten & job.regroups
    return replace(
        part,
        kept=write_block_rows(job, job.state("kept"), part, records, kept),
        beaten=write_block_rows(job, job.state("beaten"), part, records, beaten),
    )


def _result(job: Job, part: Part, records: pa.Table, waiting: Flags) -> IndexResult:
    if not job.command.gives_verdicts:
        return IndexResult(part)
    file = write_block_rows(job, job.work("blocks.arrow"), part, records, waiting)
    return IndexResult(part, file, int(waiting.sum()))


def _rows_at(records: pa.Table, refs: pa.ChunkedArray) -> Ints:
    return np.searchsorted(numbers(records["ref"]), numbers(refs))


def _set(records: pa.Table, name: str, rows: Ints, values: pa.ChunkedArray) -> pa.Table:
    column = numbers(records[name])
    column[rows] = numbers(values)
    return with_column(records, name, column)


def _changed(job: Job, task: IndexTask, records: pa.Table) -> pa.Table | None:
    """The records as enrolling leaves them; None if it says nothing of them."""
    if not task.changes:
        return None
    changes = read_share(job.folder, task.changes, share_of_part(task.part.number))
    if not len(changes):
        return None
    rows, stays = _rows_at(records, changes["ref"]), np.ones(len(records), bool)
    stays[rows] = ~numbers(changes["is_dropped"])
    for name in ("is_repeated", "occurrence"):
        records = _set(records, name, rows, changes[name])
    if not stays.any():
        return records[:0]
    records = records.filter(stays)
    return with_keys(records, numbers(records["occurrence"]))


def _inherit(
    job: Job, task: IndexTask, heirs: pa.Table, records: pa.Table
) -> tuple[pa.Table, Flags]:
    """Gives heirs the places of their predecessors, and says whose predecessors were kept."""
    stands, homes = np.zeros(len(records), bool), parts_of(numbers(heirs["predecessor"]))
    for part in (part for part in task.old if part.number in homes):
        pairs, old = heirs.filter(homes == part.number), read_records(job.folder, part)
        rows, old_rows = _rows_at(records, pairs["ref"]), _rows_at(old, pairs["predecessor"])
        for name in ("rank", "position"):
            records = _set(records, name, rows, old[name].take(old_rows))
        stands[rows] = ~np.isin(numbers(pairs["predecessor"]), duplicate_refs(job, part))
    return records, stands


def duplicate_refs(job: Job, part: Part) -> Ints:
    if (verdicts := read_verdicts(job.folder, part)) is None:
        return np.empty(0, np.int64)
    return numbers(verdicts["ref"])[numbers(verdicts["kept_ref"]) >= 0]


def admit_part(job: Job, task: IndexTask) -> IndexResult:
    """Leave out the records that are stored already. Heirs of kept records wait for no verdict."""
    part, records = task.part, read_records(job.folder, task.part)
    if (changed := _changed(job, task, records)) is not None:
        records = changed
    if not len(records):
        return IndexResult(replace(part, size=0))
    heirs = read_share(job.folder, task.heirs, share_of_part(part.number)) if task.heirs else ()
    stands = np.zeros(len(records), bool)
    if len(heirs):
        records, stands = _inherit(job, task, heirs, records)
        part = replace(part, kept=write_block_rows(job, job.state("kept"), part, records, stands))
    if changed is not None or len(heirs):
        part = with_records(job, part, records)
    return replace(_result(job, part, records, ~stands), heirs=len(heirs))


def _vacated(job: Job, before: pa.Table, after: pa.Table) -> str | None:
    if not job.regroups or len(before) == len(after):
        return None
    gone = before["blocks"].filter(~np.isin(numbers(before["ref"]), numbers(after["ref"])))
    blocks = np.unique(unpacked(gone, np.int64)[1])
    return write_spread(job.folder, job.work("vacated.arrow"), pa.table({"block": blocks}), blocks)


def _without_void_verdicts(job: Job, task: IndexTask) -> tuple[Part, Ints]:
    """Drops those of records that are gone; also gives the refs whose kept record is."""
    part = task.part
    if not task.changes or (verdicts := read_verdicts(job.folder, part)) is None:
        return part, np.empty(0, np.int64)
    changes = read_share(job.folder, task.changes, Share())
    gone = numbers(changes["ref"])[numbers(changes["is_dropped"])]
    orphans = np.isin(numbers(verdicts["kept_ref"]), gone)
    if (void := orphans | np.isin(numbers(verdicts["ref"]), gone)).any():
        file = write_table(job.folder, job.state("verdicts"), verdicts.filter(~void))
        part = replace(part, verdicts=file)
    return part, numbers(verdicts["ref"])[orphans]


def revise_part(job: Job, task: IndexTask) -> IndexResult:
    """Drop records that are gone, and free their duplicates to be grouped again."""
    stored = read_records(job.folder, task.part)
    changed = _changed(job, task, stored)
    records = stored if changed is None else changed
    vacated = _vacated(job, stored, records)
    if not len(records):
        return IndexResult(replace(task.part, size=0), vacated=vacated)
    part, orphans = _without_void_verdicts(job, task)
    refs = numbers(records["ref"])
    freed, is_rewritten = np.isin(refs, orphans), changed is not None or task.rewrite
    if is_rewritten:
        part = with_records(job, part, records)
    if is_rewritten or (job.regroups and freed.any()):
        beaten = np.isin(refs, duplicate_refs(job, part))
        part = with_block_rows(job, part, records, ~beaten & ~freed, beaten)
    return replace(_result(job, part, records, freed), vacated=vacated)


_ADMIT = Step("Indexing", admit_part, IndexResult)
_REVISE = Step("Revising", revise_part, IndexResult)


@dataclass(frozen=True)
class Indexed:
    parts: list[Part]  # all that the folder will hold
    waiting: list[IndexResult]
    added: int  # neither of these counts heirs
    removed: int
    vacated: list[IndexResult]


def index(run: Run, workers: Workers, new: Fingerprinted, enrolled: Enrolled) -> Indexed:
    stored, is_outdated = run.base.parts, run.base.is_outdated
    old = [IndexResult(part) for part in stored]
    if enrolled.revises_old or is_outdated:
        tasks = [IndexTask(part, enrolled.changes, rewrite=is_outdated) for part in stored]
        old = workers.map(_REVISE, tasks)
    homes = tuple(stored) if enrolled.heirs else ()
    tasks = [IndexTask(part, enrolled.changes, enrolled.heirs, homes) for part in new.parts]
    admitted = workers.map(_ADMIT, tasks)
    heirs = sum(result.heirs for result in admitted)
    return Indexed(
        parts=[result.part for result in (*old, *admitted) if result.part.size],
        waiting=[result for result in (*old, *admitted) if result.file],
        added=sum(result.part.size for result in admitted) - heirs,
        removed=enrolled.gone - heirs,
        vacated=[result for result in old if result.vacated],
    )
