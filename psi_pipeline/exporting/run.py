"""The order of an export's steps."""

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from psi_pipeline.arrays import numbers
from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.exporting import crystals
from psi_pipeline.exporting.events import judge_events
from psi_pipeline.exporting.forms.base import Form
from psi_pipeline.exporting.forms.crystal_files import AseDatabase, Extxyz
from psi_pipeline.exporting.forms.folder import FileFolder
from psi_pipeline.exporting.forms.tables import TableFile
from psi_pipeline.exporting.ledger import REJECTED, Ledger
from psi_pipeline.exporting.origins import find_origins, require_unchanged
from psi_pipeline.exporting.own_table import OwnTable
from psi_pipeline.exporting.reading import CrystalRows, EventRows, FileEntry, Reader, Reading
from psi_pipeline.exporting.target import (
    TABLE_SUFFIXES,
    Target,
    input_around,
    put_in_place,
    require_free,
    scratch_beside,
)
from psi_pipeline.readers.crystals.batches import entry_bytes
from psi_pipeline.readers.sources.opening import with_contents
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Manifest, load
from psi_pipeline.store.reading import read_tables
from psi_pipeline.store.schemas import tables_of
from psi_pipeline.store.tables import read_public

_FORMS: dict[str, type[Form]] = {
    **dict.fromkeys(TABLE_SUFFIXES, TableFile),
    ".extxyz": Extxyz,
    ".xyz": Extxyz,
    ".db": AseDatabase,
    "": FileFolder,
}
_BATCH_BYTES = 4 * 2**20  # of entries that are judged together


@dataclass(frozen=True)
class Exported:
    path: str
    kept: int  # records that were written
    duplicates: int  # left out; of a check, also those that the database has
    rejected: int  # rows of `rejects`
    rejected_left_out: int  # those of them that the form has no place for
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"Wrote {self.path}: {self.kept:,} kept, {self.duplicates:,} duplicates left out."]
        if staying := self.rejected - self.rejected_left_out:
            lines.append(f"{staying:,} rejected, and written unchecked, with no number of copies.")
        if self.rejected_left_out:
            lines.append(f"{self.rejected_left_out:,} rejected and NOT written; see `rejects`.")
        return "\n".join([*lines, *self.notes])


class _Sorter:
    """Finds the fate of all that is read, and hands what stays to the form."""

    def __init__(self, form: Form, ledger: Ledger, settings: Settings) -> None:
        self._form, self._ledger, self._settings = form, ledger, settings
        self._entries: list[FileEntry] = []
        self._latest_table: OwnTable | None = None
        self._bytes = self._mixed_rows = self._rowless = 0

    def _hand_over(self, staying: Iterable[crystals.Kept | crystals.Rejected]) -> None:
        for each in staying:
            if isinstance(each, crystals.Kept):
                self._form.add_crystal(each)
            else:
                self._form.add_rejected(each)

    def flush(self) -> None:
        if entries := self._entries:
            self._entries, self._bytes = [], 0
            self._hand_over(crystals.staying_of_files(entries, self._ledger, self._settings))

    def _add_crystal_rows(self, found: CrystalRows) -> None:
        table, entries = found.table, found.entries
        judged = crystals.judge(
            entries, [table.source] * len(entries), self._ledger, self._settings
        )
        if not self._form.keeps_crystal_rows:
            self._hand_over(crystals.staying_of_rows(found, judged, self._settings))
            return
        if table is not self._latest_table:
            self._form.add_table(table)
            self._latest_table = table
        ids = None if "id" in table.layout.columns else judged.ids
        self._mixed_rows += table.decide(
            numbers(entries["line"])[judged.entries], judged.fates, ids
        )
        table.rejects += int((judged.fates == REJECTED).sum())

    def add(self, found: Reading) -> None:
        if isinstance(found, FileEntry):
            self._entries.append(found)
            self._bytes += (
                200 + entry_bytes(found.entry) + len(found.file.contents if found.file else "")
            )
            if self._bytes > _BATCH_BYTES:
                self.flush()
            return
        self.flush()
        if isinstance(found, CrystalRows):
            if len(found.entries):
                self._add_crystal_rows(found)
        elif isinstance(found, EventRows):
            if found.survey.rows or found.unnamed_lines:
                self._form.add_table(found.table)
                misfits = judge_events(found, self._ledger, self._settings)
                self._mixed_rows += misfits.mixed_rows
                self._rowless += misfits.rowless
        else:
            self._form.add_rejected(found.file)

    def notes(self) -> Iterable[str]:
        if self._mixed_rows:
            yield f"{self._mixed_rows:,} rows hold a duplicate beside another record, and stay."
        if self._rowless:
            yield f"{self._rowless:,} kept periods are empty, and so have no row."
        if self._settings.split and (self._settings.since or self._settings.until):
            yield "Rows outside --since and --until stay. To a run, left-out periods are empty."


class _Decided(NamedTuple):
    """All that an export needs of the output folder."""

    manifest: Manifest
    ledger: Ledger
    rejects: pa.Table
    inputs: list[str]  # of all runs, the latest first


def _decided(folder: Folder, manifest: Manifest) -> _Decided:
    if "records" not in tables_of(manifest.command):
        raise UsageError(
            f"{folder} holds the results of `psi {manifest.command}`, which keeps none"
        )
    if not manifest.parts:
        raise PsiError(f"{folder} holds no records")
    rejects = read_public(folder, "rejects", ["source", "id"])
    runs = read_public(folder, "runs", ["inputs"])["inputs"].to_pylist()
    inputs = list(dict.fromkeys(name for names in reversed(runs) for name in names))
    return _Decided(manifest, Ledger(folder, manifest), rejects, inputs)


def _inputs_to_spare(manifest: Manifest) -> list[str]:
    """A check's database has inputs too."""
    with suppress(PsiError, OSError):
        if manifest.against:
            return [*manifest.origins, *load(Folder(manifest.against)).origins]
    return list(manifest.origins)


def export_folder(folder: Folder, path: str, sources: Sequence[str], query: str | None) -> Exported:
    target = Target.of(path)
    manifest, ledger, rejects, inputs = read_tables(folder, _decided)
    require_free(target, [*_inputs_to_spare(manifest), *sources])
    settings = Settings.from_config(manifest.settings)
    origins = find_origins(manifest.origins, ledger, inputs, sources, query)
    nameless = rejects["source"].filter(rejects["id"].is_null()).unique().to_pylist()
    failed = {source for source in nameless if not manifest.origins.get(source)}
    with scratch_beside(target) as scratch:
        draft = scratch / f"draft{target.suffix}"
        with closing(_FORMS[target.suffix](draft, settings, manifest.names)) as form:
            reader = Reader(settings, scratch, failed, form.wants_files)
            sorter = _Sorter(form, ledger, settings)
            for origin, fetched in with_contents(origins):
                with closing(reader.read(origin, fetched)) as readings:
                    for found in readings:
                        sorter.add(found)
            sorter.flush()
            ledger.require_all_met()
            require_unchanged(origins)
            form.finish()
        put_in_place(draft, target)
    notes = [*form.notes, *sorter.notes()]
    if form.copies_name != "copies":
        notes.append(f"Among keys, the number of copies is {form.copies_name!r}.")
    if around := input_around(target, inputs, folder.location):
        notes.append(f"It lies in the input {around}, so the next run would read it; move it.")
    left_out = max(len(rejects) - form.rejects, 0)
    counts = ledger.kept, ledger.duplicates, len(rejects), left_out
    return Exported(str(target.path), *counts, tuple(dict.fromkeys(notes)))
