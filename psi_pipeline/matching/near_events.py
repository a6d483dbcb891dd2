"""Nearest neighbours of event records: features and estimates propose, and the distance decides."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from psi_pipeline.events.edits import prices_on, weights_of
from psi_pipeline.events.estimates import (
    Binned,
    Estimates,
    binned,
    estimates,
    periods_for_estimates,
)
from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.events.shingles import ShingleIndex
from psi_pipeline.events.shortlists import MEASURES, Found, nearest_among
from psi_pipeline.events.spectra import motif_keys, spectra
from psi_pipeline.kernels import Array, Floats, Ints
from psi_pipeline.matching.neighbors import Candidates, Neighbors
from psi_pipeline.settings import Settings


class _Effort(NamedTuple):
    """A search ends with its shortlist, or when its work is spent, in the steps of `Best.work`."""

    likest: int  # so many are listed for their features
    lightest: int  # for having the fewest and shortest events
    promising: int  # and for their estimates
    work: int


_SMALL_CLASS = 2_000  # kept records
_QUICK = _Effort(96, 0, 0, 300_000)  # the first look
_THOROUGH = _Effort(_SMALL_CLASS, 100, 100, 1_000_000_000)  # the second, in a small class
_FURTHER = _Effort(1_000, 1_500, 32, 5_000_000)  # in a large one, unless the first found enough
_IN_CROWD = 8  # times as many are promising among near copies, whose estimates differ little
_HOPEFUL_WORK = 50_000_000  # for a third look, while estimates say that there may be a nearer one
_NEAR, _FEW = 0.4, 5  # a share of the query's weight; with so few events, only 0 is near
_SAME_MOTIF = 8  # kept records that are measured for having the query's motif key
_SHINGLED = 16  # and those, beyond the number wanted, for sharing its shingles
_SAMPLE_STEP = 8  # of the records that set a shortlist's threshold
_PRODUCT_CELLS = 12_000_000  # of a matrix of queries by kept records


def _least(values: Array, count: int) -> Ints:
    """The places of about `count` of the least values, least first, and the earlier of equals."""
    if len(values) <= count:
        return np.argsort(values, kind="stable")
    sample = values[::_SAMPLE_STEP]
    rank = min(count // _SAMPLE_STEP, len(sample) - 1)
    places = np.flatnonzero(values <= np.partition(sample, rank)[rank])
    return places[np.argsort(values[places], kind="stable")[: 2 * count]]


class _Summaries(NamedTuple):
    """By row."""

    features: Array
    keys: Floats
    binned: Binned
    periods: Floats  # equal where a pair's distance can be estimated

    @classmethod
    def of(cls, sequences: Sequences, limits: Limits) -> "_Summaries":
        in_bins = binned(sequences, weights_of(sequences))
        features, periods = spectra(sequences, limits), periods_for_estimates(sequences)
        return cls(features, motif_keys(sequences), in_bins, periods)


def _by_turns(first: Ints, *lists: Ints) -> Ints:
    """All of the first, and then one of each list in turn, without repeats."""
    turns = np.concatenate([-np.ones(len(first)), *(np.arange(len(each)) for each in lists)])
    listed = np.concatenate([first, *lists])[np.argsort(turns, kind="stable")]
    return listed[np.sort(np.unique(listed, return_index=True)[1])]


class _Class:
    """The kept records from row `low` up to `high`."""

    def __init__(
        self, sequences: Sequences, summaries: _Summaries, limits: Limits, low: int, high: int
    ) -> None:
        self._sequences, self._summaries, self._limits = sequences, summaries, limits
        self._low, self._kept = low, summaries.features[low:high]
        self._half_norms = np.einsum("ij,ij->i", self._kept, self._kept) / 2
        self._by_key = low + np.argsort(summaries.keys[low:high], kind="stable")
        self._sorted_keys = summaries.keys[self._by_key]
        self._by_weight = low + np.argsort(summaries.binned.weights[low:high], kind="stable")
        self._periods = np.unique(summaries.periods[low:high]).tolist()
        self._lightest = cache(self._find_lightest)

    def unlikeness(self, rows: range) -> Iterator[tuple[int, Array]]:
        """For each query, values that order the kept records by the distance of their features."""
        step = max(1, _PRODUCT_CELLS // len(self._kept))
        for first in rows[::step]:
            products = self._summaries.features[first : min(first + step, rows.stop)] @ self._kept.T
            for row, product in enumerate(products, first):
                yield row, self._half_norms - product

    def _split(self, rows: Ints, period: float) -> tuple[Binned, Ints]:
        """Those whose distance from a query of this period can be estimated, and the others."""
        is_like = self._summaries.periods[rows] == period
        return self._summaries.binned.take(rows[is_like]), rows[~is_like]

    def _find_lightest(self, period: float) -> tuple[Binned, Ints]:
        like, others = self._split(self._by_weight, period)
        return like, others[: _FURTHER.lightest].copy()

    def _likest(self, unlikeness: Array, effort: _Effort, wanted: int) -> Ints:
        return self._low + _least(unlikeness, effort.likest + _SAMPLE_STEP * wanted)

    @cached_property
    def _shingles(self) -> ShingleIndex:
        return ShingleIndex(self._sequences.take(self._low + np.arange(len(self._kept))))

    def _period(self, row: int) -> float:
        return float(np.nan_to_num(self._summaries.periods[row]))

    def _first_list(self, row: int, unlikeness: Array, wanted: int) -> Ints:
        """Those that may have its motif, and then the likest. Features suit only one period."""
        key, lists = self._summaries.keys[row], [self._likest(unlikeness, _QUICK, wanted)]
        low, high = np.searchsorted(self._sorted_keys, [key * (1 - 1e-8), key * (1 + 1e-8)])
        twins = self._by_key[low : min(high, low + _SAME_MOTIF)]
        if self._periods != [self._period(row)]:
            query = self._sequences.take(np.array([row]))
            lists.insert(0, self._low + self._shingles.likest(query, _SHINGLED + wanted))
        return _by_turns(twins, *lists)

    def _estimated(self, row: int, likest: Ints, ceiling: float) -> tuple[Estimates, Ints, Ints]:
        """Estimates for the likest and the lightest; and of each, those that can have none.

        A record that is like no other is nearest to one with few events, which all find partners.
        """
        like, other_likest = self._split(likest, self._period(row))
        light, other_lightest = self._lightest(self._period(row))
        weight = self._summaries.binned.weights[row]
        found = [
            estimates(self._sequences, row, weight, each, ceiling, self._limits)
            for each in ([like] if len(like.rows) == len(light.rows) else [like, light])
        ]
        return Estimates(*map(np.concatenate, zip(*found))), other_likest, other_lightest

    def _beyond_chance(self, row: int) -> float:
        """A score that no unrelated record is likely to reach. Long events pair by chance."""
        size = self._sequences.offsets[row + 1] - self._sequences.offsets[row]
        period = self._sequences.periods[row] / self._sequences.scales[row]
        weight = min(self._summaries.binned.weights[row], 2 * size * prices_on(period, size).fee)
        return _NEAR * weight if size > _FEW else 0.0

    def nearest(self, row: int, unlikeness: Array, count: int, excluded: int) -> Found:
        def search(listed: Ints, asked: int, work: int) -> Found:
            listed = listed[listed != excluded]
            return nearest_among(self._sequences, row, listed, asked, work, self._limits)

        wanted, is_small = min(count, len(self._kept)), len(self._kept) <= _SMALL_CLASS
        found = search(self._first_list(row, unlikeness, wanted), wanted + 1, _QUICK.work)
        near = int(np.count_nonzero(found.scores <= self._beyond_chance(row)))
        if not is_small and found.stands_out(wanted, near):
            return found.first(wanted)

        effort, found = _THOROUGH if is_small else _FURTHER, found.first(wanted)
        likest = self._likest(unlikeness, effort, wanted)
        ceiling = found.ceiling(wanted) * (1 + 1e-9)
        guesses, likest, lightest = self._estimated(row, likest, ceiling)
        tries = effort.promising * (_IN_CROWD if near > wanted else 1) + _SAMPLE_STEP * wanted
        promising = guesses.rows[_least(guesses.scores, tries)]
        listed = _by_turns(found.rows, promising, likest, lightest[: effort.lightest])
        found = search(listed, wanted, effort.work)

        # Where long events overlap, many estimates are far too near, and hide the nearest.
        hopeful = int(np.count_nonzero(guesses.scores < found.ceiling(wanted)))
        if hopeful <= len(promising):
            return found
        listed = _by_turns(found.rows, guesses.rows[_least(guesses.scores, 2 * hopeful)])
        return search(listed, wanted, max(effort.work, _HOPEFUL_WORK))


def nearest_sequences(
    sequences: Sequences, candidates: Candidates, count: int, settings: Settings
) -> Neighbors:
    limits, offsets = Limits.of(settings), candidates.offsets.tolist()
    summaries = _Summaries.of(sequences, limits)
    rows, others = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    measures = [np.empty((0, len(MEASURES)))]
    for low, middle, high in zip(offsets, candidates.first_queries.tolist(), offsets[1:]):
        if not low < middle < high:
            continue
        kept = _Class(sequences, summaries, limits, low, middle)
        for row, unlikeness in kept.unlikeness(range(middle, high)):
            best, found = kept.nearest(row, unlikeness, count, candidates.excluded[row])
            rows.append(np.full(len(best), row))
            others.append(best)
            measures.append(found)
    columns = dict(zip(MEASURES, np.concatenate(measures).T.copy()))
    return Neighbors.of(np.concatenate(rows), np.concatenate(others), **columns)
