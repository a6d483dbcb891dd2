"""Seeded inputs for the benchmarks. Each is made once, in the work folder."""

import csv
import itertools
import shutil
from functools import cache, wraps

import gemmi
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from ase import Atoms
from ase.build import bulk
from ase.geometry import cell_to_cellpar

_HEAD = """data_x
_symmetry_space_group_name_H-M   'P 1'
_cell_length_a   {:.8f}
_cell_length_b   {:.8f}
_cell_length_c   {:.8f}
_cell_angle_alpha   {:.8f}
_cell_angle_beta   {:.8f}
_cell_angle_gamma   {:.8f}
_symmetry_Int_Tables_number   1
loop_
 _symmetry_equiv_pos_site_id
 _symmetry_equiv_pos_as_xyz
  1  'x, y, z'
loop_
 _atom_site_type_symbol
 _atom_site_label
 _atom_site_symmetry_multiplicity
 _atom_site_fract_x
 _atom_site_fract_y
 _atom_site_fract_z
 _atom_site_occupancy
"""


def cif_text(parameters, symbols, fractional):
    rows = (
        f"  {symbol}  {symbol}{i}  1  {x:.8f}  {y:.8f}  {z:.8f}  1\n"
        for i, (symbol, (x, y, z)) in enumerate(zip(symbols, fractional.tolist()))
    )
    return _HEAD.format(*parameters) + "".join(rows)


def cif_of(atoms):
    return cif_text(cell_to_cellpar(atoms.cell), atoms.symbols, atoms.get_scaled_positions())


def bare_parse(text):
    """Cell parameters, symbols and fractional coordinates of a P1 CIF, by gemmi alone."""
    block = gemmi.cif.read_string(text).sole_block()
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    parameters = np.array([float(block.find_value(f"_cell_{name}")) for name in names])
    axes = [list(block.find_values(f"_atom_site_fract_{axis}")) for axis in "xyz"]
    return parameters, list(block.find_values("_atom_site_type_symbol")), np.array(axes, float).T


def atoms_of(text):
    parameters, symbols, fractional = bare_parse(text)
    return Atoms(symbols, scaled_positions=fractional, cell=parameters, pbc=True)


@cache
def bases(file):
    return [bare_parse(text) for text in pd.read_csv(file)["cif"]]


def made_once(make):
    @wraps(make)
    def wrapper(path, *arguments):
        if not path.exists():
            draft = path.with_name(f"draft-{path.name}")
            shutil.rmtree(draft, ignore_errors=True)
            make(draft, *arguments)
            draft.rename(path)
        return path

    return wrapper


def write_cifs(path, rows):
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["id", "cif"])
        writer.writerows(rows)


@made_once
def small_crystals(path, data, count, variety="mixed", seed=0):
    """Carbon and perovskites, rescaled into count / 2 variants, each written twice, shifted.

    "carbon" has one formula throughout. In "copies", every other record is the same crystal.
    """
    rng, pool = np.random.default_rng(seed), bases(data / "carbon_24_test.csv")
    if variety != "carbon":
        pool = pool + bases(data / "perov_5_test.csv")

    def rows():
        for i, slot in enumerate(rng.permutation(count).tolist()):
            step, base = divmod(0 if variety == "copies" and slot % 2 else slot // 2, len(pool))
            parameters, symbols, fractional = pool[base]
            # Carbon alone needs more variants than one factor can give, so each edge gets one.
            # The others grow to at most nine times their size, and then one edge grows alone.
            steps = [step % 90 + step // 90, step % 90, step % 90]
            if variety == "carbon":
                steps = [step % 7, step // 7 % 7, step // 49]
            scaled = parameters * [*1.025 ** (np.array(steps) + seed / 2), 1, 1, 1]
            yield f"{seed}-{i}", cif_text(scaled, symbols, (fractional + rng.random(3)) % 1)

    write_cifs(path, rows())


@made_once
def cofs(path, data, count):
    path.mkdir()
    for i, file in zip(range(count), itertools.cycle(sorted((data / "cofs").glob("*.cif")))):
        shutil.copyfile(file, path / f"{i:04}-{file.name}")


@made_once
def events(path, count):
    """Records of about three events on a day of seconds; half are shifted copies."""
    rng, written, records = np.random.default_rng(0), 0, 0
    schema = pa.schema({"id": pa.string(), **dict.fromkeys(("start", "end", "period"), pa.int64())})
    options = pyarrow.csv.WriteOptions(quoting_style="none")
    with pyarrow.csv.CSVWriter(path, schema, write_options=options) as writer:
        while written < count:
            half = min(2_500_000, (count - written + 1) // 2)
            owners = np.cumsum(rng.random(half) < 0.32)
            starts, lengths = rng.integers(0, 86400, half), rng.integers(60, 14400, half)
            for copy in range(2):
                moved = (starts + copy * rng.integers(0, 86400, owners[-1] + 1)[owners]) % 86400
                ids = pa.array(owners + records).cast(pa.string())
                writer.write_table(
                    pa.table([ids, moved, moved + lengths, np.full(half, 86400)], schema=schema)
                )
                records += owners[-1] + 1
            written += 2 * half


@made_once
def long_records(path, count):
    """One record of so many events, and a shifted copy."""
    rng, period = np.random.default_rng(0), 100 * count
    starts, lengths = np.sort(rng.integers(0, period, count)), rng.integers(0, 300, count)
    starts, lengths = np.concatenate([starts, starts + 12345]), np.tile(lengths, 2)
    columns = {"id": np.repeat([1, 2], count), "start": starts, "duration": lengths}
    pyarrow.csv.write_csv(pa.table(columns | {"period": np.full(2 * count, period)}), path)


@made_once
def thermal_frames(path, count, sigma=0.04):
    """64 silicon atoms, each displaced by `sigma` Å on each axis."""
    rng, cell = np.random.default_rng(0), bulk("Si", "diamond", 5.43, cubic=True).repeat(2)
    parameters, sites = cell.cell.cellpar(), cell.get_scaled_positions()
    frames = (sites + rng.normal(0, sigma / parameters[0], sites.shape) for _ in range(count))
    write_cifs(path, enumerate(cif_text(parameters, ["Si"] * 64, frame) for frame in frames))


@made_once
def orderings(path, count):
    """Of 16 copper and 16 gold atoms on one fcc cell."""
    rng, cell = np.random.default_rng(0), bulk("Cu", "fcc", 3.8, cubic=True).repeat(2)
    parameters, sites = cell.cell.cellpar(), cell.get_scaled_positions()
    symbols = (rng.permutation(["Cu", "Au"] * 16).tolist() for _ in range(count))
    write_cifs(path, enumerate(cif_text(parameters, each, sites) for each in symbols))
