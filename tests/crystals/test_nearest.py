import itertools

import numpy as np
import pandas as pd
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.optimize import minimize

import psi_pipeline
from psi_pipeline.errors import UsageError
from tests import planting
from tests.helpers import PUBLIC, SAMPLES, needs_public_data, run, write_structures

_WHOLE = np.array(list(itertools.product((-1, 0, 1), repeat=9))).reshape(-1, 3, 3)
UNIMODULAR = _WHOLE[np.abs(np.rint(np.linalg.det(_WHOLE))) == 1]


def least_radius(steps, cells):
    """Of a ball around fractional steps, in the cell where that is largest."""

    def room(x):
        return x[3] - np.concatenate([(((steps - x[:3]) @ c) ** 2).sum(axis=1) for c in cells])

    start = np.append(steps.mean(axis=0), 1)
    constraint = {"type": "ineq", "fun": room}
    return minimize(lambda x: x[3], start, constraints=constraint, tol=1e-12).x[3] ** 0.5


def score_by_definition(a, b):
    """For crystals with one site of each element, in any order."""
    cells = [np.array(each.cell.minkowski_reduce()[0]) for each in (a, b)]
    mine, theirs = (
        each.positions[np.argsort(each.numbers)] @ np.linalg.inv(cell)
        for each, cell in zip((a, b), cells)
    )
    stretches = np.linalg.svd(np.linalg.inv(cells[0]) @ UNIMODULAR @ cells[1], compute_uv=False)
    strains, best = np.maximum(stretches[:, 0], 1 / stretches[:, 2]) - 1, np.inf
    for matrix, strain in zip(UNIMODULAR[strains < 0.1], strains[strains < 0.1]):
        steps = theirs - mine @ matrix
        steps = steps - steps[0] - np.rint(steps - steps[0])
        if np.linalg.norm(steps @ cells[1], axis=1).max() < 1:
            radius = least_radius(steps, (cells[1], np.linalg.inv(matrix) @ cells[0]))
            best = min(best, max(radius / 0.05, strain / 0.01))
    return best


@pytest.mark.slow
def test_neighbours_are_those_of_the_definition():
    rng = np.random.default_rng(0)
    sites = [[0, 0, 0], [0.5, 0.45, 0.1], [0.1, 0.5, 0.55], [0.6, 0.05, 0.5]]
    base = Atoms("LiNaOF", scaled_positions=sites, cell=[4, 4.1, 4.3, 88, 93, 95], pbc=True)

    def variant():
        atoms = planting.rewritten(rng, base, 1, rng.uniform(0.1, 0.3), rng.uniform(0, 0.03))
        atoms.positions *= rng.choice([-1, 1])
        return atoms

    database, queries = [variant() for _ in range(15)], [variant() for _ in range(12)]
    kept = np.flatnonzero(psi_pipeline.deduplicate(database)["keep"])
    found = psi_pipeline.nearest(queries, database, count=3)
    for name, rows in found.groupby("id"):
        scores = {str(i): score_by_definition(database[i], queries[int(name)]) for i in kept}
        assert rows["rank"].tolist() == [1, 2, 3]
        np.testing.assert_allclose(rows["score"], sorted(scores.values())[:3], rtol=0.03)
        np.testing.assert_allclose(rows["score"], rows["neighbor_id"].map(scores), rtol=0.03)
    assert len(found) == 36 and found["mirrored"].nunique() == 2


@pytest.mark.parametrize("family", [planting.triclinic, planting.cubic])
def test_a_noisy_supercell_is_measured_at_its_noise(family):
    rng = np.random.default_rng(1)
    for _ in range(15):
        base = family(rng, 0.05)
        copy = planting.rewritten(rng, base, rng.choice([2, 3, 4]), 0.12, 0.02)
        [row] = psi_pipeline.nearest([copy], [base]).itertuples()
        assert row.score <= 0.12 * 1.02 / 0.05 + 1e-3
        assert row.score == pytest.approx(max(row.distance / 0.05, row.strain / 0.01))


