"""Surveys of the formats that are read only when the user names a file."""

import re

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals.codes.surveys import (
    Survey,
    find,
    require,
    require_count,
    require_one,
    rows_of,
)
from psi_pipeline.readers.crystals.periodicity import open_axis, require_cell

# They build or change the geometry, and ASE knows none of them.
_ABINIT_UNREAD = re.compile(
    r"ndtset|nimage|natrd|nobj|vacnum|spgroup|scalecart|angdeg|mixalch|ntypalch|supercell_latt"
    r"|structure|xyzfile|include|(?:acell|rprim|xred|xcart|xangst|typat|natom|znucl)[\d:+?_]\w*"
)


def _named_by_force_field(labels: list[str]) -> list[str]:
    """`CA` and `HO` are as likely carbon and hydrogen. `OW` and `HW1` can be only one element."""
    from ase.data import atomic_numbers

    symbols = []
    for label in labels:
        pair = label[:2]
        is_capitals = len(pair) == 2 and pair.isalpha() and pair.isupper()
        is_unclear = is_capitals and pair.capitalize() in atomic_numbers
        require(not is_unclear, f"the atom name {label!r} could be either of two elements")
        symbols.append(label[0] if is_capitals and label[0] in "HCNO" else label)
    return symbols


def gromacs(text: str) -> Survey:
    _, count, *atoms, _ = text.rstrip().split("\n")
    require_count(int(count), len(atoms))
    require(all(atom[24:41:8] == "..." for atom in atoms), "its columns have unusual widths")
    return Survey([len(atoms)], _named_by_force_field([atom[10:15].strip() for atom in atoms]))


def gromos(text: str) -> Survey:
    require_one("^POSITION", text, "POSITION")
    require_one(r"^BOX\s[^A-DF-Z]*?^END", text, "a whole BOX")
    atoms = rows_of(text.split("POSITION")[1].split("END")[0])
    return Survey([len(atoms)], _named_by_force_field([atom[2] for atom in atoms]))


def abinit(text: str) -> Survey:
    require(not find(r"^[^#\n]*!.*\b(?:acell|rprim|xred|xcart|xangst)\b", text), "it has ! remarks")
    values: dict[str, list[str]] = {}
    name = ""
    for word in re.sub("[#!].*", "", text).lower().split():
        if word[0].isalpha() and not re.match("ang(?:s|$)|bohr|au$|nm$", word):
            require(not _ABINIT_UNREAD.fullmatch(word), f"its {word} would be ignored")
            require(word != "natom" or word not in values, "it has several structures")
            name = word
            values.setdefault(name, [])
        elif name:
            values[name].append(word)
    require(len(positions := values.keys() & {"xred", "xcart", "xangst"}) == 1, "it needs one xred")
    count, (listed,) = int(values["natom"][0]), positions
    types = sum(int(word.split("*")[0]) if "*" in word else 1 for word in values["typat"])
    require_count(count, types)
    require(len(values[listed]) == 3 * count, f"its {listed} is not {3 * count} bare numbers")
    require(len(values["rprim"]) == 9, "its rprim is not nine numbers")
    require(values["acell"][3:] != ["nm"], "its acell is in nm")
    return Survey([count])


def _dl_poly_labels(rows: list[list[str]]) -> list[str]:
    return _named_by_force_field([row[0] for row in rows if row[0][0].isalpha()])


