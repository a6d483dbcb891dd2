"""Periodic sequences of intervals and their exact density functions."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Rational
from typing import Any

import numpy as np

Number = Any  # a Fraction or a float; one sequence never mixes the two
Corners = list[tuple[Number, Number]]


def _number(value: Number) -> Number:
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)


def _order(k: int) -> int:
    if k < 0:
        raise ValueError(f"k must be 0 or more, not {k}")
    return k


def simplest_fraction(value: Number) -> Fraction:
    """What a float most likely stands for: 0.1 is 1/10, and 0.3333333333333333 is 1/3."""
    if not isinstance(value, float):
        return Fraction(value)
    simple = Fraction(value).limit_denominator(1000)
    return simple if abs(simple - value) <= 4 * math.ulp(value) else Fraction(f"{value:.15g}")


@dataclass(frozen=True, init=False)
class PeriodicSequence:
    """Intervals `(start, end)` repeated with a period. They may overlap, nest and wrap.

    Integers and Fractions give exact Fractions; one float makes every result a float.

    >>> s = PeriodicSequence([(0, 1), (3, 4)], period=8)
    >>> s.psi(0, 1)
    Fraction(1, 4)
    >>> s.same_psi(PeriodicSequence([(5, 6), (8, 9)], period=8))
    True
    """

    intervals: tuple[tuple[Number, Number], ...]  # sorted, each start in [0, period)
    period: Number

    def __init__(self, intervals: Iterable[tuple[Number, Number]], period: Number = 1) -> None:
        values = [_number(period), *(_number(x) for a, b in intervals for x in (a, b))]
        if any(isinstance(value, float) for value in values):
            values = [float(value) for value in values]
        period, pairs = values[0], list(zip(values[1::2], values[2::2]))
        if period <= 0:
            raise ValueError(f"the period must be positive, not {period}")
        if not pairs:
            raise ValueError("a sequence needs at least one interval")
        for start, end in pairs:
            if end < start:
                raise ValueError(f"the interval ({start}, {end}) ends before it starts")
        wrapped = sorted((a % period, a % period + (b - a)) for a, b in pairs)
        object.__setattr__(self, "intervals", tuple(wrapped))
        object.__setattr__(self, "period", period)

    @classmethod
    def from_centers(
        cls, centers: Iterable[Number], radii: Number | Iterable[Number] = 0, period: Number = 1
    ) -> "PeriodicSequence":
        """Points with one radius for all, or one each."""
        points = list(centers)
        each = list(radii) if isinstance(radii, Iterable) else [radii] * len(points)
        if len(each) != len(points):
            raise ValueError(f"{len(points)} centers but {len(each)} radii")
        return cls([(p - r, p + r) for p, r in zip(points, each)], period)

    def __len__(self) -> int:
        return len(self.intervals)

    def with_neighbor_radii(self) -> "PeriodicSequence":
        """The same centres, each reaching halfway to the nearest other."""
        centers = sorted((a + b) / 2 % self.period for a, b in self.intervals)
        ring = [centers[-1] - self.period, *centers, centers[0] + self.period]
        radii = [min(p - left, right - p) / 2 for left, p, right in zip(ring, centers, ring[2:])]
        return self.from_centers(centers, radii, self.period)

    def scaled(self, period: Number = 1) -> "PeriodicSequence":
        """Stretched to another period."""
        factor = _number(period) / self.period
        return PeriodicSequence([(a * factor, b * factor) for a, b in self.intervals], period)

    @cached_property
    def _endpoints(self) -> tuple[list[Number], list[Number]]:
        """Sorted starts A and ends B, indexed so that sum(B - A) is the total length."""
        m, period = len(self), self.period
        wraps = sum(int(end // period) for _, end in self.intervals)
        ends = sorted(end % period for _, end in self.intervals)
        last = [ends[j % m] + j // m * period for j in range(wraps, wraps + m)]
        return [start for start, _ in self.intervals], last

    def _spans(self, k: int) -> list[Number]:
        m, (first, last) = len(self), self._endpoints
        return [first[(i + k) % m] + (i + k) // m * self.period - last[i] for i in range(m)]

    def spans(self, k: int) -> list[Number]:
        """D_k, sorted: the distances from each end to the k-th next start. D_1 holds the gaps."""
        return sorted(self._spans(_order(k)))

    def _slope_changes(self, k: int) -> Counter[Number]:
        """ψ_k(t) = [k = 0] + the sum over spans d of change * max(0, 2t - d) / period."""
        changes: Counter[Number] = Counter()
        for order, weight in ((k - 1, 1), (k, -2), (k + 1, 1)) if _order(k) else ((0, -1), (1, 1)):
            for span in self._spans(order):
                changes[span] += weight
        return changes

    def psi(self, k: int, t: Number) -> Number:
        """ψ_k(t): the fraction of a period under exactly k intervals, once each has grown by t."""
        if (t := _number(t)) < 0:
            raise ValueError(f"t must be 0 or more, not {t}")
        ramps = sum(w * (2 * t - d) for d, w in self._slope_changes(k).items() if d < 2 * t)
        return (k == 0) + ramps / self.period

    def corners(self, k: int) -> Corners:
        """The points (t, ψ_k(t)) that straight lines join, from t = 0; it is 0 after the last."""
        changes = self._slope_changes(k)
        slope = sum(weight for span, weight in changes.items() if span <= 0)
        points = [(self.period * 0, self.psi(k, 0))]
        for span in sorted(span for span, weight in changes.items() if span > 0 and weight):
            t, value = points[-1]
            points.append((span / 2, value + slope * (span - 2 * t) / self.period))
            slope += changes[span]
        return [*points[:-1], (points[-1][0], self.period * 0)]

    def trapezoids(self, k: int) -> list[Corners]:
        """The corners of the functions η whose sum is ψ_k, for k ≥ 1.

        For disjoint intervals these are the paper's: the i-th measures what the k intervals
        from the i-th on cover and no other does. Where intervals overlap, the i-th start and the
        i-th end stand in for the i-th interval, which leaves ψ_k as it is.
        """
        if k < 1:
            raise ValueError("ψ_k is a sum of trapezoids only for k ≥ 1")
        inner, middle, outer = (self._spans(order) for order in (k - 1, k, k + 1))
        shapes = []
        for i in range(len(self)):
            born, gone, left, right = inner[i], outer[i - 1], middle[i - 1], middle[i]
            height = min(left, right) - born
            widths = {born, left, right, gone, *([born * 0] if born < 0 else [])}
            shapes.append(
                [
                    (
                        width / 2,
                        max(born * 0, min(width - born, height, gone - width)) / self.period,
                    )
                    for width in sorted(widths)
                    if width >= 0
                ]
            )
        return shapes

    def psi_distance(self, other: "PeriodicSequence") -> Number:
        """Half the largest difference between sorted spans, over a common period.

        It is 0 exactly for equal Ψ, and at most ε when no endpoint moved more than ε. It is
        infinite when the two hold different numbers of intervals per unit length.
        """
        m, n = len(self), len(other)
        mine, theirs = self.period * n, other.period * m
        if abs(mine - theirs) > (1e-12 * mine if isinstance(mine - theirs, float) else 0):
            return math.inf
        common = math.lcm(m, n)
        worst = self.period * 0
        for k in range(common):
            a, b = self.spans(k), other.spans(k)
            gaps = (abs(a[i * m // common] - b[i * n // common]) for i in range(common))
            worst = max(worst, *gaps)
        return worst / 2

    def same_psi(self, other: "PeriodicSequence") -> bool:
        """Whether every ψ_k agrees: exactly for fractions, and to rounding for floats."""
        distance = self.psi_distance(other)
        return bool(distance <= (1e-12 * self.period if isinstance(distance, float) else 0))

    def psi_hash(self) -> str:
        """32 hex digits that depend on Ψ alone, as in the `records` table."""
        from psi_pipeline.density.hashing import PRIME, hash_ticks, hex_digits  # loads numba

        exact = PeriodicSequence(
            [(simplest_fraction(a), simplest_fraction(b)) for a, b in self.intervals],
            simplest_fraction(self.period),
        )
        first, last = exact._endpoints
        values = [x - first[0] for x in (*first, *last)] + [exact.period]
        scale = math.lcm(*(value.denominator for value in values))
        whole = [int(value * scale) for value in values]
        step, m = math.gcd(*whole), len(self)
        ticks = np.array([value // step % (PRIME - 1) for value in whole], np.int64)
        unit = np.array([[step % PRIME, scale % PRIME]], np.int64)
        hashes = hash_ticks(np.array([0, m]), ticks[:m], ticks[m : 2 * m], ticks[2 * m :], unit)
        return hex_digits(hashes).decode()
