"""Whole columns of times to exact pairs. Arrow's casts take the usual spellings at speed."""

import re
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, text_bytes
from psi_pipeline.errors import BadInput
from psi_pipeline.events.ticks import MISSING, pair, pairs_of_floats
from psi_pipeline.kernels import Array, Ints
from psi_pipeline.readers.events.spellings import (
    BAD,
    CLOCK,
    DURATION,
    EMPTY,
    GROUPED,
    NUMBER,
    STAMP,
    ZONED,
    Dialect,
    parse_time,
)
from psi_pipeline.readers.tables.rows import as_text

NANO = 10**9
UTC = "+0000"
_ZONED = re.compile(r"\d:\d\d(:[\d.,]+)? ?(Z|[+-]\d\d(:?\d\d)?)$")
_DAY_OVER_12 = r"(1[3-9]|2\d|3[01])"
_YEAR = r"[./ -] ?(\d{4}|\d\d)($|[ ,Tt])"
_WEEKDAY = r"^\s*([A-Za-z]+\.?,? +)?"
# Evidence about a file's habits: (a byte that must occur, a pattern, a pattern that voids it).
_CLUES = {
    "comma": (b",", r"^\s*[+-]?[\d.' ]*,\d+(e[+-]?\d+)?\s*$", rf"^\s*{GROUPED % ','}\s*$"),
    "point": (b".", r"^\s*[+-]?[\d,' ]*\.\d+\s*$", rf"^\s*{GROUPED % '[.]'}\s*$"),
    "dmy": (b"/.-", _WEEKDAY + _DAY_OVER_12 + r"[./-] ?\d\d?" + _YEAR, None),
    "mdy": (b"/.-", _WEEKDAY + r"\d\d?[./-] ?" + _DAY_OVER_12 + _YEAR, None),
}


class Times(NamedTuple):
    """Clock times and timestamps are pairs over NANO; see events/ticks.py for the rest."""

    pairs: Ints
    kinds: Array


def find_clues(column: pa.Array, known: set[str]) -> set[str]:
    """What the column shows of the decimal mark and the order of day and month."""
    if column.type not in (pa.string(), pa.large_string()) or len(column) == 0:
        return set()
    offsets, data = text_bytes(column)
    content, found = data[offsets[0] : offsets[-1]].tobytes(), set()
    for clue, (needed, pattern, void) in _CLUES.items():
        if clue not in known and any(byte in content for byte in needed):
            hits = column.filter(pc.match_substring_regex(column, pattern))
            if len(hits) and not (void and pc.all(pc.match_substring_regex(hits, void)).as_py()):
                found.add(clue)
    return found


def find_offsets(column: pa.Array) -> set[str]:
    """The offsets from UTC that a column of timestamps shows, as +hhmm."""
    if getattr(column.type, "tz", None):
        column = pa.array(_sparse_moments(column), pa.string())
    if column.type not in (pa.string(), pa.large_string()):
        return set()
    if not any(_ZONED.search(text or "") for text in column[:20].to_pylist()):
        return set()
    endings = pc.unique(pc.utf8_slice_codeunits(column.drop_null(), -6)).to_pylist()
    matches = filter(None, (re.search(r"Z$|([+-]\d\d):?(\d\d)?$", text) for text in endings))
    return {(m[1] + (m[2] or "00") if m[1] else UTC).replace("-0000", UTC) for m in matches}


