"""The write stage: each part's share of the public tables, staged for publishing."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.matching.blocks import final_verdicts
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.records import PlacedReject
from psi_pipeline.pipeline.stages.index import Indexed, write_block_rows
from psi_pipeline.pipeline.stages.match import Matched
from psi_pipeline.pipeline.stages.read import Read
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store import tables
from psi_pipeline.store.identity import read_records, share_of_part
from psi_pipeline.store.kinds import KINDS
from psi_pipeline.store.manifest import Part, Staged, write_parquet
from psi_pipeline.store.schemas import SCHEMAS, STORED_REJECTS, part_name
from psi_pipeline.store.spread import read_share, read_table, write_table

_Pieces = dict[str, Iterable[tables.Columns]]  # by table; one without pieces is emptied


@dataclass(frozen=True)
class WriteTask:
    part: Part
    verdicts: tuple[str, ...]
    with_curves: bool  # its records, or the number of curves, changed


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
    found = [read_table(job.folder, part.verdicts)] if part.verdicts else []
    if task.verdicts:
        found.append(read_share(job.folder, task.verdicts, share_of_part(part.number)))
    if not found or not len(verdicts := final_verdicts(pa.concat_tables(found))):
        return part, None
    part = replace(part, verdicts=write_table(job.folder, job.state("verdicts"), verdicts))
    return part, verdicts.filter(pc.greater_equal(verdicts["kept_ref"], 0))


def write_verdicts(job: Job, task: WriteTask) -> WriteResult:
    kind, records = KINDS[task.part.kind], read_records(job.folder, task.part)
    part, duplicates = _settle(job, task)
    columns = tables.verdict_tables(kind, records, duplicates)
    keep = columns["records"]["keep"]
    kept = write_block_rows(job, job.state("kept"), part, records, keep & job.command.keeps_records)
    pieces: _Pieces = {"duplicates": []}
    pieces |= {name: [each] for name, each in columns.items()}
    if task.with_curves:
        intervals, curves = kind.intervals(records), job.settings.densities
        pieces["fingerprints"] = [tables.fingerprint_table(records, intervals)]
        pieces["densities"] = tables.density_table(records, intervals, curves) if curves else []
    return _stage(job, replace(part, kept=kept, duplicates=int((~keep).sum())), pieces)


def write_space_densities(job: Job, task: WriteTask) -> WriteResult:
    columns = tables.space_density_table(read_records(job.folder, task.part), job.settings)
    return _stage(job, task.part, {"space_densities": [columns]})


@dataclass(frozen=True)
class RejectsTask:
    old: str | None
    touched: str  # the origins whose old rejects go
    new: tuple[str, ...]


@dataclass(frozen=True)
class RejectsResult:
    state: str
    staged: Staged
    count: int
    first: list[PlacedReject]


def write_rejects(job: Job, task: RejectsTask) -> RejectsResult:
    found = [read_table(job.folder, file) for file in task.new]
    if task.old:
        old, touched = read_table(job.folder, task.old), read_table(job.folder, task.touched)
        found.append(old.filter(~np.isin(numbers(old["origin"]), [0, *numbers(touched["origin"])])))
    rejects = pa.concat_tables([STORED_REJECTS.empty_table(), *found])
    rejects = rejects.sort_by([(name, "ascending") for name in ("source", "line", "id", "reason")])
    columns = dict(zip(rejects.column_names, rejects.columns))
    file = write_parquet(job.folder, job.work("rejects.parquet"), SCHEMAS["rejects"], [columns])
    return RejectsResult(
        state=write_table(job.folder, job.state("rejects"), rejects),
        staged=Staged(file, part_name("rejects", 0)),
        count=len(rejects),
        first=[PlacedReject(**row) for row in rejects[:5].to_pylist()],
    )


# By the first of a command's tables.
_WRITERS = {
    "records": Step("Writing", write_verdicts, WriteResult),
    "space_densities": Step("Writing", write_space_densities, WriteResult),
}
_LIST_REJECTS = Step("Listing rejects", write_rejects, RejectsResult)


@dataclass(frozen=True)
class Written:
    parts: list[Part]
    rejects: RejectsResult
    staged: list[Staged]


def write(
    run: Run,
    workers: Workers,
    read: Read,
    indexed: Indexed,
    matched: Matched,
    rejects: tuple[str, ...],
) -> Written:
    before = {part.number: part for part in run.base.parts}
    other_curves = run.base.settings.get("densities") != run.job.settings.densities
    tasks = []
    for part in indexed.parts:
        old = before.get(part.number)
        with_curves = other_curves or old is None or old.records != part.records
        if with_curves or old != part:
            tasks.append(WriteTask(part, matched.verdicts.get(part.kind, ()), with_curves))
    results = workers.map(_WRITERS[run.job.command.tables[0]], tasks)
    written = {result.part.number: result.part for result in results}
    [listed] = workers.map(_LIST_REJECTS, [RejectsTask(run.base.rejects, read.touched, rejects)])
    return Written(
        parts=[written.get(part.number, part) for part in indexed.parts],
        rejects=listed,
        staged=[*(staged for result in results for staged in result.staged), listed.staged],
    )
