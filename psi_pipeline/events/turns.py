"""Lay two motifs on one unit, and bound each turn: a's event i against b's event i + turn."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import endpoints
from psi_pipeline.events.model import Limits, Motif, in_units
from psi_pipeline.kernels import Floats, Ints, kernel, leaf


class Unit(NamedTuple):
    """The longest period that divides those of two motifs."""

    size: int  # events
    length: float  # NaN if the two have different numbers of events per unit of time
    scale_a: float
    scale_b: float
    slack: float
    drift: float  # how far unequal cycles move apart, from the middle of the shorter log


@leaf
def common_unit(a: Motif, b: Motif, limits: Limits) -> Unit:
    size = math.gcd(len(a.starts), len(b.starts))
    times_a, times_b = len(a.starts) // size, len(b.starts) // size
    zoom_a, zoom_b = (times_a, times_b) if limits.scale_free else (1, 1)
    scale_a, scale_b = a.scale / zoom_a, b.scale / zoom_b
    mine, theirs = a.period / scale_a / times_a, b.period / scale_b / times_b
    slack = a.slack * zoom_a + b.slack * zoom_b + mine * max(times_a, times_b) * 2.0**-50
    length = (mine + theirs) / 2
    if abs(mine - theirs) <= min(slack, 1e-9 * mine):
        return Unit(size, length, scale_a, scale_b, slack, 0.0)
    cycles = min(a.cycles or b.cycles, b.cycles or a.cycles)
    drift = abs(mine - theirs) * max(cycles - 1, 2) / 2
    if cycles == 0 or times_a != times_b or drift > limits.tolerance:
        return Unit(size, np.nan, scale_a, scale_b, slack, drift)
    return Unit(size, length, a.period / length, b.period / length, slack, drift)


@leaf
def allowed_shift(a: Motif, b: Motif, shift: float, unit: float, limits: Limits) -> float:
    """The nearest within --max-shift of a shift that changes nothing, or of whole --periods."""
    if limits.max_shift == np.inf:
        return shift
    other = limits.base if a.is_log and b.is_log else 0.0
    while other > 1e-9 * limits.base:  # Euclid's algorithm
        unit, other = other, abs(unit - other * np.rint(unit / other))
    rest = shift - unit * np.rint(shift / unit)
    return shift - rest + max(-limits.max_shift, min(limits.max_shift, rest))


@leaf
def labels_agree(a: Motif, b: Motif, size: int, turn: int) -> bool:
    """Whether a's event i has the label of b's event i + turn, whichever repeats meet."""
    for i in range(max(len(a.starts), len(b.starts))):
        label = a.labels[i % size]
        if a.labels[i % len(a.starts)] != label or b.labels[(i + turn) % len(b.starts)] != label:
            return False
    return True


@kernel
def fold(motif: Motif, scale: float, size: int, unit: float) -> Floats:
    """Over the repeats of each of `size` events: least and most start, sorted end and own end."""
    starts, lengths = in_units(motif.starts, scale), in_units(motif.lengths, scale)
    _, last = endpoints(starts, lengths, motif.period / scale)
    bounds = np.empty((size, 3, 2))
    for i in range(len(starts)):
        for kind in range(3):
            value = (starts[i], last[i], starts[i] + lengths[i])[kind] - i // size * unit
            first_seen = i < size
            cell = bounds[i % size, kind]
            cell[0] = value if first_seen else min(cell[0], value)
            cell[1] = value if first_seen else max(cell[1], value)
    return bounds


@leaf
def spread(
    a: Floats, b: Floats, unit: float, turn: int, ends: int, limit: float, suspects: Ints
) -> tuple[float, float]:
    """The range of differences when a's event i meets b's event i + turn, until it passes `limit`.

    `suspects` holds the events of each side that last stretched it. They go first, so that a
    regular beat with one flaw costs little for each turn.
    """
    size, low, high, lowest, highest = len(a), np.inf, -np.inf, 0, 0
    for step in range(-4, size):
        i = step if step >= 0 else suspects[step] if step < -2 else (suspects[step] - turn) % size
        j, lift = (i + turn, 0.0) if i + turn < size else (i + turn - size, unit)
        for kind in (0, ends):
            if b[j, kind, 0] + lift - a[i, kind, 1] < low:
                low, lowest = b[j, kind, 0] + lift - a[i, kind, 1], i
            if b[j, kind, 1] + lift - a[i, kind, 0] > high:
                high, highest = b[j, kind, 1] + lift - a[i, kind, 0], i
        if high - low > limit:
            if step >= 0:
                suspects[0], suspects[1] = lowest, highest
                suspects[2], suspects[3] = (lowest + turn) % size, (highest + turn) % size
            break
    return low, high
