"""From what readers give to tables of prepared records, in memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import (
    hash_pairs,
    hash_rows,
    join_warnings,
    numbers,
    packed,
    set_apart,
    unpacked,
    with_column,
)
from psi_pipeline.crystals import sheets
from psi_pipeline.crystals import sketch as crystal_sketch
from psi_pipeline.crystals.prepare import Prepared, prepare
from psi_pipeline.events import sketch as event_sketch
from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.kernels import Ints
from psi_pipeline.pipeline.keyed import with_values
from psi_pipeline.pipeline.preference import read_merits, with_merits
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.crystals.batches import ParsedBatch, parse_batch
from psi_pipeline.readers.crystals.keys import id_among, key_values, needs_keys
from psi_pipeline.readers.events.records import gather_records
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.tables.rows import table_values
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds.crystals import crystal_columns
from psi_pipeline.store.kinds.events import event_columns

PLACES = pa.schema(
    {"source": pa.string(), "origin": pa.int64(), "rank": pa.int64(), "position": pa.int64()}
)
EVERY_RUN = 0  # the origin of a reject that each run lists anew


class PlacedReject(NamedTuple):
    origin: int
    source: str
    id: str | None
    line: int | None
    reason: str
    is_passed_over: bool = False  # a file that is none of ours, and so no reject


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
    names: frozenset[str] = frozenset()  # of the keys that were met
    empty_periods: int = 0


def entry_reject(entries: pa.Table, row: int, reason: str) -> PlacedReject:
    about = (entries[name][row].as_py() for name in ("origin", "source", "id", "line"))
    return PlacedReject._make((*about, reason, False))


def _named(
    about: pa.Table, parsed: ParsedBatch, crystals: list[int], settings: Settings
) -> pa.Table:
    """With the ids and warnings that parsing found. `crystals` has each row's number there."""
    found = [parsed.warnings.get(i, "") for i in crystals] if parsed.warnings else None
    if found:
        about = with_column(about, "warnings", join_warnings(pa.array(found), about["warnings"]))
    if not parsed.keys and not needs_keys(about, settings):
        return about
    rows = zip(crystals, about["is_own_id"].to_pylist())
    ids, warnings = zip(*(id_among(parsed.keys.get(i, {}), own, settings) for i, own in rows))
    given = pa.array([name and storable(name) for name in ids], pa.string())
    about = with_column(about, "id", pc.coalesce(given, about["id"]))
    about = with_column(about, "is_own_id", pc.or_(given.is_valid(), about["is_own_id"]))
    return with_column(about, "warnings", join_warnings(about["warnings"], pa.array(warnings)))


def _as_sheets(records: pa.Table) -> pa.Table:
    """With blocks, digests and a `within` that no bulk crystal has."""
    classes = np.ones(len(records), np.int64)
    offsets, blocks = unpacked(records["blocks"], np.int64)
    blocks = set_apart(offsets, blocks, classes, crystal_sketch.BLOCK_SITES)
    records = with_column(records, "blocks", packed(offsets, blocks))
    records = with_column(records, "digest", hash_pairs(numbers(records["digest"]), classes))
    marked = pc.binary_join_element_wise(sheets.MARK, records["within"], "")
    return with_column(records, "within", marked)


def _crystal_table(
    entries: pa.Table, parsed: ParsedBatch, prepared: Prepared, settings: Settings
) -> pa.Table:
    """`prepared.rows` are numbers of crystals in `parsed`."""
    cells, rows = crystal_sketch.find_cells(prepared.crystals), parsed.rows[prepared.rows]
    about = entries.select(["id", "is_own_id", "warnings", *PLACES.names]).take(rows)
    about = _named(about, parsed, prepared.rows.tolist(), settings)
    blocks = crystal_sketch.find_blocks(prepared.crystals, cells, float(settings.strain))
    records = pa.table(
        {
            **{name: about[name] for name in ("id", "is_own_id", "origin", "rank", "position")},
            "source": about["source"].dictionary_encode(),
            "size": prepared.sizes,
            "formula": pa.array(prepared.formulas, pa.string()),
            "warnings": about["warnings"],
            "digest": prepared.digests,
            "blocks": packed(*blocks),
            **crystal_columns(prepared.crystals, cells),
        }
    )
    keys = [parsed.keys.get(i, {}) for i in prepared.rows.tolist()] if settings.key_names else []
    values = key_values(entries, rows, keys, prepared.sizes, settings)
    records, merits = with_values(records, values, crystal_sketch.BLOCK_SITES, settings), None
    if settings.prefer:
        dialect = Dialect(settings.decimal, settings.date_order)
        merits = read_merits(values[settings.preferred], dialect, settings)
    return with_merits(records, merits, settings)


