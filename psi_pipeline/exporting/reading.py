"""Read the origins again, as the read stage does, in batches of bounded size."""

import itertools
from collections.abc import Container, Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from psi_pipeline import limits
from psi_pipeline.arrays import hash_text
from psi_pipeline.errors import PsiError, Unrelated, brief
from psi_pipeline.exporting.origins import HOW_TO_OPEN
from psi_pipeline.exporting.own_table import OwnTable
from psi_pipeline.pipeline.tasks import is_write_failure
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.crystals.table_rows import entry_batches
from psi_pipeline.readers.events.survey import Survey, survey_table
from psi_pipeline.readers.registry import Item, is_known, read_source
from psi_pipeline.readers.sources.listing import Origin
from psi_pipeline.readers.sources.names import stem_of, unpacked_name
from psi_pipeline.readers.sources.opening import Source, sources_of
from psi_pipeline.readers.sources.stores import Fetched
from psi_pipeline.readers.sources.urls import is_database, is_url, scrub
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.spread import write_spread


class File(NamedTuple):
    name: str  # without its folders and its compression
    contents: bytes


class FileEntry(NamedTuple):
    source: str
    entry: Entry
    file: File | None  # if that is wanted, and holds nothing else


class CrystalRows(NamedTuple):
    table: OwnTable
    entries: pa.Table  # with the columns of ENTRIES
    by_role: pa.Table  # the same rows


class EventRows(NamedTuple):
    table: OwnTable
    survey: Survey
    folder: Folder
    files: list[str]  # of all its rows that have an id, spread by id
    unnamed_lines: list[int]


class RejectedFile(NamedTuple):
    file: File


Reading = FileEntry | CrystalRows | EventRows | RejectedFile


def _remedy(origin: Origin) -> str:
    if is_url(origin.name):
        return "" if origin.name.startswith("sqlite:") else f"; {HOW_TO_OPEN}"
    return "" if is_known(origin.label) else "; if the run read it by a link, give that as --source"


class Reader:
    def __init__(
        self, settings: Settings, scratch: Path, failed: Container[str], wants_files: bool
    ) -> None:
        """`failed` are the sources that the run could not read to their end either."""
        self._settings, self._scratch = settings, scratch
        self._failed, self._wants_files = failed, wants_files
        self._numbers = itertools.count()

    def _event_rows(self, table: Table, own: OwnTable, stem: str) -> EventRows:
        folder, files = Folder(self._scratch), list[str]()

        def keep(rows: pa.Table) -> None:
            rows, name = rows.combine_chunks(), f"{next(self._numbers)}.arrow"
            files.append(write_spread(folder, name, rows, hash_text(rows["id"])))

        survey, unnamed = survey_table(table, stem, self._settings, keep)
        own.dialect, own.sole_id = survey.dialect, None if "id" in table.layout.columns else stem
        return EventRows(own, survey, folder, files, [each.line for each in unnamed if each.line])

    def _table(self, table: Table, source: str, label: str, stem: str) -> Iterator[Reading]:
        scratch = self._scratch / str(next(self._numbers))
        own = OwnTable(source + table.part, label, table, scratch)
        if table.layout.kind == "events":
            yield self._event_rows(table, own, stem)
            return
        latest: list[pa.Table] = []

        def remembered(batches: Iterator[pa.Table]) -> Iterator[pa.Table]:
            for batch in batches:
                latest[:] = [batch]
                yield batch

        table.batches = remembered(table.batches)
        for entries in entry_batches(table, self._settings):
            yield CrystalRows(own, entries, latest[0])

    def _file(self, source: Source) -> File | None:
        if not self._wants_files or not source.path:
            return None
        if (path := Path(source.path)).stat().st_size > limits.MAX_DOCUMENT_BYTES:
            return None
        return File(unpacked_name(source.label)[0].name, path.read_bytes())

    def _items(self, source: Source, items: Iterable[Item]) -> Iterator[Reading]:
        stem = stem_of(source.label)
        for number, item in enumerate(items):
            if isinstance(item, Table):
                yield from self._table(item, source.name, source.label, stem)
            else:
                is_lone = number == 0 and item.made_id == stem != "0"
                yield FileEntry(source.name, item, self._file(source) if is_lone else None)

    def _source(self, source: Source, origin: Origin) -> Iterator[Reading]:
        is_started = False
        with ExitStack() as stack:
            try:
                if self._wants_files and not source.is_hidden:  # a stream can be read only once
                    path = stack.enter_context(source.local_path())
                    source = replace(source, path=path, open=lambda: open(path, "rb"))  # noqa: SIM115
                for reading in self._items(source, read_source(source, self._settings)):
                    is_started = True
                    yield reading
            except Exception as error:  # each library has exceptions of its own for a broken file
                if isinstance(error, Unrelated) and source.name != origin.name:
                    return
                if source.name not in self._failed or is_write_failure(error):
                    raise
                if not is_started and not isinstance(error, OSError) and (f := self._file(source)):
                    yield RejectedFile(f)

    def _origin(self, origin: Origin, fetched: Fetched | None) -> Iterator[Reading]:
        if is_database(origin.location):
            from psi_pipeline.readers.tables.sql import read_database  # slow to load

            stem = origin.table or "query"
            with read_database(
                origin.location, origin.table, origin.query, self._settings
            ) as table:
                yield from self._table(table, origin.name, f"{stem}.sql", stem)
        else:
            for source in sources_of(origin, fetched):
                yield from self._source(source, origin)

    def read(
        self, origin: Origin, fetched: Fetched | None = None
    ) -> Generator[Reading, None, None]:
        try:
            yield from self._origin(origin, fetched)
        except Exception as error:
            if is_write_failure(error):
                raise
            if origin.name not in self._failed:
                why = scrub(brief(error), origin.location)
                raise PsiError(
                    f"{origin.name} cannot be read as the run read it: {why}{_remedy(origin)}"
                ) from None
