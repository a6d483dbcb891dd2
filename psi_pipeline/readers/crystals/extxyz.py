"""Extended XYZ. The usual frames are parsed here, and the rest by ASE."""

import io
import re
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from psi_pipeline import limits
from psi_pipeline.arrays import offsets_of
from psi_pipeline.crystals.model import Structures
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.atom_lines import (
    NUMBER,
    from_cartesian,
    number_in,
    require_count,
    require_few_sites,
    triples,
)
from psi_pipeline.readers.crystals.bulk import Bulk, bulk_parser, checked_bulk
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.readers.crystals.periodicity import open_axis
from psi_pipeline.readers.crystals.word_columns import (
    GAP,
    TRIPLE,
    Pieces,
    all_in_each,
    atomic_numbers,
    line_of,
    rows_spelled,
    spans,
)
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_QUOTED = r""""[^"\\]*+(?:\\.[^"\\]*+)*+"|'[^'\\]*+(?:\\.[^'\\]*+)*+'"""
_BRACKETED = r"\{[^{}]*+\}|\[(?:[^][]|\[[^][]*+\])*+\]"
_PAIR = re.compile(rf"({_QUOTED}|[^\s=]++)(?:\s*=\s*({_QUOTED}|{_BRACKETED}|\S*))?")
_NOT_SCALAR = re.compile(rf"_JSON .*|\s*(?:{NUMBER}|[TF])(?:[\s,]+(?:{NUMBER}|[TF]))+\s*|")
_LAYOUT = ("Lattice", "Properties", "pbc")
_USUAL_START = "species:S:1:pos:R:3"
# Further columns are of no account, unless they give elements, positions or occupancies.
_USUAL_COLUMNS = re.compile(
    rf"{_USUAL_START}(?::(?!(?:Z|numbers|symbols|positions|occupancy):)[^:]+:[RISL]:\d{{1,4}})*"
)
_BULK_ATOM = line_of(f"[A-Z][a-z]?{GAP}{TRIPLE}(?:{GAP}[!-~]+)*")
_BULK_FRAME = rf"{line_of('[0-9]{1,6}')}[^\n]*\n(?:{_BULK_ATOM})+\n*"
_BULK_LATTICE = f" *{TRIPLE}{GAP}{TRIPLE}{GAP}{TRIPLE} *"
_MOST_LINES = limits.MAX_SITES + 20  # in a frame


def _unquoted(text: str) -> str:
    if text[:1] in "\"'{[" and len(text) > 1 and text[0] + text[-1] in ('""', "''", "{}", "[]"):
        text = text[1:-1]
    return re.sub(r"\\(.)", r"\1", text) if "\\" in text else text


def _pairs(comment: str) -> dict[str, str]:
    return {_unquoted(key): _unquoted(value) for key, value in _PAIR.findall(comment)}


def _keys(pairs: dict[str, str]) -> dict[str, Any]:
    """As they are written, since the id `007` is not 7."""
    keys: dict[str, Any] = {
        key: value
        for key, value in pairs.items()
        if key not in _LAYOUT and not _NOT_SCALAR.fullmatch(value)
    }
    if (energy := number_in(keys.get("energy", ""))) is not None:
        keys["energy"] = energy
    return keys


@lru_cache(256)
def _usual_width(columns: str) -> int | None:
    """The words on an atom's line."""
    return sum(map(int, columns.split(":")[2::3])) if _USUAL_COLUMNS.fullmatch(columns) else None


def _parse_usual(pairs: dict[str, str], lines: list[str]) -> Parsed | None:
    lattice, flags = pairs.get("Lattice", "").split(), pairs.get("pbc", "T T T").split()
    width = _usual_width(pairs.get("Properties", _USUAL_START))
    has_flags = len(flags) == 3 and set(flags) <= {"T", "F"}
    has_lattice = len(lattice) == 9 and "," not in pairs["Lattice"]
    if not (has_flags and has_lattice and width) or "occupancy" in pairs:
        return None
    axis = open_axis([flag == "T" for flag in flags])
    rows = [line.split() for line in lines]
    for number, row in enumerate(rows, 3):
        if len(row) < width:
            raise BadInput(f"an atom has {len(row)} values, where {width} are stated", number)
    cell = triples([lattice[:3], lattice[3:6], lattice[6:]], "lattice vector")
    positions = triples([row[1:4] for row in rows], "atom")
    return from_cartesian(cell, positions, [row[0].capitalize() for row in rows], axis)


