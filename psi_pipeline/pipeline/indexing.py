"""The index stage: admit new records, drop those that are gone, and sort into blocks."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single, unpacked
from psi_pipeline.kernels import Array
from psi_pipeline.pipeline.enrolling import GONE, UNCHANGED, share_of_part
from psi_pipeline.pipeline.fingerprinting import join_notes, store_records
from psi_pipeline.pipeline.tasks import Job, Result
from psi_pipeline.store.identity import read_records, with_keys
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.payload import PAYLOAD
from psi_pipeline.store.spread import Share, read_share, read_table, write_spread, write_table

REPEATED = "the id is repeated: another record has it too"


@dataclass(frozen=True)
class IndexTask:
    part: Part
    is_new: bool
    enrolments: tuple[str, ...]


def write_entries(job: Job, name: str, records: pa.Table, kind: str, chosen: Array) -> str | None:
    """A row for each block of each chosen record, spread by block."""
    if not chosen.any():
        return None
    offsets, blocks = unpacked(records["blocks"], np.int64)
    counts = np.diff(offsets)
    rows = np.repeat(np.arange(len(records)), counts)
    entries = records.select(["ref", "key", "rank", "position", *PAYLOAD[kind]])
    entries = entries.append_column("shared", pa.array(counts > 1))
    return write_spread(job.folder, name, entries, blocks[chosen[rows]], rows[chosen[rows]])


def _admit(job: Job, task: IndexTask) -> tuple[Part, pa.Table, Array]:
    """Leave out the records that are stored already, and number those whose id repeats."""
    part, records = task.part, read_records(job.folder, task.part)
    states = np.zeros(len(records), np.int64)
    if task.enrolments:
        said = read_share(job.folder, task.enrolments, share_of_part(part.number))
        states[numbers(said["ref"]) & 0xFFFFFFFF] = numbers(said["state"])
    if (states == UNCHANGED).all():
        return replace(part, size=0), records, np.zeros(len(records), bool)
    if states.any():
        records, states = records.filter(states != UNCHANGED), states[states != UNCHANGED]
        warnings = join_notes(single(records["warnings"]), pc.if_else(states > 0, REPEATED, ""))
        records = records.set_column(records.column_names.index("warnings"), "warnings", warnings)
        refs, records = records["ref"], with_keys(records, np.maximum(states, 1))
        part, records = (
            replace(part, **store_records(job, records)),
            records.append_column("ref", refs),
        )
    return part, records, np.ones(len(records), bool)


def _revise(job: Job, task: IndexTask) -> tuple[Part, pa.Table, Array]:
    """Drop records that are gone, and free their duplicates to be grouped again."""
    said = read_share(job.folder, task.enrolments, Share())
    gone = numbers(said["ref"])[numbers(said["state"]) == GONE]
    part, records = task.part, read_records(job.folder, task.part)
    if (lost := np.isin(numbers(records["ref"]), gone)).any():
        records = records.filter(~lost)
        part = replace(part, **(store_records(job, records) if len(records) else {"size": 0}))
    freed = np.zeros(len(records), bool)
    if part.verdicts:
        verdicts = read_table(job.folder, part.verdicts)
        orphans = np.isin(numbers(verdicts["kept_ref"]), gone)
        freed = np.isin(numbers(records["ref"]), numbers(verdicts["ref"])[orphans])
        if (void := orphans | np.isin(numbers(verdicts["ref"]), gone)).any():
            file = write_table(job.folder, job.state("verdicts"), verdicts.filter(~void))
            part = replace(part, verdicts=file)
    return part, records, freed


def index_part(job: Job, task: IndexTask) -> Result:
    part, records, waiting = _admit(job, task) if task.is_new else _revise(job, task)
    waiting &= job.command != "density"
    entries = write_entries(job, job.work("entries.arrow"), records, part.kind, waiting)
    result = {"part": asdict(part), "entries": entries, "waiting": int(waiting.sum())}
    if not task.is_new and part.size and part.records != task.part.records and part.kept:
        kept = read_table(job.folder, part.kept)
        kept = kept.filter(np.isin(numbers(kept["ref"]), numbers(records["ref"])))
        file = write_spread(
            job.folder, job.state("kept"), kept.drop_columns("hash"), numbers(kept["hash"])
        )
        result["part"] = asdict(replace(part, kept=file))
    return result
