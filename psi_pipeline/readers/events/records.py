"""Gather the rows of an event table into records. One bad row rejects its whole record."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, offsets_of, single
from psi_pipeline.events import ticks as tick_grid
from psi_pipeline.events.model import Sequences
from psi_pipeline.events.periods import lay_out
from psi_pipeline.events.ticks import Ticks, to_ticks
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events.rows import EventRows, explain, interpret
from psi_pipeline.readers.events.spellings import STAMP
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.settings import Settings

_KIND_NAMES = ("a bare number", "a duration", "a clock time", "a timestamp")
_WEEK, _FIRST_MONDAY = 604800, 4 * 86400  # seconds; the epoch was a Thursday


class EventRecords(NamedTuple):
    ids: pa.Array
    lines: Ints  # of each record's first row
    warnings: pa.Array
    in_seconds: Flags
    sequences: Sequences
    rejects: list[Reject]


def _select(offsets: Ints, keep: Flags) -> tuple[Ints, Flags]:
    """The offsets of the kept records, and a mask of their rows."""
    sizes = np.diff(offsets)
    return offsets_of(sizes[keep]), np.repeat(keep, sizes)


def _split(
    offsets: Ints, ticks: Ticks, is_stamp: Flags
) -> tuple[Ints, Ticks, Ints, Ints, pa.Array]:
    """Make each period of each log a record. Weeks of timestamps begin on Monday.

    Returns the new offsets and ticks, each new record's old record and first row, and its label.
    """
    owner = np.repeat(np.arange(len(is_stamp)), np.diff(offsets))
    seconds = ticks.periods / ticks.scales
    lead = np.where(is_stamp & (seconds % _WEEK == 0), _FIRST_MONDAY, 0)
    # Rounding must not leave an event on the wrong side of a boundary that it sits on.
    nudge = (lead * ticks.scales).astype(np.int64) - (ticks.slacks * ticks.scales).astype(np.int64)
    window = (ticks.starts - nudge[owner]) // ticks.periods[owner]
    order = np.lexsort((window, owner))
    begins = np.flatnonzero(np.diff(owner[order], prepend=-1) | np.diff(window[order], prepend=0))
    parents, first_rows = owner[order[begins]], order[begins]
    number = window[first_rows] + ticks.turns[parents]
    moment = np.where(is_stamp[parents], number * seconds[parents] + lead[parents], 0)
    moment = np.round(moment * 1e6).astype("datetime64[us]")
    labels = number.astype("U26")
    for unit, length in (("us", 1e-6), ("s", 1), ("D", 86400)):
        fits = is_stamp[parents] & ((seconds[parents] % length == 0) | (length < 1))
        labels[fits] = np.datetime_as_string(moment[fits], unit)  # type: ignore[call-overload]
    parts = ticks.take(order, parents)
    return np.append(begins, len(order)), parts, parents, first_rows, pa.array(labels, pa.string())


def _flag_mixed_kinds(rows: EventRows, codes: Ints, leaders: Ints) -> None:
    usual = rows.kinds[leaders][codes]
    differs = (rows.kinds != usual) & (rows.flaws.codes[leaders][codes] == 0)
    for kind in np.unique(usual[differs]):
        rows.flaws.add(
            differs & (usual == kind),
            f"the record's first start is {_KIND_NAMES[kind]}, and this is not",
        )


def gather_records(table: pa.Table, survey: Survey, settings: Settings) -> EventRecords:
    """`table` holds all the rows of its ids, in the order of their lines."""
    dialect = survey.dialect
    rows, lines = interpret(table, survey.layout, dialect, settings), numbers(table["line"])
    encoded = single(table["id"]).dictionary_encode()
    ids, codes = encoded.dictionary, numbers(encoded.indices)
    order, sizes = numbers(pc.sort_indices(encoded.indices)).astype(np.int64), np.bincount(codes)
    offsets = offsets_of(sizes)
    _flag_mixed_kinds(rows, codes, order[offsets[:-1]])

    flawed = np.flatnonzero(rows.flaws.codes)
    records, first = np.unique(codes[flawed], return_index=True)
    failures = {
        record: (row, explain(table, row, rows.flaws.texts[rows.flaws.codes[row]], dialect))
        for record, row in zip(records.tolist(), flawed[first].tolist())
    }
    alive = np.arange(len(ids))
    if failures:
        keep = ~np.isin(alive, records)
        offsets, mask = _select(offsets, keep)
        order, alive = order[mask], alive[keep]
    starts, seconds, periods = (np.take(pairs, order, axis=0) for pairs in rows[:3])
    ticks = to_ticks(offsets, starts, seconds, periods, rows.form)
    if (bad := ticks.problems > 0).any():
        for record, problem, row in zip(
            alive[bad].tolist(), ticks.problems[bad], ticks.culprits[bad]
        ):
            failures[record] = order[row], tick_grid.PROBLEMS[problem]
        offsets, mask = _select(offsets, ~bad)
        order, alive = order[mask], alive[~bad]
        ticks = ticks.take(mask, ~bad)
    rejects = [Reject(ids[i].as_py(), int(lines[row]), why) for i, (row, why) in failures.items()]

    leaders, ids = order[offsets[:-1]], ids.take(alive)
    is_log = rows.is_log[leaders]
    if settings.split and len(ids):
        offsets, ticks, parents, first_rows, labels = _split(
            offsets, ticks, rows.kinds[leaders] == STAMP
        )
        ids = pc.binary_join_element_wise(ids.take(parents), labels, "@")
        leaders, is_log = order[first_rows], np.zeros(len(ids), bool)
    warnings = pa.array(rows.warnings.texts).take(rows.warnings.codes[leaders])
    return EventRecords(
        ids,
        lines[leaders],
        warnings,
        rows.in_seconds[leaders],
        lay_out(offsets, ticks, is_log, settings),
        rejects,
    )
