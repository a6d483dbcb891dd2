"""The write stage: each part's share of the public tables, staged for publishing."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.matching.blocks import final_verdicts, have_same_outcome, kept_ranks
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.cite import cite
from psi_pipeline.pipeline.stages.enrol import Enrolled
from psi_pipeline.pipeline.stages.index import Indexed, with_block_rows
from psi_pipeline.pipeline.stages.match import Matched
from psi_pipeline.pipeline.stages.rejects import LIST_REJECTS, RejectsResult, RejectsTask
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store import tables
from psi_pipeline.store.identity import read_records, read_verdicts, share_of_part
from psi_pipeline.store.kinds import KINDS
from psi_pipeline.store.manifest import Part, Staged, write_parquet
from psi_pipeline.store.schemas import SCHEMAS, part_name
from psi_pipeline.store.spread import read_share, read_table, write_spread, write_table

_Pieces = dict[str, Iterable[tables.Columns]]  # by table; one without pieces is emptied


@dataclass(frozen=True)
class WriteTask:
    part: Part
    verdicts: tuple[str, ...] | None  # None if its kind was not matched in this run
    among_new: tuple[str, ...]
    with_curves: bool  # its records, or the number of curves, changed
    absent: str  # a file of the ranks whose origins are absent
    # For an unchanged part, a file of ranks. Unless a kept record has one, or its verdicts have
    # changed, there is nothing to do.
    only_if: str | None = None


@dataclass(frozen=True)
class WriteResult:
    part: Part
    staged: list[Staged]


def stage_tables(job: Job, part: Part, pieces: _Pieces) -> WriteResult:
    staged = []
    for name, columns in pieces.items():
        if columns or job.folder.exists(part_name(name, part.number)):
            file = write_parquet(job.folder, job.work(f"{name}.parquet"), SCHEMAS[name], columns)
            staged.append(Staged(file, part_name(name, part.number)))
    return WriteResult(part, staged)


def _own_rows(job: Job, part: Part, files: tuple[str, ...] | None) -> pa.Table | None:
    if not files:
        return None
    rows = read_share(job.folder, files, share_of_part(part.number)).drop_columns("hash")
    return rows if len(rows) else None


def _duplicates_among(verdicts: pa.Table | None) -> pa.Table | None:
    if verdicts is None:
        return None
    final = final_verdicts(verdicts)
    return final.filter(pc.greater_equal(final["kept_ref"], 0))


def _settle(job: Job, task: WriteTask, fresh: pa.Table | None) -> tuple[Part, pa.Table | None]:
    """Store the part's final verdicts. Those of a regrouping replace the stored ones."""
    part = task.part
    if job.regroups and task.verdicts is not None:
        file = None
        if fresh is not None:
            name = job.state("block_verdicts")
            file = write_spread(job.folder, name, fresh, numbers(fresh["block"]))
        part = replace(part, verdicts=None, block_verdicts=file)
    found = [each for each in (read_verdicts(job.folder, part), fresh) if each is not None]
    if not found:
        return part, None
    verdicts = final_verdicts(pa.concat_tables(found, promote_options="default"))
    if not len(verdicts):
        return part, None
    part = replace(part, verdicts=write_table(job.folder, job.state("verdicts"), verdicts))
    return part, _duplicates_among(verdicts)


def _was_regrouped(job: Job, task: WriteTask, fresh: pa.Table | None) -> bool:
    if not job.regroups or task.verdicts is None:
        return False
    if fresh is None or task.part.block_verdicts is None:
        return fresh is not None or task.part.block_verdicts is not None
    return not have_same_outcome(fresh, read_table(job.folder, task.part.block_verdicts))


def _is_affected(job: Job, task: WriteTask, fresh: pa.Table | None) -> bool:
    if task.only_if is None or _was_regrouped(job, task, fresh):
        return True
    verdicts, ranks = read_verdicts(job.folder, task.part), read_table(job.folder, task.only_if)
    return verdicts is not None and bool(np.isin(kept_ranks(verdicts), ranks["rank"]).any())


