"""The distance between two event records: the least cost of editing one into the other.

A pair costs its displacement. An unpaired event costs a fee and a share of its length.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import sorted_order
from psi_pipeline.events.assignment import (
    Laid,
    Move,
    Prices,
    displacement,
    partners_of,
    price,
    wrapped,
)
from psi_pipeline.events.confirm import confirm
from psi_pipeline.events.model import Limits, Motif, Sequences, motif_at
from psi_pipeline.events.shifts import EXACT_PAIRS, TIE, Best, Rules, improved, improved_at
from psi_pipeline.kernels import Floats, Ints, kernel, leaf, standalone

FEES_PER_PERIOD = 288  # five minutes of a day
_FEES_PER_SPACING = 4  # where events are so dense that this is less
MOST_AT_FULL_FEE = FEES_PER_PERIOD // _FEES_PER_SPACING  # events
_SHARE, _LONG = 1 / 16, 1 / 4  # of an event's length, up to six hours of a day
_LATE_FEES, _LATE_SHARE = 6, 1 / 4  # an event may be late by an hour of a day, and half its length
_ROUNDING = 1e-9  # of a period
_NEARLY_WHOLE = 0.01  # a repeat that overruns the circle by this much of itself still counts
_MOST_REPEATED = 100_000  # events that repeating a record may add


class Whole(NamedTuple):
    """A record as it was written."""

    motif: Motif
    period: float


class Frame(NamedTuple):
    """How two records are laid on one circle."""

    rules: Rules
    repeats_a: int  # of its motif
    repeats_b: int
    misfit: float  # the cost of periods that do not fill the circle; infinite if far too unlike


class Edits(NamedTuple):
    """What turns a, moved, into b. Events are counted as in `Laid.places`."""

    score: float
    move: Move
    circle: float
    partners: Ints  # for each of a's events, its partner in b or -1
    moved: Floats  # for each of a's events, its displacement; 0 if unpaired
    size_b: int


@kernel
def whole_at(sequences: Sequences, i: int) -> Whole:
    return Whole(motif_at(sequences, i), sequences.periods[i] / sequences.scales[i])


@leaf
def _fill(motif: Motif, circle: float) -> tuple[int, float]:
    """How many repeats go on the circle, and the time left over."""
    if len(motif.starts) == 0:
        return 0, 0.0
    period = motif.period / motif.scale
    repeats = max(1.0, np.floor(circle / period + _NEARLY_WHOLE))
    rest = abs(circle - repeats * period)
    return int(min(repeats, 1e9)), rest if rest > _ROUNDING * circle else 0.0


@leaf
def _frame(a: Whole, b: Whole, limits: Limits) -> Frame:
    """On the shorter period if both motifs fill it, and else on the longer."""
    n, m = len(a.motif.starts), len(b.motif.starts)
    circle = min(a.period, b.period) if n and m else a.period if n else b.period
    if _fill(a.motif, circle)[1] + _fill(b.motif, circle)[1] > 0:
        circle = max(a.period, b.period)
    (repeats_a, rest_a), (repeats_b, rest_b) = _fill(a.motif, circle), _fill(b.motif, circle)
    prices = prices_on(circle, max(n * repeats_a, m * repeats_b))
    grid = limits.base if a.motif.is_log and b.motif.is_log and limits.base > 0 else circle
    grid = grid if not limits.scale_free and grid < circle else circle
    slack = 2 * (a.motif.slack * repeats_a + b.motif.slack * repeats_b) + circle * 2.0**-48
    rules = Rules(prices, slack, grid, limits.max_shift)
    written = (n * a.period / a.motif.period * a.motif.scale) + (
        m * b.period / b.motif.period * b.motif.scale
    )
    is_too_many = n * repeats_a + m * repeats_b > 2 * written + _MOST_REPEATED
    return Frame(rules, repeats_a, repeats_b, np.inf if is_too_many else _SHARE * (rest_a + rest_b))


@leaf
def _weight(motif: Motif, prices: Prices) -> float:
    """The cost of leaving a motif unpaired."""
    total = 0.0
    for length in motif.lengths:
        total += price(length / motif.scale, prices)
    return total


@leaf
def prices_on(circle: float, events: int) -> Prices:
    """`events` is the larger of two records' numbers."""
    fee = circle / max(FEES_PER_PERIOD, _FEES_PER_SPACING * events)
    return Prices(circle, fee, _SHARE, _LONG * circle)


@kernel
def weights_of(sequences: Sequences) -> Floats:
    """Each record's distance from one without events."""
    offsets, weights = sequences.offsets, np.zeros(len(sequences.periods))
    for row in range(len(weights)):
        scale = sequences.scales[row]
        prices = prices_on(sequences.periods[row] / scale, offsets[row + 1] - offsets[row])
        for i in range(offsets[row], offsets[row + 1]):
            weights[row] += price(sequences.lengths[i] / scale, prices)
    return weights


@leaf
def _least_cost(a: Motif, b: Motif, frame: Frame) -> float:
    """A lower bound from the numbers of events and their total lengths."""
    prices = frame.rules.prices
    mine, theirs = _weight(a, prices) * frame.repeats_a, _weight(b, prices) * frame.repeats_b
    surplus = abs(len(a.starts) * frame.repeats_a - len(b.starts) * frame.repeats_b)
    return max(abs(mine - theirs), surplus * prices.fee)


