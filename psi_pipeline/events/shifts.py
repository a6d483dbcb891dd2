"""The shift at which two sets of events on one circle pair most cheaply.

A pairing's cost is least at the median of its midpoints' differences. So the best shift lays one
midpoint on another, or is at the edge of those allowed. Each pair of events votes for the shifts
at which pairing them would save something, and the votes bound what any shift can save.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.events.assignment import (
    Laid,
    Move,
    Prices,
    displacement,
    most_saved,
    partners_of,
    price,
    wrapped,
)
from psi_pipeline.kernels import Floats, Ints, kernel, leaf

EXACT_PAIRS = 10_000  # with more pairs of events than this, only some vote
_VOTERS, _TRIES = 48, 24  # then so many of one side's events do, and so many shifts are tried
_LANDMARKS = 4  # of each side; the shifts that pair these are tried too
TIE = 1e-12  # of the circle: costs that differ by less are equal


class Rules(NamedTuple):
    prices: Prices
    slack: float  # a displacement up to this is rounding
    grid: float  # a shift must be within `max_shift` of a multiple of this
    max_shift: float


class Best(NamedTuple):
    cost: float
    move: Move
    work: int  # spent so far, in steps of about a nanosecond


class _Ballot(NamedTuple):
    """The circle of shifts, cut into bins, each with a chain of the shifts to try in it."""

    votes: Floats  # by bin: no shift in it saves more
    heads: Ints  # by bin: its first shift, or -1
    links: Ints  # by shift: the next, or -1
    shifts: Floats
    work: int


@leaf
def unpaired_cost(events: Laid, prices: Prices) -> float:
    total = 0.0
    for length in events.lengths:
        total += price(length, prices)
    return total


@kernel
def cost_at(a: Laid, b: Laid, move: Move, rules: Rules) -> float:
    """Summed term by term, so that duplicates cost exactly 0."""
    prices, total = rules.prices, 0.0
    partners, is_paired = partners_of(a, b, move, prices), np.zeros(len(b.middles))
    for i in range(len(partners)):
        if partners[i] < 0:
            total += price(a.lengths[i], prices)
            continue
        place = wrapped(move.shift + move.sign * a.middles[i], prices.circle)
        moved = displacement(place, a.lengths[i], b, partners[i], prices.circle)
        total += moved if moved > rules.slack else 0.0
        is_paired[partners[i]] = 1
    for j in range(len(is_paired)):
        total += price(b.lengths[j], prices) * (1 - is_paired[j])
    return total


@leaf
def _allowed_around(shift: float, rules: Rules) -> tuple[float, float]:
    """The nearest allowed shifts below and above; itself twice, if it is allowed."""
    if 2 * rules.max_shift >= rules.grid:
        return shift, shift
    below = rules.grid * np.floor(shift / rules.grid)
    low, high = below + rules.max_shift, below + rules.grid - rules.max_shift
    return (low, high) if low < shift < high else (shift, shift)


@kernel
def _vote(a: Laid, b: Laid, sign: float, rules: Rules, voters: int) -> _Ballot:
    circle, fee, n, m = rules.prices.circle, rules.prices.fee, len(a.middles), len(b.middles)
    bins = min(int(2 * circle / fee), 4 * voters * m)
    width, per_unit, count, work = circle / bins, bins / circle, 0, 4 * (bins + voters * m)
    votes, own = np.zeros(bins), np.zeros(bins)  # `own` is the last voter's part
    heads, last_voters = np.full(bins, -1), np.full(bins, -1)
    links, shifts = np.empty(2 * voters * m, np.int64), np.empty(2 * voters * m)
    for voter in range(voters):
        i = voter * n // voters
        for j in range(m):
            one, other = a.lengths[i], b.lengths[j]
            saving = price(one, rules.prices) + price(other, rules.prices) - abs(one - other) / 2
            if saving <= 0 or a.labels[i] != b.labels[j]:
                continue
            peak = b.middles[j] - sign * a.middles[i]
            peak += circle * (peak < 0) - circle * (peak >= circle)
            low, high = _allowed_around(peak, rules)
            if min(peak - low, high - peak) >= saving:
                continue
            for side in range(1 + (low < high)):
                shift = high if side else low
                if abs(shift - peak) < saving:
                    shifts[count] = shift - circle * (shift >= circle)
                    k = min(int(shifts[count] * per_unit), bins - 1)
                    links[count], heads[k] = heads[k], count
                    count += 1
            reach = min(saving, circle / 2)
            first = int((peak - reach) * per_unit + bins) - bins
            last = int((peak + reach) * per_unit)
            work += 20 + 4 * (last - first)
            for turn in range(first, last + 1):
                k = turn + bins * (turn < 0) - bins * (turn >= bins)
                vote = saving - max(0.0, abs((turn + 0.5) * width - peak) - width / 2)
                before = own[k] if last_voters[k] == voter else 0.0
                vote = max(vote, before)
                votes[k] += vote - before
                own[k], last_voters[k] = vote, voter
    return _Ballot(votes, heads, links, shifts, work)


@leaf
def _leading_bin(ballot: _Ballot, floor: float) -> int:
    """That with the most votes above `floor` that has shifts left, or -1."""
    leader = -1
    for k in range(len(ballot.votes)):
        if ballot.votes[k] > floor and ballot.heads[k] >= 0:
            leader, floor = k, ballot.votes[k]
    return leader


@leaf
def _take_shift(ballot: _Ballot, k: int, slack: float) -> float:
    """Remove a bin's first shift, and those equal to it."""
    shift, entry, kept = ballot.shifts[ballot.heads[k]], ballot.heads[k], -1
    while entry >= 0:
        following = ballot.links[entry]
        if abs(ballot.shifts[entry] - shift) > slack:
            ballot.links[entry], kept = kept, entry
        entry = following
    ballot.heads[k] = kept
    return shift


