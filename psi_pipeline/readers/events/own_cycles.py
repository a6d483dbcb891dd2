"""--period auto: replace each log by its own cycle. And suggest that, where it would help."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.events.cycles import Log, find_cycle, may_repeat, nearest_cycle
from psi_pipeline.events.ticks import ROOM
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.events.logs import Logs
from psi_pipeline.readers.events.spellings import amount

_FINER = 1000  # a fitted cycle lies between the ticks of its log
_FEWEST_TO_SUGGEST, _REPEATS_TO_SUGGEST = 6, 3


class Failure(NamedTuple):
    record: int
    row: int
    reason: str


class Cycles(NamedTuple):
    logs: Logs  # with each cycle's events in place of its log's
    counts: Ints  # of the cycles that each log shows
    is_clipped: Flags
    failures: list[Failure]


def _log_at(logs: Logs, labels: Ints, record: int) -> tuple[Log, Ints]:
    """With each event's row."""
    own = slice(*logs.offsets[record : record + 2])
    starts, lengths, rows = logs.ticks.starts[own], logs.ticks.lengths[own], logs.rows[own]
    order = np.lexsort((labels[rows], lengths, starts))
    starts = starts[order] - starts.min()
    ends = starts + lengths[order]
    return Log(starts.astype(float), ends.astype(float), labels[rows[order]]), rows[order]


def _tolerances(logs: Logs, tolerance: float) -> Floats:
    return (tolerance + 2 * logs.ticks.slacks) * logs.ticks.scales


def _failure(log: Log, rows: Ints, tolerance: float, scale: float, unit: str) -> tuple[int, str]:
    if len(rows) < 3:
        return rows[0], "--period auto needs three events or more, and two whole cycles"
    period, culprit = nearest_cycle(log, tolerance)
    reason = "no cycle fits twice over within the time tolerance"
    if not period:
        return rows[0], reason
    cause = (
        "the times drift from it" if culprit is None else "this line's event does not recur in it"
    )
    return rows[
        culprit or 0
    ], f"{reason}: the best period is {amount(period / scale, unit)}, but {cause}"


def own_cycles(
    logs: Logs, is_log: Flags, labels: Ints, in_seconds: Flags, tolerance: float
) -> Cycles:
    """Times then count from each log's first event. `labels` are by row."""
    ticks, sizes, reach = logs.ticks, np.diff(logs.offsets), _tolerances(logs, tolerance)
    counts, is_clipped, failures = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), bool), []
    stays = np.ones(len(logs.rows), bool)
    for record in np.flatnonzero(is_log & (sizes > 0)).tolist():
        log, rows = _log_at(logs, labels, record)
        if not (cycle := find_cycle(log, reach[record])):
            unit = "s" if in_seconds[record] else ""
            failures.append(
                Failure(record, *_failure(log, rows, reach[record], ticks.scales[record], unit))
            )
            continue
        has_room = log.ends.max() * _FINER < ROOM and ticks.scales[record] * _FINER < 2**53
        zoom, low = _FINER if tolerance and has_room else 1, logs.offsets[record]
        own, motif = slice(low, low + cycle.size), cycle.motif
        ticks.starts[own] = np.rint(motif.starts * zoom)
        ticks.lengths[own] = np.rint(np.maximum(motif.ends - motif.starts, 0) * zoom)
        ticks.periods[record] = max(1, round(cycle.period * zoom))
        ticks.scales[record] *= zoom
        by_label = dict(zip(labels[rows].tolist(), rows.tolist()))
        logs.rows[own] = [by_label[label] for label in motif.labels.tolist()]
        stays[low + cycle.size : logs.offsets[record + 1]] = False
        counts[record], is_clipped[record] = len(rows) // cycle.size, cycle.is_clipped
    return Cycles(logs.with_marks(stays), counts, is_clipped, failures)


def shorter_cycles(logs: Logs, is_log: Flags, labels: Ints, tolerance: float) -> Floats:
    """In the events' unit, where a log keeps a cycle far shorter than --period, and alien to it."""
    ticks, sizes, reach = logs.ticks, np.diff(logs.offsets), _tolerances(logs, tolerance)
    found = np.zeros(len(sizes))
    is_long = is_log & (sizes >= _FEWEST_TO_SUGGEST)
    for record in np.flatnonzero(
        may_repeat(logs.offsets, ticks.starts, is_long, reach, _REPEATS_TO_SUGGEST)
    ).tolist():
        log, _ = _log_at(logs, labels, record)
        cycle = find_cycle(log, reach[record], _REPEATS_TO_SUGGEST)
        if cycle and 2 * cycle.period < ticks.periods[record]:
            laps = round(ticks.periods[record] / cycle.period)
            misfit = abs(ticks.periods[record] - laps * cycle.period)
            if misfit > 2 * reach[record] * max(1, laps * cycle.size / len(log.starts)):
                found[record] = cycle.period / ticks.scales[record]
    return found
