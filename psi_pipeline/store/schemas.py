"""The public tables. docs/tables.md explains each column."""

from typing import NamedTuple

import pyarrow as pa

FORMAT_VERSION = 2

_TEXT, _REAL, _WHOLE, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
_REALS = pa.list_(_REAL)
STAGES = ("plan", "read", "fingerprint", "enrol", "index", "match", "write")


class Counts(NamedTuple):
    """The counts in a row of `runs`."""

    sources_read: int
    sources_unchanged: int
    sources_missing: int
    passed_over: int
    read: int
    added: int
    removed: int
    empty_periods: int
    records: int
    kept: int
    duplicates: int
    shifted: int
    isolated: int
    rejected: int
    warned: int
    pairs_in_blocks: int
    pairs_from_index: int
    pairs_past_psi: int
    pairs_confirmed: int


class Rates(NamedTuple):
    """Shares of the records, as in a row of `runs`. Only a check knows what is novel."""

    unique_rate: float | None = None
    novel_rate: float | None = None
    unique_novel_rate: float | None = None


def _schema(**columns: pa.DataType) -> pa.Schema:
    return pa.schema(columns, metadata={"psi_format_version": str(FORMAT_VERSION)})


SCHEMAS = {
    "records": _schema(
        key=_TEXT,
        id=_TEXT,
        source=_TEXT,
        kind=_TEXT,
        size=_WHOLE,
        formula=_TEXT,
        psi_hash=_TEXT,
        keep=_FLAG,
        kept_key=_TEXT,
        warnings=_TEXT,
        run=_WHOLE,
        value=_REAL,
        unique=_FLAG,
        unique_key=_TEXT,
    ),
    "duplicates": _schema(
        key=_TEXT,
        id=_TEXT,
        kept_key=_TEXT,
        kept_id=_TEXT,
        psi_distance=_REAL,
        distance=_REAL,
        strain=_REAL,
        shift=_REAL,
        mirrored=_FLAG,
    ),
    "fingerprints": _schema(key=_TEXT, direction=_WHOLE, period=_REAL, starts=_REALS, ends=_REALS),
    "densities": _schema(key=_TEXT, direction=_WHOLE, k=_WHOLE, t=_REALS, psi=_REALS),
    "space_densities": _schema(key=_TEXT, id=_TEXT, k=_WHOLE, t=_REALS, psi=_REALS, error=_REAL),
    "nearest": _schema(
        key=_TEXT,
        id=_TEXT,
        rank=_WHOLE,
        neighbor_key=_TEXT,
        neighbor_id=_TEXT,
        score=_REAL,
        distance=_REAL,
        strain=_REAL,
        shift=_REAL,
        mirrored=_FLAG,
        missing=_WHOLE,
        extra=_WHOLE,
    ),
    "rejects": _schema(source=_TEXT, id=_TEXT, line=_WHOLE, reason=_TEXT),
    "passed_over": _schema(source=_TEXT, reason=_TEXT),
    "runs": _schema(
        run=_WHOLE,
        command=_TEXT,
        started=pa.timestamp("us", "UTC"),
        format_version=_WHOLE,
        versions=_TEXT,
        inputs=pa.list_(_TEXT),
        settings=_TEXT,
        **dict.fromkeys(Counts._fields, _WHOLE),
        **dict.fromkeys(Rates._fields, _REAL),
        **{f"{stage}_seconds": _REAL for stage in (*STAGES, "search")},
    ),
}


# The rows of both `rejects` and `passed_over`.
STORED_REJECTS = pa.schema([("origin", _WHOLE), *SCHEMAS["rejects"], ("is_passed_over", _FLAG)])
WHOLE_TABLES = ("rejects", "passed_over", "runs")  # the others have a file for each part
_VERDICT_TABLES = ("records", "duplicates", "fingerprints", "densities")
_TABLES = {
    "run": _VERDICT_TABLES,
    "check": _VERDICT_TABLES,
    "density": ("space_densities",),
    "nearest": ("records", "duplicates", "nearest"),
}


def tables_of(command: str) -> tuple[str, ...]:
    """The tables that `psi COMMAND` writes."""
    return (*_TABLES[command], *WHOLE_TABLES)


def part_name(table: str, number: int) -> str:
    """Part 0 is always there, so that a table opens when it is empty."""
    return f"{table}/part-{number:08}.parquet"
