"""Kills, full disks, lost workers and second writers."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import psutil
import pytest

from psi_pipeline.pipeline import records
from psi_pipeline.store.schemas import tables_of
from tests.helpers import PSI, SAMPLES, TABLES, Output, is_running, psi, run

pytestmark = pytest.mark.slow

FAULTS = str(Path(__file__).with_name("faults.py"))


def fault(module, function, action, nth=1, once="", in_worker=False):
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([FAULTS])} if in_worker else {}
    return (
        os.environ | preload | {"PSI_FAULT": json.dumps([module, function, action, nth, str(once)])}
    )


def faulty_psi(env, *arguments):
    return subprocess.run(
        [sys.executable, FAULTS, *map(str, arguments)], env=env, capture_output=True, text=True
    )


@pytest.fixture
def update(tmp_path):
    """A folder with one run in it, inputs that have changed since, and the undisturbed result."""
    shutil.copytree(SAMPLES / "crystals", tmp_path / "in")
    run(tmp_path / "out", tmp_path / "in", partition_size=4)
    shutil.copytree(tmp_path / "out", tmp_path / "calm")
    shutil.copy(SAMPLES / "crystals/nickel.cif", tmp_path / "in/diamond.cif")
    shutil.copytree(SAMPLES, tmp_path / "in/more")
    return run(tmp_path / "calm", tmp_path / "in", partition_size=4)


@pytest.mark.parametrize(
    ("module", "function", "action", "nth"),
    [
        ("pipeline.stages.plan", "list_origins", "kill", 1),
        ("pipeline.spool", "write_table", "kill", 2),
        ("pipeline.stages.fingerprint", "write_roster", "kill", 3),
        ("pipeline.stages.enrol", "write_spread", "kill", 1),
        ("pipeline.stages.index", "write_block_rows", "kill", 3),
        ("pipeline.stages.match", "write_spread", "kill", 2),
        ("pipeline.stages.write", "write_parquet", "kill", 5),
        ("store.folder", "Folder.put_in_place", "kill", 1),
        ("store.folder", "Folder.put_in_place", "kill", 3),
        ("store.folder", "Folder.put_in_place", "kill", 14),
        ("store.folder", "Folder.clear_work", "kill", 2),
        ("pipeline.spool", "write_table", "full", 2),
        ("pipeline.stages.write", "write_parquet", "full", 4),
    ],
)
def test_the_tables_survive_and_the_next_run_ends_the_same(
    tmp_path, update, module, function, action, nth
):
    arguments = ("run", tmp_path / "in", "--out", tmp_path / "out", "--partition-size", 4)
    done = faulty_psi(fault(module, function, action, nth), *arguments)
    assert done.returncode == (-signal.SIGKILL if action == "kill" else 1), done.stderr
    assert action == "kill" or ("No space left" in done.stderr and "Traceback" not in done.stderr)
    out = Output(tmp_path / "out")
    assert all(getattr(out, table) is not None for table in TABLES)
    assert (
        out.records["key"].is_unique and out.duplicates["key"].is_unique and len(out.records) >= 12
    )
    assert not out.fingerprints.duplicated(["key", "direction"]).any()
    run(tmp_path / "out", tmp_path / "in", partition_size=4).assert_same(update)


def test_finished_partitions_are_reused(tmp_path, monkeypatch):
    arguments = ("run", SAMPLES / "crystals", "--out", tmp_path, "--partition-size", 4)
    faulty_psi(fault("pipeline.records", "parse_batch", "kill", 4), *arguments)
    assert Output(tmp_path).records.empty
    parsed, parse = [], records.parse_batch
    monkeypatch.setattr(
        records,
        "parse_batch",
        lambda rows, settings: parsed.append(len(rows)) or parse(rows, settings),
    )
    assert len(run(tmp_path, SAMPLES / "crystals", partition_size=4).records) == 13
    assert parsed == [1]


def test_a_passing_io_error_is_retried(tmp_path):
    done = faulty_psi(
        fault("readers.sources.opening", "Source.read", "blip", 2),
        "run",
        SAMPLES,
        "--out",
        tmp_path,
        "--strict",
    )
    assert done.returncode == 0 and len(Output(tmp_path).records) == 46


def test_workers_and_partition_sizes_change_nothing_nor_does_a_lost_worker(tmp_path):
    alone = run(tmp_path / "alone", SAMPLES, densities=2)
    psi("run", SAMPLES, "--out", tmp_path / "one", "--workers", 1, "--densities", 2)
    env = fault("matching.blocks", "group_blocks", "kill", 1, tmp_path / "killed", in_worker=True)
    psi(
        "run",
        SAMPLES,
        "--out",
        tmp_path / "two",
        "--workers",
        2,
        "--partition-size",
        2,
        "--densities",
        2,
        env=env,
    )
    assert (tmp_path / "killed").exists()
    for name in ("one", "two"):
        Output(tmp_path / name).assert_same(alone)
    for table in tables_of("run"):
        [(rows,)] = duckdb.sql(
            f"SELECT count(*) FROM '{tmp_path}/two/{table}/*.parquet'"
        ).fetchall()
        assert rows == len(getattr(alone, table))


def test_a_record_that_always_kills_its_worker_is_rejected(tmp_path):
    shutil.copytree(SAMPLES / "crystals", tmp_path / "in")
    shutil.copy(SAMPLES / "crystals/salt.cif", tmp_path / "in/poison.cif")
    env = fault("pipeline.records", "parse_batch", "poison", in_worker=True)
    psi("run", tmp_path / "in", "--out", tmp_path / "out", "--workers", 1, env=env)
    out = Output(tmp_path / "out")
    assert list(out.rejects["id"]) == ["poison"] and (len(out.records), len(out.kept)) == (13, 8)


@pytest.mark.parametrize(
    ("stop", "flow"),
    [
        (signal.SIGINT, "--no-prefect"),
        (signal.SIGTERM, "--prefect"),
        (signal.SIGKILL, "--no-prefect"),
    ],
)
def test_a_second_writer_is_refused_and_a_stopped_one_leaves_nothing(
    tmp_path, background, wait_until, stop, flow
):
    env = fault("matching.blocks", "group_blocks", "wait", 1, tmp_path / "waiting", in_worker=True)
    process = background(
        *PSI,
        "run",
        SAMPLES,
        "--out",
        tmp_path / "out",
        "--workers",
        1,
        flow,
        env=env,
        start_new_session=True,
    )
    wait_until((tmp_path / "waiting").exists)
    family = psutil.Process(process.pid).children(recursive=True)
    listening = [
        c
        for p in (psutil.Process(process.pid), *family)
        for c in p.net_connections()
        if c.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert "another run" in psi("run", SAMPLES, "--out", tmp_path / "out", status=1)
    (os.killpg if stop == signal.SIGINT else os.kill)(
        process.pid, stop
    )  # Ctrl-C reaches the whole group
    assert process.wait(90) != 0
    wait_until(lambda: not any(map(is_running, family)), 30)
    assert "Traceback" not in process.log.read_text()
    assert len(run(tmp_path / "out", SAMPLES).records) == 46


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "function", "nth"),
    [
        ("pipeline.stages.match", "write_spread", 1),
        ("pipeline.stages.write", "write_spread", 2),
        ("store.folder", "Folder.put_in_place", 3),
    ],
)
def test_a_kill_while_newcomers_displace_records_loses_nothing(tmp_path, module, function, nth):
    files = sorted((SAMPLES / "relaxations").iterdir())
    options = {"prefer": "min:energy_per_atom", "partition_size": 2}
    before = run(tmp_path / "out", files[0], files[3], **options)
    ids, kept = len(before.records), set(before.records.query("keep")["key"])
    flags = "--out", tmp_path / "out", "--prefer", options["prefer"], "--partition-size", 2
    done = faulty_psi(fault(module, function, "kill", nth), "run", *files, *flags)
    assert done.returncode == -signal.SIGKILL and len(before.records) >= ids
    after, once = (run(tmp_path / name, *files, **options) for name in ("out", "once"))
    for table in ("records", "duplicates"):
        one, other = (getattr(out, table).set_index("key").sort_index() for out in (after, once))
        assert one["kept_key"].equals(other["kept_key"])
    assert kept - set(after.records.query("keep")["key"])
