import datetime as dt
import json

import openpyxl
import pandas as pd
import pytest

from psi_pipeline.readers.tables import delimited
from tests.helpers import INPUTS, run


@pytest.mark.parametrize(
    ("name", "options", "kept", "pairs"),
    [
        ("past_midnight", {}, 1, {"wall_clock": "service_day"}),
        ("hourly_lookalikes", {}, 2, {}),
        ("hourly_lookalikes", {"match": "psi"}, 1, {"b": "a"}),
        ("thirds", {}, 1, {"moved": "paper"}),
        ("three_weeks_and_one", {"period": "1w"}, 1, {"template": "log"}),
        ("daylight_saving", {"period": "1w", "timezone": "Europe/Berlin"}, 1, {"winter": "spring"}),
        ("daylight_saving", {"period": "1w"}, 2, {}),
        ("large_numbers", {}, 1, {"from_zero": "epoch_ms"}),
        ("spreadsheet_export", {}, 1, {"Spät": "Früh"}),
        ("day_or_month", {"period": "1w", "date_order": "dmy"}, 1, {}),
    ],
)
def test_awkward_files(tmp_path, name, options, kept, pairs):
    out = run(tmp_path, INPUTS / f"events/{name}.csv", **options)
    assert (len(out.kept), out.pairs, len(out.rejects)) == (kept, pairs, 0)


def test_lookalikes_share_their_hash(tmp_path):
    assert run(tmp_path, INPUTS / "events/hourly_lookalikes.csv").records["psi_hash"].nunique() == 1


def test_ids_are_text(tmp_path):
    assert list(run(tmp_path, INPUTS / "events/ids_are_text.csv").records["id"]) == [
        "007",
        "7",
        "NA",
        "1e3",
    ]


def test_one_bad_row_rejects_its_record(tmp_path):
    out = run(tmp_path, INPUTS / "events/one_bad_row.csv")
    assert list(out.records["id"]) == ["good"]
    assert out.rejects[["id", "line"]].values.tolist() == [["broken", 6]]


def test_day_or_month_is_refused(tmp_path):
    out = run(tmp_path, INPUTS / "events/day_or_month.csv", period="1w")
    assert out.summary.failure and "--date-order" in out.rejects["reason"][0]


