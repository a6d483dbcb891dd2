"""What a file's name says about its packing and its records' ids."""

from pathlib import PurePosixPath

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_COMPRESSED_TARS = {".tgz": "gzip", ".tbz2": "bz2", ".txz": "lzma"}
_ARCHIVES = {".zip": "zip", ".tar": "tar", **dict.fromkeys(_COMPRESSED_TARS, "tar")}
SQLITE_SUFFIXES = (".db", ".sqlite", ".sqlite3")


def unpacked_name(name: str) -> tuple[PurePosixPath, str | None]:
    """A file's base name less its compression suffix, and the module that undoes that."""
    path = PurePosixPath(PurePosixPath(name).name or "_")
    if codec := _COMPRESSIONS.get(path.suffix.lower()):
        return path.with_suffix(""), codec
    return path, _COMPRESSED_TARS.get(path.suffix.lower())


def suffix_of(name: str) -> str:
    return unpacked_name(name)[0].suffix.lower()


def archive_kind(name: str) -> str | None:
    return _ARCHIVES.get(suffix_of(name))


def stem_of(name: str) -> str:
    """The id of a file's only structure. `POSCAR.1` keeps its number."""
    path, _ = unpacked_name(name)
    return path.name if path.stem.upper() in ("POSCAR", "CONTCAR") else path.stem


def is_hidden(relative: str) -> bool:
    """Dot files, Office's lock files, and what macOS adds to archives."""
    parts = PurePosixPath(relative).parts
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in parts)
