"""An export holds the kept records as given, and a run on it finds them all and no duplicate."""

import dataclasses
import gzip
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing

import ase.db
import ase.io
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from ase.build import bulk
from typer.testing import CliRunner

from psi_pipeline import PsiError, export
from psi_pipeline.cli import app
from psi_pipeline.exporting import events
from psi_pipeline.exporting.forms.tables import TableFile
from tests.helpers import INPUTS, LOGS, ROOT, SAMPLES, STRUCTURES, entry_of, run
from tests.readers.test_sql import POSTGRES
from tests.store.test_formats import copy_samples

SHIFTS = 'id,start,end,note\n007,08:00,16:00,1.50\n7,09:00,17:00,"a,""b"""\nx,08:00,09:00,\n'
NICKEL, MIXED = SAMPLES / "crystals/nickel.cif", INPUTS / "cif/mixed_site.cif"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def cif_of(atoms, tmp_path):
    ase.io.write(tmp_path / "made.cif", atoms)
    return (tmp_path / "made.cif").read_text()


def round_trip(tmp_path, name, *inputs, **options):
    first = run(tmp_path / "first", *inputs, **options)
    done = export(first.folder, tmp_path / name)
    again = run(tmp_path / f"again-{name}", tmp_path / name, **options)
    assert (again.kept, again.pairs) == (first.kept, {})
    assert (done.kept, done.duplicates) == (len(first.kept), len(first.duplicates))
    assert done.rejected == len(first.rejects)
    assert done.rejected - done.rejected_left_out == len(again.rejects)
    assert not list(tmp_path.glob(".psi-export*"))
    return done


def test_rows_stay_as_they_were_and_rejects_with_them(tmp_path):
    table = write(
        tmp_path / "in.csv", SHIFTS + "bad,never,10:00,\n\nwide,1:00,2:00,a,b\n,,,total\n"
    )
    done = round_trip(tmp_path, "out.csv", table)
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "id,start,end,note,copies",
        "007,08:00,16:00,1.50,2",
        "x,08:00,09:00,,1",
        "bad,never,10:00,,",
        'wide,"unreadable row: wide,1:00,2:00,a,b",2:00,a,',
        ",,,total,",
    ]
    assert (done.rejected, done.rejected_left_out) == (2, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        done.kept = 0


def test_scattered_rows_agree_with_pandas_and_parquet_keeps_its_types(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "_ROWS_AT_ONCE", 300)
    random = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"line": random.integers(0, 30, 2000), "bus": random.integers(0, 40, 2000)}
    )
    frame = frame.assign(
        start=random.integers(0, 9, 2000).astype("int16"),
        period=9,
        copies=pd.array(random.choice([1, None], 2000), "Int8"),
        depot=pd.Categorical(random.choice(["a", "b"], 2000)),
        seen=pd.Timestamp("2025-01-01 00:00:00.000000001", tz="Asia/Tokyo"),
    )
    frame.to_parquet(tmp_path / "in.parquet")
    round_trip(tmp_path, "out.parquet", tmp_path / "in.parquet", columns={"id": "line+bus"})
    records = pd.read_parquet(tmp_path / "first/records")
    sizes = records.set_index("id")["key"].map(records["kept_key"].value_counts())
    copies = (frame.line.astype(str) + "|" + frame.bus.astype(str)).map(sizes)
    expected = frame.assign(copies_2=copies).dropna(subset="copies_2").astype({"copies_2": int})
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True))
    assert 0 < len(found) < len(frame)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("wide.csv", {}),
        ("row_names.csv", {}),
        ("id_space.xlsx", {}),
        ("day_off.csv", {"period": "1w", "columns": {"start": "day+start"}}),
        ("onsets.txt", {"period": "100"}),
        ("states.csv", {"period": "1w", "active": "on,run,running"}),
    ],
)
def test_other_layouts_are_read_again_alike(tmp_path, name, options):
    for suffix in ("csv", "parquet"):
        round_trip(tmp_path, f"out.{suffix}", LOGS / name, **options)


