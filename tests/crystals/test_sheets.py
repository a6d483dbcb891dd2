"""2D materials: planted twins and decoys, each way of declaring one, and --layers."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, make_supercell, molecule, mx2, nanotube
from scipy.spatial.transform import Rotation

import psi_pipeline as psi
from psi_pipeline.pipeline.records import Place, crystal_records
from psi_pipeline.readers.crystals.batches import entry_table
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.settings import Settings
from tests.helpers import PUBLIC, STRUCTURES, entry_of, needs_public_data, run
from tests.planting import rewritten, spaced, within


def sheet(atoms, height=0.0):
    """From one that lies in the xy plane."""
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=[True, True, False])
    atoms.cell[2] = [0, 0, height]
    return atoms


def in_vacuum(atoms, gap):
    atoms = sheet(atoms, np.ptp(atoms.positions[:, 2]) + gap)
    atoms.pbc = True
    return atoms


def stacked(lower, upper, step):
    upper = upper.copy()
    upper.translate(step)
    return sheet(lower + upper)


def buckled(height):
    atoms = sheet(graphene("Si2", 3.87))
    atoms.positions[0, 2] += height
    return atoms


def irregular(rng, thickness=4.0):
    cell = [*rng.uniform(3.5, 6, 2), thickness, 90, 90, rng.uniform(70, 110)]
    return sheet(spaced(rng, cell, rng.choice(["C", "O", "Si"], int(thickness) + 2)))


FAMILIES = {
    "flat": lambda rng: sheet(graphene("BN", rng.uniform(2.4, 2.6))),
    "sandwich": lambda rng: sheet(mx2(kind=rng.choice(["2H", "1T"]), a=rng.uniform(3, 3.5))),
    "irregular": irregular,
    "slab": lambda rng: sheet(fcc111("Pt", (1, 2, rng.integers(2, 25)))),
    "irregular slab": lambda rng: irregular(rng, rng.uniform(8, 40)),
}


def disguised(rng, atoms, noise=0.0, strain=0.0, normal_strain=0.0):
    """Another supercell, third vector, place, orientation and order of axes and sites."""
    matrix = [[rng.integers(1, 4), rng.integers(-2, 3), 0], [0, rng.integers(1, 3), 0], [0, 0, 1]]
    copy = make_supercell(sheet(atoms, 500), matrix, wrap=False)
    stretch = np.diag((1 + np.array([strain, strain, normal_strain])) ** rng.choice([-1, 1], 3))
    linear = stretch @ Rotation.random(None, rng).as_matrix()
    points = copy.positions + within(rng, len(copy), noise) + rng.uniform(-30, 30, 3)
    third = [[0, 0, 0], [0, 0, 1], [3, -2, 150], [0, 0, -200], [1, 1, 0]][rng.integers(5)]
    axes, sites = rng.permutation(3), rng.permutation(len(copy))
    cell = np.array([*copy.cell[:2], third])[axes] @ linear
    return Atoms(copy.numbers[sites], points[sites] @ linear, cell=cell, pbc=axes != 2)


def groups(structures, **options):
    found = psi.deduplicate(structures, **options)
    assert found["rejected"].isna().all(), found["rejected"].dropna().tolist()
    return [int(name) for name in found["kept_id"]]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("tolerance", "strain"), [(0.05, 0.01), (0.005, 0.001), (0.2, 0.05)])
@pytest.mark.slow
def test_twins_at_half_the_limits_are_found(family, tolerance, strain):
    rng, limits = np.random.default_rng(1), {"tolerance": tolerance, "strain": strain}
    for _ in range(12):
        base = FAMILIES[family](rng)
        twin = disguised(rng, base, tolerance / 2 / (1 + strain / 2), strain / 2, strain / 2)
        assert groups([disguised(rng, base), twin], keep_mirrors=True, **limits) == [0, 0]


@pytest.mark.parametrize("family", FAMILIES)
def test_decoys_just_past_a_limit_are_kept(family):
    rng = np.random.default_rng(2)
    for _ in range(8):
        base = FAMILIES[family](rng)
        wider, lifted = base.copy(), base.repeat((2, 1, 1))
        wider.cell[:2] *= 1.0102
        wider.positions[:, :2] *= 1.0102
        lifted.positions[lifted.positions[:, 2].argmax(), 2] += (
            0.102 + 0.01 * base.cell.lengths()[0]
        )
        assert groups([disguised(rng, each) for each in (base, wider, lifted)]) == [0, 1, 2]


def test_other_stackings_bucklings_and_numbers_of_layers_differ():
    one, rng = sheet(graphene()), np.random.default_rng(3)
    bernal = one.positions[1] - one.positions[0]
    steps = ([0, 0, 3.35], bernal + [0, 0, 3.35], [0, 0, 3.6], [0, 0, 13.38], [0, 0, 26.76])
    kinds = [one, *(stacked(one, one, step) for step in steps), buckled(0), buckled(0.45)]
    kinds += [sheet(mx2(kind="2H")), sheet(mx2(kind="1T"))]
    found = groups(kinds + [disguised(rng, each) for each in kinds])
    assert found == 2 * list(range(len(kinds)))


def test_layers_in_rotation_differ_however_far_apart():
    for step in np.arange(3.0, 40.0, 0.25):
        orders = [
            sheet(Atoms(order, [(0, 0, i * step) for i in range(3)], cell=[3, 3, 0]))
            for order in ("CNO", "NOC")
        ]
        assert not psi.compare(*orders), step


def test_a_sheet_never_matches_bulk_even_in_its_own_box():
    flat = sheet(graphene(), 9 * 2.5 * 2**0.25)
    solid = in_vacuum(flat, flat.cell[2, 2])
    assert groups([flat, solid, flat, solid]) == [0, 1, 0, 1]
    verdict = psi.compare(solid, flat)
    assert verdict.differs == "periodicity" and "second is a 2D material" in verdict.reason
    flat.info["run"] = solid.info["run"] = "a"
    assert psi.compare(flat, solid, within="run").differs == "periodicity"
    assert psi.compare(flat, solid, within="run", layers=True)


def test_compare_speaks_of_the_sheets_and_not_of_their_boxes():
    assert "area per site is 2.62 Å²" in psi.compare(graphene(), graphene(a=2.6)).reason
    assert "0.00 Å and 0.45 Å thick" in psi.compare(buckled(0), buckled(0.45)).reason
    moved = disguised(np.random.default_rng(4), buckled(0.45))
    assert psi.compare(buckled(0.45), moved).shift < 3.87


def test_turning_over_is_no_reflection():
    rng = np.random.default_rng(5)
    chiral = irregular(rng)
    turned, mirrored = chiral.copy(), chiral.copy()
    turned.rotate(180, "x", rotate_cell=True)
    mirrored.positions[:, 2] *= -1
    assert groups([chiral, turned, mirrored], keep_mirrors=True) == [0, 0, 2]
    assert psi.compare(chiral, mirrored).mirrored


def test_scale_free_sheets_have_equal_areas():
    rng, small = np.random.default_rng(6), sheet(mx2(), 20)
    large = small.copy()
    large.set_cell(small.cell * 1.7, scale_atoms=True)
    taller = sheet(mx2(thickness=3.6), 20)
    sheets = [small, disguised(rng, large, noise=0.02), taller, in_vacuum(large, 11)]
    assert groups([*sheets, bulk("Cu"), bulk("Cu", a=5)], scale_free=True, layers=True) == [
        *(0, 0, 2, 0),
        *(4, 4),
    ]


def test_a_wrapped_sheet_is_joined_with_a_warning_but_a_far_adsorbate_is_not():
    whole = sheet(mx2(), 18)
    whole.cell[2] += [1.3, 0.4, 0]
    wrapped = whole.copy()
    wrapped.wrap(pbc=True)
    verdict = psi.compare(whole, wrapped)
    assert verdict and ["were joined" in warning for warning in verdict.warnings] == [True]
    above, below = (sheet(buckled(0.45) + Atoms("H", [(0, 0, z)]), 18) for z in (12, -6))
    verdict = psi.compare(above, below)
    assert not verdict and "not joined" in verdict.warnings[0]


def test_a_short_third_vector_merges_no_atoms():
    bilayer = stacked(graphene(), graphene(), [0, 0, 3.35])
    assert groups([bilayer, sheet(bilayer, 3.35), sheet(graphene(), 3.35)]) == [0, 0, 2]
    parsed = from_ase(sheet(bilayer, 3.35))
    cell, fractional, _ = parsed.structure
    assert parsed.is_sheet and cell[2, 2] == 3.35
    assert np.allclose(fractional @ cell, bilayer.positions)


@pytest.mark.parametrize("family", FAMILIES)
def test_layers_finds_the_sheet_in_any_cell(family):
    rng = np.random.default_rng(7)
    for _ in range(8):
        base = FAMILIES[family](rng)
        cells = [in_vacuum(base, rng.uniform(8, 30)) for _ in range(4)]
        for each in cells:
            each.cell[2, :2] = rng.uniform(-3, 3, 2)
        cells = [rewritten(rng, each, index, 0.02) for index, each in enumerate(cells, 1)]
        assert groups([base, *cells], layers=True) == [0] * 5
        assert groups([base, *cells]).count(0) == 1


def test_layers_compares_every_copy_of_a_sheet():
    single = in_vacuum(mx2(), 12)
    double, flawed = single.repeat((1, 1, 2)), single.repeat((1, 1, 2))
    flawed.positions[4, 0] += 0.11
    unlike = double.copy()
    unlike.symbols[3] = "W"
    assert groups([single, double, flawed, unlike], layers=True) == [0, 0, 2, 3]
    assert "not copies of one" in psi.compare(single, unlike, layers=True).warnings[0]


def test_layers_leaves_bulk_wires_and_molecules_and_warns_near_its_threshold():
    flat = sheet(graphene())
    for gap, is_sheet, is_warned in ((3.35, 0, 0), (7, 0, 1), (8, 1, 1), (10, 1, 0)):
        verdict = psi.compare(flat, in_vacuum(flat, gap), layers=True)
        assert (verdict.duplicate, len(verdict.warnings)) == (is_sheet, is_warned)
    for thing in (nanotube(4, 0, vacuum=6), molecule("C6H6", vacuum=6)):
        thing.pbc = True
        verdict = psi.compare(flat, thing, layers=True)
        assert verdict.differs == "periodicity" and "several directions" in verdict.warnings[0]


def test_each_format_gives_the_same_sheet(tmp_path):
    from pymatgen.core import Lattice, Structure

    folder, flat = tmp_path / "in", sheet(mx2(), 15)
    folder.mkdir()
    upright = Atoms(flat.numbers, flat.positions, cell=flat.cell[[0, 2, 1]], pbc=[1, 0, 1])
    for name in ("a.extxyz", "b.traj", "c.db", "d.json"):
        ase.io.write(folder / name, [upright, sheet(flat)])
    ase.io.write(folder / "e.xsf", flat)
    lattice = Lattice(upright.cell.array, pbc=(True, False, True))
    structure = Structure(lattice, flat.numbers, flat.positions, coords_are_cartesian=True)
    null = entry_of(flat) | {"lattice_vectors": [*flat.cell[:2].tolist(), [None] * 3]}
    counted = null | {"dimension_types": None, "nperiodic_dimensions": 2}
    (folder / "f.json").write_text(json.dumps([structure.as_dict(), null, counted]))
    atoms = [f"{x} {y} {z} {symbol}\n" for (x, y, z), symbol in zip(flat.positions, flat.symbols)]
    vectors = [f"lattice_vector {x} {y} {z}\n" for x, y, z in flat.cell[:2]]
    (folder / "geometry.in").write_text("".join(vectors + ["atom " + atom for atom in atoms]))
    (a, _, _), (xy, b, _), _ = flat.cell
    (folder / "g.lammpstrj").write_text(
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS xy xz yz pp pp ss\n"
        f"{xy} {a} {xy}\n0 {b} 0\n-1.595 1.595 0\nITEM: ATOMS x y z element\n" + "".join(atoms)
    )
    ase.io.write(tmp_path / "fort.34", flat, format="crystal")
    out = run(tmp_path / "out", folder, tmp_path / "fort.34")
    assert out.rejects["reason"].tolist() == []
    assert (len(out.records), len(out.kept)) == (15, 1)
    assert not any(out.warnings.values())
    assert psi.compare(structure, flat)


def test_what_is_no_sheet_is_rejected_with_the_reason():
    wire, collapsed, undefined = nanotube(4, 0, vacuum=6), sheet(graphene()), sheet(graphene())
    collapsed.cell[1], undefined.positions[0, 2] = collapsed.cell[0], np.nan
    reasons = psi.deduplicate([wire, molecule("H2O"), collapsed, undefined, graphene()])["rejected"]
    for reason, word in zip(reasons[:4], ("wire", "molecule", "parallel", "finite"), strict=True):
        assert word in reason


def test_sheets_can_be_refused_where_bulk_is_needed():
    entries = entry_table([Entry(from_ase(each), "x") for each in (graphene(), bulk("Cu"))])
    found = crystal_records(Place("in").of_entries(entries), Settings(), needs_bulk=True)
    assert found.records["formula"].to_pylist() == ["Cu1"]
    assert ["2D material" in reject.reason for reject in found.rejects] == [True]


def test_the_sample_files_in_run_and_check(tmp_path):
    declared, boxed = STRUCTURES / "sheets.extxyz", STRUCTURES / "sheets_in_vacuum.extxyz"
    assert run(tmp_path / "a", declared).pairs == {"1": "0"}
    assert run(tmp_path / "b", boxed).pairs == {}
    assert run(tmp_path / "c", boxed, layers=True).pairs == {"1": "0"}
    for database, new in (("b", ["0", "1"]), ("c", [])):
        against = str(tmp_path / database)
        assert run(against + "2", declared, command="check", against=against).kept == new


@needs_public_data
def test_a_public_entry_is_graphene():
    entries = json.loads((PUBLIC / "optimade/raw_test_structures.json").read_text())
    entries += json.loads((PUBLIC / "optimade/special_species.json").read_text())
    [name] = [e["id"] for e in entries if sum(e["attributes"]["dimension_types"]) == 2]
    found = psi.compare(f"{PUBLIC}/optimade#{name}", graphene())
    assert found.duplicate and not found.warnings
