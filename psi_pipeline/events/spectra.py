"""Features that are alike for near records, to choose which pairs are worth measuring."""

import numpy as np

from psi_pipeline.events.model import Limits, Sequences
from psi_pipeline.kernels import Array, Floats, Ints

_PHASES = 2048  # times are rounded to so many parts of the period
_TIME_HARMONICS = np.arange(1, 97)
_LENGTH_HARMONICS = np.arange(3, 97, 7)
WIDTH = len(_TIME_HARMONICS) + 2 * len(_LENGTH_HARMONICS) + 4
_STEPS = 4  # of a feature, for one event
_LARGEST = 255  # so that float32 holds a dot product exactly, in whatever order it is summed
_FULL = 48  # the sums of a record with more events are scaled down to this many
_BATCH = 4096  # records


def _waves(harmonics: Ints) -> Array:
    """A row for each phase: cosines, then sines."""
    angles = np.outer(np.arange(_PHASES), harmonics) * (2 * np.pi / _PHASES)
    return np.hstack([np.cos(angles), np.sin(angles)]).astype(np.float32)


def _sums(offsets: Ints, turns: Floats, weights: Array, waves: Array) -> Array:
    from scipy.sparse import csr_array  # only here: it would slow each worker's start

    phases = np.rint(turns * _PHASES).astype(np.int64) % _PHASES
    counts = csr_array((weights, phases, offsets), shape=(len(offsets) - 1, _PHASES))
    return np.asarray(counts @ waves)


def spectra(sequences: Sequences, limits: Limits) -> Array:
    """A row of small whole numbers for each record.

    It holds Fourier coefficients of the midpoints (their magnitudes, unless --max-shift holds the
    phase), those of the lengths, the number of events and the period.
    """
    features = np.empty((len(sequences.periods), WIDTH), np.float32)
    time_waves, length_waves = _waves(_TIME_HARMONICS), _waves(_LENGTH_HARMONICS)
    for low in range(0, len(features), _BATCH):
        rows, offsets = slice(low, low + _BATCH), sequences.offsets[low : low + _BATCH + 1]
        events, sizes = slice(offsets[0], offsets[-1]), np.diff(offsets)
        ticks, labels = np.repeat(sequences.periods[rows], sizes), sequences.labels[events]
        lengths, offsets = sequences.lengths[events] / ticks, offsets - offsets[0]
        middles = sequences.starts[events] / ticks + lengths / 2
        signs = (1 - (labels & 2)).astype(np.float32)
        real, imaginary = np.hsplit(_sums(offsets, middles, signs, time_waves), 2)
        periods = sequences.periods[rows] / sequences.scales[rows]
        is_held = _TIME_HARMONICS * limits.max_shift < periods[:, None] / 8
        times = np.where(is_held, (real + imaginary) * 0.7, np.sqrt(real**2 + imaginary**2))
        marked = lengths + (labels >> 2) % _PHASES / _PHASES
        sums = np.hstack([times, _sums(offsets, marked, np.abs(signs), length_waves)])
        features[rows, :-4] = sums * (_STEPS * _FULL / np.maximum(sizes, _FULL))[:, None]
        span = np.log(periods) * (sizes > 0)  # records without events are all alike
        about = np.log1p(sizes), span / 2, np.cos(10 * span), np.sin(10 * span)
        features[rows, -4:] = 6 * _STEPS * np.column_stack(about)
    return np.clip(np.rint(features, out=features), -_LARGEST, _LARGEST, out=features)


def motif_keys(sequences: Sequences) -> Floats:
    """A number that duplicates share to within rounding, however often each repeats its motif."""
    keys, sizes = np.zeros(len(sequences.periods)), np.diff(sequences.offsets)
    for low in range(0, len(keys), _BATCH):
        rows = low + np.flatnonzero(sizes[low : low + _BATCH])
        if not len(rows):
            continue
        first, counts = sequences.offsets[rows[0]], sizes[rows]
        begins = sequences.offsets[rows] - first
        events = slice(first, first + counts.sum())
        periods = sequences.periods[rows] / (counts // sequences.motifs[rows])
        ticks = np.repeat(periods, counts)
        lengths = sequences.lengths[events] / ticks
        waves = np.exp(2j * np.pi * (sequences.starts[events] / ticks + lengths / 2))
        shape = np.abs(np.add.reduceat(waves, begins)) + np.add.reduceat(lengths, begins)
        keys[rows] = periods / sequences.scales[rows] * (sequences.motifs[rows] + shape / counts)
    return keys