def test_guessed_columns_semicolons_and_encodings_survive(tmp_path):
    series = write(tmp_path / "a/log.csv", "time,power\n0,0\n1,5\n2,0\n3,0\n")
    round_trip(tmp_path / "a", "out.csv", series, period="4", above=1)
    roster = write(tmp_path / "b/in.csv", "who,Mon,Tue\nAnn,8:00-9:00,OFF\nBo,OFF,8:00-9:00\n")
    round_trip(tmp_path / "b", "out.csv", roster)
    (tmp_path / "in.csv").write_bytes("id;start;period\nжук;1,5;9\nёж;2,5;9\n".encode("koi8-r"))
    round_trip(tmp_path, "out.csv", tmp_path / "in.csv", encoding="koi8-r")
    assert (tmp_path / "out.csv").read_text("utf-8-sig").endswith("\nжук;1,5;9;2\n")


def test_split_leaves_out_the_rows_of_duplicate_periods(tmp_path):
    rows = [f"m,2025-01-0{day} 08:00,{hours}h" for day, hours in enumerate("1213", 1)]
    log = write(
        tmp_path / "in.csv", "\n".join(["id,start,duration", *rows, "m,2025-01-05 08:00,x"])
    )
    round_trip(tmp_path, "out.csv", log, period="1d", split=True)
    found = pd.read_csv(tmp_path / "out.csv").fillna(0)
    assert list(zip(found.duration, found.copies)) == [("1h", 2), ("2h", 1), ("3h", 1), ("x", 0)]
    states = write(tmp_path / "states.csv", "time,state\n0,on\n1,off\n4,on\n5,off\n")
    cut = run(tmp_path / "cut", states, period="4", split=True, active="on")
    with pytest.raises(PsiError, match="states.csv holds states or samples"):
        export(cut.folder, tmp_path / "states-out.csv")


@pytest.mark.parametrize(
    ("second", "refusal"),
    [
        ("start,end,id,more\n01:00,04:00,z,m\n", None),
        ("start,end\n01:00,04:00\n", None),
        ("id,start,end\nx,01:00,04:00\n", "one id"),
        ("id,start,duration\nz,01:00,3h\n", "different columns"),
    ],
)
def test_tables_are_joined_only_if_they_are_read_alike(tmp_path, second, refusal):
    write(tmp_path / "in/a.csv", SHIFTS), write(tmp_path / "in/b.csv", second)
    round_trip(tmp_path, "apart", tmp_path / "in")
    if refusal:
        with pytest.raises(PsiError, match=f"a.csv and .*b.csv.*{refusal}"):
            export(tmp_path / "first", tmp_path / "out.csv")
    else:
        round_trip(tmp_path, "out.csv", tmp_path / "in")


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.extxyz", "out.db", "out"])
def test_crystal_rows_without_ids_keep_their_numbers_and_columns(tmp_path, name):
    cifs = [cif_of(bulk(symbol), tmp_path) for symbol in ("Cu", "Cu", "Fe")]
    columns = {"energy": "-1.50", "code": "007", "formula": 'a "b"', "stress": "high"}
    pd.DataFrame({"cif": [*cifs, "data_x"], **columns}).to_csv(tmp_path / "in.csv", index=False)
    done = round_trip(tmp_path, name, tmp_path / "in.csv")
    assert done.rejected_left_out == name.endswith(("xyz", "db"))
    if name == "out.db":
        row = ase.db.connect(tmp_path / name).get(1)
        assert (row.energy, row.copies) == (-1.5, 2)
        assert row.data.items() >= {"id": "0", "code": "007", "formula": 'a "b"'}.items()
    elif name == "out.extxyz":
        atoms = ase.io.read(tmp_path / name, 0)
        assert (atoms.get_potential_energy(), atoms.info["copies"]) == (-1.5, 2)
        assert (atoms.info["formula"], atoms.info["stress_key"]) == ('a "b"', "high")
    elif name == "out":
        assert (tmp_path / "out/2.cif").read_text() == cifs[2]
        assert json.loads(pd.read_csv(tmp_path / "out/copies.csv")["keys"][0]) == columns


