"""Within half the limits: always found. Beyond either: never."""

import itertools

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from scipy.spatial import KDTree

from psi_pipeline.crystals.confirm import confirm
from psi_pipeline.crystals.model import crystal_at
from tests import planting
from tests.helpers import SAMPLES, judge, prepared
from tests.planting import FAMILIES, rewritten

LIMITS = [{"tolerance": 0.05, "strain": 0.01}, {"tolerance": 0.3, "strain": 0.05}]
each_family = pytest.mark.parametrize("family", FAMILIES)
each_limit = pytest.mark.parametrize("limits", LIMITS, ids=["default", "loose"])


@each_limit
@each_family
def test_twins_are_found_in_either_order(family, limits):
    for seed in range(40):
        a, b = planting.crystal_twins(np.random.default_rng(seed), family, **limits)
        there, back = judge(a, b, **limits), judge(b, a, **limits)
        assert there is not None and back is not None, seed
        psi_distance, distance, strain, _, mirrored = there
        assert distance <= limits["tolerance"] and strain <= limits["strain"] and not mirrored
        assert psi_distance <= distance + 1e-6
        np.testing.assert_allclose(there[1:3], back[1:3])


@each_limit
@each_family
def test_decoys_are_not(family, limits):
    for seed in range(15):
        assert (
            judge(*planting.crystal_decoys(np.random.default_rng(seed), family, **limits), **limits)
            is None
        )


def cloud(crystal, reach):
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    return (crystal.fractional + steps[:, None]).reshape(-1, 3), np.tile(
        crystal.species, len(steps)
    )


@each_limit
@each_family
def test_index_and_filter_drop_nothing_that_confirmation_accepts(family, limits):
    """Pairs near the full limits; each fit is also verified with a k-d tree."""
    tolerance, strain, accepted = limits["tolerance"], limits["strain"], 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        base = family(rng, tolerance)
        noise, stretch = rng.uniform(0.5, 1.1, 2) * (tolerance, strain)
        pair = rewritten(rng, base), rewritten(rng, base, rng.integers(1, 3), noise, stretch)
        crystals = prepared(pair, **limits)
        a, b = crystal_at(crystals, 0), crystal_at(crystals, 1)
        fit = confirm(a, b, tolerance, strain, True)
        assert (judge(*pair, **limits) is not None) == fit.found, seed
        if fit.found:
            accepted += 1
            stretches = np.linalg.svd(np.linalg.inv(a.cell) @ fit.matrix @ b.cell)[1]
            assert max(stretches[0], 1 / stretches[-1]) - 1 == pytest.approx(fit.strain, abs=1e-7)
            (mine, kinds), (theirs, their_kinds) = cloud(a, 1), cloud(b, 1)
            moved = (mine @ fit.matrix + fit.translation) % 1 @ b.cell
            for kind in set(kinds):
                gaps, _ = KDTree(theirs[their_kinds == kind] @ b.cell).query(moved[kinds == kind])
                assert gaps.max() <= fit.distance + 1e-9 <= tolerance + 1e-8
    assert accepted >= 5


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("step", [0.13, 0.2, 0.6])
def test_one_displaced_atom_in_a_large_supercell(noise, step):
    rng, perfect = np.random.default_rng(0), bulk("Si", cubic=True).repeat(6)
    flawed = perfect.copy()
    flawed.positions[700] += step / 3**0.5
    assert judge(rewritten(rng, perfect, 1, noise), rewritten(rng, flawed, 1, noise)) is None
    assert judge(rewritten(rng, flawed, 1, noise), bulk("Si")) is None
    assert judge(rewritten(rng, flawed, 1, noise), rewritten(rng, flawed, 1, noise)) is not None


def test_twenty_thousand_noisy_sites_match_their_primitive_cell():
    rng, salt = np.random.default_rng(0), bulk("NaCl", "rocksalt", 5.64)
    assert judge(salt, rewritten(rng, salt.repeat((22, 22, 21)), 1, 0.024, 0.004)) is not None


