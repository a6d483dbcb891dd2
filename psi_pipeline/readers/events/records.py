"""Gather the rows of an event table into records. One bad row rejects its whole record."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import folded, numbers, offsets_of, single
from psi_pipeline.events import ticks as tick_grid
from psi_pipeline.events.model import Sequences
from psi_pipeline.events.periods import lay_out
from psi_pipeline.events.ticks import to_ticks
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events.logs import Logs, split
from psi_pipeline.readers.events.remarks import Doubts
from psi_pipeline.readers.events.rows import EventRows, interpret
from psi_pipeline.readers.events.spellings import CLOCK, STAMP
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.settings import Settings

_KIND_NAMES = ("a bare number", "a duration", "a clock time", "a timestamp")
_SPELLED_TWICE = (
    "another id of this table differs from it only in letter case or Unicode form; "
    "they were read as two records"
)


class EventRecords(NamedTuple):
    ids: pa.Array
    lines: Ints  # of each record's first row
    warnings: pa.Array
    in_seconds: Flags
    is_log: Flags
    sequences: Sequences
    rejects: list[Reject]


class _Groups(NamedTuple):
    """The rows of id i are order[offsets[i] : offsets[i + 1]], in the order of their lines."""

    ids: pa.Array
    codes: Ints  # each row's id
    order: Ints
    offsets: Ints


def _by_id(table: pa.Table) -> _Groups:
    encoded = single(table["id"]).dictionary_encode()
    codes, order = numbers(encoded.indices), numbers(pc.sort_indices(encoded.indices))
    return _Groups(
        encoded.dictionary, codes, order.astype(np.int64), offsets_of(np.bincount(codes))
    )


def _flag_mixed_kinds(rows: EventRows, groups: _Groups) -> None:
    leaders = groups.order[groups.offsets[:-1]]
    usual = rows.kinds[leaders][groups.codes]
    differs = (rows.kinds != usual) & (rows.flaws.codes[leaders][groups.codes] == 0)
    for kind in np.unique(usual[differs]):
        text = f"the record's first start is {_KIND_NAMES[kind]}, and this is not"
        rows.flaws.add(differs & (usual == kind), text)
    rows.is_placed[differs] = False


def _doubt_spellings(rows: EventRows, groups: _Groups) -> None:
    plain = folded(groups.ids)
    if not plain.equals(groups.ids):
        classes = numbers(plain.dictionary_encode().indices)
        rows.doubts.add((np.bincount(classes)[classes] > 1)[groups.codes], _SPELLED_TWICE)


def _doubt_coinciding(doubts: Doubts, sequences: Sequences, is_clock: Flags, column: str) -> None:
    """Times of day that a record has twice over suggest that some column holds the day."""
    owners = np.repeat(np.arange(len(is_clock)), np.diff(sequences.offsets))
    is_repeat = ~np.any(
        [np.diff(each) for each in (owners, sequences.starts, sequences.lengths)], 0
    )
    records = np.unique(owners[1:][is_repeat])
    doubts.add(
        records[is_clock[records]],
        f"some events fall on the same times; if {column!r} or another column holds the day, "
        "join it to the time, as in --column start=DAY+start",
    )


class _Gatherer:
    """Holds what the steps share, and collects their rejects."""

    def __init__(self, table: pa.Table, survey: Survey, settings: Settings) -> None:
        self.table, self.dialect, self.lines = table, survey.dialect, numbers(table["line"])
        self.rows = interpret(table, survey, settings)
        self.rejects: list[Reject] = []

    def reject_flawed(self, ids: pa.Array, owners: Ints, rows: Ints) -> Flags:
        """Each owner for the first of its flawed rows. Returns the records that are left."""
        records, first = np.unique(owners, return_index=True)
        for record, row in zip(records.tolist(), rows[first].tolist()):
            reason = self.rows.flaws.explain(self.table, row, self.dialect)
            self.rejects.append(Reject(ids[record].as_py(), int(self.lines[row]), reason))
        return ~np.isin(np.arange(len(ids)), records)

    def logs(self, groups: _Groups, fatal: Flags) -> Logs:
        """The records that have no fatal row, and whose times fit on a grid of ticks."""
        ids, order, offsets, rows = groups.ids, groups.order, groups.offsets, self.rows
        if fatal.any():
            alive = self.reject_flawed(ids, groups.codes[fatal], np.flatnonzero(fatal))
            ids, order = ids.filter(alive), order[np.repeat(alive, np.diff(offsets))]
            offsets = offsets_of(np.diff(offsets)[alive])
        starts, seconds, periods = (
            np.take(pairs, order, axis=0) for pairs in (rows.starts, rows.seconds, rows.periods)
        )
        ticks = to_ticks(offsets, starts, seconds, periods, rows.form)
        for record in np.flatnonzero(ticks.problems).tolist():
            line, reason = self.lines[order[ticks.culprits[record]]], ticks.problems[record]
            self.rejects.append(Reject(ids[record].as_py(), int(line), tick_grid.PROBLEMS[reason]))
        return Logs(ids, offsets, order, order[offsets[:-1]], ticks).only(ticks.problems == 0)

    def periods(self, groups: _Groups) -> Logs:
        """With --split, a flawed row costs only its own period, if that is known."""
        rows, is_flawed = self.rows, self.rows.flaws.codes > 0
        rows.make_points(is_flawed & rows.is_placed)
        logs = self.logs(groups, is_flawed & ~rows.is_placed)
        if not len(logs.ids):
            return logs
        logs = split(logs, rows.kinds[logs.leaders] == STAMP)
        flawed = is_flawed[logs.rows]
        return logs.only(self.reject_flawed(logs.ids, logs.owners[flawed], logs.rows[flawed]))


def gather_records(table: pa.Table, survey: Survey, settings: Settings) -> EventRecords:
    """`table` holds all the rows of its ids, in the order of their lines."""
    gatherer, groups = _Gatherer(table, survey, settings), _by_id(table)
    rows = gatherer.rows
    _flag_mixed_kinds(rows, groups)
    _doubt_spellings(rows, groups)
    logs = (
        gatherer.periods(groups) if settings.split else gatherer.logs(groups, rows.flaws.codes > 0)
    )
    is_log = rows.is_log[logs.leaders] & (not settings.split)
    sequences = lay_out(logs.offsets, logs.ticks, is_log, settings)
    doubts = rows.doubts.by_record(logs.rows, logs.offsets)
    if survey.layout.unused and not survey.day_column:
        is_clock = rows.kinds[logs.leaders] == CLOCK
        _doubt_coinciding(doubts, sequences, is_clock, survey.layout.unused[0])
    return EventRecords(
        ids=logs.ids,
        lines=gatherer.lines[logs.leaders],
        warnings=doubts.as_warnings(),
        in_seconds=rows.in_seconds[logs.leaders],
        is_log=is_log & (rows.kinds[logs.leaders] != CLOCK),
        sequences=sequences,
        rejects=gatherer.rejects,
    )
