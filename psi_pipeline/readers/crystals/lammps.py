"""LAMMPS's text dumps and data files. Lengths are in Å; a type's number is never an element."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from ase.data import atomic_masses

from psi_pipeline import limits
from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.atom_lines import (
    NUMBER,
    from_cartesian,
    number_in,
    require_count,
    require_few_sites,
    symbol_in,
    triples,
)
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.crystals.periodicity import open_axis
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode, text_lines
from psi_pipeline.settings import Settings

Rows = list[list[str]]  # the words of each line
_COORDINATES = ("x y z", "xu yu zu", "xs ys zs", "xsu ysu zsu")
_MOST_LINES = limits.MAX_SITES + 20  # in a frame
_SECTION = re.compile(
    r"Atoms|Velocities|Masses|Bonds|Angles|Dihedrals|Impropers|Ellipsoids|Lines|Triangles|Bodies"
    r"|\w+ Coeffs|\w+ Type Labels"
)
_COUNTED_BY = {"Velocities": "atoms", "Masses": "atom types"} | {
    name: name.lower() for name in ("Atoms", "Bonds", "Angles", "Dihedrals", "Impropers")
}
# By atom style: the columns of the type and of x, from 0.
_STYLES = {
    **dict.fromkeys(("atomic", "spin"), (1, 2)),
    **dict.fromkeys(("charge", "dipole"), (1, 3)),
    **dict.fromkeys(("molecular", "bond", "angle"), (2, 3)),
    "full": (2, 4),
    "sphere": (1, 4),
    "hybrid": (1, 2),
}


def _require_angstroms(units: str) -> None:
    if units not in ("metal", "real"):
        raise BadInput(f"its units are {units[:20]!r}; only metal and real have lengths in Å")


def _elements(types: Sequence[str], named: Mapping[str, str], settings: Settings) -> list[str]:
    """`named` has the types whose elements the file gives. If that is all of them, it decides."""
    if set(types) <= named.keys():
        return [named[each] for each in types]
    given = {str(number): symbol for number, symbol in enumerate(settings.elements, 1)}
    for each in sorted(set(types)):
        if each not in given:
            raise BadInput(
                f"atom type {each[:20]} has no element; name those of types 1, 2, … with"
                " --elements, as in Ni,Al"
            )
        if named.get(each, given[each]) != given[each]:
            raise BadInput(f"atom type {each} is {named[each]}, but --elements has {given[each]}")
    return [given[each] for each in types]


def _in_order(rows: Rows, column: int) -> Rows:
    """By the atoms' ids, as each processor writes its own atoms."""
    ids = {row[column] for row in rows}
    if len(ids) < len(rows) and ids != {"0"}:
        raise BadInput("two atoms have the same id")
    return sorted(rows, key=lambda row: (len(row[column]), row[column]))


def _box(low: Floats, high: Floats, tilts: Floats) -> Floats:
    cell = np.diag(high - low)
    cell[1, 0], cell[2, 0], cell[2, 1] = tilts  # xy, xz, yz
    return cell


