"""FHI-aims' geometry.in."""

from collections.abc import Iterator

import numpy as np

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.atom_lines import from_cartesian
from psi_pipeline.readers.crystals.codes import words
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.crystals.periodicity import cartesian_of, lattice_vectors, open_axis
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_ATOMS = ("atom", "atom_frac")
# `empty` is a site with basis functions and no atom.
_KNOWN = (*_ATOMS, "lattice_vector", "empty")


def _resembles_geometry(line: words.Line) -> bool:
    """Other keywords set moments, constraints and the like."""
    return (
        line.words[0].lower() in _KNOWN
        or not line.words[0].isidentifier()
        or words.element_in(line.words[0]) is not None
        or (len(line.words) == 5 and words.element_in(line.words[4]) is not None)
    )


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    lines = words.lines_of(decode(source.read(), settings.encoding), "#")
    atoms = [line for line in lines if line.words[0] in _ATOMS]
    vectors = [line for line in lines if line.words[0] == "lattice_vector"]
    if not atoms and not vectors:
        raise Unrelated("it has no atom or lattice_vector line, as an FHI-aims geometry has")
    for line in lines:
        if line.words[0] not in _KNOWN and _resembles_geometry(line):
            raise line.flaw("atom, atom_frac or lattice_vector")
        if line.words[0] in _ATOMS and len(line.words) < 5:
            raise line.flaw("three coordinates and a species")
    if len(vectors) > 3:
        raise BadInput("it has a second cell; give each structure a file", vectors[3].number)
    axis = open_axis([each < len(vectors) for each in range(3)])
    cell = lattice_vectors([*(line.vector(1) for line in vectors), None][:3], axis)
    positions = np.array([line.vector(1) for line in atoms]).reshape(-1, 3)
    is_fractional = np.array([line.words[0] == "atom_frac" for line in atoms], bool)
    positions[is_fractional] = cartesian_of(positions[is_fractional], cell)
    symbols = [words.element_on(line, line.words[4]) for line in atoms]
    if axis is None:
        yield Entry(words.crystal(cell, positions, symbols))
    else:
        yield Entry(from_cartesian(cell, positions, symbols, axis))


_NUMBERS = rb"(?:[ \t]++[-+.\d][-+.\deEdD]*+){3}"
AIMS = Format(
    _read,
    contents=words.PAST_COMMENTS
    + rb"(?=(?:lattice_vector|atom|atom_frac)%b\s)" % _NUMBERS
    + rb"(?:[^\n]*+\n)*?[ \t]*+lattice_vector[ \t]",
)
