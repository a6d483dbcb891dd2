import doctest
import itertools
import math
import random
from collections import Counter
from fractions import Fraction as F

import numpy as np
import pytest

from psi_pipeline import PeriodicSequence
from psi_pipeline.density import sequence as module
from psi_pipeline.explain.lines import Line


def by_definition(sequence, t):
    """{k: ψ_k(t)}, by counting the intervals over each piece of the period."""
    period, grown = sequence.period, [(a - t, b + t) for a, b in sequence.intervals]
    cuts = sorted({0, period, *(x % period for pair in grown for x in pair)})
    shares = Counter()
    for left, right in itertools.pairwise(cuts):
        x = F(left + right, 2)
        cover = sum(math.floor((x - a) / period) - math.floor((x - b) / period) for a, b in grown)
        shares[cover] += (right - left) / period
    return shares


def random_sequence(rng):
    period = F(rng.randint(1, 12), rng.choice([1, 3]))
    starts = [F(rng.randint(-30, 30), 4) for _ in range(rng.randint(1, 6))]
    return PeriodicSequence(
        [(a, a + F(rng.choice([0, 1, rng.randint(0, 90)]), 6)) for a in starts], period
    )


def on_corners(corners, t):
    return np.interp(float(t), *np.array(corners, float).T) if corners else 0


@pytest.mark.slow
def test_values_corners_and_trapezoids_match_the_definition():
    rng = random.Random(0)
    for _ in range(300):
        sequence, t = random_sequence(rng), F(rng.randint(0, 60), 7)
        truth = by_definition(sequence, t)
        for k in range(max(0, min(truth) - 1), max(truth) + 2):
            assert sequence.psi(k, t) == truth[k]
            corners = sequence.corners(k)
            assert all(by_definition(sequence, at)[k] == value for at, value in corners[:3])
            assert on_corners(corners, t) == pytest.approx(float(truth[k]))
            if k:
                total = sum(on_corners(shape, t) for shape in sequence.trapezoids(k))
                assert total == pytest.approx(float(truth[k]))


def test_compiled_curves_match_the_exact_ones():
    rng = random.Random(1)
    for _ in range(200):
        sequence = random_sequence(rng)
        starts, ends = np.array(sequence.intervals, float).T
        curves = Line.of(starts, ends, float(sequence.period)).curves(4)
        assert curves[0][0] == min(by_definition(sequence, 0))
        for k, t, psi in curves:
            np.testing.assert_allclose(
                np.c_[t, psi], np.array(sequence.corners(k), float), atol=1e-9
            )


@pytest.mark.slow
def test_hash_is_equal_exactly_when_psi_is():
    hashes_of, psis_of = {}, {}
    for period, m in ((2, 1), (4, 2), (6, 3), (3, 2), (6, 2)):
        for events in itertools.combinations_with_replacement(
            itertools.product(range(period), range(3)), m
        ):
            sequence = PeriodicSequence([(a, a + length) for a, length in events], period)
            psi = tuple(tuple(sequence.corners(k)) for k in range(10))
            hashes_of.setdefault(psi, set()).add(sequence.psi_hash())
            psis_of.setdefault(sequence.psi_hash(), set()).add(psi)
    assert len(hashes_of) > 100
    assert all(len(found) == 1 for found in (*hashes_of.values(), *psis_of.values()))


def test_shift_mirror_and_longer_period_change_nothing_and_scale_does():
    rng = random.Random(2)
    for _ in range(100):
        a, shift, times = random_sequence(rng), F(rng.randint(0, 99), 7), rng.randint(1, 3)
        turns = [shift + i * a.period for i in range(times)]
        b = PeriodicSequence(
            [(s - y, s - x) for x, y in a.intervals for s in turns], times * a.period
        )
        assert a.psi_distance(b) == 0
        assert a.psi_hash() == b.psi_hash() != a.scaled(2 * a.period).psi_hash()


def test_distance_is_at_most_the_largest_move():
    rng, distances = random.Random(3), []
    for _ in range(200):
        a = random_sequence(rng)
        moved = [sorted(x + F(rng.randint(-5, 5), 50) for x in pair) for pair in a.intervals]
        distances.append(a.psi_distance(PeriodicSequence(moved, a.period)))
    assert max(distances) == F(1, 10)


def test_floats_give_floats_and_the_hash_of_what_they_stand_for():
    floats = PeriodicSequence([(0.1, 0.3), (1 / 3, 0.5)], 1)
    exact = PeriodicSequence([(F(1, 10), F(3, 10)), (F(1, 3), F(1, 2))], 1)
    assert isinstance(floats.psi(0, 0), float)
    assert floats.same_psi(exact)
    assert floats.psi_hash() == exact.psi_hash()


@pytest.mark.parametrize("arguments", [([], 1), ([(1, 0)], 2), ([(0, 1)], 0), ([(0, math.nan)], 1)])
def test_nonsense_is_refused(arguments):
    with pytest.raises(ValueError):
        PeriodicSequence(*arguments)


def test_docstring():
    assert doctest.testmod(module) == (0, 3)
