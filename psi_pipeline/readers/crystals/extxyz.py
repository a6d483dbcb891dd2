"""Extended XYZ."""

import re
from collections.abc import Iterator

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.ase_files import parse_with_ase
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings


@parser
def parse_frame(text: str, _settings: Settings) -> list[Parsed]:
    return [parse_with_ase(text, "extxyz", "extxyz")]


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    """Split here: ASE scans the whole file first, and loses it all to one bad frame."""
    with source.open() as stream:
        lines = enumerate(text_lines(stream, settings.encoding), 1)
        for number, line in lines:
            if not line.strip():
                continue
            if not re.fullmatch(r"\s*\d{1,9}\s*", line) or int(line) > limits.MAX_SITES:
                raise BadInput(f"expected a number of atoms, up to {limits.MAX_SITES:,}", number)
            body = [text for _, (_, text) in zip(range(int(line) + 1), lines)]
            if len(body) <= int(line):
                raise BadInput("the file ends within a frame", number)
            yield Entry(Text(parse_frame, line + "".join(body)), line=number)


EXTXYZ = Format(_read, (".xyz", ".extxyz"))
