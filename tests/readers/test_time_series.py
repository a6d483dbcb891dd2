"""States, samples, windows and rosters."""

import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import psi_pipeline as psi
from psi_pipeline.cli import app
from psi_pipeline.report.page import write_report
from tests.helpers import LOGS, PUBLIC, Output, needs_public_data, run

BY_DAY = {"period": "1d", "split": True}
SAMPLED = {"columns": {"start": "timestamp", "value": "value"}, **BY_DAY}
BY_WEEKDAY = {"period": "1w", "columns": {"start": "day+start"}}
WEEK = {"since": "2025-05-05", "until": "2025-05-12"}


def read(tmp_path, text, **options):
    (tmp_path / "in.csv").write_text(text)
    return run(tmp_path / "out", tmp_path / "in.csv", **options)


def sizes(out):
    return dict(zip(out.records["id"].str[-2:], out.records["size"]))


def hours(out):
    table = out.fingerprints
    return {
        key.partition(":")[2]: list(zip(starts / 3600, ends / 3600))
        for key, starts, ends in zip(table["key"], table["starts"], table["ends"])
    }


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("numbered_days.csv", BY_WEEKDAY),
        ("day_off.csv", BY_WEEKDAY),
        ("wide.csv", {"period": "1w"}),
        ("wide.csv", {}),
    ],
)
def test_rosters(tmp_path, name, options):
    out = run(tmp_path, LOGS / name, **options)
    assert out.pairs == {"B": "A"} and out.rejects.empty and not any(out.warnings.values())


def test_one_roster_in_every_spelling_is_at_the_same_times(tmp_path):
    long = "id,day,start,end\nx,{},08:00,16:00\nx,{},22:00,06:00\n"
    tables = [long.format(*days) for days in (("Mon", "Sun"), (0, 6), (1, 7), ("lun.", "dim."))]
    tables += ["Name;So;Mo;Di\nx;22-6;8.00 – 16.00;frei\n"]
    for i, text in enumerate(tables):
        (tmp_path / f"{i}.csv").write_text(text)
        options = BY_WEEKDAY if "day" in text else {}
        out = run(tmp_path / f"out{i}", tmp_path / f"{i}.csv", max_shift=0, **options)
        assert hours(out) == {"x": [(94, 102), (104, 112)]}, text  # from Thursday, as the epoch


def test_cells_of_a_roster(tmp_path):
    text = 'id,Mon,Tue\na,"08:00-12:00, 13:00-17:00",\nb,9-5,\nc,sick?,\nd,OFF,-\ne,,\n'
    out = read(tmp_path, text)
    assert sizes(out) == {"a": 2, "d": 0, "e": 0} and list(out.rejects["line"]) == [3, 4]


def test_a_missing_time_is_not_midnight_nor_a_day_off(tmp_path):
    out = read(tmp_path, "id,day,start,end\na,2025-05-05,,16:00\nb,Mon,08:00,\n", **BY_WEEKDAY)
    assert out.records.empty and len(out.rejects) == 2


def test_hhmm(tmp_path):
    out = run(tmp_path / "a", LOGS / "hhmm.csv", time_unit="hhmm")
    assert out.pairs == {"D": "C"} and out.duplicates["shift"][0] == 1800
    out = read(tmp_path, "id,start,end\na,5,845\nb,875,900\n", time_unit="hhmm")
    assert hours(out) == {"a": [(5 / 60, 8.75)]} and list(out.rejects["id"]) == ["b"]


def test_headerless_lists(tmp_path):
    out = run(tmp_path / "a", LOGS / "onsets.txt", period=4)
    assert list(out.fingerprints["starts"][0]) == [0, 0.75, 1.5, 2.5, 3] and out.kept == ["onsets"]
    out = read(tmp_path, "# cycle\n08:00  09:00\n10:00\t12:00\n")
    assert hours(out) == {"in": [(8, 9), (10, 12)]} and "no header" in out.warnings["in"]


