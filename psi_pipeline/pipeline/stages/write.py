"""The write stage: each part's share of the public tables, staged for publishing."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.matching.blocks import final_verdicts, kept_ranks
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.enrol import Enrolled
from psi_pipeline.pipeline.stages.index import Indexed, write_block_rows
from psi_pipeline.pipeline.stages.match import Matched
from psi_pipeline.pipeline.stages.rejects import LIST_REJECTS, RejectsResult, RejectsTask
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store import tables
from psi_pipeline.store.identity import read_records, read_verdicts, share_of_part
from psi_pipeline.store.kinds import KINDS
from psi_pipeline.store.manifest import Part, Staged, write_parquet
from psi_pipeline.store.schemas import SCHEMAS, part_name
from psi_pipeline.store.spread import read_share, read_table, write_table

_Pieces = dict[str, Iterable[tables.Columns]]  # by table; one without pieces is emptied


@dataclass(frozen=True)
class WriteTask:
    part: Part
    verdicts: tuple[str, ...]
    with_curves: bool  # its records, or the number of curves, changed
    absent: str  # a file of the ranks whose origins are absent
    only_if: str | None = None  # a file of ranks: do nothing unless a kept record has one


@dataclass(frozen=True)
class WriteResult:
    part: Part
    staged: list[Staged]


def _stage(job: Job, part: Part, pieces: _Pieces) -> WriteResult:
    staged = []
    for name, columns in pieces.items():
        if columns or job.folder.exists(part_name(name, part.number)):
            file = write_parquet(job.folder, job.work(f"{name}.parquet"), SCHEMAS[name], columns)
            staged.append(Staged(file, part_name(name, part.number)))
    return WriteResult(part, staged)


def _settle(job: Job, task: WriteTask) -> tuple[Part, pa.Table | None]:
    """Store the part's final verdicts; returns those that name a duplicate."""
    part = task.part
    found = [] if (stored := read_verdicts(job.folder, part)) is None else [stored]
    if task.verdicts:
        found.append(read_share(job.folder, task.verdicts, share_of_part(part.number)))
    if not found or not len(
        verdicts := final_verdicts(pa.concat_tables(found, promote_options="default"))
    ):
        return part, None
    part = replace(part, verdicts=write_table(job.folder, job.state("verdicts"), verdicts))
    return part, verdicts.filter(pc.greater_equal(verdicts["kept_ref"], 0))


def _is_affected(job: Job, task: WriteTask) -> bool:
    if task.only_if is None:
        return True
    verdicts, ranks = read_verdicts(job.folder, task.part), read_table(job.folder, task.only_if)
    return verdicts is not None and bool(np.isin(kept_ranks(verdicts), ranks["rank"]).any())


def write_verdicts(job: Job, task: WriteTask) -> WriteResult:
    if not _is_affected(job, task):
        return WriteResult(task.part, [])
    kind, records = KINDS[task.part.kind], read_records(job.folder, task.part)
    part, duplicates = _settle(job, task)
    absent = numbers(read_table(job.folder, task.absent)["rank"])
    columns = tables.verdict_tables(kind, records, duplicates, absent)
    warnings = columns["records"]["warnings"]
    warnings = warnings.filter(pc.not_equal(warnings, ""))
    part = replace(part, warned=len(warnings), warning=warnings[0].as_py() if warnings else "")
    keep = columns["records"]["keep"]
    part = replace(part, shifted=tables.count_shifted(kind, records, duplicates, job.settings))
    kept = write_block_rows(job, job.state("kept"), part, records, keep & job.command.keeps_records)
    pieces: _Pieces = {"duplicates": []}
    pieces |= {name: [each] for name, each in columns.items()}
    if task.with_curves:
        intervals, curves = kind.intervals(records), job.settings.densities
        pieces["fingerprints"] = [tables.fingerprint_table(records, intervals)]
        pieces["densities"] = tables.density_table(records, intervals, curves) if curves else []
    return _stage(job, replace(part, kept=kept, duplicates=int((~keep).sum())), pieces)


def write_space_densities(job: Job, task: WriteTask) -> WriteResult:
    records = read_records(job.folder, task.part)
    columns = tables.space_density_table(records, job.settings)
    warned = pc.sum(pc.not_equal(records["warnings"], "")).as_py()
    return _stage(job, replace(task.part, warned=warned), {"space_densities": [columns]})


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
        if with_curves or old != part:
            tasks.append(WriteTask(part, matched.verdicts.get(part.kind, ()), with_curves, absent))
        elif was != now and part.duplicates:
            tasks.append(WriteTask(part, (), False, absent, only_if=came_or_went))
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
    )
