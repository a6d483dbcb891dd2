"""Interpret the rows of an event table: each one's start, second value and period, or its flaw."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import BadInput
from psi_pipeline.events import ticks
from psi_pipeline.kernels import Array, Flags, Ints
from psi_pipeline.readers.events.spellings import (
    BAD,
    CLOCK,
    DURATION,
    EMPTY,
    NUMBER,
    STAMP,
    ZONED,
    Dialect,
    parse_time,
)
from psi_pipeline.readers.events.times import (
    NANO,
    Times,
    in_lowest_units,
    on_wall_clock,
    parse_times,
)
from psi_pipeline.readers.tables.columns import Layout
from psi_pipeline.settings import TIME_UNITS, Settings

DAY = 86400 * NANO
_FORMS = {"end": ticks.ENDS, "duration": ticks.DURATIONS, "radius": ticks.RADII}
_AS_SECONDS = "bare numbers were read as seconds; if they are not, set --time-unit"


@dataclass
class Remarks:
    """For each row, an index into `texts`, or 0. The first remark on a row stands."""

    codes: Array
    texts: list[str]

    @classmethod
    def none(cls, rows: int) -> "Remarks":
        return cls(np.zeros(rows, np.int8), [""])

    def add(self, where: Flags, text: str) -> None:
        if where.any():
            self.codes[where & (self.codes == 0)] = len(self.texts)
            self.texts.append(text)


class EventRows(NamedTuple):
    starts: Ints
    seconds: Ints
    periods: Ints
    form: int
    kinds: Array  # of the starts
    is_log: Flags  # the period is a base to take multiples of, not the period outright
    in_seconds: Flags  # or else in the data's own unit
    flaws: Remarks
    warnings: Remarks


def explain(table: pa.Table, row: int, text: str, dialect: Dialect) -> str:
    """A flaw's reason. `{role}` stands for that cell, and `{why}` for what is wrong with it."""
    if text == "{flaw}":
        return table["flaw"][row].as_py()
    if not (match := re.search(r"\{(\w+)\}", text)):
        return text
    cell, why = table[match[1]][row], "is not a finite number or a usable time"
    value = (cell.cast(pa.string()) if pa.types.is_temporal(cell.type) else cell).as_py()
    try:
        parse_time(str(value), dialect)
    except BadInput as error:
        why = str(error)
    return text.replace("{why}", why).replace(match[0], f"{match[1]} {str(value)[:60]!r}", 1)


def _column(
    table: pa.Table, role: str, layout: Layout, dialect: Dialect, settings: Settings, flaws: Remarks
) -> Times:
    pairs, kinds = parse_times(single(table[role]), dialect)
    flaws.add(kinds == BAD, f"{{{role}}} {{why}}")
    if role != "period":
        flaws.add(kinds == EMPTY, f"{role} is empty")
    if role in ("duration", "radius", "period"):
        flaws.add((kinds == STAMP) | (kinds == ZONED), f"{{{role}}} is a timestamp, not a length")
        kinds[kinds == CLOCK] = DURATION
    if unit := layout.units.get(role, settings.time_unit):
        bare, factor = kinds == NUMBER, TIME_UNITS[unit]
        pairs[bare] = ticks.multiplied(pairs[bare], factor.numerator, factor.denominator)
        kinds[bare] = DURATION
    return Times(pairs, kinds)


def _place_ends(start: Times, end: Times, zone: str, flaws: Remarks) -> tuple[Times, Times]:
    elapsed = end.pairs[:, 0] - start.pairs[:, 0]
    both_zoned = (start.kinds == ZONED) & (end.kinds == ZONED)
    flaws.add(
        ((start.kinds == ZONED) & (end.kinds == STAMP))
        | ((start.kinds == STAMP) & (end.kinds == ZONED)),
        "only one of start and end has an offset",
    )
    start, end = on_wall_clock(start, zone), on_wall_clock(end, zone)
    begin, finish = start.pairs[:, 0], end.pairs[:, 0]
    # In the hour that autumn repeats, an end can show earlier than its start.
    folded = both_zoned & (finish < begin) & (elapsed >= 0)
    finish[folded] = begin[folded] + elapsed[folded]
    next_showing = (end.kinds == CLOCK) & (
        (start.kinds == STAMP) | ((start.kinds == CLOCK) & (finish < begin))
    )
    finish[next_showing] = begin[next_showing] + (finish - begin)[next_showing] % DAY
    flaws.add(
        (start.kinds != end.kinds) & ~next_showing, "{end} is another kind of time than its start"
    )
    return start, end