def test_a_window_makes_idle_days_count(tmp_path):
    for i, options in enumerate(({"period": "1d"}, {})):
        out = run(tmp_path / str(i), LOGS / "idle_days.csv", **WEEK, **options)
        assert len(out.kept) == 3 and not any(out.warnings.values())
    out = run(tmp_path / "days", LOGS / "idle_days.csv", densities=2, **WEEK, **BY_DAY)
    assert (len(out.records), sum(out.records["size"] == 0), len(out.kept)) == (21, 8, 2)
    assert len(out.densities) == 2 * 13 and psi.Results(out.folder).features().shape == (21, 65)
    write_report(str(out.folder))
    out = run(tmp_path / "part", LOGS / "idle_days.csv", since="2025-05-08", until="2025-05-10")
    assert list(out.records["size"]) == [2, 2, 0] and all(
        "left out" in w for w in out.warnings.values()
    )


def test_a_silent_day_is_counted(tmp_path):
    summary = run(tmp_path, LOGS / "silent_day.csv", **BY_DAY).summary
    assert summary.counts.empty_periods == 1 and "--since" in " ".join(summary.lines())


def test_day_start_keeps_a_night_shift_whole(tmp_path):
    out = run(tmp_path, LOGS / "night_shift.csv", day_start="18:00", **BY_DAY)
    assert sizes(out) == {"05": 2, "06": 2, "07": 2} and out.kept == ["n@2025-05-05"]


def test_samples(tmp_path):
    out = run(tmp_path, LOGS / "sampled.csv", above=0.5, **SAMPLED)
    assert list(hours(out).values()) == [[(6, 18)], [(6, 18)], []]
    assert out.pairs == {"sampled@2025-05-06": "sampled@2025-05-05"} and not any(
        out.warnings.values()
    )


def test_states(tmp_path):
    columns = {"id": "entity_id", "start": "last_changed", "value": "state"}
    out = run(tmp_path, LOGS / "states.csv", active="on", period="1d", columns=columns)
    assert hours(out) == {"switch.pump": [(6, 8)], "switch.fridge": [(8, 8)]} and not out.pairs
    assert "still going on" in out.warnings["switch.fridge"] and not out.warnings["switch.pump"]


