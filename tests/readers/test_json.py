"""OPTIMADE, pymatgen and JARVIS entries, and the tables that pandas saves."""

import json

import gemmi
import numpy as np
import pandas as pd
import pytest
from pymatgen.core import Lattice, Structure
from pymatgen.entries.computed_entries import ComputedStructureEntry

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.json_objects import parse_entry, parse_json
from psi_pipeline.readers.crystals.literals import read_literal
from tests.helpers import STRUCTURES, run

pytestmark = pytest.mark.filterwarnings("ignore")
ORIENTATIONS = ("records", "columns", "index", "split", "table", "values")


def random_structure(rng):
    lattice = Lattice.from_parameters(*rng.uniform(5, 8, 3), *rng.uniform(75, 105, 3))
    species = rng.choice(["C", "Si", "Fe"], rng.integers(2, 5)).tolist()
    return Structure(lattice, species, rng.random((len(species), 3)))


def as_jarvis(structure):
    return {
        "lattice_mat": structure.lattice.matrix.tolist(),
        "coords": structure.cart_coords.tolist(),
        "elements": [str(kind) for kind in structure.species],
        "cartesian": True,
    }


def as_optimade(structure):
    return {
        "lattice_vectors": structure.lattice.matrix.tolist(),
        "fractional_site_positions": structure.frac_coords.tolist(),
        "species_at_sites": [str(kind) for kind in structure.species],
    }


def by_file(table, column="id"):
    return table.groupby(table["source"].str.split("/").str[-1])[column].agg(list).to_dict()


def test_the_small_files(tmp_path):
    out = run(tmp_path / "a", STRUCTURES / "asymmetric_units.json")
    assert len(out.records) == 5 and out.kept == ["C_diamond_asu", "C_fcc_asu", "salt_asu"]
    assert not any(out.warnings.values())
    assert "5,000" in run(tmp_path / "b", STRUCTURES / "first_page.json").warnings["salt_full"]
    for name, pairs in {
        "to_csv.csv": {"b": "a"},
        "to_json.json": {"b": "a"},
        "jarvis.json": {"X-2": "X-1"},
    }.items():
        out = run(tmp_path / name, STRUCTURES / name)
        assert out.pairs == pairs and len(out.records) == 2


DIAMOND = {
    "lattice_vectors": (3.567 * np.eye(3)).tolist(),
    "cartesian_site_positions": [[0.445875] * 3],
    "species_at_sites": ["C"],
    "site_coordinate_span": "fundamental_domain",
}


def test_spans_in_entries_and_in_columns(tmp_path):
    group = gemmi.SpaceGroup("F d -3 m:2")
    operators = [operator.triplet() for operator in group.operations()]
    rows = {
        "operators": {"space_group_symmetry_operations_xyz": operators},
        "hall": {"space_group_symbol_hall": group.hall},
        "symbol": {"space_group_symbol_hermann_mauguin": "F d -3 m"},
        "number": {"space_group_it_number": 227},
        "none": {},
        "part": {"site_coordinate_span": "molecular_entities", "space_group_it_number": 227},
    }
    frame = pd.DataFrame([{"id": name, **DIAMOND, **row} for name, row in rows.items()])
    (folder := tmp_path / "in").mkdir()
    frame.to_csv(folder / "a.csv")
    frame.to_parquet(folder / "b.parquet")
    frame.to_json(folder / "c.json")
    out = run(tmp_path / "out", folder)
    assert list(out.records["formula"]) == ["C8"] * 12 and len(out.kept) == 1
    assert list(out.records["warnings"].str.contains("origin")) == [False, False, True, True] * 3
    assert list(out.rejects["id"]) == ["none", "part"] * 3
    assert out.rejects["reason"].str.contains("site_coordinate_span").all()


def test_tables_of_structures_read_back_in_every_orientation(tmp_path):
    rng, names = np.random.default_rng(0), ["m-1", "m-2", "m-3"]
    structures = [random_structure(rng) for _ in names]
    columns = {
        "dict": {"structure": [s.as_dict() for s in structures]},
        "entry": {"structure": [ComputedStructureEntry(s, -1).as_dict() for s in structures]},
        "json": {"structure": [s.to_json() for s in structures]},
        "printed": {"structure": list(map(str, structures))},
        "cif": {"cif": [s.to(fmt="cif") for s in structures]},
        "jarvis": {"atoms": list(map(as_jarvis, structures))},
        "optimade": pd.DataFrame(map(as_optimade, structures)).to_dict("list"),
    }
    (folder := tmp_path / "in").mkdir()
    expected = {}
    for kind, cells in columns.items():
        heading = "jid" if kind == "jarvis" else "material_id"
        frame = pd.DataFrame({heading: names, **cells, "gap": [1.5, np.nan, 0]})
        indexed = frame.set_index(heading).rename_axis(None)
        frame.to_csv(folder / f"{kind}.csv")
        frame.to_json(folder / f"{kind}.jsonl", orient="records", lines=True)
        expected |= {f"{kind}.csv": names, f"{kind}.jsonl": names}
        for orient in ORIENTATIONS[: -1 if kind == "optimade" else None]:
            frame.to_json(folder / (file := f"{kind}_{orient}.json"), orient=orient)
            expected[file] = list("012") if orient == "values" else names
        for orient in ORIENTATIONS[1:-1]:
            indexed.to_json(folder / (file := f"{kind}_{orient}_indexed.json"), orient=orient)
            expected[file] = names
        if kind == "dict":
            indexed.to_csv(folder / "indexed.csv")
            expected["indexed.csv"] = names
    out = run(tmp_path / "out", folder)
    assert out.rejects.empty and by_file(out.records) == expected and len(out.kept) == 3
    formulas = by_file(out.records, "formula").values()
    sizes = by_file(out.records, "size").values()
    assert len(set(map(tuple, formulas))) == 1 and set(map(tuple, sizes)) == {
        tuple(map(len, structures))
    }


