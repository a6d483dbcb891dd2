"""The filters for crowds may change no verdict: each test compares with the plain grouping."""

import time

import numpy as np
import pytest
from ase.build import bulk

from psi_pipeline.explain.objects import load_objects
from psi_pipeline.matching import blocks, crowds
from psi_pipeline.matching.verdicts import NEW, QUERY
from psi_pipeline.pipeline import progress
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from tests import planting


def frames(rng):
    """At constant pressure, so that the cells differ too."""
    for _ in range(50):
        atoms = bulk("GaAs", "zincblende", 5.65, cubic=True).repeat((2, 2, 1))
        atoms.positions += rng.normal(0, 0.04, atoms.positions.shape)
        atoms.set_cell(atoms.cell * rng.normal(1, 0.002, 3), scale_atoms=True)
        yield atoms


def orderings(rng):
    """A few have a site so far out that they are not clear of any cutoff."""
    for i in range(60):
        atoms = bulk("Cu", "fcc", 3.8, cubic=True).repeat((2, 2, 1))
        atoms.symbols[rng.permutation(16)[:7]] = "Au"
        atoms.positions[0] += (i % 25 == 7) * np.array([0.35, 0.35, 0])
        yield atoms


def with_copies(rng, originals):
    """Near the limits and on both sides of them, in other cells, and some mirrored."""
    copies = [
        planting.rewritten(
            rng, originals[i], rng.choice([1, 1, 2]), rng.uniform(0, 0.065), rng.uniform(0, 0.012)
        )
        for i in rng.integers(0, len(originals), 90)
    ]
    for atoms in copies[::3]:
        atoms.positions *= -1
    everything = originals + copies
    return [everything[i] for i in rng.permutation(len(everything))]


def grouped(loaded, settings, role):
    """With the first 40 records standing."""
    kind, records = loaded.kind, loaded.records
    is_old = np.arange(len(records)) < 40
    old, new = (blocks.block_rows(records, kind.payload, f).expanded() for f in (is_old, ~is_old))
    [found], counts = blocks.group_blocks(
        old, iter([new]), role, np.empty(0, np.int64), lambda *both: kind.group(*both, settings)
    )
    found = found.to_pandas().query("kept_ref >= 0")
    return found.sort_values(["ref", "block"], ignore_index=True), counts


@pytest.mark.parametrize("role", [NEW, QUERY])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (frames, {}),
        (frames, {"keep_mirrors": True}),
        (orderings, {}),
        (orderings, {"strain": 0.03}),
    ],
)
def test_crowds_get_the_plain_verdicts_from_fewer_pairs(make, options, role, monkeypatch):
    rng, settings = np.random.default_rng(role), Settings(**options)
    loaded = load_objects(with_copies(rng, list(make(rng))), "crowd", settings)
    monkeypatch.setattr(crowds, "_MANY_PAIRS", 10**9)
    plain, plain_counts = grouped(loaded, settings, role)
    monkeypatch.setattr(crowds, "_MANY_PAIRS", 100)
    monkeypatch.setattr(crowds, "_CHUNK", 16)
    found, counts = grouped(loaded, settings, role)
    assert len(plain) > 10 and found.equals(plain)
    spared = "pairs_past_psi" if make is frames else "pairs_from_index"
    assert getattr(counts, spared) < getattr(plain_counts, spared) / 2


def test_a_crowd_says_how_far_it_is_and_the_driver_shows_that(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(crowds, "_MANY_PAIRS", 100)
    monkeypatch.setattr(crowds, "_CHUNK", 20)
    monkeypatch.setattr(progress, "_NOTE_SECONDS", 0)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    loaded = load_objects(list(frames(np.random.default_rng(0))), "frames", Settings())
    folder, shown = Folder(tmp_path), ""
    with progress.progress_bar("Matching", 1, folder), progress.noting_headway("Matching", folder):
        grouped(loaded, Settings(), NEW)
        for _ in range(1000):
            time.sleep(0.01)
            if "(40 of 50" in (shown := shown + capsys.readouterr().err):
                break
    assert "Matching: 0 of 1 partitions (40 of 50 very alike records)" in shown
