"""What the tables say of a fit beyond its distance and strain: the Ψ distance, and the shift."""

import math

import numpy as np

from psi_pipeline.crystals.confirm import Fit
from psi_pipeline.crystals.lattice import (
    finer_cell,
    identity,
    index_of,
    inverse,
    reciprocal,
    reduced,
    restricted,
    squared_length,
    times,
    transposed,
    widest_planes,
)
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.crystals.projection import projection_distance
from psi_pipeline.kernels import Floats, kernel, standalone

_MEASURED_DIRECTIONS = 3


@kernel
def shared_dual(a: Crystal, b: Crystal, fit: Fit) -> Floats:
    """Of the smallest cell that two matching crystals share, in b."""
    dual, vectors = b.sure, times(reciprocal(a.sure), fit.matrix)
    for row in range(3):
        dual = restricted(dual, vectors[row], index_of(b.possible))
    return dual


@kernel
def shift_length(b: Crystal, dual: Floats, fit: Fit) -> float:
    """Of the fit's translation, less whole cells of `dual`; in Å."""
    cell = finer_cell(dual, b.cell)
    cell, step = times(reduced(identity(), cell), cell), np.empty((1, 3))
    for axis in range(3):
        step[0, axis] = fit.translation[axis]
    x, y, z = times(times(step, b.cell), inverse(cell))[0]
    return math.sqrt(squared_length(x - np.rint(x), y - np.rint(y), z - np.rint(z), cell))


@standalone
def shared_planes(
    a: Crystal, b: Crystal, fit: Fit, count: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """The widest planes of the cell that two matching crystals share.

    Returns their Miller indices in a and in b, their spacings in b, and the cell's dual in b.
    """
    dual = shared_dual(a, b, fit)
    theirs, spacings = widest_planes(dual, b.cell, count)
    return times(theirs, transposed(fit.matrix)), theirs, spacings, dual


@kernel
def measure(a: Crystal, b: Crystal, fit: Fit) -> tuple[float, float]:
    """The Ψ distance along the widest shared planes, and the translation's length, both in Å."""
    mine, theirs, spacings, dual = shared_planes(a, b, fit, _MEASURED_DIRECTIONS)
    sites, worst = len(b.species) // index_of(dual), 0.0
    is_exact = fit.distance + fit.strain < 1e-12  # which bounds the Ψ distance too
    for i in range(0 if is_exact else _MEASURED_DIRECTIONS):
        one, other = (a.fractional, a.radii, mine[i]), (b.fractional, b.radii, theirs[i])
        worst = max(worst, projection_distance(one, other, sites, spacings[i], 1.0))
    return worst, shift_length(b, dual, fit)
