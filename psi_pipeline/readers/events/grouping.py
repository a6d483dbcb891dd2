"""Which rows make each record, and when each was observed."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, offsets_of, single
from psi_pipeline.kernels import Flags, Floats, Ints


class Groups(NamedTuple):
    """The rows of id i are order[offsets[i] : offsets[i + 1]]."""

    ids: pa.Array
    codes: Ints  # each row's id
    order: Ints
    offsets: Ints

    @classmethod
    def of(cls, table: pa.Table) -> "Groups":
        """In the order of their lines."""
        encoded = single(table["id"]).dictionary_encode()
        codes, order = numbers(encoded.indices), numbers(pc.sort_indices(encoded.indices))
        return cls(
            encoded.dictionary, codes, order.astype(np.int64), offsets_of(np.bincount(codes))
        )

    def any(self, rows: Flags) -> Flags:
        """For each id, whether it has one of these rows."""
        return np.bincount(self.codes[rows], minlength=len(self.ids)) > 0


class Observed(NamedTuple):
    """By id, in the events' unit: from `low` until before `high`. NaN where that is not known."""

    low: Floats
    high: Floats
    step: Floats  # between samples, if they are evenly spaced; else 0
    has_gaps: Flags  # it is sampled, so only the periods that hold a row were observed

    @classmethod
    def unknown(cls, count: int) -> "Observed":
        low, high = np.full((2, count), np.nan)
        return cls(low, high, np.zeros(count), np.zeros(count, bool))

    def take(self, ids: Ints) -> "Observed":
        return Observed._make(field[ids] for field in self)
