"""A cluster that the user started, and that is not as it should be."""

import json
import os
import shutil
import sys

import pytest

from psi_pipeline import PsiError
from psi_pipeline.pipeline import cluster
from tests.helpers import PSI, ROOT, SAMPLES, psi

pytestmark = pytest.mark.slow
DASK = sys.executable, "-m", "dask"
LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"


@pytest.fixture
def scheduler(background, free_port):
    process = background(*DASK, "scheduler", "--port", port := free_port(), *LOOPBACK)
    process.address = f"tcp://127.0.0.1:{port}"
    return process


@pytest.fixture
def worker(background, scheduler, tmp_path):
    def start(*options, **environment):
        command = *DASK, "worker", scheduler.address, "--no-nanny", "--nthreads", 1, *LOOPBACK
        return background(*command, *options, cwd=tmp_path, env=os.environ | environment)

    return start


def test_a_worker_with_other_code_stops_the_run(tmp_path, scheduler, worker):
    shutil.copytree(ROOT / "psi_pipeline", tmp_path / "other/psi_pipeline")
    with open(tmp_path / "other/psi_pipeline/limits.py", "a") as file:
        file.write("MAX_SITES = 7\n")
    worker(PYTHONPATH=str(tmp_path / "other"))
    arguments = SAMPLES / "events", "--out", tmp_path / "out", "--scheduler", scheduler.address
    assert "install the same on every machine" in psi("run", *arguments, status=1)


def test_a_lost_scheduler_is_said_plainly(tmp_path, scheduler, worker, background, wait_until):
    fault = json.dumps(["pipeline.spool", "write_spread", "wait", 1, str(tmp_path / "reached")])
    waiting = worker("--preload", ROOT / "tests/pipeline/faults.py", PSI_FAULT=fault)
    arguments = "run", SAMPLES / "events", "--out", tmp_path / "out"
    driver = background(*PSI, *arguments, "--scheduler", scheduler.address)
    wait_until((tmp_path / "reached").exists)
    scheduler.kill()
    assert driver.wait(120) == 1
    waiting.kill()
    said = driver.log.read_text()
    assert "scheduler was lost" in said and "Traceback" not in said, said
    assert "10 records" in psi(*arguments)


def test_a_run_ends_when_all_its_workers_have_gone(scheduler, worker, monkeypatch):
    monkeypatch.setattr(cluster, "_WITHOUT_WORKERS_SECONDS", 1)
    process = worker()
    with cluster.dask_executor(None, scheduler.address, lambda: None) as executor:
        assert list(executor._completed([lambda: 7], "seven")) == [(0, 7)]
        process.kill()
        with pytest.raises(PsiError, match="no workers"):
            list(executor._completed([lambda: 7], "seven"))
