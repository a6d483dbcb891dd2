"""Blocks of crystals in which the index and the Ψ filter pass most pairs.

Orderings of an alloy and frames of a trajectory are such crowds. A sample shows whether a block is
one. It is then cut into classes by graph, and what stays crowded is screened pair by pair. Neither
step drops a pair that could be confirmed, so they change the time taken and never a verdict.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import hash_pairs
from psi_pipeline.crystals import bonds, screening
from psi_pipeline.crystals.model import Crystals
from psi_pipeline.crystals.sketch import BLOCK_SITES
from psi_pipeline.headway import report_headway
from psi_pipeline.kernels import Ints
from psi_pipeline.matching.blocks import Group
from psi_pipeline.matching.verdicts import NEW, QUERY, STANDING, PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings

_MANY_PAIRS = 20_000  # fewer are over before the sample would be
_FEWEST_SITES, _MOST_SITES = 12, 1000  # both steps are quadratic in the sites
_SAMPLE, _CHUNK = 24, 128  # rows
# A crowd is one task, which tends to be the last that runs: the other workers' cores are idle.
_THREADS = min(os.cpu_count() or 1, 8)


class _Passing(NamedTuple):
    """Shares of a sample's pairs that got so far, and then did not match."""

    from_index: float
    past_psi: float


def _components(pairs: Ints, count: int) -> Ints:
    """For each of so many nodes, the least node that a path of pairs leads to."""
    labels = np.arange(count)
    while (labels[pairs[0]] != labels[pairs[1]]).any():
        least = labels[pairs].min(axis=0)
        for side in pairs:
            np.minimum.at(labels, side, least)
        labels = labels[labels]
    return labels


