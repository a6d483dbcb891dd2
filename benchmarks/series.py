"""Samples and a GTFS feed, each beside a table of intervals with as many rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks import inputs
from benchmarks.measure import psi

_PLAIN = pyarrow.csv.WriteOptions(quoting_style="none")
_STOPS, _ROUTES = 25, 400  # of each trip; in the feed


def _named(prefix, numbers):
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


@inputs.made_once
def samples(path, count, sensors):
    """A reading a minute from each sensor, in the order of time. It is high for hours on end."""
    rng, (minutes, which) = np.random.default_rng(0), np.divmod(np.arange(count), sensors)
    values = 50 + 30 * np.sin(2 * np.pi * minutes / 480 + which) + rng.normal(0, 1, count)
    times = (np.datetime64("2005-01-01T00:00:00") + 60 * minutes).astype("datetime64[s]")
    ids = {"sensor_id": _named("sensor-", which)} if sensors > 1 else {}
    table = pa.table({**ids, "timestamp": times, "value": values.round(2)})
    pyarrow.csv.write_csv(table, path, _PLAIN)


@inputs.made_once
def feed(path, count):
    """Trips that leave at any second until 25:00. One stop in ten is untimed."""
    rng, trips = np.random.default_rng(0), count // _STOPS
    routes, ids = rng.integers(0, _ROUTES, trips), _named("trip-", np.arange(trips))
    legs = rng.integers(40, 200, (_ROUTES, _STOPS))[routes] + rng.integers(0, 3, (trips, 1))
    seconds = (rng.integers(4 * 3600, 25 * 3600, (trips, 1)) + legs.cumsum(axis=1)).ravel()
    clock = pa.array([f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(27 * 3600)])
    owners, places = np.divmod(np.arange(len(seconds)), _STOPS)
    stop_times = {
        "trip_id": ids.take(owners),
        "arrival_time": clock.take(pa.array(seconds, mask=places % 10 == 5)),
        "departure_time": clock.take(pa.array(seconds + 20, mask=places % 10 == 5)),
        "stop_id": routes[owners] * _STOPS + places,
        "stop_sequence": places + 1,
    }
    about = {"route_id": routes, "service_id": rng.integers(0, 3, trips), "trip_id": ids}
    path.mkdir()
    for name, columns in (("stop_times", stop_times), ("trips", about)):
        pyarrow.csv.write_csv(pa.table(columns), path / f"{name}.txt", _PLAIN)


def _beside_intervals(work, count, cases):
    peer = psi("run", [inputs.events(work / f"events-{count}.csv", count)], work / "out")
    yield f"{count:,} intervals: {peer.seconds:.1f} s, {peer.gigabytes:.1f} GB"
    for name, (source, options) in cases.items():
        ours = psi("run", [source], work / "out", *options.split())
        yield (
            f"{name}: {ours.seconds:.1f} s ({ours.stages()}), {ours.gigabytes:.1f} GB, "
            f"{ours.run['records']:,} records: {ours.seconds / peer.seconds:.2f}× as long"
        )


def series(_data, work, count=10**7):
    one, many = (samples(work / f"samples-{count}-{n}.csv", count, n) for n in (1, 1000))
    by_day = "--above 60 --period 1d --split"
    cases = {"one series by day": (one, by_day), "1,000 series by day": (many, by_day)}
    yield from _beside_intervals(work, count, cases)
    trips = feed(work / f"feed-{count // 2}", count // 2)
    twice = "--max-shift 0 --within route_id --within service_id"
    cases = {"a feed": (trips, ""), "a feed, by route and service": (trips, twice)}
    yield from _beside_intervals(work, count // 2, cases)