def test_optimade_rows_become_crystals(tmp_path):
    rows = [entry_of(bulk(s)) | {"id": s * n} for s in ("Cu", "Fe") for n in (1, 2)]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "in.parquet")
    for name in ("out.extxyz", "out.csv"):
        round_trip(tmp_path, name, tmp_path / "in.parquet")


@pytest.mark.parametrize("name", ["out.extxyz", "out.db", "out"])
def test_crystal_files_are_written_as_given(tmp_path, name):
    round_trip(tmp_path, name, SAMPLES / "crystals")
    if name != "out":
        records = pd.read_parquet(tmp_path / "first/records")
        written = ase.io.read(tmp_path / name, ":")
        assert list(map(len, written)) == list(records.query("keep")["size"])


def test_frames_keep_their_forces(tmp_path):
    frames = [bulk("Cu", cubic=True), bulk("Cu"), bulk("Fe")]
    for atoms in frames:
        atoms.arrays["pull"], atoms.info["copies"] = atoms.positions + 1, 9
    ase.io.write(tmp_path / "in.xyz", frames)
    round_trip(tmp_path, "out.extxyz", tmp_path / "in.xyz")
    first, _ = ase.io.read(tmp_path / "out.extxyz", ":")
    assert first.info == {"copies": 9, "id": 0, "copies_2": 2}
    assert np.allclose(first.arrays["pull"], frames[0].arrays["pull"])


def test_a_folder_holds_odd_ids_disorder_archives_and_rejects(tmp_path):
    names = ["../up", "a", "A", "a", ".hidden", "", "x" * 400, "NUL", "1 2"]
    lines = [{"id": n, **entry_of(bulk("Cu", a=4 + i / 2))} for i, n in enumerate(names)]
    write(tmp_path / "in/odd.jsonl", "\n".join(map(json.dumps, lines)))
    block = MIXED.read_text().partition("data_")[2].partition("\n")[2]
    write(tmp_path / "in/two.cif", f"data_a/b\n{block}\ndata_c\n{block.replace('Fe', 'Co')}")
    write(tmp_path / "in/broken.cif", "nothing")
    ase.io.write(tmp_path / "in/CONTCAR", bulk("Au"))
    (tmp_path / "in/packed.cif.gz").write_bytes(gzip.compress(NICKEL.read_bytes()))
    with tarfile.open(tmp_path / "in/more.tar.gz", "w:gz") as tape:
        tape.add(SAMPLES / "crystals/diamond.cif", "deep/a.cif")
    round_trip(tmp_path, "out", tmp_path / "in")
    files = [str(path).casefold() for path in (tmp_path / "out").rglob("*")]
    assert len(set(files)) == len(files) and not list(tmp_path.glob("up*"))
    assert (tmp_path / "out/packed.cif").read_bytes() == NICKEL.read_bytes()
    assert (tmp_path / "out/rejected/broken.cif").read_text() == "nothing"


def test_every_sample_format_goes_to_a_folder(tmp_path):
    first = run(tmp_path / "first", STRUCTURES, INPUTS)
    export(first.folder, tmp_path / "out")
    again = run(tmp_path / "again", tmp_path / "out")
    assert (again.kept, again.pairs) == (first.kept, {})


