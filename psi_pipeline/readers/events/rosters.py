"""Rosters: a column for each weekday, and days off."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, offsets_of, single
from psi_pipeline.errors import Unrelated
from psi_pipeline.readers.tables.columns import WEEKDAY_ROLES
from psi_pipeline.readers.tables.rows import BLANK, as_text

_OFF = re.compile(
    r"(?i)(.*? )??(off|day off|rest|rest day|rdo|free|closed|leave|holiday|frei|repos|libre|vrij"
    rf"|x|[-–—]+|{re.escape(BLANK)})"
)
_TIME = r"(\d{1,4}(?:[:.h]\d\d)?(?::\d\d)?h?(?: ?[ap]\.?m\.?)?)"
_SHIFT = re.compile(rf"(?i){_TIME} ?(?:[-–—]|to|bis) ?{_TIME}")
_BETWEEN_SHIFTS = re.compile(r"(?i)[\s,;/&+]|and")


def day_of_day_off(text: str | None) -> str | None:
    """For a cell that says `Tue OFF`, `Tue`; empty if it names no day; None for any other cell."""
    match = _OFF.fullmatch((text or "").strip())
    return match and (match[1] or "").strip()


def holds_shifts(cells: list[str]) -> bool:
    return any(":" in cell and _SHIFT.fullmatch(cell) for cell in cells)


class _Shift(NamedTuple):
    start: str
    end: str
    flaw: str | None = None


def _clock(text: str) -> str:
    text = re.sub(r"(?<=\d)[.h](?=\d\d)", ":", text.lower()).removesuffix("h")
    if not text.isdigit():
        return text
    return f"{text}:00" if len(text) <= 2 else f"{text[:-2]}:{text[-2:]}"


def _shifts_in(cell: str, day: str) -> list[_Shift]:
    if not cell.strip() or day_of_day_off(cell) == "":
        return [_Shift(f"{day} off", "off")]
    found, reason = _SHIFT.findall(cell), None
    if not found or _BETWEEN_SHIFTS.sub("", _SHIFT.sub("", cell)):
        reason = "is neither hours such as 08:00-16:00 nor a day off such as OFF"
    for start, end in found:
        is_bare = start.isdigit() and end.isdigit() and int(end) < int(start) <= 12
        if is_bare or ("m" in end.lower() and "m" not in start.lower()):
            reason = "could be before or after noon; write both times in full, as in 09:00-17:00"
    if reason:
        return [_Shift(f"{day} 0:00", "0:00", f"{day}: {cell[:60]!r} {reason}")]
    return [_Shift(f"{day} {_clock(start)}", _clock(end)) for start, end in found]


def in_rows(batch: pa.Table, is_first: bool) -> pa.Table:
    """A row for each shift or day off, with the columns `start` and `end`."""
    days = [role for role in WEEKDAY_ROLES if role in batch.column_names]
    others, pieces, has_shifts = batch.drop_columns([*days, "flaw"]), [], False
    for day in days:
        cells = as_text(single(batch[day])).fill_null("").dictionary_encode()
        spelled = [_shifts_in(cell, day) for cell in cells.dictionary.to_pylist()]
        shifts = [shift for each in spelled for shift in each]
        has_shifts |= any(shift.end != "off" and not shift.flaw for shift in shifts)
        offsets, which = offsets_of(list(map(len, spelled))), numbers(cells.indices)
        counts = np.diff(offsets)[which]
        rows = np.repeat(np.arange(len(batch)), counts)
        chosen = offsets[which][rows] + np.arange(len(rows)) - offsets_of(counts)[rows]
        starts, ends, flaws = (pa.array(each, pa.string()).take(chosen) for each in zip(*shifts))
        flaws = pc.coalesce(single(batch["flaw"]).take(rows), flaws)
        piece = others.take(rows).append_column("start", starts).append_column("end", ends)
        pieces.append(piece.append_column("flaw", flaws))
    if is_first and not has_shifts:
        raise Unrelated("its columns of weekdays hold no hours such as 08:00-16:00")
    return pa.concat_tables(pieces).sort_by("line")
