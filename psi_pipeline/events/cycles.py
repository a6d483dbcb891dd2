"""Find a log's own cycle: the fewest events whose repeats give them all, within a tolerance.

Times are floats in ticks, from the log's first start, with the events sorted by start.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import sort_in_place
from psi_pipeline.events.model import in_units
from psi_pipeline.kernels import Flags, Floats, Ints, kernel, leaf

_SEARCH_STEPS = 70  # each narrows the period by a third


class Log(NamedTuple):
    starts: Floats
    ends: Floats
    labels: Ints


class Cycle(NamedTuple):
    size: int  # events; 0 if there is none
    period: float
    motif: Log
    is_clipped: bool  # it fits only if the log's first or last events were cut short


@leaf
def next_size(starts: Floats, low: int, high: int, tolerance: float) -> int:
    """The least number of events, from `low` to `high`, by which all starts recur alike; or 0.

    The first start is left out, as the log may have begun within that event.
    """
    n, suspect = len(starts), 1
    for m in range(low, high + 1):
        least = most = starts[n - 1] - starts[n - 1 - m]
        for step in range(n - m):  # the last culprit first: a steady beat then costs little
            i = step if step else min(suspect, n - m - 1)
            gap = starts[i + m] - starts[i]
            least, most = min(least, gap), max(most, gap)
            if most - least > 4 * tolerance:
                suspect = i
                break
        if most - least <= 4 * tolerance and most > 2 * tolerance:
            return m
    return 0


@kernel
def may_repeat(
    offsets: Ints, starts: Ints, chosen: Flags, tolerances: Floats, repeats: int
) -> Flags:
    """A quick test of many logs, whose starts are in ticks and in any order."""
    found = chosen.copy()
    for log in range(len(found)):
        if chosen[log]:
            own = in_units(starts[offsets[log] : offsets[log + 1]], 1.0)
            sort_in_place(own)
            found[log] = next_size(own, 1, len(own) // repeats, tolerances[log]) > 0
    return found


@leaf
def _fold(times: Floats, m: int, period: float, middles: Floats) -> float:
    """Write the middle of each event's repeats, and return the largest deviation. NaNs are free."""
    worst = 0.0
    for slot in range(m):
        least, most = np.inf, -np.inf
        for i in range(slot, len(times), m):
            if times[i] == times[i]:
                value = times[i] - i // m * period
                least, most = min(least, value), max(most, value)
        middles[slot], worst = (least + most) / 2, max(worst, (most - least) / 2)
    return worst


