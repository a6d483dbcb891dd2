"""Group crystals: the index proposes, Ψ filters, and confirmation in 3D decides."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.crystals.confirm import best_fit, same_composition
from psi_pipeline.crystals.measures import measure
from psi_pipeline.crystals.model import Crystals, crystal_at, shares_at
from psi_pipeline.crystals.occupancy import unlike_element
from psi_pipeline.crystals.orderings import Orderings, fine_room, orderings_agree, orderings_of
from psi_pipeline.crystals.projection import compare_psi
from psi_pipeline.crystals.sketch import (
    BLOCK_SITES,
    Cells,
    describe_cell,
    feature_reach,
    sketches_agree,
)
from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.kernels import Bytes, Floats, Ints, borrowed, kernel, leaf
from psi_pipeline.matching.tree import STACK, Tree, build_tree, find_overlaps, switch_on
from psi_pipeline.matching.verdicts import NEW, STANDING, Measures, PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings

_FEW = 4  # pairs, which are quicker to confirm than to sketch again


class _Rules(NamedTuple):
    tolerance: float
    strain: float
    mirrors: bool
    psi_only: bool


class _Index(NamedTuple):
    """The cells of all rows, and room for looking them up."""

    cells: Cells
    tree: Tree
    owners: Ints  # each cell's row
    fine_features: Floats  # by cell; with `fine_sketches`, filled in when first needed
    fine_sketches: Bytes
    orderings: Orderings
    stack: Ints
    found: Ints
    proposed: Ints  # by row: the last row that it was proposed for


class _Block(NamedTuple):
    low: int  # its range of slots in the tree
    high: int
    sites: int  # in the cells that it is for


@leaf
def _is_sketched(sketch_offsets: Ints, row: int) -> bool:
    return sketch_offsets[row] < sketch_offsets[row + 1]


@kernel
def _candidates(index: _Index, row: int, block: _Block, rules: _Rules) -> tuple[list[int], int]:
    """The pairs of cells, of this row and of kept rows, that pass the index and the Ψ filter.

    Each is one number, theirs * cells + mine. Also returns how many rows the index proposed.
    """
    offsets, _, features, sketch_offsets, sketches = index.cells
    owners, found, proposed, tolerance = index.owners, index.found, index.proposed, rules.tolerance
    passed, proposals, is_sketched = [0][:0], 0, _is_sketched(sketch_offsets, row)
    for mine in range(offsets[row], offsets[row + 1]):
        if features[mine, 0] != block.sites:
            continue
        my_row, reach = sketch_offsets[row] + mine - offsets[row], index.tree.reach[mine]
        count = find_overlaps(index.tree, mine, block.low, block.high, index.stack, found)
        for i in range(count):
            theirs = found[i]
            other = owners[theirs]
            is_repeat = proposed[other] == row
            proposals += not is_repeat
            proposed[other] = row
            their_row = sketch_offsets[other] + theirs - offsets[other]
            if is_sketched and _is_sketched(sketch_offsets, other):
                one, two = sketches[my_row], sketches[their_row]
                if not sketches_agree(features[mine], one, features[theirs], two, tolerance, reach):
                    continue
            elif is_repeat and not rules.psi_only:  # Ψ alone is compared cell by cell
                continue
            passed.append(theirs * len(owners) + mine)
    return passed, proposals


@kernel
def _sifted(passed: list[int], crystals: Crystals, index: _Index, rules: _Rules) -> Ints:
    """The pairs of like composition, earliest kept record first.

    Many must also agree in their fine sketches.
    """
    cells, owners = index.cells, index.owners
    features, sketches = index.fine_features, index.fine_sketches
    pairs, count, reach = np.empty(len(passed), np.int64), 0, feature_reach(rules.strain)
    for pair in passed:
        theirs, mine = divmod(pair, len(owners))
        if len(crystals.shares):
            row, other = owners[mine], owners[theirs]
            if len(passed) > _FEW and not orderings_agree(
                index.orderings, row, other, rules.tolerance, reach
            ):
                continue
            if unlike_element(shares_at(crystals, row), shares_at(crystals, other)) >= 0:
                continue
        if (
            len(passed) > _FEW
            and _is_sketched(cells.sketch_offsets, owners[theirs])
            and _is_sketched(cells.sketch_offsets, owners[mine])
        ):
            for cell in (theirs, mine):
                if features[cell, 0] == 0:
                    crystal = crystal_at(crystals, owners[cell])
                    describe_cell(crystal, cells.duals[cell], features[cell], sketches[cell])
            one, two = sketches[mine], sketches[theirs]
            if not sketches_agree(
                features[mine], one, features[theirs], two, rules.tolerance, reach
            ):
                continue
        pairs[count] = pair
        count += 1
    sort_in_place(pairs[:count])
    return pairs[:count]


@kernel
def _judge(
    crystals: Crystals, index: _Index, theirs: int, mine: int, rules: _Rules, measures: Measures
) -> bool:
    """Whether the owners of two cells match. If so, the measures go to the second one's row."""
    row = index.owners[mine]
    a, b = crystal_at(crystals, index.owners[theirs]), crystal_at(crystals, row)
    if rules.psi_only:
        if not same_composition(a, b):
            return False
        duals = index.cells.duals
        found, measures.psi_distance[row], measures.strain[row] = compare_psi(
            a, duals[theirs], b, duals[mine], rules.tolerance, rules.strain
        )
        return found
    shares = shares_at(crystals, index.owners[theirs]), shares_at(crystals, row)
    fit = best_fit(a, b, rules.tolerance, rules.strain, rules.mirrors, shares)
    if fit.found:
        measures.distance[row], measures.strain[row] = fit.distance, fit.strain
        measures.psi_distance[row], measures.shift[row] = measure(a, b, fit)
        measures.mirrored[row] = fit.mirrored
    return fit.found


