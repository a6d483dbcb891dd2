"""Lay each record on its period, find its primitive motif, and hash its Ψ."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.density.hashing import hash_ticks
from psi_pipeline.density.spans import fill_endpoints
from psi_pipeline.events.model import Sequences, sort_events
from psi_pipeline.events.ticks import Ticks
from psi_pipeline.kernels import Flags, Ints, borrowed, kernel, leaf
from psi_pipeline.settings import Settings


class _ToHash(NamedTuple):
    """The arguments of `hash_ticks`."""

    first: Ints
    last: Ints
    periods: Ints
    units: Ints


@kernel
def _as_points(starts: Ints, lengths: Ints, labels: Ints, period: int, neighbor: bool) -> None:
    """Replace events by their centres, with zero or neighbor radii, in quarter ticks."""
    m = len(starts)
    for i in range(m):
        starts[i], lengths[i] = (4 * starts[i] + 2 * lengths[i]) % period, 0
    sort_events(starts, lengths, labels)
    if neighbor:
        for i in range(m):
            before = starts[i] - starts[i - 1] + period * (i == 0)
            lengths[i] = min(before, starts[(i + 1) % m] - starts[i] + period * (i == m - 1))
        for i in range(m):
            starts[i] = (starts[i] - lengths[i] // 2) % period


@leaf
def _motif_size(starts: Ints, lengths: Ints, labels: Ints, period: int, slack: int) -> int:
    """The fewest events that repeat to give them all, to within `slack` ticks."""
    size, rest, prime = len(starts), len(starts), 2
    while rest > 1:
        if rest % prime:
            prime = prime + 1 if prime * prime < rest else rest
            continue
        rest //= prime
        part, repeats = size // prime, slack > 0 or period % prime == 0
        for i in range(part, size if repeats else 0):
            moved = starts[i] - starts[i % part] - i // part * (period // prime)
            stretched = lengths[i] - lengths[i % part]
            if max(abs(moved), abs(stretched)) > slack or labels[i] != labels[i % part]:
                repeats = False
                break
        if repeats:
            size, period = part, period // prime
    return size


@kernel
def _lay_out(laid: Sequences, points: bool, neighbor: bool, scale_free: bool) -> _ToHash:
    """Sort each sequence's events within its period, and fill in its motif and step."""
    laid = borrowed(laid)
    count, offsets = len(laid.periods), laid.offsets
    firsts, lasts = np.empty_like(laid.starts), np.empty_like(laid.starts)
    spare = np.empty_like(laid.starts)
    periods, units = np.ones(count, np.int64), np.ones((count, 2), np.int64)
    for record in range(count):
        low, high = offsets[record], offsets[record + 1]
        if low == high:
            continue
        starts, lengths, labels = (
            laid.starts[low:high],
            laid.lengths[low:high],
            laid.labels[low:high],
        )
        period, scale, slack = laid.periods[record], laid.scales[record], laid.slacks[record]
        for i in range(high - low):
            if not 0 <= starts[i] < period:
                starts[i] %= period
        if points:
            period, scale, slack = 4 * period, 4 * scale, 2 * slack
            _as_points(starts, lengths, labels, period, neighbor)
        sort_events(starts, lengths, labels)
        motif = _motif_size(starts, lengths, labels, period, int(2 * slack * scale))
        above, below = 1, int(scale) if slack == 0 else 0
        if scale_free:
            below = period // ((high - low) // motif)
            scale, slack = float(below), slack * scale / below
        first, last, size = firsts[low:high], lasts[low:high], high - low
        for i in range(size):
            first[i], spare[low + i] = starts[i], lengths[i]
        fill_endpoints(first, spare[low:high], period, last)
        grid = 1.0
        if slack > 0:  # hash on a coarser grid, which holds decimals, thirds and sevenths
            digits = max(-15, min(15, math.floor(-math.log10(1000 * slack))))
            above, below = 10 ** max(0, -digits), 63 * 10 ** max(0, digits)
            grid = below / above / scale
        step = periods[record] = max(1, int(period * grid + 0.5)) if slack > 0 else period
        for i in range(high - low):
            a, b = first[i] - starts[0], last[i] - starts[0]
            if slack > 0:
                a, b = int(a * grid + 0.5), int(b * grid + 0.5)
            first[i], last[i] = a, b
            if step > 1 and (a % step or b % step):
                step = math.gcd(step, math.gcd(a, b))
        for i in range(low, high if step > 1 else low):
            firsts[i], lasts[i] = firsts[i] // step, lasts[i] // step
        periods[record] //= step
        units[record, 0], units[record, 1] = step * above, below
        laid.periods[record], laid.motifs[record], laid.steps[record] = period, motif, step
        laid.scales[record], laid.slacks[record] = scale, slack
    return _ToHash(firsts, lasts, periods, units)


def lay_out(
    offsets: Ints, ticks: Ticks, labels: Ints, is_log: Flags, cycles: Ints, settings: Settings
) -> Sequences:
    """Sequences from ticks that have no problems. Takes over their arrays, and `labels`."""
    count = len(offsets) - 1
    sequences = Sequences(
        offsets=offsets,
        starts=ticks.starts,
        lengths=ticks.lengths,
        labels=labels,
        periods=ticks.periods,
        motifs=np.zeros(count, np.int64),
        steps=np.ones(count, np.int64),
        hashes=np.empty((count, 2), np.int64),
        scales=ticks.scales,
        slacks=ticks.slacks,
        is_log=is_log,
        cycles=cycles,
    )
    points, neighbor = settings.radii in ("zero", "neighbor"), settings.radii == "neighbor"
    sequences.hashes[:] = hash_ticks(
        offsets, *_lay_out(sequences, points, neighbor, settings.scale_free)
    )
    return sequences
