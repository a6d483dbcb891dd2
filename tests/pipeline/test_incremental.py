import os
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from ase.build import bulk

from psi_pipeline.errors import PsiError, UsageError
from tests.helpers import SAMPLES, run, write_events, write_structures


def lengths(path, **named):
    """Records that match when their lengths are within 2, at a tolerance of 1."""
    return write_events(path, {name: (1000, [(0, length)]) for name, length in named.items()})


def assert_promises(out, truth):
    records = out.records.set_index("key")
    assert sorted(records["id"]) == sorted(truth) and records.index.is_unique
    assert records.loc[records["kept_key"], "keep"].all()
    assert (
        set(out.duplicates["key"]) == set(records.query("not keep").index)
        and out.duplicates["key"].is_unique
    )
    assert sorted(out.fingerprints["key"]) == sorted(records.index)
    assert all(abs(truth[a] - truth[b]) <= 2 for a, b in out.pairs.items())
    assert np.all(np.diff(sorted(truth[name] for name in out.kept)) > 2)


def test_batches_give_the_groups_of_one_run(tmp_path):
    rng, files = np.random.default_rng(0), []
    for batch in range(4):
        crystals = {
            f"c{batch}-{i}": bulk("Cu", "fcc", 3 * 1.0031 ** rng.integers(90)) for i in range(25)
        }
        files.append(write_structures(tmp_path / f"{batch}.jsonl", crystals))
        files.append(
            lengths(
                tmp_path / f"{batch}.csv", **{f"e{batch}-{i}": rng.integers(99) for i in range(25)}
            )
        )
        stepwise = run(tmp_path / "steps", *files[-2:], time_tolerance=1)
    at_once = run(tmp_path / "once", *reversed(files), time_tolerance=1)
    pd.testing.assert_frame_equal(
        *(o.duplicates.sort_values("key", ignore_index=True) for o in (stepwise, at_once))
    )
    assert len(at_once.pairs) > 100


@pytest.mark.slow
def test_random_adding_changing_and_pruning(tmp_path):
    rng, folder, files = np.random.default_rng(1), tmp_path / "in", {}
    folder.mkdir()
    before, truth = pd.DataFrame(columns=["id", "key", "keep"]), {}
    for step in range(25):
        name = f"f{rng.integers(5)}"
        if name in files and len(files) > 1 and rng.random() < 0.25:
            del files[name]
            (folder / f"{name}.csv").unlink()
        else:
            rows = {
                id_: n + (rng.random() < 0.2)
                for id_, n in files.get(name, {}).items()
                if rng.random() < 0.8
            }
            files[name] = {f"{name}-{step}-{i}": int(rng.integers(70)) for i in range(6)} | rows
            lengths(folder / f"{name}.csv", **files[name])
        old, truth = truth, {id_: n for rows in files.values() for id_, n in rows.items()}
        out = run(tmp_path / "out", folder, time_tolerance=1, prune=True, partition_size=1)
        assert_promises(out, truth)
        same = before[[old[id_] == truth.get(id_) for id_ in before["id"]]] if old else before
        assert set(same["key"]) <= set(out.records["key"])
        assert set(same[same["keep"].astype(bool)]["id"]) <= set(out.kept)
        before = out.records


def test_a_new_batch_never_displaces_and_unchanged_sources_are_not_read(tmp_path):
    shutil.copy(SAMPLES / "crystals/salt.cif", tmp_path / "z.cif")
    run(tmp_path / "out", tmp_path)
    shutil.copy(SAMPLES / "crystals/salt.cif", tmp_path / "a.cif")
    out = run(tmp_path / "out", tmp_path)
    assert out.pairs == {"a": "z"} and out.summary.counts.read == 1
    assert run(tmp_path / "out", tmp_path).summary.failure is None
    assert list(out.runs["read"]) == [1, 1, 0]


def test_other_spellings_of_a_path(tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(SAMPLES / "crystals/salt.cif", folder)
    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "alias.cif").symlink_to(folder / "salt.cif")
    run(tmp_path / "out", folder)
    monkeypatch.chdir(folder)
    os.utime("salt.cif")
    out = run(
        "../out", ".", "../link/", "../in/./salt.cif", "../alias.cif", f"file://{folder}/salt.cif"
    )
    assert list(out.records["id"]) == ["salt"]


