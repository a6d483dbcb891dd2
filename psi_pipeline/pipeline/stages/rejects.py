"""Part of writing: the tables `rejects` and `passed_over`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers
from psi_pipeline.pipeline.records import EVERY_RUN, PlacedReject
from psi_pipeline.pipeline.tasks import Job, Step
from psi_pipeline.store.manifest import Staged, write_parquet
from psi_pipeline.store.migration import upgraded_rejects
from psi_pipeline.store.schemas import SCHEMAS, STORED_REJECTS, part_name
from psi_pipeline.store.spread import read_table, write_table

_SHOWN = 5  # in the closing summary


@dataclass(frozen=True)
class RejectsTask:
    old: str | None
    touched: str  # the origins whose old rows go
    new: tuple[str, ...]


@dataclass(frozen=True)
class Listed:
    staged: Staged
    count: int
    first: list[PlacedReject]


@dataclass(frozen=True)
class RejectsResult:
    state: str
    rejects: Listed
    passed_over: Listed


def _listed(job: Job, table: str, rows: pa.Table) -> Listed:
    columns = dict(zip(rows.column_names, rows.columns))
    file = write_parquet(job.folder, job.work(f"{table}.parquet"), SCHEMAS[table], [columns])
    first = [PlacedReject(**row) for row in rows[:_SHOWN].to_pylist()]
    return Listed(Staged(file, part_name(table, 0)), len(rows), first)


def write_rejects(job: Job, task: RejectsTask) -> RejectsResult:
    found = [read_table(job.folder, file) for file in task.new]
    if task.old:
        old = upgraded_rejects(read_table(job.folder, task.old))
        touched = numbers(read_table(job.folder, task.touched)["origin"])
        found.append(old.filter(~np.isin(numbers(old["origin"]), [EVERY_RUN, *touched])))
    rows = pa.concat_tables([STORED_REJECTS.empty_table(), *found])
    rows = rows.sort_by([(name, "ascending") for name in ("source", "line", "id", "reason")])
    is_passed_over = numbers(rows["is_passed_over"])
    return RejectsResult(
        state=write_table(job.folder, job.state("rejects"), rows),
        rejects=_listed(job, "rejects", rows.filter(~is_passed_over)),
        passed_over=_listed(job, "passed_over", rows.filter(is_passed_over)),
    )


LIST_REJECTS = Step("Listing rejects", write_rejects, RejectsResult)
