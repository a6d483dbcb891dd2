"""Other codes' files are read whole or refused."""

import io
import re
import subprocess
import warnings
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cell import Cell
from ase.units import Bohr
from pymatgen.core import Structure
from pymatgen.io.pwscf import PWInput

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals.ase_files import OTHER_CODES
from psi_pipeline.readers.crystals.codes.offers import OFFERS
from psi_pipeline.readers.registry import read_source
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings

STRUCTURES = Path(__file__).parents[1] / "inputs/structures"


def read(name, data, named=True):
    """The crystals, and the reasons for any rejects."""
    data = data.encode() if isinstance(data, str) else data
    found = []
    try:
        with warnings.catch_warnings(record=True, action="always") as noise:
            source = Source(name, name, named, lambda: io.BytesIO(data))
            found.extend(entry.content for entry in read_source(source, Settings()))
    except BadInput as error:
        found.append(error)
    assert not noise
    rejects = [str(each) for each in found if isinstance(each, BadInput)]
    return [each for each in found if not isinstance(each, BadInput)], rejects


def only(name, data, named=True):
    crystals, rejects = read(name, data, named)
    assert (len(crystals), rejects) == (1, [])
    return crystals[0]


def random_atoms(seed):
    rng = np.random.default_rng(seed)
    symbols = sorted(rng.choice(["O", "Si", "Fe", "Na", "C"], rng.integers(3, 7)))
    cell = Cell.new([*rng.uniform(5, 8, 3), *rng.uniform(75, 105, 3)])
    return Atoms(symbols, scaled_positions=rng.random((len(symbols), 3)), cell=cell, pbc=True)


def is_same(parsed, atoms):
    cell, fractional, species = parsed.structure
    if sorted(species) != sorted(atoms.numbers):
        return False
    offsets = fractional[:, None] - atoms.get_scaled_positions()
    meets = (abs(offsets - offsets.round()).max(2) < 3e-3) & (species[:, None] == atoms.numbers)
    return meets.any(0).all() and np.allclose(Cell(cell).cellpar(), atoms.cell.cellpar(), atol=0.02)


def table(rows, form="{:.10f} {:.10f} {:.10f}"):
    return "".join(form.format(*row) + "\n" for row in rows)


def labelled(atoms, positions):
    return [
        (i, s, z, *p) for i, (s, z, p) in enumerate(zip(atoms.symbols, atoms.numbers, positions), 1)
    ]


def pw_output(atoms):
    alat = 10 * Bohr
    return (
        f"     Program PWSCF v.7.2 starts\n     number of atoms/cell      = {len(atoms)}\n"
        "     celldm(1)=  10.000000  celldm(2)=   0.000000\n     crystal axes: (cart. coord.)\n"
        + table(atoms.cell / alat, "  a(1) = ( {:.6f} {:.6f} {:.6f} )")
        + "     site n.     atom                  positions (alat units)\n"
        + table(labelled(atoms, atoms.positions / alat), " {0} {1}1 tau( {0}) = ( {3} {4} {5} )")
        + "!    total energy              =     -10.00000000 Ry\n"
    )


def castep_output(atoms):
    return (
        " |  Welcome to CASTEP  |\n  Unit Cell\n  Real Lattice(A)    Reciprocal Lattice(1/A)\n"
        + table(atoms.cell, "  {:.7f} {:.7f} {:.7f}   1.0 1.0 1.0")
        + f"\n  Cell Contents\n  Total number of ions in cell =  {len(atoms)}\n\n xxxxxxxx\n"
        " x  Element    Atom        Fractional coordinates of atoms  x\n"
        " x            Number           u          v          w      x\n x--------x\n"
        + table(labelled(atoms, atoms.get_scaled_positions()), " x {1} {0} {3} {4} {5} x")
        + " xxxxxxxx\n\nFinal energy, E             =  -136.05     eV\n"
    )


def siesta_xv(atoms):
    rows = table(labelled(atoms, atoms.positions / Bohr), "1 {2} {3} {4} {5} 0 0 0")
    return table(atoms.cell / Bohr, "{} {} {} 0 0 0") + f"{len(atoms)}\n{rows}"


def siesta_struct(atoms):
    rows = table(labelled(atoms, atoms.get_scaled_positions()), "1 {2} {3} {4} {5}")
    return table(atoms.cell) + f"{len(atoms)}\n{rows}"


