"""Confirm two event sequences: a shift that pairs their events over a common period."""

import math
from typing import NamedTuple

import numpy as np

from psi_pipeline.density.spans import endpoints, span_distance
from psi_pipeline.events.model import Limits, Motif, in_units, mirrored
from psi_pipeline.events.pairing import pair_events, repeated
from psi_pipeline.kernels import Floats, Ints, kernel, leaf

MOST_COMMON_EVENTS = 30_000_000  # bounds memory where swapped events must be paired
_POLISH_EVENTS = 1_000_000  # events spent on looking for a better shift, once there is one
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


class _Unit(NamedTuple):
    """The longest period that divides those of two motifs."""

    size: int  # events
    length: float  # NaN if the two have different numbers of events per unit of time
    scale_a: float
    scale_b: float
    slack: float
    drift: float  # how far unequal cycles move apart, from the middle of the shorter log


@leaf
def _common_unit(a: Motif, b: Motif, limits: Limits) -> _Unit:
    size = math.gcd(len(a.starts), len(b.starts))
    times_a, times_b = len(a.starts) // size, len(b.starts) // size
    zoom_a, zoom_b = (times_a, times_b) if limits.scale_free else (1, 1)
    scale_a, scale_b = a.scale / zoom_a, b.scale / zoom_b
    mine, theirs = a.period / scale_a / times_a, b.period / scale_b / times_b
    slack = a.slack * zoom_a + b.slack * zoom_b + mine * max(times_a, times_b) * 2.0**-50
    length = (mine + theirs) / 2
    if abs(mine - theirs) <= min(slack, 1e-9 * mine):
        return _Unit(size, length, scale_a, scale_b, slack, 0.0)
    cycles = min(a.cycles or b.cycles, b.cycles or a.cycles)
    drift = abs(mine - theirs) * max(cycles - 1, 2) / 2
    if cycles == 0 or times_a != times_b or drift > limits.tolerance:
        return _Unit(size, np.nan, scale_a, scale_b, slack, drift)
    return _Unit(size, length, a.period / length, b.period / length, slack, drift)


@leaf
def _allowed_shift(a: Motif, b: Motif, shift: float, unit: float, limits: Limits) -> float:
    """The nearest within --max-shift of a shift that changes nothing, or of whole --periods."""
    if limits.max_shift == np.inf:
        return shift
    other = limits.base if a.is_log and b.is_log else 0.0
    while other > 1e-9 * limits.base:  # Euclid's algorithm
        unit, other = other, abs(unit - other * np.rint(unit / other))
    rest = shift - unit * np.rint(shift / unit)
    return shift - rest + max(-limits.max_shift, min(limits.max_shift, rest))


@leaf
def _labels_agree(a: Motif, b: Motif, size: int, turn: int) -> bool:
    """Whether a's event i has the label of b's event i + turn, whichever repeats meet."""
    for i in range(max(len(a.starts), len(b.starts))):
        label = a.labels[i % size]
        if a.labels[i % len(a.starts)] != label or b.labels[(i + turn) % len(b.starts)] != label:
            return False
    return True


@kernel
def _fold(motif: Motif, scale: float, size: int, unit: float) -> Floats:
    """Over the repeats of each of `size` events: least and most start, sorted end and own end."""
    starts, lengths = in_units(motif.starts, scale), in_units(motif.lengths, scale)
    _, last = endpoints(starts, lengths, motif.period / scale)
    bounds = np.empty((size, 3, 2))
    for i in range(len(starts)):
        for kind in range(3):
            value = (starts[i], last[i], starts[i] + lengths[i])[kind] - i // size * unit
            first_seen = i < size
            cell = bounds[i % size, kind]
            cell[0] = value if first_seen else min(cell[0], value)
            cell[1] = value if first_seen else max(cell[1], value)
    return bounds


