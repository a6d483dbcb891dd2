"""What every form of export does."""

from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path
from typing import ClassVar

from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.crystals import Kept, Rejected
from psi_pipeline.exporting.own_table import OwnTable
from psi_pipeline.exporting.reading import File
from psi_pipeline.readers.tables.columns import plain_name
from psi_pipeline.settings import Settings


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, or else `name_2` and so on."""
    plain = set(map(plain_name, taken))
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(each for each in names if plain_name(each) not in plain)


class Form:
    """Writes to `draft`. It refuses what it has no method for."""

    keeps_crystal_rows: ClassVar[bool] = False  # as tables, rather than one crystal at a time
    wants_files: ClassVar[bool] = False

    def __init__(self, draft: Path, settings: Settings, names: Iterable[str]) -> None:
        """`names` are those of the records' columns and keys."""
        self.draft, self.settings = draft, settings
        self.copies_name = free_name("copies", names)
        self.rejects = 0  # that it holds
        self.notes: list[str] = []

    def add_crystal(self, crystal: Kept) -> None:
        raise PsiError(f"{crystal.given.source} is not a table; export to .extxyz, .db or a folder")

    def add_table(self, table: OwnTable) -> None:
        """Its rows' fates may be decided until `finish`."""
        raise PsiError(f"{table.source} holds events; export to .csv, .parquet or a folder")

    def add_rejected(self, reject: Rejected | File) -> None:
        """Most forms have no place for one."""

    def finish(self) -> None:
        """Called once all has been added."""

    def close(self) -> None:
        """Called whatever happens."""
