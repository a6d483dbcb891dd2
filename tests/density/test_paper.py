"""The worked examples of Anosova and Kurlin's paper, with the corrections in docs/method.md."""

from fractions import Fraction as F
from itertools import groupby

import pytest

from psi_pipeline import PeriodicSequence

points = PeriodicSequence.from_centers
S = points([0, F(1, 3), F(1, 2)], [F(1, 12), 0, F(1, 12)])
S15 = points([0, 1, 3, 4, 5, 7, 9, 10, 12], period=15)
Q15 = points([0, 1, 3, 4, 6, 8, 9, 12, 14], period=15)


def corners(text):
    return [tuple(map(F, corner.split(","))) for corner in text.split()]


@pytest.mark.parametrize(
    ("k", "expected"),
    [
        (0, "0,2/3 1/24,5/12 1/8,1/12 1/6,0"),
        (1, "0,1/3 1/24,7/12 1/8,3/4 1/6,2/3 7/24,1/6 3/8,0"),
        (2, "0,0 1/24,0 1/8,1/6 1/6,1/3 7/24,7/12 3/8,5/12 5/12,1/6 1/2,0"),
    ],
)
def test_densities_of_the_three_points(k, expected):
    assert S.corners(k) == corners(expected)


def test_gaps():
    assert S.spans(1) == [F(1, 12), F(1, 4), F(1, 3)]


def test_trapezoids_green_blue_red():
    assert S.trapezoids(1) == [
        corners("0,0 1/24,1/12 1/8,1/12 1/6,0"),
        corners("0,1/6 1/24,1/4 1/6,1/4 7/24,0"),
        corners("0,1/6 1/8,5/12 1/6,5/12 3/8,0"),
    ]
    assert S.trapezoids(2) == [
        corners("1/24,0 1/6,1/4 7/24,1/4 5/12,0"),
        corners("1/6,0 7/24,1/4 3/8,1/4 1/2,0"),
        corners("1/8,0 1/6,1/12 3/8,1/12 5/12,0"),
    ]


def test_periodicity():
    assert S.psi(3, F(1, 2)) == S.psi(6, 1) == F(2, 3)
    assert S.psi(4, F(1, 2)) == F(1, 3)
    for sequence in (S, S15.with_neighbor_radii().scaled()):
        for k in range(12):
            for t in (F(i, 60) for i in range(50)):
                assert sequence.psi(k + len(sequence), t + F(1, 2)) == sequence.psi(k, t)


def test_symmetry_holds_for_zero_radii_only():
    grid = [F(i, 120) for i in range(61)]
    for sequence in (S15.scaled(), points([0, F(1, 3), F(1, 2)])):
        m = len(sequence)
        for k in range(m // 2 + 1):
            assert all(sequence.psi(m - k, F(1, 2) - t) == sequence.psi(k, t) for t in grid)
    assert any(S.psi(2, F(1, 2) - t) != S.psi(1, t) for t in grid)


def test_reordered_gaps_share_psi_0():
    assert points([0, F(1, 2), F(2, 3)], [F(1, 12), F(1, 12), 0]).same_psi(S)
    family = [points([0, *range(2, i + 3), *range(i + 4, 10)], period=10) for i in (1, 2, 3)]
    assert family[0].corners(0) == family[1].corners(0) == family[2].corners(0)
    assert not family[0].same_psi(family[1])


def test_neighbor_radii_tell_s15_from_q15():
    assert S15.same_psi(Q15)
    assert S15.psi_hash() == Q15.psi_hash()
    s, q = S15.with_neighbor_radii().scaled(), Q15.with_neighbor_radii().scaled()
    assert [k for k in range(8) if s.corners(k) != q.corners(k)] == [2, 3, 4, 5, 6, 7]
    assert s.psi_hash() != q.psi_hash()


def test_half_the_orders_are_not_enough():
    a = PeriodicSequence([(0, 0), (1, 2), (3, 4)], 6)
    b = PeriodicSequence([(0, 0), (1, 3), (4, 4)], 6)
    assert [a.corners(k) == b.corners(k) for k in range(3)] == [True, True, False]
    assert not a.same_psi(b)


def peaks(sequence, k):
    levels = [next(run) for _, run in groupby(sequence.corners(k), key=lambda corner: corner[1])]
    return [b[0] for a, b, c in zip(levels, levels[1:], levels[2:]) if a[1] < b[1] > c[1]]


def test_several_maxima():
    assert len(peaks(points([0, F(1, 8), F(1, 4), F(3, 4)]), 2)) == 2
    assert len(peaks(points([0, F(1, 81), F(1, 27), F(1, 9), F(1, 3)]), 2)) == 3
    third = points([0, F(1, 64), F(1, 16), F(1, 8), F(1, 4), F(3, 4)])
    assert peaks(third, 3) == [F(15, 128), F(5, 32), F(11, 32), F(49, 128)]
