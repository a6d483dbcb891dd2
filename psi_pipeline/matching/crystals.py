"""Group crystals: the index proposes, Ψ filters, and confirmation in 3D decides."""

import math
import mmap

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.crystals.confirm import confirm, measure, same_composition
from psi_pipeline.crystals.model import Crystals, crystal_at
from psi_pipeline.crystals.projection import compare_psi
from psi_pipeline.crystals.sketch import (
    BLOCK_SITES,
    FINE_SKETCH,
    Cells,
    describe_cell,
    feature_reach,
    sketches_agree,
)
from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.kernels import Array, borrowed, kernel, leaf
from psi_pipeline.matching.tree import Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.matching.verdicts import NEW, SETTLED, Verdicts, block_offsets, no_verdicts
from psi_pipeline.settings import Settings

_FEW = 4  # pairs, which are quicker to confirm than to sketch again


@leaf
def _is_sketched(cells: Cells, row: int) -> bool:
    return cells.sketch_offsets[row] < cells.sketch_offsets[row + 1]


@kernel
def _candidates(
    tree: Tree,
    cells: Cells,
    owners: Array,
    row: int,
    block: tuple[int, int, int],
    tolerance: float,
    every_cell: bool,
    work: tuple[Array, Array, Array],
    counts: Array,
) -> list[int]:
    """The pairs of cells, of this row and of kept rows, that pass the index and the Ψ filter.

    Each is one number, theirs * cells + mine. `block` is its range of slots, and its sites.
    """
    offsets, _, features, sketch_offsets, sketches = cells
    stack, found, proposed = work
    passed = [0][:0]
    for mine in range(offsets[row], offsets[row + 1]):
        if features[mine, 0] != block[2]:
            continue
        my_row = sketch_offsets[row] + mine - offsets[row]
        for i in range(find_overlaps(tree, mine, block[0], block[1], stack, found)):
            theirs, other = found[i], owners[found[i]]
            is_repeat = proposed[other] == row
            counts[1] += not is_repeat
            proposed[other] = row
            their_row = sketch_offsets[other] + theirs - offsets[other]
            if _is_sketched(cells, row) and _is_sketched(cells, other):
                one, two, reach = sketches[my_row], sketches[their_row], tree.reach[mine]
                if not sketches_agree(features[mine], one, features[theirs], two, tolerance, reach):
                    continue
            elif is_repeat and not every_cell:
                continue
            passed.append(theirs * len(owners) + mine)
    return passed


@kernel
def _sifted(
    passed: list[int],
    crystals: Crystals,
    cells: Cells,
    owners: Array,
    fine: tuple[Array, Array],
    limits: tuple[float, float],
) -> Array:
    """The pairs, earliest kept record first. Many must also agree in their fine sketches."""
    (features, sketches), pairs, count = fine, np.empty(len(passed), np.int64), 0
    for pair in passed:
        theirs, mine = divmod(pair, len(owners))
        if (
            len(passed) > _FEW
            and _is_sketched(cells, owners[theirs])
            and _is_sketched(cells, owners[mine])
        ):
            for cell in (theirs, mine):
                if features[cell, 0] == 0:
                    describe_cell(
                        crystal_at(crystals, owners[cell]),
                        cells.duals[cell],
                        features[cell],
                        sketches[cell],
                    )
            one, two, reach = sketches[mine], sketches[theirs], feature_reach(limits[1])
            if not sketches_agree(features[mine], one, features[theirs], two, limits[0], reach):
                continue
        pairs[count] = pair
        count += 1
    sort_in_place(pairs[:count])
    return pairs[:count]


@kernel
def _group(
    crystals: Crystals,
    cells: Cells,
    tree: Tree,
    owners: Array,
    fine: tuple[Array, Array],
    blocks: Array,
    names: Array,
    roles: Array,
    limits: tuple[float, float],
    mirrors: bool,
    psi_only: bool,
) -> Verdicts:
    crystals, cells, tree, owners, fine = borrowed((crystals, cells, tree, owners, fine))
    tolerance, strain = limits
    verdicts, total = no_verdicts(len(roles)), len(owners)
    targets, lookalikes, measures, counts = verdicts
    work = (np.empty((130, 2), np.int64), np.empty(total, np.int64), targets.copy())
    # Two records can share many blocks. This remembers most of the pairs that failed in one.
    failures = np.zeros(min(len(roles) ** 2, 2**20) + 1, np.int64)
    for block in range(len(blocks) - 1):
        sites, kept = names[0, blocks[block]] & BLOCK_SITES, 0
        slots = (cells.offsets[blocks[block]], cells.offsets[blocks[block + 1]], sites)
        for row in range(blocks[block], blocks[block + 1]):
            if roles[row] != SETTLED and kept:
                counts[0] += kept
                passed = _candidates(
                    tree, cells, owners, row, slots, tolerance, psi_only, work, counts
                )
                last = -1
                for pair in _sifted(passed, crystals, cells, owners, fine, limits):
                    other, out = owners[pair // total], measures[row]
                    both = mix(mix(0, names[1, other]), names[1, row])
                    if (other == last and not psi_only) or failures[both % len(failures)] == both:
                        continue
                    counts[2] += other != last
                    a, b, last = crystal_at(crystals, other), crystal_at(crystals, row), other
                    if psi_only:
                        theirs, mine = cells.duals[pair // total], cells.duals[pair % total]
                        if not same_composition(a, b):
                            continue
                        found, out[0], out[2] = compare_psi(a, theirs, b, mine, tolerance, strain)
                    else:
                        fit = confirm(a, b, tolerance, strain, mirrors)
                        found = fit.found
                        if found:
                            out[1], out[2], out[4] = fit.distance, fit.strain, fit.mirrored
                            out[0], out[3] = measure(a, b, fit)
                        else:
                            failures[both % len(failures)] = both
                            lookalikes[row] = other if lookalikes[row] < 0 else lookalikes[row]
                    if found:
                        targets[row] = other
                        counts[3] += 1
                        break
            if roles[row] == SETTLED or (roles[row] == NEW and targets[row] < 0):
                kept += 1
                for cell in range(cells.offsets[row], cells.offsets[row + 1]):
                    if cells.features[cell, 0] == sites:
                        switch_on(tree, cell, slots[0], slots[1])
    return verdicts


def group_crystals(
    crystals: Crystals, cells: Cells, hashes: Array, refs: Array, roles: Array, settings: Settings
) -> Verdicts:
    """Rows come block by block, each in order. `hashes` name their blocks, and `refs` records."""
    blocks, names = block_offsets(hashes), np.stack([hashes, refs])
    limits = float(settings.tolerance), float(settings.strain)
    reach = np.full(len(cells.features), feature_reach(limits[1]))
    tree = build_tree(cells.features, reach, cells.offsets[blocks])
    owners = np.repeat(np.arange(len(roles)), np.diff(cells.offsets))
    mirrors, psi_only = not settings.keep_mirrors, settings.match == "psi"
    # A plain mapping takes memory only for the rows that are filled; numpy would use huge pages.
    room = np.frombuffer(mmap.mmap(-1, len(owners) * math.prod(FINE_SKETCH)), np.uint8)
    fine = np.zeros((len(owners), FINE_SKETCH[0] + 2)), room.reshape(-1, *FINE_SKETCH)
    return _group(
        crystals, cells, tree, owners, fine, blocks, names, roles, limits, mirrors, psi_only
    )
