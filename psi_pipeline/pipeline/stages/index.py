"""The index stage: admit new records, drop those that are gone, and sort into blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single, with_column
from psi_pipeline.kernels import Flags
from psi_pipeline.matching.blocks import block_rows
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.records import join_warnings
from psi_pipeline.pipeline.stages.enrol import GONE, UNCHANGED, Enrolled
from psi_pipeline.pipeline.stages.fingerprint import Fingerprinted, with_records
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.identity import REPEATED, read_records, rows_of, share_of_part, with_keys
from psi_pipeline.store.kinds import KINDS
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_share, read_table, write_spread, write_table


@dataclass(frozen=True)
class IndexTask:
    part: Part
    enrolments: tuple[str, ...]


@dataclass(frozen=True)
class IndexResult:
    part: Part
    file: str | None = None  # of the block rows of the records that wait for a verdict
    waiting: int = 0


def write_block_rows(
    job: Job, name: str, part: Part, records: pa.Table, chosen: Flags
) -> str | None:
    if not chosen.any():
        return None
    return write_spread(job.folder, name, *block_rows(records, KINDS[part.kind].payload, chosen))


def _result(job: Job, part: Part, records: pa.Table, waiting: Flags) -> IndexResult:
    if not job.command.gives_verdicts:
        return IndexResult(part)
    file = write_block_rows(job, job.work("blocks.arrow"), part, records, waiting)
    return IndexResult(part, file, int(waiting.sum()))


def admit_part(job: Job, task: IndexTask) -> IndexResult:
    """Leave out the records that are stored already, and number those whose id repeats."""
    part, records = task.part, read_records(job.folder, task.part)
    states = np.zeros(len(records), np.int64)
    if task.enrolments:
        said = read_share(job.folder, task.enrolments, share_of_part(part.number))
        states[rows_of(numbers(said["ref"]))] = numbers(said["state"])
    if (states == UNCHANGED).all():
        return IndexResult(replace(part, size=0))
    if states.any():
        records, states = records.filter(states != UNCHANGED), states[states != UNCHANGED]
        warnings = join_warnings(single(records["warnings"]), pc.if_else(states > 0, REPEATED, ""))
        records = with_keys(with_column(records, "warnings", warnings), np.maximum(states, 1))
        part = with_records(job, part, records)
    return _result(job, part, records, np.ones(len(records), bool))


def revise_part(job: Job, task: IndexTask) -> IndexResult:
    """Drop records that are gone, and free their duplicates to be grouped again."""
    said = read_share(job.folder, task.enrolments, Share())
    gone = numbers(said["ref"])[numbers(said["state"]) == GONE]
    part, records = task.part, read_records(job.folder, task.part)
    lost = np.isin(numbers(records["ref"]), gone)
    if lost.all():
        return IndexResult(replace(part, size=0))
    if lost.any():
        records = records.filter(~lost)
        part = with_records(job, part, records)
    if lost.any() and part.kept:
        kept = read_table(job.folder, part.kept)
        kept = kept.filter(~np.isin(numbers(kept["ref"]), gone))
        rows, hashes = kept.drop_columns("hash"), numbers(kept["hash"])
        part = replace(part, kept=write_spread(job.folder, job.state("kept"), rows, hashes))
    freed = np.zeros(len(records), bool)
    if part.verdicts:
        verdicts = read_table(job.folder, part.verdicts)
        orphans = np.isin(numbers(verdicts["kept_ref"]), gone)
        freed = np.isin(numbers(records["ref"]), numbers(verdicts["ref"])[orphans])
        if (void := orphans | np.isin(numbers(verdicts["ref"]), gone)).any():
            file = write_table(job.folder, job.state("verdicts"), verdicts.filter(~void))
            part = replace(part, verdicts=file)
    return _result(job, part, records, freed)


_ADMIT = Step("Indexing", admit_part, IndexResult)
_REVISE = Step("Removing", revise_part, IndexResult)


@dataclass(frozen=True)
class Indexed:
    parts: list[Part]  # all that the folder will hold
    waiting: list[IndexResult]
    added: int


def index(run: Run, workers: Workers, new: Fingerprinted, enrolled: Enrolled) -> Indexed:
    old = [IndexResult(part) for part in run.base.parts]
    if enrolled.removed:
        old = workers.map(_REVISE, [IndexTask(part, enrolled.files) for part in run.base.parts])
    admitted = workers.map(_ADMIT, [IndexTask(part, enrolled.files) for part in new.parts])
    return Indexed(
        parts=[result.part for result in (*old, *admitted) if result.part.size],
        waiting=[result for result in (*old, *admitted) if result.file],
        added=sum(result.part.size for result in admitted),
    )
