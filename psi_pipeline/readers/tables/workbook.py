"""Excel workbooks: a table for each sheet that has one."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from psi_pipeline import limits
from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.tables.columns import Layout, find_header
from psi_pipeline.readers.tables.rows import Row, Table, cell_text, table_of_rows
from psi_pipeline.settings import Settings

_TITLE_ROWS = 50


def _excel_value(value: Any) -> Any:
    """Excel stores 26:15 as a moment on its first day, in 1900."""
    if isinstance(value, dt.datetime) and value < dt.datetime(1900, 2, 1):
        return value - dt.datetime(1899, 12, 31)
    if isinstance(value, float) and not value.is_integer():
        return f"{value!r}e0" if "e" not in repr(value) else value  # never a thousands mark
    return value.strip() if isinstance(value, str) else value


def _sheet_rows(rows: Iterable[Any], first_line: int, layout: Layout) -> Iterator[Row]:
    ids = layout.columns.get("id", ())
    for line, cells in enumerate(rows, first_line):
        yield Row(line, [c if i in ids else _excel_value(c) for i, c in enumerate(cells)])


def _read(source: Source, settings: Settings) -> Iterator[Table]:
    import openpyxl

    data = source.read()
    with zipfile.ZipFile(io.BytesIO(data)) as bundle:
        if sum(info.file_size for info in bundle.infolist()) > 2 * limits.MAX_DOCUMENT_BYTES:
            raise BadInput(f"it unpacks to more than {2 * limits.MAX_DOCUMENT_BYTES:,} bytes")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    failures, tables, skipped = [], list[Table](), []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # writers often state them wrongly
        rows = sheet.iter_rows(values_only=True)
        head = list(islice(rows, _TITLE_ROWS))
        try:
            ways = [[[cell_text(cell) or "" for cell in row]] for row in head]
            number, _, layout = find_header(ways, settings)
        except BadInput as error:
            if not isinstance(error, Unrelated) and error.line:
                raise BadInput(f"sheet {sheet.title!r}: {error}", error.line) from None
            failures.append(error)
            if sum(len(row) - row.count(None) > 1 for row in head) > 1:
                skipped.append(sheet.title)
            continue
        body = _sheet_rows(chain(head[number + 1 :], rows), number + 2, layout)
        tables.append(table_of_rows(layout, body, f"#{sheet.title}" if tables else ""))
    if not tables:
        raise failures[0] if failures else BadInput("the workbook has no sheets")
    for table in tables:
        table.notes.update(
            f"sheet {title!r} has no known columns, and was passed over" for title in skipped[:3]
        )
        yield table


def _refuse(_source: Source, _settings: Settings) -> Iterator[Table]:
    raise BadInput("this kind of spreadsheet is not read; save it as .xlsx or .csv")


WORKBOOK = Format(_read, (".xlsx", ".xlsm"), is_packed=True)
OLD_WORKBOOK = Format(_refuse, (".xls", ".ods"))
