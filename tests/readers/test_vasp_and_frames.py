"""POSCAR, XDATCAR, VASP's outputs, .res, LAMMPS, extxyz and ASE's databases."""

import io
import json
import zlib

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.db.row import atoms2dict
from ase.geometry import cellpar_to_cell
from ase.io.jsonio import encode
from pymatgen.io.ase import AseAtomsAdaptor
from pymatgen.io.lammps.data import LammpsData
from pymatgen.io.res import ResIO
from pymatgen.io.vasp import Poscar

from psi_pipeline.crystals.species import SYMBOLS
from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals.entry import Parsed, Text
from psi_pipeline.readers.crystals.objects import from_ase, from_pymatgen
from psi_pipeline.readers.registry import read_source
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings
from tests.helpers import STRUCTURES, run

ELEMENTS = ("Al", "Ni", "O")


def read(text, name="unnamed", **options):
    """The crystals and the errors in a file that was found in a folder."""
    data = text.encode() if isinstance(text, str) else text
    source = Source(name, name, False, lambda: io.BufferedReader(io.BytesIO(data)))
    settings, crystals, errors = Settings(**options), [], []
    try:
        for entry in read_source(source, settings):
            try:
                content = entry.content
                if isinstance(content, Text):
                    (content,) = content.parse(content.text, settings)
                if not isinstance(content, Parsed):
                    raise content
                crystals.append(content.warned(*filter(None, [entry.warning])))
            except BadInput as error:
                errors.append(error)
    except BadInput as error:
        errors.append(error)
    return crystals, errors


def only(text, name="unnamed", **options):
    crystals, errors = read(text, name, **options)
    assert not errors and len(crystals) == 1, errors
    return crystals[0]


def symbols(parsed):
    return [SYMBOLS[number] for number in parsed.structure.species]


def random_crystal(rng):
    cell = cellpar_to_cell([*rng.uniform(5, 7, 3), *rng.uniform(75, 105, 3)])
    kinds = np.repeat(ELEMENTS, rng.integers(1, 3, 3))
    corners = np.array(list(np.ndindex(2, 2, 2))) / 2
    places = rng.permutation(corners)[: len(kinds)] + rng.uniform(0, 0.2, (len(kinds), 3))
    atoms = Atoms(kinds, scaled_positions=places, cell=cell, pbc=True)
    atoms.calc = SinglePointCalculator(atoms, energy=round(rng.uniform(-9, -1), 5))
    return atoms


def is_same(parsed, atoms):
    cell, fractional, species = parsed.structure
    if list(species) != list(atoms.numbers):
        return False
    apart = fractional - atoms.get_scaled_positions()
    has_metric = np.allclose(cell @ cell.T, atoms.cell.array @ atoms.cell.array.T, atol=2e-3)
    return has_metric and np.allclose(apart, apart.round(), atol=1e-4)


def by_ase(kind, **options):
    def write(atoms, path):
        ase.io.write(path, atoms, format=kind, **options)
        return path.read_text().rstrip("\n") + "\n"

    return write


def by_pymatgen(write):
    return lambda atoms, _: write(AseAtomsAdaptor.get_structure(atoms)).rstrip("\n") + "\n"


def contcar(atoms, path):
    atoms = atoms.copy()
    atoms.set_velocities(atoms.positions / 100)
    atoms.set_constraint(FixAtoms([0]))
    return by_ase("vasp", direct=True)(atoms, path)


def md_contcar(structure):
    rows = structure.frac_coords.tolist()
    return Poscar(
        structure,
        velocities=rows,
        lattice_velocities=np.ones((6, 3)),
        predictor_corrector=[[row] * 3 for row in rows],
        predictor_corrector_preamble="1\n2.0\n0.1 0.0 0.0 0.0",
    ).get_str()


def table(rows, form="{}\n"):
    return "".join(form.format(" ".join(f"{x:14.8f}" for x in row)) for row in rows)


