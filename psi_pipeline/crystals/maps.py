"""Linear maps of one crystal's lattice onto another's, within a strain."""

import math

import numpy as np

from psi_pipeline.crystals.lattice import (
    det,
    dot,
    finer_cell,
    index_of,
    inverse,
    is_whole,
    put,
    reciprocal,
    squared_length,
    times,
    transposed,
)
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.kernels import Array, kernel


@kernel
def principal_strain(f: Array) -> float:
    """The largest stretch of a map or of its inverse, less 1: the same in either direction."""
    e = times(f, transposed(f))
    mean = (e[0, 0] + e[1, 1] + e[2, 2]) / 3
    for i in range(3):
        e[i, i] -= mean
    size = math.sqrt((dot(e[0], e[0]) + dot(e[1], e[1]) + dot(e[2], e[2])) / 6)
    angle = math.acos(min(1.0, max(-1.0, det(e) / (2 * size**3)))) / 3 if size > 1e-30 else 0.0
    most = mean + 2 * size * math.cos(angle)
    least = mean + 2 * size * math.cos(angle + 2 * math.pi / 3)
    return max(math.sqrt(most), 1 / math.sqrt(max(least, 1e-30))) - 1


@kernel
def _points_in_shell(cell: Array, centre: Array, inner: float, outer: float) -> Array:
    """Integer coordinates of the lattice points at such a distance from a Cartesian centre."""
    normals, bounds = reciprocal(cell), np.empty((3, 2), np.int64)
    x, y, z = dot(centre, normals[0]), dot(centre, normals[1]), dot(centre, normals[2])
    for axis in range(3):
        middle, reach = (x, y, z)[axis], outer * math.sqrt(dot(normals[axis], normals[axis]))
        bounds[axis, 0], bounds[axis, 1] = math.ceil(middle - reach), math.floor(middle + reach) + 1
    points, count = np.empty((16, 3)), 0
    for i in range(bounds[0, 0], bounds[0, 1]):
        for j in range(bounds[1, 0], bounds[1, 1]):
            for k in range(bounds[2, 0], bounds[2, 1]):
                if inner * inner <= squared_length(i - x, j - y, k - z, cell) <= outer * outer:
                    if count == len(points):
                        full, points = points, np.empty((2 * count, 3))
                        put(points, full)
                    points[count, 0], points[count, 1], points[count, 2] = i, j, k
                    count += 1
    return points[:count]


@kernel
def _frame(u: Array, v: Array) -> Array:
    """Rows u, v and their unit normal."""
    frame = np.empty((3, 3))
    for i in range(3):
        p, q = (i + 1) % 3, (i + 2) % 3
        frame[0, i], frame[1, i], frame[2, i] = u[i], v[i], u[p] * v[q] - u[q] * v[p]
    length = math.sqrt(dot(frame[2], frame[2]))
    for i in range(3):
        frame[2, i] /= max(length, 1e-30)
    return frame


@kernel
def lattice_maps(a: Crystal, b: Crystal, strain: float) -> tuple[list[Array], list[float]]:
    """Every proper map, as the matrix from a's fractional coordinates to b's, with its strain.

    A map takes each crystal's sure lattice into the other's possible lattice, and keeps the
    number of sites per cell. Its negative is the mirrored map.
    """
    maps, strains = [a.cell][:0], [0.0][:0]
    source, target = finer_cell(b.sure, b.cell), finer_cell(a.possible, a.cell)
    source_sites = len(b.species) // index_of(b.sure)
    target_sites = len(a.species) // index_of(a.possible)
    stretch, origin = 1 + strain + 1e-9, np.zeros(3)
    swelling = abs(det(source) / det(target)) * target_sites / source_sites
    if source_sites % target_sites or max(swelling, 1 / swelling) > stretch**3:
        return maps, strains
    length_0, length_1 = math.sqrt(dot(source[0], source[0])), math.sqrt(dot(source[1], source[1]))
    firsts = _points_in_shell(target, origin, length_0 / stretch, length_0 * stretch)
    seconds = _points_in_shell(target, origin, length_1 / stretch, length_1 * stretch)
    us, vs = times(firsts, target), times(seconds, target)
    # Two vectors fix the rotation, and so place the third to within a few strains of its height.
    third = times(source[2:], inverse(_frame(source[0], source[1])))
    slack = 3 * (stretch - 1) * abs(third[0, 2])
    undo, chosen = inverse(source), np.empty((3, 3))
    for i in range(len(us)):
        for j in range(len(vs)):
            skew = abs(dot(us[i], vs[j]) - dot(source[0], source[1]))
            if skew > (stretch * stretch - 1) * length_0 * length_1:
                continue
            thirds = _points_in_shell(target, times(third, _frame(us[i], vs[j]))[0], 0.0, slack)
            for k in range(len(thirds)):
                for axis in range(3):
                    chosen[0, axis], chosen[1, axis] = firsts[i, axis], seconds[j, axis]
                    chosen[2, axis] = thirds[k, axis]
                if index_of(chosen) * target_sites != source_sites:
                    continue
                cartesian = times(undo, times(chosen, target))
                found = principal_strain(cartesian)
                if found > stretch - 1 or det(cartesian) < 0:
                    continue
                matrix = times(times(transposed(a.possible), inverse(chosen)), reciprocal(b.sure))
                if is_whole(times(times(reciprocal(a.sure), matrix), transposed(b.possible))):
                    maps.append(matrix)
                    strains.append(found)
    return maps, strains