def cp2k_restart(atoms):
    cell = table([(name, *row) for name, row in zip("ABC", atoms.cell)], "  {} {} {} {}")
    rows = table(labelled(atoms, atoms.positions), "{1} {3} {4} {5}")
    return f" &SUBSYS\n &CELL\n{cell} &END CELL\n &COORD\n{rows} &END COORD\n &END SUBSYS\n"


def dl_poly_history(atoms):
    rows = table(labelled(atoms, atoms.positions), "{1} {0} 1.0 0.0 0.0\n{3} {4} {5}")
    lines = f"title\n0 3 {len(atoms)} 1 9\ntimestep 1 {len(atoms)} 0 3 0.1 0.1\n"
    return "".join(
        f"{line:72}\n" for line in (lines + table(atoms.cell, " {} {} {}") + rows).splitlines()
    )


def elk_geometry(atoms):
    rows = labelled(atoms, atoms.get_scaled_positions())
    species = table(rows, "'{1}.in' : spfname\n1 : natoms\n{3} {4} {5} 0 0 0")
    return f"avec\n{table(atoms.cell / Bohr)}\natoms\n{len(atoms)} : nspecies\n{species}"


def pymatgen_input(atoms):
    structure = Structure(atoms.cell[:], list(atoms.symbols), atoms.get_scaled_positions())
    return str(PWInput(structure, {symbol: f"{symbol}.upf" for symbol in atoms.symbols}))


# ASE's name for a format that it writes; otherwise a writer that follows the code's own layout.
WRITERS = {
    "a[1]@2.traj": "traj",
    "a[1]@2.cell": "castep-cell",
    "a.pdb": "proteindatabank",
    "a.xsf": "xsf",
    "a.gen": "gen",
    "a.pwi": "espresso-in",
    "a.struct": "struct",
    "a.xsd": "xsd",
    "a.cfg": "cfg",
    "a.magres": "magres",
    "a.json": "json",
    "geometry.in": "aims",
    "a.gro": "gromacs",
    "a.g96": "gromos",
    "a.abi": "abinit-in",
    "CONFIG": "dlp4",
    "a.car": "dmol-car",
    "a.f34": "crystal",
    "a.ascii": "v-sim",
    "a.geom": "castep-geom",
    "a.md": "castep-md",
    "scf.in": pymatgen_input,
    "a.pwo": pw_output,
    "scf.out": pw_output,
    "a.castep": castep_output,
    "a.XV": siesta_xv,
    "a.STRUCT_OUT": siesta_struct,
    "a.restart": cp2k_restart,
    "HISTORY": dl_poly_history,
    "GEOMETRY.OUT": elk_geometry,
}
UNCOUNTED = {"geometry.in", "a.ascii"}  # no count and no closing line: a cut cannot show


def written(name, atoms, folder):
    if callable(writer := WRITERS[name]):
        return writer(atoms).encode()
    potentials = {symbol: f"{symbol}.upf" for symbol in atoms.symbols}
    options = {"pseudopotentials": potentials} if writer == "espresso-in" else {}
    (path := folder / "written").unlink(missing_ok=True)
    with warnings.catch_warnings(action="ignore"):
        ase.io.write(path, atoms.copy(), writer, **options)
    return path.read_bytes()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow
def test_files_are_read_whole_or_refused(name, tmp_path, capfd, monkeypatch):
    pairs = [(atoms, written(name, atoms, tmp_path)) for atoms in map(random_atoms, range(3))]
    capfd.readouterr()
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a program was started"))
    for atoms, data in pairs:
        assert is_same(parsed := only(name, data), atoms)
        assert not parsed.warnings
    (first, head), (second, tail) = pairs[:2]
    lines = (head + tail).splitlines(keepends=True)
    for count in range(len(lines) + 1):
        data = b"".join(lines[:count])
        crystals, rejects = read(name, data)
        if name not in UNCOUNTED or len(data) >= len(head):
            assert all(c.warnings or is_same(c, a) for c, a in zip(crystals, [first, second])), (
                count
            )
    assert rejects or len(crystals) == 2
    assert capfd.readouterr() == ("", "")


def test_every_offer_has_a_writer(tmp_path):
    kinds = set()
    for name in WRITERS:
        (tmp_path / name).write_bytes(written(name, random_atoms(0), tmp_path))
        kinds.add(ase.io.formats.filetype(str(tmp_path / name)))
    assert kinds >= OFFERS.keys()


