"""Extended XYZ. The usual frames are parsed here, and the rest by ASE."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from psi_pipeline import limits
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
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.readers.crystals.periodicity import open_axis
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_QUOTED = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""
_BRACKETED = r"\{[^{}]*+\}|\[(?:[^][]|\[[^][]*+\])*+\]"
_PAIR = re.compile(rf"({_QUOTED}|[^\s=]++)(?:\s*=\s*({_QUOTED}|{_BRACKETED}|\S*))?")
_NOT_SCALAR = re.compile(rf"_JSON .*|\s*(?:{NUMBER}|[TF])(?:[\s,]+(?:{NUMBER}|[TF]))+\s*|")
_LAYOUT = ("Lattice", "Properties", "pbc")
_USUAL_START = "species:S:1:pos:R:3"
# Further columns are of no account, unless they give elements, positions or occupancies.
_USUAL_COLUMNS = re.compile(
    rf"{_USUAL_START}(?::(?!(?:Z|numbers|symbols|positions|occupancy):)[^:]+:[RISL]:\d{{1,4}})*"
)
_MOST_LINES = limits.MAX_SITES + 20  # in a frame


def _unquoted(text: str) -> str:
    if len(text) > 1 and text[0] + text[-1] in ('""', "''", "{}", "[]"):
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


def _parse_usual(pairs: dict[str, str], lines: list[str]) -> Parsed | None:
    lattice, flags = pairs.get("Lattice", "").split(), pairs.get("pbc", "T T T").split()
    columns = pairs.get("Properties", _USUAL_START)
    has_flags = len(flags) == 3 and set(flags) <= {"T", "F"}
    has_lattice = len(lattice) == 9 and "," not in pairs["Lattice"]
    if (
        not (has_flags and has_lattice and _USUAL_COLUMNS.fullmatch(columns))
        or "occupancy" in pairs
    ):
        return None
    axis = open_axis([flag == "T" for flag in flags])
    rows, width = [line.split() for line in lines], sum(map(int, columns.split(":")[2::3]))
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
