"""The user's own rows, as CSV or Parquet."""

import codecs
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from psi_pipeline.arrays import single, text_bytes
from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.forms.base import Form, free_name
from psi_pipeline.exporting.forms.merging import Merged
from psi_pipeline.exporting.own_table import OwnTable, text_of
from psi_pipeline.readers.json_files import JSON, JSON_LINES
from psi_pipeline.readers.sources.names import suffix_of
from psi_pipeline.readers.tables.parquet import PARQUET
from psi_pipeline.settings import Settings

_NAMING_OBJECTS = 1000  # of a JSON table


def _write_rows(file: IO[bytes], columns: Iterable[pa.Array], separator: str) -> None:
    """Arrow's writer quotes all text, which would change the look of every number."""
    cells = []
    for column in columns:
        text = text_of(column).fill_null("")
        needs_quotes = pc.match_substring_regex(text, f'["\r\n{separator}]')
        if pc.any(needs_quotes).as_py():
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(text, '"', '""'), '"', ""
            )
            text = pc.if_else(needs_quotes, quoted, text)
        cells.append(text)
    rows = pc.binary_join_element_wise(pc.binary_join_element_wise(*cells, separator), "\n", "")
    offsets, data = text_bytes(rows)
    file.write(data[offsets[0] : offsets[-1]].data)


def _write_delimited(path: Path, merged: Merged, separator: str, settings: Settings) -> None:
    with open(path, "wb") as file:
        if settings.encoding:  # the mark overrides --encoding, so the same options read it
            file.write(codecs.BOM_UTF8)
        _write_rows(file, (pa.array([name]) for name in merged.schema.names), separator)
        for piece in merged.pieces():
            _write_rows(file, map(single, piece.columns), separator)


def _write_parquet(path: Path, merged: Merged) -> None:
    schema = merged.schema
    for i, name in enumerate(schema.names):
        if name in schema.names[:i]:  # Parquet's readers need distinct names
            schema = schema.set(i, schema.field(i).with_name(free_name(name, schema.names)))
    with pq.ParquetWriter(path, schema) as writer:
        for piece in merged.pieces():
            writer.write_table(pa.table(piece.columns, schema=schema))


def write_tables(path: Path, tables: Sequence[OwnTable], settings: Settings) -> list[str]:
    """As one table, in the format that the suffix names. Returns notes."""
    notes = []
    for table in tables:
        if not table.rows:
            raise PsiError(f"{table.source}: its records are not the rows of one table")
        is_json = suffix_of(table.label) in (*JSON.suffixes, *JSON_LINES.suffixes)
        if is_json and table.rows > _NAMING_OBJECTS:
            notes.append(
                f"A JSON table's columns are the keys of its first {_NAMING_OBJECTS} rows."
            )
    merged = Merged(tables, settings)
    if path.suffix in PARQUET.suffixes:
        _write_parquet(path, merged)
    else:  # semicolons stay, as they tell the reader to expect decimal commas
        separator = ";" if all(table.separator == ";" for table in tables) else ","
        _write_delimited(path, merged, "\t" if path.suffix == ".tsv" else separator, settings)
    notes += [f"The column {role!r} was added, for a run to find." for role in merged.added]
    if merged.copies_name != "copies":
        notes.append(f"The number of copies is in {merged.copies_name!r}.")
    return notes


class TableFile(Form):
    keeps_crystal_rows = True

    def __init__(self, draft: Path, settings: Settings, names: Iterable[str]) -> None:
        super().__init__(draft, settings, ())
        self._tables: list[OwnTable] = []

    def add_table(self, table: OwnTable) -> None:
        self._tables.append(table)

    def finish(self) -> None:
        if not self._tables:
            raise PsiError("no source is a table; export to .extxyz, .db or a folder")
        self.notes += write_tables(self.draft, self._tables, self.settings)
        self.rejects = sum(table.rejects for table in self._tables)
