"""What a search for nearest neighbours takes and gives, for either kind of record."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Floats, Ints


@dataclass(frozen=True)
class Wanted:
    count: int  # of neighbours for each record
    reach: float  # for crystals, in multiples of the limits


class Candidates(NamedTuple):
    """The rows of a table: class by class, and in each class the kept records before the queries.

    Records of different classes are never neighbours. Of two equally near, the earlier row wins.
    """

    offsets: Ints  # where each class begins, and then the end
    first_queries: Ints  # by class
    excluded: Ints  # by row: the kept row of the query's own group, or -1


class Neighbors(NamedTuple):
    """A row for each query and neighbour, by query and then nearest first.

    The measures are those of the table `nearest`, with NaN where one does not apply.
    """

    rows: Ints
    others: Ints
    score: Floats
    distance: Floats
    strain: Floats
    shift: Floats
    mirrored: Floats
    missing: Floats
    extra: Floats

    @classmethod
    def of(cls, rows: Ints, others: Ints, **measures: Floats) -> "Neighbors":
        blank = np.full(len(rows), np.nan)
        return cls(rows, others, *(measures.get(name, blank) for name in cls._fields[2:]))
