"""What a file's name says about its packing and its records' ids."""

from functools import lru_cache
from pathlib import PurePosixPath
from typing import NamedTuple

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_COMPRESSED_TARS = {".tgz": "gzip", ".tbz2": "bz2", ".txz": "lzma"}
_ARCHIVES = {".zip": "zip", ".tar": "tar", **dict.fromkeys(_COMPRESSED_TARS, "tar")}
_HIDING = (".", "~$", "__MACOSX")
SQLITE_SUFFIXES = (".db", ".sqlite", ".sqlite3")


class BaseName(NamedTuple):
    """As pathlib's, which is too slow for a folder of many small files."""

    name: str
    stem: str
    suffix: str

    @classmethod
    def of(cls, name: str) -> "BaseName":
        stem, _, ending = name.rpartition(".")
        return cls(name, stem, f".{ending}") if stem and ending else cls(name, name, "")


@lru_cache(64)  # each file's name is asked about several times in a row
def unpacked_name(name: str) -> tuple[BaseName, str | None]:
    """A file's base name less its compression suffix, and the module that undoes that."""
    last = name.rpartition("/")[2]
    base = BaseName.of(last if last not in ("", ".") else PurePosixPath(name).name or "_")
    if codec := _COMPRESSIONS.get(base.suffix.lower()):
        return BaseName.of(base.stem), codec
    return base, _COMPRESSED_TARS.get(base.suffix.lower())


@lru_cache(64)
def suffix_of(name: str) -> str:
    return unpacked_name(name)[0].suffix.lower()


@lru_cache(64)
def archive_kind(name: str) -> str | None:
    return _ARCHIVES.get(suffix_of(name))


def stem_of(name: str) -> str:
    """The id of a file's only structure. `POSCAR.1` keeps its number."""
    path, _ = unpacked_name(name)
    return path.name if path.stem.upper() in ("POSCAR", "CONTCAR") else path.stem


def is_hidden(relative: str) -> bool:
    """Dot files, Office's lock files, and what macOS adds to archives."""
    parts = relative.split("/")
    return any(part.startswith(_HIDING) and part not in (".", "..") for part in parts)
