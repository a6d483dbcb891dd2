"""Verdicts on sequences, against the definition by brute force."""

import itertools
import math
from fractions import Fraction as F

import numpy as np
import pandas as pd
import pytest

from psi_pipeline import PeriodicSequence, deduplicate
from tests.helpers import SAMPLES, run, write_events
from tests.planting import moved_events, random_events


def least_distance(a, b, mirror=False):
    """The best shift of the best pairing, over every pairing on the common period."""
    (p, first), (q, second) = a, b
    common = math.lcm(p, q)
    first = [(-y, -x) if mirror else (x, y) for x, y in first]
    first = [(x + i * p, y + i * p) for i in range(common // p) for x, y in first]
    second = [(x + i * q, y + i * q) for i in range(common // q) for x, y in second]
    best = math.inf
    for order in itertools.permutations(second):
        anchor, gaps = order[0][0] - first[0][0], []
        for (x, y), (u, v) in zip(first, order):
            gap = (u - x - anchor + common / 2) % common - common / 2
            gaps += [gap, gap + (v - u) - (y - x)]
        best = min(best, (max(gaps) - min(gaps)) / 2)
    return best


def planted(seeds, make):
    """Each pair has a period of its own, so that pairs cannot meet."""
    records = {}
    for seed in seeds:
        rng, period = np.random.default_rng(seed), 100_003 + 420 * seed
        records[f"a{seed}"], records[f"b{seed}"] = make(rng, random_events(rng, 1000), period)
    return records


@pytest.mark.parametrize("tolerance", [0, 8])
def test_twins_over_other_periods_with_swapped_events(tmp_path, tolerance):
    def make(rng, events, period):
        noise, (one, other) = F(tolerance, 4), rng.integers(1, 5, 2).tolist()
        return (
            (period * one, moved_events(rng, events, period, one, noise)),
            (period * other, moved_events(rng, events, period, other, noise, rng.random() < 0.3)),
        )

    out = run(
        tmp_path / "out",
        write_events(tmp_path / "in.csv", planted(range(600), make)),
        time_tolerance=tolerance,
    )
    assert out.pairs == {f"b{i}": f"a{i}" for i in range(600)}
    assert (out.duplicates["psi_distance"] <= out.duplicates["distance"] + 1e-9).all()
    assert out.duplicates["distance"].max() <= tolerance and out.duplicates["mirrored"].sum() > 50


@pytest.mark.parametrize("reverse", [False, True])
def test_both_promises_near_the_limit(tmp_path, reverse):
    def make(rng, events, period):
        noise = int(rng.integers(2, 14))
        return tuple((period, moved_events(rng, events[:5], period, 1, n)) for n in (0, noise))

    records = planted(range(300), make)
    ordered = dict(reversed(records.items())) if reverse else records
    out = run(
        tmp_path / "out",
        write_events(tmp_path / "in.csv", ordered),
        time_tolerance=8,
        keep_mirrors=True,
    )
    found = {
        name[1:]: distance
        for name, distance in zip(out.duplicates["id"], out.duplicates["distance"])
    }
    assert 50 < len(found) < 250
    for seed in range(300):
        truth = least_distance(records[f"a{seed}"], records[f"b{seed}"])
        assert truth - 1e-9 <= found[str(seed)] <= 8 if str(seed) in found else truth > 4


def test_exact_groups_are_the_classes_of_a_canonical_form(tmp_path):
    rng, records, classes = np.random.default_rng(0), {}, {}
    for i in range(3000):
        period = int(rng.choice([3, 6]))
        events = [
            (int(a), int(a + rng.integers(3))) for a in rng.integers(0, period, period * 2 // 3)
        ]
        records[str(i)] = period, events
        wide = [(a + t, b + t) for a, b in events for t in range(0, 6, period)]
        forms = [sorted(((a + s) % 6, b - a) for a, b in wide) for s in range(6)]
        forms += [sorted(((s - b) % 6, b - a) for a, b in wide) for s in range(6)]
        classes.setdefault(tuple(min(forms)), []).append(str(i))
    out = run(tmp_path / "out", write_events(tmp_path / "in.csv", records), partition_size=20)
    assert out.pairs == {name: names[0] for names in classes.values() for name in names[1:]}
    for name, stored in zip(out.records["id"][:200], out.records["psi_hash"]):
        assert stored == PeriodicSequence(records[name][1], records[name][0]).psi_hash()


def test_shift_and_mirror_are_measured(tmp_path):
    records = {
        "kept": (24, [(1, 2), (5, 8), (11, 11)]),
        "later": (48, [(8, 9), (12, 15), (18, 18), (32, 33), (36, 39), (42, 42)]),
        "reversed": (24, [(18, 19), (12, 15), (9, 9)]),
    }
    for tolerance in (0, 0.1):
        out = run(
            tmp_path / str(tolerance),
            write_events(tmp_path / "in.csv", records),
            time_tolerance=tolerance,
        )
        assert out.duplicates[["shift", "mirrored", "distance"]].values.tolist() == [
            [7, False, 0],
            [20, True, 0],
        ]


def test_floats_match_despite_rounding_but_a_nanosecond_is_a_difference():
    rng = np.random.default_rng(0)
    starts, lengths = rng.random((2, 300, 4)) * 24
    ids = np.repeat(np.arange(600), 4)
    starts = np.concatenate([starts, (starts + rng.random((300, 1)) * 100) % 24]).ravel()
    frame = pd.DataFrame(
        {"id": ids, "start": starts, "end": starts + np.tile(lengths.ravel(), 2), "period": 24.0}
    )
    assert deduplicate(frame)["kept_id"].tolist() == [str(i % 300) for i in range(600)]
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta([0, 3 * 10**16, 0, 3 * 10**16 + 1])
    assert deduplicate(pd.DataFrame({"id": list("aabb"), "start": stamps}), period="365d")[
        "keep"
    ].all()


@pytest.mark.parametrize("third", [F(1, 3), 1 / 3, 0.333333333333])
def test_thirds(tmp_path, third):
    records = {
        "a": (1, [(0, F(1, 3)), (0.5, 0.5)]),
        "b": (1, [(third, 2 * third), (third + F(1, 2),) * 2]),
    }
    out = run(tmp_path / "out", write_events(tmp_path / "in.csv", records))
    assert out.pairs == {"b": "a"} and out.records["psi_hash"].nunique() == 1


def test_a_long_regular_beat_with_one_flaw():
    beat = np.arange(200_000) * 10.0
    flawed = [
        np.where(np.arange(200_000) == at, beat + size, beat)
        for at, size in ((5, 3), (150_000, 3), (9, 4.5))
    ]
    frame = pd.DataFrame(
        {
            "id": np.repeat(list("abcd"), 200_000),
            "start": np.ravel([beat, *flawed]),
            "period": 2_000_000,
        }
    )
    for tolerance in (0, 0.5):
        assert deduplicate(frame, time_tolerance=tolerance)["kept_id"].tolist() == list("abbd")


@pytest.mark.parametrize(
    ("options", "gained", "lost"),
    [
        ({"match": "psi"}, {"Q15": "S15", "rounds_reordered": "rounds"}, []),
        ({"match": "psi", "radii": "neighbor"}, {}, []),
        ({"keep_mirrors": True}, {}, ["S_mirrored"]),
        ({"time_tolerance": "2min"}, {"early_as_clocked": "early", "Q15": "S15"}, []),
    ],
)
def test_options_change_the_answer(tmp_path, options, gained, lost):
    usual = {"late": "early", "night": "early", "S_mirrored": "S"}
    expected = {name: kept for name, kept in usual.items() if name not in lost} | gained
    assert run(tmp_path, SAMPLES / "events", **options).pairs == expected


@pytest.mark.parametrize("radii", ["zero", "neighbor"])
def test_zero_and_neighbor_radii_keep_only_the_centres(tmp_path, radii):
    file = write_events(
        tmp_path / "in.csv",
        {"a": (20, [(0, 2), (4, 8), (9, 10)]), "b": (20, [(1, 1), (5, 7), (8, 11)])},
    )
    assert run(tmp_path / "own", file).pairs == {}
    out = run(tmp_path / "out", file, radii=radii)
    points = PeriodicSequence.from_centers([1, 6, F(19, 2)], period=20)
    assert out.pairs == {"b": "a"}
    assert (
        out.records["psi_hash"][0]
        == (points if radii == "zero" else points.with_neighbor_radii()).psi_hash()
    )


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0), (F(1, 10), 0.01)])
def test_scale_free(tmp_path, noise, tolerance):
    records = {
        "a": (10, [(0, 1), (3, 5)]),
        "b": (60, [(1, 4), (10, 16 + noise), (31, 34), (40, 46)]),
        "c": (10, [(0, 1), (3, 6)]),
    }
    file = write_events(tmp_path / "in.csv", records)
    assert run(tmp_path / "plain", file, time_tolerance=tolerance).pairs == {}
    assert run(tmp_path / "free", file, scale_free=True, time_tolerance=tolerance).pairs == {
        "b": "a"
    }


def test_split_finds_the_days_and_weeks_that_repeat(tmp_path):
    days = {"02": "09:00", "03": "09:00", "04": "10:30", "10": "23:30"}
    rows = [
        f"log,2025-02-{day} {time},{'2h' if day == '04' else '1h'}\n" for day, time in days.items()
    ]
    (file := tmp_path / "in.csv").write_text("id,start,duration\n" + "".join(rows))
    out = run(tmp_path / "days", file, period="1d", split=True)
    assert out.pairs == {"log@2025-02-03": "log@2025-02-02", "log@2025-02-10": "log@2025-02-02"}
    weeks = run(tmp_path / "weeks", file, period="1w", split=True).records
    assert dict(zip(weeks["id"], weeks["size"])) == {
        "log@2025-01-27": 1,
        "log@2025-02-03": 2,
        "log@2025-02-10": 1,
    }
