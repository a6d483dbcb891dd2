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
from psi_pipeline.crystals.model import Crystal, Crystals, crystal_at, species_runs
from psi_pipeline.crystals.projection import DIRECTIONS
from psi_pipeline.density.spans import fill_spans, sort_in_place
from psi_pipeline.kernels import Array, borrowed, kernel, leaf

FEATURES = DIRECTIONS + 2  # sites in the cell, then the logarithms of 8 spacings
_PROBES, _QUANTILES = 4, 8
_BYTES = _PROBES * _QUANTILES  # for one direction
SKETCH_BYTES = DIRECTIONS * _BYTES
_MOST_SKETCHES = 32  # a record with more cells goes unsketched, and passes the filter


class Cells(NamedTuple):
    """The cells of many crystals; crystal i owns those from offsets[i] to offsets[i + 1]."""

    offsets: Array
    duals: Array  # (cells, 3, 3)
    features: Array  # (cells, FEATURES)
    sketch_offsets: Array  # by crystal, into `sketches`: a row for each of its cells, or none
    sketches: Array  # (rows, SKETCH_BYTES)


@kernel
def _sketch(crystal: Crystal, copies: int, millers: Array, out: Array) -> None:
    """Quantiles of a few D_k along each direction, in 255ths of the period.

    The probes take each element's own sites, and then all sites, as points. The choice depends
    only on the cell's contents, so matching cells are probed alike.
    """
    n, runs = len(crystal.species), species_runs(crystal.species)
    channels, count = np.empty((_PROBES, 2), np.int64), 0
    for run in range(len(runs) - 1):
        if count < _PROBES - 1 and len(runs) > 2 and runs[run + 1] - runs[run] > copies:
            channels[count, 0], channels[count, 1] = runs[run], runs[run + 1]
            count += 1
    channels[count, 0], channels[count, 1] = 0, n
    count += 1
    room = np.empty((2, n))
    for direction in range(DIRECTIONS):
        for channel in range(count):
            low, size = channels[channel, 0], channels[channel, 1] - channels[channel, 0]
            phases, spans = room[0][:size], room[1][:size]
            for i in range(size):
                phase = dot(crystal.fractional[low + i], millers[direction])
                phases[i] = phase - np.floor(phase)
            sort_in_place(phases)
            sites = size // copies
            for probe in range(channel, _PROBES, count):
                k = max(1, ((sites + 2) // 3, 1, sites // 2, (sites + 3) // 5)[probe // count])
                fill_spans(phases, phases, 1.0, k * copies, spans)
                sort_in_place(spans)
                for q in range(_QUANTILES):
                    span = spans[min(size - 1, q * size // (_QUANTILES - 1))]
                    out[direction * _BYTES + probe * _QUANTILES + q] = int(span * 255 + 0.5)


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
    sketches = np.empty((sketch_offsets[count], SKETCH_BYTES), np.uint8)
    for record in range(count):
        crystal = crystal_at(crystals, record)
        for cell in range(offsets[record], offsets[record + 1]):
            put(duals[cell], found[cell])
            copies = index_of(duals[cell])
            millers, spacings = widest_planes(duals[cell], crystal.cell, DIRECTIONS + 1)
            features[cell, 0] = len(crystal.species) // copies
            for i in range(DIRECTIONS + 1):
                features[cell, 1 + i] = math.log(spacings[i])
            row = sketch_offsets[record] + cell - offsets[record]
            if row < sketch_offsets[record + 1]:
                _sketch(crystal, copies, millers, sketches[row])
    return Cells(offsets, duals, features, sketch_offsets, sketches)


@leaf
def feature_reach(strain: float) -> float:
    """Matching cells' features differ by at most twice this: strain bounds every spacing's."""
    return math.log1p(strain) / 2 + 1e-8


@kernel
def composition_hash(species: Array) -> tuple[int, int]:
    """Of sorted species: a hash of their proportions, and how many formula units there are."""
    runs, units, state = species_runs(species), 0, 0
    for run in range(len(runs) - 1):
        units = math.gcd(units, runs[run + 1] - runs[run])
    for run in range(len(runs) - 1):
        state = mix(mix(state, species[runs[run]]), (runs[run + 1] - runs[run]) // units)
    return state, units


@kernel
def find_blocks(crystals: Crystals, cells: Cells, strain: float) -> tuple[Array, Array]:
    """(offsets, hashes) of each crystal's blocks. Crystals that match share at least one.

    A block is a composition, a number of sites and a band of volume per site.
    """
    count, reach = len(crystals.lattices), 3 * feature_reach(strain)
    width = max(16 * reach, 0.02)
    offsets, blocks = np.zeros(count + 1, np.int64), np.empty(2 * len(cells.duals), np.int64)
    for record in range(count):
        crystal = crystal_at(crystals, record)
        composition, _ = composition_hash(crystal.species)
        volume = math.log(abs(det(crystal.cell)) / len(crystal.species))
        at = offsets[record]
        for cell in range(cells.offsets[record], cells.offsets[record + 1]):
            for side in (-reach, reach):
                band = math.floor((volume + side) / width)
                blocks[at] = mix(mix(composition, int(cells.features[cell, 0])), band)
                earlier = offsets[record]
                while blocks[earlier] != blocks[at]:
                    earlier += 1
                at += earlier == at
        offsets[record + 1] = at
    return offsets, blocks[: offsets[count]]


@leaf
def sketches_agree(
    features: Array,
    sketches: Array,
    one: tuple[int, int],
    other: tuple[int, int],
    tolerance: float,
    reach: float,
) -> bool:
    """The Ψ filter, for two (cell, sketch row): each direction of one has a partner in the other.

    A direction so near the cut that its partner may not be stored is passed over. Phases do
    not change under strain, so a site within the tolerance moves a span by 2 * tolerance / d.
    """
    (a, row_a), (b, row_b) = one, other
    for i in range(DIRECTIONS):
        spacing = features[a, 1 + i]
        if spacing - 2 * reach <= features[b, 1 + DIRECTIONS]:
            break
        bound = int(255 * 2 * (tolerance + 1e-7) * math.exp(-spacing)) + 1
        found = False
        for j in range(DIRECTIONS):
            if abs(spacing - features[b, 1 + j]) <= 2 * reach:
                byte = 0
                while byte < _BYTES and bound >= abs(
                    np.int64(sketches[row_a, i * _BYTES + byte])
                    - np.int64(sketches[row_b, j * _BYTES + byte])
                ):
                    byte += 1
                if byte == _BYTES:
                    found = True
                    break
        if not found:
            return False
    return True
