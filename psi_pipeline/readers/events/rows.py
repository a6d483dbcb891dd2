"""Interpret the rows of an event table: each one's start, second value and period, or its flaw."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import hash_text, numbers, single
from psi_pipeline.events import ticks
from psi_pipeline.kernels import Array, Flags, Floats, Ints
from psi_pipeline.readers.events.remarks import Doubts, Flaws
from psi_pipeline.readers.events.rosters import day_of_day_off
from psi_pipeline.readers.events.spellings import (
    BAD,
    CLOCK,
    DURATION,
    EMPTY,
    NUMBER,
    STAMP,
    ZONED,
    Dialect,
)
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.readers.events.times import (
    NANO,
    Times,
    in_lowest_units,
    on_wall_clock,
    parse_times,
)
from psi_pipeline.readers.events.window import Window
from psi_pipeline.readers.tables.rows import as_text, trimmed
from psi_pipeline.settings import TIME_UNITS, Quantity, Settings

DAY = 86400 * NANO
_FORMS = {"end": ticks.ENDS, "duration": ticks.DURATIONS, "radius": ticks.RADII}
_AS_SECONDS = "bare numbers were read as seconds; if they are not, set --time-unit"
_AUTO_STAND_IN = 86400
_NO_LENGTH = (
    "an event ends at the clock time at which it starts, and was read as having no length; "
    "for a whole day, write 00:00 to 24:00, or 08:00 to 32:00"
)


class EventRows(NamedTuple):
    starts: Ints
    seconds: Ints
    periods: Ints
    times: Floats  # the starts, roughly
    offsets: Array  # seconds by which each start is ahead of UTC, where that is known; else 0
    labels: Ints
    form: int
    kinds: Array  # of the starts
    is_log: Flags  # the period is a base to take multiples of, not the period outright
    in_seconds: Flags  # or else in the data's own unit
    is_placed: Flags  # its start and its period are known, whatever else is wrong
    is_undated: Flags  # it is a time of the day or of the week
    is_event: Flags
    is_marker: Flags  # if it is no event, it still shows that its period was observed
    flaws: Flaws
    doubts: Doubts

    def make_points(self, where: Flags) -> None:
        self.seconds[where] = self.starts[where] if self.form == ticks.ENDS else (0, 1)


def _column(table: pa.Table, role: str, survey: Survey, settings: Settings, flaws: Flaws) -> Times:
    pairs, kinds = parse_times(single(table[role]), survey.dialect)
    flaws.add(kinds == BAD, f"{{{role}}} {{why}}")
    if role != "period":
        flaws.add(kinds == EMPTY, f"{role} is empty")
    if role in ("duration", "radius", "period"):
        flaws.add((kinds == STAMP) | (kinds == ZONED), f"{{{role}}} is a timestamp, not a length")
        kinds[kinds == CLOCK] = DURATION
    if (unit := survey.layout.units.get(role, settings.time_unit)) in TIME_UNITS:
        bare, factor = kinds == NUMBER, TIME_UNITS[unit]
        pairs[bare] = ticks.multiplied(pairs[bare], factor.numerator, factor.denominator)
        kinds[bare] = DURATION
    return Times(pairs, kinds)


def _place_ends(
    start: Times, end: Times, zone: str, flaws: Flaws, doubts: Doubts
) -> tuple[Times, Times]:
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
    # A time in a week, such as `Mon 06:00`, lies in the first whole week of 1970.
    in_week = (
        (start.kinds == STAMP) & (end.kinds == STAMP) & (finish >= 4 * DAY) & (begin < 11 * DAY)
    )
    finish[in_week & (finish // DAY < begin // DAY)] += 7 * DAY
    next_showing = (end.kinds == CLOCK) & (
        (start.kinds == STAMP) | ((start.kinds == CLOCK) & (finish < begin))
    )
    finish[next_showing] = begin[next_showing] + (finish - begin)[next_showing] % DAY
    doubts.add((end.kinds == CLOCK) & (finish == begin), _NO_LENGTH)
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
    is_huge = mixed & (np.abs(starts) >= 1e11)
    rows.flaws.add(
        is_huge, "the start is too large for epoch seconds; give its unit, as in --time-unit ms"
    )
    rows.is_placed[is_huge] = False
    rows.flaws.add(
        mixed & (rows.kinds == CLOCK) & (ticks.floats_of_pairs(rows.periods) < 3600)
        & (columns[-1].kinds == NUMBER),
        "a bare period beside clock times needs a unit, as in 24h",
    )  # fmt: skip
    rows.doubts.add(mixed & (starts < 1e8), _AS_SECONDS)


def _periods(
    table: pa.Table, survey: Survey, settings: Settings, is_clock: Flags, flaws: Flaws
) -> tuple[Times, Flags]:
    """Each row's period, and whether that is --period."""
    count = len(table)
    period = Times(np.tile(np.array(ticks.MISSING), (count, 1)), np.full(count, EMPTY, np.int8))
    if "period" in survey.layout.columns:
        period = _column(table, "period", survey, settings, flaws)
    unstated = period.kinds == EMPTY
    if unstated.any() and not unstated.all():
        ids = numbers(single(table["id"]).dictionary_encode().indices)
        unstated &= ~np.isin(ids, ids[~unstated])  # one row may state it for its record
    window = Window.of(settings)
    if isinstance(settings.period, Quantity):
        period.pairs[unstated] = ticks.pair(settings.seconds(settings.period))
        has_unit = settings.period.has_unit or settings.time_unit
        period.kinds[unstated] = DURATION if has_unit else NUMBER
        return period, unstated
    if settings.period == "auto":  # any will do until the cycle is found
        period.pairs[unstated] = _AUTO_STAND_IN, 1
        return period, unstated
    if survey.is_roster:
        period.pairs[unstated], unstated = (7 * 86400, 1), np.zeros(count, bool)
    if window.is_closed and not settings.split:
        period.pairs[unstated & ~is_clock] = ticks.pair(Fraction(window.until - window.since))
        unstated &= is_clock
    period.pairs[unstated & is_clock] = 86400, 1
    flaws.add(
        unstated & ~is_clock,
        "no period is known, as this is not a time of day such as 09:30; add a period column, "
        "or set --period, as in --period 1w, or --period auto to find each log's own cycle",
    )
    return period, np.zeros(count, bool)


