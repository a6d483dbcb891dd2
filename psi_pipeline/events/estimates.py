"""Estimates of one record's distance from many of its period, far cheaper than measuring them.

The period is cut into bins. For each shape of event (a label and a rounded length), a table says
what one of that shape would save, in each bin, by pairing with its favourite event of the query.
Adding up a record's rows of the table, each turned to its event's bin, gives what the record saves
at all shifts at once. Two events may have one favourite, so the estimate errs on the near side.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import hash_pairs, ragged_rows
from psi_pipeline.events.assignment import Laid, price
from psi_pipeline.events.edits import FEES_PER_PERIOD, MOST_AT_FULL_FEE, prices_on
from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.kernels import Array, Bytes, Floats, Ints, borrowed, kernel, leaf

_BINS = 2 * FEES_PER_PERIOD
_MOST_STEPS = 255  # of a saving in the table. Bytes are added many at once, and stay in the cache.
_MOST_ROWS = 4096  # of the table; shapes beyond them save nothing
_ADDITIONS = 250_000_000  # in one scan: some 170,000 events, at all shifts
_OVERHEAD = 200  # of an event, in additions
_UNSEEN, _ZEROS = -1, 0  # in place of a shape's own row


class Binned(NamedTuple):
    """Sequences, with times in bins of each one's own period."""

    rows: Ints  # this and the next two are by sequence
    weights: Floats  # in the events' unit
    offsets: Ints
    places: Array  # by event: the bin of its midpoint, and its shape
    lengths: Floats  # this and `labels` are by shape
    labels: Ints

    def take(self, rows: Ints) -> "Binned":
        offsets, events = ragged_rows(self.offsets, rows)
        places = self.places.take(events, axis=0)
        return Binned(self.rows[rows], self.weights[rows], offsets, places, *self[4:])


class _Query(NamedTuple):
    events: Laid  # in bins
    width: float  # of a bin; this and `weight` are in the events' unit
    weight: float


class _Moves(NamedTuple):
    """The shifts and reversals to try."""

    reach: int  # in bins, either way
    directions: int  # of time


class Estimates(NamedTuple):
    rows: Ints
    scores: Floats


def binned(sequences: Sequences, weights: Floats) -> Binned:
    per_tick = np.repeat(_BINS / sequences.periods, np.diff(sequences.offsets))
    bins = np.rint((sequences.starts + sequences.lengths / 2) * per_tick) % _BINS
    lengths = np.rint(sequences.lengths * per_tick)
    keys = hash_pairs(sequences.labels, lengths.astype(np.int64))
    _, examples, shapes = np.unique(keys, return_index=True, return_inverse=True)
    places = np.column_stack([bins.astype(np.int32), shapes.astype(np.int32)])
    rows, labels = np.arange(len(weights)), sequences.labels[examples]
    return Binned(rows, weights, sequences.offsets, places, lengths[examples], labels)


def periods_for_estimates(sequences: Sequences) -> Floats:
    """A pair can be estimated if these are equal: it has one period, and the full fee."""
    is_sparse = np.diff(sequences.offsets) <= MOST_AT_FULL_FEE
    fractions, exponents = np.frexp(sequences.periods / sequences.scales)
    return np.where(is_sparse, np.ldexp(fractions.round(7), exponents), np.nan)


