"""One of the user's tables, set aside on disk with the fate of each row."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.exporting.ledger import DUPLICATE, REJECTED
from psi_pipeline.kernels import Array, Ints
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.sources.names import suffix_of
from psi_pipeline.readers.tables.rows import OwnRows, Table, as_text
from psi_pipeline.readers.tables.workbook import WORKBOOK

_UNREAD = -2  # the fate of a row in which the run saw nothing, such as a line of remarks
# A workbook's 1.5 arrives as 1.5e0. Only with three decimals could it be misread without that.
_MARKED_NUMBER = r"^(-?\d+\.(\d{1,2}|\d{4,}))e0$"


class Piece(NamedTuple):
    """Rows that stay."""

    cells: pa.Table
    ids: pa.Array  # of their records, where the table does not have them in a column
    copies: pa.Array


class _Spooled(NamedTuple):
    file: Path
    schema: pa.Schema
    fates: Array
    ids: list[str | None]  # empty until one is given


def text_of(column: pa.Array) -> pa.Array:
    """As a CSV holds it. A 32-bit 0.1 would gain digits as a Python float."""
    if column.type in (pa.float32(), pa.null()):
        return column.cast(pa.string())
    return as_text(column)


class OwnTable:
    """Listens to a table while it is read. Its rows' fates are given afterwards, by line."""

    def __init__(self, source: str, label: str, table: Table, scratch: Path) -> None:
        self.source, self.label, self.layout = source, label, table.layout
        self.separator: str | None = None
        self.dialect = Dialect()
        self.sole_id: str | None = None  # of a table that is one log
        self.staying_ids: list[Ints] = []  # hashed; of records that are made of several rows
        self.rejects = 0
        self._scratch, self._pieces = scratch, list[_Spooled]()
        self._lines: list[Ints] = []
        scratch.mkdir()
        table.on_rows = self._spool

    @property
    def schemas(self) -> list[pa.Schema]:
        return [piece.schema for piece in self._pieces]

    @property
    def rows(self) -> int:
        return sum(map(len, self._lines))

    def _spool(self, rows: OwnRows) -> None:
        cells, self.separator = self._as_given(rows), rows.separator
        if not len(cells):
            return
        file = self._scratch / f"{len(self._pieces)}.arrows"
        with pa.ipc.new_stream(str(file), cells.schema) as writer:
            writer.write_table(cells)
        self._pieces.append(
            _Spooled(file, cells.schema, np.full(len(cells), _UNREAD, np.int32), [])
        )
        self._lines.append(rows.lines)

    def _as_given(self, rows: OwnRows) -> pa.Table:
        """A row that does not fit the columns goes whole into one, and so stays a reject."""
        cells = rows.cells
        for i, field in enumerate(
            cells.schema if suffix_of(self.label) in WORKBOOK.suffixes else ()
        ):
            if field.type == pa.string() and i not in self.layout.columns.get("id", ()):
                plain = pc.replace_substring_regex(cells.column(i), _MARKED_NUMBER, r"\1")
                cells = cells.set_column(i, field, plain)
        if rows.unreadable:
            i = next(found[-1] for role, found in self.layout.columns.items() if role != "id")
            texts = text_of(single(cells.column(i))).to_pylist()
            for row, text in rows.unreadable.items():
                texts[row] = "unreadable row: " + re.sub(r"[\r\n]+", " ", text)
            cells = cells.set_column(i, cells.column_names[i], pa.array(texts, pa.string()))
        return cells

    def _places(self, lines: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        """For each piece: its number, which of the lines lie in it, and their rows there."""
        order = np.argsort(lines, kind="stable")
        ends = np.searchsorted(lines[order], [each[-1] for each in self._lines], "right")
        for number, which in enumerate(np.split(order, ends[:-1])):
            if len(which):
                yield number, which, np.searchsorted(self._lines[number], lines[which])

    def decide(self, lines: Ints, fates: Array, ids: list[str] | None = None) -> int:
        """A row of several records stays unless all are duplicates.

        All of a row's records come in one call. Returns how many rows stay with a duplicate.
        """
        mixed = 0
        for number, which, rows in self._places(lines):
            piece, is_duplicate = self._pieces[number], fates[which] == DUPLICATE
            np.maximum.at(piece.fates, rows[~is_duplicate], fates[which][~is_duplicate])
            doubtful = np.unique(rows[is_duplicate])
            goes = piece.fates[doubtful] == _UNREAD
            piece.fates[doubtful[goes]] = DUPLICATE
            mixed += int((~goes).sum())
            if ids is not None:
                piece.ids.extend([None] * (len(piece.fates) - len(piece.ids)))
                for row, i in zip(rows.tolist(), which.tolist()):
                    piece.ids[row] = ids[i]
        return mixed

    def _cells(self, piece: _Spooled) -> pa.Table:
        with pa.OSFile(str(piece.file)) as file:
            return pa.ipc.open_stream(file).read_all()

    def cells_at(self, lines: Ints) -> Iterator[pa.Table]:
        """`lines` are in order."""
        for number, _, rows in self._places(lines):
            yield self._cells(self._pieces[number]).take(rows)

    def staying(self) -> Iterator[Piece]:
        for piece in self._pieces:
            cells, stays = self._cells(piece), piece.fates != DUPLICATE
            if len(unread := np.flatnonzero(piece.fates == _UNREAD)):
                texts = (text_of(single(column)) for column in cells.take(unread).columns)
                filled = [numbers(pc.not_equal(text.fill_null(""), "")) for text in texts]
                stays[unread] = np.any(filled, axis=0)
            sole_id = pa.scalar(self.sole_id, pa.string())
            ids = (
                pa.array(piece.ids, pa.string())
                if piece.ids
                else pc.if_else(piece.fates >= REJECTED, sole_id, None)
            )
            copies = pa.array(piece.fates.astype(np.int64), mask=piece.fates <= DUPLICATE)
            yield Piece(cells.filter(stays), ids.filter(stays), copies.filter(stays))
