"""Rule out pairs of crystals that share every average, as the frames of a trajectory do.

A match takes the vector between two sites of one crystal to within twice the tolerance of a vector
between two sites of the other. Each crystal offers its most unusual such vectors as *probes*.
A newcomer tables all of its own, so a look-up or two rules out most lattice maps, and leaves few
translations for the rest. The screen drops no pair that confirmation would accept.
"""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.lattice import dot, inverse, reciprocal, times
from psi_pipeline.crystals.maps import lattice_maps, principal_strain
from psi_pipeline.crystals.model import Crystal, Crystals, crystal_at, rarest_run, species_runs
from psi_pipeline.crystals.pairing import Grid, bin_of, make_grid
from psi_pipeline.kernels import Floats, Ints, borrowed, kernel, leaf

PROBES = 6
_CLUSTER = 7  # tolerances: vectors this near are alike, for choosing probes
_LEADERS_TRIED = 200
_ROUNDING = 1e-6  # Å


class Vectors(NamedTuple):
    """Between all the sites of a crystal's rarest species, in bins that are hashed to slots.

    A vector is entered in each bin that is within its reach.
    """

    first: int  # of those sites
    sites: int
    shape: tuple[int, int, int]  # bins along each axis
    edges: Floats  # of a bin
    starts: Ints  # of each slot's entries; there are 2^n slots
    places: Floats  # by entry: from its bin's corner, in Å
    ends: Ints  # by entry: the two sites


class Screen(NamedTuple):
    """What is worked out once for each crystal of a crowd."""

    probes: Ints  # (crystals, PROBES, 2): pairs of sites
    leaders: Ints  # a crystal whose lattice maps, at a wider strain, include all of this one's


@leaf
def _locate(
    vectors: Vectors, x: float, y: float, z: float
) -> tuple[int, tuple[float, float, float]]:
    """The slot of a fractional vector's bin, and its place there as a fraction of the bin."""
    p, q, r = vectors.shape
    x, y, z = (x - np.floor(x)) * p, (y - np.floor(y)) * q, (z - np.floor(z)) * r
    i, j, k = min(int(x), p - 1), min(int(y), q - 1), min(int(z), r - 1)
    scattered = ((i * q + j) * r + k) * 2654435761 >> 13  # Knuth's multiplicative hash
    return scattered & (len(vectors.starts) - 3), (x - i, y - j, z - k)


@leaf
def _times(x: float, y: float, z: float, m: Floats) -> tuple[float, float, float]:
    return (
        x * m[0, 0] + y * m[1, 0] + z * m[2, 0],
        x * m[0, 1] + y * m[1, 1] + z * m[2, 1],
        x * m[0, 2] + y * m[1, 2] + z * m[2, 2],
    )


@leaf
def _step(sites: Floats, start: int, end: int) -> tuple[float, float, float]:
    return (
        sites[end, 0] - sites[start, 0],
        sites[end, 1] - sites[start, 1],
        sites[end, 2] - sites[start, 2],
    )


@leaf
def _enter(vectors: Vectors, sites: Floats, margins: Floats, is_counting: bool) -> None:
    """Bins are wider than twice the margins, so the corners of a vector's box name all its bins."""
    first, count, (p, q, r), edges, starts, places, ends = vectors
    for start in range(first, first + count):
        for end in range(first, first + count):
            x, y, z = _step(sites, start, end)
            for corner in range(8):
                dx = margins[0] if corner & 1 else -margins[0]
                dy = margins[1] if corner & 2 else -margins[1]
                dz = margins[2] if corner & 4 else -margins[2]
                slot, (u, v, w) = _locate(vectors, x + dx, y + dy, z + dz)
                if is_counting:
                    starts[slot + 2] += 1
                    continue
                at = starts[slot + 1]
                starts[slot + 1], ends[at, 0], ends[at, 1] = at + 1, start, end
                place = _times(u - dx * p, v - dy * q, w - dz * r, edges)
                places[at, 0], places[at, 1], places[at, 2] = place