def _sparse_moments(column: pa.Array) -> list[str]:
    known = column.drop_null()
    return [moment.isoformat() for moment in known[:: len(known) // 50 + 1].to_pylist()]


def settle_dialect(clues: set[str], decimal: str | None, chosen: Dialect) -> Dialect:
    """The user's choice, else the file's own evidence if it does not contradict itself."""
    marks, orders = clues & {"comma", "point"}, clues & {"dmy", "mdy"}
    if marks:
        decimal = marks.pop() if len(marks) == 1 else "unsure"
    return Dialect(
        chosen.decimal or decimal, chosen.date_order or (orders.pop() if len(orders) == 1 else None)
    )


def _over(column: pa.Array, below: int, kind: int) -> Times:
    pairs = np.full((len(column), 2), below, np.int64)
    pairs[:, 0] = column.fill_null(0).to_numpy()
    return Times(pairs, np.full(len(column), kind, np.int8))


def _typed(column: pa.Array) -> Times | None:
    """For columns whose type says what they hold. May raise ArrowInvalid on overflow."""
    kind = column.type
    if pa.types.is_integer(kind):
        return _over(column.cast(pa.int64()), 1, NUMBER)
    if pa.types.is_float64(kind):
        pairs = pairs_of_floats(numbers(column))
        return Times(pairs, np.where(pairs[:, 1] < 0, BAD, NUMBER).astype(np.int8))
    if pa.types.is_floating(kind):  # the shortest decimal, so that a float32 0.1 is 0.1
        return _typed(column.cast(pa.string()).cast(pa.float64()))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        zone = getattr(kind, "tz", None)
        nanos = column.cast(pa.timestamp("ns", zone)).cast(pa.int64())
        return _over(nanos, NANO, ZONED if zone else STAMP)
    if pa.types.is_time(kind):
        return _over(column.cast(pa.time64("ns")).cast(pa.int64()), NANO, CLOCK)
    if pa.types.is_duration(kind):
        return _over(column.cast(pa.duration("ns")).cast(pa.int64()), NANO, DURATION)
    return None


def _cast(text: pa.Array, dialect: Dialect) -> Times | None:
    """If every value has one plain spelling. Gives what `parse_time` would."""
    sample = text.slice(0, 16)  # a failing cast takes its time, so try a few values first

    def cast(kind: pa.DataType) -> pa.Array:
        sample.cast(kind)
        return text.cast(kind)

    with suppress(pa.ArrowInvalid):
        if not pc.any(pc.starts_with(text, "0x", ignore_case=False)).as_py():
            return _typed(cast(pa.int64()))
    if dialect.decimal in (None, "point"):
        with suppress(pa.ArrowInvalid):
            floats = cast(pa.float64())
            if np.abs(floats.fill_null(0).to_numpy()).max(initial=0) < 1e8:
                return _typed(floats)
            micros = cast(pa.decimal128(18, 6)).view(pa.decimal128(18, 0))
            return _over(micros.cast(pa.int64()), 10**6, NUMBER)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return _typed(cast(pa.timestamp("ns", zone)))
    return None


def _one_by_one(text: pa.Array, dialect: Dialect) -> Times:
    encoded = text.fill_null("").dictionary_encode()
    pairs = np.tile(np.array(MISSING), (len(encoded.dictionary), 1))
    kinds, floats = np.full(len(pairs), BAD, np.int8), np.full(len(pairs), np.nan)
    for i, spelling in enumerate(encoded.dictionary.to_pylist()):
        with suppress(BadInput):
            kinds[i], value = parse_time(spelling, dialect)
            if kinds[i] in (CLOCK, STAMP, ZONED):
                pairs[i] = round(value * NANO), NANO
            elif isinstance(value, Fraction):
                pairs[i] = pair(value)
            elif kinds[i] != EMPTY:
                floats[i] = value
    inexact = np.isfinite(floats)
    pairs[inexact] = pairs_of_floats(floats[inexact])
    which = encoded.indices.to_numpy()
    return Times(pairs[which], kinds[which])


def parse_times(column: pa.Array, dialect: Dialect) -> Times:
    times = None
    with suppress(pa.ArrowInvalid):
        times = _typed(column)
    if times is None:
        if column.type not in (pa.string(), pa.large_string()):
            dialect = dialect._replace(decimal="point")
        column = column.cast(pa.string()) if pa.types.is_temporal(column.type) else as_text(column)
        times = _cast(column, dialect) or _one_by_one(column, dialect)
    if column.null_count:
        absent = numbers(column.is_null())
        times.pairs[absent], times.kinds[absent] = MISSING, EMPTY
    return times


def on_wall_clock(times: Times, zone: str) -> Times:
    """Timestamps with an offset become what the clocks of `zone` showed."""
    zoned = times.kinds == ZONED
    if not zoned.any():
        return times
    pairs = times.pairs.copy()
    if zone != "UTC":
        import pandas as pd  # Arrow's own conversion needs a system time zone database

        moments = pd.DatetimeIndex(pairs[zoned, 0].view("datetime64[ns]"), tz="UTC")
        pairs[zoned, 0] = moments.tz_convert(zone).tz_localize(None).to_numpy().view(np.int64)
    return Times(pairs, np.where(zoned, STAMP, times.kinds).astype(np.int8))


def in_lowest_units(pairs: Ints) -> Ints:
    """Nanoseconds as seconds, or else as microseconds, where they are whole: long logs then fit."""
    for divisor in (NANO, 1000):
        nanos = pairs[:, 1] == NANO
        if nanos.any():
            whole = nanos & (pairs[:, 0] % divisor == 0)
            pairs = pairs // np.where(whole, divisor, 1)[:, None]
    return pairs
