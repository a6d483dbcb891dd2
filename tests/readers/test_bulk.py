"""Bulk parsers against the careful ones, on what ASE and pymatgen write and on damaged copies."""

import io
import json
import random
import re
import sqlite3
from contextlib import closing
from pathlib import PurePosixPath

import ase.db
import ase.io
import numpy as np
import pyarrow as pa
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from pymatgen.io.ase import AseAtomsAdaptor
from pymatgen.io.vasp import Poscar

from psi_pipeline.errors import BadInput
from psi_pipeline.readers import json_files
from psi_pipeline.readers.crystals import ase_database, ase_rows, extxyz, poscar, table_rows
from psi_pipeline.readers.crystals.batches import entry_table
from psi_pipeline.readers.crystals.bulk import BULK_PARSERS
from psi_pipeline.readers.crystals.cif import blocks
from psi_pipeline.readers.crystals.cif.flaws import outside_text
from psi_pipeline.readers.sources.names import unpacked_name
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings

WORDS = [
    *("", "0", "1", "-1", "2", "0.5", "1.", ".5", "+1", "1e3", "1d0", "1e99", "1e999", "1_0"),
    *("nan", "NaN", "null", "true", "false", "[]", "{}", '""', '"1"', "9" * 25, "\u0661", "T", "F"),
    *("X", "D", "fe", "Fe", "Zz", "vacancy", "Cartesian", "Selective", "VEC1", "occupancy", "pbc"),
    *("!", "#", '"', "'", "\\", ",", "=", " ", "\t", "\n", "\r", "\x0b", "\x1c", "\xa0", "\\ud800"),
]
VALUES = [None, True, 0, 1, 2, 0.5, 10**25, float("nan"), "", "1", "C", "D", "abc", [], {}, [1]]
VALUES += [[0, 0, 0], [1, 1, 0], ["disorder"], ["C", "O"], "asymmetric_unit", "[", [[0, 0, 0]]]