def test_one_displaced_atom_is_named():
    salt = bulk("NaCl", "rocksalt", 5.64, cubic=True)
    moved = salt.copy()
    moved.positions[1] += [0, 0.3, 0]
    [row] = psi_pipeline.nearest([moved], [salt]).itertuples()
    assert row.distance == pytest.approx(0.15, abs=1e-3) and not row.mirrored
    verdict = psi_pipeline.compare(salt, moved)
    assert not verdict.duplicate and "3.00 times the limits" in str(verdict)
    assert "Cl at (2.82, 0.3, 0) Å in the second moved 0.300 Å." in verdict.changes


def test_prototypes_reach_and_within():
    known = {name: bulk(*name.split(), a=4.5) for name in ("MgO rocksalt", "CsCl cesiumchloride")}
    query = {"salt": bulk("NaCl", "rocksalt", 5.64)}
    assert psi_pipeline.nearest(query, known).empty
    found = psi_pipeline.nearest(query, known, any_elements=True, scale_free=True)
    assert found["neighbor_id"].tolist() == ["MgO rocksalt"]
    pair = [bulk("Cu", "fcc", a) for a in (3.6, 3.78)]
    assert psi_pipeline.nearest(pair)["score"].tolist() == pytest.approx([5, 5])
    assert psi_pipeline.nearest(pair, reach=4).empty
    for i, atoms in enumerate(pair):
        atoms.info["phase"] = i
    assert psi_pipeline.nearest(pair, within="phase").empty


def test_the_command_leaves_out_the_own_group_and_changes_no_database(tmp_path, monkeypatch):
    monkeypatch.setattr("psi_pipeline.pipeline.stages.search._FEWEST_QUERIES", 1)
    edges = {"a": 3.6, "twin": 3.61, "b": 3.7, "c": 3.9, "far": 5.0}
    file = write_structures(
        tmp_path / "in.jsonl", {k: bulk("Cu", "fcc", a) for k, a in edges.items()}
    )
    for size in (1, 20_000):
        out = run(tmp_path / "near", file, command="nearest", count=2, partition_size=size)
        found = out.nearest.sort_values("rank").groupby("id")["neighbor_id"].apply(list).to_dict()
        assert found == {"a": ["b", "c"], "twin": ["b", "c"], "b": ["a", "c"], "c": ["b", "a"]}
        assert "1 with no neighbour" in out.summary.lines()[0]
    database = run(tmp_path / "db", file).folder
    before = {path: path.stat().st_mtime_ns for path in database.rglob("*")}
    out = run(tmp_path / "near", file, command="nearest", against=str(database))
    assert out.nearest.set_index("id")["neighbor_id"]["twin"] == "a" and len(out.nearest) == 5
    assert before == {path: path.stat().st_mtime_ns for path in database.rglob("*")}
    in_memory = psi_pipeline.nearest([bulk("Cu", "fcc", 3.85)], database)
    assert in_memory["neighbor_id"].tolist() == ["c"]
    with pytest.raises(UsageError, match="neither can be 0"):
        run(tmp_path / "zero", SAMPLES / "crystals", command="nearest", strain=0)


@needs_public_data
@pytest.mark.slow
def test_disguised_carbon_finds_its_origin(tmp_path):
    from benchmarks.inputs import atoms_of

    rng, database = np.random.default_rng(0), run(tmp_path, PUBLIC / "carbon_24_test.csv")
    texts = pd.read_csv(PUBLIC / "carbon_24_test.csv").set_index("material_id")["cif"]
    queries = {
        name: planting.rewritten(rng, atoms_of(texts[name]), rng.choice([1, 2, 3]), 0.12, 0.02)
        for name in database.kept[::2]
    }
    found = psi_pipeline.nearest(queries, database.folder, count=10)
    assert (found["id"] == found["neighbor_id"]).sum() >= 0.98 * len(queries)