def dump(columns):
    def write(atoms, _):
        xy, xz, yz = atoms.cell.array[[1, 2, 2], [0, 0, 1]]
        origin = np.array([-1.0, 2.0, 0.5])
        corners = np.array(list(np.ndindex(2, 2, 2))) @ atoms.cell.array + origin
        box = table(zip(corners.min(0), corners.max(0), (xy, xz, yz)))
        places = atoms.get_scaled_positions() if "xs" in columns else atoms.positions + origin
        rows = [
            f"{i + 1} {ELEMENTS.index(atom.symbol) + 1} {table([places[i]])}"
            for i, atom in enumerate(atoms)
        ]
        return (
            f"ITEM: TIMESTEP\n5\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
            f"ITEM: BOX BOUNDS xy xz yz pp pp pp\n{box}ITEM: ATOMS id type {columns}\n"
        ) + "".join(rows[::-1])

    return write


def vasprun(atoms, _):
    """With the wrong e_0_energy that VASP 5 writes after the structure."""
    energy, row = atoms.get_potential_energy(), "<v>{}</v>\n"
    rows = "".join(f"<rc><c>{symbol:2}</c><c>1</c></rc>\n" for symbol in atoms.symbols)
    energies = '<energy><i name="e_fr_energy">{}</i><i name="e_0_energy">{}</i></energy>\n'
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n<atominfo>\n'
        f'<atoms>{len(atoms)}</atoms><array name="atoms"><set>\n{rows}</set></array></atominfo>\n'
        f"<calculation>\n<scstep>{energies.format(energy - 0.5, energy)}</scstep>\n<structure>\n"
        f'<crystal><varray name="basis">\n{table(atoms.cell, row)}</varray></crystal>\n'
        f'<varray name="positions">\n{table(atoms.get_scaled_positions(), row)}</varray>\n'
        f"</structure>\n{energies.format(energy - 0.5, 0.5)}</calculation>\n</modeling>\n"
    )


def outcar(atoms, _):
    potentials = "".join(f" POTCAR:    PAW_PBE {symbol}_sv 06Sep2000\n" for symbol in ELEMENTS)
    counts, rule = " ".join(str(atoms.symbols.count(each)) for each in ELEMENTS), "-" * 40
    return (
        f" vasp.6.3.0 20Jan22\n{potentials * 2}   ions per type =   {counts}\n"
        f"  direct lattice vectors\n{table(np.c_[atoms.cell, atoms.cell.reciprocal()])}"
        "  energy without entropy =  1.0  energy(sigma->0) =  1.0\n"
        f" POSITION       TOTAL-FORCE (eV/Angst)\n {rule}\n"
        f"{table(np.c_[atoms.positions, atoms.positions * 0])} {rule}\n"
        f"  energy  without entropy=  1.0  energy(sigma->0) =  {atoms.get_potential_energy()}\n"
        " General timing and accounting informations for this job:\n"
    )


