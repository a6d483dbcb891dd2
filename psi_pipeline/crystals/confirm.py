"""Confirm two crystals in three dimensions: lattice map, translation, sites one to one.

Sites are compared as given, on a supercell common to both, so no averaging hides a defect.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.lattice import (
    identity,
    index_of,
    inverse,
    multiply,
    reduced,
    restricted,
    times,
    transposed,
    triangular,
)
from psi_pipeline.crystals.maps import lattice_maps
from psi_pipeline.crystals.model import Crystal, rarest_run, species_runs
from psi_pipeline.crystals.occupancy import SHARE_COLUMNS, joint_shares
from psi_pipeline.crystals.pairing import (
    Grid,
    displacements,
    find_nearest,
    holding,
    largest,
    make_grid,
    make_one_to_one,
)
from psi_pipeline.crystals.reduction import EXACT_WITHIN
from psi_pipeline.density.spans import sorted_order
from psi_pipeline.kernels import Floats, Ints, kernel, leaf, standalone

MOST_COMMON_SITES = 5_000_000  # bounds memory; reached by unlike, noisy supercells of thousands
_POLISH_SITES = 200_000  # sites spent on looking for a better fit, once there is one
_THOROUGH_SITES = 500_000  # maps times translations times sites
_NO_SHARES = np.empty((0, SHARE_COLUMNS))


class Fit(NamedTuple):
    """`matrix` and `translation` take fractional coordinates from one crystal to the other."""

    found: bool
    distance: float  # the largest displacement, Å
    strain: float
    mirrored: bool
    matrix: Floats
    translation: Floats


@kernel
def supercell(fractional: Floats, species: Ints, rows: Floats) -> tuple[Floats, Ints]:
    """Sites repeated to fill the cell of integer `rows`, in that cell's coordinates."""
    box, n = triangular(rows), len(species)
    sites, kinds = np.empty((n * index_of(rows), 3)), np.empty(n * index_of(rows), np.int64)
    at = 0
    for x in range(int(box[0, 0])):
        for y in range(int(box[1, 1])):
            for z in range(int(box[2, 2])):
                for i in range(n):
                    sites[at, 0], sites[at, 1] = fractional[i, 0] + x, fractional[i, 1] + y
                    sites[at, 2], kinds[at] = fractional[i, 2] + z, species[i]
                    at += 1
    return times(sites, inverse(rows)), kinds


@kernel
def common_cell(a: Crystal, b: Crystal, matrix: Floats) -> Floats:
    """The smallest cell in which both repeat, as rows in b's coordinates."""
    if index_of(a.possible) == 1:
        return identity()
    rows, columns = identity(), transposed(inverse(matrix))
    for axis in range(3):
        rows = restricted(rows, columns[axis], index_of(a.possible))
    return identity() if index_of(rows) == 1 else reduced(rows, b.cell)


@kernel
def _pair_sites(
    grid: Grid,
    points: Floats,
    species: Ints,
    other_cell: Floats,
    shift: Floats,
    radii: tuple[float, float],
) -> tuple[float, int]:
    """Pair sites near `shift`, and move it to where they fit best.

    Returns the largest displacement (the larger of its lengths in the two crystals), and the
    point that has it. Among split sites, the second, narrower radius can find a better pairing.
    """
    partner, zero, start = np.empty(len(species), np.int64), np.zeros(3), shift.copy()
    best, worst_point = np.inf, 0
    for radius in radii:
        failed, crowded = find_nearest(grid, points, species, start, radius, 0, partner)
        if failed >= 0 or not make_one_to_one(grid, points, species, start, radius, partner):
            break
        steps, mean = displacements(grid, points, start, partner)
        for centre in (mean, zero):
            distance, point = largest(steps, centre, grid.cell)
            distance = max(distance, largest(steps, centre, other_cell)[0])
            if distance < best:
                best, worst_point = distance, point
                for axis in range(3):
                    shift[axis] = start[axis] + centre[axis]
        if not crowded:
            break
    return best, worst_point


