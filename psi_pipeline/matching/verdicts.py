"""What grouping takes and gives, for either kind of record."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Array, kernel

# A row's role: already kept; new; or compared with kept records but never kept itself.
SETTLED, NEW, VISITOR = range(3)
MEASURES = ("psi_distance", "distance", "strain", "shift", "mirrored")
COUNTS = ("pairs_in_blocks", "pairs_from_index", "pairs_past_psi", "pairs_confirmed")


class Verdicts(NamedTuple):
    targets: Array  # the earliest kept row that each row matches, or -1
    lookalikes: Array  # a kept row that passed the Ψ filter but was not confirmed, or -1
    measures: Array  # (rows, MEASURES); NaN where one does not apply
    counts: Array  # COUNTS: the pairs left after each step


@kernel
def no_verdicts(rows: int) -> Verdicts:
    targets, measures = np.empty(rows, np.int64), np.empty((rows, len(MEASURES)))
    for row in range(rows):
        targets[row] = -1
        for column in range(len(MEASURES)):
            measures[row, column] = np.nan
    return Verdicts(targets, targets.copy(), measures, np.zeros(len(COUNTS), np.int64))


def block_offsets(hashes: Array) -> Array:
    """Where each run of equal hashes begins, and then the end."""
    return np.concatenate([[0], np.flatnonzero(hashes[1:] != hashes[:-1]) + 1, [len(hashes)]])