def crystals(count=24):
    rng = np.random.default_rng(0)
    for i in range(count):
        size = 1 + i % 6 + 70 * (i == 7)
        cell = np.diag(rng.uniform(4, 7, 3)) * (1 + size // 30) + rng.normal(0, 0.5, (3, 3))
        symbols = sorted(rng.choice(["H", "C", "O", "Fe"], size))
        yield Atoms(symbols, scaled_positions=rng.random((size, 3)), cell=cell, pbc=True)


def written(atoms, format, **options):
    ase.io.write(stream := io.StringIO(), atoms, format=format, **options)
    return stream.getvalue()


def frames():
    for i, atoms in enumerate(crystals()):
        atoms.info = {"id": f"00{i}", "note": 'a "b" c', "list": [1, 2]} if i % 2 else {}
        if i % 3:
            atoms.calc = SinglePointCalculator(atoms, energy=-i / 7, forces=atoms.positions)
        yield written(atoms, "extxyz")


def poscars():
    for i, atoms in enumerate(crystals()):
        yield Poscar(AseAtomsAdaptor.get_structure(atoms)).get_str()
        atoms.set_constraint(FixAtoms([0]) if i % 3 == 0 else None)
        yield written(atoms, "vasp", direct=i % 2).replace(" 1.0000000000000000\n", "1.03\n", 1)


def optimade_of(atoms):
    return {
        "lattice_vectors": atoms.cell.array.tolist(),
        "cartesian_site_positions": atoms.positions.tolist(),
        "species_at_sites": [f"{symbol}1" for symbol in atoms.symbols],
        "species": [
            {"name": f"{symbol}1", "chemical_symbols": [symbol], "concentration": [1.0]}
            for symbol in dict.fromkeys(atoms.symbols)
        ],
        "dimension_types": [1, 1, 1],
        "nperiodic_dimensions": 3,
        "nsites": len(atoms),
        "structure_features": [],
        "site_coordinate_span": "unit_cell",
        **dict.fromkeys(("assemblies", "fractional_site_positions", "space_group_it_number")),
    }


def json_lines():
    for i, atoms in enumerate(crystals()):
        structure = AseAtomsAdaptor.get_structure(atoms).as_dict()
        yield json.dumps({"id": i, "gap": 0.5, "structure": structure} if i % 2 else structure)
        yield json.dumps({"id": f"m{i}", "type": "structures", "attributes": optimade_of(atoms)})


def damaged(text, rng):
    pattern = rng.choice([r"[\w.+-]+", r"[\w.+-]+", r"[A-Za-z]+|\b\d\b", r"\W", r".*\n?"])
    pieces = list(re.finditer(pattern, text))
    piece = rng.choice(pieces)
    word = rng.choice(WORDS)
    new = rng.choice([word, word, piece[0] + word, piece[0] * 2, rng.choice(pieces)[0]])
    return text[: piece.start()] + new + text[piece.end() :]


def altered(value, rng):
    """A copy with one part, at any depth, replaced by a neighbour or by something else."""
    if not (isinstance(value, list | dict) and value) or rng.random() < 0.15:
        return rng.choice(VALUES)
    copy, places = value.copy(), list(value) if isinstance(value, dict) else range(len(value))
    place = rng.choice(places)
    copy[place] = value[rng.choice(places)] if rng.random() < 0.1 else altered(value[place], rng)
    return copy


def variants(texts, count=3000):
    rng = random.Random(0)
    found = [damaged(rng.choice(texts), rng) for _ in range(count)]
    if texts[0].startswith("{"):
        found += [json.dumps(altered(json.loads(rng.choice(texts)), rng)) for _ in range(count)]
    return found


@pytest.mark.parametrize(
    "parse, write",
    [
        (extxyz.parse_frame, frames),
        (poscar.parse_poscar, poscars),
        (json_files.parse_json, json_lines),
    ],
)
def test_a_bulk_parser_agrees_with_the_careful_one_to_the_bit(parse, write):
    whole = list(write())
    texts = whole + variants(whole)
    rows, (cells, offsets, fractional, species), keys = BULK_PARSERS[parse.__name__](
        pa.array([*texts, None], pa.large_string())
    )
    assert set(range(len(whole))) <= set(rows) and 200 < len(rows) < len(texts) - 200
    for i, row in enumerate(rows):
        [careful], sites = parse(texts[row], Settings()), slice(*offsets[i : i + 2])
        found = (cells[i], fractional[sites], species[sites])
        assert [a.tobytes() for a in found] == [a.tobytes() for a in careful.structure], texts[row]
        assert repr(keys[i]) == repr(careful.keys), texts[row]
        assert not careful.warnings and not careful.is_sheet, texts[row]


@pytest.mark.parametrize("name", BULK_PARSERS)
def test_a_bulk_parser_may_find_nothing(name):
    assert not len(BULK_PARSERS[name](pa.array(["", "1\n", None], pa.large_string())).rows)


def outcome(entries):
    found = []
    try:
        found.extend(entries)
    except BadInput as error:
        return entry_table(found).to_pylist(), str(error), error.line
    return entry_table(found).to_pylist()


def test_json_lines_keep_their_ids_and_flaws(monkeypatch):
    whole = list(json_lines())
    lines = list(enumerate([whole[2].replace('"id": 1', f'"id": {10**25}'), *variants(whole, 800)]))
    quick = outcome(json_files._entries(lines))
    monkeypatch.setattr(json_files, "quick_entry", lambda line: None)
    assert quick == outcome(json_files._entries(lines)) and quick[0]["id"] == str(10**25)


def test_a_lone_poscar_is_cut_as_any_other(monkeypatch):
    def cut(text):
        source = Source("POSCAR", "POSCAR", True, lambda: io.BytesIO(text.encode()))
        return outcome(poscar.POSCAR.read(source, Settings()))

    texts = variants(list(poscars()), 800)
    assert all(poscar._lone_text(text.encode()) for text in poscars())
    quick = list(map(cut, texts))
    monkeypatch.setattr(poscar, "_lone_text", lambda head: None)
    assert quick == list(map(cut, texts))


@pytest.mark.parametrize("spell", [json.dumps, repr, None])
def test_optimade_columns_agree_with_single_rows(spell):
    rng, rows = random.Random(0), [optimade_of(atoms) for atoms in crystals()]
    whole, schema = len(rows), pa.Table.from_pylist(rows).schema
    for _ in range(800):
        row = dict(rng.choice(rows[:whole]))
        name = rng.choice(list(row))
        row[name] = altered(row[name], rng)
        try:
            if not spell:
                pa.Table.from_pylist([rows[0], row, rows[0]], schema).validate(full=True)
        except (pa.ArrowException, TypeError, OverflowError):
            continue
        rows.append(row)
    if spell:
        rows = [{k: v if isinstance(v, str) else spell(v) for k, v in r.items()} for r in rows]
    batch = pa.Table.from_pylist(rows, None if spell else schema)
    about = {
        "id": list(map(str, range(len(rows)))),
        "is_own_id": [True] * len(rows),
        "line": list(range(len(rows))),
        "flaw": [None] * (len(rows) - 1) + ["too many cells"],
    }
    for name, values in about.items():
        batch = batch.append_column(name, pa.array(values))
    assert set(range(whole)) <= set(table_rows._usual_rows(batch).rows)
    assert table_rows._of_columns(batch).to_pylist() == table_rows._one_by_one(batch).to_pylist()


def test_ase_rows_agree_with_ase(tmp_path):
    path = str(tmp_path / "crystals.db")
    extras = [
        {},
        {"name": "a7", "gap": 0.5, "is_new": True},
        {"big": 10**18, "data": {"huge": 10**25}},
        {"gap": float("inf")},
        {"name": "outer", "data": {"name": "inner", "note": 1}},
        {"data": {"array": np.ones(3), "note": "x"}},
        {"data": {"occupancy": {"0": {"H": 0.5}}}},
    ]
    changes = [
        lambda atoms: None,
        lambda atoms: atoms.set_tags(1),
        lambda atoms: setattr(atoms, "calc", SinglePointCalculator(atoms, energy=-1.25)),
        lambda atoms: atoms.set_pbc([1, 1, 0]),
        lambda atoms: atoms.set_cell([0, 0, 0]),
        lambda atoms: atoms.append(atoms[0]),
        lambda atoms: atoms.append("X"),
        lambda atoms: atoms.translate([np.nan, 0, 0]),
    ]
    with ase.db.connect(path) as database:
        for i, atoms in enumerate(crystals(len(extras) * len(changes))):
            changes[i % len(changes)](atoms)
            database.write(atoms, **extras[i % len(extras)])
    ase.db.connect(path).delete([5])
    with closing(sqlite3.connect(path)) as connection:
        assert ase_rows.has_usual_schema(connection)
        [rows] = ase_rows.usual_rows(connection)
    assert sum(found is not None for _, found in rows) >= 8
    careful = outcome(ase_database._by_ase(ase.db.connect(path)))
    assert outcome(ase_database.database_entries(path)) == careful


def test_every_cif_heading_is_found():
    rng, words = random.Random(0), ["data_", "DATA_a", "x", " ", "\n", "\n", "#"]
    for _ in range(2000):
        text = "".join(rng.choices(words, k=rng.randrange(9)))
        expected = [match.span() for match in outside_text(blocks._BOUNDARY, text)]
        assert [match.span() for match in blocks._block_starts(text)] == expected


@pytest.mark.parametrize("name", ["a.b.cif", "x/.cif", "x/a", "a.cif/", "a.cif/.", "x.y/POSCAR"])
def test_names_are_split_as_pathlib_splits_them(name):
    path = PurePosixPath(name)
    assert unpacked_name(name) == ((path.name, path.stem, path.suffix), None)