def read(tmp_path, content, name="in.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return run(tmp_path / "out", tmp_path / name, **options)


def events(out):
    return [(list(r.starts), list(r.ends), r.period) for r in out.fingerprints.itertuples()]


NINE_FOR_90_MINUTES = [([32400], [37800], 86400)]


@pytest.mark.parametrize(
    "row",
    [
        "2025-03-28T09:00:00Z;1h30m",
        "2025-03-28 10:00+01:00;PT1H30M",
        "28.03.2025 09:00;1:30",
        "28/03/2025 9:00;90 min",
        "3/28/25 9:00 AM;1,5 h",
        "2025/03/28 09:00:00.000;0 days 01:30:00",
        "Fri, 28 Mar 2025 09:00:00 GMT;5400s",
        "March 28, 2025 9am;1 hour 30 minutes",
        "28-Mar-2025 09:00;1h30",
        "20250328T090000Z;01:30:00",
        "1743152400;5 400",
        "33:00;5.4e3",
    ],
)
def test_spellings(tmp_path, row):
    assert (
        events(read(tmp_path, f"id;start;duration\na;{row}\n", period="1d")) == NINE_FOR_90_MINUTES
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    ("separator", "newline"), [(",", "\n"), (";", "\r\n"), ("\t", "\r"), ("|", "\n")]
)
def test_savings(tmp_path, encoding, separator, newline):
    text = 'Plan für März,,\n\n" ID ",START, End ,\n"Früh",09:00 , 10:30,\n,,,\n'
    out = read(tmp_path, text.replace(",", separator).replace("\n", newline).encode(encoding))
    assert events(out) == NINE_FOR_90_MINUTES and list(out.records["id"]) == ["Früh"]


@pytest.mark.parametrize(
    ("content", "options", "line", "reason"),
    [
        ("id,start,end,period\na,2,1,9\n", {}, 2, "ends before"),
        ("id,start,end,period\na,1,,9\n", {}, 2, "end is empty"),
        ("id,start,end,period\na,1,2,9\n\na,3\n", {}, 4, "end is empty"),
        ("id,start,end,period\na,1,2,9\na,1,5,2,9\n", {}, 3, "5 cells"),
        ("id,start,period\na,nan,9\n", {}, 2, "'nan'"),
        ("id,start,period\na,1e999,9\n", {}, 2, "too large"),
        ("id,start,period\na,1,0\n", {}, 2, "above zero"),
        ("id,start,period\na,1,9\na,2,8\n", {}, 3, "different periods"),
        ("id,start,end,period\na,0,1e15,1\n", {}, 2, "too long"),
        ("id,start\na,1\n", {}, 2, "--period"),
        ("id,start\na,9:00\na,17\n", {"period": "1d"}, 3, "clock time"),
        ("id,start,period\na,9:00,24\n", {}, 2, "needs a unit"),
        ("id,start\na,1743152400000\n", {"period": "1d"}, 2, "--time-unit"),
        ("id,start\na,2025-02-30\n", {"period": "1d"}, 2, "not a date"),
        ("id,start\na,2025-02-03 09:00 EST\n", {"period": "1d"}, 2, "zone"),
        ('id,start,period\na,"1,250",9000\n', {}, 2, "--decimal"),
        ("id;start;period\na;1.250;9000\n", {}, 2, "--decimal"),
        ('id,start,end,note\na,1:00,2:00,"two\nlines"\na,x,3:00,\n', {}, 4, "'x'"),
        ('id,start,end,note\na,1:00,2:00,"open\nb,1:00,2:00,\n', {}, 2, "quote"),
        ('id,start,end,note\na,1:00,2:00,"x\nb,1:00,2:00,\nc,1:00,2:00,y"\n', {}, 2, "quote"),
        ("id,start,end\n,1:00,2:00\n,3:00,4:00\n", {}, 2, "no id"),
        ("id,day,start\na,Tue,9:00\n", {"period": "1w"}, 2, "start=day+start"),
        ("name,start,end\na,1:00,2:00\n", {}, 1, "--column id=name"),
        ("id,start_hour,start_minute\na,9,5\n", {}, 1, "2 columns"),
        ("id,start,start_time\na,2025-01-01,9:00\n", {}, 1, "DATE+TIME"),
        ("id,start,start\na,1:00,2:00\n", {}, 1, "2 columns"),
        ("id,start,stop\na,1:00,2:00\n", {"columns": {"end": "stpo"}}, 1, "stpo"),
    ],
)
def test_rejects(tmp_path, content, options, line, reason):
    out = read(tmp_path, content, **options)
    assert out.records.empty and list(out.rejects["line"]) == [line]
    assert reason in out.rejects["reason"][0]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("id,start,until\na,9:00,10:00\n", "points"),
        ("id,start,duration\na,9:00,90\n", "seconds"),
        ("id,Day of Week,start,end\na,Mon,9:00,10:00\n", "Day of Week"),
        ("id,date,start,end\na,2025-01-01,9:00,10:00\n", "'date'"),
        ("id,start,end\na,9:00,10:00\n,11:00,12:00\n", "line 3"),
    ],
)
def test_guesses_are_warned_of(tmp_path, content, warning):
    assert warning in read(tmp_path, content).records["warnings"][0]


def test_own_columns_and_units(tmp_path):
    content = "Line,Run,Day,Dep,Took (min)\na|b,c,2025-03-28,09:00,90\na,b|c,2025-03-28,09:00,90\n"
    out = read(
        tmp_path,
        content,
        period="1d",
        columns={"id": "line+run", "start": "day+dep", "duration": "took (min)"},
    )
    assert events(out) == NINE_FOR_90_MINUTES * 2 and out.records["id"].nunique() == 2


