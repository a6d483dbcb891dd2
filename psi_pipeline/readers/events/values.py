"""The column `value`: which rows meet --active, --above or --below."""

import shlex
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.kernels import Flags, Floats
from psi_pipeline.readers.tables.rows import as_text, trimmed
from psi_pipeline.settings import Settings

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?$"
_UNKNOWN_STATES = {"", "unknown", "unavailable", "nan", "na", "n/a", "null", "?"}


class Readings(NamedTuple):
    meets: Flags
    is_unknown: Flags
    states: pa.Array | None  # a number for each different state; None for measurements


def measurements(column: pa.Array, decimal: str | None) -> Floats:
    """NaN for what is not a number."""
    if not (pa.types.is_integer(column.type) or pa.types.is_float64(column.type)):
        column = as_text(column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column)
        if decimal == "comma":
            column = pc.replace_substring_regex(column, r"\.(\d\d\d)\b", r"\1")
            column = pc.replace_substring(column, ",", ".")
        with suppress(pa.ArrowInvalid):
            column[:16].cast(pa.float64())  # a failing cast takes its time
            return numbers(column.cast(pa.float64()))
        column = trimmed(column)
        column = pc.if_else(pc.match_substring_regex(column, _NUMBER), column, None)
    return numbers(column.cast(pa.float64(), safe=False))


def _spelling(state: str | None) -> str:
    """Letter case does not matter, and 1.0 and true are 1."""
    state = (state or "").strip().casefold()
    state = {"true": "1", "false": "0"}.get(state, state)
    with suppress(ValueError):
        return state if state == "nan" else repr(float(state))
    return state


def read_values(column: pa.Array, decimal: str | None, settings: Settings) -> Readings:
    if not settings.active:
        values = measurements(column, decimal)
        meets = values > (-np.inf if settings.above is None else settings.above)
        meets &= values < (np.inf if settings.below is None else settings.below)
        return Readings(meets, np.isnan(values), None)
    encoded = column.dictionary_encode(null_encoding="encode")
    states = list(map(_spelling, as_text(encoded.dictionary).to_pylist()))
    active, which = set(map(_spelling, settings.active)), numbers(encoded.indices)
    meets = np.array([state in active for state in states], bool)
    is_unknown = np.array([state in _UNKNOWN_STATES for state in states], bool) & ~meets
    return Readings(meets[which], is_unknown[which], encoded.indices)


def suggested_condition(column: pa.Array) -> str:
    """An option that would make events of these values."""
    values = measurements(column, None)
    known = values[np.isfinite(values)]
    if 2 * len(known) > len(values):
        return f"--above {(known.min() + known.max()) / 2:.6g}"
    states = [
        s for s in pc.unique(as_text(column)).to_pylist() if _spelling(s) not in _UNKNOWN_STATES
    ]
    usual = [s for s in states if s.casefold() in ("on", "true", "running", "open", "active", "up")]
    return f"--active {shlex.quote(next(iter(usual + states), 'on')[:40])}"