@pytest.mark.parametrize("name", ["a.pwi", "scf.in", "a[1]@2.cell", "geometry.in", "a.castep"])
def test_own_parsers_give_the_floats_that_ase_gives(name, tmp_path):
    kind = {"scf.in": "espresso-in", "a.castep": "castep-castep"}.get(name, WRITERS[name])
    for seed in range(3):
        data = written(name, random_atoms(seed), tmp_path)
        if name == "a.castep":
            data = data.replace(b"|\n", b"|\n *** Title ***\n ******\n", 1)
            data += b"Finalisation time   = 1 s\n"
        if name == "a.pwi" and seed:
            data = data.replace(b"angstrom", b"bohr")
        (tmp_path / "file").write_bytes(data)
        with warnings.catch_warnings(action="ignore"):
            atoms = ase.io.read(tmp_path / "file", format=kind)
        cell, fractional, _ = only(name, data).structure
        assert np.array_equal(cell, atoms.cell)
        assert np.array_equal(fractional, atoms.positions @ np.linalg.inv(atoms.cell.array))


@pytest.mark.parametrize(
    "name", ["nickel_gallium.cell", "cubic.pwi", "folder/geometry.in", "folder/scf.in"]
)
def test_samples_are_found_by_name_or_contents(name, capfd):
    expected = Atoms("NiGa", [[0] * 3, [1.55] * 3], cell=[3.1] * 3)
    text = (STRUCTURES / name).read_text()
    for label, data in [(name, text), ("plain", text), ("wide", text.encode("utf-16"))]:
        assert is_same(parsed := only(label, data, named=False), expected)
        assert not parsed.warnings
    for quoting in (f"#!/bin/sh\ncat > in <<EOF\n{text}EOF\n", f"My notes:\n{text}"):
        with pytest.raises(Unrelated):
            read_source(
                Source("n", "n", False, lambda q=quoting: io.BytesIO(q.encode())), Settings()
            )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("piece", [b" ", b"\n", b"#\n", b"a_b 1\n", b"nat ", b"&system\n"])
def test_repetitive_text_is_not_recognised(piece):
    for start in (b"", b"&control ", b"atom 0 0 0 H\n", b"%block a\n"):
        assert not any(each.has_contents(start + piece * 2**15) for each in OTHER_CODES)


def pw_input(system, positions="crystal\nFe1 0 0 0", species="Fe1 1 Fe.upf"):
    count = positions.count("\n")
    return (
        f"&control prefix='a/b!' /\n&system {system}, nat={count}, ntyp=1 ! nat=9\n/\n"
        f"ATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS {positions}\n"
    )


LATTICES = {
    "Pm-3m": [1], "Fm-3m": [2], "Im-3m": [3, -3], "P6/mmm": [4], "R-3m": [5, -5], "P4/mmm": [6],
    "I4/mmm": [7], "Pmmm": [8], "Cmmm": [9, -9, 91], "Fmmm": [10], "Immm": [11],
    "P2/m": [12, -12], "C2/m": [13, -13], "P-1": [14],
}  # fmt: skip


@pytest.mark.parametrize(("group", "ibrav"), [(g, i) for g in LATTICES for i in LATTICES[g]])
def test_each_ibrav_gives_its_lattice(group, ibrav):
    cosines = "0.1, 0.2, 0.3" if ibrav == 14 else "0.3, 0.2"
    by_length = f"ibrav={ibrav}, A=4, B=5.2, C=6.8, cosAB=0.3, cosAC=0.2, cosBC=0.1"
    by_celldm = f"ibrav={ibrav}, celldm(1)={4 / Bohr}d0, celldm(2)=1.3, 1.7, {cosines}"
    cell, other = (only("a.pwi", pw_input(s)).structure.cell for s in (by_length, by_celldm))
    assert np.allclose(cell, other)
    assert Structure(cell, ["Fe"], [[0, 0, 0]]).get_space_group_info()[0] == group
    assert np.linalg.det(cell) > 0


def test_espresso_units_arithmetic_and_labels():
    for unit, x in [
        ("crystal", "1/3"),
        ("{alat}", "3^(-1)"),
        ("(angstrom)", "1.d0"),
        ("bohr", 1 / Bohr),
    ]:
        parsed = only("a.pwi", pw_input("ibrav=1, a=3", f"{unit}\nFe1 {x} 0 0 1 1 0"))
        assert np.allclose(parsed.structure.fractional, [[1 / 3, 0, 0]])
    carbon = only("a.pwi", pw_input("ibrav=1, a=3", "crystal\nCs 0 0 0", "Cs 12 C.pbe.UPF"))
    assert carbon.structure.species.tolist() == [6]
    assert "read as C," in carbon.warnings[0]


