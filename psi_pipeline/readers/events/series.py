"""Rows of states or samples to events. docs/time-series.md has the rules."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.events import ticks
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.events.grouping import Groups, Observed
from psi_pipeline.readers.events.rows import EventRows
from psi_pipeline.readers.events.values import Readings
from psi_pipeline.readers.events.window import Window

_STEPS_TRIED = 15  # of each series, evenly spread, to find its usual step
_GAP_IN_STEPS, _GAP_IN_UNEVEN_STEPS = 1.5, 20
_GAP = "there is a gap in the sampling, across which the last value was taken to hold"
_UNKNOWN = "a value is missing or unknown, and was taken as not meeting the condition"
_CONFLICT = (
    "two rows have one time but disagree; if the table holds several series, "
    "name their column with --column id=NAME"
)
_OPEN = "an event is still going on in the last row, and was cut off where the observation ends"


class _Sampling(NamedTuple):
    """By series. In a log of changes, the step is 0 and the longest step infinite."""

    step: Floats
    longest: Floats  # that is not a gap


def _sampling(times: Floats, offsets: Ints, is_repeat: Flags, is_measured: bool) -> _Sampling:
    """States count as samples if most rows repeat the value before them."""
    sizes = np.diff(offsets)
    places = np.linspace(0, 1, _STEPS_TRIED) * np.maximum(sizes - 2, 0)[:, None]
    rows = offsets[:-1, None] + places.astype(np.int64)
    steps = times[np.minimum(rows + 1, offsets[1:, None] - 1)] - times[rows]
    usual = np.median(steps, axis=1)
    is_even = (np.abs(steps - usual[:, None]) <= usual[:, None] / 4).mean(axis=1) >= 0.7
    repeats = np.add.reduceat(is_repeat, offsets[:-1], dtype=np.int64)
    is_sampled = (usual > 0) & (sizes > 2) & (is_measured | (2 * repeats >= sizes - 1))
    longest = usual * np.where(is_even, _GAP_IN_STEPS, _GAP_IN_UNEVEN_STEPS)
    return _Sampling(
        np.where(is_sampled & is_even, usual, 0), np.where(is_sampled, longest, np.inf)
    )


def in_time_order(rows: EventRows, groups: Groups) -> Groups:
    """As they happened, which is not the order of the clock in the hour that autumn repeats."""
    times = np.nan_to_num((rows.times - rows.offsets)[groups.order], copy=False, nan=-np.inf)
    goes_back = times[1:] < times[:-1]
    goes_back[groups.offsets[1:-1] - 1] = False
    if not goes_back.any():
        return groups
    return groups._replace(order=groups.order[np.lexsort((times, groups.codes[groups.order]))])


def _doubt(rows: EventRows, which: Ints, text: str) -> None:
    rows.doubts.add(which, text)
    rows.is_marker[which] = True


def _open_ends(rows: EventRows, lasts: Ints, steps: Floats, window: Window) -> Ints:
    """As pairs: a step after the last sample; the end of the window; or else the last row."""
    ends = rows.starts[lasts]
    ends[steps > 0] = ticks.pairs_of_floats((rows.times[lasts] + steps)[steps > 0])
    if math.isfinite(window.until):
        ends[steps == 0] = ticks.pair(Fraction(window.until))
    return ends


def _unfold(rows: EventRows, onsets: Ints, closers: Ints) -> None:
    """An event whose end shows before its start, as clocks went back, lasts as long as it took."""
    back = rows.offsets[onsets] - rows.offsets[closers]
    is_folded = (back > 0) & (ticks.floats_of_pairs(rows.seconds[onsets]) <= rows.times[onsets])
    folded = onsets[is_folded]
    rows.seconds[folded, 0] += back[is_folded] * rows.seconds[folded, 1]


def _clip(rows: EventRows, onsets: Ints, window: Window) -> None:
    """An event is seen only while the window lasts."""
    ends = ticks.floats_of_pairs(rows.seconds[onsets])
    if len(
        early := onsets[(rows.times[onsets] < float(window.since)) & (ends > float(window.since))]
    ):
        rows.starts[early], rows.times[early] = ticks.pair(Fraction(window.since)), window.since
    if len(
        late := onsets[(ends > float(window.until)) & (rows.times[onsets] < float(window.until))]
    ):
        rows.seconds[late] = ticks.pair(Fraction(window.until))


def to_events(rows: EventRows, groups: Groups, readings: Readings, window: Window) -> Observed:
    """Makes the first row of each run that meets the condition an event, with the run's end.

    `groups` is in time order, and `rows` has the form ENDS.
    """
    order, offsets = groups.order, groups.offsets
    times = (rows.times - rows.offsets)[order]
    meets, labels = readings.meets[order], rows.labels[order]
    is_first = np.zeros(len(order), bool)
    is_first[offsets[:-1]] = True
    follows = ~is_first[1:]
    changes = is_first.copy()
    changes[1:] |= (meets[1:] != meets[:-1]) | (meets[1:] & (labels[1:] != labels[:-1]))
    values = readings.states.take(order) if readings.states is not None else None
    is_repeat = ~is_first
    if values is not None:
        is_repeat[1:] &= numbers(pc.equal(values[1:], values[:-1]).fill_null(False))
    sampling = _sampling(times, offsets, is_repeat, values is None)

    runs = np.append(np.flatnonzero(changes), len(order))
    begins, afters = runs[:-1][meets[runs[:-1]]], runs[1:][meets[runs[:-1]]]
    series = np.searchsorted(offsets, begins, "right") - 1
    is_open, onsets = afters == offsets[series + 1], order[begins]
    rows.is_event[:], rows.seconds[:] = False, rows.starts
    rows.is_event[onsets] = True
    rows.seconds[onsets[~is_open]] = rows.starts[order[afters[~is_open]]]
    lasts, steps = order[afters[is_open] - 1], sampling.step[series[is_open]]
    rows.seconds[onsets[is_open]] = _open_ends(rows, lasts, steps, window)
    _unfold(rows, onsets, order[np.where(is_open, afters - 1, afters)])
    _clip(rows, onsets, window)

    waits = np.diff(times)
    gaps = np.flatnonzero(follows & (waits > np.repeat(sampling.longest, np.diff(offsets))[1:]))
    rows.doubts.add(onsets[is_open], _OPEN)
    _doubt(rows, order[np.concatenate([gaps, gaps + 1])], _GAP)
    _doubt(rows, np.flatnonzero(readings.is_unknown), _UNKNOWN)
    _doubt(rows, order[1:][follows & (waits == 0) & changes[1:]], _CONFLICT)
    first, last = rows.times[order[offsets[:-1]]], rows.times[order[offsets[1:] - 1]]
    return Observed(first, last + sampling.step, sampling.step, np.isfinite(sampling.longest))
