"""frequencies.txt: when each run of a trip leaves its first stop."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import offsets_of
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.events.gtfs.cells import seconds_in, whole_numbers_in
from psi_pipeline.readers.events.remarks import Flaws

_MOST_RUNS = 10_000  # of one row


class Runs(NamedTuple):
    """Sorted by trip, and then by time."""

    trips: Ints
    departures: Ints  # seconds
    is_exact: Flags  # it keeps to a schedule, and not just to a headway

    @classmethod
    def none(cls) -> "Runs":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, bool))

    def only(self, runs: Flags | Ints) -> "Runs":
        return Runs._make(field[runs] for field in self)


def runs_of(table: pa.Table, trips: Ints, flaws: Flaws) -> Runs:
    """A row gives a run every headway from its start_time, until before its end_time."""
    start, end = (seconds_in(table, role, flaws) for role in ("start_time", "end_time"))
    headway = whole_numbers_in(table, "headway_secs")
    flaws.add(np.isnan(start + end), "start_time or end_time is empty")
    flaws.add(~(headway > 0), "{headway_secs} is not a whole number above zero")
    flaws.add(end < start, "{end_time} is before the start_time")
    counts = np.maximum(np.ceil((end - start) / np.fmax(headway, 1)), 1)
    flaws.add(counts > _MOST_RUNS, f"the row gives more than {_MOST_RUNS:,} runs")
    counts = np.where(flaws.codes == 0, counts, 0).astype(np.int64)
    rows = np.repeat(np.arange(len(table)), counts)
    departures = start[rows] + (np.arange(len(rows)) - offsets_of(counts)[rows]) * headway[rows]
    is_exact = whole_numbers_in(table, "exact_times") == 1
    runs = Runs(trips[rows].astype(np.int64), departures.astype(np.int64), is_exact[rows])
    return runs.only(np.lexsort((runs.is_exact, runs.departures, runs.trips)))
