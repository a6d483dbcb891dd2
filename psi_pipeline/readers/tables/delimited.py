"""CSV and its relatives, streamed through Arrow's parser, with true line numbers."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from psi_pipeline import limits
from psi_pipeline.arrays import numbers, single, text_bytes
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.kernels import Array, Bytes, kernel
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import (
    GUESSED,
    decode_column,
    decode_unmarked,
    marked_encoding,
)
from psi_pipeline.readers.tables.columns import Layout, find_header, find_layout, plain_name
from psi_pipeline.readers.tables.headerless import bare_times, read_bare_times
from psi_pipeline.readers.tables.rows import (
    SAMPLED_ROWS,
    OwnRows,
    Table,
    by_role,
    trimmed,
)
from psi_pipeline.settings import Settings

_SEPARATORS = ",;\t|"
_BLOCK = 8 * 2**20
_TITLE_LINES = 50
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")


@kernel
def _whole_rows(data: Bytes, separator: int) -> tuple[Array, Array, int]:
    """Where each complete row ends, the line it starts on (from 0), and the lines they all take.

    Arrow reports neither, and a quoted cell may hold line ends. Quotes work as in Arrow: one
    opens a cell only as its first character.
    """
    ends, lines = np.empty(len(data) + 1, np.int32), np.empty(len(data) + 1, np.int32)
    rows = line = first_line = i = 0
    while i < len(data):
        byte = data[i]
        if byte == 34 and (i == 0 or data[i - 1] in (separator, 10, 13)):
            i += 1
            while i < len(data) - 1 and (data[i] != 34 or data[i + 1] == 34):
                line += data[i] == 10 or (data[i] == 13 and data[i + 1] != 10)
                i += 2 if data[i] == 34 else 1
            if i >= len(data) - 1:
                break
        elif byte == 10 or (byte == 13 and i + 1 < len(data) and data[i + 1] != 10):
            ends[rows], lines[rows] = i + 1, first_line
            rows, line = rows + 1, line + 1
            first_line = line
        i += 1
    return ends[:rows], lines[:rows], first_line


def _utf8_blocks(stream: IO[bytes], declared: str | None) -> Iterator[bytes]:
    """Blocks in UTF-8, or in an unmarked single-byte encoding."""
    block = stream.read(_BLOCK)
    encoding = marked_encoding(block, declared)
    if encoding == "utf-8-sig":
        block, encoding = block[3:], None
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while block:
        following = stream.read(_BLOCK)
        try:
            block = decoder.decode(block, not following).encode() if decoder else block
        except UnicodeError as error:
            raise BadInput(f"the text is not valid {encoding}: {brief(error)}") from None
        yield block if following else block.rstrip(b"\x1a") + b"\n"
        block = following


def _split(text: str, separator: str) -> list[str]:
    try:
        return next(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _parse(
    data: memoryview, ends: Array, width: int, separator: str, has_long_rows: bool
) -> tuple[list[Any], Any]:
    """Binary columns with a value for every row, and the rows' flaws."""
    names = [str(i) for i in range(width)]
    uneven: list[int] = []

    def note(row: Any) -> str:
        uneven.append(row.number - 1)
        return "skip"

    def parse(content: Any, handler: Any) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=has_long_rows, ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary())),
        )  # fmt: skip

    try:
        return [single(column) for column in parse(data, None).columns], None
    except pa.ArrowInvalid:
        # Arrow hands uneven rows over as UTF-8, so mask other bytes just to find them.
        raw = np.frombuffer(data, np.uint8)
        parse(np.where(raw > 127, 63, raw).astype(np.uint8), note)
    pieces, flaws, done = list[Any](), list[str | None]([None] * len(ends)), 0
    for row in uneven:
        start = ends[row - 1] if row else 0
        cells = _split(bytes(data[start : ends[row]]).decode("latin-1"), separator)
        if any(cell.strip() for cell in cells[width:]) or not cells:
            flaws[row] = f"the row has {len(cells)} cells, but the header has {width}"
        quoted = ['"' + cell.replace('"', '""') + '"' for cell in (cells + [""] * width)[:width]]
        pieces += [data[done:start], separator.join(quoted).encode("latin-1") + b"\n"]
        done = ends[row]
    table = parse(b"".join([*pieces, data[done:]]), None)
    return [single(column) for column in table.columns], pa.array(flaws, pa.string())


def _refuse_swallowed_rows(columns: list[pa.Array], lines: Array, separator: str) -> None:
    """A stray quote turns the next rows into one cell, and their records would lose events."""
    row_like = rf"[\r\n]([^\r\n{separator}]*\{separator}){{{max(1, len(columns) - 2)}}}.*\d"
    row_like = row_like.replace("\\\t", "\t")
    for column in columns:
        hits = np.flatnonzero(numbers(pc.match_substring_regex(column, row_like)))
        if len(hits):
            raise BadInput("a quote is not closed, and takes in the next rows", int(lines[hits[0]]))


def _row_blocks(
    blocks: Iterator[bytes], pending: bytes, line: int, separator: str
) -> Iterator[tuple[memoryview, Array, Array, bool]]:
    """Blocks of whole rows: bytes, the rows' ends and lines, and whether any spans lines."""
    while True:
        ends, lines, taken = _whole_rows(np.frombuffer(pending, np.uint8), ord(separator))
        if len(ends):
            yield (
                memoryview(pending)[: ends[-1]],
                ends,
                lines.astype(np.int64) + line,
                taken > len(ends),
            )
            pending, line = pending[ends[-1] :], line + taken
        block = next(blocks, None)
        if len(pending) > limits.MAX_ROW_BYTES:
            raise BadInput(f"a row is longer than {limits.MAX_ROW_BYTES:,} bytes", line)
        if block is None:
            if pending.strip():
                raise BadInput("a quote is not closed by the end of the file", line)
            return
        pending += block