def test_measures_are_the_planted_ones():
    atoms = planting.triclinic(np.random.default_rng(4))
    moved, stretched = atoms.copy(), atoms.copy()
    moved.positions[0, 0] += 0.02
    moved.translate([0.3, 0, 0.4])
    stretched.set_cell(atoms.cell @ np.diag([1.004, 1, 0.999]), scale_atoms=True)
    _, distance, strain, shift, _ = judge(atoms, moved)
    assert 0.01 <= distance <= 0.02 and strain < 1e-9 and shift == pytest.approx(0.5, abs=0.02)
    assert judge(atoms, stretched)[:3] == pytest.approx([0, 0, 0.004], abs=1e-9)


def test_shear_beyond_the_limit_is_not_hidden_by_equal_volume():
    atoms, sheared = bulk("Cu"), bulk("Cu")
    sheared.set_cell(atoms.cell @ np.diag([1.011, 1 / 1.011, 1]), scale_atoms=True)
    assert judge(atoms, sheared) is None


def test_equal_radii_do_not_merge_elements():
    atoms = planting.spaced(np.random.default_rng(0), [5, 6, 7], ["Co", "Ni", "Ni", "Co", "O"])
    swapped = atoms.copy()
    swapped.symbols[:2] = "NiCo"
    assert judge(bulk("Co", "fcc", 3.53), bulk("Ni", "fcc", 3.53)) is None
    assert judge(atoms, swapped) is None


def test_quartz_hands():
    left, right = (
        ase.io.read(SAMPLES / f"crystals/quartz_{hand}.cif") for hand in ("left", "right")
    )
    assert judge(left, right)[4] == 1
    assert judge(left, right, keep_mirrors=True) is None
    assert judge(left, rewritten(np.random.default_rng(0), left, 2), keep_mirrors=True)[4] == 0


def test_scale_free():
    assert judge(bulk("Cu", "fcc", 3.6), bulk("Cu", "fcc", 4.4, cubic=True)) is None
    assert (
        judge(bulk("Cu", "fcc", 3.6), bulk("Cu", "fcc", 4.4, cubic=True), scale_free=True)
        is not None
    )
    assert judge(bulk("Cu", "fcc", 3.6), bulk("Cu", "bcc", 3.6), scale_free=True) is None


@each_family
def test_psi_alone_finds_twins_too(family):
    for seed in range(8):
        assert (
            judge(*planting.crystal_twins(np.random.default_rng(seed), family), match="psi")
            is not None
        )


def on_a_line(symbols, places, period):
    return ase.Atoms(symbols, [(0, 0, z) for z in places], cell=[2.5, 2.7, period], pbc=True)


@pytest.mark.parametrize(
    ("radii", "merged"),
    [
        ("alvarez", True),
        ("bondi", False),
        ("covalent", False),
        ("zero", True),
        ("neighbor", True),
        ((("Co", 1.0),), False),
    ],
)
def test_radii_decide_what_psi_alone_can_see(radii, merged):
    """Alvarez gives cobalt and nickel one radius."""
    a, b = on_a_line("CoNiO", [0, 2, 5], 11), on_a_line("NiCoO", [0, 2, 5], 11)
    assert judge(a, b, radii=radii) is None
    assert (judge(a, b, match="psi", radii=radii, tolerance=0.005) is not None) == merged


@each_limit
@pytest.mark.parametrize(
    "base", [bulk("Cu"), bulk("Si"), bulk("NaCl", "rocksalt", 5.6), bulk("Mg")]
)
def test_large_supercells_too_noisy_to_reduce_for_sure(base, limits):
    rng, tolerance = np.random.default_rng(0), limits["tolerance"]
    noisy = rewritten(rng, base.repeat((6, 5, 4)), 1, 0.7 * tolerance)
    assert (
        judge(noisy, rewritten(rng, noisy, 2, 0.45 * tolerance, limits["strain"] / 2), **limits)
        is not None
    )
    one, other = (
        rewritten(rng, base.repeat(shape), 1, 0.24 * tolerance) for shape in ((6, 5, 4), (4, 4, 7))
    )
    assert judge(one, other, **limits) is not None
