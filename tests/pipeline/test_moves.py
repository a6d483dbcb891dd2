"""Files that move or vanish, and warnings that come and go."""

import shutil

import fsspec
import pandas as pd
import pytest

from tests.helpers import SAMPLES, run, write_events

GONE = "kept record is gone"


def verdicts(out):
    return out.records.sort_values("id")[
        ["id", "keep", "run", "warnings"]
    ].values.tolist(), out.pairs


@pytest.mark.parametrize("prune", [False, True])
def test_a_moved_folder_keeps_its_places_and_verdicts(tmp_path, prune):
    shutil.copytree(SAMPLES / "crystals", tmp_path / "in/z")
    run(tmp_path / "out", tmp_path / "in", partition_size=4)
    shutil.copytree(SAMPLES / "events", tmp_path / "in/a")
    shutil.copy(
        SAMPLES / "crystals/salt.cif", tmp_path / "in/a/again.cif"
    )  # sorts first, came later
    before = verdicts(run(tmp_path / "out", tmp_path / "in", partition_size=4))
    (tmp_path / "in").rename(tmp_path / "moved")
    out = run(tmp_path / "out", tmp_path / "moved", partition_size=4, prune=prune)
    assert verdicts(out) == before and out.pairs["again"] == "salt"
    assert out.records["source"].str.contains("/moved/").all()
    assert set(out.records["kept_key"]) == set(out.records.query("keep")["key"])
    counts = out.summary.counts
    assert (counts.added, counts.removed, counts.sources_missing) == (0, 0, 0)
    assert sorted(out.fingerprints["key"].unique()) == sorted(out.records["key"])
    assert run(tmp_path / "out", tmp_path / "moved").summary.counts.read == 0


def test_a_renamed_kept_file_stays_kept_under_its_new_id(tmp_path):
    shutil.copytree(SAMPLES / "crystals", folder := tmp_path / "in")
    run(tmp_path / "out", folder)
    (folder / "diamond.cif").rename(folder / "zz.cif")
    out = run(tmp_path / "out", folder)
    assert (out.pairs["diamond_cubic"], out.pairs["diamond_tripled"]) == ("zz", "zz")
    assert len(out.records) == 13 and not any(out.warnings.values())


def test_a_table_with_the_same_times_under_other_ids_has_not_moved(tmp_path):
    first = write_events(tmp_path / "1.csv", {"a": (9, [(0, 1)])})
    run(tmp_path / "out", first)
    first.unlink()
    out = run(tmp_path / "out", write_events(tmp_path / "2.csv", {"b": (9, [(0, 1)])}))
    assert out.pairs == {"b": "a"} and GONE in out.warnings["b"]


@pytest.mark.parametrize("remote", [False, True])
def test_duplicates_of_a_vanished_record_say_so_while_it_is_gone(tmp_path, remote):
    inbox = f"{'memory://' * remote}{tmp_path}/in"
    fs, path = fsspec.core.url_to_fs(inbox)
    fs.mkdirs(path)

    def put(name, sample):
        fs.pipe_file(f"{path}/{name}", (SAMPLES / "crystals" / sample).read_bytes())

    def warned(**options):
        out = run(tmp_path / "out", inbox, **options)
        return sorted(name for name, said in out.warnings.items() if GONE in said)

    put("a.cif", "diamond.cif"), put("b.cif", "diamond_cubic.cif")
    assert warned() == []
    fs.rm(f"{path}/a.cif")
    assert warned() == ["b"]
    put("c.cif", "diamond_tripled.cif")
    assert warned() == ["b", "c"]
    check = run(tmp_path / "new", SAMPLES / "crystals", command="check", against=f"{tmp_path}/out")
    assert GONE in check.warnings["diamond"] and not check.warnings["salt"]
    put("a.cif", "diamond.cif")
    assert warned() == []
    fs.rm(f"{path}/a.cif")
    assert warned(prune=True) == []


def test_a_repeated_id_is_warned_of_while_it_lasts_and_only_if_it_is_the_users(tmp_path):
    for name, length in (("x", 1), ("y", 2)):
        (folder := tmp_path / "in" / name).mkdir(parents=True)
        write_events(folder / "log.csv", {"same": (9, [(0, length)])})
        shutil.copy(SAMPLES / "crystals/salt_cubic.vasp", folder / "CONTCAR")
        pd.DataFrame({"cif": [(SAMPLES / "crystals/salt.cif").read_text()]}).to_csv(
            folder / "t.csv"
        )
        records = run(tmp_path / "out", tmp_path / "in").records
    assert list(records.query("warnings != ''")["id"]) == ["same", "same"]
    shutil.rmtree(tmp_path / "in/x")
    assert not any(run(tmp_path / "out", tmp_path / "in", prune=True).warnings.values())


def test_a_record_read_again_takes_its_new_warnings_and_keeps_its_place(tmp_path):
    (first := tmp_path / "z.csv").write_text("id,day,start,end\na,Mon,9:00,10:00\n")
    assert run(tmp_path / "out", first).warnings["a"]
    (second := tmp_path / "a.csv").write_text("id,start,end\nb,9:00,10:00\n")
    run(tmp_path / "out", second)
    first.write_text("id,start,end\na,9:00,10:00\n")
    out = run(tmp_path / "out", first, second)
    assert out.warnings == {"a": "", "b": ""} and out.pairs == {"b": "a"}


def test_files_passed_over_are_listed_and_do_not_let_a_prune_empty_the_folder(tmp_path):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(SAMPLES / "crystals/salt.cif", folder / "no_suffix")
    (folder / "notes.txt").write_text("hello")
    (folder / ".hidden.cif").write_text("")
    out = run(tmp_path / "out", folder)
    assert out.kept == ["no_suffix"] and "notes.txt" in " ".join(out.summary.lines())
    assert ["hidden" in reason for reason in out.passed_over["reason"]] == [True, False]
    (folder / "no_suffix").unlink()
    out = run(tmp_path / "out", folder, prune=True)
    assert out.kept == ["no_suffix"] and "known format" in out.rejects["reason"][0]
