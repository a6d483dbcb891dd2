"""The fingerprint stage: parse each partition, and store all that matching needs as a part."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline import limits
from psi_pipeline.arrays import numbers
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.records import Found, crystal_records, entry_reject, event_records
from psi_pipeline.pipeline.spool import EventTable
from psi_pipeline.pipeline.stages.read import Read
from psi_pipeline.pipeline.tasks import CRASHED, EVENTS_PER_CRYSTAL, Job, Step, Workers, batched
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.named import MOST_NAMES, names_to_remember, require_names
from psi_pipeline.store.identity import with_keys, write_roster
from psi_pipeline.store.kinds import CRYSTALS, EVENTS, Kind
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_batches, read_table, shares_for, write_table


class Partition(Protocol):
    """The task of this stage."""

    kind: ClassVar[Kind]

    def records(self, job: Job) -> list[Found]: ...

    def divided(self) -> list["Partition"]:
        """Smaller ones; in the end, one that gives its records up as rejects; and then none."""


@dataclass(frozen=True)
class _CrystalPartition:
    kind: ClassVar[Kind] = CRYSTALS
    file: str
    version: str
    low: int
    high: int
    give_up: bool = False

    def records(self, job: Job) -> list[Found]:
        entries = read_table(job.folder, self.file)[self.low : self.high]
        if self.give_up:
            return [Found(None, [entry_reject(entries, 0, CRASHED)])]
        return [crystal_records(entries, job.settings, job.command.needs_bulk)]

    def divided(self) -> list[Partition]:
        if self.high - self.low == 1:
            return [] if self.give_up else [replace(self, give_up=True)]
        size = -(-(self.high - self.low) // 16)
        starts = range(self.low, self.high, size)
        return [replace(self, low=low, high=min(low + size, self.high)) for low in starts]


def _rows_within_limit(job: Job, table: EventTable, share: Share) -> tuple[pa.Table, list[Reject]]:
    """A share's rows, less those of records that are too long even to be loaded."""
    rows, rejects = pa.Table.from_batches(read_batches(job.folder, table.files, share)), []
    hashes = numbers(rows["hash"])
    wanted = share.holds(hashes)
    if len(rows) > limits.MAX_EVENTS:
        counts = pc.value_counts(rows["hash"])
        for value in numbers(counts.field(0))[numbers(counts.field(1)) > limits.MAX_EVENTS]:
            if wanted[first := int(np.argmax(hashes == value))]:
                reason = f"the record has more than {limits.MAX_EVENTS:,} events"
                rejects.append(
                    Reject(rows["id"][first].as_py(), rows["line"][first].as_py(), reason)
                )
                wanted &= hashes != value
    return rows if wanted.all() else rows.filter(wanted), rejects


@dataclass(frozen=True)
class _EventPartition:
    kind: ClassVar[Kind] = EVENTS
    tables: tuple[EventTable, ...]
    share: Share = Share()  # of their ids
    give_up: bool = False

    def _of_table(self, job: Job, table: EventTable) -> Found:
        rows, lost = _rows_within_limit(job, table, self.share)
        if self.give_up:
            lost += [Reject(name, None, CRASHED) for name in pc.unique(rows["id"]).to_pylist()]
        rejects = list(map(table.place.reject, lost))
        if self.give_up or not len(rows):
            return Found(None, rejects)
        found = event_records(rows, table.survey, table.place, job.settings)
        records = found.records
        # A table that fits one partition keeps its order; a larger one is in the order of hashes.
        if records is not None and not self.share.bits:
            records = records.sort_by("position")
        return found._replace(records=records, rejects=rejects + found.rejects)

    def records(self, job: Job) -> list[Found]:
        return [self._of_table(job, table) for table in self.tables]

    def divided(self) -> list[Partition]:
        if len(self.tables) > 1:
            return [_EventPartition(self.tables[i::16]) for i in range(min(16, len(self.tables)))]
        if 2**self.share.bits < 1000 * self.tables[0].survey.rows:
            return [replace(self, share=share) for share in self.share.divided(4)]
        return [] if self.give_up else [replace(self, give_up=True)]


@dataclass(frozen=True)
class FingerprintResult:
    part: Part | None  # not yet numbered
    rejects: str | None
    names: list[str]  # of keys
    empty_periods: int = 0


def with_records(job: Job, part: Part, records: pa.Table) -> Part:
    """Write a part's records and roster."""
    stored = records.select([name for name in records.column_names if name != "ref"])
    return replace(
        part,
        size=len(records),
        records=write_table(job.folder, job.state("records"), stored),
        roster=write_roster(job.folder, job.state("roster"), records),
    )


def fingerprint_partition(job: Job, partition: Partition) -> FingerprintResult:
    found = partition.records(job)
    rejects = job.write_rejects([reject for each in found for reject in each.rejects])
    tables = [each.records for each in found if each.records is not None]
    if not tables:
        return FingerprintResult(None, rejects, [])
    records = pa.concat_tables(tables).unify_dictionaries().combine_chunks()
    records = records.append_column("row", pa.array(np.arange(len(records), dtype=np.int32)))
    records = records.append_column("is_repeated", pa.repeat(False, len(records)))
    records = with_keys(records, np.ones(len(records), np.int32))
    names = sorted({name for each in found for name in each.names})[:MOST_NAMES]
    part = with_records(job, Part(0, partition.kind.name), records)
    return FingerprintResult(part, rejects, names, sum(each.empty_periods for each in found))


def _divide(partition: Partition) -> list[Partition]:
    return partition.divided()


_FINGERPRINT = Step("Fingerprinting", fingerprint_partition, FingerprintResult, _divide)


def _partitions(job: Job, read: Read) -> list[Partition]:
    partitions: list[Partition] = []
    for result in read.results:
        version = result.version
        partitions += [_CrystalPartition(e.file, version, 0, e.rows) for e in result.entry_files]
    limit = job.partition_size * EVENTS_PER_CRYSTAL
    tables = (table for result in read.results for table in result.event_tables)
    # Each table costs some thousand rows' time, however small it is.
    for batch in batched(((table, table.survey.rows + limit // 500) for table in tables), limit):
        shares = shares_for(batch[0].survey.rows, limit)
        partitions += [_EventPartition(batch, share) for share in shares]
    return partitions


@dataclass(frozen=True)
class Fingerprinted:
    parts: list[Part]
    rejects: list[str]  # files
    names: list[str]  # of all the columns and keys that the folder has met
    empty_periods: int  # that --split made no record of


def fingerprint(run: Run, workers: Workers, read: Read) -> Fingerprinted:
    results = workers.map(_FINGERPRINT, _partitions(run.job, read))
    made = enumerate((result.part for result in results if result.part), run.base.last_part + 1)
    parts = [replace(part, number=number) for number, part in made]
    names = set(run.base.names).union(
        *(each.names for each in read.results), *(each.names for each in results)
    )
    if parts:
        inherited = run.database.manifest.names if run.database else []
        require_names(run.job.settings, {*names, *inherited})
    rejects = [result.rejects for result in results if result.rejects]
    empty_periods = sum(result.empty_periods for result in results)
    return Fingerprinted(parts, rejects, names_to_remember(run.job.settings, names), empty_periods)