WRITERS = {
    "POSCAR cartesian": by_ase("vasp"),
    "POSCAR direct": by_ase("vasp", direct=True),
    "POSCAR 4": by_ase("vasp", vasp5=False),
    "POSCAR pymatgen": by_pymatgen(lambda structure: Poscar(structure).get_str()),
    "CONTCAR velocities": contcar,
    "CONTCAR dynamics": by_pymatgen(md_contcar),
    "XDATCAR": by_ase("vasp-xdatcar"),
    "a.res": by_ase("res"),
    "a.res pymatgen": by_pymatgen(ResIO.structure_to_str),
    "a.extxyz": by_ase("extxyz"),
    "a.lammpstrj": dump("x y z"),
    "a.lammpstrj scaled": dump("xs ys zs"),
    "a.data": by_ase("lammps-data"),
    "a.data full": by_ase("lammps-data", atom_style="full", masses=True),
    "a.data pymatgen": by_pymatgen(lambda each: LammpsData.from_structure(each).get_str(8)),
    "vasprun.xml": vasprun,
    "OUTCAR": outcar,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_written_crystals_come_back_whole_or_not_at_all(tmp_path, kind):
    rng, name = np.random.default_rng(len(kind)), kind.split()[0]
    crystals = [random_crystal(rng) for _ in range(3)]
    texts = [WRITERS[kind](atoms, tmp_path / name) for atoms in crystals]
    for atoms, text in zip(crystals, texts):
        for variant in (text, text.replace("\n", "\r\n")):
            parsed = only(variant, elements=ELEMENTS)  # known by its contents
            assert is_same(parsed, atoms) and not parsed.warnings
        if kind in ("a.extxyz", "vasprun.xml", "OUTCAR"):
            assert parsed.keys["energy"] == pytest.approx(atoms.get_potential_energy())
    found, errors = read("".join(texts), name, elements=ELEMENTS)
    assert all(map(is_same, found, crystals)) and not any(each.warnings for each in found)
    assert errors if name in ("a.data", "vasprun.xml") else (len(found), errors) == (3, [])
    lines = "".join(texts).splitlines(keepends=True)
    for end in range(len(lines)):
        found, _ = read("".join(lines[:end]), name, elements=ELEMENTS)
        assert all(is_same(each, atoms) or each.warnings for each, atoms in zip(found, crystals))


@pytest.mark.parametrize("kind", ["POSCAR direct", "XDATCAR", "a.extxyz", "a.lammpstrj", "OUTCAR"])
@pytest.mark.parametrize("copies", [0, 2])
def test_a_missing_or_extra_atom_costs_only_its_own_crystal(tmp_path, kind, copies):
    rng, name = np.random.default_rng(1), kind.split()[0]
    crystals = [random_crystal(rng) for _ in range(3)]
    texts = [WRITERS[kind](atoms, tmp_path / name).splitlines(True) for atoms in crystals]
    atom = -5 if kind == "OUTCAR" else -2
    texts[1][atom] *= copies
    found, errors = read("".join(map("".join, texts)), name, elements=ELEMENTS)
    assert len(found) == 2 and all(map(is_same, found, crystals[::2]))
    assert len(errors) == 1 and "states" in str(errors[0])


@pytest.mark.parametrize(
    ("kind", "scale"),
    [("POSCAR cartesian", scale) for scale in ("1.013", "-200.5", "1.1 0.93 1.07")]
    + [("POSCAR direct", "1.013"), ("POSCAR direct", "-200.5"), ("CONTCAR velocities", None)]
    + [("a.res", None), ("a.extxyz", None)],
)
def test_the_bits_are_those_that_ase_gives(tmp_path, kind, scale):
    rng, path = np.random.default_rng(2), tmp_path / kind.split()[0]
    for size in (1, 1, 1, 2, 4):
        lines = WRITERS[kind](random_crystal(rng).repeat(size), path).split("\n")
        lines[1] = scale or lines[1]
        path.write_text("\n".join(lines))
        ours, theirs = only(path.read_text(), path.name), from_ase(ase.io.read(path))
        assert [each.tobytes() for each in ours.structure] == [
            each.tobytes() for each in theirs.structure
        ]


def test_dumps_agree_with_ase(tmp_path):
    text = dump("x y z")(random_crystal(np.random.default_rng(3)), None)
    atoms = ase.io.read(io.StringIO(text), format="lammps-dump-text", specorder=ELEMENTS)
    assert np.allclose(only(text, elements=ELEMENTS).structure.cell, atoms.cell)


@pytest.mark.parametrize(
    ("name", "formulas", "kept"),
    [
        ("stacked_poscars", ["Ga1 Ni1"] * 4, 2),
        ("packed.res", ["Mg1 O1"] * 2, 2),
        ("MgO[1].res", ["Mg1 O1"], 1),
        ("vasprun.xml", ["Po1"], 1),
        ("POSCAR_inline", ["Ga1 Ni1"], 1),
        ("XDATCAR", ["Ga1 Ni1"] * 2, 2),
    ],
)
def test_users_files(tmp_path, name, formulas, kept):
    out = run(tmp_path, STRUCTURES / name)
    assert list(out.records["formula"]) == formulas and len(out.kept) == kept
    assert out.rejects.empty and not any(out.records["warnings"])


def test_type_numbers_need_elements(tmp_path):
    out = run(tmp_path / "a", STRUCTURES / "lammps_types")
    assert out.records.empty and ["--elements" in r for r in out.rejects["reason"]] == [True] * 2
    out = run(tmp_path / "b", STRUCTURES / "lammps_types/NiAl.lammpstrj", elements="Ni,Al")
    assert list(out.records["formula"]) == ["Al1 Ni1"]


def test_ids_among_a_frames_keys(tmp_path):
    file = STRUCTURES / "runs.extxyz"
    assert set(run(tmp_path / "a", file).records["id"]) == {"m-high", "m-low"}
    assert set(run(tmp_path / "b", file, columns={"id": "sid"}).records["id"]) == {
        "s-high",
        "s-low",
    }


CUBE = "1.0\n3 0 0\n0 3 0\n0 0 3\n"
PAIR = "Direct\n0 0 0\n.5 .5 .5\n"


@pytest.mark.parametrize(
    ("text", "elements", "warning"),
    [
        (f"t\n{CUBE}Fe_pv F/1a2b3c\n1 1 ! two\n{PAIR}", (), ""),
        (f"t\n{CUBE}Fe\nF\n1\n1\n{PAIR}\n\n", (), ""),
        (f"\n{CUBE}1 1\nSelective\nD\n0 0 0 T T F Fe1\n5D-1 .5 .5 F F F F\n", (), ""),
        (f"t\n{CUBE}1 1\n{PAIR}", ("Fe", "F"), ""),
        (f"Fe F\n{CUBE}1 1\n{PAIR}", (), "title"),
        (f"FeF\n{CUBE}1 1\n{PAIR}", ("Ni", "Al"), "not from --elements"),
        (f"t\n{CUBE}Fe F\n1 1\nDirect\n0 0 0 F\n.5 .5 .5 Fe\n", (), "differ"),
        (f"t\n{CUBE}Fe F\n1 1\n{PAIR}\n.2 .2 .2\n", (), "not understood"),
    ],
)
def test_poscar_variants(text, elements, warning):
    parsed = only(text, elements=elements)
    assert symbols(parsed) == ["Fe", "F"] and parsed.structure.fractional[1] == pytest.approx(0.5)
    assert warning in "".join(parsed.warnings) and bool(warning) == bool(parsed.warnings)


RES = (STRUCTURES / "MgO[1].res").read_text()
DUMP = (STRUCTURES / "lammps_types/NiAl.lammpstrj").read_text()
DATA = (
    "title\n\n2 atoms\n2 atom types\n0 3 xlo xhi\n0 3 ylo yhi\n0 3 zlo zhi\n\n"
    "Masses\n\n1 58.69 # Ni\n2 26.98 # Al\n\nAtoms\n\n1 1 0 0 0\n2 2 1.5 1.5 1.5\n"
)


def with_elements(first, second):
    text = DUMP.replace("id type", "id element type")
    return text.replace("\n1 1 ", f"\n1 {first} 1 ").replace("\n2 2 ", f"\n2 {second} 2 ")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"t\n{CUBE}1 1\n{PAIR}", "--elements"),
        (f"t\n{CUBE}1 1\nSelective\nD\n0 0 0 F F F\n.5 .5 .5 T T T\n", "--elements"),
        (f"t\n{CUBE}Fe F O\n1 1\n{PAIR}", "3 elements"),
        (RES.replace("0.5 0.5 0.5", "0.5 0.5 ***"), "neither an atom"),
        (RES.replace("0 0 2 (", "0 0 3 ("), "states 3 atoms"),
        (RES + "O 2 0.2 0.2 0.2 1.0\n", "follows END"),
        (RES.replace("SFAC", "SYMM -X,Y,Z\nSFAC"), "would be lost"),
        (with_elements("C", "C"), "--elements"),
        (with_elements("Ni", "Al").replace("pp pp pp", "pp ff fs"), "not periodic"),
        ("ITEM: UNITS\nlj\n" + DUMP, "units"),
        (DATA.replace("# Ni", ""), "--elements"),
        (DATA.replace("58.69 # Ni", "1.008 # Ho"), "--elements"),
        (DATA.replace("1 1 0", "1 2 1 0").replace("2 2 1.5", "2 1 2 1.5"), "style"),
    ],
)
def test_refusals(text, reason):
    found, errors = read(text)
    assert not found and reason in str(errors[0])