@kernel
def _best_period(log: Log, m: int, guess: float, reach: float, motif: Log) -> tuple[float, float]:
    """The period that makes the largest deviation least, which is convex in it; and that one."""
    low, high = guess - reach, guess + reach
    for _ in range(_SEARCH_STEPS if reach else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        lower = max(_fold(log.starts, m, left, motif.starts), _fold(log.ends, m, left, motif.ends))
        upper = max(
            _fold(log.starts, m, right, motif.starts), _fold(log.ends, m, right, motif.ends)
        )
        # On a flat floor, closing in from both sides finds its middle.
        low, high = (left if lower >= upper else low), (right if upper >= lower else high)
    period = (low + high) / 2
    starts, ends = (
        _fold(log.starts, m, period, motif.starts),
        _fold(log.ends, m, period, motif.ends),
    )
    return period, max(starts, ends)


def _untangled(log: Log, m: int, period: float, tolerance: float) -> Log:
    """Noise may swap events that start close together: order those by label and length."""
    middles, n = np.empty(m), len(log.starts)
    _fold(log.starts, m, period, middles)
    begins_cluster = np.diff(middles, prepend=middles[-1] - period) > 2 * tolerance
    clusters = np.cumsum(begins_cluster[np.arange(n) % m])
    order = np.lexsort((log.ends - log.starts, log.labels, clusters))
    return Log(log.starts[order], log.ends[order], log.labels[order])


def _clipped(log: Log) -> Log:
    """The times at which the log begins and ends may be those of the observation."""
    starts = np.where(log.starts == log.starts.min(), np.nan, log.starts)
    return Log(starts, np.where(log.ends == log.ends.max(), np.nan, log.ends), log.labels)


def _fit(log: Log, m: int, tolerance: float) -> Cycle | None:
    guess = log.starts[-1] - log.starts[-1 - m]
    rounding = log.ends.max() * 2.0**-48
    orders = [log, _untangled(log, m, guess, tolerance)] if tolerance and m > 1 else [log]
    for is_clipped in (False, True):
        for each in orders:
            if not np.array_equal(each.labels[m:], each.labels[:-m]):
                continue
            motif = Log(np.empty(m), np.empty(m), each.labels[:m])
            fitted = _clipped(each) if is_clipped else each
            lengths = fitted.ends - fitted.starts
            if (np.abs(lengths[m:] - lengths[:-m]) > 4 * tolerance * (1 + 1e-6) + rounding).any():
                continue  # no period can mend that, and seeking one costs hundreds of passes
            period, deviation = _best_period(fitted, m, guess, 2 * tolerance, motif)
            is_whole = np.isfinite(motif.starts + motif.ends).all()
            if deviation <= tolerance * (1 + 1e-9) and is_whole and period > 0:
                # A clipped end must be short of the cycle's, not beyond it.
                laps = np.arange(len(each.starts)) // m * period
                early = np.resize(motif.starts, len(laps)) + laps - each.starts
                late = each.ends - np.resize(motif.ends, len(laps)) - laps
                if max(early.max(), late.max()) <= tolerance * (1 + 1e-6):
                    return Cycle(m, period, motif, is_clipped)
    return None


def find_cycle(log: Log, tolerance: float, repeats: int = 2) -> Cycle | None:
    """The shortest that the log shows at least `repeats` times over."""
    m, most = 0, len(log.starts) // repeats if len(log.starts) > 2 else 0
    while m := next_size(log.starts, m + 1, most, tolerance):
        if cycle := _fit(log, m, tolerance):
            return cycle
    return None


class NearMiss(NamedTuple):
    period: float
    culprit: int | None  # an event that does not recur; None if the log only drifts


def _recurs(log: Log, lag: float, tolerance: float) -> np.ndarray:
    """Whether each event has its like `lag` later, or that time lies beyond the log."""
    wanted, slack = log.starts + lag, 2 * tolerance
    found = (wanted > log.starts[-1] + slack) | (wanted < log.starts[0] - slack)
    first = np.searchsorted(log.starts, wanted - slack)
    for step in range(4):
        other = np.minimum(first + step, len(wanted) - 1)
        found |= (
            (np.abs(log.starts[other] - wanted) <= slack)
            & (np.abs(log.ends[other] - log.ends - lag) <= slack)
            & (log.labels[other] == log.labels)
        )
    return found


def nearest_cycle(log: Log, tolerance: float) -> NearMiss:
    """For a log of three or more events that fits none: the period that the most of them keep."""
    n, best = len(log.starts), (-1.0, 0.0)
    for m in range(1, min(n // 2, max(20, 2_000_000 // n)) + 1):
        gaps = log.starts[m:] - log.starts[:-m]
        period = float(np.sort(gaps)[len(gaps) // 2])
        inside = log.starts + period <= log.starts[-1] + 2 * tolerance
        share = _recurs(log, period, tolerance)[inside].mean()
        if period > 0 and share > best[0] + 0.1:  # a multiple must be clearly better
            best = share, period
    forward, backward = (_recurs(log, lag, tolerance) for lag in (best[1], -best[1]))
    lonely = np.flatnonzero(~forward & ~backward)
    culprits = lonely if len(lonely) else np.flatnonzero(~forward | ~backward)
    return NearMiss(best[1], int(culprits[0]) if len(culprits) else None)
