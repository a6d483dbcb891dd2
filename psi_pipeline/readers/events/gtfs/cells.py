"""The times and counts in a feed's cells. NaN stands for a cell that is empty or unusable."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.events.ticks import floats_of_pairs
from psi_pipeline.kernels import Flags, Floats
from psi_pipeline.readers.events.remarks import Flaws
from psi_pipeline.readers.events.spellings import CLOCK, DURATION, EMPTY, Dialect
from psi_pipeline.readers.events.times import parse_times
from psi_pipeline.readers.events.values import measurements
from psi_pipeline.readers.tables.rows import as_text

_LATEST = 10_000 * 3600  # seconds


def is_filled(table: pa.Table, role: str) -> Flags:
    if role not in table.column_names:
        return np.zeros(len(table), bool)
    return numbers(pc.not_equal(as_text(single(table[role])).fill_null(""), ""))


def seconds_in(table: pa.Table, role: str, flaws: Flaws) -> Floats:
    """From the beginning of the service day."""
    if role not in table.column_names:
        return np.full(len(table), np.nan)
    pairs, kinds = parse_times(single(table[role]), Dialect())
    seconds = floats_of_pairs(pairs)
    is_time = ((kinds == CLOCK) | (kinds == DURATION)) & (seconds == np.rint(seconds))
    is_time &= (seconds >= 0) & (seconds < _LATEST)
    flaws.add(~is_time & (kinds != EMPTY), f"{{{role}}} is not a time such as 07:05:00")
    return np.where(is_time, seconds, np.nan)


def whole_numbers_in(table: pa.Table, role: str) -> Floats:
    values = measurements(single(table[role]), None)
    return np.where(
        np.isfinite(values) & (values >= 0) & (values == np.rint(values)), values, np.nan
    )
