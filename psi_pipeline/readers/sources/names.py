"""Which reader a file's name calls for."""

import re
from pathlib import PurePosixPath

COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_TAR = re.compile(r"\.(tar(\.(gz|bz2|xz))?|tgz|tbz2|txz)$", re.I)
_VASP = re.compile(r"(^|[._-])(POSCAR|CONTCAR)($|[._-])", re.I)
_NEVER_VASP = {".png", ".jpg", ".pdf", ".py", ".sh", ".md", ".log", ".html"}
_BY_SUFFIX = {
    suffix: name
    for name, suffixes in {
        "cif": ".cif .mcif .mmcif",
        "delimited": ".csv .tsv .tab .psv",
        "parquet": ".parquet .pq",
        "xlsx": ".xlsx .xlsm",
        "xls": ".xls .ods",
        "json": ".json",
        "jsonl": ".jsonl .ndjson",
        "sqlite": ".db .sqlite .sqlite3",
        "zip": ".zip",
        "vasp": ".vasp .poscar",
        "extxyz": ".xyz .extxyz",
        "ase": ".traj .res .cell .pdb .xsf .gen .pwi .pwo .struct .xsd .cfg .magres .castep",
    }.items()
    for suffix in suffixes.split()
}


def unpacked_name(name: str) -> tuple[PurePosixPath, str | None]:
    """A file's base name less its compression suffix, and the module that undoes that."""
    path = PurePosixPath(PurePosixPath(name).name or "_")
    codec = COMPRESSIONS.get(path.suffix.lower())
    return (path.with_suffix("") if codec else path), codec


def format_of(name: str) -> str | None:
    """None for a name that says nothing."""
    if _TAR.search(name):
        return "tar"
    path, _ = unpacked_name(name)
    if known := _BY_SUFFIX.get(path.suffix.lower()):
        return known
    return "vasp" if _VASP.search(path.name) and path.suffix.lower() not in _NEVER_VASP else None


def stem_of(name: str) -> str:
    """The id of a file's only structure. `POSCAR.1` keeps its number."""
    path, _ = unpacked_name(name)
    return path.name if path.stem.upper() in ("POSCAR", "CONTCAR") else path.stem


def is_hidden(relative: str) -> bool:
    """Dot files, Office's lock files, and what macOS adds to archives."""
    parts = PurePosixPath(relative).parts
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in parts)
