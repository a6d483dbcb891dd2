"""SHELX .res files without symmetry, as AIRSS writes them: one structure, or many end to end."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.atom_lines import (
    NUMBER,
    from_cartesian,
    number_in,
    require_count,
    triples,
)
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_LOST = "it has symmetry or mixed sites that would be lost; convert it to CIF"
# Instructions for refinement and listing, which neither add nor move an atom.
_IDLE = re.compile(
    "ABIN|ACTA|AFIX|ANIS|ANSC|ANSR|BASF|BIND|BLOC|BOND|BUMP|CGLS|CHIV|CONF|CONN|DAMP|DANG|DEFS|DELU"
    "|DFIX|DISP|EADP|EQIV|EXTI|EXYZ|FLAT|FMAP|FREE|FVAR|GRID|HFIX|HKLF|HTAB|ISOR|L.S.|LAUE|LIST|MERG"
    "|MOLE|MORE|MPLA|NCSY|NEUT|OMIT|PLAN|PRIG|RESI|RIGU|RTAB|SADI|SAME|SHEL|SIMU|SIZE|SPEC|STIR|SUMP"
    "|SWAT|TEMP|TWIN|TWST|WGHT|WIGL|WPDB|XNPD|ZERR|PART"
)
_ATOM = re.compile(rf"\s*\S+\s+\d{{1,4}}(?:\s+{NUMBER}){{3,}}\s*")
_WHOLE = (1, 11)  # occupancies; SHELX adds 10 to a value that is held fixed
_FREE_VARIABLE = 15  # a larger coordinate refers to an FVAR
_MOST_LINES = 3 * limits.MAX_SITES


def _title(words: list[str]) -> tuple[dict[str, Any], int | None]:
    """Its keys and number of atoms.

    AIRSS writes `name pressure volume enthalpy spin |spin| atoms (group)`, once without `atoms`.
    ASE writes `key=value`.
    """
    group = next((i for i, word in enumerate(words) if word.startswith("(")), 0)
    count = int(words[group - 1]) if group >= 7 and words[group - 1].isdecimal() else None
    keys: dict[str, Any] = dict(word.split("=", 1) for word in words if "=" in word)
    if len(words) >= 4 and (group >= 4 or None not in map(number_in, words[1:4])):
        keys = {"name": words[0], "pressure": words[1], "energy": words[3]}
    elif words and not keys:
        keys = {"name": words[0]}
    for name in keys.keys() & {"pressure", "energy"}:
        keys[name] = number_in(keys[name])
    return {name: value for name, value in keys.items() if value not in (None, "")}, count


def _cell(words: list[str]) -> Floats:
    from ase.geometry.cell import cellpar_to_cell

    parameters = triples([words[1:4], words[4:]], "the CELL line's group")  # after the wavelength
    try:
        return np.asarray(cellpar_to_cell(parameters.ravel()))
    except (AssertionError, ValueError):
        raise BadInput("no cell has the angles on the CELL line") from None


@dataclass
class _Block:
    title: list[str] = field(default_factory=list)
    cell: Floats | None = None
    kinds: list[str] = field(default_factory=list)  # from SFAC
    units: list[str] = field(default_factory=list)  # the cell's atoms of each kind
    symbols: list[str] = field(default_factory=list)
    coordinates: list[list[str]] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    is_primitive: bool = False  # only LATT -1 means neither a centre nor a centring
    has_ended: bool = False

    def note(self, line: str) -> None:
        first, *words = line.split()
        command = first.upper()
        if command.startswith(("REM", "#")) or _IDLE.fullmatch(command.partition("_")[0]):
            return
        if self.has_ended:
            if not re.fullmatch(r"Q\d+|END", command):  # Q: a peak of the difference map
                raise BadInput("this line follows END, but starts no structure")
        elif command == "TITL":
            self.title = words
        elif command == "CELL":
            self.cell = _cell(words)
        elif command == "LATT":
            self.is_primitive = words == ["-1"]
        elif command == "SYMM":
            if "".join(words).upper().replace("+", "") != "X,Y,Z":
                raise BadInput(_LOST)
        elif command == "SFAC":
            self.kinds += [word.capitalize() for word in words if number_in(word) is None]
        elif command == "UNIT":
            self.units = words
        elif command == "END":
            self.has_ended = True
        elif _ATOM.fullmatch(line):
            self._note_atom(first, int(words[0]), words[1:])
        elif self.cell is not None or not line[0].isspace():  # else the title goes on
            raise BadInput(f"{line.strip()[:60]!r} is neither an atom nor a known instruction")

    def _note_atom(self, label: str, kind: int, values: list[str]) -> None:
        if len(values) > 3 and number_in(values[3]) not in _WHOLE:
            raise BadInput(_LOST)
        symbol = self.kinds[kind - 1] if 0 < kind <= len(self.kinds) else None
        if label in NUMBERS and label != symbol:
            self.warnings.add("atoms' names differ from SFAC, and were taken for their elements")
            symbol = label
        if symbol is None:
            raise BadInput(f"SFAC has no element number {kind}")
        self.symbols.append(symbol)
        self.coordinates.append(values[:3])

    def parsed(self) -> Parsed:
        if self.cell is None:
            raise BadInput("it has no CELL line")
        keys, count = _title(self.title)
        if count is not None:
            require_count(count, len(self.symbols))
        elif not self.has_ended:
            self.warnings.add("it has no END line, and may be cut short")
        if not self.is_primitive:
            raise BadInput(_LOST)
        if self.units and sum(number_in(word) or 0 for word in self.units) != len(self.symbols):
            self.warnings.add("its UNIT line states another number of atoms than it lists")
        fractional = triples(self.coordinates, "atom")
        if (abs(fractional) > _FREE_VARIABLE).any():
            raise BadInput("a coordinate refers to a free variable; convert it to CIF")
        parsed = from_cartesian(self.cell, np.dot(fractional, self.cell), self.symbols)
        return parsed.warned(*sorted(self.warnings))._replace(keys=keys)


@parser
def parse_res(text: str, _settings: Settings) -> list[Parsed]:
    block, held = _Block(), ""
    for number, line in enumerate([*text.split("\n"), ""], 1):
        line, held = held + line.partition("!")[0].rstrip(), ""
        if line.endswith("=") and not line.upper().startswith(("REM", "TITL")):  # it continues
            held = line[:-1] + " "
        elif line:
            try:
                block.note(line)
            except BadInput as error:
                raise BadInput(str(error), number) from None
    return [block.parsed()]


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    block, start, has_cell, has_title = list[str](), 1, False, False
    with source.open() as stream:
        for number, line in enumerate(text_lines(stream, settings.encoding), 1):
            command = line.lstrip()[:5].rstrip().upper()
            is_title, is_cell = command == "TITL", command == "CELL"
            if (is_title and has_title) or (has_cell and (is_title or is_cell)):
                yield Entry(Text(parse_res, "".join(block)), line=start)
                block, start, has_cell, has_title = [], number, False, False
            has_cell, has_title = has_cell or is_cell, has_title or is_title
            block.append(line)
            if len(block) > _MOST_LINES:
                raise BadInput(f"a structure has more than {_MOST_LINES:,} lines", start)
    if "".join(block).strip():
        yield Entry(Text(parse_res, "".join(block)), line=start)


RES = Format(_read, (".res",), contents=rb"\A\s*TITL\b.*\n(?:(?:REM.*|[ \t\r]*)\n)*+CELL ")
