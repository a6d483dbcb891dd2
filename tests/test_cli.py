import json
import os
import subprocess
import sys
import zipfile

import pytest
from typer.testing import CliRunner

from psi_pipeline.cli import app
from psi_pipeline.config import resolve
from psi_pipeline.errors import UsageError
from tests.helpers import INPUTS, ROOT, SAMPLES, Output, psi, run


@pytest.mark.slow
def test_exit_statuses(tmp_path):
    bad = INPUTS / "events/one_bad_row.csv"
    assert "line 6" in psi("run", bad, "--out", tmp_path / "a")
    assert "--strict" in psi("run", bad, "--out", tmp_path / "a", "--strict", status=1)
    assert "No such file" in psi("run", tmp_path / "none.cif", "--out", tmp_path / "b", status=1)
    assert Output(tmp_path / "b").records.empty
    assert "--out" in psi("run", bad, status=2)
    assert "tolerance" in psi("run", bad, "--out", tmp_path / "a", "--tolerance", 0.2, status=2)
    assert "not an output folder" in psi("report", tmp_path, status=1)
    assert "Not a directory" in psi("run", bad, "--out", f"{bad}/x", status=1)


def test_users_text_cannot_drive_the_terminal(tmp_path):
    (file := tmp_path / "in.csv").write_text('id,start\n"\x1b[2J[bold]x",?\n')
    said = psi("run", file, "--out", tmp_path / "out", status=1)
    assert "\x1b" not in said and "\\x1b[2J[bold]x" in said


def test_help_loads_nothing_heavy():
    code = (
        "import sys, psi_pipeline.cli; print({'numpy', 'pydantic', 'prefect'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_help_opens_with_an_example_and_groups_the_options():
    said = CliRunner().invoke(app, ["run", "--help"]).stdout
    marks = ["psi run my_cifs/", "Running:", "--prune", "What counts as the same:", "--tolerance"]
    assert sorted(marks, key=said.index) == marks and "list[" not in said


def test_a_config_counts_paths_from_its_folder_and_flags_override_it(tmp_path):
    (tmp_path / "radii.csv").write_text("element,radius\nC,0.25\n")
    (config := tmp_path / "c.toml").write_text(
        f'inputs = ["{SAMPLES}/crystals"]\nout = "out"\n'
        'radii = "radii.csv"\nkeep-mirrors = true\nstrain = 0'
    )
    result = CliRunner().invoke(
        app, ["run", "--config", str(config), "--no-keep-mirrors", "--strain", "0.01"]
    )
    out = Output(tmp_path / "out")
    assert result.exit_code == 0 and len(out.kept) == 8
    diamond = out.fingerprints[out.fingerprints["key"].str.endswith(":diamond")].iloc[0]
    assert diamond["ends"] - diamond["starts"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("tolerence = 1", "did you mean tolerance"),
        ("tolerance = -1", "tolerance"),
        ("tolerance = nan", "tolerance"),
        ('period = "0s"', "period"),
        ('time_tolerance = "soon"', "time-tolerance"),
        ('timezone = "Mars/Olympus"', "timezone"),
        ('radii = "huge"', "alvarez"),
        ("radii = { Xx = 1 }", "Xx"),
        ('encoding = "rot13"', "encoding"),
        ('columns = { begin = "a" }', "start"),
        ("workers = 0", "workers"),
        ('match = "psi"\nkeep_mirrors = true', "mirror"),
        ("out = ", "TOML"),
    ],
)
def test_a_wrong_config_names_the_file_and_the_key(tmp_path, text, said):
    (config := tmp_path / "c.toml").write_text(text)
    with pytest.raises(UsageError, match=f"c.toml.*{said}"):
        resolve(str(config), {})


def test_a_check_takes_its_settings_from_the_database(tmp_path):
    run(tmp_path, SAMPLES / "events", time_tolerance="90s")
    assert resolve(None, {"against": str(tmp_path), "period": "1w"}).settings.event_tolerance == 90
    with pytest.raises(UsageError, match="time-tolerance"):
        resolve(None, {"against": str(tmp_path), "time_tolerance": "1s"})


def test_compare_as_json():
    rosters = SAMPLES / "events/rosters.csv"
    found = json.loads(
        CliRunner().invoke(app, ["compare", f"{rosters}#early", f"{rosters}#late", "--json"]).stdout
    )
    assert (found["duplicate"], found["shift"], found["unit"]) == (True, 8 * 3600, "s")
    assert "choose one" in psi("compare", rosters, rosters, status=2)


@pytest.mark.slow
def test_the_wheel_runs_without_the_checkout_and_writes_nothing_into_itself(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
        names = set(wheel.namelist())
    assert {name.split("/")[0].split("-")[0] for name in names} == {"psi_pipeline"}
    assert {"psi_pipeline/py.typed", "psi_pipeline/report/assets/page.html"} <= names
    env = os.environ | {
        "PYTHONPATH": str(site),
        "PYTHONDONTWRITEBYTECODE": "1",
        "PSI_CACHE_DIR": str(tmp_path / "cache"),
    }
    arguments = ("run", SAMPLES / "events", "--out", tmp_path / "out", "--rebuild")
    assert (
        psi(*arguments, "--workers", 2, "--partition-size", 1, env=env, cwd=tmp_path).count(
            "Compiling"
        )
        == 1
    )
    (tmp_path / "cache/announced").unlink()
    assert "Compiling" not in psi(*arguments, env=env, cwd=tmp_path)
    assert {str(p.relative_to(site)) for p in site.rglob("*") if p.is_file()} == names