def test_events_in_every_orientation(tmp_path):
    frame = pd.DataFrame({"id": list("aabb"), "start": [1, 3, 2, 4], "period": 9})
    (folder := tmp_path / "in").mkdir()
    for orient in ORIENTATIONS[:-1]:
        frame.to_json(folder / f"{orient}.json", orient=orient)
    frame.set_index("id").to_json(folder / "indexed.json", orient="split")
    out = run(tmp_path / "out", folder)
    assert list(by_file(out.records).values()) == [["a", "b"]] * 6 and len(out.kept) == 1


def test_what_is_not_ours_is_passed_over(tmp_path):
    (folder := tmp_path / "in").mkdir()
    others = [
        {"scripts": {"start": "node ."}},
        {"start": {"x": 1, "y": 2}, "end": {"x": 3, "y": 4}},
        {"sites": ["here", "there"]},
        {"columns": ["a"], "data": [[1]]},
        {"water": {"atoms": 3}},
        [{"id": 1, "atoms": 3}],
        [[1, 2], [3, 4]],
    ]
    for number, document in enumerate(others):
        (folder / f"{number}.json").write_text(json.dumps(document))
    (folder / "counts.csv").write_text("id,atoms\na,3\n")
    out = run(tmp_path / "out", folder, STRUCTURES / "jarvis.json")
    assert out.rejects.empty and len(out.passed_over) == len(others) + 1


def test_every_entry_is_accounted_for(tmp_path):
    one = random_structure(np.random.default_rng(0)).as_dict()
    page = json.loads((STRUCTURES / "first_page.json").read_text())
    texts = {
        "named.json": json.dumps({"a": {"structure": one}, "b": {"structure": None}}),
        "twice.json": f'{{"c": {json.dumps(one)}, "c": {json.dumps(one)}}}',
        "pages.jsonl": f"{json.dumps(page)}\n{json.dumps({'id': 'd', 'structure': one})}\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    out = run(tmp_path / "out", *(tmp_path / name for name in texts))
    assert sorted(out.records["id"]) == ["a", "c", "d", "salt_full"]
    assert sorted(out.rejects["id"]) == ["b", "c"] and "page" in out.warnings["salt_full"]


def test_joined_and_cut_files_give_whole_records_or_rejects(tmp_path):
    rng = np.random.default_rng(2)
    structures = {name: random_structure(rng) for name in "ab"}
    frame = pd.DataFrame({"id": list("ab"), "structure": list(map(str, structures.values()))})
    dicts = frame.assign(structure=[s.as_dict() for s in structures.values()])
    (folder := tmp_path / "in").mkdir()
    for number, (suffix, text) in enumerate(
        [
            ("csv", frame.to_csv()),
            ("jsonl", dicts.to_json(orient="records", lines=True)),
            ("json", dicts.to_json() + "\n"),
            ("json", dicts.to_json(orient="records", indent=1) + "\n"),
        ]
    ):
        lines = (text * 2).splitlines(keepends=True)
        for end in {len(lines), *rng.integers(1, len(lines), 25)}:
            (folder / f"{number}_{end}.{suffix}").write_text("".join(lines[:end]))
    out = run(tmp_path / "out", folder)
    assert len(out.kept) == 2 and len(out.rejects)
    assert list(out.records["size"]) == [len(structures[name]) for name in out.records["id"]]
    assert len({*out.records["source"], *out.rejects["source"]}) == len(list(folder.iterdir()))


def test_keys(tmp_path):
    structure = random_structure(np.random.default_rng(0))
    structure.properties["batch"] = 7
    entry = ComputedStructureEntry(structure, -3.5, entry_id="e", data={"run": "r1"}).as_dict()
    assert parse_entry(entry).keys.items() >= {"energy": -3.5, "run": "r1", "batch": 7}.items()
    (file := tmp_path / "a.json").write_text(json.dumps([entry]))
    assert run(tmp_path / "out", file, columns={"id": "run"}).kept == ["r1"]


def test_python_reprs_are_read_and_never_run(tmp_path):
    cell = {"a": np.float64(-0.5), "b": np.eye(2), "c": (np.True_, np.str_("x"), -np.inf)}
    expected = {"a": -0.5, "b": [[1, 0], [0, 1]], "c": [True, "x", -np.inf]}
    assert read_literal(repr(cell), "") == expected and np.isnan(read_literal("[nan]", "")[0])
    with pytest.raises(BadInput):
        parse_json(f"open({str(tmp_path / 'made')!r}, 'w')", None)
    assert not (tmp_path / "made").exists()


def test_printed_structures():
    mixed = Structure(Lattice.cubic(4), [{"Fe2+": 0.6, "Ni2+": 0.4}, "O2-"], [[0] * 3, [0.5] * 3])
    mixed.add_site_property("magmom", [1.5, 0])
    [parsed] = parse_json(str(mixed), None)
    assert list(parsed.structure.species) == list(parse_entry(mixed.as_dict()).structure.species)
    for text in (repr(mixed), str(mixed).rpartition("\n")[0]):
        with pytest.raises(BadInput, match="as_dict"):
            parse_json(text, None)
