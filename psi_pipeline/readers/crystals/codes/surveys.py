"""What a file holds, counted before ASE reads it. ASE's result must then agree.

A survey raises BadInput for anything that ASE would ignore or misread.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals.codes.words import element_in, real
from psi_pipeline.readers.crystals.periodicity import require_cell


class Survey(NamedTuple):
    counts: Sequence[int]  # of the atoms in each structure
    labels: Sequence[str] = ()  # of all the atoms, where ASE guesses elements from labels
    warning: str = ""
    open_axis: int | None = None  # of a sheet, which ASE may take for bulk


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise BadInput(f"{otherwise}; convert it to CIF or extxyz")


def find(pattern: str, text: str) -> list[str]:
    return re.findall(pattern, text, re.M)


def require_one(pattern: str, text: str, name: str) -> None:
    if (count := len(find(pattern, text))) != 1:
        more = "; give each structure a file" if count else ""
        raise BadInput(f"it has {name} {count} times, where one is needed{more}")


def require_count(stated: int, listed: int, things: str = "atoms") -> None:
    if stated != listed:
        raise BadInput(f"it states {stated} {things}, but has the lines of {listed}")


def rows_of(text: str) -> list[list[str]]:
    return [line.split() for line in text.split("\n") if line.strip()]


_LOST = "it has symmetry or mixed sites that would be lost"


def _pdb_matrix(name: str, model: str) -> np.ndarray:
    rows = find(rf"^{name}[123].*", model)
    return np.array([[float(row[i : i + 10]) for i in (10, 20, 30)] for row in rows])


def _check_pdb_cell(model: str) -> None:
    from ase.geometry import cellpar_to_cell

    cells = find("^CRYST1.*", model)
    require(len(cells) <= 1, "it has several cells with no END between them")
    for line in cells:
        require(line[55:66].replace(" ", "") in ("", "P1"), _LOST)
        parameters = [float(line[i:j]) for i, j in ((6, 15), (15, 24), (24, 33))]
        require_cell(1 not in parameters)  # 1 Å stands for no cell
        parameters += [float(line[i : i + 7]) for i in (33, 40, 47)]
        if len(scale := _pdb_matrix("SCALE", model)):
            is_usual = np.allclose(scale @ cellpar_to_cell(parameters).T, np.eye(3), atol=0.01)
            require(is_usual, "its SCALE gives other axes than the usual ones")
    if len(origin := _pdb_matrix("ORIGX", model)):
        require(np.allclose(origin, np.eye(3)), "its ORIGX would turn the atoms but not the cell")
    copies = [row for row in find("^MTRIX1.*", model) if row[59:60] != "1"]
    require(not copies, _LOST)


def _pdb_label(atom: str) -> str:
    """Without an element's column, ` CA ` is a carbon and `CA  ` is calcium."""
    name = atom[12:16]
    is_indented_capitals = name[0] == " " and name[1:3].isalpha() and name.isupper()
    require(atom[76:78].strip() or not is_indented_capitals, f"{name.strip()!r} has no element")
    return atom[76:78].strip() or name.strip()


def pdb(text: str) -> Survey:
    *models, rest = re.split(r"(?m)^END.*", text)
    is_ended = not find(r"(?i)^ *(?:ATOM|HETATM|MODEL|CRYST1)", rest)
    if not is_ended and (models or find("^MODEL", rest)):
        raise BadInput("the file is cut short: its last model has no END")
    counts, labels = list[int](), list[str]()
    for model in models or [rest]:
        _check_pdb_cell(model)
        require(len(find("^MODEL", model)) <= 1, "it has several models with no END between them")
        if atoms := find(r"(?i)^[ \t]*(?:ATOM|HETATM).*", model):
            shares = {atom[54:60].strip() for atom in atoms}
            require("" not in shares or all(real(s or "1") == 1 for s in shares), _LOST)
            counts.append(len(atoms))
            labels += map(_pdb_label, atoms)
    for master in find(r"^MASTER.{44}([ \d]{4}\d)", text):
        if int(master) not in (0, *counts):
            require_count(int(master), sum(counts))
    return Survey(counts, labels, "" if is_ended else "it has no END, and may be cut short")


def xsf(text: str) -> Survey:
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    keywords = r"ANIMSTEPS|CRYSTAL|SLAB|POLYMER|MOLECULE|ATOMS|(?:PRIM|CONV)(?:VEC|COORD)|BEGIN_"
    _, *parts = re.split(rf"(?m)^[ \t]*({keywords}).*", text)
    names = parts[::2]
    if not {"CRYSTAL", "SLAB", "POLYMER"} & set(names):
        require_cell(False)
    require_one(r"^[ \t]*(?:CRYSTAL|SLAB|POLYMER|MOLECULE)", text, "a heading such as CRYSTAL")
    counts = []
    for name, rows in zip(names, map(rows_of, parts[1::2])):
        if name == "PRIMCOORD":
            require_count(int(rows[0][0]), len(rows) - 1)
            counts.append(len(rows) - 1)
    steps = find(r"^[ \t]*ANIMSTEPS +(\d+)", text)
    require_count(int(steps[0]) if steps else 1, len(counts), "steps")
    return Survey(counts)


