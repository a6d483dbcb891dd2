"""Index keys for event sequences: statistics of Ψ that no choice of period changes.

When two sequences match within ε, each feature differs by at most 2ε.
"""

import math

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.density.spans import endpoints, fill_spans
from psi_pipeline.events.model import Sequences, in_units, motif_at
from psi_pipeline.kernels import Array, kernel

FEATURES = 8
_WEIGHTS = (0.0, 0.1414, 0.1732, 0.2236, 0.0707, 0.1319, 0.0866, 0.1725)  # their sum is under 1
_OFF_ROUND = 0.3183098861837907  # keeps round numbers away from the edges of bands
_RATE_BAND = 1e-3  # in the logarithm of the mean spacing


@kernel
def find_features(
    sequences: Sequences, tolerance: float, scale_free: bool, psi_only: bool
) -> tuple[Array, Array]:
    """Features, and each sequence's reach: two match only if that close, reach plus reach."""
    count = len(sequences.whole)
    features, reach = np.zeros((count, FEATURES)), np.empty(count)
    for record in range(count):
        motif = motif_at(sequences, record)
        m = len(motif.starts)
        zoom = m if scale_free else 1  # scale-free sequences meet at a mean spacing of 1
        scale = motif.scale / zoom
        period = motif.period / scale
        first, last = endpoints(
            in_units(motif.starts, scale), in_units(motif.lengths, scale), period
        )
        row, spans = features[record], np.empty(m)
        row[0] = period / m
        for k in range(3):
            fill_spans(first, last, period, k, spans)
            row[1 + 2 * k], row[2 + 2 * k] = spans.min(), spans.max()
        # Ψ misses the order of durations, so schedules on the hour would all crowd one spot.
        for lag in range(1, 1 if psi_only else 4):
            for i in range(m):
                j = (i + lag) % m
                row[7] += abs(last[i] - first[i] - last[j] + first[j]) / (m * 2 * (lag + 1.2))
        row[7] /= 1.1
        reach[record] = (tolerance + 2 * motif.slack) * zoom + (period + last[m - 1]) * 2.0**-48
    return features, reach


@kernel
def find_blocks(
    features: Array, reach: Array, tolerance: float, scale_free: bool
) -> tuple[Array, Array]:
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
