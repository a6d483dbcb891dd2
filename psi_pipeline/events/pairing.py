"""Pair events one to one when noise has swapped the order of close ones."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.events.model import Motif
from psi_pipeline.kernels import Floats, Ints, kernel, leaf


class Events(NamedTuple):
    """In units, sorted by start."""

    starts: Floats
    lengths: Floats
    labels: Ints


@kernel
def repeated(motif: Motif, scale: float, size: int, skip: int) -> Events:
    """`size` events in order, from the one at index `skip` on."""
    events, m = Events(np.empty(size), np.empty(size), np.empty(size, np.int64)), len(motif.starts)
    for i in range(size):
        laps, at = divmod(i + skip, m)
        events.starts[i] = motif.starts[at] / scale + laps * (motif.period / scale)
        events.lengths[i], events.labels[i] = motif.lengths[at] / scale, motif.labels[at]
    return events


@leaf
def _offsets(a: Events, b: Events, period: float, i: int, j: int) -> tuple[float, float]:
    """How far start and end of b's event j lie after a's event i; j may be in another period."""
    laps, j = divmod(j, len(b.starts))
    start = b.starts[j] + laps * period - a.starts[i]
    return start, start + b.lengths[j] - a.lengths[i]


@kernel
def pair_events(
    a: Events, b: Events, period: float, shift: float, radius: float
) -> tuple[float, float]:
    """Pair all events with their like, within `radius` after `shift`, by augmenting paths.

    The i-th starts of the two must be that close already. Returns the pairing's largest
    difference at its best shift, and that shift; infinity if there is no such pairing.
    """
    n = len(a.starts)
    room = np.empty((6, n), np.int64)  # one allocation for the six
    partner, owner, seen = room[0], room[1], room[2]
    came_from, came_as, queue = room[3], room[4], room[5]
    unpaired = -3 * n
    for i in range(n):
        start, end = _offsets(a, b, period, i, i)
        fits = max(abs(start - shift), abs(end - shift)) <= radius and a.labels[i] == b.labels[i]
        partner[i], owner[i], seen[i] = (i if fits else unpaired), (i if fits else -1), -1
    for root in range(n):
        if partner[root] != unpaired:
            continue
        queue[0], head, tail, free = root, 0, 1, -1
        while head < tail and free < 0:
            i = queue[head]
            head += 1
            for direction in (1, -1):
                j = i if direction == 1 else i - 1
                while free < 0 and abs(j - i) <= n:
                    start, end = _offsets(a, b, period, i, j)
                    if abs(start - shift) > radius:
                        break
                    is_like = a.labels[i] == b.labels[j % n] and abs(end - shift) <= radius
                    if is_like and seen[j % n] != root:
                        seen[j % n], came_from[j % n], came_as[j % n] = root, i, j
                        if owner[j % n] < 0:
                            free = j % n
                        else:
                            queue[tail] = owner[j % n]
                            tail += 1
                    j += direction
        if free < 0:
            return np.inf, shift
        while free >= 0:
            i = came_from[free]
            before, partner[i], owner[free] = partner[i], came_as[free], i
            free = -1 if before == unpaired else before % n
    low, high = np.inf, -np.inf
    for i in range(n):
        start, end = _offsets(a, b, period, i, partner[i])
        low, high = min(low, start, end), max(high, start, end)
    return (high - low) / 2, (high + low) / 2