def gen(text: str) -> Survey:
    (count, kind, *_), species, *rows = rows_of(re.sub("#.*", "", text))
    require_cell(kind.upper() in ("S", "F"))
    require_count(int(count), max(len(rows) - 4, 0))  # then the origin and three vectors
    return Survey([int(count)], [species[int(row[1]) - 1] for row in rows[:-4]])


def wien2k(text: str) -> Survey:
    from ase.data import chemical_symbols

    lines = text.split("\n")
    lattice, angles = lines[1][:3].strip(), [float(lines[3][i : i + 10]) for i in (30, 40, 50)]
    usual = {"P": angles, "H": angles, "R": [90, 90, 120]}.get(lattice, [90, 90, 90])
    require(angles == usual, f"its {lattice} lattice has angles that would be misread")
    kinds = re.findall(r"MULT= *(\d+)", text), re.findall(r"RMT=.*Z: *([\d.]+)", text)
    require_count(int(lines[1][27:30]), len(kinds[1]), "kinds of atom")
    require(all(float(z).is_integer() for z in kinds[1]), _LOST)
    labels = [chemical_symbols[int(float(z))] for n, z in zip(*kinds) for _ in range(int(n))]
    require_count(len(labels), len(find(r"X=.*Y=.*Z=", text)))
    return Survey([len(labels)], labels)


def xsd(text: str) -> Survey:
    root = ElementTree.fromstring(text)
    groups = list(root.iter("SpaceGroup"))
    require_cell(bool(groups))
    for group in groups:
        is_plain = group.get("GroupName") in ("P1", "GroupName")  # ASE writes the latter
        require(is_plain and ":" not in group.get("Operators", ""), _LOST)
    atoms = [atom for atom in root.iter("Atom3d") if "ImageOf" not in atom.attrib]
    labels = [atom.get("Components", "") for atom in atoms]
    is_whole = all(float(atom.get("Occupancy", 1)) == 1 for atom in atoms)
    require(is_whole and not any("," in label for label in labels), _LOST)
    return Survey([len(atoms)], labels)


def atomeye(text: str) -> Survey:
    if not (stated := find(r"^[ \t]*Number of particles *= *(\d+)", text)):
        raise Unrelated("it is not AtomEye's CFG, the only .cfg that psi reads")
    require_one("Number of particles", text, "a number of particles")
    require(all(real(a) == 1 for a in find(r"^ *A *= *(\S+)", text)), "its scale A is not 1")
    require_count(9, len(set(find(r"^ *(H0\(\d,\d\))", text))), "components of the cell")
    rows = rows_of(re.sub(r"(?m)^ *#.*|^.*=.*", "", text))
    require_count(int(stated[0]), sum(len(row) > 1 for row in rows))
    # LAMMPS calls every type C unless it is told otherwise.
    masses = map(real, find(r"^ *([\d.]+) *\n *C *$", text))
    require(all(11 < mass < 15 for mass in masses), "an atom named C has another element's mass")
    return Survey([int(stated[0])])


def magres(text: str) -> Survey:
    require_one(r"[\[<]atoms[\]>]", text, "a block of atoms")
    require(len(find(r"^[ \t]*lattice\s", text)) <= 1, "it has several cells")
    labels = find(r"(?i)^[ \t]*atom[ \t]+(\S+)", text)
    return Survey([len(labels)], labels)


def espresso_output(text: str) -> Survey:
    if "Program PWSCF" not in text:
        raise Unrelated("it is not the output of Quantum ESPRESSO's pw.x")
    counts, doubtful = list[int](), set[str]()
    for run in text.split("Program PWSCF")[1:]:
        if not (stated := find(r"number of atoms/cell *= *(\d+)", run)):
            raise BadInput("a run in it ends before its structure is printed")
        counts += [int(stated[0])] * (1 + run.count("ATOMIC_POSITIONS"))
        cells = len(find(r"CELL_PARAMETERS.*\n(?:.*\n){4}.*ATOMIC_POSITIONS", run))
        require(cells == run.count("CELL_PARAMETERS"), "a cell in it has no atoms after it")
        doubtful.update(label for label in find(r"(\S+) +tau\(", run) if not element_in(label))
    guessed = f"elements were guessed from the labels {', '.join(sorted(doubtful))}"
    return Survey(counts, warning=guessed if doubtful else "")