@pytest.mark.parametrize("name", ["sampled.csv", "states.csv"])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_the_command_that_a_table_without_a_condition_gets_works(tmp_path, name, is_mapped):
    columns = {"start": "timestamp" if "sampled" in name else "last_changed"} if is_mapped else {}
    [reason] = run(tmp_path / "first", LOGS / name, columns=columns).rejects["reason"]
    options = shlex.split(reason.partition("as in: ")[2])
    done = CliRunner().invoke(app, ["run", str(LOGS / name), "-o", str(tmp_path / "out"), *options])
    assert (
        "id=value" not in reason and done.exit_code == 0 and len(Output(tmp_path / "out").kept) == 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_samples_give_the_events_of_their_runs(tmp_path, seed):
    rng, times = np.random.default_rng(seed), pd.date_range("2025-05-05", periods=480, freq="30min")
    rows, events = [], []
    for name in "abc":
        values = np.append(np.repeat(rng.random(60), 8)[:-1] * (rng.random(479) < 0.9), 0)
        rows += zip([name] * 480, times, values)
        edges = times[np.flatnonzero(np.diff(values > 0.6, prepend=False))]
        events += [(name, *pair) for pair in zip(edges[::2], edges[1::2])]
    samples = pd.DataFrame(rows, columns=["id", "timestamp", "value"]).sample(
        frac=1, random_state=0
    )
    samples.to_csv(tmp_path / "s.csv", index=False, sep=";", decimal=",")
    pd.DataFrame(events, columns=["id", "start", "end"]).to_csv(tmp_path / "e.csv", index=False)
    found = hours(run(tmp_path / "s", tmp_path / "s.csv", above=0.6, **SAMPLED))
    assert {k: v for k, v in found.items() if v} == hours(
        run(tmp_path / "e", tmp_path / "e.csv", **BY_DAY)
    )


def test_gaps_unknown_values_and_days_that_an_event_covers(tmp_path):
    frame = pd.DataFrame({"timestamp": pd.date_range("2025-05-01", "2025-05-10 11:00", freq="h")})
    day, hour = frame["timestamp"].dt.day, frame["timestamp"].dt.hour
    frame["value"] = (
        frame["timestamp"]
        .between("2025-05-06 20:00", "2025-05-08 03:00")
        .map({True: "1", False: "0"})
    )
    frame.loc[(day == 2) & (hour == 5), "value"] = "unavailable"
    out = read(tmp_path, frame[day != 4].to_csv(index=False), above=0.5, **SAMPLED)
    assert sizes(out) == {"01": 0, "02": 0, "03": 0, "05": 0, "06": 1, "08": 0, "09": 0, "10": 0}
    words = ["", "unknown", "gap", "gap", "", "runs into", "", "only in part"]
    for word, said in zip(words, out.records["warnings"]):
        assert word in said and bool(word) == bool(said)


def test_a_log_of_changes_is_observed_between_its_rows_and_its_states_can_be_labels(tmp_path):
    changes = ["01 06:00,heat", "01 07:00,Cool", "01 09:00,off", "04 06:00,cool", "04 07:00,heat"]
    text = "time,state\n" + "".join(f"2025-05-{row}\n" for row in [*changes, "04 09:00,off"])
    out = read(tmp_path, text, active="heat,cool", **BY_DAY)
    assert sizes(out) == {"01": 1, "02": 0, "03": 0, "04": 1} and len(out.kept) == 2
    options = {"columns": {"label": "state", "value": "state"}, "rebuild": True}
    out = read(tmp_path, text, active="heat,cool", **options, **BY_DAY)
    assert sizes(out)["01"] == 2 and len(out.kept) == 3


def test_a_bad_timestamp_among_samples_costs_its_day(tmp_path):
    text = (LOGS / "sampled.csv").read_text().replace("06 12:00", "06 12:xx")
    out = read(tmp_path, text, above=0.5, **SAMPLED)
    assert sizes(out) == {"05": 1, "07": 0} and list(out.rejects["id"]) == ["in@2025-05-06"]


@pytest.mark.parametrize("change", ["2025-03-30", "2025-10-26"])
def test_a_change_of_the_clocks_is_no_gap_and_keeps_the_order_of_rows(tmp_path, change):
    times = pd.date_range(change, periods=156, freq="10min", tz="Europe/Berlin")
    is_on = (times >= f"{change} 00:30Z") & (times < f"{change} 01:20Z")
    pd.DataFrame({"timestamp": times, "value": is_on}).to_parquet(file := tmp_path / "in.parquet")
    out = run(tmp_path / "out", file, active="1", timezone="Europe/Berlin", **BY_DAY)
    name = f"in@{change}"
    assert hours(out)[name] == [(1.5 if "-03-" in change else 2.5, 10 / 3)]
    assert not out.warnings[name]


def test_samples_with_a_date_and_a_time_or_several_values(tmp_path):
    rows = [f"2025-05-0{5 + i // 4},{i % 4 * 6}:00,{i % 4 == 1:d}\n" for i in range(8)]
    out = read(tmp_path, "Date,Time,kW\n" + "".join(rows), above=0, **BY_DAY)
    assert list(hours(out).values()) == [[(6, 12)], [(6, 12)]]
    out = read(tmp_path, "timestamp,heat,damp\n2025-05-05,1,2\n", above=0, **BY_DAY)
    assert "--column value=NAME" in out.rejects["reason"][0]


def test_milliseconds_without_their_unit_are_one_reject(tmp_path):
    text = "time,value\n" + "".join(f"{1746403200000 + i * 600_000},1\n" for i in range(9))
    [reason] = read(tmp_path, text, above=0, **BY_DAY).rejects["reason"]
    assert "--time-unit ms" in reason


def test_no_column_of_a_roster_is_lost_in_silence(tmp_path):
    out = read(tmp_path, "Name,Team,Mon,Tue,Sun\na,x,8:00-9:00,,\nb,x,8:00-9:00,,8:00-9:00\n")
    assert sizes(out) == {"a": 1, "b": 2} and not any(out.warnings.values())
    out = read(tmp_path, "Name,Mon,Tue,Mon 2\na,8:00-9:00,,8:00-9:00\n")
    assert "'Mon 2'" in out.warnings["a"]


@needs_public_data
def test_nab(tmp_path):
    out = run(tmp_path, PUBLIC / "nab/art_daily_nojump.csv", above=50, **SAMPLED)
    assert [name[-2:] for name in out.kept] == ["01", "11"] and sizes(out)["11"] == 0
    assert len(out.pairs) == 12 and not any(out.warnings.values())