@leaf
def _spread(
    a: Floats, b: Floats, unit: float, turn: int, ends: int, limit: float, suspects: Ints
) -> tuple[float, float]:
    """The range of differences when a's event i meets b's event i + turn, until it passes `limit`.

    `suspects` holds the events of each side that last stretched it. They go first, so that a
    regular beat with one flaw costs little for each turn.
    """
    size, low, high, lowest, highest = len(a), np.inf, -np.inf, 0, 0
    for step in range(-4, size):
        i = step if step >= 0 else suspects[step] if step < -2 else (suspects[step] - turn) % size
        j, lift = (i + turn, 0.0) if i + turn < size else (i + turn - size, unit)
        for kind in (0, ends):
            if b[j, kind, 0] + lift - a[i, kind, 1] < low:
                low, lowest = b[j, kind, 0] + lift - a[i, kind, 1], i
            if b[j, kind, 1] + lift - a[i, kind, 0] > high:
                high, highest = b[j, kind, 1] + lift - a[i, kind, 0], i
        if high - low > limit:
            if step >= 0:
                suspects[0], suspects[1] = lowest, highest
                suspects[2], suspects[3] = (lowest + turn) % size, (highest + turn) % size
            break
    return low, high


@kernel
def _near_shift(a: Motif, b: Motif, limits: Limits) -> tuple[float, float]:
    """The least largest difference found within the tolerance, or infinity, and its shift."""
    size, unit, scale_a, scale_b, slack, drift = _common_unit(a, b, limits)
    best, best_shift, bound = np.inf, 0.0, limits.tolerance + slack
    if math.isnan(unit):
        return best, best_shift
    mine, theirs = _fold(a, scale_a, size, unit), _fold(b, scale_b, size, unit)
    suspects, budget = np.zeros(4, np.int64), _POLISH_EVENTS
    common = len(a.starts) // size * len(b.starts)
    for turn in range(size):
        # Sorted starts with sorted ends bound every pairing from below.
        low, high = _spread(mine, theirs, unit, turn, 1, 2 * bound, suspects)
        centre = _allowed_shift(a, b, (high + low) / 2, unit, limits)
        floor = max(high - centre, centre - low)
        if floor > bound:
            continue
        distance, shift = np.inf, centre
        if _labels_agree(a, b, size, turn):
            low, high = _spread(mine, theirs, unit, turn, 2, np.inf, suspects)
            shift = _allowed_shift(a, b, (high + low) / 2, unit, limits)
            distance = max(high - shift, shift - low)
        if distance > floor + slack and common <= MOST_COMMON_EVENTS:
            left, right = repeated(a, scale_a, common, 0), repeated(b, scale_b, common, turn)
            for share in (0.0, 0.25, 1.0):
                radius = floor + share * (bound - floor) + slack
                paired, middle = pair_events(left, right, unit * (common // size), centre, radius)
                at = _allowed_shift(a, b, middle, unit, limits)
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
def _comes_first(a: Motif, b: Motif) -> bool:
    """A fixed order, so that the verdict is the same either way."""
    if len(a.starts) != len(b.starts):
        return len(a.starts) < len(b.starts)
    for i in range(len(a.starts)):
        mine = (a.starts[i] / a.scale, a.lengths[i] / a.scale, a.labels[i])
        theirs = (b.starts[i] / b.scale, b.lengths[i] / b.scale, b.labels[i])
        if mine != theirs:
            return mine < theirs
    return True


@kernel
def confirm(a: Motif, b: Motif, limits: Limits) -> Fit:
    """The best fit within the tolerance; a mirrored one only when no plain shift fits."""
    if len(a.starts) == 0 or len(b.starts) == 0:
        return Fit(len(a.starts) == len(b.starts), 0.0, 0.0, False)
    exact = limits.tolerance == 0 and a.slack == 0 and b.slack == 0
    forward = exact or _comes_first(a, b)
    one, other = (a, b) if forward else (b, a)
    for flip in range(2 if limits.mirrors else 1):
        moving = mirrored(one) if flip else one
        if exact:
            distance, shift = 0.0, _exact_shift(moving, other)
            period = b.period / b.scale
            if abs(_allowed_shift(a, b, shift, period, limits) - shift) > period * 2.0**-51:
                continue
        else:
            distance, shift = _near_shift(moving, other, limits)
        if distance < np.inf and not math.isnan(shift):
            if not forward and not flip:
                shift = -shift % _common_unit(a, b, limits).length
            return Fit(True, distance, shift, flip == 1)
    return Fit(False, np.inf, 0.0, False)


@kernel
def psi_distance(a: Motif, b: Motif, limits: Limits) -> float:
    """The Ψ distance, with rounding taken off; over a spread of k for long sequences."""
    if len(a.starts) == 0 or len(b.starts) == 0:
        return 0.0 if len(a.starts) == len(b.starts) else np.inf
    size, unit, scale_a, scale_b, slack, _ = _common_unit(a, b, limits)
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
