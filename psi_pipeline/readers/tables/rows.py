"""Tables in one shape, whatever held them."""

import datetime as dt
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import single, text_bytes
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.sources.text import decode_unmarked, storable
from psi_pipeline.readers.tables.columns import Layout, key_role
from psi_pipeline.settings import Settings

BLANK = "(blank)"  # stands for a missing time beside a day, which would pass for midnight
SAMPLED_ROWS = 200
NO_ROWS = "the table has a header but no rows"


class Row(NamedTuple):
    line: int
    cells: Sequence[Any]
    flaw: str | None = None  # why it is unusable


class OwnRows(NamedTuple):
    """Some rows as the user has them, with every column."""

    lines: Ints
    cells: pa.Table  # under their headings, which may repeat
    unreadable: dict[int, str]  # by row: the text of one that `cells` cannot hold
    separator: str | None = None


@dataclass
class Table:
    """Batches have a column for each role, `line`, and `flaw`: why a row is unusable, or null."""

    layout: Layout
    batches: Iterator[pa.Table]
    part: str = ""  # added to the source's name, for a workbook's later sheets
    decimal: str | None = None  # "point" where the format fixes it; "unsure" beside semicolons
    notes: set[str] = field(default_factory=set)  # warnings; complete once the batches are read
    sample: dict[str, list[str]] = field(default_factory=dict)  # of each unused column, likewise
    on_rows: Callable[[OwnRows], None] | None = None  # if set, it is called before each batch

    def lacks_sample(self) -> bool:
        return self.layout.kind == "events" and len(self.sample) < len(set(self.layout.unused))

    def take_sample(self, first_cells: Callable[[int], Iterable[Any]]) -> None:
        """`first_cells(i)` gives the first SAMPLED_ROWS values of column i."""
        for name in self.layout.unused:
            texts = map(cell_text, first_cells(self.layout.header.index(name)))
            self.sample[name] = [text.strip() for text in texts if text and text.strip()]


def cell_text(value: Any) -> str | None:
    """A value from a spreadsheet, a database or JSON, spelled as a CSV would."""
    if value is None:
        return None
    if isinstance(value, str):
        return value if value.isascii() else storable(value)
    if isinstance(value, float):
        return None if value != value else repr(value).removesuffix(".0")
    if isinstance(value, dt.timedelta):
        seconds, micro = divmod(abs(value) // dt.timedelta(microseconds=1), 10**6)
        sign = "-" if value.days < 0 else ""
        return f"{sign}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{micro:06}"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, bytes | memoryview):
        return decode_unmarked(bytes(value))
    return json.dumps(value, default=str) if isinstance(value, list | dict) else str(value)


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_integer(column.type) or column.type in (pa.string(), pa.large_string()):
        return column.cast(pa.string())
    return pa.array([cell_text(value) for value in column.to_pylist()], pa.string())


def trimmed(text: pa.Array) -> pa.Array:
    """A look for spaces, controls and bytes beyond ASCII is far quicker than a trim."""
    may_be_padded = text_bytes(text)[1].view(np.int8).min(initial=127) <= 32
    return pc.utf8_trim_whitespace(text) if may_be_padded else text


def joined_id(parts: Sequence[str]) -> str:
    """As `by_role` joins columns."""
    if len(parts) == 1:
        return parts[0]
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def by_role(
    layout: Layout, columns: dict[int, pa.Array], lines: pa.Array, flaws: pa.Array | None = None
) -> pa.Table:
    """Name columns by role. Several make one id with `|` between, or one time with a space."""
    named = {}
    for role, found in layout.columns.items():
        parts = [columns[i] for i in found]
        if role in ("id", "cif") or len(parts) > 1:
            parts = [as_text(part) for part in parts]
        if role == "id":
            parts = [trimmed(part) for part in parts]
        if len(parts) > 1 and role in ("id", "label"):  # escaped, so that (a|b, c) is not (a, b|c)
            parts = [pc.replace_substring_regex(part, r"([|\\])", r"\\\1") for part in parts]
            joined = pc.binary_join_element_wise(*parts, "|", null_handling="replace")
            parts = [pc.if_else(pc.equal(joined, "|" * (len(parts) - 1)), "", joined)]
        elif len(parts) > 1:  # spreadsheets and pandas give a date the time of midnight
            parts[0] = pc.replace_substring_regex(parts[0], "T00:00:00$", "")
            parts[-1] = pc.if_else(pc.equal(parts[-1].fill_null(""), ""), BLANK, parts[-1])
        named[role] = pc.binary_join_element_wise(*parts, " ") if len(parts) > 1 else parts[0]
    flaws = pa.nulls(len(lines), pa.string()) if flaws is None else flaws
    return pa.table({**named, "line": lines, "flaw": flaws})


def table_of_rows(
    layout: Layout, rows: Iterable[Row], part: str = "", decimal: str | None = None
) -> Table:
    """From rows of Python values. Empty rows are dropped."""
    table = Table(layout, iter(()), part, decimal)
    table.batches = _batches(table, rows)
    return table


def _cells_at(rows: list[Sequence[Any]], i: int) -> list[Any]:
    return [cells[i] for cells in rows if i < len(cells)]


def _own_column(values: list[Any]) -> pa.Array:
    """Of its values' type if they have one, and else text."""
    types = set(map(type, values)) - {type(None)}
    if len(types) == 1 and not types & {list, dict, memoryview}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            if not isinstance((column := pa.array(values)).type, pa.BaseExtensionType):
                return column
    return pa.array(map(cell_text, values), pa.string()) if types else pa.nulls(len(values))


def _own_rows(header: Sequence[str], rows: list[Row]) -> OwnRows:
    names = [*header, *[""] * (max(len(row.cells) for row in rows) - len(header))]
    columns = [
        _own_column([row.cells[i] if i < len(row.cells) else None for row in rows])
        for i in range(len(names))
    ]
    unreadable = {
        i: storable(f"{row.flaw}: {cell_text(list(row.cells))}")
        for i, row in enumerate(rows)
        if row.flaw
    }
    cells = pa.table(columns, names=list(map(storable, names)))
    return OwnRows(np.array([row.line for row in rows]), cells, unreadable)


def _batches(table: Table, rows: Iterable[Row]) -> Iterator[pa.Table]:
    layout = table.layout
    wanted = sorted({i for found in layout.columns.values() for i in found})
    filled = (row for row in rows if row.flaw or any(cell not in (None, "") for cell in row.cells))
    while chunk := list(islice(filled, 100_000 if layout.kind == "events" else 500)):
        if table.lacks_sample():
            head = [row.cells for row in chunk[:SAMPLED_ROWS]]
            table.take_sample(partial(_cells_at, head))
        columns = {
            i: pa.array(
                [cell_text(row.cells[i]) if i < len(row.cells) else None for row in chunk],
                pa.string(),
            )
            for i in wanted
        }
        if table.on_rows:
            table.on_rows(_own_rows(layout.header, chunk))
        lines, _, flaws = zip(*chunk)
        yield by_role(layout, columns, pa.array(lines, pa.int64()), pa.array(flaws, pa.string()))


def table_values(batch: pa.Table, rows: Ints, settings: Settings) -> dict[str, pa.Array]:
    """These rows' text in each column that an option names; null if there is no such column."""
    absent = pa.nulls(len(rows), pa.string())
    return {
        name: trimmed(as_text(single(batch[key_role(name)]).take(rows)).fill_null(""))
        if key_role(name) in batch.column_names
        else absent
        for name in settings.key_names
    }
