"""Index keys and the Ψ filter for each cell that a crystal could reduce to.

Both bounds hold at the full limits, so neither drops a pair that confirmation would accept.
"""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.crystals.lattice import (
    det,
    dot,
    index_of,
    lattices_between,
    put,
    widest_planes,
)
from psi_pipeline.crystals.model import Crystal, Crystals, crystal_at, formula_units, species_runs
from psi_pipeline.crystals.occupancy import split_by_majors
from psi_pipeline.crystals.projection import DIRECTIONS
from psi_pipeline.density.spans import fill_spans, sort_in_place
from psi_pipeline.kernels import Bytes, Floats, Ints, borrowed, kernel, leaf

FEATURES = DIRECTIONS + 2  # sites in the cell, then the logarithms of 8 spacings
# A sketch is (directions, probes, quantiles). Each cell stores a small one. The fine one is made
# when that lets many pairs through, as it does among orderings of one alloy.
SKETCH, FINE_SKETCH = (DIRECTIONS, 4, 8), (13, 16, 16)
BLOCK_SITES = 2**17 - 1  # a mask: the low bits of a block give the sites of the cells it is for
_MOST_SKETCHES = 32  # a record with more cells goes unsketched, and passes the filter


class Cells(NamedTuple):
    """The cells of many crystals; crystal i owns those from offsets[i] to offsets[i + 1]."""

    offsets: Ints
    duals: Floats  # (cells, 3, 3)
    features: Floats  # (cells, FEATURES)
    sketch_offsets: Ints  # by crystal, into `sketches`: a row for each of its cells, or none
    sketches: Bytes  # (rows, *SKETCH)


