"""Records on their way from rows to sequences, and laying a log on its period."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import offsets_of
from psi_pipeline.events.ticks import ROOM, Ticks
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.events.grouping import Observed


class Logs(NamedTuple):
    """Record i owns the marks from offsets[i] to offsets[i + 1].

    A mark is an event, or else a point that only says that its record or its period is there.
    """

    ids: pa.Array
    offsets: Ints
    rows: Ints  # each mark's row of the table; -1 if it has none
    is_event: Flags
    leaders: Ints  # each record's first row
    ticks: Ticks

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.leaders)), np.diff(self.offsets))

    def only(self, records: Flags) -> "Logs":
        if records.all():
            return self
        sizes = np.diff(self.offsets)
        marks = np.repeat(records, sizes)
        return Logs(
            ids=self.ids.filter(records),
            offsets=offsets_of(sizes[records]),
            rows=self.rows[marks],
            is_event=self.is_event[marks],
            leaders=self.leaders[records],
            ticks=self.ticks.take(marks, records),
        )

    def with_marks(self, marks: Flags) -> "Logs":
        """The same records, some perhaps empty."""
        if marks.all():
            return self
        return self._replace(
            offsets=offsets_of(marks)[self.offsets],
            rows=self.rows[marks],
            is_event=self.is_event[marks],
            ticks=self.ticks._replace(
                starts=self.ticks.starts[marks], lengths=self.ticks.lengths[marks]
            ),
        )

    def in_periods(self, times: Floats) -> Floats:
        """A time for each record, in its periods from the origin of its ticks."""
        return times / (self.ticks.periods / self.ticks.scales) - self.ticks.turns


def stretch(logs: Logs, is_log: Flags, observed: Observed) -> Flags:
    """Gives each log, in place, the least multiple of its period that covers it.

    That exceeds the span of its starts, and is no less than the time for which it was observed.
    Returns the records for which it would be too long.
    """
    ticks, sizes = logs.ticks, np.diff(logs.offsets)
    if not is_log.any():
        return is_log
    low, high = np.zeros((2, len(sizes)), np.int64)
    filled = np.flatnonzero(sizes)
    low[filled] = np.minimum.reduceat(ticks.starts, logs.offsets[filled])
    high[filled] = np.maximum.reduceat(ticks.starts, logs.offsets[filled])
    multiples = (
        high - low + (2 * ticks.slacks * ticks.scales).astype(np.int64)
    ) // ticks.periods + 1
    since, until = logs.in_periods(observed.low), logs.in_periods(observed.high)
    by_both = np.ceil(until - since - 1e-9)
    by_one = np.fmax(
        np.ceil(until - low / ticks.periods - 1e-9), (high / ticks.periods - since) // 1 + 1
    )
    seen = np.fmax(np.where(np.isnan(by_both) & (sizes > 0), by_one, by_both), 1)
    is_too_long = is_log & (seen * ticks.periods > ROOM)
    multiples = np.maximum(multiples, np.where(is_too_long, 1, seen).astype(np.int64))
    multiples[~is_log] = 1
    ticks.starts[:] += np.repeat(ticks.turns % multiples * ticks.periods, sizes)
    ticks.periods[:] *= multiples
    return is_too_long
