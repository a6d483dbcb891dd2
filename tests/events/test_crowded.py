"""A tolerance far larger than the spacing of events, against scipy's matching at every shift."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from psi_pipeline import deduplicate
from psi_pipeline.events.pairing import Events, pair_events


def can_pair(a, b, period, shift, radius):
    """Each of a and b is (starts, lengths, labels)."""
    gaps = (b[0] - a[0][:, None] - shift + period / 2) % period - period / 2
    fits = np.zeros(gaps.shape, bool)
    for starts in (gaps - period, gaps, gaps + period):
        fits |= np.maximum(abs(starts), abs(starts + b[1] - a[1][:, None])) <= radius
    fits &= a[2][:, None] == b[2]
    return fits.any(axis=0).all() and (maximum_bipartite_matching(csr_array(fits)) >= 0).all()


def crowd(rng, count, longest, labels):
    """An event in each unit of time."""
    lengths = rng.integers(0, longest, count).astype(float)
    return np.arange(count, dtype=float), lengths, rng.integers(0, labels, count)


def moved(rng, events, noise, shift):
    starts, lengths, labels = events
    early, late = rng.integers(-noise, noise + 1, (2, len(starts)))
    lengths = np.maximum(lengths + late - early, 0)
    return (starts + early + shift) % len(starts), lengths, labels


def are_merged(a, b, **options):
    frames = [
        pd.DataFrame({"id": name, "start": starts, "end": starts + lengths, "label": labels})
        for name, (starts, lengths, labels) in zip("ab", (a, b))
    ]
    frame = pd.concat(frames).assign(period=len(a[0]))
    options |= {"columns": {"label": "label"}, "keep_mirrors": True}
    return not deduplicate(frame, **options)["keep"].all()


def test_pairing_is_found_exactly_when_there_is_one():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(400):
        count, radius = int(rng.integers(2, 60)), float(rng.integers(1, 12))
        a = crowd(rng, count, 30, 2)
        b = moved(rng, a, int(radius) + int(rng.integers(3)), 0)
        b = tuple(each[np.argsort(b[0])] for each in b)
        distance, shift = pair_events(Events(*a), Events(*b), float(count), 0.0, radius)
        if radius < count:
            outcomes.append(distance <= radius)
            assert outcomes[-1] == can_pair(a, b, count, 0, radius)
            assert distance == np.inf or can_pair(a, b, count, shift, distance)
    assert 0.2 < np.mean(outcomes) < 0.8


@pytest.mark.parametrize("max_shift", [None, 30])
def test_both_promises_in_a_crowd(max_shift):
    rng, outcomes, count = np.random.default_rng(1), [], 120
    shifts = np.arange(-2 * (max_shift or 60), 2 * (max_shift or 60) + 1) / 2  # holds the best
    for noise in (3, 6, 6, 6, 6, 6, 9, 14, 18, 24) * 2:
        a = crowd(rng, count, 90, 3)
        b = moved(rng, a, noise, int(rng.integers(-36, 37)))
        outcomes.append(are_merged(a, b, time_tolerance=12, max_shift=max_shift))
        radius = 12 if outcomes[-1] else 6
        assert outcomes[-1] == any(can_pair(a, b, count, shift, radius) for shift in shifts)
    assert 5 < sum(outcomes) < 18


def test_thousands_of_events_a_second_apart_within_ten_minutes():
    rng = np.random.default_rng(2)
    starts, lengths, labels = crowd(rng, 5000, 3000, 2)
    a = starts, lengths, np.sort(labels)
    assert are_merged(a, moved(rng, a, 300, 3210), time_tolerance=600)
    assert not are_merged(a, (starts, lengths, labels), time_tolerance=600)
