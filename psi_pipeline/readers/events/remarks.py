"""What is wrong or doubtful about the rows of an event table."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Array, Flags, Ints
from psi_pipeline.readers.events.spellings import Dialect, parse_time


@dataclass
class Flaws:
    """For each row, an index into `texts`, or 0. The first flaw of a row stands.

    In a text, `{role}` stands for that cell, and `{why}` for what is wrong with it.
    """

    codes: Array
    texts: list[str]

    @classmethod
    def none(cls, rows: int) -> "Flaws":
        return cls(np.zeros(rows, np.int8), [""])

    def add(self, where: Flags, text: str) -> None:
        if where.any():
            self.codes[where & (self.codes == 0)] = len(self.texts)
            self.texts.append(text)

    def explain(self, table: pa.Table, row: int, dialect: Dialect) -> str:
        text = self.texts[self.codes[row]]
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


@dataclass
class Doubts:
    """For each row, a bit for each of `texts` that applies. A record is warned of all its rows'."""

    bits: Array
    texts: list[str]

    @classmethod
    def none(cls, rows: int) -> "Doubts":
        return cls(np.zeros(rows, np.uint32), [])

    def add(self, where: Flags | Ints, text: str) -> None:
        if self.bits[where].size:
            self.bits[where] |= 1 << len(self.texts)
            self.texts.append(text)

    def by_record(self, rows: Ints, offsets: Ints) -> "Doubts":
        """Record i has the rows from rows[offsets[i]] to rows[offsets[i + 1]]."""
        records = Doubts.none(len(offsets) - 1)
        if self.texts:
            owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
            np.bitwise_or.at(records.bits, owners, np.where(rows >= 0, self.bits[rows], 0))
        return Doubts(records.bits, list(self.texts))

    def only(self, records: Flags) -> "Doubts":
        return Doubts(self.bits[records], self.texts)

    def as_warnings(self) -> pa.Array:
        if not self.texts:
            return pa.repeat("", len(self.bits))
        masks, which = np.unique(self.bits, return_inverse=True)
        joined = ["; ".join(t for i, t in enumerate(self.texts) if mask >> i & 1) for mask in masks]
        return pa.array(joined, pa.string()).take(which)