@kernel
def _group(
    crystals: Crystals, index: _Index, rows: Rows, blocks: Ints, rules: _Rules, verdicts: Verdicts
) -> PairCounts:
    crystals, index, rows, verdicts = borrowed((crystals, index, rows, verdicts))
    cells, roles, (targets, lookalikes, measures, _) = index.cells, rows.roles, verdicts
    # Two records can share many blocks. This remembers most of the pairs that failed in one.
    failures = np.zeros(min(len(roles) ** 2, 2**20) + 1, np.int64)
    in_blocks = from_index = past_psi = confirmed = 0
    for number in range(len(blocks) - 1):
        first, end, kept = blocks[number], blocks[number + 1], 0
        block = _Block(cells.offsets[first], cells.offsets[end], rows.blocks[first] & BLOCK_SITES)
        for row in range(first, end):
            if roles[row] != STANDING and kept:
                passed, proposals = _candidates(index, row, block, rules)
                in_blocks += kept
                from_index += proposals
                last = -1
                for pair in _sifted(passed, crystals, index, rules):
                    theirs, mine = divmod(pair, len(index.owners))
                    other = index.owners[theirs]
                    both = mix(mix(0, rows.refs[other]), rows.refs[row])
                    if failures[both % len(failures)] == both:
                        continue
                    past_psi += other != last
                    last = other
                    if _judge(crystals, index, theirs, mine, rules, measures):
                        targets[row] = other
                        confirmed += 1
                        break
                    if not rules.psi_only:
                        failures[both % len(failures)] = both
                        lookalikes[row] = other if lookalikes[row] < 0 else lookalikes[row]
            if roles[row] == STANDING or (roles[row] == NEW and targets[row] < 0):
                kept += 1
                for cell in range(cells.offsets[row], cells.offsets[row + 1]):
                    if cells.features[cell, 0] == block.sites:
                        switch_on(index.tree, cell, block.low, block.high)
    return PairCounts(in_blocks, from_index, past_psi, confirmed)


def _index_of(cells: Cells, orderings: Orderings, blocks: Ints, strain: float) -> _Index:
    count, rows = len(cells.features), len(cells.offsets) - 1
    fine_features, fine_sketches = fine_room(count)
    reach = np.full(count, feature_reach(strain))
    return _Index(
        cells=cells,
        tree=build_tree(cells.features, reach, cells.offsets[blocks]),
        owners=np.repeat(np.arange(rows), np.diff(cells.offsets)),
        fine_features=fine_features,
        fine_sketches=fine_sketches,
        orderings=orderings,
        stack=np.empty(STACK, np.int64),
        found=np.empty(count, np.int64),
        proposed=np.full(rows, -1),
    )


def group_crystals(
    crystals: Crystals, cells: Cells, rows: Rows, settings: Settings
) -> tuple[Verdicts, PairCounts]:
    rules = _Rules(
        tolerance=float(settings.tolerance),
        strain=float(settings.strain),
        mirrors=not settings.keep_mirrors,
        psi_only=settings.match == "psi",
    )
    blocks, verdicts = rows.block_offsets(), Verdicts.blank(len(rows.roles))
    index = _index_of(cells, orderings_of(crystals, settings), blocks, rules.strain)
    return verdicts, _group(crystals, index, rows, blocks, rules, verdicts)
