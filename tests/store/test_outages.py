"""An output folder on S3 that goes away, refuses us, or cannot be reached at all."""

import os
import re
import subprocess
import sys

import pytest

from psi_pipeline import Results
from psi_pipeline.errors import PsiError, StoreError
from psi_pipeline.store.folder import Folder
from tests.helpers import psi, run, write_events
from tests.servers import moto_port, s3, s3_error  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.slow
OUT = "s3://bucket/out"


@pytest.fixture
def shifts(tmp_path):
    records = {"a": (10, [(0, 1), (3, 5)]), "b": (10, [(1, 2), (4, 6)]), "c": (10, [(0, 7)])}
    return write_events(tmp_path / "shifts.csv", records)


def cut_at(relay, patterns, seconds):
    """Cuts the relay at the first request that fits each pattern, and takes that off the list."""

    def watch(data):
        if patterns and re.match(patterns[0], data, re.S):
            del patterns[0]
            relay.cut(seconds)

    relay.on_request = watch
    return patterns


def pairs():
    duplicates = Results(OUT).table("duplicates")
    return dict(zip(duplicates["id"], duplicates["kept_id"]))


def test_outages_are_ridden_out_wherever_they_strike(s3, shifts, capsys):
    places = [
        rb"PUT \S*/leases/",
        rb"PUT \S*/work/\w{20}\.",  # a task writes
        rb"GET \S*/state/.*range:|GET \S*/state/.*Range:",  # and one reads
        rb"PUT \S*/manifest.json",
        rb"PUT \S*/records/part",
        rb"POST \S*delete",
        rb"GET \S*/duplicates/part",  # Results
    ]
    outages, left = len(places), cut_at(s3.relay, places, 1.3)  # botocore waits 1 s at most
    assert run(OUT, shifts).summary.counts.rejected == 0
    assert pairs() == {"b": "a"} and not left
    lines = [line for line in capsys.readouterr().err.splitlines() if "partitions" not in line]
    assert len(lines) == outages
    assert all(line.startswith(f"psi: {OUT} is unavailable") for line in lines)


def test_a_store_that_sheds_load_is_waited_for(s3):
    answers = [s3_error(503, "SlowDown"), s3_error(500, "InternalError"), s3_error(502, "")]
    s3.fs.pipe_file("bucket/out/file", b"contents")
    s3.relay.on_request = lambda data: answers.pop() if answers else None
    assert Folder(OUT).read("file") == b"contents" and not answers


def test_a_long_outage_ends_plainly_and_the_next_run_finishes(s3, shifts):
    cut_at(s3.relay, [rb"PUT \S*/records/part-0*1\."], None)
    said = psi("run", shifts, "--out", OUT, status=1, env=os.environ | {"PSI_RETRY_SECONDS": "1"})
    assert said.count("trying again") == 1 and "gave up after 1 s" in said
    assert len(said.splitlines()) <= 3
    s3.relay.mend()
    assert pairs() == {"b": "a"}  # committed, though not in place
    run(OUT, shifts)
    assert pairs() == {"b": "a"} and not s3.fs.exists("bucket/out/_psi/work")


def test_an_input_is_not_blamed_for_an_outage_of_the_output(s3, shifts, monkeypatch):
    monkeypatch.setenv("PSI_RETRY_SECONDS", "0")
    failing = re.compile(rb"PUT \S*/work/\w{20}\.\S*arrow")
    s3.relay.on_request = lambda data: s3_error(503, "SlowDown") if failing.match(data) else None
    with pytest.raises(StoreError, match="gave up"):
        run(OUT, shifts)
    assert Results(OUT).table("runs").empty


def test_an_old_part_that_the_store_keeps_is_not_passed_over(s3, shifts):
    run(OUT, shifts)
    body = "<DeleteResult><Error><Code>AccessDenied</Code></Error></DeleteResult>"
    kept = f"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    s3.relay.on_request = lambda data: kept.encode() if data.startswith(b"POST") else None
    with pytest.raises(PsiError, match="could not be deleted"):
        run(OUT, shifts, rebuild=True)
    assert len(Results(OUT).table("records")) == 3


def test_mistakes_fail_at_once(s3, shifts, monkeypatch, capsys):
    monkeypatch.setenv("PSI_RETRY_SECONDS", "2")
    for use in (Results, lambda out: run(out, shifts)):
        s3.relay.on_request = lambda data: None
        with pytest.raises(PsiError, match="s3://absent/out: the bucket does not exist"):
            use("s3://absent/out")
        s3.relay.on_request = lambda data: s3_error(403, "InvalidAccessKeyId")
        with pytest.raises(PsiError, match="access is refused .* check the credentials"):
            use(OUT)
        with pytest.raises(PsiError, match="s4:// is not a known kind of storage.*install"):
            use("s4://bucket/out")
    assert "trying again" not in capsys.readouterr().err


def test_missing_credentials_fail_at_once(s3, tmp_path, monkeypatch):
    ours = ("AWS_ENDPOINT_URL", "AWS_DEFAULT_REGION", "AWS_EC2_METADATA_DISABLED")
    for name in [name for name in os.environ if name.startswith("AWS_") and name not in ours]:
        monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    with pytest.raises(PsiError, match="Unable to locate credentials.*AWS_ACCESS_KEY_ID"):
        Results(OUT)


def test_without_s3fs_the_message_says_what_to_install(s3, shifts):
    script = "import sys; sys.modules['s3fs'] = None; from psi_pipeline.cli import main; main()"
    command = [sys.executable, "-c", script, "run", str(shifts), "--out", OUT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert 'pip install "psi-pipeline[s3]"' in done.stderr
