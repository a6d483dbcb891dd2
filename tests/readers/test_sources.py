"""Formats, folders, archives and limits."""

import gzip
import json
import shutil
import tarfile
import zipfile

import ase.db
import ase.io
import fsspec
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk, molecule
from pymatgen.core import Lattice, Structure
from pymatgen.io.ase import AseAtomsAdaptor

from psi_pipeline import deduplicate, limits
from psi_pipeline.readers.sources.urls import without_secrets
from tests.helpers import INPUTS, SAMPLES, entry_of, run
from tests.planting import rewritten

SALT = SAMPLES / "crystals/salt.cif"


@pytest.fixture(scope="module")
def every_format(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("formats"), np.random.default_rng(0)
    quartz = ase.io.read(SAMPLES / "crystals/quartz_right.cif")

    def another():
        atoms = rewritten(rng, quartz)
        atoms.set_cell(atoms.cell * atoms.cell.handedness)
        return atoms

    for name in (
        "a.cif",
        "POSCAR",
        "CONTCAR",
        "b.vasp.gz",
        "c.xsf",
        "d.json",
        "e.db",
        "f.extxyz",
        "g.traj",
    ):
        ase.io.write(folder / name, [another(), another()] if name[0] in "efg" else another())
    structure = AseAtomsAdaptor.get_structure(another())
    structure.to(folder / "h.json")
    structure.to(folder / "i.cif", symprec=0.01)
    entry = {"id": "entry", "type": "structures", "attributes": entry_of(another())}
    (folder / "j.json").write_text(json.dumps({"data": [entry], "meta": {}}))
    (folder / "k.jsonl").write_text('{"x-optimade": {}}\n{"type": "info"}\n' + json.dumps(entry))
    pd.DataFrame([entry["attributes"]]).to_parquet(folder / "l.parquet")
    table = pd.DataFrame({"material_id": ["mp-1"], "cif": [(folder / "a.cif").read_text()]})
    table.to_csv(folder / "m.csv")
    table.to_parquet(folder / "n.parquet")
    with zipfile.ZipFile(folder / "o.zip", "w", zipfile.ZIP_DEFLATED) as bundle:
        for name in ("a.cif", "g.traj", "n.parquet"):
            bundle.write(folder / name, f"inner/{name}")
    with tarfile.open(folder / "p.tar.gz", "w:gz") as tape:
        for name in ("b.vasp.gz", "m.csv", "k.jsonl", "f.extxyz"):
            tape.add(folder / name, name)
    return folder


def test_one_crystal_in_every_format_is_one_group(tmp_path, every_format):
    out = run(tmp_path, every_format, keep_mirrors=True)
    assert out.rejects.empty, out.rejects["reason"].tolist()
    assert len(out.records) == out.records["key"].nunique() == 28 and len(out.kept) == 1
    ids = out.records.groupby(out.records["source"].str.removeprefix(f"{every_format}/"))["id"].agg(
        list
    )
    assert [ids[name] for name in ("a.cif", "g.traj", "e.db", "m.csv", "o.zip/inner/a.cif")] == [
        ["a"], ["0", "1"], ["1", "2"], ["mp-1"], ["a"]
    ]  # fmt: skip


def test_mutated_files_give_only_records_or_rejects(tmp_path, every_format):
    pd.read_csv(SAMPLES / "events/rosters.csv").to_excel(tmp_path / "r.xlsx")
    originals = [*sorted(every_format.iterdir()), *sorted(INPUTS.glob("*/*")), tmp_path / "r.xlsx"]
    rng, folder = np.random.default_rng(0), tmp_path / "in"
    folder.mkdir()
    inserts = [
        b"nan",
        b"1e999",
        b"-",
        b"999999999",
        b'"',
        b"\0",
        b"\xff",
        b"\n",
        b"0",
        b"/0",
        b"[",
        b";",
        b",",
    ]
    for i in range(900):
        original = originals[i % len(originals)]
        data = original.read_bytes()
        for _ in range(rng.integers(1, 4)):
            at, kind = rng.integers(len(data) + 1), rng.integers(4)
            middle = [inserts[rng.integers(len(inserts))], rng.bytes(2), data[at // 2 : at], b""][
                kind
            ]
            data = data[:at] + middle + data[at + rng.choice([0, 1, 3, 40, len(data)]) :]
        (folder / f"{i}-{original.name}").write_bytes(data)
    out = run(tmp_path / "out", *folder.iterdir(), period="1w")
    sources = {
        s.removeprefix(f"{folder}/").split("/")[0]
        for s in (*out.records["source"], *out.rejects["source"])
    }
    assert sources == {path.name for path in folder.iterdir()}
    assert len(out.records) > 100 < len(out.rejects) and out.rejects["reason"].str.len().min() > 10
    assert np.isfinite(np.concatenate(out.fingerprints["ends"])).all()


def test_folders_globs_and_urls(tmp_path):
    (deep := tmp_path / "a/b").mkdir(parents=True)
    shutil.copy(SALT, deep / "one [1].CIF")
    (deep / "loop").symlink_to(tmp_path)
    for name, text in (
        ("notes.txt", "hello"),
        ("._x.cif", ""),
        ("package.json", "{}"),
        ("energies.csv", "id,e\na,1"),
    ):
        (deep / name).write_text(text)
    for _ in range(2):
        out = run(tmp_path / "out", tmp_path)
        assert (list(out.records["id"]), len(out.rejects), out.summary.counts.passed_over) == (
            ["one [1]"],
            0,
            4,
        )
    fsspec.filesystem("memory").pipe_file("/url/.checkpoints/two.cif", SALT.read_bytes())
    fsspec.filesystem("memory").pipe_file("/url/two.cif.gz", gzip.compress(SALT.read_bytes()))
    out = run(
        tmp_path / "out",
        deep / "one [1].CIF",
        f"{tmp_path}/a/*/*.CIF",
        "memory://url",
        deep / "notes.txt",
    )
    assert out.pairs == {"two": "one [1]"} and list(out.rejects["source"]) == [
        str(deep / "notes.txt")
    ]


def test_repeated_ids_lose_nothing(tmp_path):
    texts = [(SAMPLES / f"crystals/{name}.cif").read_text() for name in ("salt", "diamond", "salt")]
    pd.DataFrame({"id": "x", "cif": texts}).to_csv(tmp_path / "in.csv")
    records = run(tmp_path / "out", tmp_path / "in.csv", partition_size=1).records
    assert records["key"].nunique() == 3 and list(records["keep"]) == [True, True, False]
    assert records["warnings"].str.contains("repeated").all()


def test_disordered_sites_match_only_like_sites(tmp_path):
    def alloy(iron, **more):
        return Structure(Lattice.cubic(3), [{"Fe": iron, **more}], [[0, 0, 0]])

    mixed = ase.io.read(INPUTS / "cif/mixed_site.cif")
    found = deduplicate(
        [
            alloy(0.6, Ni=0.4),
            alloy(0.6, Ni=0.4) * (2, 1, 3),
            mixed,
            alloy(0.6),
            alloy(1),
            alloy(0.61, Ni=0.39),
            alloy(0.6, Co=0.4),
        ]
    )
    assert list(found["kept_id"]) == list("0003456") and found["formula"][1] == "Fe3.6 Ni2.4"


def test_what_is_not_a_crystal_is_rejected_with_the_reason(tmp_path):
    wire, undefined, unknown = bulk("Cu"), bulk("Cu"), bulk("Cu")
    wire.pbc[1:], undefined.positions[0, 0], unknown.numbers[0] = False, np.nan, 0
    ase.io.write(tmp_path / "in.traj", [molecule("H2O"), wire, undefined, unknown, bulk("Cu")])
    out = run(tmp_path / "out", tmp_path / "in.traj")
    assert list(out.records["id"]) == ["4"]
    for reason, expected in zip(
        out.rejects["reason"], ("not periodic", "not periodic", "finite", "element"), strict=True
    ):
        assert expected in reason


def test_a_cut_off_event_file_gives_no_half_records(tmp_path):
    rows = "".join(f"r{i % 9},{i},99999\n" for i in range(9000))
    (file := tmp_path / "in.csv.gz").write_bytes(
        gzip.compress(f"id,start,period\n{rows}".encode())[:-900]
    )
    out = run(tmp_path / "out", file)
    assert out.records.empty and "cut short" in out.rejects["reason"][0]


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_EVENTS", 3)
    (tmp_path / "bomb.cif.gz").write_bytes(gzip.compress(b" " * 10**7))
    (tmp_path / "long.csv").write_text("id,start\n" + "a,1:00\n" * 4)
    (tmp_path / "many.xyz").write_text("900000000\n\n")
    (tmp_path / "many.vasp").write_text("x\n1\n9 0 0\n0 9 0\n0 0 9\nC\n900000000\nDirect\n0 0 0\n")
    reasons = run(tmp_path / "out", tmp_path).rejects["reason"]
    for reason, expected in zip(reasons, ("limit", "3 events", "100,000", "100,000"), strict=True):
        assert expected in reason


def test_twenty_thousand_sites_are_read(tmp_path):
    atoms = bulk("Cu", cubic=True).repeat((17, 17, 18))
    atoms.rattle(0.05, seed=0)
    ase.io.write(tmp_path / "a.cif", atoms)
    ase.io.write(tmp_path / "b.extxyz", atoms[::-1])
    out = run(tmp_path / "out", tmp_path)
    assert out.pairs == {"b": "a"} and set(out.records["size"]) == {20_808}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a.res", ("LATT -1", "LATT 1")),
        ("a.res", ("LATT -1", "")),
        ("a.res", (" 1.0\n", " 0.5\n")),
        ("a.pdb", ("P 1", "P 1 21/c 1")),
        ("a.xsd", ('GroupName="GroupName"', 'GroupName="FM-3M"')),
    ],
)
def test_symmetry_and_occupancy_that_ase_would_drop(tmp_path, name, change):
    ase.io.write(file := tmp_path / name, bulk("NaCl", "rocksalt", 5.64, cubic=True))
    assert list(run(tmp_path / "plain", file).records["formula"]) == ["Cl4 Na4"]
    file.write_text(file.read_text().replace(*change))
    assert "would be lost" in run(tmp_path / "changed", file).rejects["reason"][0]