def _doubt_unused_columns(rows: EventRows, survey: Survey, on_longer_period: Flags) -> None:
    unused, day = survey.layout.unused, survey.day_column
    if day:
        ignored = f"the column {day!r} is not used, so all events would lie on one day"
        remedy = f"join it to the time, as in --column start={day}+start"
        rows.flaws.add(on_longer_period, f"{ignored}; {remedy}".replace("{", "("))
        is_early = (rows.kinds == CLOCK) | (np.abs(rows.times) <= 86400)
        rows.doubts.add(is_early, f"{ignored.replace('would ', '')}; if they should not, {remedy}")
    elif unused:
        rows.doubts.add(
            on_longer_period,
            f"times of day were laid on a longer period; if {unused[0]!r} or another "
            "column holds the day, join it to the time with --column",
        )
    if unused and rows.form == ticks.POINTS and "value" not in survey.layout.columns:
        rows.doubts.add(
            np.ones(len(rows.kinds), bool),
            f"events were read as points; if {unused[0]!r} or another column holds their "
            "ends, say so with --column end=NAME or --column duration=NAME",
        )


def _place_by_ends(start: Times, end: Times) -> None:
    """A row whose start is unusable stays flawed, but its end can tell its period."""
    lost = np.isin(start.kinds, (BAD, EMPTY)) & np.isin(end.kinds, (NUMBER, DURATION, STAMP))
    start.pairs[lost], start.kinds[lost] = end.pairs[lost], end.kinds[lost]


def _days_off(table: pa.Table, rows: Ints, role: str | None) -> tuple[Flags, pa.Array]:
    """Which of these rows have neither a start nor an end, but a word such as OFF, or a blank.

    Also each one's day, at midnight; null if it names none.
    """
    cells = as_text(single(table["start"]).take(rows)).dictionary_encode(null_encoding="encode")
    days = [day_of_day_off(cell) for cell in cells.dictionary.to_pylist()]
    is_off = np.array([day is not None for day in days], bool)[numbers(cells.indices)]
    if role:
        ends = as_text(single(table[role]).take(rows)).to_pylist()
        is_off &= [
            not end or end in ("0", "0:00") or day_of_day_off(end) is not None for end in ends
        ]
    midnights = pa.array([f"{day} 0:00" if day else None for day in days], pa.string())
    return is_off & ~numbers(table["flaw"].is_valid())[rows], midnights.take(cells.indices)