def _moves(sequences: Sequences, row: int, width: float, limits: Limits) -> _Moves:
    if limits.max_shift == np.inf:
        return _Moves(_BINS // 2, 1 + limits.mirrors)
    may_jump = sequences.is_log[row] and 0 < limits.base < width * _BINS * (1 - 1e-9)
    return _Moves(_BINS // 2 if may_jump else min(round(limits.max_shift / width), _BINS // 2), 1)


@leaf
def _tabulate(
    query: Laid, length: float, label: int, step: float, moves: _Moves, row: Bytes
) -> bool:
    """Two turns of the circle, with the directions of time interleaved. False if all is 0."""
    prices, is_useful, directions = prices_on(float(_BINS), 0), False, moves.directions
    for i in range(len(query.middles)):
        saving = price(length, prices) + price(query.lengths[i], prices)
        saving -= abs(length - query.lengths[i]) / 2
        if saving <= 0 or query.labels[i] != label:
            continue
        for k in range(0 if is_useful else len(row)):
            row[k] = 0
        is_useful, reach = True, min(saving, _BINS / 2)
        for direction in range(directions):
            peak = query.middles[i] * (1 - 2 * direction) + moves.reach
            for place in range(int(np.ceil(peak - reach)), int(np.floor(peak + reach)) + 1):
                k = place % _BINS * directions + direction
                row[k] = max(row[k], np.uint8((saving - abs(place - peak)) / step + 0.5))
                row[k + _BINS * directions] = row[k]
    return is_useful


@leaf
def _add(sums: Array, first: Bytes, second: Bytes) -> None:
    """Two at a time, as storing the sums takes longest."""
    for k in range(len(sums)):
        sums[k] += np.int16(first[k]) + np.int16(second[k])


@leaf
def _take_largest(sums: Array) -> int:
    """Leaves zeros."""
    largest = np.int16(0)
    for k in range(len(sums)):
        largest, sums[k] = max(largest, sums[k]), 0
    return int(largest)


@kernel
def _scan(query: _Query, records: Binned, ceiling: float, moves: _Moves, budget: int) -> Estimates:
    _, weights, offsets, places, lengths, labels = borrowed(records)
    directions, longest = moves.directions, 0.0
    for length in query.events.lengths:
        longest = max(longest, length)
    step = 2 * price(longest, prices_on(float(_BINS), 0)) / _MOST_STEPS  # no pair saves more
    table = np.empty((min(len(lengths) + 1, _MOST_ROWS), 2 * _BINS * directions), np.uint8)
    slots, used = np.full(len(lengths), _UNSEEN), 1
    sums = np.zeros(min(2 * moves.reach + 1, _BINS) * directions, np.int16)
    rows, scores, count = np.empty(len(weights), np.int64), np.empty(len(weights)), 0
    for k in range(table.shape[1]):
        table[_ZEROS, k] = 0
    savings_of = borrowed(table)
    for other in range(len(weights)):
        least, low, high = abs(weights[other] - query.weight), offsets[other], offsets[other + 1]
        if budget < 0:
            break
        if least > ceiling:
            continue
        savings = savings_of[_ZEROS]
        for event in range(low, high):
            place, shape = places[event, 0], places[event, 1]
            if slots[shape] == _UNSEEN:
                is_useful = used < len(table) and _tabulate(
                    query.events, lengths[shape], labels[shape], step, moves, savings_of[used]
                )
                slots[shape], used = used if is_useful else _ZEROS, used + is_useful
            earlier, savings = savings, savings_of[slots[shape], place * directions :]
            if (high - event) % 2:
                _add(sums, earlier, savings)
        saved = _take_largest(sums) * step * query.width
        rows[count] = records.rows[other]
        scores[count] = max(least, query.weight + weights[other] - saved)
        count, budget = count + 1, budget - (high - low + 2) * (len(sums) + _OVERHEAD)
    return Estimates(rows[:count], scores[:count])


def estimates(
    sequences: Sequences, row: int, weight: float, others: Binned, ceiling: float, limits: Limits
) -> Estimates:
    """For the first so many of `others` whose weights allow a score of `ceiling` or less.

    They must agree with the query in `periods_for_estimates`.
    """
    events, per_tick = slice(*sequences.offsets[row : row + 2]), _BINS / sequences.periods[row]
    lengths, labels = sequences.lengths[events] * per_tick, sequences.labels[events]
    middles = sequences.starts[events] * per_tick + lengths / 2
    width = 1 / (per_tick * sequences.scales[row])
    query = _Query(Laid(middles, lengths, labels, np.arange(len(labels))), width, weight)
    return _scan(query, others, ceiling, _moves(sequences, row, width, limits), _ADDITIONS)
