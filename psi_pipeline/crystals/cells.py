"""Build cells from their parameters, and find the sites in them that coincide."""

import math

import numpy as np

from psi_pipeline.crystals.lattice import identity, inverse, reduced, times
from psi_pipeline.crystals.pairing import bin_of, make_grid, squared_gap
from psi_pipeline.kernels import Floats, Ints, kernel, standalone

SAME_SITE = 0.1  # Å; coordinates rounded to three decimals scatter a special position's images


@kernel
def cell_of(parameters: Floats) -> Floats:
    """From a, b, c and the angles in degrees: a along x, b in the xy plane. Flat if impossible."""
    cell, cosines = np.zeros((3, 3)), np.empty(3)
    for i in range(3):
        if not (parameters[i] > 0 and 0 < parameters[3 + i] < 180):
            return cell
        cosines[i] = math.sin(math.radians(90 - parameters[3 + i]))
    sine = math.sqrt(1 - cosines[2] ** 2)
    y = (cosines[0] - cosines[1] * cosines[2]) / sine
    height = 1 - cosines[1] ** 2 - y * y
    cell[0, 0], cell[1, 0], cell[1, 1] = (
        parameters[0],
        parameters[1] * cosines[2],
        parameters[1] * sine,
    )
    cell[2, 0], cell[2, 1] = parameters[2] * cosines[1], parameters[2] * y
    cell[2, 2] = parameters[2] * math.sqrt(height) if height > 1e-14 else 0.0
    return cell


@standalone
def coinciding(cell: Floats, fractional: Floats) -> tuple[Ints, int]:
    """For each site, the first of those linked to it within SAME_SITE; and their number."""
    n, change = len(fractional), reduced(identity(), cell)
    sites = times(fractional, inverse(change))
    leaders, queue = np.zeros(n, np.int64), np.empty(n, np.int64)
    cell, _, _, shape, starts, listed, _ = make_grid(times(change, cell), sites, leaders, SAME_SITE)
    for i in range(n):
        leaders[i] = -1
    count = 0
    for leader in range(n):
        if leaders[leader] >= 0:
            continue
        leaders[leader], queue[0], pending, count = leader, leader, 1, count + 1
        while pending:
            pending -= 1
            x, y, z = sites[queue[pending], 0], sites[queue[pending], 1], sites[queue[pending], 2]
            at = bin_of(shape, x, y, z)
            for slot in range(starts[at], starts[at + 1]):
                other = listed[slot]
                if leaders[other] < 0:
                    gap = squared_gap(cell, sites, other, x, y, z)
                    if gap <= SAME_SITE**2:
                        leaders[other], queue[pending] = leader, other
                        pending += gap > 1e-10
    return leaders, count
