"""The same small crystals in each format, beside rows of CIF in a CSV.

The inputs are spelled as ASE and pymatgen spell them, without their slow writers.
"""

import csv
import itertools
import json
import sqlite3
from contextlib import closing
from typing import NamedTuple

import ase.db
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from ase.data import atomic_numbers

from benchmarks.inputs import bare_parse, made_once, small_crystals
from benchmarks.speed import median_run
from psi_pipeline.crystals.cells import cell_of


class Crystal(NamedTuple):
    id: str
    parameters: np.ndarray
    cell: np.ndarray
    symbols: list[str]
    fractional: np.ndarray

    @property
    def positions(self):
        return self.fractional @ self.cell


def cifs_in(table):
    with open(table, newline="") as file:
        yield from itertools.islice(csv.reader(file), 1, None)


def crystals_in(table):
    for name, text in cifs_in(table):
        parameters, symbols, fractional = bare_parse(text)
        yield Crystal(name, parameters, cell_of(parameters), symbols, fractional)


@made_once
def extxyz(path, table):
    with open(path, "w") as file:
        for crystal in crystals_in(table):
            lattice = " ".join(map(repr, crystal.cell.ravel().tolist()))
            file.write(
                f'{len(crystal.symbols)}\nLattice="{lattice}" Properties=species:S:1:pos:R:3 '
                f'id={crystal.id} energy=-1.5 pbc="T T T"\n'
            )
            for symbol, (x, y, z) in zip(crystal.symbols, crystal.positions.tolist()):
                file.write(f"{symbol:<2} {x:16.8f} {y:16.8f} {z:16.8f}\n")


def as_pymatgen(crystal):
    names = ("a", "b", "c", "alpha", "beta", "gamma")
    lattice = {"matrix": crystal.cell.tolist(), "pbc": [True] * 3}
    lattice |= dict(zip(names, crystal.parameters.tolist()), volume=crystal.cell.diagonal().prod())
    places = zip(crystal.symbols, crystal.fractional.tolist(), crystal.positions.tolist())
    return {
        "@module": "pymatgen.core.structure",
        "@class": "Structure",
        "charge": 0,
        "lattice": lattice,
        "properties": {},
        "sites": [
            {"species": [{"element": symbol, "occu": 1}], "abc": abc}
            | {"properties": {}, "label": symbol, "xyz": xyz}
            for symbol, abc, xyz in places
        ],
    }


@made_once
def json_lines(path, table):
    with open(path, "w") as file:
        for crystal in crystals_in(table):
            print(json.dumps({"id": crystal.id, "structure": as_pymatgen(crystal)}), file=file)


@made_once
def ase_database(path, table):
    ase.db.connect(path).count()  # makes the tables
    rows = (
        (
            f"{number:032x}",
            np.array([atomic_numbers[symbol] for symbol in crystal.symbols], np.int32).tobytes(),
            crystal.positions.tobytes(),
            crystal.cell.tobytes(),
            json.dumps({"name": crystal.id}),
            np.int64(8).tobytes() + b"{}",
            len(crystal.symbols),
        )
        for number, crystal in enumerate(crystals_in(table))
    )
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executemany(
            "INSERT INTO systems (unique_id, numbers, positions, cell, key_value_pairs, data,"
            " natoms, pbc, ctime, mtime) VALUES (?, ?, ?, ?, ?, ?, ?, 7, 25.0, 25.0)",
            rows,
        )


@made_once
def optimade_columns(path, table):
    rows = [
        {
            "id": crystal.id,
            "lattice_vectors": crystal.cell.tolist(),
            "cartesian_site_positions": crystal.positions.tolist(),
            "species_at_sites": crystal.symbols,
            "species": [
                {"name": symbol, "chemical_symbols": [symbol], "concentration": [1.0]}
                for symbol in dict.fromkeys(crystal.symbols)
            ],
            "dimension_types": [1, 1, 1],
            "nperiodic_dimensions": 3,
            "nsites": len(crystal.symbols),
        }
        for crystal in crystals_in(table)
    ]
    pq.write_table(pa.Table.from_pylist(rows), path)


@made_once
def cif_files(path, table):
    path.mkdir()
    for name, text in cifs_in(table):
        (path / f"{name}.cif").write_text(text)


@made_once
def poscar_files(path, table):
    path.mkdir()
    for crystal in crystals_in(table):
        runs = [(symbol, len(list(run))) for symbol, run in itertools.groupby(crystal.symbols)]
        lines = [
            " ".join(symbol for symbol, _ in runs),
            " 1.0000000000000000",
            *(f"  {x:21.16f} {y:21.16f} {z:21.16f}" for x, y, z in crystal.cell.tolist()),
            " " + " ".join(f"{symbol:3}" for symbol, _ in runs),
            " " + " ".join(f"{count:3}" for _, count in runs),
            "Direct",
            *(f" {x:19.16f} {y:19.16f} {z:19.16f}" for x, y, z in crystal.fractional.tolist()),
        ]
        (path / f"{crystal.id}.vasp").write_text("\n".join(lines) + "\n")


_ONE_FILE = (
    ("extxyz", extxyz, ".extxyz"),
    ("pymatgen JSON Lines", json_lines, ".jsonl"),
    ("an ASE database", ase_database, ".db"),
    ("OPTIMADE columns", optimade_columns, ".parquet"),
)
_MANY_FILES = (("CIF files", cif_files, "-cifs"), ("POSCAR files", poscar_files, "-poscars"))


def formats(data, work):
    """The median of three runs, as the first finds the files out of the disk's cache."""
    for count, forms in ((100_000, _ONE_FILE), (40_000, _MANY_FILES)):
        table = small_crystals(work / f"mixed-{count}.csv", data, count)
        rows = median_run(table, work)
        yield f"{count:,} CIF rows {rows.seconds:.1f} s ({rows.stages()})"
        for name, write, ending in forms:
            found = median_run(write(work / f"mixed-{count}{ending}", table), work)
            assert found.run["kept"] == rows.run["kept"], (name, found.run, rows.run)
            ratio = found.seconds / rows.seconds
            yield f"  {name} {found.seconds:.1f} s, {ratio:.2f}× as long ({found.stages()})"
