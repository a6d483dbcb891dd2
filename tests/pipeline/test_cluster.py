"""A separately started Dask cluster, with input and output on a local S3 server."""

import sys

import pandas as pd
import pytest

from psi_pipeline import Results
from psi_pipeline.pipeline import cluster
from tests.helpers import SAMPLES, psi, run
from tests.servers import moto_port, s3  # noqa: F401

pytestmark = pytest.mark.slow


def test_a_growing_collection_on_s3(tmp_path, s3, background, free_port):  # noqa: F811
    bucket = s3.fs
    port, dask = free_port(), (sys.executable, "-m", "dask")
    loopback = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    background(*dask, "scheduler", "--port", port, *loopback)
    background(*dask, "worker", f"127.0.0.1:{port}", "--nthreads", 2, *loopback, cwd=tmp_path)
    arguments = (
        "run",
        "s3://bucket/in",
        "--out",
        "s3://bucket/in/out",
        "--scheduler",
        f"127.0.0.1:{port}",
    )
    bucket.put(str(SAMPLES / "crystals"), "bucket/in/crystals", recursive=True)
    psi(*arguments)
    bucket.put(str(SAMPLES / "events"), "bucket/in/events", recursive=True)
    bucket.rm("bucket/in/crystals/nickel.cif")
    assert "10 new or changed, 1 gone" in psi(*arguments, "--prune")
    duplicates = pd.read_parquet("bucket/in/out/duplicates", filesystem=bucket)
    local = run(tmp_path / "local", SAMPLES / "crystals", SAMPLES / "events")
    assert dict(zip(duplicates["id"], duplicates["kept_id"])) == local.pairs
    assert Results("s3://bucket/in/out").sequence("S15").period == 15
    psi("report", "s3://bucket/in/out")
    assert bucket.exists("bucket/in/out/report.html") and not bucket.exists(
        "bucket/in/out/_psi/work"
    )


def test_a_local_cluster_gets_a_new_worker_when_dask_gives_up(monkeypatch):
    monkeypatch.setattr(cluster, "_RESTART_SECONDS", 2)
    with cluster.dask_executor(1, None, lambda: None) as executor:
        client = executor._client
        client.sync(client.cluster.workers[0].close)
        assert not client.nthreads()
        assert client.submit(abs, -1).result(timeout=60) == 1