def test_occupancies_that_a_trajectory_cannot_place(tmp_path):
    text = (INPUTS / "cif/mixed_site.cif").read_text()
    (tmp_path / "two.txt").write_text(text + "Fe2 .5 .5 .5 .9\nNi2 .5 .5 .5 .1\n")
    ase.io.read(tmp_path / "two.txt", format="cif").write(tmp_path / "two.traj")
    (tmp_path / "two.txt").unlink()
    ase.io.read(INPUTS / "cif/mixed_site.cif").write(tmp_path / "one.traj")
    out = run(tmp_path / "out", tmp_path)
    assert (
        list(out.records["formula"]) == ["Fe0.6 Ni0.4"] and "which site" in out.rejects["reason"][0]
    )


@pytest.mark.parametrize(
    ("location", "name"),
    [
        ("postgresql://me@srv:Hun/t@r2@db/lab", "postgresql://me@srv@db/lab"),
        ("postgresql://db:5432/lab?user=me&password=Hun@ter2", "postgresql://db:5432/lab?user=me"),
        ("jdbc:postgresql://db/lab?password=Hunter2&ssl=1", "jdbc:postgresql://db/lab?ssl=1"),
        ("host=db password=Hunter2", "host=db"),
        ("ftp://me@uni.example:Hunter2@host/a.cif", "ftp://me@uni.example@host/a.cif"),
        ("https://host/a.csv?design=1&X-Amz-Signature=2&api_key=3", "https://host/a.csv?design=1"),
        ("http://host:8080/a@1/x.cif", "http://host:8080/a@1/x.cif"),
    ],
)
def test_a_name_has_no_secret_and_loses_nothing_else(location, name):
    assert without_secrets(location) == name


def test_an_input_folder_may_be_the_output_folder(tmp_path):
    shutil.copytree(SAMPLES / "crystals", inner := tmp_path / "in/inner")
    for out, source in (
        (inner, inner),
        (inner, f"{inner}/**"),
        (tmp_path / "out", tmp_path / "in"),
    ):
        found = run(out, source, prune=True)
        assert (len(found.records), len(found.rejects)) == (13, 0)
