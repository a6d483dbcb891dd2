"""Group event sequences: the index proposes, Ψ filters, and a shift confirms."""

import numpy as np

from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.events.model import Limits, Sequences, motif_at
from psi_pipeline.events.sketch import index_keys
from psi_pipeline.kernels import Ints, borrowed, kernel
from psi_pipeline.matching.tree import STACK, Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.matching.verdicts import NEW, STANDING, PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings


@kernel
def _group(
    sequences: Sequences, tree: Tree, blocks: Ints, roles: Ints, limits: Limits, verdicts: Verdicts
) -> PairCounts:
    sequences, tree, verdicts = borrowed((sequences, tree, verdicts))
    targets, lookalikes, measures, _ = verdicts
    hashes, slacks = sequences.hashes, sequences.slacks
    stack, found = np.empty(STACK, np.int64), np.empty(len(roles), np.int64)
    in_blocks = from_index = past_psi = confirmed = 0
    for block in range(len(blocks) - 1):
        low, high, kept = blocks[block], blocks[block + 1], 0
        for row in range(low, high):
            count = 0
            if roles[row] != STANDING and kept:
                count = find_overlaps(tree, row, low, high, stack, found)
                in_blocks += kept
                from_index += count
                sort_in_place(found[:count])  # the earliest kept record first
            for i in range(count):
                other = found[i]
                exact = limits.tolerance == 0 and slacks[row] == 0 and slacks[other] == 0
                if exact and (
                    hashes[row, 0] != hashes[other, 0] or hashes[row, 1] != hashes[other, 1]
                ):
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
                switch_on(tree, row, low, high)
    return PairCounts(in_blocks, from_index, past_psi, confirmed)


def group_sequences(
    sequences: Sequences, rows: Rows, settings: Settings
) -> tuple[Verdicts, PairCounts]:
    limits = Limits.of(settings)
    features, reach = index_keys(sequences, limits)
    blocks, verdicts = rows.block_offsets(), Verdicts.blank(len(rows.roles))
    tree = build_tree(features, reach, blocks)
    return verdicts, _group(sequences, tree, blocks, rows.roles, limits, verdicts)
