"""Pair points with sites of the same species, under periodic boundaries, in linear time."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.lattice import dot, reciprocal, squared_length
from psi_pipeline.crystals.occupancy import are_alike
from psi_pipeline.kernels import Floats, Ints, kernel, leaf


class Grid(NamedTuple):
    """Sites of a reduced cell in bins. A bin lists every site within the grid's reach of it."""

    cell: Floats
    fractional: Floats
    species: Ints
    shape: Ints
    starts: Ints
    sites: Ints
    shares: Floats  # if there are any, a species is a row of them (see occupancy.py)


@kernel
def make_grid(cell: Floats, fractional: Floats, species: Ints, reach: float) -> Grid:
    n, normals = len(species), reciprocal(cell)
    shape, margin, density = np.empty(3, np.int64), np.empty(3), np.empty(3)
    for axis in range(3):
        density[axis] = math.sqrt(dot(normals[axis], normals[axis]))  # planes per Å
    # Bins 1.5 Å wide hold a site or so. In a cell full of vacuum they widen, to stay few.
    width = max(2.001 * reach, 1.5)
    while True:
        for axis in range(3):
            shape[axis] = max(1, int(1 / (density[axis] * width))) if n > 12 else 1
            margin[axis] = reach * density[axis]
        bins = shape[0] * shape[1] * shape[2]
        if bins <= 16 * n:
            break
        width *= 1.3
    starts, sites = np.zeros(bins + 2, np.int64), np.empty(8 * n if bins > 1 else n, np.int64)
    low, count = np.empty(3, np.int64), np.empty(3, np.int64)
    for filling in range(2):  # count, then fill
        for site in range(n):
            for axis in range(3):
                x = fractional[site, axis]
                low[axis] = math.floor((x - margin[axis]) * shape[axis])
                high = math.floor((x + margin[axis]) * shape[axis])
                count[axis] = min(high - low[axis] + 1, shape[axis])
            for i in range(low[0], low[0] + count[0]):
                for j in range(low[1], low[1] + count[1]):
                    for k in range(low[2], low[2] + count[2]):
                        at = (i % shape[0] * shape[1] + j % shape[1]) * shape[2] + k % shape[2]
                        if filling:
                            sites[starts[at + 1]] = site
                            starts[at + 1] += 1
                        else:
                            starts[at + 2] += 1
        if not filling:
            for at in range(bins):
                starts[at + 2] += starts[at + 1]
    return Grid(cell, fractional, species, shape, starts, sites, fractional[:0])


@kernel
def holding(grid: Grid, shares: Floats) -> Grid:
    cell, fractional, species, shape, starts, sites, _ = grid
    return Grid(cell, fractional, species, shape, starts, sites, shares)


@leaf
def bin_of(shape: Ints, x: float, y: float, z: float) -> int:
    i = min(int((x - np.floor(x)) * shape[0]), shape[0] - 1)
    j = min(int((y - np.floor(y)) * shape[1]), shape[1] - 1)
    k = min(int((z - np.floor(z)) * shape[2]), shape[2] - 1)
    return (i * shape[1] + j) * shape[2] + k


@leaf
def squared_gap(cell: Floats, sites: Floats, site: int, x: float, y: float, z: float) -> float:
    x, y, z = sites[site, 0] - x, sites[site, 1] - y, sites[site, 2] - z
    return squared_length(x - np.rint(x), y - np.rint(y), z - np.rint(z), cell)


