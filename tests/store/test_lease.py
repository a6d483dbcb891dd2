"""One writer to a folder on S3, through outages, lost answers, containers and wrong clocks."""

import json
import os
import pickle
import socket
import subprocess
import sys
import time

import pytest

from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.stages import publish
from psi_pipeline.store import lease, lock
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.lock import writer_lock
from psi_pipeline.store.manifest import load
from psi_pipeline.store.processes import process_space, start_of
from tests.helpers import run, write_events
from tests.servers import moto_port, s3  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.slow
OUT, FIRST = "s3://bucket/out", "bucket/out/_psi/leases/000000000001"


@pytest.fixture(autouse=True)
def quick_handover(monkeypatch):
    monkeypatch.setattr(lease, "_TRUST_SECONDS", 0.2)
    monkeypatch.setattr(lease, "_HANDOVER_SECONDS", 0.2)


def is_locked():
    try:
        with writer_lock(Folder(OUT)):
            return False
    except PsiError as error:
        assert "is locked: another run" in str(error)
        return True


@pytest.mark.parametrize("patience", ["0", "60"])
def test_renewal_survives_an_outage(s3, monkeypatch, wait_until, patience):
    monkeypatch.setenv("PSI_RETRY_SECONDS", patience)
    monkeypatch.setattr(lease, "_RENEW_SECONDS", 0.1)
    with writer_lock(Folder(OUT)) as held:
        s3.relay.cut()
        wait_until(lambda: s3.relay.refused > 3, 60)
        s3.relay.mend()
        mended = time.time()
        wait_until(lambda: json.loads(s3.fs.cat_file(FIRST))["renewed"] > mended, 60)
        assert is_locked()
        held.verify()
    assert not is_locked()


@pytest.mark.parametrize("on_s3", [True, False])  # Windows has leases on its disks too
def test_a_writer_that_lost_its_lease_changes_nothing(s3, tmp_path, monkeypatch, on_s3):
    folder = Folder(OUT if on_s3 else tmp_path)
    with lock._lease(folder) as old:
        old.folder.write("_psi/work/file", b"old")
        in_a_task = pickle.loads(pickle.dumps(old.folder))
        monkeypatch.setattr(lease, "_LEASE_SECONDS", 0)
        with lock._lease(folder) as new:
            new.folder.write("_psi/work/file", b"new")
            for change in (
                lambda f: f.write("_psi/work/file", b"old"),
                lambda f: f.put_in_place("_psi/work/file", "records/file"),
                lambda f: f.remove(["_psi/work/file"]),
                lambda f: f.clear_work(),
                lambda f: old.verify(),
            ):
                for stale in (old.folder, in_a_task):
                    with pytest.raises(PsiError, match="took over"):
                        change(stale)
            new.verify()
    assert folder.read("_psi/work/file") == b"new" and not folder.exists("records/file")


def test_a_run_that_lost_its_lease_does_not_commit(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_TRUST_SECONDS", 60)
    next_manifest = publish._next_manifest

    def overtaken(*arguments):
        s3.fs.pipe_file(FIRST[:-1] + "2", b"{}")
        return next_manifest(*arguments)

    monkeypatch.setattr(publish, "_next_manifest", overtaken)
    with pytest.raises(PsiError, match="took over"):
        run(OUT, write_events(tmp_path / "a.csv", {"a": (10, [(0, 1)])}))
    assert load(Folder(OUT)).runs == 0


def test_a_writer_that_cannot_see_its_lease_does_not_write(s3, monkeypatch):
    monkeypatch.setenv("PSI_RETRY_SECONDS", "0")
    with writer_lock(Folder(OUT)) as held:
        s3.relay.on_request = lambda data: b"" if b"leases" in data else None
        with pytest.raises(PsiError, match="unavailable"):
            held.folder.write("file", b"")
    assert not s3.fs.exists("bucket/out/file")


def test_a_lease_is_ours_although_the_answer_was_lost(s3):
    losses = [s3.relay.LOSE_ANSWER]
    s3.relay.on_request = lambda data: losses.pop() if losses and data[:3] == b"PUT" else None
    with writer_lock(Folder(OUT)) as held:
        held.verify()
        assert not losses and s3.fs.ls("bucket/out/_psi/leases") == [FIRST]


def test_of_two_that_start_together_one_wins(s3):
    def rival(data):
        if data.startswith(b"PUT"):
            s3.fs.pipe_file(FIRST, b'{"token": "rival"}')

    s3.relay.on_request = rival
    assert is_locked() and b"rival" in s3.fs.cat_file(FIRST)


def test_whose_lease_still_counts(s3, monkeypatch):
    ended = subprocess.Popen([sys.executable, "-S", "-c", ""])
    ended.wait()
    released = {"token": "t", "host": socket.gethostname(), "process": ended.pid}
    released["renewed"] = time.time()
    here = released | {"space": process_space(), "start": start_of(os.getpid())}

    def blocks(body):
        if s3.fs.exists("bucket/out"):
            s3.fs.rm("bucket/out", recursive=True)
        s3.fs.pipe_file(FIRST, json.dumps(body).encode())
        return is_locked()

    assert not blocks(here)
    assert blocks(here | {"process": os.getpid()})
    assert not blocks(here | {"process": os.getpid(), "start": "1"})  # its id was given out again
    assert blocks(here | {"space": "another container with this host name"})
    assert blocks(released) and not blocks(released | {"renewed": 0})  # the first release's
    assert blocks(released | {"renewed": time.time() - 3600})  # its clock is behind
    assert blocks("damaged")
    monkeypatch.setattr(lease, "_LEASE_SECONDS", 0)
    assert not blocks(released | {"renewed": time.time() + 3600})  # or ahead
