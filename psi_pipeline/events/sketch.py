"""Index keys for event sequences: statistics of Ψ that no choice of period changes.

When two sequences match within ε, each feature differs by at most 2ε.
"""

import math

import numpy as np

from psi_pipeline.arrays import mix, set_apart
from psi_pipeline.density.spans import fill_endpoints, fill_spans, sort_in_place
from psi_pipeline.events.model import Limits, Sequences, motif_period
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
_HARMONICS = (1, 7, 47)  # of the shortest period that a sequence's labels allow
_CYCLE_REACH = 3  # periods that were found may differ too, which stretches the spans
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
        if m == 0:  # all sequences without events are alike
            features[record, 0], reach[record] = 1.0, 0.0
            continue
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


@leaf
def _weight(label: int, draw: int) -> float:
    """A number in [-1, 1) that stands for a label."""
    return mix(mix(draw, label), draw) / 2.0**63 if label else 1.0


@kernel
def _label_classes(sequences: Sequences) -> tuple[Ints, Ints]:
    """A hash of each sequence's proportions of labels, and the most repeats that they allow."""
    count = len(sequences.motifs)
    classes, repeats = np.zeros(count, np.int64), sequences.motifs.copy()
    for record in range(count):
        low, m = sequences.offsets[record], sequences.motifs[record]
        if m == 0 or sequences.labels[low] == 0:
            continue
        labels = sequences.labels[low : low + m].copy()
        sort_in_place(labels)
        for i in range(1, m):
            if labels[i] != labels[i - 1]:
                repeats[record] = math.gcd(repeats[record], i)
        for i in range(0, m, repeats[record]):
            classes[record] = mix(classes[record], labels[i])
    return classes, repeats


@leaf
def _wave(sequences: Sequences, record: int, wavelength: float, draw: int) -> tuple[float, float]:
    """The mean of weight * exp(2πi * midpoint / wavelength), over the endless sequence.

    Scaled so that it moves no farther than the events do. It is 0 unless the wave fits the period.
    """
    low, m, scale = sequences.offsets[record], sequences.motifs[record], sequences.scales[record]
    period = motif_period(sequences, record) / scale
    waves, real, imaginary = np.rint(period / wavelength), 0.0, 0.0
    if abs(period / wavelength - waves) > 1e-7 * waves:
        return real, imaginary
    for i in range(low, low + m):
        phase = (sequences.starts[i] + sequences.lengths[i] / 2) / scale / period * waves % 1
        weight = _weight(sequences.labels[i], draw)
        real += weight * math.cos(2 * math.pi * phase)
        imaginary += weight * math.sin(2 * math.pi * phase)
    size = wavelength / (2 * math.pi * m)
    return real * size, imaginary * size


@leaf
def _describe_waves(
    sequences: Sequences, repeats: Ints, limits: Limits, features: Floats, reach: Floats
) -> None:
    for record in range(len(reach)):
        if sequences.motifs[record] == 0:
            continue
        shortest = motif_period(sequences, record) / sequences.scales[record] / repeats[record]
        wavelength = limits.base or shortest  # a whole --period leaves the wave as it is
        spare = 1e-11 * max(shortest, wavelength)
        reach[record] += spare
        if sequences.labels[sequences.offsets[record]]:
            for draw in range(len(_HARMONICS)):
                real, imaginary = _wave(sequences, record, shortest / _HARMONICS[draw], draw)
                features[record, draw] = math.sqrt(real**2 + imaginary**2)
        if limits.max_shift < np.inf:  # shrunk, so that the shift too stays within the reach
            shrink = (limits.tolerance + spare) / (limits.tolerance + spare + limits.max_shift)
            real, imaginary = _wave(sequences, record, wavelength, 0)
            features[record, -2], features[record, -1] = real * shrink, imaginary * shrink


def find_features(sequences: Sequences, limits: Limits) -> tuple[Floats, Floats]:
    """Features of Ψ, and each sequence's reach: two match only if that close, reach plus reach."""
    count, weights = len(sequences.motifs), _FOLDED_WEIGHTS * (not limits.psi_only)
    features, reach = np.zeros((count, FEATURES)), np.empty(count)
    room = np.empty((3, sequences.motifs.max(initial=0)))
    tolerance = limits.tolerance * (_CYCLE_REACH if limits.own_cycles else 1)
    _describe_all(sequences, tolerance, limits.scale_free, weights, room, features, reach)
    return features, reach


def index_keys(sequences: Sequences, limits: Limits) -> tuple[Floats, Floats]:
    """As `find_features`, with waves that tell apart what Ψ cannot: labels, and times of day."""
    features, reach = find_features(sequences, limits)
    has_fixed_periods = not (limits.scale_free or (limits.own_cycles and limits.tolerance))
    is_needed = limits.max_shift < math.inf or sequences.labels.any()
    if not is_needed or not has_fixed_periods or limits.psi_only:
        return features, reach
    waves = np.zeros((len(reach), len(_HARMONICS) + 2))
    _describe_waves(sequences, _label_classes(sequences)[1], limits, waves, reach)
    return np.hstack([features, waves]), reach


@kernel
def _bands(features: Floats, reach: Floats, limits: Limits) -> tuple[Ints, Ints]:
    offsets, blocks, tolerance = np.zeros(len(reach) + 1, np.int64), [0][:0], limits.tolerance
    for record in range(len(reach)):
        rate, blend = math.log(features[record, 0]) / _RATE_BAND + _OFF_ROUND, 0.0
        for i in range(FEATURES):
            blend += _WEIGHTS[i] * features[record, i]
        if limits.own_cycles and tolerance > 0:  # periods that were found are not exactly equal
            rate, blend = 0.5, blend * 0.1 + features[record, 0] * 0.9
        for band in range(math.floor(rate - 1e-5), math.floor(rate + 1e-5) + 1):
            width = max(16 * tolerance, 1e-3 * math.exp(band * _RATE_BAND))
            low = high = 0
            if not (limits.scale_free and tolerance > 0):  # there the reach grows with the motif
                low = math.floor((blend - reach[record]) / width + _OFF_ROUND)
                high = math.floor((blend + reach[record]) / width + _OFF_ROUND)
            for step in range(low, high + 1):
                blocks.append(mix(mix(-1, band), step))
        offsets[record + 1] = len(blocks)
    hashes = np.empty(len(blocks), np.int64)
    for i in range(len(blocks)):
        hashes[i] = blocks[i]
    return offsets, hashes


def label_classes(sequences: Sequences) -> Ints:
    """Equal for equal proportions of labels; 0 without labels."""
    if not sequences.labels.any():
        return np.zeros(len(sequences.motifs), np.int64)
    return _label_classes(sequences)[0]


def find_blocks(sequences: Sequences, limits: Limits) -> tuple[Ints, Ints]:
    """(offsets, hashes) of each sequence's blocks. Sequences that match share at least one.

    A block is a band of mean spacing, a band of a weighted mean of the other features, and the
    proportions of labels.
    """
    offsets, hashes = _bands(*find_features(sequences, limits), limits)
    return offsets, set_apart(offsets, hashes, label_classes(sequences))
