"""Copy into a check the database's records that its verdicts name, so that it stands alone."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.match import VerdictFiles
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import read_records
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import read_table, write_table


@dataclass(frozen=True)
class CiteTask:
    database: Folder
    part: Part  # of the database
    verdicts: tuple[str, ...]


def cite_part(job: Job, task: CiteTask) -> Part:
    named = pa.concat_tables(read_table(job.folder, f).select(["kept_key"]) for f in task.verdicts)
    records = read_records(task.database, task.part).drop_columns("ref")
    records = records.filter(pc.is_in(records["key"], pc.unique(named["kept_key"])))
    file = write_table(job.folder, job.state("cited"), records) if len(records) else ""
    return Part(task.part.number, task.part.kind, len(records), file)


_CITE = Step("Copying matches", cite_part, Part)


def cite(run: Run, workers: Workers, verdicts: VerdictFiles) -> list[Part] | None:
    if not run.database:
        return None
    tasks = [
        CiteTask(run.database.folder, part, verdicts[part.kind])
        for part in run.database.manifest.parts
        if verdicts.get(part.kind)
    ]
    return [part for part in workers.map(_CITE, tasks) if part.size]
