"""The fingerprint stage: parse a partition, and compute all that matching needs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline import limits
from psi_pipeline.arrays import Column, hash_rows, numbers, packed
from psi_pipeline.crystals import sketch as crystal_sketch
from psi_pipeline.crystals.prepare import prepare
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.events import sketch as event_sketch
from psi_pipeline.pipeline.reading import CRASHED
from psi_pipeline.pipeline.tasks import Job, Result
from psi_pipeline.readers.crystals.batches import parse_texts
from psi_pipeline.readers.events.records import gather_records
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.tables.columns import Layout
from psi_pipeline.store.identity import with_keys, write_roster
from psi_pipeline.store.payload import CRYSTAL, EVENTS, crystal_columns, event_columns
from psi_pipeline.store.spread import Share, read_batches, read_table, write_table


@dataclass(frozen=True)
class CrystalTask:
    file: str
    version: str
    low: int
    high: int
    give_up: bool = False


@dataclass(frozen=True)
class EventTask:
    tables: tuple[Result, ...]  # as the read stage describes them
    share: Share = Share()  # of their ids
    give_up: bool = False


def divide_fingerprint(task: CrystalTask | EventTask) -> list[Any]:
    if isinstance(task, CrystalTask) and task.high - task.low > 1:
        size = -(-(task.high - task.low) // 16)
        starts = range(task.low, task.high, size)
        return [replace(task, low=low, high=min(low + size, task.high)) for low in starts]
    if isinstance(task, EventTask) and len(task.tables) > 1:
        return [EventTask(task.tables[i::16]) for i in range(min(16, len(task.tables)))]
    if isinstance(task, EventTask) and 2**task.share.bits < 1000 * task.tables[0]["rows"]:
        return [replace(task, share=share) for share in task.share.divided(4)]
    return [replace(task, give_up=True)]


def join_notes(first: Column, second: Column) -> Column:
    neither = pc.or_(pc.equal(first, ""), pc.equal(second, ""))
    return pc.binary_join_element_wise(first, second, pc.if_else(neither, "", "; "))


def store_records(job: Job, records: pa.Table) -> Result:
    """Write a part's records and roster; returns those fields of its `Part`."""
    warnings = records["warnings"].filter(pc.not_equal(records["warnings"], ""))
    stored = records.select([name for name in records.column_names if name != "ref"])
    return {
        "size": len(records),
        "warned": len(warnings),
        "warning": warnings[0].as_py() if len(warnings) else "",
        "records": write_table(job.folder, job.state("records"), stored),
        "roster": write_roster(job.folder, job.state("roster"), records),
    }


def _crystal_records(job: Job, task: CrystalTask) -> tuple[pa.Table | None, list[Any]]:
    batch = read_table(job.folder, task.file).slice(task.low, task.high - task.low)

    def reject(row: int, line: int | None, reason: str) -> tuple[Any, ...]:
        return (*(batch[name][row].as_py() for name in ("origin", "source", "id")), line, reason)

    if task.give_up:
        return None, [reject(0, batch["line"][0].as_py(), CRASHED)]
    book = SpeciesBook()
    parsed = parse_texts(batch, book)
    prepared = prepare(parsed.structures, book, job.settings)
    rejects = [reject(*failure) for failure in parsed.rejects]
    for i, reason in prepared.problems.items():
        rejects.append(reject(parsed.rows[i], batch["line"][parsed.rows[i]].as_py(), reason))
    if not len(prepared.rows):
        return None, rejects
    cells, rows = crystal_sketch.find_cells(prepared.crystals), parsed.rows[prepared.rows]
    about = batch.select(["id", "source", "origin", "rank", "position", "note"]).take(rows)
    warnings = about["note"]
    if parsed.warnings:
        found = pa.array([parsed.warnings.get(i, "") for i in prepared.rows.tolist()])
        warnings = join_notes(found, warnings)
    blocks = crystal_sketch.find_blocks(prepared.crystals, cells, float(job.settings.strain))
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
    in_order = bool(np.all(np.diff(rows) >= 0))
    return records if in_order else records.take(np.argsort(rows, kind="stable")), rejects