def test_a_charge_density_is_passed_over():
    found, (error,) = read(f"t\n{CUBE}Fe F\n1 1\n{PAIR}\n 1 1 5\n 0.1E+01 .2 .3 .4 .5\n", "CHGCAR")
    assert not found and isinstance(error, Unrelated)


def test_lammps_files_that_name_their_elements():
    labelled = DATA.replace(" # Ni", "").replace(" # Al", "").replace("2 2 1.5", "2 Al 1.5")
    labelled = labelled.replace("Masses", "Atom Type Labels\n\n1 Ni\n2 Al\n\nMasses")
    for text in (DATA, labelled, with_elements("Ni", "Al")):
        assert symbols(only(text, elements=("Co", "Ti"))) == ["Ni", "Al"]


def test_res_exponents_and_keys():
    parsed = only(RES.replace("O 2 0.5", "O1 2 5E-1"))
    assert symbols(parsed) == ["Mg", "O"] and parsed.structure.fractional[1] == pytest.approx(0.5)
    assert parsed.keys == {"name": "first", "pressure": 0, "energy": -10}


@pytest.mark.parametrize("lattice", ['"3 0 0 0 3 0 0 0 3"', "[3, 0, 0, 0, 3, 0, 0, 0, 3]"])
def test_extxyz_keys_are_as_written(lattice):
    comment = f'Lattice={lattice} id=007 note="a \\"b\\" c=d" dipole="1 2 3" energy = -1.50'
    keys = only(f"1\n{comment}\nPo 0 0 0\n").keys
    assert keys == {"id": "007", "note": 'a "b" c=d', "energy": -1.5}