@kernel
def _vectors_of(crystal: Crystal, reach: float) -> Vectors:
    first, end = rarest_run(species_runs(crystal.species))
    normals, bins, margins = reciprocal(crystal.cell), np.empty(3, np.int64), np.empty(3)
    edges, entries, slots = np.empty((3, 3)), 8 * (end - first) ** 2, 64
    for axis in range(3):
        margins[axis] = reach * math.sqrt(dot(normals[axis], normals[axis]))
        bins[axis] = max(1, min(int(0.4999 / margins[axis]), 1000))
        for i in range(3):
            edges[axis, i] = crystal.cell[axis, i] / bins[axis]
    while slots < entries:
        slots *= 2
    starts, shape = np.zeros(slots + 2, np.int64), (bins[0], bins[1], bins[2])
    places, ends = np.empty((entries, 3)), np.empty((entries, 2), np.int64)
    vectors = Vectors(first, end - first, shape, edges, starts, places, ends)
    _enter(vectors, crystal.fractional, margins, True)
    for slot in range(slots):
        starts[slot + 2] += starts[slot + 1]
    _enter(vectors, crystal.fractional, margins, False)
    return vectors


@leaf
def _offset(vectors: Vectors, step: tuple[float, float, float], reach: float) -> float:
    """The squared distance of one of the vectors from the mean of those within reach."""
    slot, (x, y, z) = _locate(vectors, step[0], step[1], step[2])
    x, y, z = _times(x, y, z, vectors.edges)
    places, count, p, q, r = vectors.places, 0, 0.0, 0.0, 0.0
    for at in range(vectors.starts[slot], vectors.starts[slot + 1]):
        u, v, w = places[at, 0] - x, places[at, 1] - y, places[at, 2] - z
        if u * u + v * v + w * w <= reach * reach:
            count, p, q, r = count + 1, p + u, q + v, r + w
    return (p * p + q * q + r * r) / max(count, 1) ** 2


