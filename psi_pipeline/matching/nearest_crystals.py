"""The nearest crystals: widen the limits step by step, until enough fits lie within them.

At each step the index and the Ψ filter of duplicates apply, at that step's limits.
"""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.closest import Scale, closest_fit, limits_at
from psi_pipeline.crystals.lattice import is_whole, put, reciprocal, times, transposed
from psi_pipeline.crystals.measures import shared_dual, shift_length
from psi_pipeline.crystals.model import Crystals, crystal_at, shares_at
from psi_pipeline.crystals.occupancy import unlike_element
from psi_pipeline.crystals.reduction import find_translations
from psi_pipeline.crystals.sketch import (
    Cells,
    composition_hash,
    feature_reach,
    find_cells,
    sketches_agree,
)
from psi_pipeline.density.spans import sorted_order
from psi_pipeline.kernels import Floats, Ints, borrowed, kernel, leaf
from psi_pipeline.matching.neighbors import Candidates, Neighbors, Wanted
from psi_pipeline.matching.tree import STACK, Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.settings import Settings

_MEASURES = ("score", "distance", "strain", "shift", "mirrored")
_GROWTH = 2**0.5  # of the limits, from one step to the next


class _Found(NamedTuple):
    """By row, nearest first."""

    others: Ints  # (rows, count); -1 where there is none
    measures: Floats  # (rows, count, _MEASURES)


class _Index(NamedTuple):
    cells: Cells
    tree: Tree
    owners: Ints  # each cell's row
    stack: Ints
    overlaps: Ints
    tried: Floats  # by row: the bound up to which it was tried with the query in hand
    tried_with: Ints  # that query


def scale_of(settings: Settings) -> Scale:
    return Scale(float(settings.tolerance), float(settings.strain), not settings.keep_mirrors)


@kernel
def compositions(crystals: Crystals) -> Ints:
    hashes = np.empty(len(crystals.lattices), np.int64)
    for row in range(len(hashes)):
        hashes[row] = composition_hash(crystal_at(crystals, row).species)
    return hashes


@kernel
def _widen(crystals: Crystals, scale: Scale, reach: float) -> None:
    tolerance, strain = limits_at(scale, reach)
    for row in range(len(crystals.lattices)):
        own = crystal_at(crystals, row)
        _, possible, _ = find_translations(own.cell, own.fractional, own.species, tolerance, strain)
        if is_whole(times(reciprocal(own.possible), transposed(possible))):
            put(own.possible, possible)


def widened(crystals: Crystals, scale: Scale, reach: float) -> Crystals:
    """With the smaller cells that each could be written in, at so many times the limits."""
    crystals = crystals._replace(lattices=crystals.lattices.copy())
    _widen(crystals, scale, float(reach))
    return crystals


@leaf
def _bound(found: _Found, row: int, level: float) -> float:
    """A fit beyond this score is of no use at this step."""
    return level if found.others[row, -1] < 0 else min(level, found.measures[row, -1, 0])


@leaf
def _make_room(found: _Found, row: int, other: int, score: float) -> int:
    """The place of a new neighbour, or -1."""
    others, measures, at = found.others[row], found.measures[row], found.others.shape[1]
    while at and (others[at - 1] < 0 or (score, other) < (measures[at - 1, 0], others[at - 1])):
        at -= 1
    for later in range(len(others) - 1, at, -1):
        others[later] = others[later - 1]
        for column in range(measures.shape[1]):
            measures[later, column] = measures[later - 1, column]
    return at if at < len(others) else -1


@leaf
def _passes_psi(
    cells: Cells, owners: Ints, mine: int, theirs: int, limits: tuple[float, float]
) -> bool:
    offsets, _, features, sketch_offsets, sketches = cells
    row, other = owners[mine], owners[theirs]
    if (
        min(
            sketch_offsets[row + 1] - sketch_offsets[row],
            sketch_offsets[other + 1] - sketch_offsets[other],
        )
        == 0
    ):
        return True
    one = sketches[sketch_offsets[row] + mine - offsets[row]]
    two = sketches[sketch_offsets[other] + theirs - offsets[other]]
    reach = feature_reach(limits[1])
    return sketches_agree(features[mine], one, features[theirs], two, limits[0], reach)


