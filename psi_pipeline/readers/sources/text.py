"""Bytes to text, in whatever encoding they were saved."""

import codecs
import io
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from psi_pipeline import limits
from psi_pipeline.errors import BadInput

GUESSED = "the text is not UTF-8 and was read as Windows-1252; if that is wrong, set --encoding"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes, declared: str | None) -> str | None:
    """The encoding that a byte-order mark, the zeros of UTF-16, or else the user states."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) // 4 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return declared


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("psi-windows-1252", _as_windows_1252)


def decode_unmarked(data: bytes) -> str:
    """UTF-8, with each byte that is not as Windows-1252; so one stray byte garbles nothing else."""
    return data.decode(errors="psi-windows-1252")


def decode(data: bytes, declared: str | None = None) -> str:
    """A whole document, with its line ends made `\\n`."""
    encoding = marked_encoding(data, declared)
    try:
        text = data.decode(encoding) if encoding else decode_unmarked(data)
    except UnicodeError as error:
        if encoding != "utf-8-sig":
            raise BadInput(f"the text is not valid {encoding}: {error}") from None
        text = decode_unmarked(data[3:])
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\0")


def text_lines(stream: IO[bytes], declared: str | None) -> Iterator[str]:
    """A large file's lines, each of bounded length."""
    buffered: Any = stream if hasattr(stream, "peek") else io.BufferedReader(stream)  # type: ignore
    encoding = marked_encoding(buffered.peek(200)[:200], declared)
    text = io.TextIOWrapper(buffered, encoding or "latin-1")
    while line := text.readline(limits.MAX_ROW_BYTES):
        if len(line) == limits.MAX_ROW_BYTES:
            raise BadInput(f"a line is longer than {limits.MAX_ROW_BYTES:,} bytes")
        yield line if encoding or line.isascii() else decode_unmarked(line.encode("latin-1"))


def decode_column(column: pa.Array) -> tuple[pa.Array, bool]:
    """A binary column as text, and whether its encoding had to be guessed."""
    try:
        return column.cast(pa.string()), False
    except pa.ArrowInvalid:
        values = column.to_pylist()
        return pa.array([value and decode_unmarked(value) for value in values], pa.string()), True


def storable(text: str) -> str:
    """Without the lone surrogates of odd file names and broken JSON, which Arrow refuses."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
