"""CASTEP's log. ASE reads only the last of the runs that CASTEP appends to it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.codes import words
from psi_pipeline.readers.crystals.codes.castep_cell import LENGTHS
from psi_pipeline.readers.crystals.codes.words import Line
from psi_pipeline.readers.crystals.entry import Entry, Parsed, attempt
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_LATTICE = re.compile(r"Real Lattice ?\((\w+)\)")
_COUNT = re.compile(r"Total number of ions in cell = (\d+)")
_ENERGY = re.compile(r"(?:Dispersion corrected f|F)inal energy[^=]*= (-?\d+\.\d+) eV")


@dataclass
class _Step:
    line: int
    cell: list[list[float]]
    atoms: list[tuple[str, list[float]]]
    energy: float | None = None

    def parsed(self) -> Parsed:
        cell, (symbols, fractional) = sites.cell_vectors(self.cell), zip(*self.atoms)
        parsed = words.crystal(cell, np.array(fractional) @ cell, symbols)
        return parsed._replace(keys=None if self.energy is None else {"energy": self.energy})


def _cell(heading: Line, unit: str, lines: Iterator[Line]) -> list[list[float]]:
    if unit.lower() not in LENGTHS:
        raise heading.flaw("a lattice in a known unit")
    if len(rows := list(islice(lines, 3))) < 3:
        raise BadInput("the file is cut short in a lattice", heading.number)
    return [[x * LENGTHS[unit.lower()] for x in row.vector()] for row in rows]


def _atoms(heading: Line, count: int, lines: Iterator[Line]) -> list[tuple[str, list[float]]]:
    atoms = []
    for row in islice(lines, 2, None):  # past the rest of the heading, and a rule
        if row.words[0].startswith("xxx"):
            break
        if len(row.words) != 7:
            raise row.flaw("an atom")
        atoms.append((words.element_on(row, row.words[1]), row.vector(3)))
    if len(atoms) != count or not atoms:
        raise BadInput(f"it states {count} ions, but lists {len(atoms)}", heading.number)
    return atoms


def _steps(texts: Iterable[str]) -> Iterator[_Step]:
    """A step may print only its cell, or only its atoms. The last is printed twice."""
    lines = (Line(number, text.split()) for number, text in enumerate(texts, 1) if text.strip())
    step: _Step | None = None
    cell, atoms, count = list[list[float]](), list[tuple[str, list[float]]](), 0
    try:
        for line in lines:
            text = " ".join(line.words)
            is_table, energy = "Fractional coordinates of atoms" in text, _ENERGY.match(text)
            if lattice := _LATTICE.match(text):
                cell = _cell(line, lattice[1], lines)
            elif stated := _COUNT.match(text):
                count, atoms = int(stated[1]), []
            elif is_table and "Mixture" in text:
                step = None
                raise BadInput("its mixed sites would be lost; give its .cell file", line.number)
            elif is_table:
                atoms = _atoms(line, count, lines)
            if atoms and (is_table or energy):
                if not step or (step.cell, step.atoms) != (cell, atoms):
                    yield from [step] if step else []
                    step = _Step(line.number, cell, atoms)
                step.energy = float(energy[1]) if energy else step.energy
    except BadInput:
        yield from [step] if step else []
        raise
    yield from [step] if step else []


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    with source.open() as stream:
        for step in _steps(text_lines(stream, settings.encoding)):
            yield Entry(attempt(step.parsed), line=step.line)


CASTEP_OUTPUT = Format(_read, (".castep",), is_output=True, has_frames=True)
