"""Event times as whole ticks, on a grid that each record chooses for itself.

A value arrives as an int64 pair: (numerator, denominator) if it is exact, (float bits, 0) if it
is not, and (0, -1) if it is missing. A record of exact values gets the grid that holds them all,
so thirds and epoch nanoseconds lose nothing. Any other gets a fine binary grid and a `slack`:
how far rounding may have moved an endpoint.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Array, Floats, Ints, kernel, leaf

MISSING = (0, -1)
POINTS, ENDS, DURATIONS, RADII = range(4)  # what a row's second value is
ROOM = 2.0**58  # ticks; leaves room to quarter them for neighbor radii, and to add them up
_INT64 = 9.2e18

BACKWARDS, _ZERO_PERIOD, _TWO_PERIODS, _OUT_OF_RANGE, _NO_PERIOD = range(1, 6)
PROBLEMS = {
    BACKWARDS: "the event ends before it starts",
    _ZERO_PERIOD: "the period must be above zero",
    _TWO_PERIODS: "the record's rows give different periods",
    _OUT_OF_RANGE: "the times are too large, too long or too coarse for so short a period",
    _NO_PERIOD: "the period is missing",
}


class Ticks(NamedTuple):
    """Starts and lengths by row; the rest by record. Starts count from `turns` whole periods."""

    starts: Ints
    lengths: Ints
    periods: Ints
    turns: Ints
    scales: Floats  # ticks per unit; a whole number where the slack is 0
    slacks: Floats
    problems: Ints  # a key of PROBLEMS, or 0
    culprits: Ints  # the row that has the problem

    def take(self, rows: Array, records: Array) -> "Ticks":
        by_record: list[Array] = [field[records] for field in self[2:]]
        return Ticks(self.starts[rows], self.lengths[rows], *by_record)


def pair(value: Fraction) -> tuple[int, int]:
    if abs(value.numerator) < _INT64 and value.denominator < 2**53:
        return value.numerator, value.denominator
    return int(np.float64(value).view(np.int64)), 0


@kernel
def pairs_of_floats(values: Floats) -> Ints:
    """Exact for a float that is a short decimal, or the nearest float to a simple fraction."""
    pairs, bits = np.zeros((len(values), 2), np.int64), values.view(np.int64)
    for i in range(len(values)):
        x, power = values[i], 1.0
        pairs[i, 0], pairs[i, 1] = (bits[i], 0) if math.isfinite(x) else MISSING
        while power <= 1e9 and abs(x) * power < 1e14:
            if np.rint(x * power) / power == x:
                pairs[i, 0], pairs[i, 1] = np.rint(x * power), power
                break
            power *= 10
        if pairs[i, 1] == 0 and abs(x) < 1e4:
            for below in (3, 7, 360, 1440, 86400, 5040):
                if np.rint(x * below) / below == x:
                    pairs[i, 0], pairs[i, 1] = np.rint(x * below), below
                    break
    return pairs


@kernel
def floats_of_pairs(pairs: Ints) -> Floats:
    values = np.empty(len(pairs))
    bits = values.view(np.int64)
    for i in range(len(pairs)):
        if pairs[i, 1] == 0:
            bits[i] = pairs[i, 0]
        else:
            values[i] = pairs[i, 0] / pairs[i, 1] if pairs[i, 1] > 0 else np.nan
    return values


@kernel
def multiplied(pairs: Ints, above: int, below: int) -> Ints:
    """Times a fraction, for a change of unit. What would overflow becomes a float."""
    result, values = pairs.copy(), floats_of_pairs(pairs)
    bits = values.view(np.int64)
    for i in range(len(pairs)):
        values[i] *= above / below
        top, bottom = pairs[i, 0], pairs[i, 1]
        if bottom > 0 and abs(float(top)) * above < _INT64 and float(bottom) * below < 2.0**53:
            result[i, 0], result[i, 1] = top * above, bottom * below
        elif bottom >= 0:
            result[i, 0], result[i, 1] = bits[i], 0
    return result


@leaf
def _common_scale(scale: int, pairs: Ints, low: int, high: int) -> int:
    """The least common denominator, or 0 if a value is inexact or it grows too large."""
    for i in range(low, high):
        below = pairs[i, 1]
        if scale == 0 or below == 0:
            return 0
        if below != scale and scale % below:
            factor = below // math.gcd(scale, below)
            scale = scale * factor if float(scale) * factor < 2.0**53 else 0
    return scale


@kernel
def to_ticks(offsets: Ints, starts: Ints, seconds: Ints, periods: Ints, form: int) -> Ticks:
    """`starts` and `seconds` hold a pair for each row, and so does `periods`, where it is known."""
    count, rows = len(offsets) - 1, len(starts)
    begin, length = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    ticks, turns = np.ones(count, np.int64), np.zeros(count, np.int64)
    scales, slacks = np.ones(count), np.zeros(count)
    problems, culprits = np.zeros(count, np.int64), np.zeros(count, np.int64)
    x, y, p = floats_of_pairs(starts), floats_of_pairs(seconds), floats_of_pairs(periods)
    for record in range(count):
        low, high = offsets[record], offsets[record + 1]
        given, problem, culprit = -1, 0, low
        least, most, size, longest = np.inf, -np.inf, 0.0, 0.0
        for i in range(low, high):
            if periods[i, 1] >= 0:
                given = i if given < 0 else given
                if problem == 0 and (p[i] <= 0 or p[i] != p[given]):
                    problem, culprit = (_ZERO_PERIOD if p[i] <= 0 else _TWO_PERIODS), i
            size = max(size, abs(x[i]), abs(y[i]))
            x[i], y[i] = (
                x[i] - y[i] * (form == RADII),
                y[i] * (2 if form == RADII else 1) - x[i] * (form == ENDS),
            )
            least, most, longest = min(least, x[i]), max(most, x[i]), max(longest, abs(y[i]))
        if given < 0:
            problem = _NO_PERIOD
        elif problem == 0 and not max(size * 2.0**-60, longest * 1e-6) < p[given]:
            problem = _OUT_OF_RANGE
        if problem:
            problems[record], culprits[record] = problem, culprit
            continue
        period = p[given]
        extent = most - least + 2 * period + longest
        scale = _common_scale(1, periods, given, given + 1)
        scale = _common_scale(_common_scale(scale, starts, low, high), seconds, low, high)
        if scale > 0 and extent * scale < ROOM and (size + longest) * scale < _INT64:
            scales[record] = scale
            ticks[record] = periods[given, 0] * (scale // periods[given, 1])
            earliest = 0
            for i in range(low, high):
                a = starts[i, 0] * (1 if starts[i, 1] == scale else scale // starts[i, 1])
                b = seconds[i, 0] * (1 if seconds[i, 1] == scale else scale // seconds[i, 1])
                begin[i] = a - b if form == RADII else a
                length[i] = 2 * b if form == RADII else b - a if form == ENDS else b
                earliest = begin[i] if i == low else min(earliest, begin[i])
            turns[record] = earliest // ticks[record]
            for i in range(low, high):
                begin[i] -= turns[record] * ticks[record]
        else:
            # A float's own rounding, ten decimals of a fraction, and the arithmetic below.
            slack = size * 2.0**-52 + min(1e-10 * period, 1e-9) + extent * 2.0**-48
            if not slack < 0.01 * period / (high - low) or not 1e-200 < extent < 1e200:
                problems[record], culprits[record] = _OUT_OF_RANGE, low
                continue
            scales[record], slacks[record] = 2.0 ** math.floor(math.log2(ROOM / extent)), slack
            ticks[record] = np.rint(period * scales[record])
            turns[record], lead = least // period, least % period
            for i in range(low, high):
                begin[i] = np.rint((x[i] - least + lead) * scales[record])
                length[i] = np.rint((0.0 if -slack <= y[i] < 0 else y[i]) * scales[record])
        for i in range(high - 1, low - 1, -1):
            if length[i] < 0:
                problems[record], culprits[record] = BACKWARDS, i
    return Ticks(begin, length, ticks, turns, scales, slacks, problems, culprits)