def _ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Make each next item on another thread, while the caller works on this one."""
    with ThreadPoolExecutor(1) as thread:
        item = next(items, None)
        while item is not None:
            following = thread.submit(next, items, None)
            yield item
            item = following.result()


def _flawed_texts(data: memoryview, ends: Array, flaws: pa.Array | None) -> dict[int, str]:
    rows = [] if flaws is None else np.flatnonzero(numbers(flaws.is_valid())).tolist()
    return {
        row: decode_unmarked(bytes(data[ends[row - 1] if row else 0 : ends[row]])).rstrip("\r\n")
        for row in rows
    }


def _batches(
    row_blocks: Iterator[Any], width: int, separator: str, table: Table
) -> Iterator[pa.Table]:
    layout: Layout = table.layout
    for data, ends, lines, has_long_rows in row_blocks:
        columns, flaws = _parse(data, ends, width, separator, has_long_rows)
        if len(columns[0]) != len(ends):
            raise BadInput("the rows cannot be told apart; check the quotes", int(lines[0]))
        if layout.kind == "events" and has_long_rows:
            _refuse_swallowed_rows(columns, lines, separator)
        if table.lacks_sample():
            table.take_sample([column[:SAMPLED_ROWS].to_pylist() for column in columns].__getitem__)
        if table.on_rows:
            cells = pa.table([decode_column(each)[0] for each in columns], names=layout.header)
            table.on_rows(OwnRows(lines, cells, _flawed_texts(data, ends, flaws), separator))
        text = {}
        for i in {i for found in layout.columns.values() for i in found}:
            text[i], guessed = decode_column(columns[i])
            if guessed and i in layout.columns.get("id", ()):
                table.notes.add(GUESSED)
            if (i,) != layout.columns.get("cif"):
                text[i] = trimmed(text[i])
        filled = np.any([np.diff(text_bytes(column)[0]) > 0 for column in text.values()], axis=0)
        if flaws is not None:
            filled |= numbers(flaws.is_valid())
        batch = by_role(layout, text, pa.array(lines), flaws)
        yield batch if filled.all() else batch.filter(filled)


def _has_row_names(header: list[str], rows: list[list[str]], texts: list[str]) -> bool:
    """R writes a row's number before its cells, under no heading."""
    if not rows or any(len(cells) != len(header) + 1 for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    are_numbers = all(map(str.isdecimal, names)) and len(set(names)) == len(names)
    is_counting = len(rows) > 1 and names == [str(i + 1) for i in range(len(rows))]
    is_quoted = all(text.startswith('"') for text in texts)
    return are_numbers and (is_quoted or is_counting) and any(cells[-1].strip() for cells in rows)


def _table_of(stream: IO[bytes], is_named: bool, settings: Settings) -> Table:
    blocks = _utf8_blocks(stream, settings.encoding)
    head = next(blocks, b"")
    found = [match for match, _ in zip(_LINE.finditer(head, 0, 2**20), range(_TITLE_LINES))]
    texts = [decode_unmarked(match[0]).strip("\r\n") for match in found]
    rows = [[_split(text, separator) for separator in _SEPARATORS] for text in texts]
    if is_named and not settings.has_condition and (way_of_bare := bare_times(texts)):
        return read_bare_times(way_of_bare, chain([head], blocks))
    number, way, layout = find_header(rows, settings)
    separator, header = _SEPARATORS[way], rows[number][way]
    body = [i for i in range(number + 1, len(rows)) if texts[i] and not texts[i].count('"') % 2]
    if has_names := _has_row_names(header, [rows[i][way] for i in body], [texts[i] for i in body]):
        layout = find_layout(["", *header], settings)
    width = len(header) + has_names
    table = Table(layout, iter(()), decimal="unsure" if separator == ";" else None)
    if has_names and not texts[body[0]].startswith('"'):
        table.notes.add(
            "each row has one cell more than the header; the first was read as its number"
        )
    row_blocks = _row_blocks(blocks, head[found[number].end() :], number + 2, separator)
    is_long = len(head) > _BLOCK // 8
    table.batches = _batches(_ahead(row_blocks) if is_long else row_blocks, width, separator, table)
    return table


def read_columns(stream: IO[bytes], names: Sequence[str], settings: Settings) -> Table:
    """Those of these columns that it has, each as its own role. Its first line is the header."""
    blocks = _utf8_blocks(stream, settings.encoding)
    head = next(blocks, b"")
    first = next(_LINE.finditer(head))[0]
    text = decode_unmarked(first).strip()
    separator = max(_SEPARATORS, key=text.count)
    header = _split(text, separator)
    found = {plain_name(name): (i,) for i, name in enumerate(header) if plain_name(name) in names}
    table = Table(Layout("events", dict(found), {}, (), tuple(header)), iter(()))
    if found:
        row_blocks = _row_blocks(blocks, head[len(first) :], 2, separator)
        table.batches = _batches(row_blocks, len(header), separator, table)
    return table


def _read(source: Source, settings: Settings) -> Iterator[Table]:
    with source.open() as stream:
        yield _table_of(stream, source.named, settings)


DELIMITED = Format(_read, (".csv", ".tsv", ".tab", ".psv"))
