"""The index stage: give new records their keys, drop those that are gone, and sort into blocks."""

import base64
from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, digest, numbers, ragged, single
from psi_pipeline.kernels import Array
from psi_pipeline.pipeline.enrolling import GONE, UNCHANGED, share_of_part
from psi_pipeline.pipeline.fingerprinting import join_notes, write_roster
from psi_pipeline.pipeline.tasks import Job, Result
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.payload import PAYLOAD
from psi_pipeline.store.spread import Share, read_share, read_table, write_spread, write_table

REPEATED = "the id is repeated: another record has it too"


@dataclass(frozen=True)
class IndexTask:
    part: Part
    is_new: bool
    enrolments: tuple[str, ...]


def ids_of_keys(keys: Column) -> Column:
    """A key is a tag for the source, `.n` for an id's n-th occurrence there, `:` and the id."""
    return pc.list_element(pc.split_pattern(keys, ":", max_splits=1), 1)


def _keys(records: pa.Table, occurrences: Array) -> pa.Array:
    sources = single(records["source"]).dictionary_encode()
    tags = [
        base64.b32encode(bytes.fromhex(digest(s))).decode().lower()
        for s in sources.dictionary.to_pylist()
    ]
    prefixes = pa.array(tags).take(sources.indices)
    if occurrences.max() > 1:
        numbered = pc.binary_join_element_wise(
            prefixes, pa.array(occurrences).cast(pa.string()), "."
        )
        prefixes = pc.if_else(occurrences > 1, numbered, prefixes)
    return pc.binary_join_element_wise(prefixes, single(records["id"]), ":")


def write_entries(job: Job, name: str, records: pa.Table, kind: str, chosen: Array) -> str | None:
    """A row for each block of each chosen record, spread by block."""
    if not chosen.any():
        return None
    offsets, blocks = ragged(records["blocks"])
    counts = np.diff(offsets)
    rows = np.repeat(np.arange(len(records)), counts)
    entries = records.select(["ref", "key", "rank", "position", *PAYLOAD[kind]])
    entries = entries.append_column("shared", pa.array(counts > 1))
    return write_spread(job.folder, name, entries, blocks[chosen[rows]], rows[chosen[rows]])


def _stored(job: Job, part: Part, records: pa.Table) -> Part:
    return replace(
        part,
        size=len(records),
        warned=int(numbers(pc.not_equal(records["warnings"], "")).sum()),
        records=write_table(job.folder, job.state("records"), records),
        roster=write_roster(
            job, job.state("roster"), records, records["ref"], records["occurrence"]
        ),
    )


def _admit(job: Job, task: IndexTask) -> tuple[Part, pa.Table, Array]:
    records = read_table(job.folder, task.part.records)
    states = np.zeros(len(records), np.int64)
    if task.enrolments:
        said = read_share(job.folder, task.enrolments, share_of_part(task.part.number))
        states[numbers(said["ref"]) & 0xFFFFFFFF] = numbers(said["state"])
    records = records.append_column(
        "ref", pa.array(np.arange(len(records)) + (task.part.number << 32))
    )
    if (states == UNCHANGED).any():
        records, states = records.filter(states != UNCHANGED), states[states != UNCHANGED]
    if not len(records):
        return replace(task.part, size=0), records, np.zeros(0, bool)
    if states.any():
        warnings = join_notes(single(records["warnings"]), pc.if_else(states > 0, REPEATED, ""))
        records = records.set_column(records.column_names.index("warnings"), "warnings", warnings)
    occurrences = np.maximum(states, 1)
    records = records.append_column("occurrence", pa.array(occurrences))
    records = records.append_column("key", _keys(records, occurrences))
    return _stored(job, task.part, records), records, np.ones(len(records), bool)


def _revise(job: Job, task: IndexTask) -> tuple[Part, pa.Table, Array]:
    """Drop records that are gone, and free their duplicates to be grouped again."""
    said = read_share(job.folder, task.enrolments, Share())
    gone = numbers(said["ref"])[numbers(said["state"]) == GONE]
    part, records = task.part, read_table(job.folder, task.part.records)
    if (lost := np.isin(numbers(records["ref"]), gone)).any():
        records = records.filter(~lost)
        part = _stored(job, part, records) if len(records) else replace(part, size=0)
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