class CrowdGrouper:
    """Wraps the plain `group`, for one table of block rows."""

    def __init__(
        self,
        table: pa.Table,
        rows: Rows,
        group: Group,
        crystals_of: Callable[[pa.Table], Crystals],
        settings: Settings,
    ) -> None:
        self._table, self._rows, self._group, self._crystals_of = table, rows, group, crystals_of
        self._limits = float(settings.tolerance), float(settings.strain)
        self._verdicts, self._counts = Verdicts.blank(len(table)), PairCounts()

    def _crystals(self, chosen: Ints) -> Crystals:
        return self._crystals_of(self._table.take(chosen))

    def _crowded(self, rows: Rows) -> list[slice]:
        offsets = rows.block_offsets()
        seeking = np.add.reduceat(rows.roles != STANDING, offsets[:-1], dtype=np.int64)
        keeping = np.add.reduceat(rows.roles != QUERY, offsets[:-1], dtype=np.int64)
        is_large = rows.blocks[offsets[:-1]] & BLOCK_SITES >= _FEWEST_SITES
        found = np.flatnonzero(is_large & (seeking * keeping > 2 * _MANY_PAIRS))
        return [slice(offsets[i], offsets[i + 1]) for i in found]

    def _sample(self, chosen: Ints) -> Ints:
        return chosen[:: max(1, len(chosen) // _SAMPLE)][:_SAMPLE]

    def _passing(self, chosen: Ints) -> _Passing:
        sample = self._sample(chosen)
        rows = Rows(self._rows.blocks[sample], self._rows.refs[sample], np.full(len(sample), NEW))
        _, (pairs, from_index, past_psi, confirmed) = self._group(self._table.take(sample), rows)
        return _Passing(*((count - confirmed) / max(pairs, 1) for count in (from_index, past_psi)))

    def _suits(self, chosen: Ints) -> bool:
        """The screen takes a site's nearest image for the only one within reach."""
        crystals = self._crystals(chosen)
        thinnest = 1 / np.linalg.norm(np.linalg.inv(crystals.lattices[:, 0]), axis=1).max()
        return np.diff(crystals.offsets).max() <= _MOST_SITES and thinnest > 4.1 * self._limits[0]

    def _in_classes(self, chosen: Ints, classes: Ints, roles: Ints) -> tuple[Ints, Rows]:
        """The rows of one block, sorted into a block for each class."""
        order = np.argsort(classes, kind="stable")
        blocks = self._rows.blocks[chosen]
        blocks = hash_pairs(blocks, classes) & ~BLOCK_SITES | blocks & BLOCK_SITES
        return chosen[order], Rows(blocks[order], self._rows.refs[chosen][order], roles[order])

    def _group_plainly(self, chosen: Ints, rows: Rows) -> None:
        """Rows that stand keep the verdicts that they have."""
        if not len(chosen):
            return
        found, counts = self._group(self._table.take(chosen), rows)
        self._counts, judged = self._counts.plus(counts), rows.roles != STANDING
        for name in ("targets", "lookalikes"):
            others = getattr(found, name)[judged]
            getattr(self._verdicts, name)[chosen[judged]] = np.where(others < 0, -1, chosen[others])
        for ours, theirs in zip(self._verdicts.measures, found.measures):
            ours[chosen[judged]] = theirs[judged]

    def _group_screened(self, chosen: Ints, threads: ThreadPoolExecutor) -> None:
        """A chunk at a time, so that later rows are tried only with those that were kept."""
        crystals, roles = self._crystals(chosen), self._rows.roles[chosen]
        (tolerance, strain), kept = self._limits, np.empty(0, np.int64)
        probes = np.zeros((len(chosen), screening.PROBES, 2), np.int64)
        screen = screening.Screen(probes, screening.find_leaders(crystals, strain))
        find_probes = partial(screening.find_probes, crystals, tolerance, probes)
        for low in range(0, len(chosen), _CHUNK):
            report_headway(f"{low:,} of {len(chosen):,} very alike records")
            chunk = np.arange(low, min(low + _CHUNK, len(chosen)))
            may_stay, seeking = chunk[roles[chunk] != QUERY], chunk[roles[chunk] != STANDING]
            list(threads.map(find_probes, np.array_split(may_stay, _THREADS)))
            earlier = np.concatenate([kept, may_stay])
            pairs_of = partial(screening.screen_pairs, crystals, screen, earlier, *self._limits)
            found = list(chain(*threads.map(pairs_of, np.array_split(seeking, 4 * _THREADS))))
            tried = int(np.searchsorted(earlier, seeking).sum())
            self._counts = self._counts.plus(PairCounts(tried, tried))
            if found:
                involved, pairs = np.unique(np.divmod(found, len(chosen)), return_inverse=True)
                classes = _components(pairs.reshape(2, -1), len(involved))
                now = np.where(involved < low, STANDING, roles[involved])
                self._group_plainly(*self._in_classes(chosen[involved], classes, now))
            kept = np.concatenate([kept, may_stay[self._verdicts.targets[chosen[may_stay]] < 0]])

    def _group_crowd(self, chosen: Ints) -> None:
        sample, classes = self._crystals(self._sample(chosen)), np.zeros(len(chosen), np.int64)
        cutoff = bonds.clear_cutoff(sample, *self._limits)
        if cutoff and len(np.unique(bonds.graph_classes(sample, cutoff, *self._limits))) > 1:
            classes = bonds.graph_classes(self._crystals(chosen), cutoff, *self._limits)
        chosen, rows = self._in_classes(chosen, classes, self._rows.roles[chosen])
        is_plain = np.ones(len(chosen), bool)
        for block in self._crowded(rows):
            if self._passing(chosen[block]).past_psi > 0.05:
                is_plain[block] = False
                with ThreadPoolExecutor(_THREADS) as threads:
                    self._group_screened(chosen[block], threads)
        self._group_plainly(chosen[is_plain], rows.only(is_plain))

    def verdicts(self) -> tuple[Verdicts, PairCounts]:
        everything, is_plain = np.arange(len(self._table)), np.ones(len(self._table), bool)
        for block in self._crowded(self._rows):
            if self._passing(everything[block]).from_index > 0.2 and self._suits(everything[block]):
                is_plain[block] = False
                self._group_crowd(everything[block])
        if is_plain.all():
            return self._group(self._table, self._rows)
        self._group_plainly(everything[is_plain], self._rows.only(is_plain))
        return self._verdicts, self._counts