class _Search(NamedTuple):
    """What the maps of one pair share."""

    grid: Grid  # of the second crystal
    points: Floats  # the first crystal's sites under the map in hand
    species: Ints
    anchor: int  # one of them, of the rarest species
    low: int  # the second crystal's sites of that species
    high: int
    reach: float  # how far from its partner a site may be while the anchor is on one, in bounds
    state: Ints  # indexed by the next three names
    partner: Ints
    trial: Floats  # (1, 3): the translation in hand


# The site that last failed; the polishing budget left; 1 once there is a fit.
_SUSPECT, _BUDGET, _HAS_FIT = range(3)


@leaf
def _next_target(search: _Search, low: int, bound: float) -> int:
    """The next site to put the anchor on that leaves no site without a like one near; or -1."""
    grid, points, species, anchor, _, high, reach, state, partner, trial = search
    for target in range(low, high):
        for axis in range(3):
            trial[0, axis] = grid.fractional[target, axis] - points[anchor, axis]
        failed, _ = find_nearest(
            grid, points, species, trial[0], reach * bound, state[_SUSPECT], partner
        )
        if failed < 0:
            return target
        state[_SUSPECT] = failed
    return -1


@kernel
def _best_translation(
    a: Crystal, b: Crystal, matrix: Floats, search: _Search, target: int, bound: float
) -> tuple[float, Floats]:
    """The closest fit under one map, from this target on, if any is within `bound`."""
    best, best_shift, state = np.inf, np.zeros(3), search.state
    rows, grid = common_cell(a, b, matrix), search.grid
    points, species = search.points, search.species
    if index_of(rows) * len(b.species) > MOST_COMMON_SITES:
        return best, best_shift
    rows_in_a = times(rows, inverse(matrix))
    if index_of(rows) > 1:
        sites, kinds = supercell(b.fractional, grid.species, rows)
        grid = holding(make_grid(times(rows, b.cell), sites, kinds, 2 * bound), grid.shares)
    if len(grid.species) > len(species) or index_of(rows) > 1:
        points, species = supercell(a.fractional, species, rows_in_a)
    other_cell, shrink = times(rows_in_a, a.cell), inverse(rows)
    while target >= 0:
        moved, radii = times(search.trial, shrink), (search.reach * bound, bound)
        distance, point = _pair_sites(grid, points, species, other_cell, moved[0], radii)
        state[_SUSPECT] = point % len(a.species)
        if distance <= bound:
            best, best_shift, bound = distance, times(moved, rows)[0], distance * 0.999
            state[_HAS_FIT] = 1
        state[_BUDGET] -= state[_HAS_FIT] * len(species)
        if best < 1e-6 or state[_BUDGET] < 0:
            break
        target = _next_target(search, target + 1, bound)
    return best, best_shift


