"""Event sequences as prepared for comparison."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import sort_in_place, sorted_order
from psi_pipeline.kernels import Array, Floats, Ints, kernel


class Sequences(NamedTuple):
    """Sequence i owns the events from offsets[i] to offsets[i + 1], sorted, in ticks."""

    offsets: Ints
    starts: Ints
    lengths: Ints
    periods: Ints  # this and the rest are by sequence; as given, in ticks
    motifs: Ints  # so many events, from the first, repeat to fill the period
    steps: Ints  # the greatest number of ticks that divides every span
    hashes: Ints  # (count, 2): the halves of `psi_hash`
    scales: Floats  # ticks per unit
    slacks: Floats  # how far rounding may have moved an endpoint, in units; 0 means exact

    def only(self, i: int) -> "Sequences":
        low, high = self.offsets[i : i + 2]
        by_sequence: list[Array] = [field[i : i + 1] for field in self[3:]]
        events = self.starts[low:high], self.lengths[low:high]
        return Sequences(np.array([0, high - low]), *events, *by_sequence)


class Motif(NamedTuple):
    """One primitive period of a sequence, in ticks."""

    starts: Ints
    lengths: Ints
    period: int
    step: int
    scale: float
    slack: float


@kernel
def motif_at(sequences: Sequences, i: int) -> Motif:
    low, size = sequences.offsets[i], sequences.motifs[i]
    return Motif(
        sequences.starts[low : low + size],
        sequences.lengths[low : low + size],
        sequences.periods[i] // ((sequences.offsets[i + 1] - low) // size),
        sequences.steps[i],
        sequences.scales[i],
        sequences.slacks[i],
    )


@kernel
def sort_events(starts: Ints, lengths: Ints) -> None:
    """In place, by start and then by length."""
    m = len(starts)
    if m > 24:
        order, old_starts, old_lengths = sorted_order(starts), starts.copy(), lengths.copy()
        for i in range(m):
            starts[i], lengths[i] = old_starts[order[i]], old_lengths[order[i]]
    for i in range(1, m):  # a few are quicker by insertion
        while i > 0 and starts[i - 1] > starts[i]:
            starts[i - 1], starts[i] = starts[i], starts[i - 1]
            lengths[i - 1], lengths[i] = lengths[i], lengths[i - 1]
            i -= 1
    run = 0
    for i in range(1, m + 1):
        if i == m or starts[i] != starts[run]:
            if i - run > 1:
                sort_in_place(lengths[run:i])
            run = i


@kernel
def mirrored(motif: Motif) -> Motif:
    """Time reversed about 0."""
    m = len(motif.starts)
    starts, lengths = np.empty(m, np.int64), np.empty(m, np.int64)
    for i in range(m):
        starts[m - 1 - i] = (-motif.starts[i] - motif.lengths[i]) % motif.period
        lengths[m - 1 - i] = motif.lengths[i]
    sort_events(starts, lengths)
    return Motif(starts, lengths, motif.period, motif.step, motif.scale, motif.slack)


@kernel
def in_units(ticks: Ints, scale: float) -> Floats:
    values = np.empty(len(ticks))
    for i in range(len(ticks)):
        values[i] = ticks[i] / scale
    return values
