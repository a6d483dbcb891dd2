"""stop_times.txt, joined with what trips.txt and frequencies.txt say of its trips."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.sources.feeds import FREQUENCIES, TRIPS, table_name
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.tables.columns import key_role, plain_name
from psi_pipeline.readers.tables.delimited import DELIMITED, read_columns
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings

STOP_TIMES = Format(
    DELIMITED.read,
    names=r"(?i)^stop_times\.txt$",
    contents=rb"\A(?=[^\r\n]*\btrip_id\b)(?=[^\r\n]*\bstop_sequence\b)[^\r\n]*\barrival_time\b",
)
HEADWAY_COLUMNS = ("start_time", "end_time", "headway_secs", "exact_times")
_NO_TRIP = (
    "trips.txt, which --within needs, has no usable row for this trip, or has two that differ"
)


class _Companion(NamedTuple):
    header: tuple[str, ...]
    rows: pa.Table


def _read(source: Source, needed: list[str], optional: list[str], settings: Settings) -> _Companion:
    """Its faults are those of the whole feed, whose trips would be misread without it."""
    name = source.label.rpartition("/")[2]
    try:
        with source.open() as stream:
            table = read_columns(stream, [*needed, *optional], settings)
            batches = [batch for batch in table.batches if len(batch)]
    except BadInput as error:
        raise BadInput(f"{name}{f', line {error.line}' if error.line else ''}: {error}") from None
    absent = [column for column in needed if column not in table.layout.columns]
    if absent and table.layout.header:
        raise BadInput(f"{name} has no column {absent[0]}")
    return _Companion(table.layout.header, pa.concat_tables(batches) if batches else pa.table({}))


def _keys_by_trip(trips: pa.Table, names: list[str]) -> pa.Table:
    """One row for each trip whose values are beyond doubt."""
    columns = list(dict.fromkeys(["trip_id", *map(plain_name, names)]))
    distinct = trips.filter(trips["flaw"].is_null()).group_by(columns).aggregate([])
    counts = pc.value_counts(distinct["trip_id"])
    sure = counts.field("values").filter(pc.equal(counts.field("counts"), 1))
    return distinct.filter(pc.is_in(distinct["trip_id"], sure)).combine_chunks()


def _with_keys(batches: Iterator[pa.Table], keys: pa.Table, names: list[str]) -> Iterator[pa.Table]:
    for batch in batches:
        rows = pc.index_in(batch["id"], keys["trip_id"])
        for name in names:
            batch = batch.append_column(key_role(name), keys[plain_name(name)].take(rows))
        if rows.null_count:
            flaws = pc.coalesce(batch["flaw"], pc.if_else(rows.is_null(), _NO_TRIP, None))
            batch = batch.drop_columns("flaw").append_column("flaw", flaws)
        yield batch


def _with_headways(batches: Iterator[pa.Table], frequencies: pa.Table) -> Iterator[pa.Table]:
    """The rows of frequencies.txt follow the stops, so that each goes where its trip does.

    They are those in which `headway_secs` is not null.
    """
    schema = None
    for batch in batches:
        for name in HEADWAY_COLUMNS:
            batch = batch.append_column(name, pa.nulls(len(batch), pa.string()))
        schema = batch.schema
        yield batch
    if schema:
        given = dict(zip(frequencies.column_names, frequencies.columns))
        given["id"], blank = given["trip_id"], pa.repeat("", len(frequencies))
        yield pa.table([given.get(name, blank) for name in schema.names], schema=schema)


def whole_feed(table: Table, source: Source, settings: Settings) -> Table:
    """`table` is the stop times that `source` holds."""
    layout, batches = table.layout, table.batches
    asked = [name for name in settings.key_names if key_role(name) not in layout.columns]
    found: dict[str, _Companion] = {}
    for other in source.companions():
        if table_name(other.label) == FREQUENCIES:
            needed = ["trip_id", *HEADWAY_COLUMNS[:3]]
            found[FREQUENCIES] = _read(other, needed, ["exact_times"], settings)
        elif asked:
            found[TRIPS] = _read(other, ["trip_id"], list(map(plain_name, asked)), settings)
    found = {name: companion for name, companion in found.items() if len(companion.rows)}
    if found and [plain_name(layout.header[i]) for i in layout.columns["id"]] != ["trip_id"]:
        raise BadInput("the files of a feed are joined by trip_id; leave out --column id")
    if trips := found.get(TRIPS):
        names = [name for name in asked if plain_name(name) in trips.rows.column_names]
        batches = _with_keys(batches, _keys_by_trip(trips.rows, names), names)
        layout = replace(layout, header=layout.header + trips.header)
    if frequencies := found.get(FREQUENCIES):
        batches = _with_headways(batches, frequencies.rows)
    return replace(table, layout=layout, batches=batches)
