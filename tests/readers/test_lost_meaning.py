"""Event tables that could lose their meaning in silence."""

import json
import shutil

import pandas as pd
import pytest

import psi_pipeline as psi
from psi_pipeline.config import resolve
from psi_pipeline.errors import UsageError
from tests.helpers import LOGS, SAMPLES, STRUCTURES, run

BY_DAY = {"period": "1d", "split": True}


def read(tmp_path, text, name="in.csv", **options):
    (tmp_path / name).write_text(text)
    return run(tmp_path / "out", tmp_path / name, **options)


def test_spaces_round_an_id(tmp_path):
    assert run(tmp_path / "xlsx", LOGS / "id_space.xlsx").kept == ["A", "B"]
    rows = [{"id": name, "start": i, "period": 9} for i, name in enumerate(["A", " A", "A\xa0"])]
    assert read(tmp_path, json.dumps(rows), "in.json").kept == ["A"]
    assert list(psi.deduplicate(pd.DataFrame(rows))["size"]) == [3]


def test_a_column_of_weekdays_in_german(tmp_path):
    assert "'Wochentag'" in run(tmp_path, LOGS / "day_column.csv").warnings["B"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "json"])
@pytest.mark.parametrize(
    ("values", "is_day"),
    [
        (["lun.", "mié."], True),
        (["Tues", "THURSDAY"], True),
        (["05.05.2025", "06.05.2025"], True),
        ([20250505, 20250506], True),
        (pd.to_datetime(["2025-05-05", "2025-05-06"]), True),
        (pd.to_datetime(["2025-05-05 10:11", "2025-05-06 10:12"]), False),
        (["Anna", "Mona"], False),
        (["DE", "DE"], False),
        ([1, 2], False),
    ],
)
@pytest.mark.slow
def test_columns_are_judged_by_their_values(tmp_path, suffix, values, is_day):
    frame = pd.DataFrame({"id": "a", "x": values, "start": ["8:00", "9:00"], "duration": "1h"})
    file = tmp_path / f"in.{suffix}"
    if suffix == "json":
        frame.to_json(file, orient="records", date_format="iso")
    else:
        getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(file, index=False)
    said = run(tmp_path / "out", file).warnings["a"]
    assert ("'x'" in said, bool(said)) == (is_day, is_day)


def test_times_that_a_record_has_twice_point_at_a_lost_column(tmp_path):
    out = read(tmp_path, "id,k,start,end\na,1,8:00,9:00\na,2,8:00,9:00\nb,1,8:00,9:00\n")
    assert "'k'" in out.warnings["a"] and not out.warnings["b"]


def test_logs_that_cover_unlike_times(tmp_path):
    out = run(tmp_path, LOGS / "idle_days.csv", period="1d")
    assert [name for name, said in out.warnings.items() if "--since" in said] == [*out.pairs]
    pair = (f"{LOGS}/idle_days.csv#{name}" for name in ("daily", "once"))
    assert len(out.pairs) == 2 and "--since" in str(psi.compare(*pair, period="1d"))


def test_offsets_without_a_zone(tmp_path):
    file = LOGS / "offsets_split.csv"
    assert all("--timezone" in said for said in run(tmp_path, file, **BY_DAY).warnings.values())
    assert not any(run(tmp_path, file, timezone="UTC", **BY_DAY).warnings.values())
    out = run(tmp_path / "local", file, timezone="America/Los_Angeles", **BY_DAY)
    assert (len(out.records), len(out.kept), any(out.warnings.values())) == (3, 1, False)
    assert not run(tmp_path / "whole", file, period="1d").warnings["m"]
    seasons = pd.to_datetime(["2025-01-06", "2025-07-07"]).tz_localize("Europe/Berlin")
    assert (
        "--timezone" in psi.deduplicate(pd.DataFrame({"start": seasons}), period="1w").warnings[0]
    )


def test_an_end_at_its_start(tmp_path):
    said = run(tmp_path, LOGS / "24_hours.csv").warnings
    assert "no length" in said["open_b"] and said["duty_24h"] and not said["open_a"]


def test_a_bad_row_costs_only_its_period(tmp_path):
    out = run(tmp_path / "running", LOGS / "still_running.csv", **BY_DAY)
    assert out.pairs == {"press@2025-05-06": "press@2025-05-05"}
    assert out.rejects[["id", "line"]].values.tolist() == [["press@2025-05-07", 4]]
    rows = ["01 08:00,2025-05-01 09:00", "02 08:00,2025-05-02 07:00", "03 ?,2025-05-03 09:00"]
    rows += ["03 10:00,2025-05-03 11:00"]
    out = read(tmp_path, "id,start,end\n" + "".join(f"m,2025-05-{r}\n" for r in rows), **BY_DAY)
    assert out.kept == ["m@2025-05-01"]
    assert list(out.rejects["id"]) == ["m@2025-05-02", "m@2025-05-03"]


@pytest.mark.parametrize(
    ("name", "options"), [("sunday_night", {"period": "1w"}), ("row_names", {})]
)
def test_ordinary_files(tmp_path, name, options):
    out = run(tmp_path, LOGS / f"{name}.csv", **options)
    assert out.pairs == {"B": "A"} and out.rejects.empty and not any(out.warnings.values())


def test_ids_that_differ_only_in_case_or_unicode_form(tmp_path):
    names = ["Zo\u00eb", "Zoe\u0308", "pump", "PUMP", *map(str, range(200))]
    text = "id,start\n" + "".join(f"{name},9:00\n" for name in names)
    said = read(tmp_path, text, partition_size=1).warnings
    assert {name for name in said if "letter case" in said[name]} == set(names[:4])


@pytest.mark.parametrize("column", ["id", "start"])
def test_a_column_that_no_record_has_is_an_error(tmp_path, column):
    with pytest.raises(UsageError, match=f"--column {column}=nope"):
        run(tmp_path, SAMPLES / "crystals", columns={column: "nope"})


def test_configs_in_other_encodings(tmp_path):
    (config := tmp_path / "c.toml").write_text('# März\nout = "März"', "utf-16")
    assert resolve(str(config), {}).out.endswith("März")
    config.write_text('strain = 0\nout = "März"', "cp1252")
    with pytest.raises(UsageError, match="line 2.*UTF-8"):
        resolve(str(config), {})


def test_a_stray_byte_garbles_nothing_else(tmp_path):
    (file := tmp_path / "in.csv").write_bytes("id,start\nZoë,1:00\nZoë".encode() + b"\xa0,2:00\n")
    assert run(tmp_path / "out", file).records[["id", "size"]].values.tolist() == [["Zoë", 2]]


def test_a_folder_of_structures_is_read_by_contents(tmp_path):
    out = run(tmp_path, STRUCTURES / "folder")
    assert (len(out.records), len(out.kept), len(out.passed_over)) == (5, 1, 0)


def test_an_output_beside_its_contcar_is_read_only_if_named(tmp_path):
    (folder := tmp_path / "relax").mkdir()
    shutil.copy(STRUCTURES / "folder/POSCAR1", folder / "CONTCAR")
    shutil.copy(STRUCTURES / "vasprun.xml", folder)
    out = run(tmp_path / "out", folder)
    assert out.kept == ["CONTCAR"] and "CONTCAR" in out.passed_over["reason"][0]
    assert run(tmp_path / "out", folder, folder / "vasprun.xml").kept == ["CONTCAR", "vasprun"]
