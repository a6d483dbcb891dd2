"""From what readers give to tables of prepared records, in memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, hash_rows, packed
from psi_pipeline.crystals import sketch as crystal_sketch
from psi_pipeline.crystals.prepare import prepare
from psi_pipeline.events import sketch as event_sketch
from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.crystals.batches import parse_batch
from psi_pipeline.readers.events.records import gather_records
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds.crystals import crystal_columns
from psi_pipeline.store.kinds.events import event_columns

PLACES = pa.schema(
    {"source": pa.string(), "origin": pa.int64(), "rank": pa.int64(), "position": pa.int64()}
)


class PlacedReject(NamedTuple):
    origin: int
    source: str
    id: str | None
    line: int | None
    reason: str


@dataclass(frozen=True)
class Place:
    """Where records come from, and where the first of them stands in the order of records."""

    source: str
    origin: int = 0
    rank: int = 0
    position: int = 0

    def reject(self, reject: Reject) -> PlacedReject:
        return PlacedReject(self.origin, self.source, *reject)

    def of_entries(self, entries: pa.Table) -> pa.Table:
        """Adds the columns of PLACES."""
        count = len(entries)
        for name in ("source", "origin", "rank"):
            entries = entries.append_column(name, pa.repeat(getattr(self, name), count))
        return entries.append_column("position", pa.array(np.arange(count) + self.position))


class Found(NamedTuple):
    records: pa.Table | None  # None if all were rejected
    rejects: list[PlacedReject]


def join_warnings(first: Column, second: Column) -> Column:
    neither = pc.or_(pc.equal(first, ""), pc.equal(second, ""))
    return pc.binary_join_element_wise(first, second, pc.if_else(neither, "", "; "))


def entry_reject(entries: pa.Table, row: int, reason: str) -> PlacedReject:
    about = (entries[name][row].as_py() for name in ("origin", "source", "id", "line"))
    return PlacedReject._make((*about, reason))


def crystal_records(entries: pa.Table, settings: Settings) -> Found:
    """`entries` has the columns of ENTRIES and of PLACES. The records keep its order."""
    parsed = parse_batch(entries, settings)
    prepared = prepare(parsed.structures, parsed.book, settings)
    rejects = [
        entry_reject(entries, row, reject.reason)._replace(id=reject.id, line=reject.line)
        for row, reject in parsed.rejects.items()
    ]
    rejects += [entry_reject(entries, parsed.rows[i], why) for i, why in prepared.problems.items()]
    if not len(prepared.rows):
        return Found(None, rejects)
    cells, rows = crystal_sketch.find_cells(prepared.crystals), parsed.rows[prepared.rows]
    about = entries.select(["id", "warnings", *PLACES.names]).take(rows)
    warnings = about["warnings"]
    if parsed.warnings:
        found = pa.array([parsed.warnings.get(i, "") for i in prepared.rows.tolist()])
        warnings = join_warnings(found, warnings)
    blocks = crystal_sketch.find_blocks(prepared.crystals, cells, float(settings.strain))
    records = pa.table(
        {
            **{name: about[name] for name in ("id", "origin", "rank", "position")},
            "source": about["source"].dictionary_encode(),
            "size": prepared.sizes,
            "formula": pa.array(prepared.formulas, pa.string()),
            "warnings": warnings,
            "digest": prepared.digests,
            "blocks": packed(*blocks),
            **crystal_columns(prepared.crystals, cells),
        }
    )
    is_in_order = bool(np.all(np.diff(rows) >= 0))
    return Found(records if is_in_order else records.take(np.argsort(rows, kind="stable")), rejects)


def _digests(sequences: Sequences) -> Ints:
    """Equal while a record is unchanged."""
    digests = sequences.hashes[:, 0].copy()
    scales = np.repeat(sequences.scales, np.diff(sequences.offsets))
    for ticks in (sequences.starts, sequences.lengths):
        digests = hash_rows(digests, sequences.offsets, (ticks / scales).view(np.int64))
    return digests


def event_records(rows: pa.Table, survey: Survey, place: Place, settings: Settings) -> Found:
    """`rows` holds all the rows of its ids. The records come in no particular order."""
    found = gather_records(rows, survey, settings)
    sequences, count = found.sequences, len(found.ids)
    rejects = list(map(place.reject, found.rejects))
    if not count:
        return Found(None, rejects)
    tolerance, psi_only = settings.event_tolerance, settings.match == "psi"
    features = event_sketch.find_features(sequences, tolerance, settings.scale_free, psi_only)
    warnings = found.warnings
    if survey.warnings:
        warnings = join_warnings(warnings, pa.repeat(survey.warnings, count))
    records = pa.table(
        {
            "id": found.ids,
            "origin": pa.repeat(place.origin, count),
            "rank": pa.repeat(place.rank, count),
            "source": pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [place.source]),
            "position": found.lines + place.position,
            "size": np.diff(sequences.offsets),
            "formula": pa.nulls(count, pa.string()),
            "warnings": warnings,
            "digest": _digests(sequences),
            "in_seconds": found.in_seconds,
            "blocks": packed(*event_sketch.find_blocks(*features, tolerance, settings.scale_free)),
            **event_columns(sequences),
        }
    )
    return Found(records, rejects)
