"""Group event sequences: the index proposes, Ψ filters, and a shift confirms."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import offsets_of
from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.events.model import Limits, Sequences, motif_at
from psi_pipeline.events.sketch import index_keys
from psi_pipeline.kernels import Ints, borrowed, kernel, leaf
from psi_pipeline.matching.gather import stable_order
from psi_pipeline.matching.tree import STACK, Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.matching.verdicts import NEW, QUERY, STANDING, PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings

_CLASS_BITS = 24  # of `psi_hash`; a clash only costs time


class _Classes(NamedTuple):
    """Rows that can match only each other: order[offsets[i] : offsets[i + 1]], earliest first."""

    order: Ints
    offsets: Ints


def _classes(sequences: Sequences, blocks: Ints, limits: Limits) -> _Classes:
    """The blocks; where all of a block's times are exact, cut up by `psi_hash`."""
    count, sizes = len(sequences.slacks), np.diff(blocks)
    if limits.tolerance > 0 or not count:
        return _Classes(np.arange(count), blocks)
    is_exact = np.repeat(np.maximum.reduceat(sequences.slacks, blocks[:-1]) == 0, sizes)
    hashes = (sequences.hashes[:, 0] & (2**_CLASS_BITS - 1)) * is_exact
    keys = np.repeat(np.arange(len(sizes)), sizes) << _CLASS_BITS | hashes
    order = stable_order(keys)
    return _Classes(order, np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1)))


def _pairs_in(blocks: Ints, roles: Ints, verdicts: Verdicts) -> int:
    """Each row that was looked up, with each earlier kept row of its block."""
    before = offsets_of((roles != QUERY) & (verdicts.targets < 0))
    in_block = before[:-1] - np.repeat(before[blocks[:-1]], np.diff(blocks))
    return int(in_block[roles != STANDING].sum())


@leaf
def _are_exact(sequences: Sequences, row: int, other: int, limits: Limits) -> bool:
    return limits.tolerance == 0 and sequences.slacks[row] == 0 and sequences.slacks[other] == 0


@leaf
def _hashes_agree(hashes: Ints, row: int, other: int) -> bool:
    return hashes[row, 0] == hashes[other, 0] and hashes[row, 1] == hashes[other, 1]


@kernel
def _match_leaders(
    sequences: Sequences, classes: _Classes, roles: Ints, limits: Limits, verdicts: Verdicts
) -> int:
    """Confirm exact rows with the first kept row of their class, and count the matches.

    Nearly all of a class are copies of that row, and so need no index.
    """
    order, offsets = classes
    sequences, verdicts = borrowed((sequences, verdicts))
    measures, confirmed = verdicts.measures, 0
    for number in range(len(offsets) - 1):
        leader = -1
        for row in order[offsets[number] : offsets[number + 1]]:
            if leader < 0:
                leader = -1 if roles[row] == QUERY else row
            elif (
                roles[row] != STANDING
                and _are_exact(sequences, row, leader, limits)
                and _hashes_agree(sequences.hashes, row, leader)
            ):
                fit = confirm(motif_at(sequences, leader), motif_at(sequences, row), limits)
                if fit.found:
                    verdicts.targets[row], confirmed = leader, confirmed + 1
                    measures.psi_distance[row], measures.distance[row] = 0.0, fit.distance
                    measures.shift[row], measures.mirrored[row] = fit.shift, fit.mirrored
    return confirmed


def _undecided(classes: _Classes, verdicts: Verdicts) -> _Classes:
    """Less the rows that have matched, and the classes in which that leaves only one."""
    is_open = verdicts.targets[classes.order] < 0
    sizes = np.diff(offsets_of(is_open)[classes.offsets])
    is_open &= np.repeat(sizes > 1, np.diff(classes.offsets))
    return _Classes(classes.order[is_open], offsets_of(sizes[sizes > 1]))


@kernel
def _group(
    sequences: Sequences,
    tree: Tree,
    classes: _Classes,
    roles: Ints,
    limits: Limits,
    verdicts: Verdicts,
) -> PairCounts:
    """The tree's points are the rows in the order of `classes`."""
    order, blocks = classes
    sequences, tree, verdicts = borrowed((sequences, tree, verdicts))
    targets, lookalikes, measures, _ = verdicts
    stack, found = np.empty(STACK, np.int64), np.empty(len(roles), np.int64)
    from_index = past_psi = confirmed = 0
    for block in range(len(blocks) - 1):
        low, high, kept = blocks[block], blocks[block + 1], 0
        for point in range(low, high):
            row, count = order[point], 0
            if roles[row] != STANDING and kept:
                count = find_overlaps(tree, point, low, high, stack, found)
                from_index += count
                sort_in_place(found[:count])  # the earliest kept record first
            for i in range(count):
                other = order[found[i]]
                exact = _are_exact(sequences, row, other, limits)
                if exact and not _hashes_agree(sequences.hashes, row, other):
                    continue
                past_psi += 1
                a, b = motif_at(sequences, other), motif_at(sequences, row)
                if not limits.psi_only:  # confirming is cheaper than the Ψ distance, and implies it
                    fit = confirm(a, b, limits)
                    if not fit.found:
                        lookalikes[row] = other if lookalikes[row] < 0 else lookalikes[row]
                        continue
                    measures.distance[row], measures.shift[row] = fit.distance, fit.shift
                    measures.mirrored[row] = fit.mirrored
                measures.psi_distance[row] = 0.0 if exact else psi_distance(a, b, limits)
                if measures.psi_distance[row] <= limits.tolerance or not limits.psi_only:
                    targets[row] = other
                    confirmed += 1
                    break
            if roles[row] == STANDING or (roles[row] == NEW and targets[row] < 0):
                kept += 1
                switch_on(tree, point, low, high)
    return PairCounts(0, from_index, past_psi, confirmed)


def group_sequences(
    sequences: Sequences, rows: Rows, settings: Settings
) -> tuple[Verdicts, PairCounts]:
    limits = Limits.of(settings)
    blocks, verdicts = rows.block_offsets(), Verdicts.blank(len(rows.roles))
    classes, copies = _classes(sequences, blocks, limits), 0
    if limits.tolerance == 0 and not limits.psi_only:
        copies = _match_leaders(sequences, classes, rows.roles, limits, verdicts)
    classes = _undecided(classes, verdicts)
    tree = build_tree(*index_keys(sequences.take(classes.order), limits), classes.offsets)
    counts = _group(sequences, tree, classes, rows.roles, limits, verdicts)
    in_blocks = _pairs_in(blocks, rows.roles, verdicts)
    return verdicts, counts.plus(PairCounts(in_blocks, copies, copies, copies))
