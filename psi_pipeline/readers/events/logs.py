"""Records of events on their way from rows to sequences, and cutting them into periods."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import offsets_of
from psi_pipeline.events.ticks import Ticks
from psi_pipeline.kernels import Flags, Ints

_WEEK, _FIRST_MONDAY = 604800, 4 * 86400  # seconds; the epoch was a Thursday


class Logs(NamedTuple):
    """Record i owns the events from offsets[i] to offsets[i + 1]."""

    ids: pa.Array
    offsets: Ints
    rows: Ints  # each event's row of the table
    leaders: Ints  # each record's first row
    ticks: Ticks

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.leaders)), np.diff(self.offsets))

    def only(self, records: Flags) -> "Logs":
        if records.all():
            return self
        sizes = np.diff(self.offsets)
        events = np.repeat(records, sizes)
        ids, offsets = self.ids.filter(records), offsets_of(sizes[records])
        ticks = self.ticks.take(events, records)
        return Logs(ids, offsets, self.rows[events], self.leaders[records], ticks)


def _labels(numbers: Ints, seconds: np.ndarray, lead: np.ndarray, is_stamp: Flags) -> pa.Array:
    """Of the periods with these numbers: when each begins, for timestamps."""
    moments = np.where(is_stamp, numbers * seconds + lead, 0)
    moments = np.round(moments * 1e6).astype("datetime64[us]")
    labels = numbers.astype("U26")
    for unit, length in (("us", 1e-6), ("s", 1), ("D", 86400)):
        fits = is_stamp & ((seconds % length == 0) | (length < 1))
        labels[fits] = np.datetime_as_string(moments[fits], unit)  # type: ignore[call-overload]
    return pa.array(labels, pa.string())


def split(logs: Logs, is_stamp: Flags) -> Logs:
    """Make each period of each log a record. Weeks of timestamps begin on Monday."""
    ticks, owners = logs.ticks, logs.owners
    seconds = ticks.periods / ticks.scales
    lead = np.where(is_stamp & (seconds % _WEEK == 0), _FIRST_MONDAY, 0)
    # Rounding must not leave an event on the wrong side of a boundary that it sits on.
    nudge = (lead * ticks.scales).astype(np.int64) - (ticks.slacks * ticks.scales).astype(np.int64)
    turns = (ticks.starts - nudge[owners]) // ticks.periods[owners]
    order = np.lexsort((turns, owners))
    begins = np.flatnonzero(np.diff(owners[order], prepend=-1) | np.diff(turns[order], prepend=0))
    parents, firsts = owners[order[begins]], order[begins]
    numbers = turns[firsts] + ticks.turns[parents]
    labels = _labels(numbers, seconds[parents], lead[parents], is_stamp[parents])
    return Logs(
        ids=pc.binary_join_element_wise(logs.ids.take(parents), labels, "@"),
        offsets=np.append(begins, len(order)),
        rows=logs.rows[order],
        leaders=logs.rows[firsts],
        ticks=ticks.take(order, parents),
    )
