"""The rows of stop_times.txt: checked, put in order, and given the times that they lack."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import hash_text, single
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.events.gtfs.cells import is_filled, seconds_in, whole_numbers_in
from psi_pipeline.readers.events.remarks import Flaws
from psi_pipeline.readers.events.values import measurements
from psi_pipeline.readers.tables.columns import key_role
from psi_pipeline.readers.tables.rows import as_text, trimmed
from psi_pipeline.readers.tables.stop_times import FLEX_COLUMNS
from psi_pipeline.settings import Settings

_FLEX = "this is service on demand (GTFS-Flex), which has no fixed stops and times to compare"
_BACKWARDS = "the times run backwards at {stop_sequence}; after midnight they go on from 24:00:00"


class Stops(NamedTuple):
    """Sorted by trip, and then by stop_sequence. Times are seconds of the service day."""

    trips: Ints
    labels: Ints
    arrivals: Floats
    departures: Floats
    is_untimed_end: Flags  # no timed stop comes before it, or none after

    def only(self, stops: Flags) -> "Stops":
        return self if stops.all() else Stops._make(field[stops] for field in self)


def _hashes(table: pa.Table, role: str) -> Ints:
    if role not in table.column_names:
        return np.zeros(len(table), np.int64)
    return hash_text(trimmed(as_text(single(table[role])).fill_null("")))


def _order(trips: Ints, sequence: Floats) -> Ints:
    order = np.argsort(trips, kind="stable")
    goes_on = (np.diff(sequence[order]) > 0) | (np.diff(trips[order]) > 0)
    return order if goes_on.all() else np.lexsort((sequence, trips))


def _fractions(rows: Ints, before: Ints, after: Ints, distances: Floats) -> Floats:
    """How far each untimed stop lies from the timed one before it to the one after.

    By distance if all the stops between the two have one, and it grows; else evenly.
    """
    here, length = distances[rows], distances[after] - distances[before]
    is_usable = (distances[rows - 1] <= here) & (here <= distances[rows + 1]) & (length > 0)
    by_distance = ~np.isin(before, before[~(is_usable & np.isfinite(length))])
    evenly = (rows - before) / (after - before)
    return np.divide(here - distances[before], length, out=evenly, where=by_distance)


def _interpolate(stops: Stops, distances: Floats) -> None:
    """In place, to the second. An untimed end takes the time of the nearest timed stop."""
    trips, _, arrivals, departures, is_untimed_end = stops
    timed, rows = np.flatnonzero(~np.isnan(arrivals)), np.flatnonzero(np.isnan(arrivals))
    if not len(timed):
        return
    place = np.searchsorted(timed, rows)
    before, after = timed[place - 1], timed[place % len(timed)]
    has_before = (before < rows) & (trips[before] == trips[rows])
    has_after = (after > rows) & (trips[after] == trips[rows])
    times = np.where(has_before, departures[before], np.where(has_after, arrivals[after], np.nan))
    inner = has_before & has_after
    fractions = _fractions(rows[inner], before[inner], after[inner], distances)
    times[inner] += np.rint(fractions * (arrivals[after[inner]] - times[inner]))
    arrivals[rows] = departures[rows] = times
    is_untimed_end[rows] = ~inner


def stops_of(table: pa.Table, trips: Ints, flaws: Flaws, settings: Settings) -> Stops:
    flaws.add(np.any([is_filled(table, role) for role in FLEX_COLUMNS], axis=0), _FLEX)
    if "label" not in dict(settings.columns):
        flaws.add(~is_filled(table, "label"), "stop_id is empty")
    sequence = whole_numbers_in(table, "stop_sequence")
    flaws.add(np.isnan(sequence), "{stop_sequence} is not a whole number")
    arrivals, departures = (
        seconds_in(table, f"{at}_time", flaws) for at in ("arrival", "departure")
    )
    order = _order(trips, sequence)
    stops = Stops(
        trips=trips[order].astype(np.int64),
        labels=_hashes(table, "label")[order],
        arrivals=np.where(np.isnan(arrivals), departures, arrivals)[order],
        departures=np.where(np.isnan(departures), arrivals, departures)[order],
        is_untimed_end=np.zeros(len(order), bool),
    )

    def add_flaw(rows: Ints, text: str) -> None:
        where = np.zeros(len(order), bool)
        where[rows] = True
        flaws.add(where, text)

    follows = np.diff(stops.trips) == 0
    add_flaw(order[1:][follows & (np.diff(sequence[order]) == 0)], "{stop_sequence} occurs twice")
    for name in settings.within:
        if key_role(name) in table.column_names:
            differs = follows & (np.diff(_hashes(table, key_role(name))[order]) != 0)
            add_flaw(order[1:][differs], f"its stops have different values of {name!r}")
    timed = np.flatnonzero(~np.isnan(stops.arrivals))
    is_early = stops.arrivals[timed[1:]] < stops.departures[timed[:-1]]
    add_flaw(order[timed[1:][is_early & (np.diff(stops.trips[timed]) == 0)]], _BACKWARDS)
    flaws.add(departures < arrivals, _BACKWARDS)
    if len(timed) < len(order):
        distances = np.full(len(order), np.nan)
        if "shape_dist_traveled" in table.column_names:
            distances = measurements(single(table["shape_dist_traveled"]), None)[order]
        _interpolate(stops, distances)
        add_flaw(order[np.isnan(stops.arrivals)], "none of the trip's stops has a time")
    return stops
