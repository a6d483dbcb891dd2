"""Density functions of balls with radii on a lattice in one, two or three dimensions."""

import itertools

import numpy as np

from psi_pipeline.crystals.lattice import identity, reduced
from psi_pipeline.density.sampling import sample_cell
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Array, Floats, Ints
from psi_pipeline.settings import Settings

_SIGMAS = 4.5  # the stated error, in standard errors at a curve's noisiest point
_UNSEEN = 10  # points' worth, for a region so small that it may have been missed
_FIRST_POINTS, _MOST_POINTS = 30_000, 2 * 10**9
_STRATA = (64, 8, 4)  # along each edge of a box, by dimension
_MOST_IMAGES = 30_000_000


def reduced_cell(cell: Floats) -> Floats:
    padded = np.eye(3) * 4 * np.abs(cell).sum()
    padded[: len(cell), : len(cell)] = cell
    return (reduced(identity(), padded) @ padded)[: len(cell), : len(cell)]


def _images(
    cell: Floats, sites: Floats, radii: Floats, reach: float
) -> tuple[Floats, Floats, Floats]:
    """The fractional positions and radii of the images within reach, and the reach in cells."""
    margins = reach * np.linalg.norm(np.linalg.inv(cell), axis=0)
    if len(sites) * np.prod(1 + 2 * margins) > _MOST_IMAGES:
        raise BadInput("the balls reach across too many cells; lower max_t or the radii")
    for axis, margin in enumerate(margins):
        steps = np.arange(-np.ceil(margin), np.ceil(margin) + 1)
        step, row = np.nonzero(np.abs(sites[:, axis] + steps[:, None] - 0.5) <= 0.5 + margin)
        sites, radii = sites[row], radii[row]
        sites[:, axis] += steps[step]
    return sites, radii, margins


def _in_3d(values: Array, fill: int = 0) -> Array:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, 3 - values.shape[-1])]
    return np.ascontiguousarray(np.pad(values, padding, constant_values=fill))


def _boxes(lengths: Floats, count: float) -> Ints:
    """About `count` boxes, as near to cubes as the cell's shortest edges allow."""
    boxes = np.ones(len(lengths), np.int64)
    for axis in range(len(lengths)):
        side = (np.prod(lengths[axis:]) / count) ** (1 / (len(lengths) - axis))
        boxes[axis] = max(1, round(lengths[axis] / side))
        count /= boxes[axis]
    return boxes


def space_densities(
    cell: Floats, fractional: Floats, radii: Floats, settings: Settings
) -> tuple[Floats, Floats, Floats]:
    """The grid t, ψ[k, i] at t[i], and for each k a bound on its error, within the accuracy."""
    max_k, max_t, steps, accuracy = (
        settings.max_k,
        settings.max_t,
        settings.steps,
        settings.accuracy,
    )
    dimension, cartesian = len(cell), fractional @ cell
    cell = reduced_cell(cell)
    lengths = np.linalg.norm(cell, axis=1)
    # Balls beyond max_k + 1 images of any one site never count.
    farthest = min(max_t, lengths.sum() / 2 + (max_k + 2) / 2 * lengths[0])
    sites, sizes, margins = _images(
        cell, cartesian @ np.linalg.inv(cell) % 1, radii, farthest + radii.max()
    )
    balls = np.column_stack([_in_3d(sites @ cell), sizes])
    strata = _in_3d(np.full(dimension, _STRATA[dimension - 1]), 1)
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=dimension)))
    fixed = _in_3d(_in_3d(cell).T).T.copy(), balls, _in_3d(sites), _in_3d(margins)
    wanted = float(_FIRST_POINTS)
    while True:
        boxes = _boxes(lengths, wanted / (2 * strata.prod()))
        points, half = (
            2 * strata.prod() * boxes.prod(),
            np.linalg.norm(corners / boxes @ cell, axis=1).max(),
        )
        total, variance = sample_cell(
            *fixed, _in_3d(boxes, 1), strata, half, max_k, float(max_t), steps
        )
        errors = (_SIGMAS * np.sqrt(variance.max(axis=1)) + _UNSEEN) / points
        if errors.max() <= accuracy or wanted >= _MOST_POINTS:
            return np.linspace(0, max_t, steps + 1), total / points, errors
        # Only strata on a boundary are in doubt, so the error falls as n ** -(1/2 + 1/2d).
        growth = (errors.max() / accuracy) ** (2 * dimension / (dimension + 1))
        wanted = min(max(points * growth, wanted) * 1.12, _MOST_POINTS)