def _take_days_off(
    table: pa.Table, start: Times, second: Times, role: str | None, dialect: Dialect, flaws: Flaws
) -> tuple[Flags, Flags]:
    """Makes points of the days off; returns them, and those of them that name no usable day."""
    is_off, is_dayless = np.zeros((2, len(table)), bool)
    if "start" in table.column_names and len(rows := np.flatnonzero(start.kinds == BAD)):
        found, midnights = _days_off(table, rows, role)
        rows, days = rows[found], parse_times(midnights.filter(found), dialect)
        is_off[rows], is_dayless[rows] = True, days.kinds > STAMP
        start.pairs[rows], start.kinds[rows] = days
        start.pairs[is_dayless], start.kinds[is_dayless] = (0, NANO), CLOCK
        second.pairs[rows] = start.pairs[rows] if role == "end" else (0, 1)
        second.kinds[rows], flaws.codes[rows] = start.kinds[rows] if role == "end" else EMPTY, 0
    return is_off, is_dayless


def _labels(table: pa.Table) -> Ints:
    if "label" not in table.column_names:
        return np.zeros(len(table), np.int64)
    return hash_text(trimmed(as_text(single(table["label"])).fill_null(""))) | 1


def interpret(table: pa.Table, survey: Survey, settings: Settings) -> EventRows:
    count, columns = len(table), survey.layout.columns
    flaws, doubts = Flaws.none(count), Doubts.none(count)
    flaws.add(numbers(table["flaw"].is_valid()), "{flaw}")
    role = next((role for role in _FORMS if role in columns), None)
    start = _column(table, "start" if "start" in columns else "center", survey, settings, flaws)
    second = Times(np.tile(np.array([0, 1]), (count, 1)), np.full(count, EMPTY, np.int8))
    if role:
        second = _column(table, role, survey, settings, flaws)
    is_off, is_dayless = _take_days_off(table, start, second, role, survey.dialect, flaws)
    if role == "end":
        start, second = _place_ends(start, second, settings.timezone, flaws, doubts)
        if settings.split:
            _place_by_ends(start, second)
    start, given = on_wall_clock(start, settings.timezone), start
    offsets = ((start.pairs[:, 0] - given.pairs[:, 0]) // NANO).astype(np.int32)
    del given

    is_clock = start.kinds == CLOCK
    period, is_log = _periods(table, survey, settings, is_clock, flaws)
    has_period = (period.pairs[:, 1] >= 0) | (flaws.codes == 0)  # perhaps from another row
    on_longer_period = is_clock
    if is_clock.any():  # on a circle of a day or less, 25:10 is 01:10
        on_longer_period = is_clock & (ticks.floats_of_pairs(period.pairs) > 86400)
        days = np.where(is_clock & ~on_longer_period, start.pairs[:, 0] // DAY * DAY, 0)
        start.pairs[:, 0] -= days
        second.pairs[:, 0] -= days if role == "end" else 0

    starts = in_lowest_units(start.pairs)
    times = ticks.floats_of_pairs(starts)
    rows = EventRows(
        starts=starts,
        times=times,
        offsets=offsets,
        labels=_labels(table),
        seconds=in_lowest_units(second.pairs),
        periods=in_lowest_units(period.pairs),
        form=_FORMS[role] if role else ticks.POINTS,
        kinds=start.kinds,
        is_log=is_log,
        in_seconds=(start.kinds != NUMBER) | (period.kinds == DURATION),
        is_placed=(start.kinds <= STAMP) & has_period & ~is_dayless,
        is_undated=is_clock | ((start.kinds == STAMP) & (np.abs(times - 8 * 86400) <= 4 * 86400)),
        is_event=~is_off,
        is_marker=is_off,
        flaws=flaws,
        doubts=doubts,
    )
    has_unit = settings.time_tolerance.has_unit or bool(
        settings.max_shift and settings.max_shift.has_unit
    )
    _check_units([start, second, period], np.full(count, has_unit), rows)
    _doubt_unused_columns(rows, survey, on_longer_period)
    if settings.split and role:  # found here, it costs only its own period
        ends = ticks.floats_of_pairs(rows.seconds)
        flaws.add(ends < times * (role == "end") - 1e-9, ticks.PROBLEMS[ticks.BACKWARDS])
    flaws.codes[is_off], doubts.bits[is_off] = 0, 0
    return rows