def test_a_form_refuses_what_it_cannot_hold(tmp_path):
    mixed = run(tmp_path / "mixed", MIXED).folder
    shifts = run(tmp_path / "shifts", write(tmp_path / "in.csv", SHIFTS)).folder
    for folder, name, message in [
        (mixed, "o.extxyz", "mixed_site.cif.*partly occupied"),
        (mixed, "o.db", "mixed_site.cif.*partly occupied"),
        (mixed, "o.csv", "mixed_site.cif is not a table"),
        (shifts, "o.db", "in.csv holds events"),
        (shifts, "o.xlsx", "psi writes"),
        (shifts, "in.csv", "is an input"),
        (shifts, "shifts/records/o.parquet", "among the tables"),
        (shifts, "mixed", "not an empty folder"),
    ]:
        with pytest.raises(PsiError, match=message):
            export(folder, tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "mixed", "shifts"]


def test_records_are_followed_through_edits_and_moves(tmp_path):
    copper, iron = (cif_of(bulk(symbol), tmp_path) for symbol in ("Cu", "Fe"))
    table, rows = tmp_path / "in/a.csv", [("b", copper, 1), ("b", copper, 2), ("b", iron, 3)]
    table.parent.mkdir()
    pd.DataFrame(rows, columns=["id", "cif", "n"]).to_csv(table)
    run(tmp_path / "run", table.parent)
    pd.DataFrame([("a", iron, 0), *rows], columns=["id", "cif", "n"]).to_csv(table)
    with pytest.raises(PsiError, match="a.csv has changed"):
        export(tmp_path / "run", tmp_path / "out.csv")
    run(tmp_path / "run", table.parent)
    table.rename(table.with_name("b.csv"))
    with pytest.raises(PsiError, match="a.csv is gone"):
        export(tmp_path / "run", tmp_path / "out.csv")
    run(tmp_path / "run", table.parent)
    done = export(tmp_path / "run", tmp_path / "in/out.csv")
    assert pd.read_csv(done.path)[["n", "copies"]].values.tolist() == [[1, 2], [3, 2]]
    assert "the next run would read it" in done.notes[-1]


def test_a_database_is_checked_by_its_records(tmp_path):
    def execute(script):
        with closing(sqlite3.connect(tmp_path / "in.db")) as connection:
            connection.executescript(script)

    execute("CREATE TABLE t (id, start, period); INSERT INTO t VALUES (1,1,9), (2,2,9), (3,1,8)")
    by_table = run(tmp_path / "table", tmp_path / "in.db", table="t").folder
    by_query = run(tmp_path / "query", tmp_path / "in.db", query="SELECT * FROM t").folder
    export(by_query, tmp_path / "out.parquet", query="SELECT * FROM t")
    assert pd.read_parquet(tmp_path / "out.parquet").values.tolist() == [[1, 1, 9, 2], [3, 1, 8, 1]]
    for folder, name, script, message in [
        (by_query, "out.csv", "", "give the same --query"),
        (by_table, "in.db", "", "is an input"),
        (by_table, "out.csv", "DELETE FROM t WHERE id = 1", "in.db#t has changed.*missing"),
        (by_table, "out.csv", "INSERT INTO t VALUES (1, 1, 7)", "in.db#t has changed.*'1'"),
    ]:
        execute(script)
        with pytest.raises(PsiError, match=message):
            export(folder, tmp_path / name)


def test_a_link_that_gave_the_format_is_given_again(tmp_path):
    (tmp_path / "named.cif").symlink_to(shutil.copy(NICKEL, tmp_path / "blob"))
    folder = run(tmp_path / "run", tmp_path / "named.cif").folder
    with pytest.raises(PsiError, match="blob"):
        export(folder, tmp_path / "out")
    export(folder, tmp_path / "out", sources=[tmp_path / "named.cif"])
    assert (tmp_path / "out/named.cif").exists()


