"""In which directions an entry repeats, and the checks on one that repeats in two."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.reduction import NOT_FINITE, PROBLEMS
from psi_pipeline.crystals.sheets import unit_normal
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.entry import Parsed

Check = Callable[[Floats, Floats], Parsed]  # of a cell and fractional positions, as in sites.py
_SPARE = 20.0  # Å of vacuum, at the least, in a cell that is made up


def open_axis(flags: Iterable[Any] | None) -> int | None:
    """The axis along which a sheet does not repeat; None for bulk. Anything else is refused."""
    repeats = [True] * 3 if flags is None else list(map(bool, flags))
    if len(repeats) != 3:
        raise BadInput(f"the entry's periodicity is given for {len(repeats)} directions, not 3")
    if sum(repeats) < 2:
        how = "in one alone, as a wire is" if any(repeats) else "in none, as a molecule is"
        raise BadInput(f"the entry is not periodic in two or three directions, but {how}")
    return None if all(repeats) else repeats.index(False)


def require_cell(has_cell: bool) -> None:
    """For formats that hold either a bulk crystal or a molecule."""
    open_axis([has_cell] * 3)


def lattice_vectors(values: Any, axis: int | None, name: str = "the cell") -> Floats:
    """The three vectors. That of an open axis may be null, and is then zero."""
    if axis is None:
        return sites.cell_vectors(values, name)
    rows = list(values) if isinstance(values, list | tuple | np.ndarray) else []
    if len(rows) != 3:
        raise BadInput(f"{name} is missing, or is not three vectors")
    if rows[axis] is None:
        rows[axis] = [0, 0, 0]
    cell = sites.vectors(rows, name)
    if not np.isfinite(cell[axis]).all():
        cell[axis] = 0
    return cell


def _checked_sheet(cell: Floats, axis: int, cartesian: Floats, check: Check) -> Parsed:
    """The open axis comes last. It keeps its vector, if that leads out of the plane."""
    cell = cell[[(axis + 1) % 3, (axis + 2) % 3, axis]]
    if not (np.isfinite(cell[:2]).all() and np.isfinite(cartesian).all()):
        raise BadInput(PROBLEMS[NOT_FINITE])
    normal = unit_normal(cell)
    if not normal.any():
        raise BadInput("the sheet's two periodic vectors are parallel, or one is zero")
    thickness = np.ptp(cartesian @ normal) if len(cartesian) else 0.0
    # In the given cell, atoms a whole vector apart would be taken for one.
    tall = sites.cell_vectors([*cell[:2], (2 * thickness + _SPARE) * normal])
    parsed = check(tall, cartesian @ np.linalg.inv(tall))._replace(is_sheet=True)
    if not limits.MIN_THICKNESS <= abs(cell[2] @ normal) <= limits.MAX_LENGTH:
        return parsed
    fractional = parsed.structure.fractional @ tall @ np.linalg.inv(cell)
    return parsed._replace(structure=parsed.structure._replace(cell=cell, fractional=fractional))


def checked_positions(vectors: Any, axis: int | None, cartesian: Floats, check: Check) -> Parsed:
    """Bulk, or a sheet with this open axis. Stored records are known by this arithmetic's bits."""
    cell = lattice_vectors(vectors, axis)
    if axis is None:
        return check(cell, cartesian @ np.linalg.inv(cell))
    return _checked_sheet(cell, axis, cartesian, check)


def cartesian_of(fractional: Floats, cell: Floats) -> Floats:
    if fractional[:, ~cell.any(axis=1)].any():
        raise BadInput("a position is a fraction of a vector that the sheet lacks")
    return fractional @ cell


def checked_fractions(
    vectors: Any, axis: int | None, fractional: Floats, occupants: Sequence[sites.Occupants]
) -> Parsed:
    """As `sites.checked_mixtures`, for bulk or for a sheet."""
    check = partial(sites.checked_mixtures, occupants=occupants)
    cell = lattice_vectors(vectors, axis)
    if axis is None:
        return check(cell, fractional)
    return _checked_sheet(cell, axis, cartesian_of(fractional, cell), check)
