"""Confirm two event sequences: a shift that pairs their events over a common period."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import endpoints, span_distance
from psi_pipeline.events.model import Limits, Motif, in_units, mirrored
from psi_pipeline.events.pairing import pair_events, repeated
from psi_pipeline.events.turns import Unit, allowed_shift, common_unit, fold, labels_agree, spread
from psi_pipeline.kernels import Floats, kernel, leaf, standalone

MOST_COMMON_EVENTS = 30_000_000  # bounds memory where swapped events must be paired
_POLISH_EVENTS = 1_000_000  # events spent on looking for a better shift, once there is one
_PAIRING_EVENTS = 2_000  # events spent on pairing turn by turn, before shifts are swept instead
_MOST_ORDERS, _SPAN_BUDGET = 256, 1_000_000  # the Ψ distance reads this many k, and spans


class Fit(NamedTuple):
    """The second sequence is the first plus `shift`; if mirrored, `shift` minus the first."""

    found: bool
    distance: float
    shift: float
    mirrored: bool


@leaf
def _token(motif: Motif, i: int) -> tuple[int, int, int]:
    """An event as its distance to the next start and its length, in steps, and its label."""
    m = len(motif.starts)
    i = i if i < m else i - m
    following = motif.starts[i + 1] if i + 1 < m else motif.starts[0] + motif.period
    return (
        (following - motif.starts[i]) // motif.step,
        motif.lengths[i] // motif.step,
        motif.labels[i],
    )


@leaf
def _exact_shift(a: Motif, b: Motif) -> float:
    """The shift in [0, period) from one exact motif to the other, or NaN. Linear time."""
    m = len(a.starts)
    if m != len(b.starts) or abs(a.step / a.scale * b.scale / b.step - 1) > 1e-15:
        return np.nan
    i = j = matched = 0
    while i < m and j < m and matched < m:  # both advance towards their least rotation
        mine, theirs = _token(a, i + matched), _token(b, j + matched)
        if mine == theirs:
            matched += 1
        elif mine > theirs:
            i, matched = i + matched + 1, 0
        else:
            j, matched = j + matched + 1, 0
    if matched < m:
        return np.nan
    if a.scale == b.scale:
        return (b.starts[j] - a.starts[i]) % b.period / b.scale
    return (b.starts[j] / b.scale - a.starts[i] / a.scale) % (b.period / b.scale)


@kernel
def _swept_shift(
    a: Motif, b: Motif, mine: Floats, theirs: Floats, shared: Unit, limits: Limits
) -> tuple[float, float]:
    """As `_near_shift`, but pairs only at shifts half a tolerance apart, not at each turn.

    A shift that fits within half the tolerance lies within a quarter of one of those, and so
    within a half of the allowed shift nearest to that, where the whole tolerance then fits.
    """
    size, unit, scale_a, scale_b, slack, _ = shared
    bound, common = limits.tolerance + slack, len(a.starts) // size * len(b.starts)
    step, suspects, done = bound / 2, np.zeros(4, np.int64), -np.inf
    left = repeated(a, scale_a, common, 0)
    for turn in range(size):
        rough = theirs[turn, 0, 0] - mine[0, 0, 0]  # within a step of any such shift of this turn
        number, last = max(done + 1, np.ceil(rough / step - 1.5)), np.floor(rough / step + 1.5)
        if number > last:
            continue
        low, high = spread(mine, theirs, unit, turn, 1, 2 * bound, suspects)
        while number <= last and high - low <= 2 * bound:
            shift = allowed_shift(a, b, number * step, unit, limits)
            if abs(shift - number * step) <= step:
                skip = turn + size * int(np.rint((shift - rough) / unit))
                right = repeated(b, scale_b, common, skip)
                paired, middle = pair_events(
                    left, right, unit * (common // size), shift, bound + slack
                )
                at = allowed_shift(a, b, middle, unit, limits)
                if paired < np.inf:
                    return min(paired + abs(at - middle), bound), at % unit
            done, number = number, number + 1
    return np.inf, 0.0


@kernel
def _near_shift(a: Motif, b: Motif, limits: Limits) -> tuple[float, float]:
    """The least largest difference found within the tolerance, or infinity, and its shift."""
    shared = common_unit(a, b, limits)
    size, unit, scale_a, scale_b, slack, drift = shared
    best, best_shift, bound = np.inf, 0.0, limits.tolerance + slack
    if math.isnan(unit):
        return best, best_shift
    mine, theirs = fold(a, scale_a, size, unit), fold(b, scale_b, size, unit)
    suspects, budget = np.zeros(4, np.int64), _POLISH_EVENTS
    common, pairing = len(a.starts) // size * len(b.starts), _PAIRING_EVENTS
    for turn in range(size):
        if pairing < 0 and best == np.inf:
            best, best_shift = _swept_shift(a, b, mine, theirs, shared, limits)
            if best == np.inf:
                break
            bound = best * 0.999
        if pairing < 0:  # only events in their own order can still improve on the fit
            low, high = spread(mine, theirs, unit, turn, 2, 2 * bound, suspects)
            if high - low > 2 * bound:
                continue
        # Sorted starts with sorted ends bound every pairing from below.
        low, high = spread(mine, theirs, unit, turn, 1, 2 * bound, suspects)
        centre = allowed_shift(a, b, (high + low) / 2, unit, limits)
        floor = max(high - centre, centre - low)
        if floor > bound:
            continue
        distance, shift = np.inf, centre
        if labels_agree(a, b, size, turn):
            low, high = spread(mine, theirs, unit, turn, 2, np.inf, suspects)
            shift = allowed_shift(a, b, (high + low) / 2, unit, limits)
            distance = max(high - shift, shift - low)
        if distance > floor + slack and common <= MOST_COMMON_EVENTS and pairing >= 0:
            pairing -= min(common, _PAIRING_EVENTS // 4)  # a few turns, however long
            left, right = repeated(a, scale_a, common, 0), repeated(b, scale_b, common, turn)
            for share in (0.0, 0.25, 1.0):
                radius = floor + share * (bound - floor) + slack
                paired, middle = pair_events(left, right, unit * (common // size), centre, radius)
                at = allowed_shift(a, b, middle, unit, limits)
                if paired + abs(at - middle) < distance:
                    distance, shift = paired + abs(at - middle), at
                if paired < np.inf:
                    break
        if distance <= bound:
            best, best_shift, bound = distance, shift % unit, distance * 0.999
        budget -= size * (best < np.inf)
        if best <= slack or budget < 0:
            break
    if best == np.inf:
        return best, best_shift
    return max(drift, 0.0 if best <= slack else min(best, limits.tolerance)), best_shift


@leaf
def comes_first(a: Motif, b: Motif) -> bool:
    """A fixed order, so that the verdict is the same either way."""
    if len(a.starts) != len(b.starts):
        return len(a.starts) < len(b.starts)
    for i in range(len(a.starts)):
        mine = (a.starts[i] / a.scale, a.lengths[i] / a.scale, a.labels[i])
        theirs = (b.starts[i] / b.scale, b.lengths[i] / b.scale, b.labels[i])
        if mine != theirs:
            return mine < theirs
    return True


@standalone
def confirm(a: Motif, b: Motif, limits: Limits) -> Fit:
    """The best fit within the tolerance; a mirrored one only when no plain shift fits."""
    if len(a.starts) == 0 or len(b.starts) == 0:
        return Fit(len(a.starts) == len(b.starts), 0.0, 0.0, False)
    exact = limits.tolerance == 0 and a.slack == 0 and b.slack == 0
    forward = exact or comes_first(a, b)
    one, other = (a, b) if forward else (b, a)
    for flip in range(2 if limits.mirrors else 1):
        moving = mirrored(one) if flip else one
        if exact:
            distance, shift = 0.0, _exact_shift(moving, other)
            period = b.period / b.scale
            if abs(allowed_shift(a, b, shift, period, limits) - shift) > period * 2.0**-51:
                continue
        else:
            distance, shift = _near_shift(moving, other, limits)
        if distance < np.inf and not math.isnan(shift):
            if not forward and not flip:
                shift = -shift % common_unit(a, b, limits).length
            return Fit(True, distance, shift, flip == 1)
    return Fit(False, np.inf, 0.0, False)


@kernel
def psi_distance(a: Motif, b: Motif, limits: Limits) -> float:
    """The Ψ distance, with rounding taken off; over a spread of k for long sequences."""
    if len(a.starts) == 0 or len(b.starts) == 0:
        return 0.0 if len(a.starts) == len(b.starts) else np.inf
    size, unit, scale_a, scale_b, slack, _ = common_unit(a, b, limits)
    if math.isnan(unit):
        return np.inf
    period_a, period_b = a.period / scale_a, b.period / scale_b
    mine = endpoints(in_units(a.starts, scale_a), in_units(a.lengths, scale_a), period_a)
    theirs = endpoints(in_units(b.starts, scale_b), in_units(b.lengths, scale_b), period_b)
    m, n = len(a.starts), len(b.starts)
    distance = span_distance(
        (mine[0], mine[1], period_a, 1),
        (theirs[0], theirs[1], period_b, 1),
        m // size * n,
        max(4, min(_MOST_ORDERS, _SPAN_BUDGET // (m + n))),
    )
    return max(0.0, distance - 2 * slack)
