"""The best fit of two crystals that need not be duplicates.

Unlike confirmation, which may stop at any fit within the limits, it tries every lattice map and
translation, and centres each so that the largest displacement is least.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.confirm import (
    MOST_COMMON_SITES,
    Fit,
    comes_first,
    common_cell,
    least_strained_first,
    same_composition,
    site_codes,
    supercell,
)
from psi_pipeline.crystals.lattice import identity, index_of, inverse, multiply, times
from psi_pipeline.crystals.maps import lattice_maps
from psi_pipeline.crystals.model import Crystal, rarest_run, species_runs
from psi_pipeline.crystals.pairing import (
    Grid,
    displacements,
    find_nearest,
    holding,
    largest,
    make_grid,
    make_one_to_one,
)
from psi_pipeline.kernels import Floats, Ints, kernel, leaf, standalone

MOST_DISTANCE, MOST_STRAIN = 1.0, 0.2  # however far the reach: beyond, anything fits anything
_POLISH_SITES = 1_000_000  # spent on looking for a better fit, once there is one
_BALL_STEPS = 300


class Scale(NamedTuple):
    """The limits, at which a score is 1."""

    tolerance: float
    strain: float
    mirrors: bool


class Closest(NamedTuple):
    """The fit leads from the first crystal to the second, unless it `is_reversed`."""

    score: float  # infinite if there is no fit
    fit: Fit
    is_reversed: bool
    steps: Floats  # fractional in `cell`, for each site of the cell that is common to both
    cell: Floats
    partners: Ints  # step i leads from site i to this site, each modulo its crystal's sites


@leaf
def limits_at(scale: Scale, score: float) -> tuple[float, float]:
    return min(score * scale.tolerance, MOST_DISTANCE), min(score * scale.strain, MOST_STRAIN)


@leaf
def _squared_distance(one: Floats, other: Floats) -> float:
    return (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2


@kernel
def ball_centre(points: Floats, give_up: float) -> Floats:
    """Of the smallest ball around the points, as one row; or any, if its radius exceeds `give_up`.

    The centre is a weighted mean. Each step moves weight from its nearest point to the farthest.
    """
    weights, centre = np.zeros(len(points)), points[:1].copy()
    weights[0] = 1.0
    for _ in range(_BALL_STEPS):
        far = near = 0
        most, least, mean = -1.0, np.inf, 0.0  # that mean is never above the radius squared
        for i in range(len(points)):
            square = _squared_distance(points[i], centre[0])
            mean += weights[i] * square
            if square > most:
                far, most = i, square
            if weights[i] > 0 and square < least:
                near, least = i, square
        if most - mean <= 1e-6 * most + 1e-24 or mean > give_up * give_up:
            break
        moved = min(
            weights[near], (most - least) / 2 / _squared_distance(points[far], points[near])
        )
        weights[far], weights[near] = weights[far] + moved, weights[near] - moved
        for axis in range(3):
            centre[0, axis] += moved * (points[far, axis] - points[near, axis])
    return centre


@kernel
def _centred(
    grid: Grid, points: Floats, species: Ints, other_cell: Floats, shift: Floats, bound: float
) -> tuple[float, Floats, Ints]:
    """Pair the sites near `shift`, and move it to where the largest displacement is least.

    Returns that, as the larger of its lengths in the two crystals; the steps; and the partners.
    """
    best, best_steps, best_partner, start = np.inf, points[:0], species[:0], shift.copy()
    for _ in range(3):  # where sites had a choice, they choose again from the new centre
        partner = np.empty(len(species), np.int64)
        failed, crowded = find_nearest(grid, points, species, start, 2 * bound, 0, partner)
        if failed >= 0 or not make_one_to_one(grid, points, species, start, 2 * bound, partner):
            break
        steps, _ = displacements(grid, points, start, partner)
        centre = ball_centre(times(steps, grid.cell), np.inf if crowded else bound)
        centre = times(centre, inverse(grid.cell))[0]
        distance = max(largest(steps, centre, grid.cell)[0], largest(steps, centre, other_cell)[0])
        if distance > best - 1e-9:
            break
        best, best_steps, best_partner = distance, steps, partner
        for axis in range(3):
            start[axis] += centre[axis]
            shift[axis] = start[axis]
            for i in range(len(steps)):
                steps[i, axis] -= centre[axis]
        if not crowded:
            break
    return best, best_steps, best_partner


@kernel
def _search(
    a: Crystal, b: Crystal, shares: tuple[Floats, Floats], scale: Scale, bound: float, back: bool
) -> Closest:
    nothing = Fit(False, np.inf, np.inf, False, a.cell, a.cell[0])
    best = Closest(np.inf, nothing, back, a.fractional[:0], a.cell, a.species[:0])
    tolerance, strain = limits_at(scale, bound)
    maps, strains = lattice_maps(a, b, strain)
    if len(maps) == 0:
        return best
    table, mine, theirs = site_codes(a, b, shares)
    grid = holding(make_grid(b.cell, b.fractional, theirs, 2 * tolerance), table)
    anchor, (low, high) = (
        rarest_run(species_runs(a.species))[0],
        rarest_run(species_runs(b.species)),
    )
    flip = identity()
    flip[0, 0] = flip[1, 1] = flip[2, 2] = -1.0
    points, partner, trial = np.empty_like(a.fractional), np.empty_like(mine), np.empty((1, 3))
    budget, suspect = _POLISH_SITES, 0
    for i in least_strained_first(strains):
        for is_mirrored in range(1 + scale.mirrors):
            if strains[i] > bound * scale.strain + 1e-9 or budget < 0 or best.score < 1e-6:
                return best
            matrix = times(maps[i], flip) if is_mirrored else maps[i]
            multiply(a.fractional, matrix, points)
            rows, common, sites, kinds = matrix[:0], grid, points, mine
            for target in range(low, high):
                for axis in range(3):
                    trial[0, axis] = b.fractional[target, axis] - points[anchor, axis]
                failed, _ = find_nearest(
                    grid, points, mine, trial[0], 2 * tolerance, suspect, partner
                )
                if failed >= 0:
                    suspect = failed
                    continue
                if len(rows) == 0:  # the common cell is made when a map first needs it
                    rows = common_cell(a, b, matrix)
                    if index_of(rows) * len(theirs) > MOST_COMMON_SITES:
                        break
                    if index_of(rows) > 1:
                        wide, named = supercell(b.fractional, theirs, rows)
                        common = make_grid(times(rows, b.cell), wide, named, 2 * tolerance)
                        common = holding(common, table)
                    if len(common.species) > len(mine) or index_of(rows) > 1:
                        sites, kinds = supercell(a.fractional, mine, times(rows, inverse(matrix)))
                shift = times(trial, inverse(rows))
                other_cell = times(times(rows, inverse(matrix)), a.cell)
                distance, steps, partners = _centred(
                    common, sites, kinds, other_cell, shift[0], tolerance
                )
                budget -= len(kinds) * best.fit.found
                if distance > tolerance:
                    continue
                translation = times(shift, rows)[0]
                fit = Fit(True, distance, strains[i], is_mirrored > 0, matrix, translation)
                score = max(distance / scale.tolerance, strains[i] / scale.strain)
                best = Closest(score, fit, back, steps, common.cell, partners)
                # Later maps have no less strain. They must fit clearly closer, so that a mirrored
                # one never wins by rounding.
                bound, tolerance = score + 1e-7, max(distance * (1 - 1e-4) - 1e-9, 0.0)
                if score < 1e-6 or budget < 0:
                    return best
    return best


@standalone
def closest_fit(
    a: Crystal, b: Crystal, shares: tuple[Floats, Floats], scale: Scale, bound: float
) -> Closest:
    """The fit with the least score, if that is within `bound`.

    The crystals' `possible` lattices must be those of a tolerance that wide.
    """
    if not same_composition(a, b):
        nothing = Fit(False, np.inf, np.inf, False, a.cell, a.cell[0])
        return Closest(np.inf, nothing, False, a.fractional[:0], a.cell, a.species[:0])
    back = not comes_first(a, b)
    shares = (shares[1], shares[0]) if back else shares
    return _search(b if back else a, a if back else b, shares, scale, bound, back)
