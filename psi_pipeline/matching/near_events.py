"""Nearest neighbours of event records: features put them in order, and the distance decides."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psi_pipeline.events.assignment import Move
from psi_pipeline.events.edits import best_move, edits_at, weights_of, whole_at
from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.events.shifts import TIE
from psi_pipeline.events.spectra import motif_keys, spectra
from psi_pipeline.kernels import Array, Floats, Ints, kernel
from psi_pipeline.matching.neighbors import Candidates, Neighbors
from psi_pipeline.settings import Settings


class _Effort(NamedTuple):
    """A search ends with its shortlist, or when its work is spent, in the steps of `Best.work`."""

    likest: int  # so many are listed for their features
    lightest: int  # and so many for having the fewest and shortest events
    work: int


_SMALL_CLASS = 2_000  # kept records
_THOROUGH = _Effort(_SMALL_CLASS, 100, 1_000_000_000)  # in a small class
_QUICK = _Effort(96, 0, 300_000)  # in a large one
_FURTHER = _Effort(1_500, 1_500, 4_000_000)  # unless what the quick look found stands out
_NEAR, _FEW = 0.4, 5  # a share of the query's weight; with so few events, only 0 is near
_LEAST_MEASURED = 8  # beyond the number wanted, whatever the work
_SAME_MOTIF = 8  # kept records that are measured for having the query's motif key
_SAMPLE_STEP = 8  # of the records that set a shortlist's threshold
_PRODUCT_CELLS = 12_000_000  # of a matrix of queries by kept records
_MEASURES = ("score", "distance", "shift", "mirrored", "missing", "extra")


@kernel
def _search(
    sequences: Sequences, row: int, others: Ints, count: int, budget: int, limits: Limits
) -> tuple[Ints, Floats]:
    """The nearest of `others`, and a row of `_MEASURES` for each."""
    query = whole_at(sequences, row)
    tie, found, work = TIE * query.period, 0, 0
    best, fits = np.empty(count + 1, np.int64), np.empty((count + 1, 3))
    for turn in range(len(others)):
        if work > budget and turn >= count + _LEAST_MEASURED:
            break
        other, ceiling = others[turn], np.inf
        if found == count:
            ceiling = fits[count - 1, 0] + (4 * tie if other < best[count - 1] else -tie)
        fit = best_move(whole_at(sequences, other), query, limits, ceiling)
        work += fit.work
        if fit.cost == np.inf:
            continue
        k = found
        while k > 0 and fit.cost < fits[k - 1, 0] + (tie if other < best[k - 1] else -tie):
            best[k] = best[k - 1]
            for column in range(3):
                fits[k, column] = fits[k - 1, column]
            k -= 1
        best[k], found = other, min(found + 1, count)
        fits[k, 0], fits[k, 1], fits[k, 2] = fit.cost, fit.move.shift, fit.move.sign
    measures = np.empty((found, 6))
    for k in range(found):
        move = Move(fits[k, 1], fits[k, 2])
        edits = edits_at(whole_at(sequences, best[k]), query, limits, fits[k, 0], move)
        pairs, largest = 0, 0.0
        for i in range(len(edits.partners)):
            pairs, largest = pairs + (edits.partners[i] >= 0), max(largest, edits.moved[i])
        measures[k, 0], measures[k, 1] = (
            edits.score,
            largest if pairs or not edits.score else np.nan,
        )
        measures[k, 2], measures[k, 3] = edits.move.shift, move.sign < 0
        measures[k, 4], measures[k, 5] = len(edits.partners) - pairs, edits.size_b - pairs
    return best[:found], measures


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
    weights: Floats


class _Class:
    """The kept records from row `low` up to `high`."""

    def __init__(self, summaries: _Summaries, low: int, high: int) -> None:
        self._features, self._keys, weights = summaries
        self._low, self._kept = low, self._features[low:high]
        self._half_norms = np.einsum("ij,ij->i", self._kept, self._kept) / 2
        self._by_key = low + np.argsort(self._keys[low:high], kind="stable")
        self._sorted_keys = self._keys[self._by_key]
        self._by_weight = low + np.argsort(weights[low:high], kind="stable")

    def unlikeness(self, rows: range) -> Iterator[tuple[int, Array]]:
        """For each query, values that order the kept records by the distance of their features."""
        step = max(1, _PRODUCT_CELLS // len(self._kept))
        for first in rows[::step]:
            products = self._features[first : min(first + step, rows.stop)] @ self._kept.T
            for row, product in enumerate(products, first):
                yield row, self._half_norms - product

    def shortlist(self, row: int, unlikeness: Array, effort: _Effort, wanted: int) -> Ints:
        """Those that may have its motif, then the likest and the lightest by turns.

        A record that is like no other is nearest to one with few events, which all find partners.
        """
        key = self._keys[row]
        low, high = np.searchsorted(self._sorted_keys, [key * (1 - 1e-8), key * (1 + 1e-8)])
        twins = self._by_key[low : min(high, low + _SAME_MOTIF)]
        likest = self._low + _least(unlikeness, effort.likest + _SAMPLE_STEP * wanted)
        lightest = self._by_weight[: effort.lightest]
        turns = np.concatenate(
            [-np.ones(len(twins)), *map(np.arange, map(len, (likest, lightest)))]
        )
        listed = np.concatenate([twins, likest, lightest])[np.argsort(turns, kind="stable")]
        return listed[np.sort(np.unique(listed, return_index=True)[1])]


def _stand_out(scores: Floats, wanted: int, size: int, weight: float) -> bool:
    """Whether the wanted ones are nearer than chance would bring, and the runner-up is not.

    If it is too, the query is in a crowd of near copies, which features order only roughly.
    """
    near = np.count_nonzero(scores <= _NEAR * weight * (size > _FEW))
    return bool(near == wanted or np.count_nonzero(scores == 0) >= wanted)


def nearest_sequences(
    sequences: Sequences, candidates: Candidates, count: int, settings: Settings
) -> Neighbors:
    limits, sizes = Limits.of(settings), np.diff(sequences.offsets)
    summaries = _Summaries(spectra(sequences, limits), motif_keys(sequences), weights_of(sequences))
    rows, others = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    measures = [np.empty((0, len(_MEASURES)))]
    offsets = candidates.offsets.tolist()
    for low, middle, high in zip(offsets, candidates.first_queries.tolist(), offsets[1:]):
        if not low < middle < high:
            continue
        kept, wanted = _Class(summaries, low, middle), min(count, middle - low)
        for row, unlikeness in kept.unlikeness(range(middle, high)):
            for effort in (_THOROUGH,) if middle - low <= _SMALL_CLASS else (_QUICK, _FURTHER):
                listed = kept.shortlist(row, unlikeness, effort, wanted)
                listed = listed[listed != candidates.excluded[row]]
                asked = wanted + (effort is _QUICK)
                best, found = _search(sequences, row, listed, asked, effort.work, limits)
                if _stand_out(found[:, 0], wanted, sizes[row], summaries.weights[row]):
                    break
            rows.append(np.full(len(best[:wanted]), row))
            others.append(best[:wanted])
            measures.append(found[:wanted])
    columns = dict(zip(_MEASURES, np.concatenate(measures).T.copy()))
    return Neighbors.of(np.concatenate(rows), np.concatenate(others), **columns)