def _check_units(columns: list[Times], stated: Flags, rows: EventRows) -> None:
    """Where some values have a unit, bare numbers beside them count as seconds."""
    bare = np.any([times.kinds == NUMBER for times in columns], axis=0)
    mixed = bare & (
        stated | np.any([np.isin(t.kinds, (DURATION, CLOCK, STAMP)) for t in columns], axis=0)
    )
    if not mixed.any():
        return
    starts = np.where(rows.kinds == NUMBER, ticks.floats_of_pairs(columns[0].pairs), 0)
    rows.flaws.add(
        mixed & (np.abs(starts) >= 1e11),
        "the start is too large for epoch seconds; give its unit, as in --time-unit ms",
    )
    rows.flaws.add(
        mixed & (rows.kinds == CLOCK) & (ticks.floats_of_pairs(rows.periods) < 3600)
        & (columns[-1].kinds == NUMBER),
        "a bare period beside clock times needs a unit, as in 24h",
    )  # fmt: skip
    rows.warnings.add(mixed & (starts < 1e8), _AS_SECONDS)


def interpret(table: pa.Table, layout: Layout, dialect: Dialect, settings: Settings) -> EventRows:
    count = len(table)
    flaws, warnings = Remarks.none(count), Remarks.none(count)
    flaws.add(numbers(table["flaw"].is_valid()), "{flaw}")
    first = "start" if "start" in layout.columns else "center"
    role = next((role for role in _FORMS if role in layout.columns), None)
    start = _column(table, first, layout, dialect, settings, flaws)
    second = Times(np.tile(np.array([0, 1]), (count, 1)), np.full(count, EMPTY, np.int8))
    if role:
        second = _column(table, role, layout, dialect, settings, flaws)
    if role == "end":
        start, second = _place_ends(start, second, settings.timezone, flaws)
    start = on_wall_clock(start, settings.timezone)

    period = Times(np.tile(np.array(ticks.MISSING), (count, 1)), np.full(count, EMPTY, np.int8))
    is_clock, is_log = start.kinds == CLOCK, np.zeros(count, bool)
    if "period" in layout.columns:
        period = _column(table, "period", layout, dialect, settings, flaws)
    unstated = period.kinds == EMPTY
    if "period" in layout.columns and unstated.any() and not unstated.all():
        ids = numbers(single(table["id"]).dictionary_encode().indices)
        unstated &= ~np.isin(ids, ids[~unstated])  # one row may state it for its record
    if settings.period:
        period.pairs[unstated], is_log = ticks.pair(settings.seconds(settings.period)), unstated
        period.kinds[unstated] = (
            DURATION if settings.period.has_unit or settings.time_unit else NUMBER
        )
    else:
        period.pairs[unstated & is_clock] = 86400, 1
        flaws.add(
            unstated & ~is_clock,
            "no period is known, as this is not a time of day such as 09:30; add a period column, "
            "or set --period, as in --period 1w",
        )
    if is_clock.any():  # on a circle of a day or less, 25:10 is 01:10
        circular = is_clock & ~(ticks.floats_of_pairs(period.pairs) > 86400)
        days = np.where(circular, start.pairs[:, 0] // DAY * DAY, 0)
        start.pairs[:, 0] -= days
        second.pairs[:, 0] -= days if role == "end" else 0
        dates = [
            name for name in layout.unused if re.search(r"(?<!up)dat[eu]|day|dow\b", name.lower())
        ]
        if dates:
            ignored = f"the column {dates[0]!r} is not used, so all events would lie on one day"
            remedy = f"join it to the time, as in --column start={dates[0]}+start"
            flaws.add(is_clock & ~circular, f"{ignored}; {remedy}".replace("{", "("))
            warnings.add(is_clock, f"{ignored.replace('would ', '')}; if they should not, {remedy}")
        elif layout.unused:
            warnings.add(
                is_clock & ~circular,
                f"times of day were laid on a longer period; if {layout.unused[0]!r} or another "
                "column holds the day, join it to the time with --column",
            )

    pairs = [in_lowest_units(times.pairs) for times in (start, second, period)]
    form = _FORMS[role] if role else ticks.POINTS
    timed = (start.kinds != NUMBER) | (period.kinds == DURATION)
    rows = EventRows(
        pairs[0], pairs[1], pairs[2], form, start.kinds, is_log, timed, flaws, warnings
    )
    tolerance = settings.time_tolerance
    _check_units(
        [start, second, period], np.full(count, tolerance.has_unit and tolerance.value > 0), rows
    )
    if not role and layout.unused:
        warnings.add(
            np.ones(count, bool),
            f"events were read as points; if {layout.unused[0]!r} or another column holds their "
            "ends, say so with --column end=NAME or --column duration=NAME",
        )
    return rows