def _counted(part: Part, listed: tables.Columns) -> Part:
    """With the totals of its rows in `records`."""
    keep, unique = listed["keep"], listed["unique"]
    warnings = listed["warnings"].filter(pc.not_equal(listed["warnings"], ""))
    return replace(
        part,
        duplicates=int((~keep).sum()),
        repeats=int((~unique).sum()),
        novel_repeats=int((keep & ~unique).sum()),
        warned=len(warnings),
        warning=warnings[0].as_py() if warnings else "",
    )


def write_verdicts(job: Job, task: WriteTask) -> WriteResult:
    fresh = _own_rows(job, task.part, task.verdicts)
    if not _is_affected(job, task, fresh):
        return WriteResult(task.part, [])
    kind, records = KINDS[task.part.kind], read_records(job.folder, task.part)
    part, duplicates = _settle(job, task, fresh)
    repeats = duplicates
    if job.command.needs_database:
        repeats = _duplicates_among(_own_rows(job, part, task.among_new))
    absent = numbers(read_table(job.folder, task.absent)["rank"])
    columns = tables.verdict_tables(kind, records, duplicates, repeats, absent)
    part, keep = _counted(part, columns["records"]), columns["records"]["keep"]
    part = replace(part, shifted=tables.count_shifted(kind, records, duplicates, job.settings))
    pieces: _Pieces = {"duplicates": []}
    pieces |= {name: [each] for name, each in columns.items()}
    if task.with_curves and "fingerprints" in job.command.tables:
        intervals, curves = kind.intervals(records), job.settings.densities
        pieces["fingerprints"] = [tables.fingerprint_table(records, intervals)]
        pieces["densities"] = tables.density_table(records, intervals, curves) if curves else []
    return stage_tables(job, with_block_rows(job, part, records, keep, ~keep), pieces)


def write_space_densities(job: Job, task: WriteTask) -> WriteResult:
    records = read_records(job.folder, task.part)
    columns = tables.space_density_table(records, job.settings)
    warned = pc.sum(pc.not_equal(records["warnings"], "")).as_py()
    return stage_tables(job, replace(task.part, warned=warned), {"space_densities": [columns]})


# By the first of a command's tables.
_WRITERS = {
    "records": Step("Writing", write_verdicts, WriteResult),
    "space_densities": Step("Writing", write_space_densities, WriteResult),
}


@dataclass(frozen=True)
class Written:
    parts: list[Part]
    rejects: RejectsResult
    staged: list[Staged]
    cited: list[Part] | None


def _tasks(run: Run, enrolled: Enrolled, indexed: Indexed, matched: Matched) -> list[WriteTask]:
    def note(ranks: set[int]) -> str:
        return run.job.write_note(pa.table({"rank": pa.array(sorted(ranks), pa.int64())}))

    was, now = (
        {r for ranks in a.values() for r in ranks} for a in (run.base.absent, enrolled.absent)
    )
    absent, came_or_went = note(now), note(was ^ now)
    before = {part.number: part for part in run.base.parts}
    other_curves = run.base.settings.get("densities") != run.job.settings.densities
    tasks = []
    for part in indexed.parts:
        old = before.get(part.number)
        with_curves = other_curves or old is None or old.records != part.records
        verdicts, among_new = matched.verdicts.get(part.kind), matched.among_new.get(part.kind, ())
        task = WriteTask(part, verdicts, among_new, with_curves, absent)
        if with_curves or old != part:
            tasks.append(task)
        elif (was != now and part.duplicates) or (run.job.regroups and verdicts is not None):
            tasks.append(replace(task, only_if=came_or_went))
    return tasks


def write(
    run: Run,
    workers: Workers,
    enrolled: Enrolled,
    indexed: Indexed,
    matched: Matched,
    rejects: tuple[str, ...],
) -> Written:
    writer = _WRITERS[run.job.command.tables[0]]
    results = workers.map(writer, _tasks(run, enrolled, indexed, matched))
    written = {result.part.number: result.part for result in results}
    [listed] = workers.map(LIST_REJECTS, [RejectsTask(run.base.rejects, enrolled.touched, rejects)])
    staged = [staged for result in results for staged in result.staged]
    return Written(
        parts=[written.get(part.number, part) for part in indexed.parts],
        rejects=listed,
        staged=[*staged, listed.rejects.staged, listed.passed_over.staged],
        cited=None if run.job.command.searches else cite(run, workers, matched.verdicts),
    )
