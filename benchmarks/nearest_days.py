"""Random days, and disguised copies of some, for `psi nearest`."""

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks import inputs

DAY = 86400
CHANGES = ("removed", "added", "late")
_DAYS, _QUERIES = 100_000, 10_000
_FILES = ("days.csv", "disguised.csv", "unrelated.csv")
_PLAIN = pyarrow.csv.WriteOptions(quoting_style="none")


def random_events(rng, count, longest, step):
    """Rows of start and length, in seconds. They may overlap; `longest` 0 gives points."""
    lengths = np.exp(rng.uniform(np.log(120), np.log(longest), count)) if longest else [0] * count
    return np.column_stack([rng.integers(0, DAY, count), lengths]).astype(np.int64) // step * step


def disguised(rng, events, change, longest, step):
    """Shifted, with one event removed, added, or late by 2 to 45 minutes."""
    events, which = events.copy(), rng.integers(len(events))
    if change == "removed":
        events = np.delete(events, which, axis=0)
    elif change == "added":
        events = np.vstack([events, random_events(rng, 1, longest, step)])
    else:
        events[which, 0] += rng.integers(120, 2700) // step * step
    events[:, 0] = (events[:, 0] + rng.integers(DAY) // step * step) % DAY
    return events


def days_and_queries(count, queries, sizes=(3, 40), longest=3 * 3600, step=60, seed=0):
    """Two dicts of events by id. A query's id is its origin's, a colon, and its change."""
    rng, copies = np.random.default_rng(seed), {}
    days = {
        f"day-{number}": random_events(rng, size, longest, step)
        for number, size in enumerate(rng.integers(sizes[0], sizes[1] + 1, count))
    }
    for turn, number in enumerate(rng.choice(count, queries, replace=False)):
        origin, change = f"day-{number}", CHANGES[turn % len(CHANGES)]
        copies[f"{origin}:{change}"] = disguised(rng, days[origin], change, longest, step)
    return days, copies


def table_of(days):
    starts, lengths = np.concatenate(list(days.values())).T
    owners = np.repeat(np.arange(len(days)), [len(events) for events in days.values()])
    ids, periods = pa.array(list(days)).take(owners), np.full(len(owners), DAY)
    return pa.table({"id": ids, "start": starts, "end": starts + lengths, "period": periods})


@inputs.made_once
def _all_files(folder):
    folder.mkdir(parents=True)
    unrelated, _ = days_and_queries(_QUERIES, 0, seed=1)
    sets = (*days_and_queries(_DAYS, _QUERIES), unrelated)
    for name, days in zip(_FILES, sets):
        pyarrow.csv.write_csv(table_of(days), folder / name, _PLAIN)


def random_days(work):
    """The paths of 100,000 days, of 10,000 disguised copies, and of 10,000 other days."""
    folder = _all_files(work / "random-days")
    return [folder / name for name in _FILES]


def days_of_one_machine(count, size=12, minutes=2):
    """A crowd: one usual day, with noise on each start and length, and 7% of events left out."""
    rng = np.random.default_rng(0)
    usual = random_events(rng, size, 3 * 3600, 60)
    noisy = np.abs(usual + 60 * np.rint(rng.normal(0, minutes, (count, size, 2))).astype(int))
    return {f"day-{i}": day[rng.random(size) > 0.07] for i, day in enumerate(noisy)}