CUBE = "%block lattice_abc\nbohr\n8 8 8\n90 90 90\n%endblock lattice_abc\n"
INVERSION = "%block symmetry_ops\n-1 0 0\n0 -1 0\n0 0 -1\n0 0 0\n%endblock symmetry_ops\n"


def cell_file(*atoms):
    return CUBE + "\n".join(["%block positions_frac", *atoms, "%endblock positions_frac\n"])


def test_castep_units_mixtures_and_symmetry():
    mixed = only("a.cell", cell_file("Cu 0 0 0 MIXTURE=(1 0.7)", "30 0 0 0 MIXTURE:( 1 0.3 )"))
    assert np.allclose(mixed.structure.cell, np.eye(3) * 8 * Bohr)
    assert mixed.book.contents(mixed.structure.species[0]) == pytest.approx({29: 0.7, 30: 0.3})
    whole = only("a.cell", cell_file("Fe:up 1/3 0 0", "Fe:down 2/3 0 0") + INVERSION)
    assert whole.structure.species.tolist() == [26, 26]


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("a.cell", cell_file("Fe 1/3 0 0") + INVERSION, "symmetry"),
        ("a.cell", cell_file("NH4 0 0 0"), "does not name an element"),
        ("a.cell", cell_file("Fe 0 0 0") + "O .5 .5 .5\n", "outside any block"),
        ("a.pwi", pw_input("ibrav=1, a=3, space_group=225", "crystal_sg\nFe1 4a"), "space group"),
        ("a.pwi", pw_input("ibrav=1, a=3") + "Fe1 .5 .5 .5\n", "nat is 1"),
        ("a.pwi", pw_input("ibrav=4, a=3"), "lengths"),
        ("a.pwi", pw_input("ibrav=1, a=3", species="Fe1 1 Co.upf"), "one element"),
        ("geometry.in", "lattice_vector 3 0 0\natom 0 0 0 H\n", "not periodic"),
        ("geometry.in", "lattice_vector 3 0 0\nAtom 0 0 0 H\n", "expected atom"),
        ("a.cube", "a\nb\n1 0 0 0\n", "convert it"),
        ("setup.cfg", "[metadata]\n", "not AtomEye"),
    ],
)
def test_refusals_name_their_cause(name, text, reason):
    crystals, rejects = read(name, text)
    assert not crystals
    assert reason in rejects[0]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.pdb", "ATOM  ", " ATOM "),
        ("a.pdb", "P 1", "P -1"),
        ("a.cfg", "A = 1.0", "A = 2.0"),
        ("a.xsf", r"PRIMCOORD\n \d", "PRIMCOORD\n 2"),
        ("a.struct", r"Z: *\d+", "Z: 79"),
        ("a.abi", "natom", "spgroup 225 natom"),
        ("a.gro", "   Si", "   SI"),
        ("a.restart", " &COORD\n", " &COORD\nSCALED T\n"),
        ("a.magres", "  atom ", "  Atom "),
    ],
)
def test_what_ase_would_ignore_is_refused(name, old, new, tmp_path):
    text = written(name, random_atoms(0) + Atoms("Si"), tmp_path).decode()
    only(name, text)
    crystals, rejects = read(name, re.sub(old, new, text, count=1))
    assert rejects
    assert not crystals


def test_a_relaxations_last_step_is_read_once():
    start, moved = random_atoms(0), random_atoms(0)
    moved.rattle(0.1)
    step = "ATOMIC_POSITIONS (angstrom)\n" + table(
        labelled(moved, moved.positions), "{1} {3} {4} {5}"
    )
    for name, text in [
        ("a.pwo", pw_output(start) + step + "!    total energy = -10.0 Ry\n" + step),
        ("a.castep", castep_output(start) + castep_output(moved) * 2),
    ]:
        crystals, rejects = read(name, text)
        assert not rejects
        assert all(is_same(c, atoms) for c, atoms in zip(crystals, [start, moved], strict=True))
        assert [c.keys["energy"] for c in crystals] == pytest.approx([-136.05] * 2, abs=0.01)


def test_ase_json_gives_its_keys(tmp_path):
    database = ase.db.connect(tmp_path / "a.json")
    for seed in range(2):
        atoms = random_atoms(seed)
        atoms.calc = SinglePointCalculator(atoms, energy=-seed)
        database.write(atoms, sid=f"s{seed}")
    crystals, _ = read("a.json", (tmp_path / "a.json").read_bytes())
    assert [(c.keys["sid"], c.keys["energy"]) for c in crystals] == [("s0", 0), ("s1", -1)]
