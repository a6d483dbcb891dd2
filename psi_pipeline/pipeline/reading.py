"""The read stage: stream each origin once, and cut it into partitions for other workers."""

import tarfile
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import digest, hash_text, numbers, single
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.pipeline.tasks import (
    EVENTS_PER_CRYSTAL,
    Job,
    Result,
    is_out_of_space,
    may_pass,
    origin_hash,
)
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.events.times import find_clues, settle_dialect
from psi_pipeline.readers.registry import TEXTS, Item, Text, items_of, texts_of_batch
from psi_pipeline.readers.sources.listing import Origin
from psi_pipeline.readers.sources.names import stem_of
from psi_pipeline.readers.sources.opening import TooLarge, sources_of
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.sources.urls import is_database, scrub
from psi_pipeline.readers.tables.columns import TIME_ROLES, Unrelated
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.spread import write_spread, write_table

_TEXT_BYTES = 24 * 2**20  # in a partition
_DENSITY_TEXT_BYTES = 2**18  # a crystal's densities cost a thousand times its fingerprint
_MOST_LISTED = 1000  # rows without an id that are rejected one by one
CRASHED = "reading it stopped the worker process each time"


class _NoRows(BadInput):
    """Perhaps it is being filled anew, so its old records go only with --prune."""


@dataclass(frozen=True)
class ReadTask:
    origins: tuple[tuple[int, Origin], ...]  # each with its rank in the order of records
    give_up: bool = False


