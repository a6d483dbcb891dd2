"""CIF files, and cells of a table that hold one, cut into their data blocks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from psi_pipeline.crystals.likeness import ignored_elements
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.cif.flaws import outside_text
from psi_pipeline.readers.crystals.cif.sites import read_block
from psi_pipeline.readers.crystals.cif.tags import Tags
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_BOUNDARY = re.compile(r"^[ \t\ufeff]*data_(\S*)", re.M | re.I)
_ATOMS = re.compile(r"_atom_site[._](fract|cartn)_", re.I)
_UNNAMED_ATOMS = re.compile(r"^[ \t]*_atom_site[._](fract|cartn)_", re.M | re.I)
_PART_OF_A_CRYSTAL = re.compile(r"_cell[._]length\S*\s+[^\s?]|_atom_site[._]", re.I)
_UNKNOWN_SITE = re.compile(r"""_atom_site[._]\S+\s+['"]?[?.]['"]?(?!\S)""", re.I)
# Comments, a block's heading, then a cell. Nothing is tried twice, so the time is linear.
_CONTENTS = (
    rb"(?is)\A(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?(?:\s|#[^\r\n]*+)*+(?:data|global)_"
    rb".*?\s_cell[._]length_[abc]\s"
)


class Block(NamedTuple):
    name: str
    line: int
    text: str


def _is_placeholder(block: str) -> bool:
    """Whether all that it says of its atoms is `?`, as in templates and the Pauling File."""
    if not _UNKNOWN_SITE.search(block):
        return False
    try:
        tags = Tags(block)
    except BadInput:
        return False
    return not tags.known(*(tag for tag in tags.columns if tag.startswith("_atom_site_")))


def _block_starts(text: str) -> list[re.Match[str]]:
    if ";" in text or not text.isascii():
        return list(outside_text(_BOUNDARY, text))
    # The pattern is slow, and most files have their only heading at the top.
    last_line_end = text.find("\n", text.lower().rfind("data_") + 1) + 1
    return list(_BOUNDARY.finditer(text, 0, last_line_end or len(text)))


def split_blocks(text: str) -> tuple[list[Block], list[str]]:
    """The data blocks with atoms, and warnings. Split here, one broken block spares the others."""
    starts = _block_starts(text)
    if not starts:
        raise BadInput("there is no CIF data block (a line that starts with data_)")
    blocks, warnings, line, counted = [], list[str](), 1, 0
    if _UNNAMED_ATOMS.search(text, 0, starts[0].start()):
        blocks.append(Block("", 1, text[: starts[0].start()]))  # to be rejected in its turn
    for match, end in zip(starts, [later.start() for later in starts[1:]] + [len(text)]):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        body = text[match.start() : end]
        if len(starts) > 1 and _is_placeholder(body):
            continue
        if _ATOMS.search(body):
            blocks.append(Block(match[1], line, body))
        elif _PART_OF_A_CRYSTAL.search(body) and len(warnings) < 3:
            name = match[1][:40]
            warnings.append(f"block {name!r} has no atoms with coordinates, and was passed over")
    if not blocks:
        raise BadInput("there are no atom sites with coordinates", line)
    return blocks, warnings


@parser
def parse_cif_block(text: str, settings: Settings) -> list[Parsed]:
    return [read_block(text, ignored_elements(settings))]


@parser
def parse_cif_cell(text: str, settings: Settings) -> list[Parsed]:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        blocks, notes = split_blocks(text if "\n" in text.strip() else text.replace("\\n", "\n"))
        ignored = ignored_elements(settings)
        return [read_block(block.text, ignored).warned(*notes) for block in blocks]
    except BadInput as error:
        raise BadInput(str(error)) from None  # a line within the cell is not one of the table


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    blocks, notes = split_blocks(decode(source.read(), settings.encoding))
    for block in blocks:
        name = block.name if len(blocks) > 1 else None
        yield Entry(Text(parse_cif_block, block.text), name, block.line, "; ".join(notes))


CIF = Format(_read, (".cif", ".mcif", ".mmcif"), contents=_CONTENTS)
