"""Parquet files, Excel workbooks and lists of JSON objects as tables."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.tables.columns import Layout, Unrelated, find_header, find_layout
from psi_pipeline.readers.tables.rows import Row, Table, batches_of_rows, by_role, cell_text
from psi_pipeline.settings import Settings

_TITLE_ROWS = 50
_SAMPLED_OBJECTS = 1000


def read_arrow(schema: pa.Schema, read: Any, settings: Settings) -> Table:
    """`read(names, rows)` gives record batches of those columns."""
    layout = find_layout(schema.names, settings.columns)
    wanted = sorted({i for found in layout.columns.values() for i in found})

    def batches() -> Iterator[pa.Table]:
        row = 1
        names = [schema.names[i] for i in wanted]
        for batch in read(names, 500_000 if layout.kind == "events" else 2000):
            columns = {i: batch.column(name) for i, name in zip(wanted, names)}
            for i, column in columns.items():
                if pa.types.is_dictionary(column.type):
                    columns[i] = column.dictionary_decode()
            yield by_role(layout, columns, pa.array(np.arange(row, row + len(batch))))
            row += len(batch)

    return Table(layout, batches())


def read_parquet(path: str, settings: Settings) -> Table:
    file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
    return read_arrow(
        file.schema_arrow,
        lambda names, rows: file.iter_batches(rows, columns=names, use_threads=False),
        settings,
    )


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
        yield line, [c if i in ids else _excel_value(c) for i, c in enumerate(cells)], None


def read_workbook(data: bytes, settings: Settings) -> Iterator[Table]:
    """A table for each sheet that has one."""
    import openpyxl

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
            number, _, layout = find_header(ways, settings.columns)
        except BadInput as error:
            if not isinstance(error, Unrelated) and error.line:
                raise BadInput(f"sheet {sheet.title!r}: {error}", error.line) from None
            failures.append(error)
            if sum(len(row) - row.count(None) > 1 for row in head) > 1:
                skipped.append(sheet.title)
            continue
        body = _sheet_rows(chain(head[number + 1 :], rows), number + 2, layout)
        tables.append(
            Table(layout, batches_of_rows(layout, body), f"#{sheet.title}" if tables else "")
        )
    if not tables:
        raise failures[0] if failures else BadInput("the workbook has no sheets")
    for table in tables:
        table.notes.update(
            f"sheet {title!r} has no known columns, and was passed over" for title in skipped[:3]
        )
        yield table


def read_objects(
    objects: Iterable[tuple[int, dict[str, Any], str | None]], settings: Settings
) -> Table:
    """From (line, JSON object, flaw). The first thousand objects name the columns."""
    stream = iter(objects)
    head = list(islice(stream, _SAMPLED_OBJECTS))
    names = list({name.casefold(): name for _, item, _ in head for name in item})
    layout: Layout = find_layout(names, settings.columns)

    def rows() -> Iterator[Row]:
        for line, item, flaw in chain(head, stream):
            item = {name.casefold(): value for name, value in item.items()}
            if late := {"end", "duration", "radius", "period"} & item.keys() - set(names):
                flaw = f"{min(late)!r} is missing from the first {_SAMPLED_OBJECTS} rows"
            yield line, [item.get(name) for name in names], flaw

    return Table(layout, batches_of_rows(layout, rows()), decimal="point")
