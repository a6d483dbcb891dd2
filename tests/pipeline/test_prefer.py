import itertools
import shutil

import ase.io
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

import psi_pipeline
from psi_pipeline.errors import UsageError
from tests.helpers import PUBLIC, STRUCTURES, needs_public_data, run


def write_lengths(path, rows):
    """From {id: (length, score)}. Records match when their lengths are within 2, at tolerance 1."""
    lines = (f"{name},0,{n},1000,{score}\n" for name, (n, score) in rows.items())
    path.write_text("id,start,end,period,score\n" + "".join(lines))
    return path


def by_definition(files, sign=1):
    """Each duplicate's kept id, from one pass in the preferred order."""
    rows = [(name, *row) for file in sorted(files) for name, row in files[file].items()]
    kept, pairs = [], {}
    for name, n, _ in sorted(rows, key=lambda row: np.inf if row[2] == "" else sign * row[2]):
        if match := next((other for other, m in kept if abs(m - n) <= 2), None):
            pairs[name] = match
        else:
            kept.append((name, n))
    return pairs


def copper(a, energy=None, repeats=1):
    atoms = bulk("Cu", "fcc", a) * (repeats, 1, 1)
    if energy is not None:
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


@pytest.mark.parametrize("prefer, sign", [("min:score", 1), ("max:score", -1)])
@pytest.mark.slow
def test_a_changing_folder_always_equals_one_pass(tmp_path, prefer, sign):
    rng, folder, files = np.random.default_rng(sign + 1), tmp_path / "in", {}
    folder.mkdir()

    def score():
        return "" if rng.random() < 0.1 else int(rng.integers(-4, 5))

    for step in range(14):
        name = f"f{rng.integers(5)}"
        if name in files and len(files) > 1 and rng.random() < 0.3:
            rows = files.pop(name)
            if rng.random() < 0.5:
                (folder / f"{name}.csv").unlink()
            else:
                files[f"{step}moved"] = rows
                (folder / f"{name}.csv").rename(folder / f"{step}moved.csv")
        else:
            old = files.get(name, {}).items()
            rows = {k: (n, score() if rng.random() < 0.2 else s) for k, (n, s) in old}
            new = {f"{step}-{i}": (int(rng.integers(1, 60)), score()) for i in range(8)}
            files[name] = new | {k: row for k, row in rows.items() if rng.random() < 0.8}
            write_lengths(folder / f"{name}.csv", files[name])
        options = {"time_tolerance": 1, "prefer": prefer, "prune": True, "partition_size": 1}
        out = run(tmp_path / "out", folder, **options)
        assert out.pairs == by_definition(files, sign), step
        assert len(out.records) == sum(map(len, files.values()))
    assert len(out.pairs) > 10


def test_displacement_runs_along_a_chain_of_blocks(tmp_path):
    """Each cell matches only its neighbours, so a better first one changes every verdict."""
    chain = [copper(3 * 1.007**i, energy=i) for i in range(40)]
    for i, atoms in enumerate(chain):
        atoms.info["id"] = f"c{i}"
    ase.io.write(tmp_path / "rest.extxyz", chain[1:])
    ase.io.write(tmp_path / "first.extxyz", chain[0])
    options = {"prefer": "min:energy", "partition_size": 2}
    out = run(tmp_path / "out", tmp_path / "rest.extxyz", **options)
    assert out.pairs == {f"c{i + 1}": f"c{i}" for i in range(1, 39, 2)}
    out = run(tmp_path / "out", tmp_path / "first.extxyz", **options)
    assert out.pairs == {f"c{i + 1}": f"c{i}" for i in range(0, 40, 2)}
    out = run(tmp_path / "out", tmp_path / "rest.extxyz", prune=True, **options)
    assert out.pairs == {f"c{i + 1}": f"c{i}" for i in range(1, 39, 2)}


def test_an_update_compares_only_in_the_blocks_that_it_touches(tmp_path):
    frames = [copper(3 * 1.2 ** (i % 8), energy=-i) for i in range(80)]
    ase.io.write(tmp_path / "many.extxyz", frames)
    ase.io.write(tmp_path / "one.extxyz", copper(3, energy=-100))
    first = run(tmp_path / "out", tmp_path / "many.extxyz", prefer="min:energy").summary.counts
    out = run(tmp_path / "out", tmp_path / "one.extxyz", prefer="min:energy")
    assert "one" in out.kept and len(out.kept) == 8
    assert out.summary.counts.pairs_confirmed <= 20 < 72 <= first.pairs_confirmed


def test_the_lowest_of_a_search_stays(tmp_path):
    out = run(tmp_path / "out", STRUCTURES / "runs.extxyz", prefer="min:energy")
    assert "m-low" in out.kept and set(out.pairs.values()) == {"m-low"}


def test_either_energy_gives_the_other(tmp_path):
    small, large = copper(3.6, -3.5), copper(3.6, -6.0, repeats=2)
    for prefer, stays in (("min:energy", [False, True]), ("min:energy_per_atom", [True, False])):
        assert psi_pipeline.deduplicate([small, large], prefer=prefer)["keep"].tolist() == stays
    for name, atoms in (("a", small), ("b", large)):
        ase.io.write(tmp_path / f"{name}.cif", atoms)
    cifs = [(tmp_path / f"{name}.cif").read_text() for name in "ab"]
    table = pd.DataFrame({"id": ["a", "b"], "cif": cifs, "energy": [-3.5, -6.0]})
    table.to_csv(tmp_path / "rows.csv", index=False)
    out = run(tmp_path / "out", tmp_path / "rows.csv", prefer="min:energy_per_atom")
    assert out.kept == ["a"] and sorted(out.records["value"]) == [-3.5, -3.0]


