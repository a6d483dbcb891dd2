"""ASE's databases, in SQLite and LMDB."""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

from psi_pipeline import limits
from psi_pipeline.errors import BadInput, Unrelated, brief
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.ase_rows import has_usual_schema, usual_rows
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, attempt, parser
from psi_pipeline.readers.crystals.objects import from_ase, scalars
from psi_pipeline.readers.sources.names import SQLITE_SUFFIXES
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.sqlite_files import open_sqlite
from psi_pipeline.settings import Settings


def _from_row(row: Any) -> Parsed:
    import ase

    atoms = ase.Atoms(row.numbers, row.positions, cell=row.cell, pbc=row.pbc, tags=row.get("tags"))
    data = row.data
    if "occupancy" in data:
        atoms.info["occupancy"] = data["occupancy"]
    own = {name: row.get(name) for name in ("energy", "unique_id")}
    return from_ase(atoms)._replace(
        keys=scalars(data) | scalars(row.key_value_pairs) | scalars(own)
    )


def _by_ase(database: Any, selection: str | None = None) -> Iterator[Entry]:
    for row in database.select(selection):
        yield Entry(attempt(partial(_from_row, row)), made_id=str(row.id))


def _require_ase_tables(connection: sqlite3.Connection) -> None:
    """ASE would add its tables to any other database."""
    query = "SELECT name FROM sqlite_master WHERE type='table'"
    tables = [name for (name,) in connection.execute(query)]
    if not {"systems", "species", "keys"} <= set(tables):
        raise Unrelated(
            f"not an ASE database; to read a table ({', '.join(tables[:9])}), give --table"
        )


def _entries(connection: sqlite3.Connection, database: Any) -> Iterator[Entry]:
    for rows in usual_rows(connection):
        for is_usual, group in groupby(rows, lambda row: row[1] is not None):
            run = list(group)
            if is_usual:
                yield from (Entry(found, made_id=str(number)) for number, found in run if found)
            else:
                yield from _by_ase(database, f"id>={run[0][0]},id<={run[-1][0]}")


def database_entries(path: str) -> Iterator[Entry]:
    import ase.db

    with open_sqlite(path) as connection:
        _require_ase_tables(connection)
        database = ase.db.connect(path, "db", use_lock_file=False)
        # As ASE's `with` does, but that would open the file for writing.
        database.connection, database.change_count = connection, 0
        is_usual = has_usual_schema(connection)
        yield from _entries(connection, database) if is_usual else _by_ase(database)


def _read(source: Source, _settings: Settings) -> Iterator[Entry]:
    with source.local_path() as path:
        yield from database_entries(path)


@parser
def parse_lmdb_row(text: str, _settings: Settings) -> list[Parsed]:
    from ase.db.row import AtomsRow
    from ase.io.jsonio import decode

    return [_from_row(AtomsRow(decode(text)))]


def _unpacked(value: bytes | None) -> Text | BadInput:
    """A row is JSON, compressed by zlib."""
    unpacker = zlib.decompressobj()
    try:
        text = unpacker.decompress(value or b"", limits.MAX_ROW_BYTES).decode()
    except (zlib.error, UnicodeError) as error:
        return BadInput(f"the row is damaged: {brief(error)}")
    if not unpacker.eof:
        return BadInput(f"the row is cut short, or larger than {limits.MAX_ROW_BYTES:,} bytes")
    return Text(parse_lmdb_row, text)


def _lmdb_entries(store: Any, size: int) -> Iterator[Entry]:
    # The file is mapped into memory, where reading a page that it lacks would end the process.
    if (store.info()["last_pgno"] + 1) * store.stat()["psize"] > size:
        raise BadInput("the database is cut short")
    with store.begin() as reading:
        keys = [key for key in reading.cursor().iternext(values=False) if key.isdigit()]
        for key in sorted(keys, key=int):
            yield Entry(_unpacked(reading.get(key)), made_id=key.decode())


def _read_lmdb(source: Source, _settings: Settings) -> Iterator[Entry]:
    import lmdb

    with source.local_path() as path:
        try:
            with lmdb.open(path, subdir=False, readonly=True, lock=False) as store:
                yield from _lmdb_entries(store, os.path.getsize(path))
        except lmdb.Error as error:
            reason = brief(error).removeprefix(f"{path}: ")
            raise BadInput(f"it is not a valid LMDB database: {reason}") from None


ASE_DATABASE = Format(_read, SQLITE_SUFFIXES)
ASE_LMDB = Format(_read_lmdb, (".aselmdb",), is_packed=True)
