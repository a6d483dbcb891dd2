"""Estimate ψ_k in up to three dimensions, by stratified sampling of the cell.

At a point x, the sorted values |x - p| - r(p) say for every k and t at once how many balls
cover it. The cell is cut into boxes, each with its own short list of balls, and each box into
strata with one random point apiece. Every box is sampled twice, and the differences between the
two samples give the variance.
"""

import math

import numpy as np

from psi_pipeline.density.spans import sorted_order
from psi_pipeline.kernels import Floats, Ints, kernel


@kernel
def _near_slab(rows: Ints, fractional: Floats, axis: int, centre: float, reach: float) -> Ints:
    near, count = np.empty(len(rows), np.int64), 0
    for row in rows:
        near[count] = row
        count += abs(fractional[row, axis] - centre) <= reach
    return near[:count]


@kernel
def _shortlist(
    balls: Floats, rows: Ints, centre: Floats, half: float, max_t: float, depth: int
) -> Floats:
    """The balls that can be among the `depth` nearest within `half` of a centre, nearest first.

    Each row is x, y, z, the radius, and the ball's value at the centre.
    """
    values, near, count = np.empty(len(rows)), np.empty(len(rows), np.int64), 0
    for row in rows:
        x, y, z = balls[row, 0] - centre[0], balls[row, 1] - centre[1], balls[row, 2] - centre[2]
        values[count], near[count] = math.sqrt(x * x + y * y + z * z) - balls[row, 3], row
        count += values[count] <= max_t + half
    order = sorted_order(values[:count])
    while count > depth and values[order[count - 1]] > max(
        values[order[depth - 1]] + 2 * half, half
    ):
        count -= 1
    chosen = np.empty((count, 5))
    for i in range(count):
        for column in range(4):
            chosen[i, column] = balls[near[order[i]], column]
        chosen[i, 4] = values[order[i]]
    return chosen


@kernel
def _sample_box(
    balls: Floats,
    centre: Floats,
    edges: Floats,
    strata: Ints,
    max_t: float,
    state: int,
    counts: Ints,
) -> int:
    """Add to counts[j, i] the points that their (j+1)-th ball first covers at step i.

    Returns the random generator's new state.
    """
    depth, steps = counts.shape[0], counts.shape[1] - 1
    nearest = np.empty(depth)
    for a in range(strata[0]):
        for b in range(strata[1]):
            for c in range(strata[2]):
                state = state * 6364136223846793005 + 1442695040888963407  # Knuth's generator
                u = (a + ((state >> 48 & 65535) + 0.5) / 65536) / strata[0] - 0.5
                v = (b + ((state >> 32 & 65535) + 0.5) / 65536) / strata[1] - 0.5
                w = (c + ((state >> 16 & 65535) + 0.5) / 65536) / strata[2] - 0.5
                x = u * edges[0, 0] + v * edges[1, 0] + w * edges[2, 0]
                y = u * edges[0, 1] + v * edges[1, 1] + w * edges[2, 1]
                z = u * edges[0, 2] + v * edges[1, 2] + w * edges[2, 2]
                away = math.sqrt(x * x + y * y + z * z)
                x, y, z = x + centre[0], y + centre[1], z + centre[2]
                found, limit = 0, max_t
                for ball in range(len(balls)):
                    if balls[ball, 4] - away > limit or limit <= 0:
                        break
                    dx, dy, dz = balls[ball, 0] - x, balls[ball, 1] - y, balls[ball, 2] - z
                    value = math.sqrt(dx * dx + dy * dy + dz * dz) - balls[ball, 3]
                    if value <= limit:
                        slot = min(found, depth - 1)
                        while slot > 0 and nearest[slot - 1] > value:
                            nearest[slot] = nearest[slot - 1]
                            slot -= 1
                        nearest[slot], found = value, min(found + 1, depth)
                        limit = nearest[depth - 1] if found == depth else max_t
                for j in range(found):
                    counts[j, max(0, min(steps, math.ceil(nearest[j] * (steps / max_t))))] += 1
    return state


@kernel
def sample_cell(
    cell: Floats,
    balls: Floats,
    fractional: Floats,
    margins: Floats,
    boxes: Ints,
    strata: Ints,
    half: float,
    max_k: int,
    max_t: float,
    steps: int,
) -> tuple[Floats, Floats]:
    """The points covered exactly k times at each step of t, and that count's variance.

    `balls` (x, y, z, radius) and `fractional` hold every image that can reach the cell. `margins`
    is that reach along each axis, in cells; `half` is half a box's longest diagonal.
    """
    total, variance = np.zeros((max_k + 1, steps + 1)), np.zeros((max_k + 1, steps + 1))
    counts, covered = (
        np.empty((2, max_k + 1, steps + 1), np.int64),
        np.empty((2, max_k + 2), np.int64),
    )
    edges, centre, everything = np.empty((3, 3)), np.empty(3), np.empty(len(balls), np.int64)
    for i in range(len(balls)):
        everything[i] = i
    for i in range(9):
        edges[i // 3, i % 3] = cell[i // 3, i % 3] / boxes[i // 3]
    state = 0x5851F42D4C957F2D
    for i in range(boxes[0]):
        slab = _near_slab(
            everything, fractional, 0, (i + 0.5) / boxes[0], margins[0] + 0.5 / boxes[0]
        )
        for j in range(boxes[1]):
            rod = _near_slab(slab, fractional, 1, (j + 0.5) / boxes[1], margins[1] + 0.5 / boxes[1])
            for k in range(boxes[2]):
                for axis in range(3):
                    centre[axis] = (i + 0.5) * edges[0, axis] + (j + 0.5) * edges[1, axis]
                    centre[axis] += (k + 0.5) * edges[2, axis]
                near = _shortlist(balls, rod, centre, half, max_t, max_k + 1)
                counts.fill(0)
                covered.fill(0)
                for sample in range(2):
                    state = _sample_box(near, centre, edges, strata, max_t, state, counts[sample])
                    covered[sample, 0] = strata[0] * strata[1] * strata[2]
                for step in range(steps + 1):
                    for order in range(max_k + 1):
                        covered[0, order + 1] += counts[0, order, step]
                        covered[1, order + 1] += counts[1, order, step]
                        first = covered[0, order] - covered[0, order + 1]
                        second = covered[1, order] - covered[1, order + 1]
                        total[order, step] += first + second
                        variance[order, step] += (first - second) ** 2
    return total, variance