def test_cif_tags_with_uncertainties(tmp_path):
    for name, r in (("a", "0.051(3)"), ("b", "?"), ("c", "0.0490"), ("d", "good")):
        ase.io.write(path := tmp_path / f"{name}.cif", copper(3.6))
        path.write_text(path.read_text() + f"\n_refine_ls_R_factor_gt {r}\n")
    out = run(tmp_path / "out", *tmp_path.glob("*.cif"), prefer="min:_refine_ls_R_factor_gt")
    values = out.records.sort_values("source")
    assert values["keep"].tolist() == [False, False, True, False]
    np.testing.assert_equal(values["value"].to_numpy(), [0.051, np.nan, 0.049, np.nan])
    assert ["'good'" in text for text in values["warnings"]] == [False, False, False, True]


def test_a_record_of_events_has_the_best_of_its_rows():
    rows = pd.DataFrame(
        {
            "id": ["a", "a", "b", "b"],
            "start": ["08:00", "12:00"] * 2,
            "edited": ["2025-03-01", "2025-01-01", "2025-02-01", "2025-04-01T10:00"],
        }
    )
    assert psi_pipeline.deduplicate(rows, prefer="max:edited")["keep"].tolist() == [False, True]
    assert psi_pipeline.deduplicate(rows, prefer="min:edited")["keep"].tolist() == [True, False]


def test_wrong_names_are_errors(tmp_path):
    with pytest.raises(UsageError, match=r"--prefer min:enthalpy: no record has .*energy"):
        run(tmp_path / "out", STRUCTURES / "runs.extxyz", prefer="min:enthalpy")
    with pytest.raises(UsageError, match="min:NAME or max:NAME"):
        run(tmp_path / "out", STRUCTURES / "runs.extxyz", prefer="energy")


def test_last_frames(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, end in (("a", -3.0), ("b", -3.1)):
        ase.io.write(folder / f"{name}.traj", [copper(4.0, 0), copper(3.8, -2), copper(3.6, end)])
    ase.io.write(folder / "set.db", [copper(5.0, 1), copper(5.5, 2)])  # no trajectory
    ase.io.write(cut := folder / "cut.extxyz", [copper(6.0, 0, 2), copper(6.5, 0, 2)])
    cut.write_text("".join(cut.read_text().splitlines(True)[:-1]))
    out = run(tmp_path / "out", folder, frames="last", prefer="min:energy")
    assert out.pairs == {"a": "b"} and len(out.records) == 4
    assert out.rejects["source"].tolist() == [str(cut)]


def test_unique_and_novel(tmp_path):
    known = write_lengths(tmp_path / "known.csv", {"k": (10, 0)})
    new = {"a": (10, 2), "b": (11, 1), "c": (30, 2), "d": (31, 1), "e": (50, 0)}
    new = write_lengths(tmp_path / "new.csv", new)
    database = run(tmp_path / "db", known, time_tolerance=1)
    assert database.runs["unique_rate"].tolist() == [1] and database.runs["novel_rate"].isna().all()
    options = {"command": "check", "against": str(database.folder), "time_tolerance": 1}
    for prefer, unique in ((None, "ace"), ("min:score", "bde")):
        out = run(tmp_path / "check", new, prefer=prefer, **options)
        assert out.kept == list("cde") and out.pairs == {"a": "k", "b": "k"}
        assert sorted(out.records.query("unique")["id"]) == list(unique)
        assert out.records["unique_key"].nunique() == 3
    rates = out.runs.sort_values("run").iloc[-1]
    assert rates[["unique_rate", "novel_rate", "unique_novel_rate"]].tolist() == [0.6, 0.6, 0.4]
    assert (
        "Unique: 60.0% (3); novel: 60.0% (3); unique and novel: 40.0% (2)." in out.summary.lines()
    )

    from psi_pipeline.report.page import write_report

    shutil.rmtree(database.folder)
    write_report(str(out.folder))
    assert "known.csv" in (out.folder / "report.html").read_text()


@needs_public_data
@pytest.mark.slow
def test_carbon_in_batches_of_any_order(tmp_path):
    rows = pd.read_csv(PUBLIC / "carbon_24_test.csv", dtype=str)
    files = [tmp_path / f"{i}.csv" for i in range(3)]
    for i, file in enumerate(files):
        rows[i::3].to_csv(file, index=False)
    once = run(tmp_path / "once", *files, prefer="min:energy_per_atom")
    energy = dict(zip(rows["material_id"], rows["energy_per_atom"].astype(float)))
    assert len(once.pairs) > 500 and all(energy[a] >= energy[b] for a, b in once.pairs.items())
    for i, order in enumerate(itertools.permutations(files)):
        for file in order:
            grown = run(tmp_path / f"grown{i}", file, prefer="min:energy_per_atom")
        assert grown.pairs == once.pairs
