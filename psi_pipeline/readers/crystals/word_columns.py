"""The lines and words of many texts at once, for the bulk parsers of text formats."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, offsets_of
from psi_pipeline.crystals.species import SYMBOLS
from psi_pipeline.kernels import Flags, Floats, Ints

# Arrow and Python read these alike.
DECIMAL = r"-?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9][0-9]?)?"
GAP = r"[ \t]+"
TRIPLE = GAP.join([DECIMAL] * 3)


def line_of(words: str) -> str:
    return rf"[ \t]*{words}[ \t]*\n"


def rows_spelled(texts: pa.Array, pattern: str) -> Ints:
    is_match = pc.match_substring_regex(texts.cast(pa.large_binary()), rf"\A(?:{pattern})\z")
    return np.flatnonzero(numbers(is_match.fill_null(False)))


def spans(starts: Ints, counts: Ints) -> Ints:
    """So many consecutive numbers from each start."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def all_in_each(flags: Flags, counts: Ints) -> Flags:
    """For each run of so many flags."""
    return np.diff(offsets_of(~flags)[offsets_of(counts)]) == 0


class Pieces(NamedTuple):
    """Texts cut into lines, or lines into words."""

    values: pa.Array
    starts: Ints  # of each text's pieces
    counts: Ints

    @classmethod
    def _of(cls, lists: pa.Array) -> "Pieces":
        offsets = numbers(lists.offsets).astype(np.int64)
        return cls(lists.values, offsets[:-1], np.diff(offsets))

    @classmethod
    def lines(cls, texts: pa.Array) -> "Pieces":
        """Less the blank ones at the end."""
        return cls._of(pc.split_pattern(pc.ascii_rtrim_whitespace(texts), "\n"))

    @classmethod
    def words(cls, lines: pa.Array) -> "Pieces":
        return cls._of(pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines)))

    def nth(self, place: int | Ints) -> pa.Array:
        return self.values.take(self.starts + place)

    def floats(self, first: int, count: int) -> Floats:
        """A row for each line, of words that are known to be DECIMAL."""
        places = self.starts[:, None] + np.arange(first, first + count)
        return numbers(self.values.take(places.ravel()).cast(pa.float64())).reshape(-1, count)


def atomic_numbers(words: pa.Array) -> Ints:
    """0 for a word that is not an element's symbol."""
    found = pc.index_in(words, pa.array(SYMBOLS, words.type))
    return numbers(found.fill_null(0)).astype(np.int64)