@kernel
def _picked(events: Laid, rows: Ints) -> Laid:
    count = len(rows)
    middles, lengths = np.empty(count), np.empty(count)
    labels, places = np.empty(count, np.int64), np.empty(count, np.int64)
    for k in range(count):
        middles[k], lengths[k] = events.middles[rows[k]], events.lengths[rows[k]]
        labels[k], places[k] = events.labels[rows[k]], events.places[rows[k]]
    return Laid(middles, lengths, labels, places)


@kernel
def _lay(motif: Motif, repeats: int, circle: float) -> Laid:
    count, is_sorted = len(motif.starts) * repeats, True
    middles, lengths = np.empty(count), np.empty(count)
    labels, places = np.empty(count, np.int64), np.empty(count, np.int64)
    for turn in range(repeats):
        for i in range(len(motif.starts)):
            k = turn * len(motif.starts) + i
            ticks = motif.starts[i] + motif.lengths[i] / 2 + float(turn) * motif.period
            middles[k] = wrapped(ticks / motif.scale, circle)
            lengths[k], labels[k], places[k] = motif.lengths[i] / motif.scale, motif.labels[i], k
            is_sorted &= k == 0 or middles[k - 1] <= middles[k]
    events = Laid(middles, lengths, labels, places)
    return events if is_sorted else _picked(events, sorted_order(middles))


@standalone
def best_move(a: Whole, b: Whole, limits: Limits, ceiling: float) -> Best:
    """The distance from a to b; infinite unless it is under `ceiling`.

    Of equally good moves it prefers none at all, and then one that does not reverse time.
    """
    frame, still = _frame(a, b, limits), Move(0.0, 1.0)
    rules, room, size = frame.rules, ceiling - frame.misfit, len(a.motif.starts)
    if frame.misfit == np.inf or _least_cost(a.motif, b.motif, frame) >= room:
        return Best(np.inf, still, 100 + 2 * size)
    mine = _lay(a.motif, frame.repeats_a, rules.prices.circle)
    theirs = _lay(b.motif, frame.repeats_b, rules.prices.circle)
    pairs = len(mine.middles) * len(theirs.middles)
    best = improved_at(mine, theirs, still, rules, Best(room, still, 1500))
    if pairs > EXACT_PAIRS and best.cost > 0:  # a few voters could miss a duplicate's shift
        fit = confirm(a.motif, b.motif, limits)
        if fit.found:
            move = Move(fit.shift, -1.0 if fit.mirrored else 1.0)
            best = improved_at(mine, theirs, move, rules, best)
    for flip in range(2 if limits.mirrors and limits.max_shift == np.inf else 1):
        if pairs and best.cost > 0:
            best = improved(mine, theirs, 1.0 - 2 * flip, rules, best)
    return Best(best.cost + frame.misfit if best.cost < room else np.inf, best.move, best.work)


@kernel
def _left_out(partners: Ints, size: int) -> tuple[Ints, Ints]:
    """The unpaired rows of either side."""
    is_taken, pairs = np.zeros(size), 0
    for j in partners:
        if j >= 0:
            is_taken[j], pairs = 1, pairs + 1
    mine, theirs = np.empty(len(partners) - pairs, np.int64), np.empty(size - pairs, np.int64)
    count = 0
    for i in range(len(partners)):
        if partners[i] < 0:
            mine[count], count = i, count + 1
    count = 0
    for j in range(size):
        if not is_taken[j]:
            theirs[count], count = j, count + 1
    return mine, theirs


@standalone
def edits_at(a: Whole, b: Whole, limits: Limits, score: float, move: Move) -> Edits:
    """The pairs that the score counts, and then those of the rest that are merely late."""
    frame = _frame(a, b, limits)
    prices, circle = frame.rules.prices, frame.rules.prices.circle
    mine, theirs = _lay(a.motif, frame.repeats_a, circle), _lay(b.motif, frame.repeats_b, circle)
    found = partners_of(mine, theirs, move, prices)
    rows, columns = _left_out(found, len(theirs.middles))
    lenient = Prices(circle, _LATE_FEES * prices.fee, _LATE_SHARE, np.inf)
    late = partners_of(_picked(mine, rows), _picked(theirs, columns), move, lenient)
    for k in range(len(rows)):
        found[rows[k]] = columns[late[k]] if late[k] >= 0 else -1
    partners, moved = np.full(len(found), -1), np.zeros(len(found))
    for i in range(len(found)):
        if found[i] >= 0:
            place = wrapped(move.shift + move.sign * mine.middles[i], circle)
            apart = displacement(place, mine.lengths[i], theirs, found[i], circle)
            partners[mine.places[i]] = theirs.places[found[i]]
            moved[mine.places[i]] = apart if apart > frame.rules.slack else 0.0
    shift = move.shift if TIE < move.shift / circle < 1 - TIE else 0.0
    return Edits(score, Move(shift, move.sign), circle, partners, moved, len(theirs.middles))
