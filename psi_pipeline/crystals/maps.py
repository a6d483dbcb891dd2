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
    multiply,
    reciprocal,
    squared_length,
    times,
    transposed,
)
from psi_pipeline.crystals.model import Crystal, formula_units
from psi_pipeline.kernels import Floats, kernel, leaf, standalone

_LONG_BASIS = 64  # cells of the target lattice in one of the source


@leaf
def principal_strain(f: Floats, e: Floats) -> float:
    """The largest stretch of a map or of its inverse, less 1: the same in either direction."""
    for i in range(3):
        for j in range(3):
            e[i, j] = dot(f[i], f[j])
    mean = (e[0, 0] + e[1, 1] + e[2, 2]) / 3
    for i in range(3):
        e[i, i] -= mean
    size = math.sqrt((dot(e[0], e[0]) + dot(e[1], e[1]) + dot(e[2], e[2])) / 6)
    angle = math.acos(min(1.0, max(-1.0, det(e) / (2 * size**3)))) / 3 if size > 1e-30 else 0.0
    most = mean + 2 * size * math.cos(angle)
    least = mean + 2 * size * math.cos(angle + 2 * math.pi / 3)
    return max(math.sqrt(most), 1 / math.sqrt(max(least, 1e-30))) - 1


@leaf
def _fill_shell(
    cell: Floats, normals: Floats, centre: Floats, inner: float, outer: float, points: Floats
) -> int:
    """Count the lattice points at such a distance from a Cartesian centre; write those that fit."""
    x, y, z = dot(centre, normals[0]), dot(centre, normals[1]), dot(centre, normals[2])
    dx = outer * math.sqrt(dot(normals[0], normals[0]))
    dy = outer * math.sqrt(dot(normals[1], normals[1]))
    dz = outer * math.sqrt(dot(normals[2], normals[2]))
    count = 0
    for i in range(math.ceil(x - dx), math.floor(x + dx) + 1):
        for j in range(math.ceil(y - dy), math.floor(y + dy) + 1):
            for k in range(math.ceil(z - dz), math.floor(z + dz) + 1):
                if inner * inner <= squared_length(i - x, j - y, k - z, cell) <= outer * outer:
                    if count < len(points):
                        points[count, 0], points[count, 1], points[count, 2] = i, j, k
                    count += 1
    return count


@kernel
def _vectors_like(vector: Floats, cell: Floats, normals: Floats, stretch: float) -> Floats:
    """Integer coordinates of the lattice vectors as long as this one, to within the stretch."""
    length, origin, points = math.sqrt(dot(vector, vector)), np.zeros(3), np.empty((24, 3))
    while True:
        count = _fill_shell(cell, normals, origin, length / stretch, length * stretch, points)
        if count <= len(points):
            return points[:count]
        points = np.empty((count, 3))


@leaf
def _fill_frame(u: Floats, v: Floats, frame: Floats) -> None:
    """Rows u, v and their unit normal."""
    for i in range(3):
        p, q = (i + 1) % 3, (i + 2) % 3
        frame[0, i], frame[1, i], frame[2, i] = u[i], v[i], u[p] * v[q] - u[q] * v[p]
    length = math.sqrt(dot(frame[2], frame[2]))
    for i in range(3):
        frame[2, i] /= max(length, 1e-30)


@standalone
def lattice_maps(a: Crystal, b: Crystal, strain: float) -> tuple[list[Floats], list[float]]:
    """Every proper map, as the matrix from a's fractional coordinates to b's, with its strain.

    A map takes each crystal's sure lattice into the other's possible lattice, and keeps the
    number of sites per cell. Its negative is the mirrored map.
    """
    maps, strains = [a.cell][:0], [0.0][:0]
    source_dual, target_dual, refinement = b.sure, a.possible.copy(), 1
    source_sites = len(b.species) // index_of(b.sure)
    target_sites = len(a.species) // index_of(a.possible)
    # A long basis has countless images. Then b's possible lattice is mapped instead, into the one
    # that holds every translation of a: its possible lattice, divided by the cell's formula units.
    units, finest_sites = (
        formula_units(a.species) // index_of(a.possible),
        len(b.species) // index_of(b.possible),
    )
    if source_sites > max(_LONG_BASIS * target_sites, finest_sites * units**3):
        source_dual, source_sites, refinement = b.possible, finest_sites * units**3, units
    for at in range(9):
        target_dual[at // 3, at % 3] *= refinement
    source, target = finer_cell(source_dual, b.cell), finer_cell(target_dual, a.cell)
    stretch = 1 + strain + 1e-9
    swelling = abs(det(source) / det(target)) * target_sites / source_sites
    if source_sites % target_sites or max(swelling, 1 / swelling) > stretch**3:
        return maps, strains
    normals, room = reciprocal(target), np.empty((5, 3, 3))
    firsts = _vectors_like(source[0], target, normals, stretch)
    seconds = _vectors_like(source[1], target, normals, stretch)
    us, vs = times(firsts, target), times(seconds, target)
    frame, chosen, cartesian, spare, place = room[0], room[1], room[2], room[3], room[4]
    # Two vectors fix the rotation, and so place the third to within a few strains of its height.
    _fill_frame(source[0], source[1], frame)
    third = times(source[2:], inverse(frame))
    slack, product = 3 * (stretch - 1) * abs(third[0, 2]), dot(source[0], source[1])
    skew = (stretch**2 - 1) * math.sqrt(dot(source[0], source[0]) * dot(source[1], source[1]))
    undo, thirds = inverse(source), np.empty((8, 3))
    before, after = transposed(target_dual), reciprocal(source_dual)
    a_sure, b_possible = reciprocal(a.sure), transposed(b.possible)
    b_sure, a_possible = reciprocal(b.sure), transposed(a.possible)
    for i in range(len(us)):
        for j in range(len(vs)):
            if abs(dot(us[i], vs[j]) - product) > skew:
                continue
            _fill_frame(us[i], vs[j], frame)
            multiply(third, frame, place)
            count = _fill_shell(target, normals, place[0], 0.0, slack, thirds)
            if count > len(thirds):
                thirds = np.empty((count, 3))
                _fill_shell(target, normals, place[0], 0.0, slack, thirds)
            for k in range(count):
                for axis in range(3):
                    chosen[0, axis], chosen[1, axis] = firsts[i, axis], seconds[j, axis]
                    chosen[2, axis] = thirds[k, axis]
                if index_of(chosen) * target_sites != source_sites:
                    continue
                multiply(undo, chosen, cartesian)
                multiply(cartesian, target, cartesian)
                found = principal_strain(cartesian, spare)
                if found > stretch - 1 or det(cartesian) < 0:
                    continue
                matrix = inverse(chosen)
                multiply(before, matrix, spare)
                multiply(spare, after, matrix)
                multiply(a_sure, matrix, spare)
                multiply(spare, b_possible, spare)
                if is_whole(spare) and (
                    refinement == 1 or is_whole(times(times(b_sure, inverse(matrix)), a_possible))
                ):
                    maps.append(matrix)
                    strains.append(found)
    return maps, strains
