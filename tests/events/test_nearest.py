"""The distance between event records, the search for the nearest, and the changes in words."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import psi_pipeline as psi
from psi_pipeline.api import _template
from psi_pipeline.events.edits import weights_of
from psi_pipeline.events.estimates import binned, estimates
from psi_pipeline.events.model import Limits
from psi_pipeline.explain.event_changes import event_changes
from psi_pipeline.explain.objects import load_objects
from psi_pipeline.explain.records import records_in
from psi_pipeline.matching import near_events
from psi_pipeline.matching.neighbors import Candidates, Wanted
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds import EVENTS
from psi_pipeline.store.kinds.events import sequences_of
from tests import planting

NEAR_DAYS = Path(__file__).parents[1] / "inputs/logs/near_days.csv"
DAY = 1440
PLAIN = Settings()


def settings_of(**options):
    return _template(options).settings


def table(days, settings=PLAIN, periods=None):
    """Each day has rows of start, length and perhaps a label."""
    rows = [
        (f"r{i}", start, start + length, periods[i] if periods else DAY, *(f"L{x}" for x in label))
        for i, day in enumerate(days)
        for start, length, *label in day
    ]
    frame = pd.DataFrame(rows, columns=["id", "start", "end", "period", "label"][: len(rows[0])])
    loaded = load_objects(frame, "days", settings)
    assert not loaded.rejects
    return loaded.records


def search(records, kept, count=1, settings=PLAIN, excluded=None):
    excluded = np.full(len(records), -1) if excluded is None else excluded
    candidates = Candidates(np.array([0, len(records)]), np.array([kept]), excluded)
    found = EVENTS.nearest(records, candidates, Wanted(count, 10), settings)
    return pd.DataFrame(found._asdict())


def fit(a, b, settings=PLAIN, periods=None):
    return search(table([a, b], settings, periods), 1, settings=settings).iloc[0]


def random_day(rng, size, longest=120):
    return np.column_stack([rng.integers(0, DAY, size), rng.integers(0, longest + 1, size)])


def slow_distance(a, b, period, shifts, signs):
    """The definition, at each of the shifts."""
    alone_a, alone_b = (
        period / 288
        + np.interp(day[:, 1], [0, period / 4, period], [0, period / 64, period * 25 / 64])
        for day in (a, b)
    )
    alone, best = alone_a[:, None] + alone_b, np.inf
    for sign in signs:
        for shift in shifts:
            starts = shift + (a[:, 0] if sign > 0 else -a[:, 0] - a[:, 1])
            delays = b[:, 0] - starts[:, None] + period * np.arange(-3, 4)[:, None, None]
            moved = np.maximum(abs(delays), abs(delays + b[:, 1] - a[:, 1, None])).min(axis=0)
            saved = np.where(a[:, 2, None] == b[:, 2], np.maximum(alone - moved, 0), 0)
            pairs = linear_sum_assignment(saved, maximize=True)
            best = min(best, alone_a.sum() + alone_b.sum() - saved[pairs].sum())
    return best


@pytest.mark.parametrize(
    ("options", "most", "signs"),
    [({}, 720, (1, -1)), ({"keep_mirrors": True}, 720, (1,)), ({"max_shift": 7}, 7, (1,))],
)
def test_the_score_is_the_definition(options, most, signs):
    """Events crowd into an hour, so that they compete for partners."""
    rng, days = np.random.default_rng(1), []
    settings = settings_of(columns={"label": "label"}, **options)
    for turn in range(40):
        size, longest, labels = rng.integers(1, 12), (0, 8, 40)[turn // 2 % 3], 1 + turn // 30
        days.append(rng.integers([-25, 0, 0], [25, longest + 1, labels], (size, 3)))
    shifts = np.arange(-min(most, 95), min(most, 95) + 0.25, 0.5)
    records = table(days, settings)
    for i in range(0, len(days), 2):
        score = search(records[i : i + 2], 1, settings=settings).score[0]
        assert score == pytest.approx(slow_distance(days[i], days[i + 1], DAY, shifts, signs))


def test_long_events_cost_as_defined():
    rng = np.random.default_rng(6)
    days = [rng.integers([0, 0, 0], [DAY, 700, 1], (rng.integers(1, 5), 3)) for _ in range(12)]
    for a, b in zip(days[::2], days[1::2]):
        expected = slow_distance(a, b, DAY, np.arange(0, DAY, 0.5), (1, -1))
        assert fit(a[:, :2], b[:, :2]).score == pytest.approx(expected)


def test_a_long_event_is_nearer_to_a_longer_one_than_to_none():
    days = [[(0, 5)], [(0, 5), (480, 540)], [(0, 5), (480, 480)]]
    found = search(table(days), 2, count=2, settings=settings_of(max_shift=0))
    assert found.others.tolist() == [1, 0] and found.score.tolist() == [60, 87.5]


@pytest.mark.parametrize("longest", [0, 120, 900])
def test_neighbors_are_those_of_brute_force(longest):
    rng = np.random.default_rng(2)
    days = [random_day(rng, rng.integers(1, 15), longest) for _ in range(405)]
    records = table(days)
    every = list(records_in(EVENTS.name, records))
    for row, found in search(records, 400, count=3).groupby("rows"):
        scores = [round(event_changes(kept, every[row], PLAIN).score, 6) for kept in every[:400]]
        assert found.others.tolist() == np.argsort(scores, kind="stable")[:3].tolist()
        assert found.score.tolist() == pytest.approx(sorted(scores)[:3])


@pytest.mark.parametrize("longest", [0, 120])
def test_disguised_days_find_their_origins_in_a_large_class(longest):
    rng, queries, kept = np.random.default_rng(3), [], near_events._SMALL_CLASS + 500
    days = [random_day(rng, rng.integers(6, 30), longest) for _ in range(kept)]
    for turn, day in enumerate(days[:150]):
        late = np.vstack([day[0] + [25, 0], day[1:]])
        changed = (day[1:], np.vstack([day, random_day(rng, 1, longest)]), late)[turn % 3]
        queries.append(changed + [turn * 7, 0])
    records = table(days + queries)
    found = search(records, kept)
    assert found.others.tolist() == list(range(150))
    assert found["shift"].tolist() == [turn * 7 for turn in range(150)]
    assert found.missing.tolist() == [1, 0, 0] * 50 and found.extra.tolist() == [0, 1, 0] * 50
    assert found.distance[2::3].between(12, 25).all()
    sliced = search(records.take([*range(kept), *range(kept + 100, kept + 150)]), kept)
    assert np.array_equal(sliced.values[:, 1:], found.values[100:, 1:], equal_nan=True)


def varied_day(rng, variety):
    """Rows of start, length and label."""
    if variety == "crowd":
        usual = np.random.default_rng(0).integers([10, 10, 0], [DAY, 120, 1], (12, 3))
        return (usual + rng.integers([-3, -3, 0], [4, 4, 1], usual.shape))[rng.random(12) < 0.95]
    longest = {"points": 0, "long": 360}.get(variety, 120)
    labels = 3 if variety == "labels" else 1
    return rng.integers([0, 0, 0], [DAY, longest + 1, labels], (rng.integers(3, 16), 3))


@pytest.mark.parametrize(
    ("variety", "options"),
    [
        *((variety, {}) for variety in ("plain", "points", "long", "labels", "crowd")),
        ("plain", {"keep_mirrors": True}),
        ("plain", {"max_shift": 0}),
        ("plain", {"max_shift": 40}),
    ],
)
@pytest.mark.slow
def test_days_without_an_origin_find_the_true_nearest_in_a_large_class(variety, options):
    rng, kept, queries = np.random.default_rng(7), near_events._SMALL_CLASS + 500, 25
    settings = settings_of(columns={"label": "label"}, **options)
    records = table([varied_day(rng, variety) for _ in range(kept + queries)], settings)
    true_scores = planting.least_scores(sequences_of(records), kept, settings)
    assert search(records, kept, settings=settings).score.tolist() == pytest.approx(true_scores)


def test_estimates_are_near_the_definition():
    rng = np.random.default_rng(8)
    days = [np.column_stack([random_day(rng, 4), np.zeros(4, int)]) for _ in range(9)]
    sequences = sequences_of(table([day[:, :2] for day in days]))
    weights, limits = weights_of(sequences), Limits.of(PLAIN)
    found = estimates(sequences, 0, weights[0], binned(sequences, weights), np.inf, limits)
    true_scores = [slow_distance(day, days[0], DAY, np.arange(DAY), (1, -1)) for day in days]
    errors = found.scores - true_scores
    assert errors.max() < 6 and np.median(abs(errors)) < 2


def test_classes_exclusions_and_ties():
    day, other = [(0, 10), (100, 30)], [(0, 10), (103, 30)]
    records = table([day, other, other, day, day, day, other, day])
    excluded = np.array([-1, -1, -1, 0, -1, -1, -1, -1])
    candidates = Candidates(np.array([0, 5, 6, 8]), np.array([3, 5, 7]), excluded)
    found = EVENTS.nearest(records, candidates, Wanted(2, 10), PLAIN)
    assert list(zip(found.rows, found.others)) == [(3, 1), (3, 2), (4, 0), (4, 1), (7, 6)]
    assert found.score.tolist() == [3, 3, 0, 3, 3]


def test_the_score_is_continuous_as_an_event_moves():
    day = [(0, 20), (200, 0), (215, 0), (700, 90)]
    moved = [[*day[:1], (200 + step / 2, 0), *day[2:]] for step in range(200)]
    scores = search(table([day, *moved]), 1).score
    assert scores[0] == 0 and scores[6] == 3 and abs(np.diff(scores)).max() <= 0.5


def test_reversal_and_scale():
    day = np.array([(0, 20), (100, 5), (400, 60), (900, 0)])
    backwards = np.column_stack([1000 - day.sum(axis=1), day[:, 1]])
    found = fit(day, backwards)
    assert (found.score, found["shift"], found.mirrored) == (0, 1000, 1)
    assert fit(day, backwards, Settings(keep_mirrors=True)).score > 0
    assert fit(day, day * 3, Settings(scale_free=True), [DAY, 3 * DAY]).score == 0


def test_multiples_of_a_period_and_rounding_are_found_in_a_large_class():
    rng, kept = np.random.default_rng(4), near_events._SMALL_CLASS + 100
    days = [random_day(rng, 6) for _ in range(kept)]
    twice, thrice = (np.vstack([days[5] + [DAY * k + 9, 0] for k in range(n)]) for n in (2, 3))
    days[5], rounded = twice, days[7] + [np.pi, 0]
    periods = [DAY] * 5 + [2 * DAY] + [DAY] * (kept - 6) + [3 * DAY, DAY]
    found = search(table([*days, thrice, rounded], periods=periods), kept)
    assert found.others.tolist() == [5, 7] and found.score.tolist() == [0, 0]


@pytest.mark.parametrize("longest", [0, 40])
def test_near_copies_of_another_period_are_found_in_a_large_class(longest):
    """A day twice over with one event late, and a log of five days less its last."""
    rng, kept = np.random.default_rng(9), near_events._SMALL_CLASS + 100
    days = [random_day(rng, rng.integers(6, 15), longest) for _ in range(kept)]
    twice = [np.vstack([day, day[1:] + [DAY, 0], day[0] + [DAY + 1, 0]]) for day in days[:20]]
    found = search(table(days + twice, periods=[DAY] * kept + [2 * DAY] * 20), kept)
    assert found.others.tolist() == list(range(20)) and set(found.score) == {1}
    logs = [rng.integers(0, [5 * DAY, longest + 1], (40, 2)) for _ in range(kept)]
    shorter = [log[log[:, 0] < 4 * DAY] for log in logs[:20]]
    found = search(table(logs + shorter, periods=[5 * DAY] * kept + [4 * DAY] * 20), kept)
    assert found.others.tolist() == list(range(20))


def test_unequal_periods():
    week = [(DAY * k + 60, 30) for k in range(7)]
    found = fit(week[:3], [*week, (500, 0)], periods=[3 * DAY, 7 * DAY])
    assert (found.missing, found.extra, found.distance) == (0, 1, 0)
    assert fit([(0, 5)], [(0, 5)], periods=[1000, 1016]).score == 1
    far = table([[(0, 0)], [(0, 0), (5, 0)]], periods=[1, 10**9])
    assert search(far, 1).empty


def test_thousands_of_events():
    rng, year = np.random.default_rng(5), 365 * DAY
    for log in (
        np.column_stack([rng.choice(year, 5000, replace=False), rng.integers(0, 30, 5000)]),
        np.array([(60 * hour, 10) for hour in range(8760) if hour not in (5, 77, 4000)]),
    ):
        found = fit(log, np.delete(log, 300, axis=0) + [123_456, 0], periods=[year, year])
        assert (found["shift"], found.missing, found.extra) == (123_456, 1, 0)


def test_days_without_events():
    frame = pd.DataFrame({"start": ["2025-01-01 08:00", "2025-01-04 09:00"]})
    options = {"period": "1d", "split": True, "since": "2025-01-01", "until": "2025-01-05"}
    settings = settings_of(**options)
    records = load_objects(frame, "log", settings).records
    assert records["size"].to_pylist() == [1, 0, 0, 1]
    found = search(records, 2, count=2, settings=settings)
    assert found.others.tolist() == [1, 0, 0, 1] and found.score.tolist() == [0, 300, 0, 300]
    assert found.missing.tolist() == [0, 1, 0, 0] and found.extra.tolist() == [0, 0, 0, 1]


def test_near_days():
    settings = settings_of(period="1d", split=True)
    records = load_objects(pd.read_csv(NEAR_DAYS), "log", settings).records
    found = search(records, 1, settings=settings)
    assert found.missing.tolist() == [0, 1, 0, 4] and found.extra.tolist() == [1, 0, 0, 1]
    assert found.distance[:3].tolist() == [0, 0, 720] and not found["shift"][:3].any()
    assert found.score[3] > 5 * found.score[:3].max()
    first, *others = records_in(EVENTS.name, records)
    changes = [event_changes(first, other, settings) for other in others[:3]]
    assert [[list(places) for places in each[3:]] for each in changes] == [
        [[], [4], []],
        [[2], [], []],
        [[], [], [3]],
    ]


@pytest.mark.parametrize(
    ("day", "line"),
    [
        (6, "extra in the second: 18:20 to 18:30"),
        (7, "missing from the second: 09:20 to 11:30"),
        (8, "moved in the second: 12:42 to 13:27 (12 min late)"),
    ],
)
def test_compare_names_the_event(day, line):
    pair = (f"{NEAR_DAYS}#press@2025-05-0{number}" for number in (5, day))
    fitted, *rest = psi.compare(*pair, period="1d", split=True).changes
    assert "no shift" in fitted and rest == [line]


def test_compare_names_the_weekday_and_counts_the_rest():
    usual = ["2025-05-05 08:00", "2025-05-07 09:00"]
    more = [f"2025-05-09 {hour}:00:30" for hour in range(10, 15)]
    frames = (pd.DataFrame({"start": starts}) for starts in (usual, usual + more))
    assert psi.compare(*frames, period="1w").changes[1:] == (
        "extra in the second: Fri 10:00:30; Fri 11:00:30; Fri 12:00:30; and 2 more",
    )


def test_logs_may_shift_by_whole_periods_under_max_shift():
    times = pd.to_datetime(["2025-05-05 08:00", "2025-05-06 09:00", "2025-05-07 13:00"])
    for delay, is_same in (("1D", True), ("3h", False)):
        frame = pd.DataFrame({"id": [*"aaabbb"], "start": [*times, *(times + pd.Timedelta(delay))]})
        settings = settings_of(period="1d", max_shift=0)
        found = search(load_objects(frame, "logs", settings).records, 1, settings=settings)
        assert (found.score[0] == 0) == is_same
