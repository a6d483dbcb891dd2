"""One-dimensional views of records, for explaining and drawing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.lattice import index_of, widest_planes
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.crystals.projection import DIRECTIONS, project
from psi_pipeline.density.curves import density_curves, first_order
from psi_pipeline.density.spans import endpoints, fill_spans
from psi_pipeline.kernels import Floats

PROFILE_LENGTH = 65
_SPAN_BUDGET = 20_000_000


class Line(NamedTuple):
    """A periodic sequence in floats, by its sorted starts A and ends B."""

    first: Floats
    last: Floats
    period: float

    @classmethod
    def of(cls, starts: Floats, ends: Floats, period: float) -> "Line":
        if not len(starts):
            return cls(starts, ends, period)
        return cls(*endpoints(starts.copy(), ends - starts, period), period)

    def spans(self, k: int) -> Floats:
        spans = np.empty(len(self.first))
        fill_spans(*self, k, spans)
        return np.sort(spans)

    def curves(self, count: int) -> list[tuple[int, Floats, Floats]]:
        """(k, t, ψ_k) from the first k whose curve is not zero everywhere."""
        if not len(self.first):
            return []
        offsets, periods = np.array([0, len(self.first)]), np.array([self.period])
        orders, bounds, t, psi = density_curves(
            offsets, self.first, self.last - self.first, periods, count
        )
        return [
            (int(k), t[low:high], psi[low:high]) for k, low, high in zip(orders, bounds, bounds[1:])
        ]


def crystal_line(
    crystal: Crystal, copies: int, miller: Floats, period: float, species: int | None = None
) -> Line:
    """A projection of one of the `copies` cells that a crystal holds; one species as points."""
    chosen = slice(None) if species is None else crystal.species == species
    grow = float(species is None)
    starts, lengths = project(
        crystal.fractional[chosen], crystal.radii[chosen], miller, period, grow
    )
    first, last = endpoints(starts, lengths, period)
    return Line(first[::copies].copy(), last[::copies].copy(), period)


def first_difference(a: Line, b: Line, tolerance: float) -> tuple[int | None, float]:
    """The first k whose ψ_k differs by more than the tolerance allows, and the Ψ distance."""
    m, n = len(a.first), len(b.first)
    # Sorted spans of unequal number are compared wherever either steps up.
    steps = np.union1d(np.arange(m) * n, np.arange(n) * m)
    start, found, worst = min(first_order(*a), first_order(*b)), None, 0.0
    for k in range(
        start + 1, start + 1 + min(math.lcm(m, n), 2000, max(4, _SPAN_BUDGET // (m + n)))
    ):
        worst = max(worst, np.abs(a.spans(k)[steps // n] - b.spans(k)[steps // m]).max() / 2)
        if found is None and worst > tolerance + 1e-12 * a.period:
            found = k - 1  # ψ_(k-1) is the first that D_k enters
    return found, float(worst)


def partner_lines(
    a: Crystal,
    dual_a: Floats,
    b: Crystal,
    dual_b: Floats,
    strain: float,
    species: int | None = None,
) -> Iterator[tuple[Line, Line]]:
    """For each of a's directions, its projection and the most similar of b's."""
    theirs, spacings = widest_planes(dual_b, b.cell, 40)
    for miller, period in zip(*widest_planes(dual_a, a.cell, DIRECTIONS)):
        mine = crystal_line(a, index_of(dual_a), miller, period, species)
        stretch = np.abs(np.log(spacings / period))
        near = theirs[stretch <= max(math.log1p(strain) + 1e-9, stretch.min())]
        options = [crystal_line(b, index_of(dual_b), other, period, species) for other in near]
        yield (
            mine,
            min(options, key=lambda line: first_difference(mine, line, np.inf)[1])
            if len(options) > 1
            else options[0],
        )


def span_profile(line: Line) -> Floats:
    """The mean spacing, then 8 quantiles of each of D_0 to D_7: the same for any period."""
    m = len(line.first)
    rows = np.minimum(m - 1, np.arange(8) * m // 7)
    return np.concatenate([[line.period / m], *(line.spans(k)[rows] for k in range(8))])


def crystal_profile(crystal: Crystal) -> Floats:
    """The mean of the projections' profiles. Weights fall to 0 at the cut, where ties are."""
    millers, spacings = widest_planes(crystal.sure, crystal.cell, 2 * DIRECTIONS)
    copies = index_of(crystal.sure)
    profiles = [
        span_profile(crystal_line(crystal, copies, h, d)) for h, d in zip(millers, spacings)
    ]
    return np.average(profiles, axis=0, weights=spacings - spacings[-1])
