"""Read a SQLite file, with the rows in its write-ahead log, and make no file beside it.

Even a read-only connection to a database in WAL mode makes `-wal` and `-shm` files if they are
missing, and cannot remove them. In a read-only folder it fails.
"""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

_READ_VERSION_AT, _WAL_VERSION = 19, b"\x02"  # in the file's header


def _connect(path: str, options: str = "mode=ro") -> closing[sqlite3.Connection]:
    connection = sqlite3.connect(f"{Path(path).as_uri()}?{options}", uri=True, timeout=20)
    connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # ATTACH and VACUUM INTO make files
    return closing(connection)


def _is_in_wal_mode(path: str) -> bool:
    with open(path, "rb") as file:
        file.seek(_READ_VERSION_AT)
        return file.read(1) == _WAL_VERSION


@contextmanager
def _unchanged(*paths: str) -> Iterator[None]:
    """Stands in for SQLite's locks. The error is one that has the reading tried again."""

    def state() -> list[tuple[int, int]]:
        return [(status.st_size, status.st_mtime_ns) for status in map(os.stat, paths)]

    before = state()
    try:
        yield
    finally:
        if state() != before:
            raise ConnectionError("the database was written to while it was being read")


@contextmanager
def open_sqlite(path: str) -> Iterator[sqlite3.Connection]:
    path = os.path.realpath(path)
    has_log, has_index = (os.path.exists(path + ending) for ending in ("-wal", "-shm"))
    if has_log and not has_index:  # as a backup has it: recover the log in a copy
        with tempfile.TemporaryDirectory(prefix="psi-") as folder:
            copy = os.path.join(folder, "copy.db")
            with _unchanged(path, f"{path}-wal"):
                for ending in ("", "-wal"):
                    shutil.copyfile(path + ending, copy + ending)
            with _connect(copy) as connection:
                yield connection
    elif not has_log and _is_in_wal_mode(path):  # nobody has it open, and the file holds all
        with _unchanged(path), _connect(path, "mode=ro&immutable=1") as connection:
            yield connection
    else:
        with _connect(path) as connection:
            yield connection