@kernel
def find_probes(crystals: Crystals, tolerance: float, probes: Ints, rows: Ints) -> None:
    """For each of the rows, the pairs of sites whose vectors stray farthest from their like."""
    crystals, reach = borrowed(crystals), _CLUSTER * tolerance + _ROUNDING
    for row in rows:
        own = crystal_at(crystals, row)
        vectors, offsets = _vectors_of(own, reach), np.zeros(PROBES)
        for at in range(2 * PROBES):
            probes[row, at // 2, at % 2] = vectors.first
        for start in range(vectors.first, vectors.first + vectors.sites):
            for end in range(vectors.first, start):
                offset = _offset(vectors, _step(own.fractional, start, end), reach)
                pair = start, end
                for at in range(PROBES if offset > offsets[-1] else 0):
                    if offset > offsets[at]:  # it takes this place, and the rest move down
                        displaced = probes[row, at, 0], probes[row, at, 1]
                        probes[row, at, 0], probes[row, at, 1] = pair
                        offset, offsets[at], pair = offsets[at], offset, displaced


@kernel
def find_leaders(crystals: Crystals, strain: float) -> Ints:
    """A recent leader with the same finer lattices, and a cell within the strain; or itself."""
    crystals, room = borrowed(crystals), np.empty((3, 3))
    leaders, leading = np.empty(len(crystals.lattices), np.int64), [0][:0]
    for row in range(len(leaders)):
        own, leaders[row] = crystal_at(crystals, row), row
        undo = inverse(own.cell)
        for leader in leading[-_LEADERS_TRIED:]:
            other = crystal_at(crystals, leader)
            is_like = len(own.species) == len(other.species)
            for at in range(9):
                is_like &= own.sure[at // 3, at % 3] == other.sure[at // 3, at % 3]
                is_like &= own.possible[at // 3, at % 3] == other.possible[at // 3, at % 3]
            if is_like and principal_strain(times(undo, other.cell), room) <= strain + 1e-8:
                leaders[row] = leader
                break
        if leaders[row] == row:
            leading.append(row)
    return leaders


@leaf
def _all_land(
    points: Floats,
    species: Ints,
    anchor: int,
    matrix: Floats,
    sign: float,
    grid: Grid,
    target: int,
    reach: float,
) -> bool:
    """With the anchor on the target, whether each point is near a like site.

    The steps of those that have no choice must also lie within `reach` of each other.
    """
    cell, sites, kinds, shape, starts, listed, _ = grid
    low = high = step = (0.0, 0.0, 0.0)
    for i in range(len(species)):
        x, y, z = _step(points, anchor, i)
        x, y, z = _times(sign * x, sign * y, sign * z, matrix)
        x, y, z = x + sites[target, 0], y + sites[target, 1], z + sites[target, 2]
        at, choices = bin_of(shape, x, y, z), 0
        for slot in range(starts[at], starts[at + 1]):
            site = listed[slot]
            u, v, w = sites[site, 0] - x, sites[site, 1] - y, sites[site, 2] - z
            u, v, w = _times(u - np.rint(u), v - np.rint(v), w - np.rint(w), cell)
            if kinds[site] == species[i] and u * u + v * v + w * w <= reach * reach:
                step, choices = (u, v, w), choices + 1
        if choices == 1:
            low = min(low[0], step[0]), min(low[1], step[1]), min(low[2], step[2])
            high = max(high[0], step[0]), max(high[1], step[1]), max(high[2], step[2])
        if not choices or max(high[0] - low[0], high[1] - low[1], high[2] - low[2]) > reach:
            return False
    return True


@leaf
def _next_near(vectors: Vectors, step: tuple[float, float, float], after: int, reach: float) -> int:
    """The next entry within reach of a fractional vector, or -1. Begin after -1."""
    slot, (x, y, z) = _locate(vectors, step[0], step[1], step[2])
    places, low, high = vectors.places, vectors.starts[slot], vectors.starts[slot + 1]
    x, y, z = _times(x, y, z, vectors.edges)
    for at in range(max(low, after + 1), high):
        u, v, w = places[at, 0] - x, places[at, 1] - y, places[at, 2] - z
        if u * u + v * v + w * w <= reach * reach:
            return at
    return -1


@leaf
def _may_match(
    a: Crystal, probes: Ints, maps: Floats, vectors: Vectors, grid: Grid, reach: float
) -> bool:
    for number in range(len(maps)):
        matrix, at, image = maps[number], -1, (0.0, 0.0, 0.0)
        for probe in range(PROBES):
            x, y, z = _step(a.fractional, probes[probe, 0], probes[probe, 1])
            image = _times(x, y, z, matrix)
            at = _next_near(vectors, image, -1, reach)
            if at < 0:
                break
        while at >= 0:  # every probe has its like; the last one's give the translations
            for end in range(2):  # the second end serves the mirrored map
                anchor, sign, target = probes[-1, 0], 1.0 - 2 * end, vectors.ends[at, end]
                if _all_land(a.fractional, a.species, anchor, matrix, sign, grid, target, reach):
                    return True
            at = _next_near(vectors, image, at, reach)
    return False


@kernel
def _maps_from(leader: Crystal, crystal: Crystal, strain: float) -> Floats:
    found, _ = lattice_maps(leader, crystal, strain)
    maps = np.empty((len(found), 3, 3))
    for number in range(len(found)):
        for at in range(9):
            maps[number, at // 3, at % 3] = found[number][at // 3, at % 3]
    return maps


@kernel
def screen_pairs(
    crystals: Crystals, screen: Screen, earlier: Ints, tolerance: float, strain: float, rows: Ints
) -> list[int]:
    """The pairs that may match, each as other * crystals + row. All have one composition.

    Each of `rows` is tried with those of `earlier`, which is sorted, that come before it.
    """
    crystals, screen = borrowed((crystals, screen))
    passed, total, reach = [0][:0], len(screen.leaders), 2 * tolerance + _ROUNDING
    widened = (1 + strain) ** 2 - 1 + 1e-7
    for row in rows:
        own = crystal_at(crystals, row)
        vectors = _vectors_of(own, reach)
        grid = make_grid(own.cell, own.fractional, own.species, reach)
        maps, known = [np.empty((0, 3, 3))], np.zeros(total, np.int32)
        for other in earlier:
            if other >= row:
                break
            leader = screen.leaders[other]
            if not known[leader]:
                known[leader] = len(maps)
                maps.append(_maps_from(crystal_at(crystals, leader), own, widened))
            theirs = crystal_at(crystals, other)
            if _may_match(theirs, screen.probes[other], maps[known[leader]], vectors, grid, reach):
                passed.append(other * total + row)
    return passed
