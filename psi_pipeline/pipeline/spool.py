"""Collects what one read task finds, and writes it out as partitions for other workers."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import pyarrow as pa

from psi_pipeline.arrays import folded, hash_text, single
from psi_pipeline.errors import BadInput
from psi_pipeline.pipeline.records import PLACES, Place, PlacedReject
from psi_pipeline.pipeline.tasks import EVENTS_PER_CRYSTAL, Job
from psi_pipeline.readers.crystals.batches import entry_bytes, entry_table
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.crystals.table_rows import entry_batches
from psi_pipeline.readers.events.survey import Survey, survey_table
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.spread import write_spread, write_table

_LINE_BITS = 40  # an event record's position is its table's number, and then its line


@dataclass(frozen=True)
class EntryFile:
    file: str
    rows: int


@dataclass(frozen=True)
class EventTable:
    place: Place
    survey: Survey
    files: tuple[str, ...]  # of its rows, spread by id


def _write_by_id(folder: Folder, name: str, rows: pa.Table) -> str:
    """Ids that are spelled almost alike meet in one share, where they are warned of."""
    rows = rows.combine_chunks()
    return write_spread(folder, name, rows, hash_text(folded(single(rows["id"]))))


class Spool:
    def __init__(self, job: Job, writer: ThreadPoolExecutor) -> None:
        self.entry_files: list[EntryFile] = []
        self.event_tables: list[EventTable] = []
        self.rejects: list[PlacedReject] = []
        self._job, self._writer = job, writer
        self._writing: Future[str] | None = None
        self._failure: BaseException | None = None
        self._loose: list[tuple[Entry, Place]] = []
        self._batches: list[pa.Table] = []
        self._files = self._rows = self._bytes = 0

    def _wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing and (error := writing.exception()):
            self._failure = error  # not raised here, where it would be blamed on the input

    def _write(self, write: Callable[[Folder, str, pa.Table], str], tables: list[pa.Table]) -> str:
        """Write a partition while the next is being read: one large file then uses two cores."""
        self._wait()
        self._files += 1
        name = self._job.work(f"{self._files}.arrow")
        if not self._failure:
            table = pa.concat_tables(tables)
            self._writing = self._writer.submit(write, self._job.folder, name, table)
        return name

    def _gather_loose(self) -> None:
        if self._loose:
            entries, places = zip(*self._loose)
            table = entry_table(entries)
            for field in PLACES:
                values = pa.array([getattr(place, field.name) for place in places], field.type)
                table = table.append_column(field, values)
            self._batches.append(table)
            self._loose = []

    def _flush(self) -> None:
        self._gather_loose()
        if self._rows:
            self.entry_files.append(EntryFile(self._write(write_table, self._batches), self._rows))
        self._batches, self._rows, self._bytes = [], 0, 0

    def _count(self, rows: int, size: int) -> None:
        self._rows, self._bytes = self._rows + rows, self._bytes + size
        job = self._job
        if self._rows >= job.partition_size or self._bytes >= job.command.partition_bytes:
            self._flush()

    def add_entry(self, entry: Entry, place: Place) -> int:
        """This and the next two return the number of rows."""
        self._loose.append((entry, place))
        self._count(1, entry_bytes(entry))
        return 1

    def add_crystal_table(self, table: Table, place: Place) -> int:
        rows = 0
        for entries in entry_batches(table, self._job.settings):
            while len(entries):
                spare_bytes = self._job.command.partition_bytes - self._bytes
                room = spare_bytes * len(entries) // entries.nbytes + 1
                piece = entries[: min(room, self._job.partition_size - self._rows)]
                self._gather_loose()
                self._batches.append(
                    replace(place, position=place.position + rows).of_entries(piece)
                )
                self._count(len(piece), piece.nbytes)
                entries, rows = entries[len(piece) :], rows + len(piece)
        return rows

    def add_event_table(self, table: Table, place: Place, stem: str) -> int:
        """All or nothing: had the table broken off, any of its records might lack events."""
        if reason := self._job.command.refuses_events:
            raise BadInput(reason)
        files, pending = list[str](), list[pa.Table]()

        def spill() -> None:
            files.append(self._write(_write_by_id, pending))
            pending.clear()

        def keep(batch: pa.Table) -> None:
            pending.append(batch)
            if sum(map(len, pending)) >= self._job.partition_size * EVENTS_PER_CRYSTAL // 2:
                spill()

        survey, unnamed = survey_table(table, stem, self._job.settings, keep)
        if pending:
            spill()
        self.rejects += map(place.reject, unnamed)
        if survey.rows:
            place = replace(place, position=len(self.event_tables) << _LINE_BITS)
            self.event_tables.append(EventTable(place, survey, tuple(files)))
        return survey.rows + len(unnamed)

    def close(self) -> None:
        self._flush()
        self._wait()
        if self._failure:
            raise self._failure
