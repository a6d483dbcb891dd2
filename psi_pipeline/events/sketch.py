"""Index keys for event sequences: statistics of Ψ that no choice of period changes.

When two sequences match within ε, each feature differs by at most 2ε.
"""

import math

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.density.spans import fill_endpoints, fill_spans
from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Floats, Ints, kernel, leaf

FEATURES = 8
_WEIGHTS = (0.0, 0.1414, 0.1732, 0.2236, 0.0707, 0.1319, 0.0866, 0.1725)  # their sum is under 1
_LAGS = 12
# Row m - 1: the weight of each lag in a motif of m events, where lags m apart are the same one.
# The weights, for lengths and for gaps, keep unlike sums unlike. Their total is under 1/2.
_LAG_WEIGHTS = (np.arange(1, 2 * _LAGS + 1) ** -0.618).reshape(_LAGS, 2) / 15
_FOLDED_WEIGHTS = np.array(
    [
        (np.arange(1, _LAGS + 1) % m == np.arange(_LAGS + 1)[:, None]) @ _LAG_WEIGHTS
        for m in range(1, _LAGS + 2)
    ]
)
_OFF_ROUND = 0.3183098861837907  # keeps round numbers away from the edges of bands
_RATE_BAND = 1e-3  # in the logarithm of the mean spacing


@leaf
def _describe(
    first: Floats, last: Floats, spans: Floats, period: float, weights: Floats, row: Floats
) -> None:
    m = len(first)
    row[0] = period / m
    for k in range(3):
        fill_spans(first, last, period, k, spans)
        least = most = spans[0]
        for i in range(1, m):
            least, most = min(least, spans[i]), max(most, spans[i])
        row[1 + 2 * k], row[2 + 2 * k] = least, most
    # Ψ misses the order of durations, so schedules on the hour would all crowd one spot.
    fill_spans(first, last, period, 1, spans)
    for lag in range(1, min(m, len(weights))):
        lengths, gaps, j = 0.0, 0.0, lag
        for i in range(m):
            lengths += abs(last[i] - first[i] - last[j] + first[j])
            gaps += abs(spans[i] - spans[j])
            j = j + 1 if j + 1 < m else 0
        row[7] += (lengths * weights[lag, 0] + gaps * weights[lag, 1]) / m


@leaf
def _describe_all(
    sequences: Sequences,
    tolerance: float,
    scale_free: bool,
    weights: Floats,
    room: Floats,
    features: Floats,
    reach: Floats,
) -> None:
    offsets, starts, lengths = sequences.offsets, sequences.starts, sequences.lengths
    for record in range(len(reach)):
        low, m = offsets[record], sequences.motifs[record]
        zoom = m if scale_free else 1  # scale-free sequences meet at a mean spacing of 1
        unit = zoom / sequences.scales[record]
        period = sequences.periods[record] * unit * m / (offsets[record + 1] - low)
        first, last, spare = room[0, :m], room[1, :m], room[2, :m]
        for i in range(m):
            first[i], spare[i] = starts[low + i] * unit, lengths[low + i] * unit
        fill_endpoints(first, spare, period, last)
        _describe(first, last, spare, period, weights[min(m - 1, _LAGS)], features[record])
        rounding = (period + last[m - 1]) * 2.0**-46
        reach[record] = (tolerance + 2 * sequences.slacks[record]) * zoom + rounding


def find_features(
    sequences: Sequences, tolerance: float, scale_free: bool, psi_only: bool
) -> tuple[Floats, Floats]:
    """Features, and each sequence's reach: two match only if that close, reach plus reach."""
    count, weights = len(sequences.motifs), _FOLDED_WEIGHTS * (not psi_only)
    features, reach = np.zeros((count, FEATURES)), np.empty(count)
    room = np.empty((3, sequences.motifs.max(initial=0)))
    _describe_all(sequences, tolerance, scale_free, weights, room, features, reach)
    return features, reach


@kernel
def find_blocks(
    features: Floats, reach: Floats, tolerance: float, scale_free: bool
) -> tuple[Ints, Ints]:
    """(offsets, hashes) of each sequence's blocks. Sequences that match share at least one.

    A block is a band of mean spacing, and a band of a weighted mean of the other features.
    """
    offsets, blocks = np.zeros(len(reach) + 1, np.int64), [0][:0]
    for record in range(len(reach)):
        rate, blend = math.log(features[record, 0]) / _RATE_BAND + _OFF_ROUND, 0.0
        for i in range(FEATURES):
            blend += _WEIGHTS[i] * features[record, i]
        for band in range(math.floor(rate - 1e-5), math.floor(rate + 1e-5) + 1):
            width = max(16 * tolerance, 1e-3 * math.exp(band * _RATE_BAND))
            low = high = 0
            if not (scale_free and tolerance > 0):  # there the reach grows with the motif
                low = math.floor((blend - reach[record]) / width + _OFF_ROUND)
                high = math.floor((blend + reach[record]) / width + _OFF_ROUND)
            for step in range(low, high + 1):
                blocks.append(mix(mix(-1, band), step))
        offsets[record + 1] = len(blocks)
    hashes = np.empty(len(blocks), np.int64)
    for i in range(len(blocks)):
        hashes[i] = blocks[i]
    return offsets, hashes
