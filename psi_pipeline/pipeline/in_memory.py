"""Records and verdicts for objects in Python: the stages' own functions, with no folder."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import BadInput
from psi_pipeline.matching import blocks
from psi_pipeline.matching.verdicts import NEW
from psi_pipeline.pipeline.records import (
    Found,
    Place,
    PlacedReject,
    crystal_records,
    event_records,
)
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.crystals.batches import entry_table
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.crystals.table_rows import entry_batches
from psi_pipeline.readers.events.survey import survey_table
from psi_pipeline.readers.named import require_names
from psi_pipeline.readers.tables.parquet import read_arrow
from psi_pipeline.readers.tables.rows import NO_ROWS
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds import CRYSTALS, EVENTS, Kind


class Loaded(NamedTuple):
    kind: Kind
    records: pa.Table | None  # in the order given; `ref` is the row, and `key` the id
    rejects: list[PlacedReject]


def _loaded(kind: Kind, found: Found, names: Sequence[str], settings: Settings) -> Loaded:
    if found.records is None:
        return Loaded(kind, None, found.rejects)
    require_names(settings, {*names, *found.names})
    records = found.records.sort_by("position").combine_chunks()
    ids = numbers(single(records["id"]).dictionary_encode().indices)
    is_repeated = (np.bincount(ids)[ids] > 1) & numbers(records["is_own_id"])
    records = records.append_column("is_repeated", pa.array(is_repeated))
    records = records.append_column("ref", pa.array(np.arange(len(records))))
    return Loaded(kind, records.append_column("key", records["id"]), found.rejects)


def load_entries(entries: Sequence[Entry], name: str, settings: Settings) -> Loaded:
    found = crystal_records(Place(name).of_entries(entry_table(entries)), settings)
    return _loaded(CRYSTALS, found, (), settings)


def load_table(columns: pa.Table, name: str, settings: Settings) -> Loaded:
    """A table laid out like an input file; `name` stands for that file's."""
    place, batches = Place(name), list[pa.Table]()
    try:
        table = read_arrow(columns, settings)
        if not len(columns):
            raise BadInput(NO_ROWS)
        if table.layout.kind != "events":
            entries = place.of_entries(pa.concat_tables(entry_batches(table, settings)))
            return _loaded(
                CRYSTALS, crystal_records(entries, settings), table.layout.header, settings
            )
        survey, unnamed = survey_table(table, name, settings, batches.append)
    except BadInput as error:
        return Loaded(EVENTS, None, [place.reject(Reject(None, error.line, str(error)))])
    found = Found(None, [])
    if batches:
        found = event_records(pa.concat_tables(batches), survey, place, settings)
    found.rejects.extend(map(place.reject, unnamed))
    return _loaded(EVENTS, found, table.layout.header, settings)


def find_duplicates(kind: Kind, records: pa.Table, settings: Settings) -> pa.Table:
    """A verdict row for each duplicate, by ref."""
    rows = blocks.block_rows(records, kind.payload, np.ones(len(records), bool)).expanded()
    hashes, group = numbers(rows["hash"]), partial(kind.group, settings=settings)
    unsettled, duplicates, standing = hashes, np.empty(0, np.int64), list[pa.Table]()
    while len(unsettled):
        batches = blocks.in_batches(rows, np.isin(hashes, unsettled), len(rows))
        found, _ = blocks.group_blocks(rows[:0], batches, NEW, duplicates, group)
        verdicts = pa.concat_tables([*standing, *found])
        unsettled, duplicates = blocks.unsettled_blocks(blocks.shared_verdicts(verdicts))
        standing = [blocks.outside_blocks(verdicts, unsettled)]
    final = blocks.final_verdicts(verdicts)
    return final.filter(pc.greater_equal(final["kept_ref"], 0))
