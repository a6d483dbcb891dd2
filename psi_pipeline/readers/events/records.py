"""Gather the rows of an event table into records. One bad row rejects its whole record."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import join_warnings
from psi_pipeline.events.model import Sequences
from psi_pipeline.events.periods import lay_out
from psi_pipeline.kernels import Flags
from psi_pipeline.readers.events.gathered import EventRecords
from psi_pipeline.readers.events.gathering import Gatherer
from psi_pipeline.readers.events.gtfs.trips import gather_trips
from psi_pipeline.readers.events.logs import stretch
from psi_pipeline.readers.events.remarks import Doubts
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.settings import Settings


def _doubt_coinciding(doubts: Doubts, sequences: Sequences, is_undated: Flags, column: str) -> None:
    """Times of day that a record has twice over suggest that some column holds the day."""
    owners = np.repeat(np.arange(len(is_undated)), np.diff(sequences.offsets))
    events = (owners, sequences.starts, sequences.lengths, sequences.labels)
    records = np.unique(owners[1:][~np.any([np.diff(each) for each in events], axis=0)])
    doubts.add(
        records[is_undated[records]],
        f"some events fall on the same times; if {column!r} or another column holds the day, "
        "join it to the time, as in --column start=DAY+start",
    )


def gather_records(table: pa.Table, survey: Survey, settings: Settings) -> EventRecords:
    """`table` holds all the rows of its ids, in the order of their lines."""
    if survey.layout.is_feed:
        return gather_trips(table, settings)
    steps = Gatherer(table, survey, settings)
    steps.check_rows()
    if settings.split:
        steps.place_lost_rows()
    if "value" in table.column_names:
        steps.apply_condition()
    if steps.window.is_set:
        steps.apply_window()
    rows, logs, silent, hints = steps.rows, steps.logs(), 0, None
    if settings.split:
        logs, doubts, silent = steps.split(logs)
    else:
        doubts = rows.doubts.by_record(logs.rows, logs.offsets)
    alive = steps.check_keys(logs) if settings.within else np.ones(len(logs.ids), bool)
    logs, cycles = logs.with_marks(logs.is_event), np.zeros(len(logs.ids), np.int64)
    is_log = rows.is_log[logs.leaders] & (not settings.split)
    if settings.period == "auto":
        logs, cycles, has_cycle = steps.find_cycles(logs, doubts)
        alive, is_log = alive & has_cycle, np.zeros_like(is_log)
    elif is_log.any():
        hints = steps.suggest_cycles(logs, is_log)
        alive &= steps.reject_endless(logs, stretch(logs, is_log, steps.observed_for(logs)))
        is_log &= ~rows.is_undated[logs.leaders] & (not steps.window.is_closed)
    logs, doubts = logs.only(alive), doubts.only(alive)
    labels = rows.labels[logs.rows]
    sequences = lay_out(logs.offsets, logs.ticks, labels, is_log[alive], cycles[alive], settings)
    if survey.layout.unused and not survey.day_column:
        _doubt_coinciding(doubts, sequences, rows.is_undated[logs.leaders], survey.layout.unused[0])
    warnings = doubts.as_warnings()
    return EventRecords(
        ids=logs.ids,
        leaders=logs.leaders,
        warnings=warnings if hints is None else join_warnings(warnings, hints.filter(alive)),
        in_seconds=rows.in_seconds[logs.leaders],
        sequences=sequences,
        rejects=steps.rejects,
        empty_periods=silent,
        rows=logs.rows,
    )
