"""Measure a record's distance from those on a shortlist, and keep the nearest."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.events.assignment import Move
from psi_pipeline.events.edits import best_move, edits_at, whole_at
from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.events.shifts import TIE
from psi_pipeline.kernels import Floats, Ints, kernel

MEASURES = ("score", "distance", "shift", "mirrored", "missing", "extra")
_LEAST_MEASURED = 8  # beyond the number wanted, whatever the work


class Found(NamedTuple):
    """A query's neighbours so far, nearest first."""

    rows: Ints
    measures: Floats

    @property
    def scores(self) -> Floats:
        return self.measures[:, MEASURES.index("score")]

    def first(self, count: int) -> "Found":
        return Found(self.rows[:count], self.measures[:count])

    def ceiling(self, wanted: int) -> float:
        """The score to beat."""
        return self.scores[wanted - 1] if len(self.rows) >= wanted else np.inf

    def stands_out(self, wanted: int, near: int) -> bool:
        """Whether the wanted ones are nearer than chance would bring, and the runner-up is not.

        If it is too, the query is in a crowd of near copies, which features order only roughly.
        """
        return bool(near == wanted or self.ceiling(wanted) == 0)


@kernel
def _search(
    sequences: Sequences, row: int, others: Ints, count: int, budget: int, limits: Limits
) -> tuple[Ints, Floats]:
    """The nearest of `others`, and a row of `MEASURES` for each."""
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


def nearest_among(
    sequences: Sequences, row: int, others: Ints, count: int, budget: int, limits: Limits
) -> Found:
    """`others` are measured in order, until the `budget` is spent, in the steps of `Best.work`."""
    return Found(*_search(sequences, row, others, count, budget, limits))
