import itertools
import math

import numpy as np
import pytest
import spglib
from ase.build import bulk

from psi_pipeline.crystals import lattice
from psi_pipeline.crystals.projection import fingerprints
from psi_pipeline.crystals.radii import element_radii, site_radii
from psi_pipeline.crystals.species import SpeciesBook
from tests import planting
from tests.helpers import prepared


def test_widest_planes_against_brute_force():
    rng = np.random.default_rng(0)
    millers = np.array(
        [
            h
            for h in itertools.product(range(-9, 10), repeat=3)
            if h > (0, 0, 0) and math.gcd(*h) == 1
        ]
    )
    for _ in range(60):
        cell = (np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))) * rng.choice([2, 3, 20], (3, 1))
        truth = np.sort(1 / np.linalg.norm(millers @ np.linalg.inv(cell).T, axis=1))[::-1]
        skewed = planting.supercell_matrix(rng, 1) @ cell
        found, spacings = lattice.widest_planes(np.eye(3), skewed, 8)
        np.testing.assert_allclose(spacings, truth[:8])
        np.testing.assert_allclose(
            1 / np.linalg.norm(found @ np.linalg.inv(skewed).T, axis=1), spacings
        )


@pytest.mark.parametrize(
    ("diagonal", "subgroups"), [((2, 2, 2), 16), ((1, 12, 1), 6), ((4, 4, 4), 129), ((2, 4, 2), 27)]
)
def test_lattices_between_are_the_subgroups(diagonal, subgroups):
    shear = planting.supercell_matrix(np.random.default_rng(0), 1)
    assert (
        len(lattice.lattices_between(np.eye(3), (np.diag(diagonal) @ shear).astype(float)))
        == subgroups
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "family", [planting.triclinic, planting.cubic, planting.slab, planting.alloy]
)
def test_primitive_cells_agree_with_spglib(family):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        atoms = planting.rewritten(rng, family(rng, 0.05), rng.integers(1, 7), noise=0.003)
        primitive = spglib.find_primitive(
            (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers), 0.03
        )
        assert fingerprints(prepared([atoms]))[0][1] == len(primitive[2])


def test_rock_salt_projects_as_expected():
    offsets, starts, lengths, periods = fingerprints(
        prepared([bulk("NaCl", "rocksalt", 5.64, cubic=True)])
    )
    np.testing.assert_allclose(periods, [5.64 / 3**0.5] * 4 + [2.82] * 3)
    np.testing.assert_allclose(np.sort(lengths[: offsets[1]]), [2 * 1.82, 2 * 2.5])
    centres = starts + lengths / 2
    assert abs(centres[0] - centres[1]) % periods[0] == pytest.approx(periods[0] / 2)


@pytest.mark.parametrize(
    ("name", "carbon"), [("alvarez", 1.77), ("bondi", 1.7), ("covalent", 0.76)]
)
def test_every_element_has_a_radius(name, carbon):
    radii = element_radii(name)
    assert (
        len(radii) == 119 and radii[6] == carbon and np.all((radii[1:] > 0.2) & (radii[1:] < 3.6))
    )


def test_a_mixed_site_has_the_weighted_radius():
    book = SpeciesBook()
    code = book.code({6: 0.25, 8: 0.5}, "site", [])
    assert site_radii(np.array([code]), book, "alvarez")[0] == pytest.approx((1.77 + 2 * 1.5) / 3)
