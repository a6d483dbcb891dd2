"""Corners of ψ_k for whole tables of sequences, in floating point."""

import numpy as np

from psi_pipeline.density.spans import endpoints, fill_spans, sorted_order
from psi_pipeline.kernels import Floats, Ints, kernel

_ROUNDING = 1e-12  # of a period: spans closer than this are one corner


@kernel
def first_order(first: Floats, last: Floats, period: float) -> int:
    """The least k whose ψ_k is not zero everywhere: the thinnest cover at t = 0."""
    m = len(first)
    spans = np.empty(m)
    low, high = 0, m * (int(last[m - 1] / period) + 2)
    while low < high:
        middle = (low + high) // 2
        fill_spans(first, last, period, middle + 1, spans)
        if spans.max() > _ROUNDING * period:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _corners(first: Floats, last: Floats, period: float, k: int, t: Floats, psi: Floats) -> int:
    """Write the corners of ψ_k and return their number, at most 3m + 1."""
    m = len(first)
    weights = (1, -2, 1) if k else (0, -1, 1)
    spans = np.empty(3 * m)
    for term in range(3):
        fill_spans(first, last, period, max(k - 1 + term, 0), spans[term * m : (term + 1) * m])
    order = sorted_order(spans)
    value, slope, at = (0.0 if k else period), 0, 0
    while at < 3 * m and spans[order[at]] <= _ROUNDING * period:
        value -= weights[order[at] // m] * spans[order[at]]
        slope += weights[order[at] // m]
        at += 1
    t[0], psi[0], count = 0.0, max(value / period, 0.0), 1
    while at < 3 * m:
        span, change = spans[order[at]], 0
        while at < 3 * m and spans[order[at]] <= span + _ROUNDING * period:
            change += weights[order[at] // m]
            at += 1
        if change:
            value += slope * (span - 2 * t[count - 1])
            slope += change
            t[count], psi[count] = span / 2, max(value / period, 0.0)
            count += 1
    psi[count - 1] = 0.0
    return count


@kernel
def density_curves(
    offsets: Ints, starts: Floats, lengths: Floats, periods: Floats, curves: int
) -> tuple[Ints, Ints, Floats, Floats]:
    """(k, offsets, t, ψ) of `curves` curves for each sequence, from its first nonzero one."""
    rows = len(periods) * curves
    orders, bounds = np.empty(rows, np.int64), np.zeros(rows + 1, np.int64)
    room = 3 * len(starts) * curves + rows
    t, psi = np.empty(room), np.empty(room)
    for sequence in range(len(periods)):
        low, high, period = offsets[sequence], offsets[sequence + 1], periods[sequence]
        first, last = endpoints(starts[low:high], lengths[low:high], period)
        least = first_order(first, last, period)
        for step in range(curves):
            row = sequence * curves + step
            at = bounds[row]
            orders[row] = least + step
            bounds[row + 1] = at + _corners(first, last, period, least + step, t[at:], psi[at:])
    return orders, bounds, t[: bounds[rows]], psi[: bounds[rows]]