def crystal_records(entries: pa.Table, settings: Settings, needs_bulk: bool = False) -> Found:
    """`entries` has the columns of ENTRIES and of PLACES. The records keep its order.

    With `needs_bulk`, as for densities in space, sheets are rejected.
    """
    parsed = parse_batch(entries, settings)
    subsets, doubts = sheets.sheets_and_bulk(
        parsed.structures, parsed.is_sheet, parsed.book, settings
    )
    for i, doubt in doubts.items():
        parsed.warnings[i] = "; ".join(filter(None, (parsed.warnings.get(i), doubt)))
    tables, usable, problems = [], [], dict[int, str]()
    for subset in subsets:
        if subset.is_sheets and needs_bulk:
            problems |= dict.fromkeys(subset.members.tolist(), sheets.NO_DENSITIES)
            continue
        prepared = prepare(subset.structures, parsed.book, subset.settings)
        problems |= {int(subset.members[i]): why for i, why in prepared.problems.items()}
        if len(prepared.rows):
            prepared = prepared._replace(rows=subset.members[prepared.rows])
            table = _crystal_table(entries, parsed, prepared, settings)
            tables.append(_as_sheets(table) if subset.is_sheets else table)
            usable.append(prepared.rows)
    rejects = [
        entry_reject(entries, row, reject.reason)._replace(id=reject.id, line=reject.line)
        for row, reject in parsed.rejects.items()
    ]
    rejects += [entry_reject(entries, parsed.rows[i], why) for i, why in problems.items()]
    if not tables:
        return Found(None, rejects)
    records, crystals = pa.concat_tables(tables), np.concatenate(usable)
    order = np.lexsort((crystals, parsed.rows[crystals]))
    if len(tables) > 1 or np.any(np.diff(order) < 0):
        records = records.take(order).combine_chunks()
    return Found(records, rejects, frozenset().union(*parsed.keys.values()))


def _digests(sequences: Sequences) -> Ints:
    """Equal while a record is unchanged."""
    digests = sequences.hashes[:, 0].copy()
    scales = np.repeat(sequences.scales, np.diff(sequences.offsets))
    for ticks in (sequences.starts, sequences.lengths):
        digests = hash_rows(digests, sequences.offsets, (ticks / scales).view(np.int64))
    if sequences.labels.any():
        digests = hash_rows(digests, sequences.offsets, sequences.labels)
    return digests


def event_records(rows: pa.Table, survey: Survey, place: Place, settings: Settings) -> Found:
    """`rows` holds all the rows of its ids. The records come in no particular order."""
    found = gather_records(rows, survey, settings)
    sequences, count = found.sequences, len(found.ids)
    rejects = list(map(place.reject, found.rejects))
    if not count:
        return Found(None, rejects, empty_periods=found.empty_periods)
    warnings = found.warnings
    if survey.warnings:
        warnings = join_warnings(warnings, pa.repeat(survey.warnings, count))
    records = pa.table(
        {
            "id": found.ids,
            "is_own_id": pa.repeat("id" in survey.layout.columns, count),
            "origin": pa.repeat(place.origin, count),
            "rank": pa.repeat(place.rank, count),
            "source": pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [place.source]),
            "position": numbers(rows["line"])[found.leaders] + place.position,
            "size": np.diff(sequences.offsets),
            "formula": pa.nulls(count, pa.string()),
            "warnings": warnings,
            "digest": _digests(sequences),
            "in_seconds": found.in_seconds,
            "blocks": packed(*event_sketch.find_blocks(sequences, Limits.of(settings))),
            **event_columns(sequences),
        }
    )
    values = table_values(rows, found.leaders, settings)
    records, merits = with_values(records, values, 0, settings), None
    if settings.prefer:
        texts = table_values(rows, np.arange(len(rows)), settings)[settings.preferred]
        merits = read_merits(texts, survey.dialect._replace(is_hhmm=False), settings)
        merits = merits.best_of(found.rows, sequences.offsets, found.leaders, settings)
    return Found(with_merits(records, merits, settings), rejects, empty_periods=found.empty_periods)
