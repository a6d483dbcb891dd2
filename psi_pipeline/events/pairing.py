"""Pair events one to one when noise has swapped the order of close ones."""

import numpy as np

from psi_pipeline.kernels import Floats, kernel, leaf


@kernel
def repeated(starts: Floats, lengths: Floats, period: float, size: int, skip: int) -> Floats:
    """Rows of (start, length): `size` events in order, from the one at index `skip` on."""
    events, m = np.empty((size, 2)), len(starts)
    for i in range(size):
        events[i, 0] = starts[(i + skip) % m] + (i + skip) // m * period
        events[i, 1] = lengths[(i + skip) % m]
    return events


@leaf
def _offsets(a: Floats, b: Floats, period: float, i: int, j: int) -> tuple[float, float]:
    """How far start and end of b's event j lie after a's event i; j may be in another period."""
    start = b[j % len(b), 0] + j // len(b) * period - a[i, 0]
    return start, start + b[j % len(b), 1] - a[i, 1]


@kernel
def pair_events(
    a: Floats, b: Floats, period: float, shift: float, radius: float
) -> tuple[float, float]:
    """Pair all events within `radius` after `shift`, by augmenting paths.

    The i-th starts of the two must be that close already. Returns the pairing's largest
    difference at its best shift, and that shift; infinity if there is no such pairing.
    """
    n = len(a)
    room = np.empty((6, n), np.int64)  # one allocation for the six
    partner, owner, seen = room[0], room[1], room[2]
    came_from, came_as, queue = room[3], room[4], room[5]
    unpaired = -3 * n
    for i in range(n):
        start, end = _offsets(a, b, period, i, i)
        fits = max(abs(start - shift), abs(end - shift)) <= radius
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
                    if seen[j % n] != root and abs(end - shift) <= radius:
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
