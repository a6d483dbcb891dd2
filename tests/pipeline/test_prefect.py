import json
import os
import re
import shutil
import sys
import urllib.request

import psutil
import pytest

from tests.helpers import PSI, ROOT, SAMPLES, Output, is_running, psi

pytestmark = pytest.mark.slow


def test_a_schedule_fires_and_its_runs_show_in_prefect(tmp_path, background, wait_until):
    (tmp_path / "in").mkdir()
    shutil.copy(SAMPLES / "crystals/diamond.cif", tmp_path / "in")
    config = tmp_path / "often.toml"
    config.write_text(
        'inputs = ["in"]\nout = "out"\ncron = "* * * * * */15"\ncron-timezone = "Asia/Tokyo"\n'
    )
    env = os.environ | {
        "PREFECT_HOME": str(tmp_path / "home"),
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
    }
    server, out = background(*PSI, "schedule", config, env=env), Output(tmp_path / "out")
    address = wait_until(
        lambda: re.search(r"Prefect is at (http://127\.0\.0\.1:\d+)", server.log.read_text())
    )[1]

    def ask(what, **query):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(
            f"{address}/api/{what}/filter", json.dumps(query).encode(), headers
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.load(response)

    def runs(state):
        return ask(
            "flow_runs", flow_runs={"state": {"type": {"any_": [state]}}}, sort="START_TIME_ASC"
        )

    wait_until(lambda: runs("COMPLETED"))
    shutil.copy(SAMPLES / "crystals/diamond_cubic.cif", tmp_path / "in")
    wait_until(lambda: out.pairs and len(runs("COMPLETED")) > 1)
    first, second = runs("COMPLETED")[:2]
    assert out.pairs == {"diamond_cubic": "diamond"} and first["end_time"] <= second["start_time"]
    of_first = {"id": {"any_": [first["id"]]}}
    stages = {"plan", "read", "fingerprint", "enrol", "index", "match", "write", "publish"}
    wait_until(lambda: {task["name"] for task in ask("task_runs", flow_runs=of_first)} == stages)
    assert "1 kept" in ask("artifacts", flow_runs=of_first)[0]["data"]
    assert any("1 kept" in log["message"] for log in ask("logs"))
    assert ask("deployments")[0]["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"

    # With an API configured, runs are flows unasked; so are the deployable ones.
    env["PREFECT_API_URL"] = f"{address}/api"
    psi("run", tmp_path / "none.cif", "--out", tmp_path / "failed", status=1, env=env)
    assert [run["state"]["message"] for run in runs("FAILED")] == ["nothing could be read"]
    (check := tmp_path / "check.toml").write_text(
        f'inputs = "{SAMPLES}"\nagainst = "out"\nout = "new"'
    )
    assert background(sys.executable, ROOT / "flows/screening.py", check, env=env).wait(120) == 0
    assert len(Output(tmp_path / "new").pairs) == 3

    family = psutil.Process(server.pid).children(recursive=True)
    server.terminate()
    server.wait(90)
    wait_until(lambda: not any(map(is_running, family)), 30)
    assert "Traceback" not in server.log.read_text()


def test_an_api_that_does_not_answer(tmp_path, free_port):
    env = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    assert "--no-prefect" in psi("run", SAMPLES, "--out", tmp_path, status=1, env=env)