@kernel
def describe_cell(crystal: Crystal, dual: Floats, features: Floats, sketch: Bytes) -> None:
    """Fill in a cell's features, and its sketch unless that has no directions.

    The sketch holds quantiles of a few D_k along each direction, in 255ths of the period. Its
    probes take each element's own sites, and then all sites, as points. The choice depends only
    on the cell's contents, so matching cells are probed alike.
    """
    n, copies, (directions, probes, quantiles) = len(crystal.species), index_of(dual), sketch.shape
    millers, spacings = widest_planes(dual, crystal.cell, len(features) - 1)
    features[0] = n // copies
    for i in range(len(spacings)):
        features[1 + i] = math.log(spacings[i])
    if directions == 0:
        return
    runs, channels, count = species_runs(crystal.species), np.empty((probes, 2), np.int64), 0
    for run in range(len(runs) - 1):
        if count < probes - 1 and len(runs) > 2 and runs[run + 1] - runs[run] > copies:
            channels[count, 0], channels[count, 1] = runs[run], runs[run + 1]
            count += 1
    channels[count, 0], channels[count, 1] = 0, n
    count += 1
    room = np.empty((2, n))
    for channel in range(count):
        low, size = channels[channel, 0], channels[channel, 1] - channels[channel, 0]
        phases, spans = room[0][:size], room[1][:size]
        for direction in range(directions):
            for i in range(size):
                phase = dot(crystal.fractional[low + i], millers[direction])
                phases[i] = phase - np.floor(phase)
            sort_in_place(phases)
            for probe in range(channel, probes, count):
                # Orders up to half the sites, which say all for points, spread by the golden ratio.
                k = 1 + int((0.6 + 0.618 * (probe // count)) % 1 * (size // copies // 2))
                fill_spans(phases, phases, 1.0, k * copies, spans)
                sort_in_place(spans)
                for q in range(quantiles):
                    span = spans[min(size - 1, q * size // (quantiles - 1))]
                    sketch[direction, probe, q] = int(span * 255 + 0.5)


@kernel
def find_cells(crystals: Crystals) -> Cells:
    crystals = borrowed(crystals)
    count = len(crystals.lattices)
    offsets, sketch_offsets = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    found = []
    for record in range(count):
        for dual in lattices_between(crystals.lattices[record, 1], crystals.lattices[record, 2]):
            found.append(dual)
        offsets[record + 1] = len(found)
        cells = offsets[record + 1] - offsets[record]
        sketch_offsets[record + 1] = sketch_offsets[record] + cells * (cells <= _MOST_SKETCHES)
    duals, features = np.empty((len(found), 3, 3)), np.empty((len(found), FEATURES))
    sketches = np.empty((sketch_offsets[count], SKETCH[0], SKETCH[1], SKETCH[2]), np.uint8)
    nothing = np.empty((0, 0, 0), np.uint8)
    for record in range(count):
        for cell in range(offsets[record], offsets[record + 1]):
            put(duals[cell], found[cell])
            row = sketch_offsets[record] + cell - offsets[record]
            sketch = sketches[row] if row < sketch_offsets[record + 1] else nothing
            describe_cell(crystal_at(crystals, record), duals[cell], features[cell], sketch)
    return Cells(offsets, duals, features, sketch_offsets, sketches)


@leaf
def feature_reach(strain: float) -> float:
    """Matching cells' features differ by at most twice this: strain bounds every spacing's."""
    return math.log1p(strain) / 2 + 1e-8


@kernel
def composition_hash(species: Ints) -> int:
    """Of the proportions of sorted species."""
    runs, units, state = species_runs(species), formula_units(species), 0
    for run in range(len(runs) - 1):
        state = mix(mix(state, species[runs[run]]), (runs[run + 1] - runs[run]) // units)
    return state


@kernel
def _blocks_by_species(crystals: Crystals, cells: Cells, strain: float) -> tuple[Ints, Ints]:
    count, reach = len(crystals.lattices), 3 * feature_reach(strain)
    width = max(16 * reach, 0.02)
    offsets, blocks = np.zeros(count + 1, np.int64), np.empty(2 * len(cells.duals), np.int64)
    for record in range(count):
        crystal = crystal_at(crystals, record)
        composition = composition_hash(crystal.species)
        volume = math.log(abs(det(crystal.cell)) / len(crystal.species))
        at = offsets[record]
        for cell in range(cells.offsets[record], cells.offsets[record + 1]):
            for side in (-reach, reach):
                band = math.floor((volume + side) / width)
                sites = int(cells.features[cell, 0])
                blocks[at] = mix(mix(composition, sites), band) & ~BLOCK_SITES | sites
                earlier = offsets[record]
                while blocks[earlier] != blocks[at]:
                    earlier += 1
                at += earlier == at
        offsets[record + 1] = at
    return offsets, blocks[: offsets[count]]


def find_blocks(crystals: Crystals, cells: Cells, strain: float) -> tuple[Ints, Ints]:
    """(offsets, hashes) of each crystal's blocks. Crystals that match share at least one.

    A block is a composition, a number of sites and a band of volume per site. Where there are
    shares, the major elements stand for the composition.
    """
    blocks = _blocks_by_species(crystals, cells, strain)
    if not len(crystals.shares):
        return blocks
    return split_by_majors(*blocks, crystals.share_offsets, crystals.shares, BLOCK_SITES)


@leaf
def _within(one: Bytes, other: Bytes, bound: int) -> bool:
    for probe in range(one.shape[0]):
        for q in range(one.shape[1]):
            if abs(np.int64(one[probe, q]) - np.int64(other[probe, q])) > bound:
                return False
    return True


@leaf
def _has_partners(
    features: Floats,
    sketch: Bytes,
    their_features: Floats,
    theirs: Bytes,
    tolerance: float,
    reach: float,
) -> bool:
    """A direction so near the cut that its partner may not be in the sketch is passed over."""
    for i in range(len(sketch)):
        spacing = features[1 + i]
        if spacing - 2 * reach <= their_features[1 + len(sketch)]:
            break
        # Phases do not change under strain, so a span moves by at most 2 * tolerance / d.
        bound, j = int(255 * 2 * (tolerance + 1e-7) * math.exp(-spacing)) + 1, 0
        while j < len(sketch) and not (
            abs(spacing - their_features[1 + j]) <= 2 * reach
            and _within(sketch[i], theirs[j], bound)
        ):
            j += 1
        if j == len(sketch):
            return False
    return True


@leaf
def sketches_agree(
    features: Floats,
    sketch: Bytes,
    their_features: Floats,
    theirs: Bytes,
    tolerance: float,
    reach: float,
) -> bool:
    """The Ψ filter: each direction of either cell has a partner in the other."""
    return _has_partners(features, sketch, their_features, theirs, tolerance, reach) and (
        _has_partners(their_features, theirs, features, sketch, tolerance, reach)
    )
