"""What --prefer makes of the value that it names: a number, and a place in the order."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import fixed, join_warnings, numbers, single, with_column
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.readers.events.spellings import Dialect, parse_time
from psi_pipeline.settings import Settings

_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?$"
_MISSING = {"", "?", ".", "-", "na", "n/a", "nan", "nat", "none", "null"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}


class Merits(NamedTuple):
    values: Floats  # NaN where there is none
    warnings: pa.Array

    def best_of(self, rows: Ints, offsets: Ints, leaders: Ints, settings: Settings) -> "Merits":
        """For records of several rows: each has its leader, and `rows` between its offsets."""
        owners = np.repeat(np.arange(len(leaders)), np.diff(offsets))[rows >= 0]
        rows, values, warned = rows[rows >= 0], self.values[leaders], leaders.copy()
        (np.fmax if settings.prefers_most else np.fmin).at(values, owners, self.values[rows])
        is_flawed = numbers(pc.not_equal(self.warnings, ""))[rows]
        warned[owners[is_flawed]] = rows[is_flawed]
        return Merits(values, self.warnings.take(warned))


def _number(text: str, dialect: Dialect) -> float:
    """Dates and durations count in seconds; a CIF's uncertainty, as in 0.045(3), is dropped."""
    text = re.sub(r"(?<=[\d.])\(\d+\)", "", text.lower())
    if text in _MISSING:
        return np.nan
    return _WORDS[text] if text in _WORDS else float(parse_time(text, dialect)[1])


def read_merits(texts: pa.Array, dialect: Dialect, settings: Settings) -> Merits:
    distinct = texts.fill_null("").dictionary_encode()
    spellings, which = distinct.dictionary, numbers(distinct.indices)
    is_plain = pc.match_substring_regex(spellings, _PLAIN_NUMBER)
    if dialect.decimal == "comma":  # 1.250 is over a thousand
        is_plain = pa.repeat(False, len(spellings))
    values = numbers(pc.if_else(is_plain, spellings, "nan").cast(pa.float64()))
    warnings = [""] * len(values)
    for i in np.flatnonzero(~numbers(is_plain)):
        text = spellings[i].as_py()
        try:
            values[i] = _number(text, dialect)
        except BadInput as error:
            warnings[i] = f"--prefer passes over its {settings.preferred}: {text[:40]!r} {error}"
    return Merits(values[which], pa.array(warnings, pa.string()).take(which))


def _sortable(values: Floats) -> pa.Array:
    """Eight bytes that sort as the numbers do, with NaN last."""
    bits = (values + 0.0).view(np.uint64)  # adding makes 0 of −0
    ordered = np.where(values < 0, ~bits, bits | np.uint64(1 << 63))
    ordered[np.isnan(values)] = np.iinfo(np.uint64).max
    return fixed(ordered.astype(">u8")).cast(pa.binary())


def with_merits(records: pa.Table, merits: Merits | None, settings: Settings) -> pa.Table:
    """Adds `value`, and `precedence`: bytes that sort the best record first.

    Ties go by source and position, and not by the run, so that the order of batches is no matter.
    """
    if merits is None:
        records = records.append_column("value", pa.nulls(len(records), pa.float64()))
        return records.append_column("precedence", pa.repeat(b"", len(records)))
    precedence = pc.binary_join_element_wise(
        _sortable(-merits.values if settings.prefers_most else merits.values),
        single(records["source"]).dictionary_decode().cast(pa.binary()),
        fixed(numbers(records["position"]).astype(">u8")).cast(pa.binary()),
        b"\0",
    )
    warnings = join_warnings(single(records["warnings"]), merits.warnings)
    records = with_column(records, "warnings", warnings)
    records = records.append_column("value", pa.array(merits.values, from_pandas=True))
    return records.append_column("precedence", precedence)
