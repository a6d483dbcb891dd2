"""Gather a feed's rows into a record for each trip. docs/time-series.md has the rules."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import hash_pairs, hash_rows, numbers, offsets_of, single
from psi_pipeline.events.model import Sequences
from psi_pipeline.events.periods import lay_out
from psi_pipeline.events.ticks import Ticks
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events.gathered import EventRecords
from psi_pipeline.readers.events.gtfs.headways import Runs, runs_of
from psi_pipeline.readers.events.gtfs.stops import Stops, stops_of
from psi_pipeline.readers.events.remarks import Doubts, Flaws
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.tables.columns import plain_name
from psi_pipeline.settings import Settings

_DAY = 86400
_UNTIMED_END = "its first or last stop has no time, and was given that of the nearest timed stop"


def _flaws_in(table: pa.Table) -> Flaws:
    flaws = Flaws.none(len(table))
    flaws.add(numbers(table["flaw"].is_valid()), "{flaw}")
    return flaws


def _first_flaws(table: pa.Table, trips: Ints, flaws: Flaws) -> dict[int, Reject]:
    rows = np.flatnonzero(flaws.codes)
    flawed, first = np.unique(trips[rows], return_index=True)
    return {
        trip: Reject(
            table["id"][row].as_py(),
            table["line"][row].as_py(),
            flaws.explain(table, row, Dialect()),
        )
        for trip, row in zip(flawed.tolist(), rows[first].tolist())
    }


def _patterns(labels: Ints, offsets: Ints, settings: Settings) -> Ints:
    """A hash of each trip's stops in their order; the same backwards, if mirrors count as equal.

    It goes into every label, as times alone do not order stops that share a minute.
    """
    seeds = np.diff(offsets)
    forwards = hash_rows(seeds, offsets, labels)
    if settings.keep_mirrors:
        return forwards
    backwards = hash_rows(seeds[::-1].copy(), offsets[-1] - offsets[::-1], labels[::-1].copy())
    return np.minimum(forwards, backwards[::-1])


def _service_days_count(settings: Settings) -> bool:
    """Within one service, 25:10 and 01:10 are not the same time: they are a day apart."""
    is_unshifted = settings.max_shift is not None and settings.max_shift.value == 0
    return is_unshifted and "service_id" in map(plain_name, settings.within)


def _sequences(stops: Stops, runs: Runs, alive: Flags, settings: Settings) -> Sequences:
    """A trip with headways is its first run, and a point at which each later run leaves.

    Those say all that there is to say. The stops of every run would be a hundred times as many,
    and round the clock they would not show which arrival belongs to which departure.
    """
    sizes, count = np.bincount(stops.trips, minlength=len(alive))[alive], int(alive.sum())
    number, offsets = np.cumsum(alive) - 1, offsets_of(sizes)
    leaves, is_first = stops.departures[offsets[:-1]], np.diff(runs.trips, prepend=-1) != 0
    moved, delays = number[runs.trips[is_first]], np.zeros(count)
    delays[moved] = runs.departures[is_first] - leaves[moved]
    patterns = _patterns(stops.labels, offsets, settings)
    if _service_days_count(settings):
        patterns = hash_pairs(patterns, ((leaves + delays) // _DAY).astype(np.int64))

    later = runs.only(~is_first)
    owners = number[later.trips]
    ends = offsets[owners + 1]
    starts = (stops.arrivals + np.repeat(delays, sizes)).astype(np.int64)
    lengths = (stops.departures - stops.arrivals).astype(np.int64)
    labels = np.insert(stops.labels, ends, later.is_exact)
    sizes = sizes + np.bincount(owners, minlength=count)
    labels = hash_pairs(np.repeat(patterns, sizes), labels) | 1
    zeros = np.zeros(count, np.int64)
    ticks = Ticks(
        starts=np.insert(starts, ends, later.departures),
        lengths=np.insert(lengths, ends, 0),
        periods=np.full(count, _DAY),
        turns=zeros,
        scales=np.ones(count),
        slacks=np.zeros(count),
        problems=zeros,
        culprits=zeros,
    )
    return lay_out(offsets_of(sizes), ticks, labels, np.zeros(count, bool), zeros, settings)


def gather_trips(table: pa.Table, settings: Settings) -> EventRecords:
    """`table` holds all the rows of its trips: the stops, and after them any headways."""
    encoded = single(table["id"]).dictionary_encode()
    ids, trips = encoded.dictionary, numbers(encoded.indices)
    leaders = np.flatnonzero(np.diff(np.maximum.accumulate(trips), prepend=-1))
    runs, rejects = Runs.none(), dict[int, Reject]()
    if "headway_secs" in table.column_names:
        count = table["headway_secs"].null_count  # of stops
        table, headways, trips, owners = table[:count], table[count:], trips[:count], trips[count:]
        flaws = _flaws_in(headways)
        flaws.add(leaders[owners] >= count, "the trip has no stop times")
        runs = runs_of(headways, owners, flaws)
        for trip, (name, line, reason) in _first_flaws(headways, owners, flaws).items():
            rejects[trip] = Reject(name, None, f"frequencies.txt, line {line}: {reason}")
    flaws = _flaws_in(table)
    stops = stops_of(table, trips, flaws, settings)
    rejects |= _first_flaws(table, trips, flaws)
    alive = ~np.isin(np.arange(len(ids)), list(rejects))
    doubts = Doubts.none(len(ids))
    doubts.add(stops.trips[stops.is_untimed_end], _UNTIMED_END)
    stops, runs = stops.only(alive[stops.trips]), runs.only(alive[runs.trips])
    sequences = _sequences(stops, runs, alive, settings)
    return EventRecords(
        ids=ids.filter(alive),
        leaders=leaders[alive],
        warnings=doubts.only(alive).as_warnings(),
        in_seconds=alive[alive],
        sequences=sequences,
        rejects=list(rejects.values()),
        empty_periods=0,
        rows=np.full(len(sequences.starts), -1),  # a trip's values are those of its first row
    )
