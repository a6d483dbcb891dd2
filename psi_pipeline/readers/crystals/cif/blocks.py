"""CIF files, and cells of a table that hold one, cut into their data blocks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.cif.sites import read_block
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_BOUNDARY = re.compile(r"^(?:;|[ \t]*data_(\S*))", re.M | re.I)
_ATOMS = re.compile(r"_atom_site[._](fract|cartn)_", re.I)


class Block(NamedTuple):
    name: str
    line: int
    text: str


def split_blocks(text: str) -> tuple[list[Block], list[str]]:
    """The data blocks with atoms, and warnings. Split here, one broken block spares the others."""
    starts, quoted = [], False
    for match in _BOUNDARY.finditer(text):
        if match[1] is None:
            quoted = not quoted
        elif not quoted:
            starts.append(match)
    if not starts:
        raise BadInput("there is no CIF data block (a line that starts with data_)")
    blocks, warnings, line, counted = [], list[str](), 1, 0
    for match, end in zip(starts, [later.start() for later in starts[1:]] + [len(text)]):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        body = text[match.start() : end]
        if _ATOMS.search(body):
            blocks.append(Block(match[1], line, body))
        elif re.search(r"_cell[._]length", body, re.I) and len(warnings) < 3:
            warnings.append(f"block {match[1][:40]!r} has a cell but no atoms, and was passed over")
    if not blocks:
        raise BadInput("there are no atom sites with coordinates", line)
    return blocks, warnings


@parser
def parse_cif_block(text: str, _settings: Settings) -> list[Parsed]:
    return [read_block(text)]


@parser
def parse_cif_cell(text: str, _settings: Settings) -> list[Parsed]:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        blocks, notes = split_blocks(text if "\n" in text.strip() else text.replace("\\n", "\n"))
        return [read_block(block.text).warned(*notes) for block in blocks]
    except BadInput as error:
        raise BadInput(str(error)) from None  # a line within the cell is not one of the table


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    blocks, notes = split_blocks(decode(source.read(), settings.encoding))
    for block in blocks:
        name = block.name if len(blocks) > 1 else None
        yield Entry(Text(parse_cif_block, block.text), name, block.line, "; ".join(notes))


CIF = Format(_read, (".cif", ".mcif", ".mmcif"), contents=rb"(?ism)^\W*data_.*_cell")