def test_a_check_gives_what_is_new(tmp_path):
    known = run(tmp_path / "known", write(tmp_path / "old.csv", "id,start,end\nk,1:00,9:00\n"))
    new = write(tmp_path / "new.csv", SHIFTS)
    checked = run(tmp_path / "check", new, command="check", against=str(known.folder))
    arguments = ["export", str(checked.folder), "-o", str(tmp_path / "out.csv")]
    assert "1 kept, 2 duplicates" in CliRunner().invoke(app, arguments).output
    assert list(pd.read_csv(tmp_path / "out.csv")["id"]) == ["x"]
    with pytest.raises(PsiError, match="is an input"):
        export(checked.folder, tmp_path / "old.csv")


def test_a_folder_of_the_first_format(tmp_path):
    shutil.unpack_archive(ROOT / "tests/store/format_1.zip", tmp_path / "old")
    copy_samples("samples")
    done = export(tmp_path / "old", tmp_path / "out")
    kept = sorted(pd.read_parquet(tmp_path / "old/records").query("keep")["id"])
    assert run(tmp_path / "again", done.path).kept == kept


def test_an_interrupt_leaves_the_earlier_export_and_nothing_else(tmp_path, monkeypatch):
    def interrupt(form):
        form.draft.write_text("half")
        raise KeyboardInterrupt

    folder = run(tmp_path / "run", write(tmp_path / "in.csv", SHIFTS)).folder
    earlier = write(tmp_path / "to/out.csv", "earlier")
    monkeypatch.setattr(TableFile, "finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        export(folder, earlier)
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


def test_a_cell_of_several_blocks_stays_whole_in_a_table_and_is_parted_elsewhere(tmp_path):
    copper, iron = (cif_of(bulk(symbol), tmp_path) for symbol in ("Cu", "Fe"))
    pd.DataFrame({"id": ["a", "b"], "cif": [copper, copper + iron]}).to_csv(tmp_path / "in.csv")
    round_trip(tmp_path, "out", tmp_path / "in.csv")
    done = export(tmp_path / "first", tmp_path / "out.csv")
    assert len(pd.read_csv(done.path)) == 2 and "hold a duplicate" in done.notes[0]


def test_json_rows_and_a_window(tmp_path):
    days = [("01", "1h"), ("02", "1h"), ("09", "2h")]
    rows = [{"id": "m", "start": f"2025-01-{d} 08:00", "duration": t, "n": 1.5} for d, t in days]
    log = write(tmp_path / "in.jsonl", "\n".join(map(json.dumps, rows)))
    first = run(tmp_path / "run", log, period="1d", split=True, until="2025-01-03")
    found = pd.read_csv(export(first.folder, tmp_path / "out.csv").path).fillna(0)
    assert found[["duration", "n", "copies"]].values.tolist() == [["1h", 1.5, 2], ["2h", 1.5, 0]]


def test_a_check_with_nothing_new_gives_an_empty_export(tmp_path):
    table = tmp_path / "in.csv"
    pd.DataFrame({"cif": [NICKEL.read_text()]}).to_csv(table, index=False)
    known = run(tmp_path / "known", NICKEL)
    checked = run(tmp_path / "check", table, command="check", against=str(known.folder))
    assert pd.read_csv(export(checked.folder, tmp_path / "o.csv").path).empty
    assert pd.read_parquet(export(checked.folder, tmp_path / "o.parquet").path).empty
    assert ase.db.connect(export(checked.folder, tmp_path / "o.db").path).count() == 0


@pytest.mark.skipif(not POSTGRES, reason="PSI_TEST_POSTGRES is not set")
def test_a_password_is_asked_for_again(tmp_path):
    query = "SELECT n AS id, n * 1.50 AS start, 9 AS period FROM generate_series(1, 3) n"
    folder = run(tmp_path / "run", POSTGRES, query=query).folder
    with pytest.raises(PsiError, match="give its whole URL with --source"):
        export(folder, tmp_path / "out.csv", query=query)
    export(folder, tmp_path / "out.csv", sources=[POSTGRES], query=query)
    assert (tmp_path / "out.csv").read_text() == "id,start,period,copies\n1,1.50,9,3\n"
