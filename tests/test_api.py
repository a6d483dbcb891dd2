import tempfile
from fractions import Fraction as F

import ase.io
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk, molecule
from pymatgen.io.ase import AseAtomsAdaptor

import psi_pipeline as psi
from tests import planting
from tests.helpers import SAMPLES, run


def test_deduplicate_keeps_order_and_loses_nothing():
    items = [
        bulk("Cu"),
        molecule("H2O"),
        AseAtomsAdaptor.get_structure(bulk("Cu", cubic=True)),
        bulk("Fe"),
    ]
    found = psi.deduplicate(items)
    assert list(found["keep"]) == [True, True, False, True] and list(found["kept_id"]) == list(
        "0103"
    )
    assert list(found["rejected"].notna()) == [False, True, False, False]
    assert list(psi.deduplicate(dict(zip("wxyz", items)))["kept_id"]) == list("wxwz")
    assert psi.deduplicate([]).empty
    assert psi.deduplicate(SAMPLES.glob("crystals/salt*"))["keep"].sum() == 1


def test_deduplicate_a_frame():
    frame = pd.DataFrame({"id": [1, 2, 3], "start": [F(1, 3), 0.5, "2"], "duration": [1, 1, 2]})
    assert list(psi.deduplicate(frame.set_index("id"), period=5)["kept_id"]) == list("113")
    with pytest.raises(psi.PsiError, match="--column"):
        psi.deduplicate(frame.rename(columns={"start": "when"}))
    with pytest.raises(psi.PsiError, match="tolerance"):
        psi.deduplicate(frame, tolerance=-1)


@pytest.mark.parametrize(
    ("a", "b", "options", "differs", "words"),
    [
        ("crystals/diamond.cif", "crystals/diamond_tripled.cif", {}, None, "0.200%"),
        ("crystals/nickel.cif", "crystals/cobalt_fcc.cif", {}, "composition", "Ni1 against Co1"),
        ("crystals/diamond.cif", "crystals/lonsdaleite.cif", {}, "lattice", "2 sites against 4"),
        (
            "crystals/quartz_left.cif",
            "crystals/quartz_right.cif",
            {"keep_mirrors": True},
            "mirror",
            "mirror",
        ),
        ("crystals/salt.cif", "events/rosters.csv#late", {}, "kind", "crystal"),
        ("events/sequences.csv#S15", "events/sequences.csv#Q15", {}, "arrangement", "Ψ agrees"),
        (
            "events/sequences.csv#S15",
            "events/sequences.csv#Q15",
            {"match": "psi"},
            None,
            "Ψ agrees",
        ),
        (
            "events/sequences.csv#S15",
            "events/sequences.csv#Q15",
            {"radii": "neighbor"},
            "psi",
            "ψ_2",
        ),
        ("events/rosters.csv#early", "events/rosters.csv#rounds", {}, "rate", "3 in 1 d against 4"),
    ],
)
def test_compare_names_the_first_difference(a, b, options, differs, words):
    found = psi.compare(f"{SAMPLES}/{a}", f"{SAMPLES}/{b}", **options)
    assert found.differs == differs and found.duplicate == (differs is None) and words in str(found)


def test_compare_objects():
    atoms = planting.triclinic(np.random.default_rng(4))
    moved = atoms.copy()
    moved.positions[0] += 0.4
    found = psi.compare(atoms, moved)
    assert found.differs == "psi" and f"ψ_{found.k} " in found.reason and found.psi_distance > 0.05
    assert (
        psi.compare(
            psi.PeriodicSequence([(0, 1)], 3), psi.PeriodicSequence([(1, 2), (4, 5)], 6)
        ).shift
        == 1
    )


def test_results_give_exact_curves_that_the_tables_agree_with(tmp_path):
    run(tmp_path, SAMPLES, densities=3)
    results = psi.Results(tmp_path)
    assert results.sequence("S").psi(6, 1) == F(2, 3)
    for row in results.table("densities").sample(30, random_state=0).itertuples():
        sequence = results.sequence(row.key, row.direction)
        np.testing.assert_allclose(
            [float(sequence.psi(row.k, t)) for t in row.t], row.psi, atol=1e-9
        )
    assert results.features().shape == (46, 65)
    with pytest.raises(KeyError):
        results.sequence("nobody")


@pytest.mark.parametrize(
    "family", [planting.triclinic, planting.cubic, planting.layered, planting.alloy]
)
def test_features_do_not_depend_on_the_cell(family):
    rng = np.random.default_rng(0)
    bases = [family(rng, 0.05) for _ in range(6)]
    copies = [planting.rewritten(rng, atoms, rng.integers(1, 5), noise=1e-4) for atoms in bases]
    first, second = psi.features(bases).to_numpy(), psi.features(copies).to_numpy()
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert np.abs(first[0] - first[1]).max() > 0.01


def test_features_do_not_depend_on_the_period():
    frame = pd.DataFrame(
        {"id": list("aabbbb"), "start": [0, 3, 1, 4, 11, 14], "duration": [1, 5] * 3}
    )
    found = psi.features(frame, period=10)
    np.testing.assert_allclose(found.loc["a"], found.loc["b"])


@pytest.mark.parametrize("name", ["crystals", "events/rosters.csv", "events/sequences.csv"])
def test_objects_in_memory_get_the_verdicts_of_their_files(name, monkeypatch):
    from_files = psi.deduplicate(SAMPLES / name, time_tolerance=0.5).drop(columns="source")
    if name == "crystals":
        objects = {path.stem: ase.io.read(path) for path in sorted((SAMPLES / name).iterdir())}
    else:
        objects = pd.read_csv(SAMPLES / name, dtype=str)
    monkeypatch.setattr(tempfile, "tempdir", "/no/such/folder")
    found = psi.deduplicate(objects, time_tolerance=0.5)
    pd.testing.assert_frame_equal(
        *(f.drop(columns="shift") for f in (found, from_files)), atol=1e-6
    )
    assert len(psi.features(objects)) == len(found)
    assert psi.compare(bulk("Cu"), bulk("Cu", cubic=True)).duplicate