@leaf
def find_nearest(
    grid: Grid,
    points: Floats,
    species: Ints,
    shift: Floats,
    radius: float,
    suspect: int,
    partner: Ints,
) -> tuple[int, bool]:
    """Set `partner` to the nearest like site of each shifted point, starting with `suspect`.

    Returns a point with none within `radius` (or -1), and whether any point had a choice.
    Trying the last failure first makes a single displaced atom cheap to find again.
    """
    cell, sites, kinds, shape, starts, listed, shares = grid
    n, crowded = len(species), False
    for step in range(n):
        i = suspect + step if suspect + step < n else suspect + step - n
        x, y, z = points[i, 0] + shift[0], points[i, 1] + shift[1], points[i, 2] + shift[2]
        at = bin_of(shape, x, y, z)
        best, least = -1, radius * radius
        for slot in range(starts[at], starts[at + 1]):
            site = listed[slot]
            if are_alike(shares, kinds[site], species[i]):
                gap = squared_gap(cell, sites, site, x, y, z)
                crowded |= best >= 0 and gap <= radius * radius
                if gap <= least:
                    best, least = site, gap
        if best < 0:
            return i, crowded
        partner[i] = best
    return -1, crowded


@kernel
def make_one_to_one(
    grid: Grid, points: Floats, species: Ints, shift: Floats, radius: float, partner: Ints
) -> bool:
    """Settle points that chose the same site, by augmenting paths. False if that cannot be."""
    cell, sites, kinds, shape, starts, listed, shares = grid
    n = len(species)
    room = np.empty((4, n), np.int64)  # one allocation for the four
    owner, seen, reached_from, queue = room[0], room[1], room[2], room[3]
    for i in range(n):
        owner[i] = seen[i] = -1
    for i in range(n):
        if owner[partner[i]] < 0:
            owner[partner[i]] = i
        else:
            partner[i] = -1
    for root in range(n):
        if partner[root] >= 0:
            continue
        queue[0], head, tail, free = root, 0, 1, -1
        while head < tail and free < 0:
            i = queue[head]
            head += 1
            x, y, z = points[i, 0] + shift[0], points[i, 1] + shift[1], points[i, 2] + shift[2]
            at = bin_of(shape, x, y, z)
            for slot in range(starts[at], starts[at + 1]):
                site = listed[slot]
                if seen[site] == root or not are_alike(shares, kinds[site], species[i]):
                    continue
                if squared_gap(cell, sites, site, x, y, z) <= radius * radius:
                    seen[site], reached_from[site] = root, i
                    if owner[site] < 0:
                        free = site
                        break
                    queue[tail] = owner[site]
                    tail += 1
        if free < 0:
            return False
        while free >= 0:
            i = reached_from[free]
            owner[free] = i
            partner[i], free = free, partner[i]
    return True


@kernel
def displacements(
    grid: Grid, points: Floats, shift: Floats, partner: Ints
) -> tuple[Floats, Floats]:
    """From each shifted point to its partner, and their mean; fractional."""
    steps, mean = np.empty((len(points), 3)), np.zeros(3)
    for i in range(len(points)):
        for axis in range(3):
            step = grid.fractional[partner[i], axis] - points[i, axis] - shift[axis]
            steps[i, axis] = step - np.rint(step)
            mean[axis] += steps[i, axis] / len(points)
    return steps, mean


@leaf
def largest(steps: Floats, centre: Floats, cell: Floats) -> tuple[float, int]:
    """The distance in Å of the step farthest from `centre`, and its row."""
    most, row = 0.0, 0
    for i in range(len(steps)):
        x, y, z = steps[i, 0] - centre[0], steps[i, 1] - centre[1], steps[i, 2] - centre[2]
        square = squared_length(x, y, z, cell)
        if square > most:
            most, row = square, i
    return math.sqrt(most), row


@kernel
def snap(shift: Floats, dual: Floats, cell: Floats, radius: float) -> bool:
    """Move `shift` onto a vector of a finer lattice, if one is within `radius`."""
    x, y, z = shift[0], shift[1], shift[2]
    basis = reciprocal(dual)
    dx = dy = dz = 0.0
    for row in range(3):
        along = dual[row, 0] * x + dual[row, 1] * y + dual[row, 2] * z
        off = along - np.rint(along)
        dx, dy, dz = dx + off * basis[row, 0], dy + off * basis[row, 1], dz + off * basis[row, 2]
    if squared_length(dx, dy, dz, cell) > radius * radius:
        return False
    shift[0], shift[1], shift[2] = shift[0] - dx, shift[1] - dy, shift[2] - dz
    return True
