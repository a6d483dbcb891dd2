"""Which rows make each record, and when each was observed."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import hash_text, numbers, offsets_of, single
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.matching.gather import stable_order


class Groups(NamedTuple):
    """The rows of id i are order[offsets[i] : offsets[i + 1]]."""

    ids: pa.Array
    codes: Ints  # each row's id
    order: Ints
    offsets: Ints

    @classmethod
    def of(cls, table: pa.Table) -> "Groups":
        """In the order of their lines."""
        ids, begins_run = single(table["id"]), np.ones(len(table), bool)
        begins_run[1:] = numbers(pc.not_equal(ids[1:], ids[:-1]))
        ids, codes = ids.filter(begins_run), np.cumsum(begins_run) - 1
        hashes = np.sort(hash_text(ids))
        if (hashes[1:] == hashes[:-1]).any():  # usually, each id's rows are together
            encoded = ids.dictionary_encode()
            ids, codes = encoded.dictionary, numbers(encoded.indices).astype(np.int64)[codes]
        return cls(ids, codes, stable_order(codes), offsets_of(np.bincount(codes)))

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
