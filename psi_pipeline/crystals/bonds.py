"""Tell apart orderings of one lattice by their graphs of near neighbours.

If no distance in a crystal lies near a cutoff, every crystal that matches it has the same graph
at that cutoff. So a hash of the graph, which as a verdict would be unsafe, is safe as a filter.
"""

import math

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.crystals.lattice import dot, reciprocal, squared_length
from psi_pipeline.crystals.model import Crystal, Crystals, crystal_at
from psi_pipeline.kernels import Flags, Floats, Ints, borrowed, kernel, leaf

_ROUNDS = 4  # of passing colours along the bonds
_FARTHEST = 6.0  # Å
_ENOUGH_NEIGHBOURS = 8


@leaf
def _fill_bonds(crystal: Crystal, spans: Floats, reach: float, ends: Ints, lengths: Floats) -> int:
    """Count the bonds within reach, each once, and write those that fit. `spans` is it in cells."""
    sites, count = crystal.fractional, 0
    for i in range(len(sites)):
        for j in range(i + 1):
            x, y, z = (
                sites[j, 0] - sites[i, 0],
                sites[j, 1] - sites[i, 1],
                sites[j, 2] - sites[i, 2],
            )
            for a in range(math.ceil(-x - spans[0]), math.floor(spans[0] - x) + 1):
                for b in range(math.ceil(-y - spans[1]), math.floor(spans[1] - y) + 1):
                    for c in range(math.ceil(-z - spans[2]), math.floor(spans[2] - z) + 1):
                        if i == j and (a, b, c) <= (0, 0, 0):
                            continue
                        square = squared_length(x + a, y + b, z + c, crystal.cell)
                        if square <= reach * reach:
                            if count < len(lengths):
                                ends[count, 0], ends[count, 1] = i, j
                                lengths[count] = math.sqrt(square)
                            count += 1
    return count


@kernel
def _bonds(crystal: Crystal, reach: float) -> tuple[Ints, Floats]:
    normals, spans, room = reciprocal(crystal.cell), np.empty(3), 10 * len(crystal.species)
    for axis in range(3):
        spans[axis] = reach * math.sqrt(dot(normals[axis], normals[axis]))
    while True:
        ends, lengths = np.empty((room, 2), np.int64), np.empty(room)
        count = _fill_bonds(crystal, spans, reach, ends, lengths)
        if count <= room:
            return ends[:count], lengths[:count]
        room = count


@kernel
def _graph_hash(species: Ints, ends: Ints, lengths: Floats, cutoff: float) -> int:
    """Colour refinement. Only the extreme colours enter, so a supercell has the same hash."""
    colours, around = np.empty_like(species), np.empty_like(species)
    for i in range(len(species)):
        colours[i], around[i] = mix(0, species[i]), 0
    for _ in range(_ROUNDS):
        for bond in range(len(lengths)):
            if lengths[bond] < cutoff:
                around[ends[bond, 0]] += colours[ends[bond, 1]]
                around[ends[bond, 1]] += colours[ends[bond, 0]]
        for i in range(len(species)):
            colours[i], around[i] = mix(mix(1, colours[i]), around[i]), 0
    least = most = colours[0]
    for colour in colours:
        least, most = min(least, colour), max(most, colour)
    return mix(least, most)


@kernel
def _graphs(crystals: Crystals, cutoff: float, margin: float, counts: Ints) -> tuple[Ints, Flags]:
    """Each crystal's hash, and whether it is clear. Adds all lengths to the histogram `counts`."""
    crystals = borrowed(crystals)
    count, reach = len(crystals.lattices), cutoff + margin
    hashes, is_clear = np.empty(count, np.int64), np.empty(count, np.bool_)
    for row in range(count):
        crystal = crystal_at(crystals, row)
        ends, lengths = _bonds(crystal, reach)
        hashes[row], is_clear[row] = _graph_hash(crystal.species, ends, lengths, cutoff), True
        for length in lengths:
            is_clear[row] &= length < cutoff - margin
            counts[min(int(length / reach * len(counts)), len(counts) - 1)] += 1
    return hashes, is_clear


def _margin(cutoff: float, tolerance: float, strain: float) -> float:
    """More than a distance near the cutoff can change in a match."""
    return (2 * tolerance + strain * cutoff) * (1 + strain) + 1e-6


def clear_cutoff(sample: Crystals, tolerance: float, strain: float) -> float | None:
    """The middle of a gap that most of the sample has: the first with enough neighbours below."""
    counts = np.zeros((len(sample.lattices), 600), np.int64)
    for i, histogram in enumerate(counts):
        _graphs(sample.only(i), _FARTHEST, 0.0, histogram)
    below, step = np.cumsum(counts, axis=1), _FARTHEST / counts.shape[1]
    bins = np.arange(counts.shape[1])
    margins = np.array([int(_margin(i * step, tolerance, strain) / step) + 2 for i in bins])
    near = below[:, np.minimum(bins + margins, bins[-1])] - below[:, np.maximum(bins - margins, 0)]
    neighbours = 2 * below.sum(axis=0) / len(sample.species)
    is_gap = ((near == 0).mean(axis=0) > 0.7) & (neighbours >= 1) & (bins + margins < len(bins))
    gaps = np.flatnonzero(np.diff(is_gap, prepend=False, append=False)).reshape(-1, 2)
    middles = gaps.sum(axis=1) // 2
    if not len(middles):
        return None
    enough = middles[neighbours[middles] >= _ENOUGH_NEIGHBOURS]
    return float((enough[0] if len(enough) else middles[-1]) * step)


def graph_classes(crystals: Crystals, cutoff: float, tolerance: float, strain: float) -> Ints:
    """Crystals that match are in one class. Those that are not clear pool their classes."""
    margin = _margin(cutoff, tolerance, strain)
    hashes, is_clear = _graphs(crystals, cutoff, margin, np.zeros(1, np.int64))
    return np.where(np.isin(hashes, hashes[~is_clear]), 0, hashes)