def dl_poly_config(text: str) -> Survey:
    (level, boundary, *stated), *rows = rows_of(text.split("\n", 1)[1])
    axis = open_axis([boundary != "0", boundary != "0", boundary not in ("0", "6")])
    labels = _dl_poly_labels(rows)
    require_count(len(labels), (len(rows) - 3) // (int(level) + 2))
    if stated and stated[0].isdigit():
        require_count(int(stated[0]), len(labels))
    return Survey([len(labels)], labels, open_axis=axis)


def dl_poly_history(text: str) -> Survey:
    lines = text.rstrip("\n").split("\n")
    # ASE finds a step by counting bytes, and lands one character into its cell.
    is_regular = len(lines[1].split()) == 3 or len(set(map(len, lines))) == 1
    require(is_regular and not find(r"^timestep.*\n\S", text), "its columns have unusual widths")
    steps = [rows_of(step) for step in re.split(r"(?m)^timestep", text)[1:]]
    labels = [label for step in steps for label in _dl_poly_labels(step[1:])]
    counts = [int(step[0][1]) for step in steps]
    require_count(sum(counts), len(labels))
    return Survey(counts, labels)


def siesta(text: str) -> Survey:
    rows = rows_of(text)
    require_count(int(rows[3][0]), len(rows) - 4)
    return Survey([len(rows) - 4])


def _cp2k_section(name: str, text: str) -> str:
    """ASE never returns from a file in which one is missing or open."""
    require_one(rf"^ *&{name}\s*?$", text, f"&{name}")
    if not (found := re.search(rf"(?ms)^ *&{name} *$(.*?)^ *&END {name} *$", text)):
        raise BadInput(f"the file is cut short: &{name} has no end")
    return found[1]


def cp2k(text: str) -> Survey:
    system = _cp2k_section("SUBSYS", text)
    cell, atoms = _cp2k_section("CELL", system), rows_of(_cp2k_section("COORD", system))
    periodic = ["XYZ", *find(r"^ *PERIODIC +(\w+)", cell.split("&")[0])][-1]
    axis = open_axis([name in periodic for name in "XYZ"])
    repeats = " ".join(find(r"MULTIPLE_UNIT_CELL(.*)", system)).split()
    require(set(repeats) <= {"1"}, "its MULTIPLE_UNIT_CELL would be ignored")
    require(all(len(atom) >= 4 for atom in atoms), "its UNIT or SCALED would be ignored")
    for count in find(r"NUMBER_OF_ATOMS +(\d+)", system):
        require_count(int(count), len(atoms))
    elements = dict(re.findall(r"&KIND +(\S+)[^&]*?\bELEMENT +\"?(\w+)", system))
    labels = [elements.get(atom[0], atom[0]) for atom in atoms]
    return Survey([len(atoms)], labels, open_axis=axis)


def dmol(text: str) -> Survey:
    require_one("^!BIOSYM", text, "a heading")
    require(not find(r"^PBC .*\((?!P ?1\))", text), "it has symmetry that would be lost")
    if not find("^end", text):
        raise BadInput("the file is cut short: it has no end")
    rows = rows_of(text.split("\n", 4)[4])
    return Survey([sum(row[0] not in ("end", "PBC") for row in rows)])


def crystal(text: str) -> Survey:
    rows = rows_of(text)
    axis = open_axis([each < int(rows[0][0]) for each in range(3)])
    require(rows[4] == ["1"], "it has symmetry that would be lost")
    require_count(int(rows[9][0]), sum(len(row) == 4 for row in rows[10:]))
    return Survey([int(rows[9][0])], open_axis=axis)


def elk(text: str) -> Survey:
    require_one("^atoms", text, "a block of atoms")
    require_cell(not find(r"(?i)^molecule\s+\.?t", text))
    (count, *_), *rows = rows_of(re.sub(":.*", "", re.split(r"(?m)^atoms.*", text)[1]))
    require_count(int(count), sum(row[0].startswith("'") for row in rows), "species")
    listed = sum(len(row) >= 3 for row in rows)
    require_count(sum(int(row[0]) for row in rows if len(row) == 1 and row[0].isdigit()), listed)
    return Survey([listed])


def v_sim(text: str) -> Survey:
    body, keywords = text.split("\n", 3)[3], " ".join(find(r"(?i)keyword:.*", text)).lower()
    atoms = rows_of(re.sub(r"(?m)^[ \t]*[#!].*", "", body))
    require(all(len(atom) >= 4 for atom in atoms), "a line among its atoms is not one")
    require(not re.search("bohr|atomic", keywords) or "angdeg" not in keywords, "its unit is bohr")
    past_first_atom = re.split(r"(?m)^[ \t]*[-+.\d]", body, maxsplit=1)[-1]
    require(not find(r"(?i)keyword:.*(?:bohr|atomic)", past_first_atom), "its unit comes late")
    return Survey([len(atoms)])


def castep_steps(text: str) -> Survey:
    if "BEGIN header" not in text:
        raise Unrelated("it has no header, as a CASTEP trajectory has")
    require_one("BEGIN header", text, "a header")
    steps = [step for step in re.split(r"\n[ \t]*\n", text) if "<-- " in step]
    counts = [step.count("<-- R") for step in steps]
    if len(set(counts)) > 1 or not re.search(r"\n[ \t]*\n\s*\Z", text[-200:]):
        raise BadInput("the file is cut short in its last step")
    return Survey(counts)
