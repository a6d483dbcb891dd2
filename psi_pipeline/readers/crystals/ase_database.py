"""ASE's SQLite databases."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

from psi_pipeline.errors import Unrelated
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.entry import Entry, attempt
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.readers.sources.databases import open_sqlite
from psi_pipeline.readers.sources.names import SQLITE_SUFFIXES
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings


def database_entries(path: str) -> Iterator[Entry]:
    import ase.db

    with closing(open_sqlite(path)) as connection:  # ASE would add its tables to any other
        tables = [
            name
            for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type='table'")
        ]
    if not {"systems", "species", "keys"} <= set(tables):
        raise Unrelated(
            f"not an ASE database; to read a table ({', '.join(tables[:9])}), give --table"
        )
    for row in ase.db.connect(path, "db", use_lock_file=False).select():
        atoms = row.toatoms()
        if "occupancy" in row.data:
            atoms.info["occupancy"] = row.data["occupancy"]
        yield Entry(attempt(partial(from_ase, atoms)), row.get("material_id"), made_id=str(row.id))


def _read(source: Source, _settings: Settings) -> Iterator[Entry]:
    with source.local_path() as path:
        yield from database_entries(path)


ASE_DATABASE = Format(_read, SQLITE_SUFFIXES)