def divide_read(task: ReadTask) -> list[ReadTask]:
    if len(task.origins) == 1:
        return [replace(task, give_up=True)]
    size = -(-len(task.origins) // 16)
    return [ReadTask(task.origins[i : i + size]) for i in range(0, len(task.origins), size)]


def _write_by_id(folder: Folder, name: str, rows: pa.Table) -> str:
    rows = rows.combine_chunks()
    return write_spread(folder, name, rows, hash_text(rows["id"]))


class _Spool:
    """Collects what one task reads, and writes it out in partitions."""

    def __init__(self, job: Job, writer: ThreadPoolExecutor) -> None:
        self.job, self._writer = job, writer
        self._writing: Future[str] | None = None
        self.failure: BaseException | None = None
        self.texts: list[Result] = []
        self.events: list[Result] = []
        self.rejects: list[tuple[Any, ...]] = []
        self.passed_over = self.position = self.rank = self.origin = self._files = 0
        self._loose: list[tuple[Any, ...]] = []
        self._tables: list[pa.Table] = []
        self._rows = self._bytes = 0
        self._most_bytes = _DENSITY_TEXT_BYTES if job.command == "density" else _TEXT_BYTES
        self._schema = pa.schema(
            [
                *TEXTS,
                ("source", pa.string()),
                *((name, pa.int64()) for name in ("origin", "rank", "position")),
            ]
        )

    def wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing and (error := writing.exception()):
            self.failure = error  # not raised here, where it would be blamed on the input

    def _write(self, write: Callable[[Folder, str, pa.Table], str], tables: list[pa.Table]) -> str:
        """Write a partition while the next is being read: one large file then uses two cores."""
        self.wait()
        self._files += 1
        name = self.job.work(f"{self._files}.arrow")
        if not self.failure:
            table = pa.concat_tables(tables)
            self._writing = self._writer.submit(write, self.job.folder, name, table)
        return name

    def reject(self, source: str, line: int | None, reason: str) -> None:
        self.rejects.append((self.origin, source, None, line, storable(reason)))

    def _gather_loose(self) -> None:
        if self._loose:
            self._tables.append(pa.table([list(c) for c in zip(*self._loose)], schema=self._schema))
            self._loose = []

    def _count(self, rows: int, size: int) -> None:
        self.position, self._rows, self._bytes = (
            self.position + rows,
            self._rows + rows,
            self._bytes + size,
        )
        if self._rows >= self.job.partition_size or self._bytes >= self._most_bytes:
            self.flush()

    def flush(self) -> None:
        self._gather_loose()
        if self._rows:
            file = self._write(write_table, self._tables)
            self.texts.append({"file": file, "rows": self._rows})
        self._tables, self._rows, self._bytes = [], 0, 0

    def add_text(self, source: str, text: Text) -> None:
        self._loose.append((*text, source, self.origin, self.rank, self.position))
        self._count(1, len(text.text))

    def add_crystal_table(self, source: str, table: Table) -> int:
        rows = 0
        for batch in table.batches:
            texts = texts_of_batch(batch, table.layout.kind, rows)
            rows += len(texts)
            while len(texts):
                room = (self._most_bytes - self._bytes) * len(texts) // texts.nbytes + 1
                piece = texts.slice(0, min(room, self.job.partition_size - self._rows))
                texts, count = texts.slice(len(piece)), len(piece)
                places = [pa.repeat(value, count) for value in (source, self.origin, self.rank)]
                columns = [*piece.columns, *places, np.arange(count) + self.position]
                self._gather_loose()
                self._tables.append(pa.table(columns, schema=self._schema))
                self._count(count, piece.nbytes)
        return rows

    def add_event_table(self, source: str, stem: str, table: Table) -> int:
        """All or nothing: had the table broken off, any of its records might lack events."""
        if self.job.command == "density":
            raise BadInput("these are events; `psi run --densities K` gives their exact curves")
        files, clues, unnamed = [], set[str](), list[tuple[int, str | None]]()
        pending: list[pa.Table] = []
        rows = nameless = 0

        def spill() -> None:
            files.append(self._write(_write_by_id, pending))
            pending.clear()

        for batch in table.batches:
            if "id" not in batch.column_names:
                batch = batch.append_column("id", pa.repeat(stem, len(batch)))
            blank = numbers(pc.equal(batch["id"].fill_null(""), ""))
            if blank.any():
                lost = batch.filter(blank).slice(0, _MOST_LISTED - len(unnamed))
                unnamed += zip(lost["line"].to_pylist(), lost["flaw"].to_pylist())
                batch, nameless = batch.filter(~blank), nameless + int(blank.sum())
            for role in set(TIME_ROLES) & set(batch.column_names):
                clues |= find_clues(single(batch[role]), clues)
            if len(batch):
                pending.append(batch)
                rows += len(batch)
            if sum(map(len, pending)) >= self.job.partition_size * EVENTS_PER_CRYSTAL // 2:
                spill()
        if nameless >= _MOST_LISTED or (nameless > 1 and nameless * 3 >= rows):
            raise BadInput(f"{nameless:,} rows have no id; write it in every row", unnamed[0][0])
        if pending:
            spill()
        for line, flaw in unnamed:
            self.reject(source, line, flaw or "the id is empty")
        if unnamed:
            table.notes.add(
                f"line {unnamed[0][0]} has no id, so a record of this file may lack an event"
            )
        chosen = Dialect(self.job.settings.decimal, self.job.settings.date_order)
        if rows:
            self.events.append(
                {
                    "source": source,
                    "origin": self.origin,
                    "rank": self.rank,
                    "position": len(self.events) << 40,  # plus a record's line
                    "files": files,
                    "rows": rows,
                    "layout": asdict(table.layout),
                    "dialect": settle_dialect(clues, table.decimal, chosen),
                    "note": "; ".join(sorted(table.notes)),
                }
            )
        return rows + nameless

    def add(self, source: str, stem: str, items: Iterator[Item]) -> None:
        rows = 0
        for item in items:
            if isinstance(item, Text):
                self.add_text(source, item)
                rows += 1
            elif item.layout.kind == "events":
                rows += self.add_event_table(source + item.part, stem, item)
            else:
                rows += self.add_crystal_table(source + item.part, item)
        if not rows:
            raise _NoRows("the table has a header but no rows")


def _reason(error: Exception, origin: Origin) -> str:
    if isinstance(error, BadInput):
        return scrub(str(error), origin.location)
    if isinstance(error, EOFError | zipfile.BadZipFile | tarfile.TarError):
        return f"the file is damaged or cut short: {brief(error)}"
    cause = getattr(error, "strerror", None) or brief(error)
    return f"cannot be read: {scrub(cause, origin.location)}"


def _read_origin(spool: _Spool, origin: Origin) -> None:
    """An archive's member that cannot be read is rejected by itself."""
    if is_database(origin.location):
        from psi_pipeline.readers.tables.sql import read_database

        with read_database(
            origin.location, origin.table, origin.query, spool.job.settings
        ) as table:
            spool.add(origin.name, origin.table or "query", iter([table]))
        return
    for source in sources_of(origin):
        if source is None:
            spool.passed_over += 1
            continue
        try:
            spool.add(source.name, stem_of(source.label), items_of(source, spool.job.settings))
        except Exception as error:  # each library has exceptions of its own for a broken file
            if (
                source.name == origin.name
                or isinstance(error, TooLarge)
                or _is_not_the_files(error)
            ):
                raise
            if isinstance(error, Unrelated):
                spool.passed_over += 1
            else:
                spool.reject(source.name, getattr(error, "line", None), _reason(error, origin))


def _is_not_the_files(error: Exception) -> bool:
    return may_pass(error) or is_out_of_space(error)


def read_origins(job: Job, task: ReadTask) -> Result:
    with ThreadPoolExecutor(1) as writer:
        return _read_all(_Spool(job, writer), task)


def _read_all(spool: _Spool, task: ReadTask) -> Result:
    job, failed, emptied, unrelated, try_again = spool.job, [], [], [], False
    for rank, origin in task.origins:
        spool.rank, spool.origin, spool.position = rank, origin_hash(origin.name), 0
        before = (len(spool.rejects), len(spool.events))
        try:
            if task.give_up:
                raise BadInput(CRASHED)
            _read_origin(spool, origin)
            if not spool.position and before == (len(spool.rejects), len(spool.events)):
                raise Unrelated("the archive holds no file of a known format")
        except Exception as error:
            if is_out_of_space(error):
                raise
            if may_pass(error) and not job.last_try:
                raise ConnectionError(_reason(error, origin)) from None
            if isinstance(error, Unrelated) and not origin.named:
                spool.passed_over += 1
                unrelated.append(origin.name)
                continue
            spool.reject(origin.name, getattr(error, "line", None), _reason(error, origin))
            failed.append(origin.name)
            emptied += [origin.name] * isinstance(error, _NoRows)
            try_again |= isinstance(error, OSError) and (may_pass(error) or error.errno is not None)
    spool.flush()
    spool.wait()
    if spool.failure:
        raise spool.failure
    rejects = job.write_rejects(spool.rejects)
    return {
        "texts": spool.texts,
        "events": spool.events,
        "rejects": rejects,
        "failed": failed,
        "emptied": emptied,
        "unrelated": unrelated,
        "passed_over": spool.passed_over,
        "try_again": try_again,
        # Such a task may give other partitions under the same names next time.
        "version": digest(spool.texts, spool.events, failed),
    }