def _parse_with_ase(text: str) -> Parsed:
    import ase.io

    try:
        with warnings.catch_warnings(action="ignore"):
            atoms = ase.io.read(io.StringIO(text), format="extxyz")
    except Exception as error:  # ASE's parsers let any exception through
        raise BadInput(f"it is not valid extxyz: {brief(error)}") from None
    return from_ase(atoms)


@parser
def parse_frame(text: str, _settings: Settings) -> list[Parsed]:
    count, comment, *lines = [*text.rstrip().split("\n"), ""]
    atoms = [line for line in lines[:-1] if not line.lstrip().startswith("VEC")]
    require_count(int(count), len(atoms))
    pairs = _pairs(comment)
    return [(_parse_usual(pairs, atoms) or _parse_with_ase(text))._replace(keys=_keys(pairs))]


def _bulk_width(pairs: dict[str, str]) -> int:
    """0 unless the frame is one for `parse_frames`."""
    if pairs.get("pbc", "T T T") != "T T T" or "occupancy" in pairs:
        return 0
    return _usual_width(pairs.get("Properties", _USUAL_START)) or 0


@bulk_parser(parse_frame)
def parse_frames(texts: pa.Array) -> Bulk:
    rows = rows_spelled(texts, _BULK_FRAME)
    lines = Pieces.lines(texts.take(rows))
    lattices, stated_widths, keys = list[str](), list[int](), list[dict[str, Any]]()
    for pairs in map(_pairs, lines.nth(1).to_pylist()):
        lattices.append(pairs.get("Lattice", ""))
        stated_widths.append(_bulk_width(pairs))
        keys.append(_keys(pairs))
    sizes, widths = lines.counts - 2, np.array(stated_widths, np.int64)
    atoms = Pieces.words(lines.values.take(spans(lines.starts + 2, sizes)))
    species = atomic_numbers(atoms.nth(0))
    cells, lattice_texts = np.zeros((len(rows), 9)), pa.array(lattices, pa.string())
    with_cell = rows_spelled(lattice_texts, _BULK_LATTICE)  # the others stay flat, and so unusual
    cells[with_cell] = Pieces.words(lattice_texts.take(with_cell)).floats(0, 9)
    is_usual = (widths > 0) & (Pieces.words(lines.nth(0)).floats(0, 1)[:, 0] == sizes)
    is_usual &= all_in_each((species > 0) & (atoms.counts >= np.repeat(widths, sizes)), sizes)
    structures = Structures(cells.reshape(-1, 3, 3), offsets_of(sizes), atoms.floats(1, 3), species)
    found = Bulk(rows, structures, keys).where(is_usual)
    return checked_bulk(found, np.ones(len(found.rows), bool))


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    """A frame runs up to the next lone number, so a wrong count costs only its own frame."""
    frame, start = list[str](), 1
    with source.open() as stream:
        for number, line in enumerate(text_lines(stream, settings.encoding), 1):
            word = line.strip()
            if word.isdecimal() and len(frame) != 1:  # a comment may be a number too
                if frame:
                    yield Entry(Text(parse_frame, "".join(frame)), line=start)
                require_few_sites(int(word[:18]), number)
                frame, start = [line], number
            elif frame:
                frame.append(line)
                if len(frame) > _MOST_LINES:
                    require_few_sites(len(frame), start)
            elif word:
                raise BadInput(f"expected a number of atoms, up to {limits.MAX_SITES:,}", number)
    if frame:
        yield Entry(Text(parse_frame, "".join(frame)), line=start)


EXTXYZ = Format(
    _read,
    (".xyz", ".extxyz"),
    contents=rb"""\A\s*+\d++[ \t\r]*\n.*\bLattice *= *["'[{]""",
    has_frames=True,
)