@kernel
def improved_at(a: Laid, b: Laid, move: Move, rules: Rules, best: Best) -> Best:
    prices, size = rules.prices, len(a.middles) + len(b.middles)
    whole, tie = unpaired_cost(a, prices) + unpaired_cost(b, prices), TIE * prices.circle
    work = best.work + 20 * size
    if whole - most_saved(a, b, move, prices) < best.cost:
        cost, work = cost_at(a, b, move, rules), work + 400 + 40 * size
        if cost < best.cost - tie:
            return Best(cost, move, work)
    return Best(best.cost, best.move, work)


@kernel
def _landmarks(events: Laid, sign: float, circle: float) -> Floats:
    """The midpoints after the least usual gaps, in this direction of time.

    In a regular beat most shifts get as many votes, and only its flaws tell them apart.
    """
    middles, n = events.middles, len(events.middles)
    oddness, found = np.empty(n), np.empty(min(n, _LANDMARKS))
    for i in range(n):
        gap = wrapped(sign * (middles[i] - middles[(i - int(sign)) % n]), circle)
        oddness[i] = abs(gap - circle / n)
    for k in range(len(found)):
        oddest = 0
        for i in range(n):
            oddest = i if oddness[i] > oddness[oddest] else oddest
        found[k], oddness[oddest] = sign * middles[oddest], -1.0
    return found


@kernel
def improved(a: Laid, b: Laid, sign: float, rules: Rules, best: Best) -> Best:
    """`best`, or the cheapest move in this direction of time if that is cheaper."""
    n, prices = len(a.middles), rules.prices
    is_exact = n * len(b.middles) <= EXACT_PAIRS
    ballot = _vote(a, b, sign, rules, n if is_exact else min(n, _VOTERS))
    whole, tries, work = unpaired_cost(a, prices) + unpaired_cost(b, prices), 0, ballot.work
    while best.cost > 0 and (is_exact or tries < _TRIES):
        k = _leading_bin(ballot, whole - best.cost if is_exact else 0.0)
        work += len(ballot.votes)
        if k < 0:
            break
        turn = 0
        while ballot.heads[k] >= 0 and (is_exact or turn < _TRIES // 2):
            move = Move(_take_shift(ballot, k, rules.slack), sign)
            best, turn = improved_at(a, b, move, rules, best), turn + 1
        ballot.heads[k], tries = -1, tries + turn
    if not is_exact and best.cost > 0:
        theirs = _landmarks(b, 1.0, prices.circle)
        for mine in _landmarks(a, sign, prices.circle):
            for other in theirs:
                low, high = _allowed_around(wrapped(other - mine, prices.circle), rules)
                if low == high:
                    best = improved_at(a, b, Move(low, sign), rules, best)
    return Best(best.cost, best.move, best.work + work)
