"""Project crystals onto their widest plane families, and compare the resulting Ψ."""

import math

import numpy as np

from psi_pipeline.crystals.lattice import dot, index_of, widest_planes
from psi_pipeline.crystals.model import Crystal, Crystals, crystal_at, species_runs
from psi_pipeline.crystals.reduction import primitive_sites
from psi_pipeline.density.spans import endpoints, sorted_order, span_distance
from psi_pipeline.kernels import Floats, Ints, borrowed, kernel, standalone

DIRECTIONS = 7
ORDERS = 8  # how many k a crystal's Ψ distance reads
_PARTNERS = 40  # directions searched for a partner; enough for ties at the loosest strain


@kernel
def project(
    fractional: Floats, radii: Floats, miller: Floats, period: float, grow: float
) -> tuple[Floats, Floats]:
    """Starts and lengths of the sites' intervals along one direction, with radii times `grow`."""
    starts, lengths = np.empty(len(radii)), np.empty(len(radii))
    for i in range(len(radii)):
        phase = dot(fractional[i], miller) - grow * radii[i] / period
        start = (phase - np.floor(phase)) * period
        starts[i], lengths[i] = (start if start < period else 0.0), 2 * grow * radii[i]
    return starts, lengths


@kernel
def projection_distance(
    one: tuple[Floats, Floats, Floats],
    other: tuple[Floats, Floats, Floats],
    sites: int,
    period: float,
    grow: float,
) -> float:
    """The Ψ distance between two (fractional, radii, Miller indices), laid on one period.

    Both repeat `sites` sites, up to noise, a whole number of times.
    """
    starts, lengths = project(one[0], one[1], one[2], period, grow)
    first, last = endpoints(starts, lengths, period)
    mine = (first, last, period, len(first) // sites)
    starts, lengths = project(other[0], other[1], other[2], period, grow)
    first, last = endpoints(starts, lengths, period)
    return span_distance(mine, (first, last, period, len(first) // sites), sites, ORDERS)


@kernel
def _worst_direction(
    a: Crystal, dual_a: Floats, b: Crystal, dual_b: Floats, tolerance: float, strain: float
) -> tuple[float, float]:
    """Each direction of `a` takes its best partner in `b`: the worst Ψ distance and strain."""
    mine, my_spacings = widest_planes(dual_a, a.cell, DIRECTIONS)
    theirs, their_spacings = widest_planes(dual_b, b.cell, _PARTNERS)
    copies = index_of(dual_a)
    sites, runs_a, runs_b = (
        len(a.species) // copies,
        species_runs(a.species),
        species_runs(b.species),
    )
    worst = worst_strain = 0.0
    for i in range(DIRECTIONS):
        best, best_strain = np.inf, 0.0
        for j in range(_PARTNERS):
            period = min(my_spacings[i], their_spacings[j])
            stretch = max(my_spacings[i], their_spacings[j]) / period - 1
            if stretch > strain + 1e-9:
                continue
            one, other = (a.fractional, a.radii, mine[i]), (b.fractional, b.radii, theirs[j])
            distance = projection_distance(one, other, sites, period, 1.0)
            distance = max(distance, projection_distance(one, other, sites, period, 0.0))
            for run in range(len(runs_a) - 1):
                p, q, r, s = runs_a[run], runs_a[run + 1], runs_b[run], runs_b[run + 1]
                if distance <= tolerance + 1e-7:
                    one = (a.fractional[p:q], a.radii[p:q], mine[i])
                    other = (b.fractional[r:s], b.radii[r:s], theirs[j])
                    own = projection_distance(one, other, (q - p) // copies, period, 0.0)
                    distance = max(distance, own)
            if distance < best:
                best, best_strain = distance, stretch
        worst, worst_strain = max(worst, best), max(worst_strain, best_strain)
        if worst > tolerance + 1e-7:
            break
    return worst, worst_strain


@standalone
def compare_psi(
    a: Crystal, dual_a: Floats, b: Crystal, dual_b: Floats, tolerance: float, strain: float
) -> tuple[bool, float, float]:
    """Whether two cells of equal contents agree by Ψ alone; their Ψ distance and strain."""
    there, strain_there = _worst_direction(a, dual_a, b, dual_b, tolerance, strain)
    back, strain_back = _worst_direction(b, dual_b, a, dual_a, tolerance, strain)
    distance = max(there, back)
    return distance <= tolerance + 1e-7, distance, max(strain_there, strain_back)


@kernel
def fingerprints(crystals: Crystals) -> tuple[Ints, Floats, Floats, Floats]:
    """(offsets, starts, lengths, periods) of DIRECTIONS sequences for each crystal's sure cell."""
    crystals = borrowed(crystals)
    count, room = len(crystals.lattices), len(crystals.species) * DIRECTIONS
    offsets, periods = np.zeros(count * DIRECTIONS + 1, np.int64), np.empty(count * DIRECTIONS)
    starts, lengths = np.empty(room), np.empty(room)
    for record in range(count):
        crystal = crystal_at(crystals, record)
        sites, radii, _ = primitive_sites(crystal)
        millers, spacings = widest_planes(crystal.sure, crystal.cell, DIRECTIONS)
        for direction in range(DIRECTIONS):
            row, period = record * DIRECTIONS + direction, spacings[direction]
            begin, length = project(sites, radii, millers[direction], period, 1.0)
            keys = np.empty(len(radii), np.int64)
            for i in range(len(radii)):
                keys[i] = math.floor(begin[i] / period * 2.0**60)
            at = offsets[row]
            for i in sorted_order(keys):
                starts[at], lengths[at] = begin[i], length[i]
                at += 1
            offsets[row + 1], periods[row] = at, period
    end = offsets[count * DIRECTIONS]
    return offsets, starts[:end], lengths[:end], periods
