"""Whole columns of times to exact pairs. Arrow's casts take the usual spellings at speed."""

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
    NUMBER,
    STAMP,
    ZONED,
    Dialect,
    parse_time,
)
from psi_pipeline.readers.tables.rows import as_text

NANO = 10**9


class Times(NamedTuple):
    """Clock times and timestamps are pairs over NANO; see events/ticks.py for the rest."""

    pairs: Ints
    kinds: Array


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


def _clocks(text: pa.Array) -> Times | None:
    """If every value is H:MM:SS, HH:MM:SS or empty. A timetable has too many to parse singly."""
    text = text.fill_null("")
    sizes = np.diff(text_bytes(text)[0])
    is_empty = sizes == 0
    if not (is_empty | (sizes == 7) | (sizes == 8)).all():
        return None
    offsets, data = text_bytes(pc.ascii_lpad(text, 8, "0"))
    cells = data[offsets[0] : offsets[-1]].reshape(-1, 8).T - np.uint8(ord("0"))
    has_colons = (cells[[2, 5]] == ord(":") - ord("0")).all(axis=0)
    has_digits = (cells[[0, 1, 4, 7]] <= 9).all(axis=0) & (cells[[3, 6]] <= 5).all(axis=0)
    if not (is_empty | (has_colons & has_digits)).all():
        return None
    hours, minutes, seconds = ((cells[i] * 10 + cells[i + 1]).astype(np.int64) for i in (0, 3, 6))
    times = _over(pa.array((3600 * hours + 60 * minutes + seconds) * NANO), NANO, CLOCK)
    times.pairs[is_empty], times.kinds[is_empty] = MISSING, EMPTY
    return times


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
    if dialect.is_hhmm and not pa.types.is_temporal(column.type):
        return _one_by_one(as_text(column), dialect)
    with suppress(pa.ArrowInvalid):
        times = _typed(column)
    if times is None:
        if column.type not in (pa.string(), pa.large_string()):
            dialect = dialect._replace(decimal="point")
        column = column.cast(pa.string()) if pa.types.is_temporal(column.type) else as_text(column)
        times = _cast(column, dialect) or _clocks(column) or _one_by_one(column, dialect)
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
