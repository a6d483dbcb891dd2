"""--split: make each period of each log a record."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import offsets_of
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.events.grouping import Observed
from psi_pipeline.readers.events.logs import Logs

MOST_PERIODS = 1_000_000  # that one record is observed for
_WEEK, _FIRST_MONDAY = 604800, 4 * 86400  # seconds; the epoch was a Thursday
_ROUNDING = 1e-9  # of a period


class Periods(NamedTuple):
    logs: Logs
    is_partial: Flags  # by record: it was not observed from its beginning to its end
    is_entered: Flags  # it has no event of its own, but an earlier one runs into it
    silent: int  # periods between a log's first and last that are not records


def leads(periods: Floats, is_stamp: Flags, day_start: float) -> Floats:
    """Where the first period after the epoch begins. Weeks of timestamps begin on Monday."""
    return np.where(is_stamp & (periods % _WEEK == 0), _FIRST_MONDAY, 0) + day_start


def _names(numbers: Ints, seconds: Floats, lead: Floats, is_stamp: Flags) -> pa.Array:
    """Of the periods with these numbers: when each begins, for timestamps."""
    moments = np.where(is_stamp, numbers * seconds + lead, 0)
    moments = np.round(moments * 1e6).astype("datetime64[us]")
    names = numbers.astype("U26")
    for unit, length in (("us", 1e-6), ("s", 1), ("D", 86400)):
        fits = is_stamp & ((seconds % length == 0) | (length < 1))
        names[fits] = np.datetime_as_string(moments[fits], unit)  # type: ignore[call-overload]
    return pa.array(names, pa.string())


class _Cutter:
    """Counts each log's periods in *turns* from the origin of its ticks."""

    def __init__(self, logs: Logs, lead: Floats, observed: Observed) -> None:
        ticks, self.observed = logs.ticks, observed
        self.since = logs.in_periods(observed.low - lead)
        self.until = logs.in_periods(observed.high - lead)
        self.step = observed.step * ticks.scales / ticks.periods
        # Rounding must not leave an event on the wrong side of a boundary that it sits on.
        nudge = np.rint(lead * ticks.scales).astype(np.int64)
        nudge -= (ticks.slacks * ticks.scales).astype(np.int64)
        self.owners = owners = logs.owners
        self.turns = (ticks.starts - nudge[owners]) // ticks.periods[owners]
        self.ends = (ticks.starts + ticks.lengths - nudge[owners]) / ticks.periods[owners]
        self._offsets = logs.offsets[:-1]

    def observed_turns(self) -> tuple[Ints, Ints]:
        """The first, and how many, of each log. An open side reaches as far as its marks do."""
        first = (
            np.where(
                np.isnan(self.since),
                np.minimum.reduceat(self.turns, self._offsets),
                self.since + _ROUNDING,
            )
            // 1
        )
        end = np.where(
            np.isnan(self.until),
            np.maximum.reduceat(self.turns, self._offsets) + 1,
            np.ceil(self.until - _ROUNDING),
        )
        is_known = ~(np.isnan(self.since) & np.isnan(self.until)) & ~self.observed.has_gaps
        return first.astype(np.int64), np.where(is_known, np.maximum(end - first, 0), 0).astype(
            np.int64
        )


def periods_observed(logs: Logs, lead: Floats, observed: Observed) -> Ints:
    return _Cutter(logs, lead, observed).observed_turns()[1]


def _reach_before(parents: Ints, turns: Ints, ends: Floats) -> Floats:
    """For each period, how many turns into it the earlier events of its log run."""
    reach = np.full(len(parents), -np.inf)
    long = np.flatnonzero(ends > turns + 1 + _ROUNDING)
    if len(long):
        apart = (parents - parents[0]) * (ends.max() - turns.min() + 2)
        farthest = np.maximum.accumulate(ends + apart) - apart
        reach[1:] = np.where(parents[1:] == parents[:-1], farthest[:-1] - turns[1:], -np.inf)
    return reach


def split(logs: Logs, lead: Floats, is_stamp: Flags, observed: Observed) -> Periods:
    cut, ticks = _Cutter(logs, lead, observed), logs.ticks
    first, counts = cut.observed_turns()
    extra = np.repeat(np.arange(len(counts)), counts)  # a mark for each period that was observed
    extra_turns = first[extra] + np.arange(len(extra)) - offsets_of(counts)[extra]
    owners, turns = np.append(cut.owners, extra), np.append(cut.turns, extra_turns)
    order = np.lexsort((turns, owners))
    begins = np.flatnonzero(np.diff(owners[order], prepend=-1) | np.diff(turns[order], prepend=0))
    parents, turns = owners[order[begins]], turns[order[begins]]

    def padded(values: np.ndarray, filling: float) -> np.ndarray:
        return np.append(values, np.full(len(extra), filling, values.dtype))[order]

    rows, is_event = padded(logs.rows, -1), padded(logs.is_event, False)
    # A period without a row stands where the one before it does.
    leaders = np.where(rows[begins] >= 0, rows[begins], logs.leaders[parents])
    is_anchor = (rows[begins] >= 0) | (np.diff(parents, prepend=-1) != 0)
    leaders = leaders[np.maximum.accumulate(np.where(is_anchor, np.arange(len(begins)), 0))]
    seconds = (ticks.periods / ticks.scales)[parents]
    names = _names(turns + ticks.turns[parents], seconds, lead[parents], is_stamp[parents])
    marks = ticks._replace(starts=padded(ticks.starts, 0), lengths=padded(ticks.lengths, 0))
    records = Logs(
        ids=pc.binary_join_element_wise(logs.ids.take(parents), names, "@"),
        offsets=np.append(begins, len(order)),
        rows=rows,
        is_event=is_event,
        leaders=leaders,
        ticks=marks.take(np.arange(len(order)), parents),
    )

    is_empty = ~np.logical_or.reduceat(is_event, begins)
    ends = np.maximum.reduceat(np.where(is_event, padded(cut.ends, 0), -np.inf), begins)
    reach = _reach_before(parents, turns, np.maximum(ends, turns))
    since, until, step = cut.since[parents], cut.until[parents], cut.step[parents] + _ROUNDING
    is_outside = (turns + 1 <= since + _ROUNDING) | (turns >= until - _ROUNDING)
    is_void = is_empty & (is_outside | (reach >= 1 - _ROUNDING))
    spans = np.maximum.reduceat(
        turns, parent_starts := np.flatnonzero(np.diff(parents, prepend=-1))
    )
    silent = int((spans - turns[parent_starts] + 1).sum()) - len(parents)
    stays = ~is_void
    return Periods(
        logs=records.only(stays),
        is_partial=((since > turns + step) | (until < turns + 1 - step))[stays],
        is_entered=(is_empty & (reach > _ROUNDING))[stays],
        silent=silent,
    )
