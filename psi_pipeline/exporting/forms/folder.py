"""A folder with a file for each kept crystal, and for each table of events."""

import csv
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.crystals import Given, Kept, Rejected, parsed_of
from psi_pipeline.exporting.forms.base import Form
from psi_pipeline.exporting.forms.structures import frame_text, is_ordered, json_text
from psi_pipeline.exporting.forms.tables import write_tables
from psi_pipeline.exporting.own_table import OwnTable
from psi_pipeline.exporting.reading import File
from psi_pipeline.readers.crystals.cif.blocks import parse_cif_block, parse_cif_cell
from psi_pipeline.readers.crystals.entry import Entry, Text
from psi_pipeline.readers.crystals.extxyz import parse_frame
from psi_pipeline.readers.crystals.keys import id_among
from psi_pipeline.readers.registry import read_source
from psi_pipeline.readers.sources.names import stem_of, suffix_of
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.tables.parquet import PARQUET
from psi_pipeline.settings import Settings

_INDEX, _REJECTED = "copies.csv", "rejected"
_SUFFIXES = {parse_cif_block: ".cif", parse_cif_cell: ".cif", parse_frame: ".extxyz"}
_MOST_NAME_BYTES = 200
# What some disk refuses; what would hide a file; and ~, which marks the folders of namesakes.
_UNSAFE = re.compile(
    r'[\x00-\x1f\x7f<>:"/\\|?*~]|^[. ]|[. ]$|^(?=__MACOSX|(con|prn|aux|nul|com\d|lpt\d)(\.|$))',
    re.I,
)


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", storable(name).encode()[-_MOST_NAME_BYTES:].decode(errors="ignore"))


class _Names:
    """Namesakes keep their name, and so their id, each in a folder of its own."""

    def __init__(self) -> None:
        self._taken = Counter([_INDEX, _REJECTED])

    def claim(self, name: str) -> str:
        alike = unicodedata.normalize("NFKD", name).casefold()
        self._taken[alike] += 1
        # Beside a CONTCAR, a run would pass over the outputs of other calculations.
        is_alone = self._taken[alike] == 1 and not name.startswith("CONTCAR")
        return name if is_alone else f"{name}~{self._taken[alike]}/{name}"


def _own_files(given: Given, stem: str) -> Iterator[File]:
    if given.file:
        yield given.file
    if isinstance(given.content, Text) and given.content.text.strip():
        suffix = _SUFFIXES.get(given.content.parse, ".json")
        yield File(stem + suffix, storable(given.content.text).encode())


class FileFolder(Form):
    wants_files = True

    def __init__(self, draft: Path, settings: Settings, names: Iterable[str]) -> None:
        super().__init__(draft, settings, names)
        draft.mkdir()
        self._trials = draft.with_name("trials")
        self._trials.mkdir()
        self._names, self._rejected_names, self._crystals = _Names(), _Names(), 0
        self._tables: list[OwnTable] = []
        self._index = open(draft / _INDEX, "w", encoding="utf-8", newline="")  # noqa: SIM115
        self._rows = csv.writer(self._index, lineterminator="\n")
        self._rows.writerow(["file", "id", "copies", "source", "keys"])

    def _path(self, name: str) -> Path:
        (path := self.draft / name).parent.mkdir(parents=True, exist_ok=True)
        return path

    def _files(self, crystal: Kept) -> Iterator[File]:
        """Ways to write it, from the most faithful on."""
        stem = crystal.id or "_"
        yield from _own_files(crystal.given, stem)
        if is_ordered(crystal.parsed):
            altered: set[str] = set()
            text = storable(frame_text(crystal, self.copies_name, altered))
            if not altered:
                yield File(f"{stem}.extxyz", text.encode())
        yield File(f"{stem}.json", json_text(crystal, self.copies_name).encode())

    def _gives_back(self, path: Path, crystal: Kept) -> bool:
        """Whether a run would find this crystal there, with its id.

        A file may have needed its neighbours, its name, or to be named on the command line.
        """
        source = Source(path.name, path.name, False, lambda: open(path, "rb"), str(path))  # noqa: SIM115
        try:
            [entry] = read_source(source, self.settings)
            assert isinstance(entry, Entry)
            [parsed] = parsed_of(entry.content, self.settings)
            found, wanted = parsed.structure, crystal.parsed.structure
        except Exception:  # each library has exceptions of its own
            return False
        name = id_among(parsed.keys or {}, entry.id is not None, self.settings).id
        name = next(each for each in (name, entry.id, entry.made_id) if each is not None)
        return (
            name == crystal.id
            and np.array_equal(found.species, wanted.species)
            and np.allclose(found.cell, wanted.cell, 0, 1e-9)
            and np.allclose(found.fractional, wanted.fractional, 0, 1e-9)
        )

    def add_crystal(self, crystal: Kept) -> None:
        for file in self._files(crystal):
            trial = self._trials / _safe(file.name)
            trial.write_bytes(file.contents)
            if self._gives_back(trial, crystal):
                break
            trial.unlink()
        else:
            raise PsiError(f"{crystal.given.source}: no file can hold {crystal.id!r} with its id")
        trial.rename(self._path(name := self._names.claim(trial.name)))
        keys = json.dumps(crystal.given.columns) if crystal.given.columns else ""
        self._rows.writerow([name, crystal.id, crystal.copies, crystal.given.source, keys])
        self._crystals += 1

    def add_rejected(self, reject: Rejected | File) -> None:
        files = [reject] if isinstance(reject, File) else _own_files(reject.given, reject.id or "_")
        if file := next(iter(files), None):
            name = self._rejected_names.claim(_safe(file.name))
            self._path(f"{_REJECTED}/{name}").write_bytes(file.contents)
            self.rejects += 1

    def add_table(self, table: OwnTable) -> None:
        self._tables.append(table)

    def finish(self) -> None:
        if self.rejects:
            self.notes.append(f"Rejected crystals and files are in its folder `{_REJECTED}`.")
        for table in self._tables:
            suffix = ".parquet" if suffix_of(table.label) in PARQUET.suffixes else ".csv"
            path = self._path(self._names.claim(_safe(stem_of(table.label) + suffix)))
            self.notes += write_tables(path, [table], self.settings)
            self.rejects += table.rejects
        self._index.close()
        if not self._crystals:
            (self.draft / _INDEX).unlink()

    def close(self) -> None:
        self._index.close()
