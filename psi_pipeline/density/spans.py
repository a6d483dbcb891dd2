"""Kernels on the spans D_k = {A[i+k] - B[i]} of a periodic sequence (docs/method.md).

`first` (A) holds the sorted starts in [0, period). `last` (B) holds the sorted ends, at the index
offset for which sum(B - A) is the intervals' total length. The kernels serve integer ticks and
floats alike, and so take any `Array`.
"""

import numpy as np

from psi_pipeline.kernels import Array, Ints, kernel, leaf


@leaf
def sort_in_place(values: Array) -> None:
    """Shell sort: on the short or nearly sorted arrays met here it beats numba's quicksort."""
    n, ordered = len(values), 1
    while ordered < n and values[ordered - 1] <= values[ordered]:
        ordered += 1
    gap = 1
    while ordered < n and gap < n // 12:
        gap = gap * 9 // 4 + 2
    while True:
        for i in range(gap, n):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        if gap == 1:
            return
        gap = max(1, (gap * 4 - 4) // 9)


@kernel
def sorted_order(keys: Array) -> Ints:
    """A stable argsort by bottom-up merging; it compiles in a fraction of numba's own time."""
    n = len(keys)
    order, spare = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    width = 1
    while width < n:
        for low in range(0, n, 2 * width):
            middle, high = min(low + width, n), min(low + 2 * width, n)
            i, j = low, middle
            for out in range(low, high):
                if j == high or (i < middle and keys[order[i]] <= keys[order[j]]):
                    spare[out] = order[i]
                    i += 1
                else:
                    spare[out] = order[j]
                    j += 1
        order, spare = spare, order
        width *= 2
    return order


@kernel
def endpoints(starts: Array, lengths: Array, period: float) -> tuple[Array, Array]:
    """A and B of intervals that start in the first period."""
    first, last = starts.copy(), np.empty_like(starts)
    fill_endpoints(first, lengths.copy(), period, last)
    return first, last


@leaf
def fill_endpoints(first: Array, ends: Array, period: float, last: Array) -> None:
    """Turn starts into A in place, and write B. `ends` holds the lengths, and is used up."""
    m, wraps = len(first), 0
    for i in range(m):
        end = first[i] + ends[i]
        turns = 0 if end < period else int(end // period)
        ends[i] = end - turns * period
        wraps += turns
    sort_in_place(first)
    sort_in_place(ends)
    turns, j = (0, wraps) if wraps < m else (wraps // m, wraps % m)
    for i in range(m):
        last[i] = ends[j] + turns * period
        j += 1
        if j == m:
            turns, j = turns + 1, 0


@leaf
def fill_spans(first: Array, last: Array, period: float, k: int, spans: Array) -> None:
    """D_k, in the order of i."""
    m = len(first)
    turns, j = (0, k) if k < m else (k // m, k % m)
    lift = turns * period
    for i in range(m):
        spans[i] = first[j] + lift - last[i]
        j += 1
        if j == m:
            lift, j = lift + period, 0


@kernel
def span_distance(
    one: tuple[Array, Array, float, int],
    other: tuple[Array, Array, float, int],
    orders: int,
    most: int,
) -> float:
    """The Ψ distance over k < orders; over `most` of them if there are more.

    Each side is (A, B, period, stride) and is read at order k * stride. A stride above 1 is for
    a sequence that lists each of its intervals that many times.
    """
    m, n = len(one[0]), len(other[0])
    mine, theirs = np.empty(m), np.empty(n)
    worst = 0.0
    for step in range(min(orders, most)):
        k = step if orders <= most or step < 3 else 2 + (step - 2) * (orders - 3) // (most - 2)
        fill_spans(one[0], one[1], one[2], k * one[3], mine)
        fill_spans(other[0], other[1], other[2], k * other[3], theirs)
        sort_in_place(mine)
        sort_in_place(theirs)
        i = j = 0
        while i < m and j < n:  # walk the two quantile functions together
            worst = max(worst, abs(mine[i] - theirs[j]))
            ahead = (i + 1) * n - (j + 1) * m
            i += ahead <= 0
            j += ahead >= 0
    return worst / 2
