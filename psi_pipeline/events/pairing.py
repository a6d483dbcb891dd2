"""Pair events one to one when noise has swapped the order of close ones."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.events.model import Motif
from psi_pipeline.kernels import Floats, Ints, kernel, leaf

_LAPS = 3  # a partner is sought this many periods either way, however large the radius
_UNPAIRED = -(2**62)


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


class _Search(NamedTuple):
    """The first four are by a's event, and count b's events on through the periods."""

    partner: Ints
    low: Ints  # from `low` until before `high`, b's events start near enough
    high: Ints
    tried: Ints  # how many of those the path has been through
    path: Ints  # a's events, from the one that lacks a partner
    wanted: Ints  # the event that each of those takes from the next
    owner: Ints  # this and `seen` are by b's event
    seen: Ints  # the last round in which a path went through it


@leaf
def _candidate(search: _Search, i: int, number: int) -> int:
    """From b's i-th event upwards, and then downwards: near partners make a close fit."""
    first = max(search.low[i], min(i, search.high[i]))
    return first + number if first + number < search.high[i] else search.high[i] - 1 - number


@leaf
def _is_like(a: Events, b: Events, place: tuple[float, float, float], i: int, j: int) -> bool:
    period, shift, radius = place
    end = _offsets(a, b, period, i, j)[1]
    return abs(end - shift) <= radius and a.labels[i] == b.labels[j % len(b.labels)]


@leaf
def _has_loner(a: Events, b: Events, place: tuple[float, float, float]) -> bool:
    """Whether one of a's events has no like at all, which spares a search through all the rest."""
    (period, shift, radius), n = place, len(a.starts)
    for i in range(n):
        found = False
        for direction in (1, -1):
            j = i
            while not found and abs(j - i) <= _LAPS * n:
                start = _offsets(a, b, period, i, j)[0] - shift
                if direction * start > radius:
                    break
                found, j = abs(start) <= radius and _is_like(a, b, place, i, j), j + direction
        if not found:
            return True
    return False


@leaf
def _augment(
    a: Events, b: Events, place: tuple[float, float, float], search: _Search, root: int, stamp: int
) -> bool:
    """Find `root` a partner, depth first, through events that this round has not yet seen."""
    partner, low, high, tried, path, wanted, owner, seen = search
    n, depth = len(owner), 0
    path[0], tried[root] = root, 0
    while depth >= 0:
        i, found = path[depth], False
        width = high[i] - low[i]
        for number in range(width if tried[i] == 0 else 0):  # a free one ends the path
            j = _candidate(search, i, number)
            if owner[j % n] < 0 and _is_like(a, b, place, i, j):
                for step in range(depth, -1, -1):
                    partner[path[step]], owner[j % n] = j, path[step]
                    j = wanted[max(step - 1, 0)]
                return True
        while tried[i] < width and not found:
            j = _candidate(search, i, tried[i] if stamp % 2 else width - 1 - tried[i])
            tried[i] += 1
            found = seen[j % n] != stamp and _is_like(a, b, place, i, j)
        if found:
            wanted[depth], depth = j, depth + 1
            seen[j % n], path[depth], tried[owner[j % n]] = stamp, owner[j % n], 0
        else:
            depth -= 1
    return False


@kernel
def pair_events(
    a: Events, b: Events, period: float, shift: float, radius: float
) -> tuple[float, float]:
    """Pair all events with their like, within `radius` after `shift`, by augmenting paths.

    Returns the pairing's largest difference at its best shift, and that shift; infinity if there
    is no such pairing. The paths of one round share no event (Pothen and Fan), so a round looks
    at each near pair at most twice, however many events it pairs.
    """
    n, place = len(a.starts), (period, shift, radius)
    if _has_loner(a, b, place) or _has_loner(b, a, (period, -shift, radius)):
        return np.inf, shift
    room = np.empty((8, n + 1), np.int64)  # one allocation for the eight
    search = _Search(room[0], room[1], room[2], room[3], room[4], room[5], room[6, :n], room[7])
    low = high = -_LAPS * n
    for i in range(n):
        low, last = max(low, i - _LAPS * n), i + _LAPS * n
        while low < last and _offsets(a, b, period, i, low)[0] - shift < -radius:
            low += 1
        high = max(low, high)
        while high < last and _offsets(a, b, period, i, high)[0] - shift <= radius:
            high += 1
        fits = low <= i < high and _is_like(a, b, place, i, i)
        search.low[i], search.high[i], search.seen[i] = low, high, 0
        search.partner[i], search.owner[i] = (i, i) if fits else (_UNPAIRED, -1)
    stamp = 1
    for root in range(n):
        is_fresh = False
        while search.partner[root] == _UNPAIRED and not _augment(a, b, place, search, root, stamp):
            if is_fresh:  # no earlier path was in its way
                return np.inf, shift
            stamp, is_fresh = stamp + 1, True
    least, most = np.inf, -np.inf
    for i in range(n):
        start, end = _offsets(a, b, period, i, search.partner[i])
        least, most = min(least, start, end), max(most, start, end)
    return (most - least) / 2, (most + least) / 2
