"""What grouping takes and gives, for either kind of record."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Flags, Floats, Ints

# A row's role: it is kept already; it is kept unless it matches; or it is only looked up.
STANDING, NEW, QUERY = range(3)


class Rows(NamedTuple):
    """The records to group: block by block, and in each block in the order of records."""

    blocks: Ints  # the hash of each row's block
    refs: Ints  # a record has a row in each of its blocks
    roles: Ints

    def only(self, rows: Flags) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def block_offsets(self) -> Ints:
        """Where each block begins, and then the end."""
        changes = np.flatnonzero(self.blocks[1:] != self.blocks[:-1]) + 1
        return np.concatenate([[0], changes, [len(self.blocks)]])


class Measures(NamedTuple):
    """Of each row's fit, as in the `duplicates` table; NaN where one does not apply."""

    psi_distance: Floats
    distance: Floats
    strain: Floats
    shift: Floats
    mirrored: Floats


class PairCounts(NamedTuple):
    """The pairs left after each step, as in the `runs` table."""

    pairs_in_blocks: int = 0
    pairs_from_index: int = 0
    pairs_past_psi: int = 0
    pairs_confirmed: int = 0

    def plus(self, other: "PairCounts") -> "PairCounts":
        return PairCounts(*(mine + theirs for mine, theirs in zip(self, other)))


class Verdicts(NamedTuple):
    targets: Ints  # the earliest kept row that each row matches, or -1
    lookalikes: Ints  # a kept row that passed the Ψ filter but was not confirmed, or -1
    measures: Measures
    has_other_span: Flags  # it and its kept record are logs that cover unlike times

    @classmethod
    def blank(cls, rows: int) -> "Verdicts":
        measures = Measures(*np.full((len(Measures._fields), rows), np.nan))
        return cls(np.full(rows, -1), np.full(rows, -1), measures, np.zeros(rows, bool))