@leaf
def comes_first(a: Crystal, b: Crystal) -> bool:
    """A fixed order, so that the verdict is the same either way. The less regular one leads."""
    mine = (len(a.species) // index_of(a.sure), len(a.species))
    theirs = (len(b.species) // index_of(b.sure), len(b.species))
    if mine != theirs:
        return mine > theirs
    for one, other in ((a.cell, b.cell), (a.fractional, b.fractional)):
        for i in range(len(one)):
            for j in range(3):
                if one[i, j] != other[i, j]:
                    return one[i, j] < other[i, j]
    return True


@kernel
def same_composition(a: Crystal, b: Crystal) -> bool:
    mine, theirs = species_runs(a.species), species_runs(b.species)
    if len(mine) != len(theirs):
        return False
    for run in range(len(mine) - 1):
        if a.species[mine[run]] != b.species[theirs[run]]:
            return False
        if mine[run] * len(b.species) != theirs[run] * len(a.species):
            return False
    return True


@kernel
def site_codes(a: Crystal, b: Crystal, shares: tuple[Floats, Floats]) -> tuple[Floats, Ints, Ints]:
    """What makes sites alike: their species, or their rows in a table of both crystals' shares."""
    if len(shares[0]) == 0:
        return shares[0], a.species, b.species
    table, starts = joint_shares(shares[0], shares[1])
    return table, starts[: len(a.species)], starts[len(a.species) :]


@kernel
def least_strained_first(strains: list[float]) -> Ints:
    ranks = np.empty(len(strains), np.int64)
    for i in range(len(strains)):
        ranks[i] = int(strains[i] * 1e9)
    return sorted_order(ranks)


@kernel
def _search(
    a: Crystal,
    b: Crystal,
    tolerance: float,
    strain: float,
    mirrors: bool,
    shares: tuple[Floats, Floats],
) -> Fit:
    fit = Fit(False, np.inf, np.inf, False, a.cell, a.cell[0])
    if not same_composition(a, b):
        return fit
    maps, strains = lattice_maps(a, b, strain)
    if len(maps) == 0:
        return fit
    # What was lost in storing exact supercells as smaller cells comes off the tolerance.
    tolerance = tolerance * (1 - 2 * EXACT_WITHIN) + 1e-9
    table, mine, theirs = site_codes(a, b, shares)
    grid = holding(make_grid(b.cell, b.fractional, theirs, 2 * tolerance), table)
    anchor, (low, high) = (
        rarest_run(species_runs(a.species))[0],
        rarest_run(species_runs(b.species)),
    )
    # The anchor itself may be off by the whole tolerance. A large search allows it only the half
    # that is promised, or noisy supercells would try every translation on every site.
    is_large = len(maps) * (high - low) * len(a.species) > _THOROUGH_SITES
    reach, state = 1.001 + strain if is_large else 2.0, np.zeros(3, np.int64)
    points, partner, trial = np.empty_like(a.fractional), np.empty_like(a.species), np.empty((1, 3))
    search = _Search(grid, points, mine, anchor, low, high, reach, state, partner, trial)
    state[_BUDGET], score = _POLISH_SITES, 1.0  # a fit's score: the larger share of the two limits
    order, flip = least_strained_first(strains), identity()
    flip[0, 0] = flip[1, 1] = flip[2, 2] = -1.0
    for sign in (1.0, -1.0):
        for i in order:
            share = strains[i] / (strain + 1e-9)
            if fit.found and (share >= score or fit.distance < 1e-6 or state[_BUDGET] < 0):
                break
            matrix, bound = maps[i], score * tolerance
            if sign < 0:
                multiply(matrix, flip, matrix)
            multiply(a.fractional, matrix, points)
            target = _next_target(search, low, bound)
            if target < 0:
                continue
            distance, shift = _best_translation(a, b, matrix, search, target, bound)
            if distance < np.inf:
                fit = Fit(True, distance, strains[i], sign < 0, matrix, shift)
                score = 0.999 * max(share, distance / tolerance)
        if fit.found or not mirrors:
            break
    return fit


@standalone
def best_fit(
    a: Crystal,
    b: Crystal,
    tolerance: float,
    strain: float,
    mirrors: bool,
    shares: tuple[Floats, Floats],
) -> Fit:
    """The best fit within all limits; a mirrored one only when no proper one exists."""
    forward = comes_first(a, b)
    shares = shares if forward else (shares[1], shares[0])
    fit = _search(a if forward else b, b if forward else a, tolerance, strain, mirrors, shares)
    if forward or not fit.found:
        return fit
    matrix, back = inverse(fit.matrix), np.empty((1, 3))
    for axis in range(3):
        back[0, axis] = -fit.translation[axis]
    return Fit(True, fit.distance, fit.strain, fit.mirrored, matrix, times(back, matrix)[0])


def confirm(a: Crystal, b: Crystal, tolerance: float, strain: float, mirrors: bool) -> Fit:
    """The best fit by species alone, which under --occupancy-tolerance is by geometry alone."""
    return best_fit(a, b, tolerance, strain, mirrors, (_NO_SHARES, _NO_SHARES))