def _rows_within_limit(job: Job, files: list[str], share: Share) -> tuple[pa.Table, list[Any]]:
    """A share's rows, and the id and line of each record that is too long even to be loaded."""
    rows, endless = pa.Table.from_batches(read_batches(job.folder, files, share)), []
    hashes = numbers(rows["hash"])
    wanted = share.holds(hashes)
    if len(rows) > limits.MAX_EVENTS:
        counts = pc.value_counts(rows["hash"])
        for value in numbers(counts.field(0))[numbers(counts.field(1)) > limits.MAX_EVENTS]:
            if wanted[first := int(np.argmax(hashes == value))]:
                endless.append((rows["id"][first].as_py(), rows["line"][first].as_py()))
                wanted &= hashes != value
    return rows if wanted.all() else rows.filter(wanted), endless


def _event_records(job: Job, about: Result, task: EventTask) -> tuple[pa.Table | None, list[Any]]:
    rows, endless = _rows_within_limit(job, about["files"], task.share)
    too_long, settings = f"the record has more than {limits.MAX_EVENTS:,} events", job.settings
    rejects = [(about["origin"], about["source"], *place, too_long) for place in endless]
    if not len(rows):
        return None, rejects
    if task.give_up:
        ids = pc.unique(rows["id"]).to_pylist()
        return None, rejects + [(about["origin"], about["source"], i, None, CRASHED) for i in ids]
    found = gather_records(rows, Layout(**about["layout"]), Dialect(*about["dialect"]), settings)
    rejects += [(about["origin"], about["source"], *reject) for reject in found.rejects]
    sequences, count = found.sequences, len(found.ids)
    if not count:
        return None, rejects
    tolerance, psi_only = settings.event_tolerance, settings.match == "psi"
    features = event_sketch.find_features(sequences, tolerance, settings.scale_free, psi_only)
    digests = np.ascontiguousarray(sequences.hashes[:, 0])
    scales = np.repeat(sequences.scales, np.diff(sequences.offsets))
    for ticks in (sequences.starts, sequences.lengths):
        digests = hash_rows(digests, sequences.offsets, (ticks / scales).view(np.int64))
    note = pa.repeat(about["note"], count)
    records = pa.table(
        {
            "id": found.ids,
            **{name: pa.repeat(about[name], count) for name in ("origin", "rank")},
            "source": pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [about["source"]]),
            "position": found.lines + about["position"],
            "size": np.diff(sequences.offsets),
            "formula": pa.nulls(count, pa.string()),
            "warnings": join_notes(found.warnings, note) if about["note"] else found.warnings,
            "digest": digests,
            "in_seconds": found.in_seconds,
            "blocks": packed(*event_sketch.find_blocks(*features, tolerance, settings.scale_free)),
            **event_columns(sequences),
        }
    )
    # A table that fits one partition keeps its order; a larger one is in the order of hashes.
    return records if task.share.bits else records.take(np.argsort(found.lines)), rejects


def fingerprint(job: Job, task: CrystalTask | EventTask) -> Result:
    if isinstance(task, CrystalTask):
        kind, found = CRYSTAL, [_crystal_records(job, task)]
    else:
        kind, found = EVENTS, [_event_records(job, about, task) for about in task.tables]
    result: Result = {"part": None}
    result["rejects"] = job.write_rejects([row for _, rejects in found for row in rejects])
    if tables := [records for records, _ in found if records is not None]:
        records = pa.concat_tables(tables).unify_dictionaries().combine_chunks()
        records = records.append_column("row", pa.array(np.arange(len(records), dtype=np.int32)))
        records = with_keys(records, np.ones(len(records), np.int32))
        result["part"] = {"kind": kind, **store_records(job, records)}
    return result