def test_objects_give_keys_and_calculate_nothing():
    atoms = bulk("Cu")
    atoms.info, atoms.calc = {"n": np.int64(3), "list": [1]}, EMT()
    assert from_ase(atoms).keys == {"n": 3} and not atoms.calc.results
    energy = atoms.get_potential_energy()
    assert from_ase(atoms).keys == {"n": 3, "energy": energy}
    atoms.set_cell(atoms.cell * 1.1)
    assert from_ase(atoms).keys == {"n": 3}
    structure = AseAtomsAdaptor.get_structure(bulk("Cu"))
    structure.properties = {"energy": -1.0, "list": [1]}
    assert from_pymatgen(structure).keys == {"energy": -1.0}


def test_database_ids(tmp_path):
    rng, database = np.random.default_rng(4), ase.db.connect(file := tmp_path / "a.db")
    database.write(first := random_crystal(rng), material_id="m-1", sid="s-1")
    database.write(random_crystal(rng), sid="s-2")
    assert list(run(tmp_path / "a", file).records["id"]) == ["m-1", "2"]
    assert list(run(tmp_path / "b", file, columns={"id": "sid"}).records["id"]) == ["s-1", "s-2"]
    assert read(file.read_bytes(), "a.db")[0][0].keys["energy"] == first.get_potential_energy()


def test_lmdb(tmp_path):
    import lmdb

    rng, file = np.random.default_rng(5), tmp_path / "in/a.aselmdb"
    crystals = [random_crystal(rng) for _ in range(11)]
    file.parent.mkdir()
    with lmdb.open(str(file), subdir=False, lock=False) as store, store.begin(write=True) as rows:
        for number, atoms in enumerate(crystals, 1):
            row = atoms2dict(atoms) | {"cell": atoms.cell.array, "data": {"sid": f"s{number}"}}
            rows.put(str(number).encode(), zlib.compress(encode(row).encode()))
        rows.put(b"nextid", zlib.compress(json.dumps(12).encode()))
    found, errors = read(file.read_bytes(), file.name)
    assert len(found) == 11 and all(map(is_same, found, crystals)) and not errors
    assert found[0].keys["energy"] == crystals[0].get_potential_energy()
    out = run(tmp_path / "out", file, columns={"id": "sid"})
    assert out.records["id"][10] == "s11" and list(file.parent.iterdir()) == [file]
    found, errors = read(file.read_bytes()[:-4096], file.name)
    assert not found and errors
