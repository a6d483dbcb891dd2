"""CASTEP's .cell. ASE's reader warns at length, and tries to run `castep`."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.codes import words
from psi_pipeline.readers.crystals.codes.words import Line
from psi_pipeline.readers.crystals.entry import Entry, Parsed, attempt
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_BOHR = 0.5291772108  # Å, CODATA 2002
LENGTHS = {"ang": 1, "a": 1, "bohr": _BOHR, "a0": _BOHR, "m": 1e10, "cm": 1e8, "nm": 10, "pm": 0.01}
_SYMBOLS = {str(number): symbol for symbol, number in reversed(NUMBERS.items())}
_STAGES = ("", "_intermediate", "_product")  # a search for a transition state has three structures
_SAME_SITE = 0.005  # in fractions of the cell's edges

Blocks = dict[str, list[Line]]


def _blocks(text: str) -> Blocks:
    blocks, name = Blocks(), None
    for line in words.lines_of(text, "#!;"):
        mark = re.match(r"% ?(end ?)?block ?(\w*)", " ".join(line.words).lower())
        if mark and mark[1] and name:
            name = None
        elif mark and (mark[1] or name):
            raise line.flaw(f"%ENDBLOCK {name.upper()}" if name else "%BLOCK")
        elif mark:
            if (name := mark[2]) in blocks:
                twice = f"it has a second {name.upper()}; give each structure a file"
                raise BadInput(twice, line.number)
            blocks[name] = []
        elif name:
            blocks[name].append(line)
        elif len(line.words) > 3 and words.element_in(line.words[0]):
            raise BadInput("an atom lies outside any block", line.number)
    if name:
        raise BadInput(f"the file is cut short: {name.upper()} has no %ENDBLOCK")
    return blocks


def _with_unit(rows: list[Line]) -> tuple[float, list[Line]]:
    if not rows or len(rows[0].words) > 1:
        return 1, rows
    if (unit := rows[0].words[0].lower()) not in LENGTHS:
        raise rows[0].flaw("a unit of length")
    return LENGTHS[unit], rows[1:]


def _lattice_rows(blocks: Blocks, name: str, count: int) -> tuple[float, Floats]:
    unit, rows = _with_unit(blocks[name])
    if len(rows) != count:
        raise BadInput(f"{name.upper()} has {len(rows)} rows of numbers, not {count}")
    return unit, np.array([row.vector() for row in rows])


def _cell(blocks: Blocks) -> Floats:
    from ase.geometry import cellpar_to_cell

    cells = []
    if "lattice_cart" in blocks:
        unit, vectors = _lattice_rows(blocks, "lattice_cart", 3)
        cells.append(vectors * unit)
    if "lattice_abc" in blocks:
        unit, (lengths, angles) = _lattice_rows(blocks, "lattice_abc", 2)
        try:
            with np.errstate(all="ignore"):
                cells.append(cellpar_to_cell([*lengths * unit, *angles]))
        except (AssertionError, ArithmeticError):
            raise BadInput("no cell has the angles in LATTICE_ABC") from None
    if not cells:
        raise BadInput("it has no LATTICE_CART or LATTICE_ABC")
    cell = sites.cell_vectors(cells[0])
    if not np.allclose(cell @ cell.T, cells[-1] @ cells[-1].T, rtol=1e-4, atol=1e-2):
        raise BadInput("LATTICE_CART and LATTICE_ABC give different cells")
    return cell


def _occupant(atom: Line) -> tuple[str, float]:
    """A species is a symbol, as in `Fe` or `Fe:up`, or an atomic number."""
    symbol = _SYMBOLS.get(atom.words[0]) or words.element_on(atom, atom.words[0])
    rest = " ".join(atom.words[4:]).lower()
    if "mixture" not in rest:
        return symbol, 1.0
    if not (mixture := re.search(r"mixture[ =:]*\( ?\d+[ ,]+([^ )]+) ?\)", rest)):
        raise atom.flaw("MIXTURE=(number weight)")
    return symbol, words.real(mixture[1])


def _is_unchanged_by(structure: Structure, rotations: Floats, shifts: Floats) -> bool:
    from scipy.spatial import KDTree

    _, fractional, species = structure
    if not np.allclose(rotations, rotations.round(), atol=0.01):
        return False
    tree = KDTree(fractional % 1 % 1, boxsize=1)  # twice, as -1e-20 % 1 is 1
    for rotation, shift in zip(rotations.round(), shifts):
        distances, nearest = tree.query(fractional @ rotation + shift, p=np.inf)
        if distances.max() > _SAME_SITE or (species[nearest] != species).any():
            return False
    return True


def _require_whole_cell(structure: Structure, rows: list[Line]) -> None:
    """CASTEP wants every atom listed. Writers differ in their rotations' axes and order."""
    numbers = np.array([row.vector() for row in rows])
    if len(rows) % 4 or not np.isfinite(numbers).all():
        raise BadInput("each of SYMMETRY_OPS needs four rows of numbers", rows[0].number)
    operators, cell = numbers.reshape(-1, 4, 3), structure.cell
    written = [operators[:, :3], operators[:, :3].transpose(0, 2, 1)]
    readings = [cell @ each @ np.linalg.inv(cell) for each in written] + written
    if not any(_is_unchanged_by(structure, each, operators[:, 3]) for each in readings):
        raise BadInput("its symmetry gives atoms that it does not list; convert it to CIF")


def _crystal(blocks: Blocks, name: str) -> Parsed:
    cell, (unit, atoms) = _cell(blocks), _with_unit(blocks[name])
    if not atoms:
        raise BadInput(f"{name.upper()} lists no atoms")
    listed = np.array([atom.vector(1) for atom in atoms])
    fractional = words.fractions(cell, listed @ cell if "frac" in name else listed * unit)
    occupants = [_occupant(atom) for atom in atoms]
    if all(share == 1 for _, share in occupants):
        parsed = sites.checked(cell, fractional, [symbol for symbol, _ in occupants])
    else:
        shares = [sites.occupants_of([each], i) for i, each in enumerate(occupants)]
        parsed = sites.checked_mixtures(cell, fractional, shares)
    if rows := blocks.get("symmetry_ops"):
        _require_whole_cell(parsed.structure, rows)
    return parsed


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    blocks = _blocks(decode(source.read(), settings.encoding))
    if "species" in blocks:  # the same blocks, but in bohr
        raise Unrelated("it is ONETEP's input, which psi does not read; convert it to CIF")
    if "species_mixture" in blocks:
        raise BadInput("its mixed sites would be lost; convert it to CIF")
    if ("positions_frac" in blocks) == ("positions_abs" in blocks):
        raise BadInput("it needs either POSITIONS_FRAC or POSITIONS_ABS")
    for name in (f"positions_{kind}{stage}" for stage in _STAGES for kind in ("frac", "abs")):
        if name in blocks:
            yield Entry(attempt(partial(_crystal, blocks, name)))


_KEYWORD_LINES = rb"(?:\s++|[#!;][^\n]*+|[a-z]++_\w++[-+.:=\w \t]*+(?=[\r\n#!]))*+"
_LATER_BLOCK = rb"(?=(?:[^\n]*+\n)*?[ \t]*+%%block[ \t]++%b)"
CASTEP_CELL = Format(
    _read,
    (".cell",),
    contents=b"(?i)"
    + words.PAST_COMMENTS
    + _KEYWORD_LINES
    + _LATER_BLOCK % b"lattice_(?:cart|abc)"
    + _LATER_BLOCK % b"positions_(?:frac|abs)"
    + b"%block",
)
