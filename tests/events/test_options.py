"""Labels, --max-shift, --within and --period auto, against the definitions by brute force."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from ase.build import bulk

import psi_pipeline as psi
from psi_pipeline.errors import UsageError
from tests.helpers import LOGS, SAMPLES, run

LABELS = {"columns": {"label": "task"}}


def least_distance(a, b, max_shift):
    """Over every pairing of like events on the common period, and every allowed shift."""
    common = math.lcm(a["period"], b["period"])
    first, second = (
        [
            (x + t, y + t, label)
            for t in range(0, common, r["period"])
            for x, y, label in r["events"]
        ]
        for r in (a, b)
    )
    best = math.inf
    if a["route"] != b["route"] or len(first) != len(second):
        return best
    for order in itertools.permutations(second):
        if all(mine[2] == theirs[2] for mine, theirs in zip(first, order)):
            anchor = 0 if max_shift < math.inf else order[0][0] - first[0][0]
            gaps = []
            for (x, y, _), (u, v, _) in zip(first, order):
                gap = (u - x - anchor + common / 2) % common - common / 2
                gaps += [gap, gap + (v - u) - (y - x)]
            shift = np.clip((max(gaps) + min(gaps)) / 2, -max_shift, max_shift)
            best = min(best, max(max(gaps) - shift, shift - min(gaps)))
    return best


def family(seed, noise):
    """Variants of one schedule, on a period that no other family has."""
    rng, period = np.random.default_rng(seed), 1009 + 6 * seed
    size = rng.integers(1, 5)
    starts = rng.integers(0, rng.choice([6, period]), size)
    base = list(
        zip(starts, rng.integers(20, rng.choice([21, 60]), size), rng.choice(list("ab"), size))
    )
    for variant in range(4):
        repeats, shift = rng.integers(1, 3) if size < 3 else 1, rng.choice([0, 0, 3, -7, 40, 500])
        labels = [label for _, _, label in base]
        labels = rng.permutation(labels) if rng.random() < 0.25 else labels
        events = [
            (
                *(np.array([a, a + n]) + t + shift + rng.integers(-noise, noise + 1, 2)).tolist(),
                label,
            )
            for t in range(0, repeats * period, period)
            for (a, n, _), label in zip(base, labels)
        ]
        route = "x" if rng.random() < 0.85 else "y"
        yield {
            "id": f"{seed}-{variant}",
            "period": repeats * period,
            "route": route,
            "events": events,
        }


def frame_of(records):
    rows = [(r["id"], *event, r["period"], r["route"]) for r in records for event in r["events"]]
    return pd.DataFrame(rows, columns=["id", "start", "end", "task", "period", "route"])


@pytest.mark.parametrize("tolerance", [0, 6])
@pytest.mark.parametrize("max_shift", [0, 10, math.inf])
@pytest.mark.slow
def test_both_promises_grown_or_at_once(tmp_path, tolerance, max_shift):
    families = [list(family(seed, tolerance // 2)) for seed in range(120)]
    options = LABELS | {"within": "route", "time_tolerance": tolerance, "keep_mirrors": True}
    options |= {"max_shift": max_shift} if max_shift < math.inf else {}
    for batch in range(2):
        records = [record for each in families for record in each[2 * batch : 2 * batch + 2]]
        frame_of(records).to_csv(tmp_path / f"{batch}.csv", index=False)
        grown = run(tmp_path / "grown", tmp_path / f"{batch}.csv", partition_size=3, **options)
    out = run(tmp_path / "once", tmp_path / "0.csv", tmp_path / "1.csv", **options)
    assert out.pairs == grown.pairs and 20 < len(out.pairs) < 330
    pairs = out.pairs
    for each in families:
        for a, b in itertools.combinations(each, 2):
            truth = least_distance(a, b, max_shift)
            if pairs.get(b["id"]) == a["id"]:
                assert truth <= tolerance, (a, b)
            elif a["id"] not in pairs and b["id"] not in pairs:
                assert truth > tolerance / 2, (a, b)
    for a, b, *_ in families[:15]:
        verdict = psi.compare(frame_of([a]), frame_of([b]), **options)
        assert verdict.duplicate == (b["id"] in pairs)


def test_labels_leave_the_hash_alone_and_cost_no_pairs(tmp_path):
    orders = list(itertools.permutations("abcdef"))
    rows = [
        (i, t, t + 1, x)
        for i, order in enumerate(orders)
        for t, x in zip((0, 2, 5, 9, 14, 30), order)
    ]
    pd.DataFrame(rows, columns=["id", "start", "end", "task"]).to_csv(file := tmp_path / "in.csv")
    out, plain = (
        run(tmp_path / "out", file, period=99, **LABELS),
        run(tmp_path / "x", file, period=99),
    )
    assert (len(out.kept), len(plain.kept)) == (
        720,
        1,
    ) and out.summary.counts.pairs_from_index < 720
    assert set(out.records["psi_hash"]) == set(plain.records["psi_hash"])
    assert psi.compare(f"{file}#0", f"{file}#1", period=99, **LABELS).differs == "labels"


def test_departures_of_one_shape_cost_no_pairs_at_the_same_times(tmp_path):
    frame = pd.DataFrame({"id": range(3000), "start": np.arange(3000) * 7, "duration": 60})
    frame.assign(period=86400).to_csv(tmp_path / "in.csv")
    counts = run(tmp_path / "out", tmp_path / "in.csv", max_shift=0).summary.counts
    assert counts.kept == 3000 and counts.pairs_from_index < 3000


def test_the_summary_counts_shifted_duplicates_and_compare_explains_them(tmp_path):
    rosters = SAMPLES / "events/rosters.csv"
    out = run(tmp_path, rosters, time_tolerance="2min")
    assert (len(out.pairs), out.runs["shifted"][0]) == (3, 2)
    assert any(": 2; --max-shift 0" in line for line in out.summary.lines())
    verdict = psi.compare(f"{rosters}#early", f"{rosters}#late", max_shift="1h")
    assert verdict.differs == "shift" and "8 h" in verdict.reason


def test_logs_of_other_days_are_at_the_same_times_unless_a_window_fixes_them():
    starts = ["2025-05-05 08:00", "2025-05-06 10:00", "2025-05-08 08:00", "2025-05-09 10:00"]
    frame, options = (
        pd.DataFrame({"id": list("aabb"), "start": starts}),
        {"period": "1d", "max_shift": 0},
    )
    assert list(psi.deduplicate(frame, **options).keep) == [True, False]
    assert psi.deduplicate(frame, since="2025-05-05", until="2025-05-12", **options).keep.all()


def test_within_for_crystals_and_checks(tmp_path):
    crystals = [bulk("Cu") for _ in range(5)]
    for atoms, functional in zip(crystals, ["PBE", "SCAN", "PBE"]):
        atoms.info["xc"] = functional
    found = psi.deduplicate(crystals, within="xc")
    assert list(found.kept_id) == list("01033") and "'xc'" in found.warnings[3]
    assert psi.compare(*crystals[:2], within="xc").differs == "within"
    salt = (SAMPLES / "crystals/salt.cif").read_text()
    for name, sites in (("old", "AB"), ("new", "BC")):
        table = pd.DataFrame({"id": list(sites), "Site": list(sites), "cif": salt})
        table.to_csv(tmp_path / f"{name}.csv")
    assert run(tmp_path / "db", tmp_path / "old.csv", within="site").kept == ["A", "B"]
    options = {"command": "check", "against": str(tmp_path / "db"), "within": "site"}
    assert run(tmp_path / "out", tmp_path / "new.csv", **options).pairs == {"B": "B"}
    with pytest.raises(UsageError, match="--within place.*Site"):
        run(tmp_path / "other", tmp_path / "old.csv", within="place")


def test_rows_of_one_record_must_agree_on_within():
    frame = pd.DataFrame({"id": list("aab"), "start": "9:00", "route": [1, 2, 1]})
    assert "id=id+route" in psi.deduplicate(frame, within="route").rejected[1]


def noisy_log(rng, cycle, period, noise):
    """Between three and six repeats, cut off anywhere, within an event too."""
    begin = rng.uniform(0, period)
    end, origin = begin + rng.uniform(3.2, 6) * period, rng.uniform(0, 1e5)
    events = np.concatenate([cycle + turn * period for turn in range(-1, 8)])
    events += rng.uniform(-noise, noise, events.shape)
    events = events[(events[:, 1] > begin) & (events[:, 0] < end)]
    return (np.clip(events, begin, end) + origin).round(2)


def test_period_auto_finds_planted_cycles_and_merges_no_decoy(tmp_path):
    rows, periods = [], {}
    for seed in range(200):
        rng = np.random.default_rng(seed)
        periods[seed], size = rng.uniform(2000, 90_000), rng.integers(2, 9)
        cycle = np.sort(rng.uniform(0, 1, 2 * size)).reshape(-1, 2) * (periods[seed] - 100 * size)
        cycle += 100 * np.arange(size)[:, None] + [0, 50]
        longer = cycle + np.eye(2 * size)[1].reshape(-1, 2) * 40
        variants = {"a": (cycle, 0), "twin": (cycle, 0), "long": (longer, 0), "slow": (cycle, 30)}
        for name, (events, more) in variants.items():
            log = noisy_log(rng, events, periods[seed] + more, 2.5)
            rows += [(f"{name}{seed}", *event) for event in log]
    pd.DataFrame(rows, columns=["id", "start", "end"]).to_csv(tmp_path / "in.csv", index=False)
    out = run(tmp_path / "out", tmp_path / "in.csv", period="auto", time_tolerance=10)
    found = dict(zip(out.fingerprints["key"].str.partition(":")[2], out.fingerprints["period"]))
    assert sum(abs(found.get(f"a{seed}", 0) - periods[seed]) < 3 for seed in periods) >= 198
    assert out.pairs.items() <= {f"twin{seed}": f"a{seed}" for seed in periods}.items()
    assert len(out.pairs) >= 194


def test_period_auto_on_an_exact_log_a_broken_one_and_as_a_hint(tmp_path):
    file = LOGS / "unknown_period.csv"
    out = run(tmp_path / "auto", file, period="auto")
    assert out.pairs == {"pumpB": "pumpA"} and set(out.fingerprints["period"]) == {97 * 60}
    (broken := tmp_path / "in.csv").write_text(file.read_text().replace("03:26", "03:29"))
    [reject] = run(tmp_path / "broken", broken, period="auto").rejects.itertuples()
    assert (reject.id, reject.line) == ("pumpA", 6) and "1 h 37 min" in reject.reason
    assert "--period auto" in run(tmp_path / "none", file).rejects["reason"][0]
    assert "every 1 h 37 min" in run(tmp_path / "day", file, period="1d").warnings["pumpA"]


def test_period_auto_with_labels_and_close_events_that_swap():
    rng = np.random.default_rng(0)
    starts = np.add.outer(np.arange(8) * 500, [0, 1, 200]).ravel() + rng.integers(-2, 3, 24)
    frame = pd.DataFrame(
        {"start": starts, "duration": [20, 90, 20] * 8, "task": list("abaabb") * 4}
    )
    sizes = [
        psi.deduplicate(given, period="auto", time_tolerance=3, **options)["size"][0]
        for given, options in ((frame.drop(columns="task"), {}), (frame, LABELS))
    ]
    assert sizes == [3, 6]
