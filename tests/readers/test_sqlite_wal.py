"""SQLite files in WAL mode: with a writer at work, closed, and copied with their log."""

import os
import shutil
import sqlite3
from contextlib import closing

import ase.db
import pytest
from ase.build import bulk

from psi_pipeline.readers.sources.sqlite_files import open_sqlite
from tests.helpers import SAMPLES, run


def writer_of(path):
    connection = sqlite3.connect(path, isolation_level=None)
    connection.execute("PRAGMA journal_mode=WAL")
    return connection


def add_row(connection, kind, name):
    if kind == "ase":
        database = ase.db.connect("unused.db", use_lock_file=False)
        database.connection, database.change_count = connection, 0
        atoms = bulk(name)
        atoms.pbc = name != "Au", True, True  # a sheet's row is read by ASE itself
        database.write(atoms)
    else:
        connection.execute("CREATE TABLE IF NOT EXISTS t (id, cif)")
        cif = (SAMPLES / "crystals/salt.cif").read_text()
        connection.execute("INSERT INTO t VALUES (?, ?)", (name, cif))


def state_of(folder):
    """Its own time tells of files that came and went, as none can in a read-only folder."""
    return sorted(os.listdir(folder)), folder.stat().st_mtime_ns


@pytest.mark.parametrize("kind", ["ase", "url"])
def test_rows_in_the_log_are_read_and_no_file_is_made(tmp_path, kind):
    def count(folder):
        before, file = state_of(folder), folder / "a.db"
        source, options = (file, {}) if kind == "ase" else (f"sqlite:///{file}", {"table": "t"})
        out = run(tmp_path / f"{folder.name}-out", source, **options)
        assert state_of(folder) == before and out.rejects.empty
        return len(out.records)

    (live := tmp_path / "live").mkdir()
    with closing(writer_of(live / "a.db")) as writer:
        add_row(writer, kind, "Cu")
        assert count(live) == 1
        main_file = (live / "a.db").read_bytes()
        add_row(writer, kind, "Au")
        assert count(live) == 2 and (live / "a.db").read_bytes() == main_file
        backup = shutil.copytree(live, tmp_path / "backup", ignore=shutil.ignore_patterns("*-shm"))
        backup.chmod(0o555)
        assert count(backup) == 2
    assert os.listdir(live) == ["a.db"]
    live.chmod(0o555)
    assert count(live) == 2


def test_a_writer_that_comes_during_the_reading_is_noticed(tmp_path):
    with closing(writer_of(path := tmp_path / "a.db")) as writer:
        add_row(writer, "url", "a")
    with (
        pytest.raises(ConnectionError, match="written to"),
        open_sqlite(str(path)),
        closing(writer_of(path)) as writer,
    ):
        writer.execute("INSERT INTO t VALUES ('b', zeroblob(100000))")