def _dump_box(heading: list[str], rows: Rows) -> tuple[Floats, Floats]:
    """The cell and its origin."""
    width = 4 if "abc" in heading else 3 if "xy" in heading else 2
    if [len(row) for row in rows] != [width] * 3:
        raise BadInput(f"BOX BOUNDS needs three lines of {width} numbers")
    columns = triples(list(zip(*rows)), "the box's column")
    if width == 4:
        return columns[:3].T, columns[3]
    xy, xz, yz = tilts = columns[2] if width == 3 else np.zeros(3)
    # The bounds are those of an upright box around the tilted one.
    low = columns[0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = columns[1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return _box(low, high, tilts), low


def _dump_elements(columns: Mapping[str, Sequence[str]], settings: Settings) -> list[str]:
    types = columns.get("type", ())
    for name in ("element", "typelabel", "type"):
        labels = columns.get(name, ())
        # Unless it is told the elements, LAMMPS calls every type C.
        is_default = name == "element" and set(labels) == {"C"} and len(set(types)) > 1
        if labels and set(labels) <= NUMBERS.keys() and not is_default:
            return list(labels)
    if not types:
        raise BadInput("its atoms have neither elements nor types")
    return _elements(types, {}, settings)


def _item(text: str, name: str) -> tuple[list[str], Rows]:
    """The rest of an item's heading, and its lines."""
    _, *found = re.split(rf"(?m)^ITEM: {name}\b", text)
    if len(found) != 1:
        raise BadInput(f"the frame needs one ITEM: {name}, but has {len(found)}")
    heading, *lines = found[0].partition("\nITEM:")[0].split("\n")
    return heading.split(), [row for line in lines if (row := line.split())]


@parser
def parse_lammps_frame(text: str, settings: Settings) -> list[Parsed]:
    names, rows = _item(text, "ATOMS")
    stated = "".join(word for row in _item(text, "NUMBER OF ATOMS")[1] for word in row)
    if not stated.isdecimal():
        raise BadInput("its NUMBER OF ATOMS is not a number")
    require_count(int(stated), len(rows))
    if {len(row) for row in rows} != {len(names)}:
        raise BadInput(f"it needs atoms, each with a value in all {len(names)} columns")
    heading, bounds = _item(text, "BOX BOUNDS")
    cell, origin = _dump_box(heading, bounds)
    axis = open_axis([w == "pp" for w in heading if re.fullmatch("[pfsm]{2}", w)] or None)
    columns = dict(
        zip(names, zip(*(_in_order(rows, names.index("id")) if "id" in names else rows)))
    )
    axes = next((each.split() for each in _COORDINATES if set(each.split()) <= set(names)), None)
    if axes is None:
        raise BadInput(f"it has none of the columns {', '.join(_COORDINATES)}")
    listed = triples(list(zip(*(columns[axis] for axis in axes))), "atom")
    symbols = _dump_elements(columns, settings)
    if axis is not None:
        positions = listed @ cell if "s" in axes[0] else listed - origin
        cell[axis] = 0  # it only bounds the atoms, and none is wrapped across it
        parsed = from_cartesian(cell, positions, symbols, axis)
    elif "s" in axes[0]:
        parsed = sites.checked(cell, listed, symbols)
    else:
        parsed = from_cartesian(cell, listed - origin, symbols)
    step = re.search(r"ITEM: TIMESTEP\s+(\d{1,19})", text)
    return [parsed._replace(keys={"timestep": int(step[1])} if step else None)]


def _read_dump(source: Source, settings: Settings) -> Iterator[Entry]:
    frame, start, item, seen = list[str](), 1, "", set[str]()
    with source.open() as stream:
        for number, line in enumerate(text_lines(stream, settings.encoding), 1):
            if line.startswith("ITEM:"):
                item = "".join(line.split()[1:2])
                if item in seen or "ATOMS" in seen:
                    yield Entry(Text(parse_lammps_frame, "".join(frame)), line=start)
                    frame, start, seen = [], number, set()
                seen.add(item)
            elif item == "UNITS" and line.strip():  # stated once, for all frames
                _require_angstroms(line.strip())
            frame.append(line)
            if len(frame) > _MOST_LINES:
                require_few_sites(len(frame), start)
    if "".join(frame).strip():
        yield Entry(Text(parse_lammps_frame, "".join(frame)), line=start)


class _DataFile:
    """A data file's header and sections, whose counts agree."""

    def __init__(self, lines: list[str]) -> None:
        self.header: dict[str, list[str]] = {}  # as in "xlo xhi": ["0", "3.1"]
        self.sections: dict[str, Rows] = {}
        self.style, self.mass_comments = "", dict[str, str]()
        section = None
        for number, line in enumerate(lines[1:], 2):
            content, _, comment = line.partition("#")
            if not (words := content.split()):
                continue
            name = " ".join(words)
            if name in self.sections or (section and words[1:] == ["atoms"]):
                raise BadInput("a second structure seems to start here; split the file", number)
            if _SECTION.fullmatch(name):
                section, self.sections[name] = name, []
                if name == "Atoms":
                    self.style = re.split(r"[\s/]", comment.strip())[0]
            elif section:
                self.sections[section].append(words)
                if section == "Masses":
                    self.mass_comments[words[0]] = comment.strip()
            else:
                values = [word for word in words if number_in(word) is not None]
                self.header[" ".join(words[len(values) :])] = values
        self.sections.setdefault("Atoms", [])
        for name in self.sections.keys() & _COUNTED_BY.keys():
            require_count(self.count(_COUNTED_BY[name]), len(self.sections[name]), name.lower())

    def count(self, name: str) -> int:
        if not (stated := "".join(self.header.get(name, []))).isdecimal():
            raise BadInput(f"its header does not state the number of {name}")
        return int(stated)

    def box(self) -> tuple[Floats, Floats]:
        """The cell and its origin."""
        if "avec" in self.header:
            rows = [self.header.get(name, []) for name in ("avec", "bvec", "cvec", "abc origin")]
            vectors = triples(rows, "the box's vector")
            return vectors[:3], vectors[3]
        bounds = [self.header.get(f"{axis}lo {axis}hi", []) for axis in "xyz"]
        if any(len(pair) != 2 for pair in bounds):
            raise BadInput("its header needs xlo xhi, ylo yhi and zlo zhi")
        tilts = self.header.get("xy xz yz", ["0"] * 3)
        low, high, tilt = triples([*zip(*bounds), tilts], "the box's line")
        return _box(low, high, tilt), low

    def type_numbers(self) -> dict[str, str]:
        """By the number itself, and by its label."""
        numbers = map(str, range(1, min(self.count("atom types"), limits.MAX_SITES) + 1))
        labels = {row[-1]: row[0] for row in self.sections.get("Atom Type Labels", [])}
        return {number: number for number in numbers} | labels

    def named_types(self) -> dict[str, str]:
        """A name must fit its type's mass: force fields have names such as `Ho` for hydrogen."""
        numbers = self.type_numbers()
        masses = {
            numbers.get(row[0]): number_in(row[-1]) for row in self.sections.get("Masses", [])
        }
        named = {}
        for key, name in [*self.mass_comments.items(), *((key, key) for key in numbers)]:
            if key in numbers and (symbol := symbol_in(name)) in NUMBERS:
                mass, usual = masses.get(numbers[key]), atomic_masses[NUMBERS[symbol]]
                if name == symbol if mass is None else abs(mass - usual) < 0.1 + 0.01 * usual:
                    named[numbers[key]] = symbol
        return named

    def columns(self) -> tuple[int, int]:
        """Of the type and of x: by the stated style, or else by the one style that fits."""
        rows, numbers = self.sections["Atoms"], self.type_numbers()

        def fits(kind: int, x: int) -> bool:
            return all(len(row) >= x + 3 and row[kind] in numbers for row in rows)

        def has_only_image_flags_after(x: int) -> bool:
            rests = (" ".join(row[x + 3 :]) for row in rows)
            return all(re.fullmatch(r"(-?\d+ -?\d+ -?\d+)?", rest) for rest in rests)

        if self.style in _STYLES:
            if not fits(*_STYLES[self.style]):
                raise BadInput(f"an atom's line does not fit the style {self.style} and its types")
            return _STYLES[self.style]
        usual = (_STYLES[style] for style in ("atomic", "charge", "molecular", "full"))
        fitting = [
            (kind, x) for kind, x in usual if fits(kind, x) and has_only_image_flags_after(x)
        ]
        if len({(x, *(row[kind] for row in rows)) for kind, x in fitting}) != 1:
            raise BadInput("its atom style is not clear; state it, as in `Atoms # charge`")
        return fitting[0]


@parser
def parse_lammps_data(text: str, settings: Settings) -> list[Parsed]:
    lines = text.split("\n")
    if units := re.search(r"\bunits = (\w+)", lines[0]):
        _require_angstroms(units[1])
    data = _DataFile(lines)
    if not (rows := _in_order(data.sections["Atoms"], 0)):
        raise BadInput("it has no atoms")
    (cell, origin), (kind, x), numbers = data.box(), data.columns(), data.type_numbers()
    symbols = _elements([numbers[row[kind]] for row in rows], data.named_types(), settings)
    return [
        from_cartesian(cell, triples([row[x : x + 3] for row in rows], "atom") - origin, symbols)
    ]


def _read_data(source: Source, settings: Settings) -> Iterator[Entry]:
    yield Entry(Text(parse_lammps_data, decode(source.read(), settings.encoding)))


DUMP = Format(
    _read_dump,
    (".lammpstrj",),
    contents=rb"\A\s*ITEM: (?:TIMESTEP|TIME|UNITS)\s(?s:.{0,200}?)ITEM: NUMBER OF ATOMS",
    has_frames=True,
)
_HEADER_LINES = r"(?:[ \t]*+(?:[-+.\d#].*+)?\r?\n){0,40}?"
DATA = Format(
    _read_data,
    contents=(
        rf"\A.*+\n(?={_HEADER_LINES}[ \t]*\d+[ \t]+atoms\b)"
        rf"{_HEADER_LINES}(?:[ \t]*+{NUMBER}){{2,3}}[ \t]+(?:xlo|avec)"
    ).encode(),
)
