"""Group event sequences: the index proposes, Ψ filters, and a shift confirms."""

import numpy as np

from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.events.model import HASH_0, HASH_1, SLACK, Sequences, motif_at
from psi_pipeline.events.sketch import find_features
from psi_pipeline.kernels import Array, borrowed, kernel
from psi_pipeline.matching.tree import Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.matching.verdicts import NEW, SETTLED, Verdicts, block_offsets, no_verdicts
from psi_pipeline.settings import Settings


@kernel
def _group(
    sequences: Sequences,
    tree: Tree,
    blocks: Array,
    roles: Array,
    tolerance: float,
    scale_free: bool,
    mirrors: bool,
    psi_only: bool,
) -> Verdicts:
    sequences, tree = borrowed((sequences, tree))
    verdicts, whole, real = no_verdicts(len(roles)), sequences.whole, sequences.real
    targets, lookalikes, measures, counts = verdicts
    stack, found = np.empty((130, 2), np.int64), np.empty(len(roles), np.int64)
    for block in range(len(blocks) - 1):
        low, high, kept = blocks[block], blocks[block + 1], 0
        for row in range(low, high):
            count = 0
            if roles[row] != SETTLED and kept:
                count = find_overlaps(tree, row, low, high, stack, found)
                counts[0] += kept
                counts[1] += count
                sort_in_place(found[:count])  # the earliest kept record first
            for i in range(count):
                other, out = found[i], measures[row]
                exact = tolerance == 0 and real[row, SLACK] == 0 and real[other, SLACK] == 0
                if exact and (
                    whole[row, HASH_0] != whole[other, HASH_0]
                    or whole[row, HASH_1] != whole[other, HASH_1]
                ):
                    continue
                counts[2] += 1
                a, b = motif_at(sequences, other), motif_at(sequences, row)
                if not psi_only:  # confirming is cheaper than the full Ψ distance, and implies it
                    fit = confirm(a, b, tolerance, scale_free, mirrors)
                    if not fit.found:
                        lookalikes[row] = other if lookalikes[row] < 0 else lookalikes[row]
                        continue
                    out[1], out[3], out[4] = fit.distance, fit.shift, fit.mirrored
                out[0] = 0.0 if exact else psi_distance(a, b, scale_free)
                if out[0] <= tolerance or not psi_only:
                    targets[row] = other
                    counts[3] += 1
                    break
            if roles[row] == SETTLED or (roles[row] == NEW and targets[row] < 0):
                kept += 1
                switch_on(tree, row, low, high)
    return verdicts


def group_sequences(
    sequences: Sequences, hashes: Array, roles: Array, settings: Settings
) -> Verdicts:
    """Rows come block by block, each in order. `hashes` name their blocks."""
    blocks = block_offsets(hashes)
    tolerance, scale_free = settings.event_tolerance, settings.scale_free
    mirrors, psi_only = not settings.keep_mirrors, settings.match == "psi"
    tree = build_tree(*find_features(sequences, tolerance, scale_free, psi_only), blocks)
    return _group(sequences, tree, blocks, roles, tolerance, scale_free, mirrors, psi_only)
