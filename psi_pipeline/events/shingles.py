"""Short runs of events, which near copies share whatever their periods.

A shingle is an event's label and length, with the gaps to the midpoints on either side of its own.
Times are rounded to a few percent, and no shift or reversal changes it.
"""

import numpy as np

from psi_pipeline.arrays import hash_pairs, ragged_rows
from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Floats, Ints

_GAP_BAND, _LENGTH_BAND = 0.05, 0.2  # in the logarithm
_MOST_HOLDERS = 2_000  # a shingle that more records have says little, and costs much


def _bands(times: Floats, width: float) -> Ints:
    return np.floor(np.log(np.maximum(times, 1e-300)) / width).astype(np.int64)


def _shingles(sequences: Sequences) -> tuple[Ints, Ints]:
    """Each event's record and shingle."""
    sizes, offsets = np.diff(sequences.offsets), sequences.offsets
    owners = np.repeat(np.arange(len(sizes)), sizes)
    periods, scales = sequences.periods[owners], sequences.scales[owners]
    middles = (sequences.starts + sequences.lengths / 2) % periods
    order = np.lexsort((middles, owners))
    middles, following = middles[order], np.arange(1, len(order) + 1)
    following[offsets[1:][sizes > 0] - 1] = offsets[:-1][sizes > 0]
    after = _bands((middles[following] - middles) % periods / scales, _GAP_BAND)
    before = np.empty_like(after)
    before[following] = after
    gaps = hash_pairs(np.minimum(before, after), np.maximum(before, after))
    lengths = _bands(sequences.lengths[order] / scales, _LENGTH_BAND)
    return owners, hash_pairs(gaps, hash_pairs(lengths, sequences.labels[order]))


class ShingleIndex:
    def __init__(self, sequences: Sequences) -> None:
        owners, shingles = _shingles(sequences)
        order = np.lexsort((owners, shingles))
        owners, shingles = owners[order], shingles[order]
        is_first = np.ones(len(order), bool)
        is_first[1:] = (shingles[1:] != shingles[:-1]) | (owners[1:] != owners[:-1])
        self._holders = owners[is_first]
        self._shingles, starts = np.unique(shingles[is_first], return_index=True)
        self._offsets = np.append(starts, len(self._holders))
        self._counts = np.bincount(self._holders)

    def likest(self, query: Sequences, count: int) -> Ints:
        """The records that share most of their shingles with it, by the cosine; most first."""
        wanted = np.unique(_shingles(query)[1])
        places = np.searchsorted(self._shingles, wanted)
        is_inside = places < len(self._shingles)
        places = places[is_inside][self._shingles[places[is_inside]] == wanted[is_inside]]
        places = places[self._offsets[places + 1] - self._offsets[places] <= _MOST_HOLDERS]
        holders = self._holders[ragged_rows(self._offsets, places)[1]]
        rows, shared = np.unique(holders, return_counts=True)
        return rows[np.argsort(-shared / np.sqrt(self._counts[rows]), kind="stable")[:count]]
