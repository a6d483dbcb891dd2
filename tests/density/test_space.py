import numpy as np
import pytest

from psi_pipeline import PeriodicSequence, space_densities
from tests.helpers import SAMPLES, run
from tests.planting import rewritten, triclinic

LATTICES = {  # nearest neighbours 1 apart: cell, how many, and up to where no three balls meet
    "square": (np.eye(2), 4, 0.5**0.5),
    "hexagonal": ([[1, 0], [0.5, 0.75**0.5]], 6, 3**-0.5),
    "cubic": (np.eye(3), 6, 0.5**0.5),
    "fcc": ((1 - np.eye(3)) / 2**0.5, 12, 3**-0.5),
}


@pytest.mark.parametrize("name", LATTICES)
def test_closed_forms(name):
    cell, neighbours, end = LATTICES[name]
    found = space_densities(cell, max_t=end, max_k=3)
    t, r = found.t, np.maximum(found.t, 0.5)
    if len(cell) == 2:
        ball, lens = np.pi * t**2, 2 * r**2 * np.arccos(0.5 / r) - np.sqrt(r**2 - 0.25)
    else:
        ball, lens = 4 / 3 * np.pi * t**3, np.pi * (4 * r + 1) * (2 * r - 1) ** 2 / 12
    twice = neighbours / 2 * lens / abs(np.linalg.det(cell))
    once = ball / abs(np.linalg.det(cell)) - 2 * twice
    assert found.error.max() <= 0.001
    assert np.all(
        np.abs(found.psi - [1 - once - twice, once, twice, 0 * t]).max(axis=1) <= found.error
    )


def test_one_dimension_agrees_with_the_exact_curves():
    centers, radii = [0, 1, 1.5, 2.2], [0.25, 0, 0.9, 0.1]
    found, exact = (
        space_densities([[3]], centers, radii),
        PeriodicSequence.from_centers(centers, radii, 3),
    )
    truth = [[exact.psi(k, t) for t in found.t] for k in range(9)]
    assert np.all(np.abs(found.psi - truth).max(axis=1) <= found.error)


def test_mean_cover_is_the_balls_volume():
    rng = np.random.default_rng(0)
    cell, radii = np.diag([5.0, 6, 7]) + rng.random((3, 3)), rng.uniform(0.3, 2, 8)
    found = space_densities(cell, rng.random((8, 3)) @ cell, radii, max_k=14, max_t=1.0, steps=5)
    volume = (4 / 3 * np.pi * (radii + found.t[:, None]) ** 3).sum(axis=1) / np.linalg.det(cell)
    np.testing.assert_allclose(found.psi.sum(axis=0), 1)
    assert np.abs(np.arange(15) @ found.psi - volume).max() <= found.error.sum()


def test_any_cell_gives_the_same_curves_and_a_rerun_the_same_values():
    rng = np.random.default_rng(1)
    atoms = triclinic(rng)
    skewed = rewritten(rng, atoms, 3, noise=1e-4)
    skewed.set_cell(np.array([[1, 40, -25], [0, 1, 31], [0, 0, 1]]) @ skewed.cell)
    first, second = space_densities(atoms), space_densities(skewed)
    assert np.all(
        np.abs(first.psi - second.psi).max(axis=1) <= np.maximum(first.error, second.error) * 1.5
    )
    assert first.psi.std(axis=1).min() > 0.001
    np.testing.assert_array_equal(space_densities(atoms).psi, first.psi)


def test_the_command_writes_one_grid_and_rejects_events(tmp_path):
    out = run(
        tmp_path,
        SAMPLES / "crystals",
        SAMPLES / "events",
        command="density",
        accuracy=0.005,
        radii="covalent",
    )
    table = out.space_densities
    assert len(table) == 13 * 9 and table["error"].max() <= 0.005
    assert {tuple(t) for t in table["t"]} == {tuple(np.linspace(0, 3, 61))}
    diamond = table.query("id == 'diamond' and k == 0").iloc[0]
    assert diamond["psi"][0] == pytest.approx(
        1 - 8 * 4 / 3 * np.pi * 0.76**3 / 3.567**3, abs=diamond["error"]
    )
    assert out.rejects["reason"].str.contains("--densities").tolist() == [True, True]
