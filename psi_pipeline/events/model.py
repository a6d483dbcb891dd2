"""Event sequences as prepared for comparison."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import ragged_rows
from psi_pipeline.density.spans import sorted_order
from psi_pipeline.kernels import Array, Flags, Floats, Ints, kernel, leaf
from psi_pipeline.settings import Settings


class Sequences(NamedTuple):
    """Sequence i owns the events from offsets[i] to offsets[i + 1], sorted, in ticks.

    It may have none: a period in which nothing happened.
    """

    offsets: Ints
    starts: Ints
    lengths: Ints
    labels: Ints  # hashes; 0 for an event without a label
    periods: Ints  # this and the rest are by sequence; as given, in ticks
    motifs: Ints  # so many events, from the first, repeat to fill the period
    steps: Ints  # the greatest number of ticks that divides every span
    hashes: Ints  # (count, 2): the halves of `psi_hash`
    scales: Floats  # ticks per unit
    slacks: Floats  # how far rounding may have moved an endpoint, in units; 0 means exact
    is_log: Flags  # its period is the multiple of --period that covers it
    cycles: Ints  # how many the log showed, if --period auto found its period; else 0

    def take(self, rows: Ints) -> "Sequences":
        offsets, events = ragged_rows(self.offsets, rows)
        by_event = self.starts[events], self.lengths[events], self.labels[events]
        by_sequence: list[Array] = [field[rows] for field in self[4:]]
        return Sequences(offsets, *by_event, *by_sequence)


class Motif(NamedTuple):
    """One primitive period of a sequence, in ticks."""

    starts: Ints
    lengths: Ints
    labels: Ints
    period: int
    step: int
    scale: float
    slack: float
    is_log: bool
    cycles: int


class Limits(NamedTuple):
    """What counts as a match, in the events' unit."""

    tolerance: float
    max_shift: float  # infinite if any shift will do
    base: float  # --period, or 0. Two logs may be shifted by whole ones at no cost.
    scale_free: bool
    mirrors: bool
    psi_only: bool
    own_cycles: bool  # --period auto

    @classmethod
    def of(cls, settings: Settings) -> "Limits":
        shift, base = settings.max_shift, settings.base_period
        return cls(
            tolerance=settings.event_tolerance,
            max_shift=math.inf if shift is None else float(settings.seconds(shift)),
            base=float(base or 0),
            scale_free=settings.scale_free,
            mirrors=not settings.keep_mirrors,
            psi_only=settings.match == "psi",
            own_cycles=settings.period == "auto",
        )


@leaf
def motif_period(sequences: Sequences, i: int) -> int:
    events = sequences.offsets[i + 1] - sequences.offsets[i]
    return sequences.periods[i] // (events // sequences.motifs[i] if events else 1)


@kernel
def motif_at(sequences: Sequences, i: int) -> Motif:
    low, size = sequences.offsets[i], sequences.motifs[i]
    return Motif(
        sequences.starts[low : low + size],
        sequences.lengths[low : low + size],
        sequences.labels[low : low + size],
        motif_period(sequences, i),
        sequences.steps[i],
        sequences.scales[i],
        sequences.slacks[i],
        sequences.is_log[i],
        sequences.cycles[i],
    )


@kernel
def _reorder(starts: Ints, lengths: Ints, labels: Ints, keys: Ints) -> None:
    order, spare = sorted_order(keys), np.empty(len(keys), np.int64)
    for values in (starts, lengths, labels):
        for i in range(len(order)):
            spare[i] = values[order[i]]
        for i in range(len(order)):
            values[i] = spare[i]


@kernel
def sort_events(starts: Ints, lengths: Ints, labels: Ints) -> None:
    """In place, by start, then by length, then by label."""
    m = len(starts)
    if m > 24:  # a few are quicker by insertion
        _reorder(starts, lengths, labels, starts)
        tie = 1
        while tie < m and starts[tie] != starts[tie - 1]:
            tie += 1
        if tie < m:
            for keys in (labels, lengths, starts):
                _reorder(starts, lengths, labels, keys)
        return
    for i in range(1, m):
        event = starts[i], lengths[i], labels[i]
        while i > 0 and (starts[i - 1], lengths[i - 1], labels[i - 1]) > event:
            starts[i], lengths[i], labels[i] = starts[i - 1], lengths[i - 1], labels[i - 1]
            i -= 1
        starts[i], lengths[i], labels[i] = event


@kernel
def mirrored(motif: Motif) -> Motif:
    """Time reversed about 0."""
    m, period = len(motif.starts), motif.period
    starts, lengths, labels = np.empty(m, np.int64), np.empty(m, np.int64), np.empty(m, np.int64)
    for i in range(m):
        starts[m - 1 - i] = (-motif.starts[i] - motif.lengths[i]) % period
        lengths[m - 1 - i], labels[m - 1 - i] = motif.lengths[i], motif.labels[i]
    sort_events(starts, lengths, labels)
    scale, slack = motif.scale, motif.slack
    return Motif(
        starts, lengths, labels, period, motif.step, scale, slack, motif.is_log, motif.cycles
    )


@kernel
def in_units(ticks: Ints, scale: float) -> Floats:
    values = np.empty(len(ticks))
    for i in range(len(ticks)):
        values[i] = ticks[i] / scale
    return values