def test_records_go_only_when_pruned_and_never_when_out_of_reach(tmp_path):
    (folder := tmp_path / "in").mkdir()
    first, _ = lengths(folder / "1.csv", a=5), lengths(folder / "2.csv", b=5, c=5)
    run(tmp_path / "out", folder)
    first.write_text("garbage")
    assert len(run(tmp_path / "out", folder, prune=True).rejects) == 1
    first.unlink()
    assert run(tmp_path / "out", folder).kept == ["a"]
    assert run(tmp_path / "out", first, folder / "2.csv", prune=True).kept == ["a"]
    folder.rename(tmp_path / "away")
    for _ in ("missing", "empty, as a mount point is"):
        out = run(tmp_path / "out", folder, prune=True)
        assert out.summary.failure and len(out.records) == 3
        with pytest.raises(PsiError, match="old tables stand"):
            run(tmp_path / "out", folder, rebuild=True)
        folder.mkdir(exist_ok=True)
    (tmp_path / "away/2.csv").rename(folder / "2.csv")
    out = run(tmp_path / "out", folder, prune=True)
    assert out.pairs == {"c": "b"} and out.rejects.empty


def test_a_pruned_crystal_frees_its_duplicates(tmp_path):
    shutil.copytree(SAMPLES / "crystals", tmp_path / "in")
    run(tmp_path / "out", tmp_path / "in", densities=2)
    (tmp_path / "in/diamond.cif").unlink()
    run(tmp_path / "out", tmp_path / "in", prune=True, densities=2).assert_same(
        run(tmp_path / "new", tmp_path / "in", densities=2)
    )


def test_settings(tmp_path):
    run(tmp_path, SAMPLES)
    with pytest.raises(UsageError, match="keep-mirrors"):
        run(tmp_path, SAMPLES, keep_mirrors=True)
    out = run(tmp_path, SAMPLES, densities=3)
    assert len(out.densities) == 3 * len(out.fingerprints) and out.summary.counts.read == 0
    (mine := tmp_path / "records/_notes.txt").write_text("mine")
    out = run(tmp_path, SAMPLES / "crystals", keep_mirrors=True, rebuild=True)
    assert (
        len(out.records) == 13
        and "quartz_right" in out.kept
        and out.densities.empty
        and mine.exists()
    )


def test_check_says_what_the_database_has_and_leaves_it_alone(tmp_path):
    database = run(
        tmp_path / "db",
        lengths(tmp_path / "old.csv", a=5, b=50),
        SAMPLES / "crystals",
        time_tolerance=1,
    )
    files = {path: path.read_bytes() for path in database.folder.rglob("*") if path.is_file()}
    new = lengths(tmp_path / "new.csv", x=6, y=20, z=20)
    write_structures(tmp_path / "new.jsonl", {"gem": bulk("C"), "iron": bulk("Fe")})
    out = run(
        tmp_path / "out",
        new,
        tmp_path / "new.jsonl",
        command="check",
        against=str(database.folder),
        time_tolerance=1,
    )
    assert out.pairs == {"x": "a", "gem": "diamond"} and out.kept == ["iron", "y", "z"]
    assert set(out.duplicates["kept_key"]) <= set(database.records["key"])
    assert files == {
        path: path.read_bytes() for path in database.folder.rglob("*") if path.is_file()
    }


def test_a_moved_record_does_not_stay_the_duplicate_of_its_old_self(tmp_path):
    (inbox := tmp_path / "in/inbox").mkdir(parents=True)
    table, rows = lengths(inbox / "a.csv", a=5), lengths(tmp_path / "in/rows.csv", b=50)

    def pack(name):
        with zipfile.ZipFile(tmp_path / "in/z.zip", "w") as bundle:
            bundle.write(SAMPLES / "crystals/salt.cif", name)
            bundle.writestr("empty.cif", "")

    pack("old.cif")
    run(tmp_path / "out", tmp_path / "in")
    pack("new.cif")
    table.rename(tmp_path / "in/sorted.csv")
    shutil.copy(rows, tmp_path / "in/archive.csv")
    lengths(rows)
    assert "--prune" in " ".join(run(tmp_path / "out", tmp_path / "in").summary.lines())
    out = run(tmp_path / "out", tmp_path / "in", prune=True)
    assert out.kept == ["a", "b", "new"] and out.pairs == {}
