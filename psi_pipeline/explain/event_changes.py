"""The best fit of two event records: which events are missing, extra or late."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.events.edits import Edits, best_move, edits_at, whole_at
from psi_pipeline.events.model import Limits
from psi_pipeline.explain.records import EventRecord
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.events.spellings import amount
from psi_pipeline.settings import Settings

_MOST_NAMED = 3  # events of each sort
_DAY, _WEEK = 86400, 604800
_WEEKDAYS = ("Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed")  # weeks are stored from the epoch


class EventChanges(NamedTuple):
    """The record is the neighbour plus `shift`; if mirrored, `shift` minus the neighbour."""

    shift: float
    mirrored: bool
    score: float
    missing: Ints  # into the neighbour's `intervals()`
    extra: Ints  # this and `late` into the record's
    late: Ints  # moved either way, or changed in length, by more than the tolerance


def _edits(neighbor: EventRecord, record: EventRecord, settings: Settings) -> Edits | None:
    a, b = whole_at(neighbor.sequences, 0), whole_at(record.sequences, 0)
    limits = Limits.of(settings)
    best = best_move(a, b, limits, math.inf)
    return None if math.isinf(best.cost) else edits_at(a, b, limits, best.cost, best.move)


def _sorts(edits: Edits, settings: Settings) -> tuple[Ints, Ints, Ints]:
    """Missing and late events by their places in a, and extra ones by theirs in b."""
    return (
        np.flatnonzero(edits.partners < 0),
        np.setdiff1d(np.arange(edits.size_b), edits.partners),
        np.flatnonzero(edits.moved > settings.event_tolerance),
    )


def _written(places: Ints, record: EventRecord) -> Ints:
    return np.unique(places % max(1, len(record.sequences.starts)))


def event_changes(
    neighbor: EventRecord, record: EventRecord, settings: Settings
) -> EventChanges | None:
    """None if the periods are too unlike to lay one on the other."""
    if (edits := _edits(neighbor, record, settings)) is None:
        return None
    missing, extra, late = _sorts(edits, settings)
    return EventChanges(
        shift=edits.move.shift,
        mirrored=edits.move.sign < 0,
        score=edits.score,
        missing=_written(missing, neighbor),
        extra=_written(extra, record),
        late=_written(edits.partners[late], record),
    )


def _span(record: EventRecord, place: int) -> tuple[float, float]:
    """The start and end of an event, which may be in a repeat of the record."""
    starts, ends, period = record.intervals()
    turn, i = divmod(place, len(starts))
    return float(starts[i] + turn * period), float(ends[i] + turn * period)


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6) % _DAY, 60)
    tail = f":{rest:09.6f}".rstrip("0").rstrip(".") if rest else ""
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}{tail}"


def _day(start: float, period: float, is_log: bool) -> str:
    """A log is stored folded on its period, which loses its dates."""
    number = int(start // _DAY)
    if period % _WEEK == 0:
        return f"{_WEEKDAYS[number % 7]} "
    return "" if is_log or period == _DAY else f"day {number + 1} "


def _when(record: EventRecord, place: int, unit: str) -> str:
    """By the clock where the period is whole days, and else from the period's beginning."""
    (start, end), period = _span(record, place), record.intervals().period
    if unit != "s" or period % _DAY:
        first, last = (amount(t, unit) if unit else f"{t:.10g}" for t in (start, end))
        return first if start == end else f"{first} to {last}"
    day = _day(start % period, period, record.motif.is_log)
    if end - start >= _DAY:
        return f"{day}{_clock(start)} for {amount(end - start, unit)}"
    return day + _clock(start) + (f" to {_clock(end)}" if end > start else "")


def _how_moved(a: EventRecord, b: EventRecord, edits: Edits, place: int, unit: str) -> str:
    (shift, sign), circle = edits.move, edits.circle
    start, end = sorted(shift + sign * time for time in _span(a, place))
    now, until = _span(b, edits.partners[place])
    delay = (now - start + circle / 2) % circle - circle / 2
    growth, rounding = until - now - (end - start), edits.moved[place] * 1e-6
    words = [
        f"{amount(abs(change), unit)} {more if change > 0 else less}"
        for change, more, less in ((delay, "late", "early"), (growth, "longer", "shorter"))
        if abs(change) > rounding
    ]
    return f"{_when(b, edits.partners[place], unit)} ({', '.join(words)})"


def _fit_in_words(edits: Edits, unit: str) -> str:
    (shift, sign), score = edits.move, f"score {amount(edits.score, unit)}"
    if sign < 0:
        return f"best fit: the second is the first reversed, as {amount(shift, unit)} − t; {score}"
    if not shift:
        return f"best fit: with no shift; {score}"
    least, way = min((shift, "later"), (edits.circle - shift, "earlier"), key=lambda way: way[0])
    return f"best fit: the second is {amount(least, unit)} {way}; {score}"


def changes_in_words(a: EventRecord, b: EventRecord, settings: Settings) -> tuple[str, ...]:
    """How b differs from a. Each event has the times of the record that it is in."""
    if (edits := _edits(a, b, settings)) is None:
        return ()
    unit = "" if settings.scale_free else a.unit or b.unit
    missing, extra, late = _sorts(edits, settings)
    late = late[np.argsort(-edits.moved[late], kind="stable")]
    lines = [_fit_in_words(edits, unit)]
    for title, places, describe in (
        ("missing from the second", missing, lambda place: _when(a, place, unit)),
        ("extra in the second", extra, lambda place: _when(b, place, unit)),
        ("moved in the second", late, lambda place: _how_moved(a, b, edits, place, unit)),
    ):
        if len(places):
            more = f"; and {len(places) - _MOST_NAMED:,} more" * (len(places) > _MOST_NAMED)
            lines.append(f"{title}: {'; '.join(map(describe, places[:_MOST_NAMED]))}{more}")
    periods = [record.intervals().period for record in (a, b)]
    if not math.isclose(*periods):
        spans = (amount(span, unit) for span in (*periods, edits.circle))
        lines.append("periods of {} and {}, compared over {}".format(*spans))
    return tuple(lines)
