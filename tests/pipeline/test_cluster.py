"""A separately started Dask cluster, with input and output on a local S3 server."""

import socket
import sys

import pandas as pd
import pytest
import s3fs

from psi_pipeline import Results
from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline import cluster
from psi_pipeline.store import lock
from psi_pipeline.store.folder import Folder
from tests.helpers import SAMPLES, psi, run

pytestmark = pytest.mark.slow


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def bucket(monkeypatch, background, free_port, wait_until):
    port = free_port()
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(name, value)
    background(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    wait_until(lambda: answers(port))
    s3fs.S3FileSystem.clear_instance_cache()
    fs = s3fs.S3FileSystem(use_listings_cache=False)
    fs.mkdir("bucket")
    return fs


def test_a_growing_collection_on_s3(tmp_path, bucket, background, free_port):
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
    assert (
        dict(zip(duplicates["id"], duplicates["kept_id"]))
        == run(tmp_path / "local", SAMPLES / "crystals", SAMPLES / "events").pairs
    )
    assert Results("s3://bucket/in/out").sequence("S15").period == 15
    psi("report", "s3://bucket/in/out")
    assert bucket.exists("bucket/in/out/report.html") and not bucket.exists(
        "bucket/in/out/_psi/work"
    )


def test_leases(bucket, monkeypatch):
    folder = Folder("s3://bucket/out")
    with lock.writer_lock(folder) as verify:
        verify()
        with pytest.raises(PsiError, match="another run"), lock.writer_lock(folder):
            pass
        monkeypatch.setattr(lock, "_LEASE_SECONDS", 0)
        with lock.writer_lock(folder), pytest.raises(PsiError, match="took over"):
            verify()


def test_a_local_cluster_gets_a_new_worker_when_dask_gives_up(monkeypatch):
    monkeypatch.setattr(cluster, "_RESTART_SECONDS", 2)
    with cluster.dask_executor(1, None, lambda: None) as executor:
        client = executor._client
        client.sync(client.cluster.workers[0].close)
        assert not client.nthreads()
        assert client.submit(abs, -1).result(timeout=60) == 1