@kernel
def _proposals(index: _Index, row: int, low: int, high: int, strain: float) -> tuple[Ints, Ints]:
    """Pairs of cells, as theirs * cells + mine, and the least strain of each in billionths."""
    cells, tree, features = index.cells, index.tree, index.cells.features
    pairs, strains = [0][:0], [0][:0]
    for mine in range(cells.offsets[row], cells.offsets[row + 1]):
        tree.reach[mine] = 2 * feature_reach(strain)
        for i in range(find_overlaps(tree, mine, low, high, index.stack, index.overlaps)):
            theirs, apart = index.overlaps[i], 0.0
            for axis in range(features.shape[1]):
                apart = max(apart, abs(features[mine, axis] - features[theirs, axis]))
            pairs.append(theirs * len(features) + mine)
            strains.append(int(math.expm1(apart) * 1e9))
    both = np.empty((2, len(pairs)), np.int64)
    for i in range(len(pairs)):
        both[0, i], both[1, i] = pairs[i], strains[i]
    return both[0], both[1]


@kernel
def _try_level(
    crystals: Crystals,
    index: _Index,
    found: _Found,
    row: int,
    low: int,
    high: int,
    scale: Scale,
    level: float,
) -> None:
    pairs, strains = _proposals(index, row, low, high, limits_at(scale, level)[1])
    own, own_shares = crystal_at(crystals, row), shares_at(crystals, row)
    for i in sorted_order(strains):
        bound = _bound(found, row, level) + 1e-7
        if strains[i] / 1e9 > bound * scale.strain + 1e-7:
            break
        theirs, mine = divmod(pairs[i], len(index.owners))
        other = index.owners[theirs]
        if index.tried_with[other] == row and index.tried[other] >= bound:
            continue
        if not _passes_psi(index.cells, index.owners, mine, theirs, limits_at(scale, bound)):
            continue
        index.tried_with[other], index.tried[other] = row, bound
        neighbor, shares = crystal_at(crystals, other), (shares_at(crystals, other), own_shares)
        if len(own_shares) and unlike_element(shares[0], shares[1]) >= 0:
            continue
        score, fit, back, _, _, _ = closest_fit(neighbor, own, shares, scale, bound)
        if not fit.found:
            continue
        index.tried[other] = np.inf
        at = _make_room(found, row, other, score)
        if at >= 0:
            a, b = (own, neighbor) if back else (neighbor, own)
            shift = shift_length(b, shared_dual(a, b, fit), fit)
            found.others[row, at], values = other, found.measures[row, at]
            values[0], values[1], values[2] = score, fit.distance, fit.strain
            values[3], values[4] = shift, fit.mirrored


@kernel
def _search(
    crystals: Crystals,
    index: _Index,
    candidates: Candidates,
    scale: Scale,
    levels: Floats,
    found: _Found,
) -> None:
    crystals, index, found = borrowed((crystals, index, found))
    offsets, first_queries, excluded = candidates
    for number in range(len(first_queries)):
        low, high = index.cells.offsets[offsets[number]], index.cells.offsets[offsets[number + 1]]
        for cell in range(low, index.cells.offsets[first_queries[number]]):
            switch_on(index.tree, cell, low, high)
        for row in range(first_queries[number], offsets[number + 1]):
            if excluded[row] >= 0:
                index.tried_with[excluded[row]], index.tried[excluded[row]] = row, np.inf
            for level in levels:
                _try_level(crystals, index, found, row, low, high, scale, level)
                if found.others[row, -1] >= 0:
                    break


def nearest_crystals(
    crystals: Crystals, candidates: Candidates, wanted: Wanted, settings: Settings
) -> Neighbors:
    scale, count = scale_of(settings), len(crystals.lattices)
    crystals = widened(crystals, scale, wanted.reach)
    cells = find_cells(crystals)
    index = _Index(
        cells=cells,
        tree=build_tree(
            cells.features, np.zeros(len(cells.features)), cells.offsets[candidates.offsets]
        ),
        owners=np.repeat(np.arange(count), np.diff(cells.offsets)),
        stack=np.empty(STACK, np.int64),
        overlaps=np.empty(len(cells.features), np.int64),
        tried=np.zeros(count),
        tried_with=np.full(count, -1),
    )
    steps = max(0, math.floor(math.log(wanted.reach, _GROWTH)))
    levels = wanted.reach / _GROWTH ** np.arange(steps, -1, -1)
    shape = count, min(wanted.count, count)
    found = _Found(np.full(shape, -1), np.empty((*shape, len(_MEASURES))))
    _search(crystals, index, candidates, scale, levels, found)
    rows, ranks = np.nonzero(found.others >= 0)
    measures = dict(zip(_MEASURES, found.measures[rows, ranks].T))
    return Neighbors.of(rows, found.others[rows, ranks], **measures)
