"""The cheapest pairing of two sets of events on one circle, where any may stay unpaired."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Floats, Ints, kernel, leaf


class Laid(NamedTuple):
    """Events on a circle, in the order of their midpoints, in the events' unit."""

    middles: Floats  # from 0 up to the circle's length
    lengths: Floats
    labels: Ints
    places: Ints  # in the order of starts; it counts on where a record is repeated


class Prices(NamedTuple):
    """A pair costs its displacement, and an unpaired event its `price`."""

    circle: float
    fee: float
    share: float  # of an event's length; at most 1/2
    long: float  # the length up to which that holds


class Move(NamedTuple):
    """Takes a time t to `shift` + `sign` × t."""

    shift: float
    sign: float


@leaf
def price(length: float, prices: Prices) -> float:
    """Of leaving an event unpaired. Its length beyond `long` costs as much as shrinking it.

    Otherwise a long event would be nearer to none at all than to a somewhat longer one.
    """
    beyond = max(0.0, length - prices.long)
    return prices.fee + prices.share * (length - beyond) + beyond / 2


@leaf
def wrapped(time: float, circle: float) -> float:
    """From 0 to the circle's length."""
    return max(0.0, time - circle * np.floor(time / circle))


@leaf
def displacement(place: float, length: float, b: Laid, j: int, circle: float) -> float:
    """How far the start or the end moves, whichever is more, from an event to b's j-th."""
    apart = abs(b.middles[j] - place)
    return min(apart, circle - apart) + abs(b.lengths[j] - length) / 2


@leaf
def _first_from(middles: Floats, time: float) -> int:
    low, high = 0, len(middles)
    while low < high:
        middle = (low + high) // 2
        if middles[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@leaf
def _window(b: Laid, place: float, length: float, prices: Prices) -> tuple[int, int]:
    """The first of b's events that could be worth pairing with this one, and how many follow."""
    circle, m = prices.circle, len(b.middles)
    reach = 2 * price(length, prices)
    if 2 * reach >= circle:
        return 0, m
    low = wrapped(place - reach, circle)
    first, count = _first_from(b.middles, low), 0
    while count < m:
        j = first + count
        if (b.middles[j] if j < m else b.middles[j - m] + circle) > low + 2 * reach:
            break
        count += 1
    return first, count


@leaf
def _saving(a: Laid, i: int, place: float, b: Laid, j: int, prices: Prices) -> float:
    """Of pairing two events, over leaving both unpaired."""
    if a.labels[i] != b.labels[j]:
        return 0.0
    unpaired = price(a.lengths[i], prices) + price(b.lengths[j], prices)
    return unpaired - displacement(place, a.lengths[i], b, j, prices.circle)


@leaf
def most_saved(a: Laid, b: Laid, move: Move, prices: Prices) -> float:
    """An upper bound, in which each of a's events has its favourite partner."""
    total, m = 0.0, len(b.middles)
    for i in range(len(a.middles)):
        place, best = wrapped(move.shift + move.sign * a.middles[i], prices.circle), 0.0
        first, count = _window(b, place, a.lengths[i], prices)
        for j in range(first, first + count):
            best = max(best, _saving(a, i, place, b, j if j < m else j - m, prices))
        total += best
    return total


@kernel
def partners_of(a: Laid, b: Laid, move: Move, prices: Prices) -> Ints:
    """For each of a's events its partner in b, or -1.

    The Hungarian method by shortest paths, which visits only events near each other. scipy's
    cannot be called from a kernel.
    """
    n, m = len(a.middles), len(b.middles)
    partners, owners = np.full(n, -1), np.full(m, -1)
    profits, tolls = np.zeros(n), np.zeros(m)  # the dual: their sum covers each pair's saving
    paths, sources = np.full(m, np.inf), np.full(m, -1)
    seen = np.full(m, -1)  # b's events that this search has reached: the settled ones first
    for root in range(n):
        i, so_far, settled, reached = root, 0.0, 0, 0
        end, dropped, total = -1, root, np.inf  # a path ends at a free event, or unpairs one
        while True:
            if so_far + profits[i] < total:
                dropped, total = i, so_far + profits[i]
            place = wrapped(move.shift + move.sign * a.middles[i], prices.circle)
            first, count = _window(b, place, a.lengths[i], prices)
            for turn in range(first, first + count):
                j = turn if turn < m else turn - m
                saving = _saving(a, i, place, b, j, prices)
                path = so_far + profits[i] + tolls[j] - saving
                path = path if i == root else max(path, so_far)  # despite rounding
                if saving > 0 and path < paths[j]:
                    if paths[j] == np.inf:
                        seen[reached] = j
                        reached += 1
                    paths[j], sources[j] = path, i
            pick, least = -1, total
            for k in range(settled, reached):
                path = paths[seen[k]]
                if path < least or (path == least and pick >= 0 and owners[seen[k]] < 0):
                    pick, least = k, path
            if pick < 0:
                break
            j = seen[pick]
            if owners[j] < 0:
                end, total = j, least
                break
            seen[pick], seen[settled] = seen[settled], j
            i, so_far, settled = owners[j], least, settled + 1
        profits[root] = -total
        for k in range(reached):
            j = seen[k]
            if k < settled:
                tolls[j] += total - paths[j]
                profits[owners[j]] -= total - paths[j]
            paths[j] = np.inf
        if end < 0:
            end, partners[dropped] = partners[dropped], -1
        while end >= 0:
            i = sources[end]
            owners[end] = i
            end, partners[i] = partners[i], end
    return partners