def test_epoch_milliseconds(tmp_path):
    out = read(
        tmp_path, "id,start,end\na,1743152400000,1743157800000\n", period="1d", time_unit="ms"
    )
    assert events(out) == NINE_FOR_90_MINUTES


def test_evidence_from_the_whole_file_and_rows_anywhere_in_it(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 61)
    rows = [
        f'r{i % 150},{"03/04" if i < 150 else "04/04"}/2025 09:00,"x\r\ny"\r\n' for i in range(300)
    ]
    out = read(
        tmp_path,
        "id,start,note\r\n" + "".join(rows) + "z,13/04/2025,\r\nz,?,",
        period="1w",
        partition_size=1,
    )
    assert (
        len(out.kept) == 1
        and set(out.records["size"]) == {2}
        and list(out.rejects["line"]) == [603]
    )
    assert {ends[1] - starts[0] for starts, ends, _ in events(out)} == {86400}


def test_every_format_gives_one_group(tmp_path):
    start = pd.to_datetime(["2025-03-28 09:00", "2025-03-28 22:30"])
    length = pd.to_timedelta(["90min", "225min"])
    frame = pd.DataFrame({"id": 7, "start": start, "end": start + length})
    frame.to_csv(tmp_path / "a.tsv", sep="\t")
    frame.to_csv(tmp_path / "b.csv.gz")
    frame.to_parquet(tmp_path / "c.parquet")
    pd.DataFrame(
        {"id": pd.Categorical(["7"] * 2), "start": start.tz_localize("UTC"), "duration": length}
    ).to_parquet(tmp_path / "d.parquet")
    frame.to_json(tmp_path / "e.jsonl", orient="records", lines=True, date_format="iso")
    frame.to_json(tmp_path / "f.json", orient="records", date_format="iso")
    frame.to_excel(tmp_path / "g.xlsx", startrow=2, index=False)
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Plan")
    for row in (
        ["ID", "Start", "End"],
        [7.0, dt.time(9), "10:30"],
        [7, dt.time(22, 30), dt.timedelta(hours=26.25)],
    ):
        sheet.append(row)
    book.save(tmp_path / "h.xlsx")
    out = run(tmp_path / "out", tmp_path, period="1d")
    assert list(out.records["id"]) == ["7"] * 8 and len(out.kept) == 1 and out.rejects.empty


def test_a_broken_json_line_rejects_its_record(tmp_path):
    lines = [json.dumps({"id": name, "start": 1, "period": 9}) for name in "aab"]
    out = read(tmp_path, "\n".join([lines[0], lines[1][:-5], lines[2]]), "in.jsonl")
    assert list(out.records["id"]) == ["b"] and out.rejects[["id", "line"]].values.tolist() == [
        ["a", 2]
    ]


def test_a_workbook_with_date_cells_and_a_sheet_of_another_shape(tmp_path):
    with pd.ExcelWriter(tmp_path / "in.xlsx") as book:
        row = {"id": "a", "day": dt.datetime(2025, 3, 28), "at": dt.time(9), "end": "10:30"}
        pd.DataFrame([row]).to_excel(book, index=False)
        pd.DataFrame([{"from": 1, "to": 2}]).to_excel(book, sheet_name="Other", index=False)
    out = run(tmp_path / "out", tmp_path / "in.xlsx", period="1d", columns={"start": "day+at"})
    assert events(out) == NINE_FOR_90_MINUTES and "'Other'" in out.records["warnings"][0]


def test_weekdays(tmp_path):
    days = {"anna": "Mon Tuesday", "bob": "Mon Fri", "cleo": "Sun MON"}
    rows = "".join(f"{name},{day},22:00,06:00\n" for name in days for day in days[name].split())
    out = read(tmp_path, "id,day,start,end\n" + rows, period="1w", columns={"start": "day+start"})
    assert out.pairs == {"cleo": "anna"} and out.duplicates["shift"][0] == 6 * 86400
