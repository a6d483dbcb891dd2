"""A list of onsets, or of starts and ends, with no header."""

import re
from collections.abc import Iterator

from psi_pipeline.readers.sources.text import decode_unmarked
from psi_pipeline.readers.tables.columns import find_layout
from psi_pipeline.readers.tables.rows import Row, Table, table_of_rows
from psi_pipeline.settings import Settings

_TIME = r"((?:\d{4}-\d\d-\d\d[T ])?[+-]?[\d.][\d.:/+eZ-]{0,40})"
_BARE_LINES = (
    re.compile(rf"\s*{_TIME}\s*"),
    re.compile(rf"\s*{_TIME}(?:\s*[,;|]\s*|\s+){_TIME}\s*"),
)


def bare_times(texts: list[str]) -> re.Pattern[str] | None:
    """The pattern of every line, if each holds one time, or each two, and nothing else."""
    lines = [text for text in texts if text.strip() and not text.startswith("#")]
    return next((way for way in _BARE_LINES if lines and all(map(way.fullmatch, lines))), None)


def read_bare_times(way: re.Pattern[str], blocks: Iterator[bytes]) -> Table:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(decode_unmarked(b"".join(blocks)).splitlines(), 1):
            if match := way.fullmatch(line):
                yield Row(number, match.groups())
            elif line.strip() and not line.startswith("#"):
                yield Row(number, (), f"{line[:60]!r} is not like the lines before it")

    layout = find_layout(("start", "end")[: way.groups], Settings())
    table = table_of_rows(layout, rows(), decimal="point")
    if way.groups > 1:
        table.notes.add("there is no header; the two columns were read as starts and ends")
    return table
