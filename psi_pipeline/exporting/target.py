"""Where an export goes: what it may replace, and how it appears whole or not at all."""

import fnmatch
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from psi_pipeline.errors import UsageError
from psi_pipeline.readers.registry import is_known
from psi_pipeline.readers.sources.listing import OUTPUT_MARKER
from psi_pipeline.readers.sources.names import unpacked_name
from psi_pipeline.readers.sources.urls import is_url, without_secrets
from psi_pipeline.store.folder import PRIVATE
from psi_pipeline.store.schemas import SCHEMAS

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq")
CRYSTAL_SUFFIXES = (".extxyz", ".xyz", ".db")
_SUFFIXES = (*TABLE_SUFFIXES, *CRYSTAL_SUFFIXES)


class Target(NamedTuple):
    path: Path  # with links resolved
    suffix: str  # empty for a folder

    @classmethod
    def of(cls, given: str) -> "Target":
        given = given.removeprefix("file://")
        if is_url(given) or not given:
            raise UsageError(f"-o {without_secrets(given)}: give a path on this machine")
        path, suffix = Path(os.path.realpath(os.path.expanduser(given))), Path(given).suffix.lower()
        if given.endswith(("/", os.sep)):
            return cls(path, "")
        if suffix not in _SUFFIXES and suffix and (is_known(given) or unpacked_name(given)[1]):
            raise UsageError(
                f"-o {given}: psi writes {', '.join(_SUFFIXES)}, or a folder (end its name with /)"
            )
        return cls(path, suffix if suffix in _SUFFIXES else "")


def _file_of(origin: str) -> str:
    """A SQLite table's origin names more than its file."""
    is_table = origin.startswith("sqlite:///")
    return origin.removeprefix("sqlite:///").rpartition("#")[0] if is_table else origin


def require_free(target: Target, origins: Collection[str]) -> None:
    """An earlier export may be replaced, if it is a file."""
    path = target.path
    for place in (path, *path.parents):
        if place.name in (PRIVATE, *SCHEMAS) and (place.parent / OUTPUT_MARKER).exists():
            raise UsageError(f"{path} is among the tables of {place.parent}; choose another -o")
    if not path.exists():
        return
    files = (file for file in map(_file_of, origins) if os.path.exists(file))
    if any(map(path.samefile, files)):
        raise UsageError(f"{path} is an input, and is never overwritten; choose another -o")
    if target.suffix and not path.is_file():
        raise UsageError(f"{path} exists and is not a file; choose another -o")
    if not target.suffix and (not path.is_dir() or any(path.iterdir())):
        raise UsageError(f"{path} exists and is not an empty folder; choose another -o")


def input_around(target: Target, inputs: Sequence[str], out: str) -> str | None:
    """The input folder or glob that takes the target in. Inputs count from the working folder."""
    for given in (each for each in inputs if not is_url(each)):
        place = os.path.realpath(os.path.expanduser(given))
        is_skipped = target.path.is_relative_to(out) and Path(place) in Path(out).parents
        is_matched = fnmatch.fnmatchcase(str(target.path), place) and (
            "**" in place or len(Path(place).parts) == len(target.path.parts)
        )
        if is_matched or (target.path.is_relative_to(place) and not is_skipped):
            return given
    return None


@contextmanager
def scratch_beside(target: Target) -> Iterator[Path]:
    """On the target's disk, and hidden, so that no run reads what a kill leaves behind."""
    target.path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".psi-export-", dir=target.path.parent) as folder:
        yield Path(folder)


def put_in_place(draft: Path, target: Target) -> None:
    if draft.is_file():
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
    elif target.path.is_dir():
        target.path.rmdir()  # fails if it is not empty any more
    os.replace(draft, target.path)
