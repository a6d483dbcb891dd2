"""Quantum ESPRESSO's input. ASE reads `ibrav = 0` alone, and no more atoms than `nat`."""

import re
from collections.abc import Iterator

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.codes import words
from psi_pipeline.readers.crystals.codes.bravais import unit_lattice
from psi_pipeline.readers.crystals.codes.words import Line
from psi_pipeline.readers.crystals.entry import Entry, Parsed
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_BOHR = 0.5291772083535413  # Å, as ASE derives it from CODATA 2006
_UNITS = {"bohr": _BOHR, "angstrom": 1.0}
_CARD = re.compile(
    r"(atomic_(?:species|positions|velocities|forces)|(?:additional_)?k_points|(?:ref_)?cell_parameters"
    r"|occupations|constraints|solvents|hubbard|total_charge)\b(?! *=)\W*(\w*)",
    re.I,
)
_LEFTOVER = re.compile(r"EOF|/|(?:Begin|End) final coordinates")  # of a script, or of an output
_SEVERAL = "give each structure a file"
_CHANGED_AXES = "ibrav = -13 was read with the axes that Quantum ESPRESSO has used since 6.5"

System = dict[str, str]  # &SYSTEM's values, by names in lower case such as `celldm(1)`
Card = list[Line]  # its heading, and then its rows


def _system(text: str) -> System:
    bare = re.sub(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""", " ", text.lower())
    _, *sections = re.split(r"&system\b", bare)
    if len(sections) != 1:
        raise BadInput(f"it has a second &SYSTEM; {_SEVERAL}" if sections else "it has no &SYSTEM")
    body = re.split(r"[/&]", sections[0], maxsplit=1)[0]
    _, *parts = re.split(r"\b([a-z]\w*+\s*+(?:\([\d\s,:]*+\))?)\s*+=", body)
    system = System()
    for written, value in zip(parts[::2], parts[1::2]):
        name, values = "".join(written.split()), re.split(r"\s*,\s*|\s+", value.strip())
        if array := re.fullmatch(r"celldm(?:\((\d)(?::\d)?\))?", name):
            places = enumerate(values, int(array[1] or 1))
            system.update({f"celldm({place})": each for place, each in places if each})
        else:
            system[name] = values[0]
    return system


def _number(system: System, name: str) -> float:
    """Zero if it is not given, as in Quantum ESPRESSO."""
    try:
        return words.real(system.get(name, "0"))
    except BadInput as error:
        raise BadInput(f"{name} in &SYSTEM: {error}") from None


def _cards(text: str) -> dict[str, Card]:
    cards, card = dict[str, Card](), Card()
    for line in words.lines_of(text, "!#"):
        if heading := _CARD.match(" ".join(line.words)):
            name, unit = heading[1].upper(), heading[2].lower()
            if name in cards:
                raise BadInput(f"it has a second {name}; {_SEVERAL}", line.number)
            card = cards[name] = [Line(line.number, [name, unit, *line.words])]
        elif line.words[0].startswith("&"):
            card = []
        elif not _LEFTOVER.fullmatch(" ".join(line.words)):
            card.append(line)
    return cards


def _alat(system: System) -> float:
    """In Å; zero if it is not given."""
    in_bohr, in_angstrom = _number(system, "celldm(1)"), _number(system, "a")
    if in_bohr and in_angstrom:
        raise BadInput("it gives both celldm(1) and A")
    return in_bohr * _BOHR or in_angstrom


def _shape(system: System, ibrav: int) -> list[float]:
    """celldm(2) to celldm(6), in whichever way they are given."""
    if not (a := _number(system, "a")):
        return [_number(system, f"celldm({place})") for place in range(2, 7)]
    cosines = ("cosbc" if ibrav == 14 else "cosab", "cosac", "cosab")
    return [_number(system, name) / a for name in "bc"] + [_number(system, c) for c in cosines]


def _listed_cell(card: Card, alat: float) -> Floats:
    heading, *rows = card
    unit = heading.words[1] or ("alat" if alat else "bohr")
    if len(rows) != 3:
        raise BadInput(f"CELL_PARAMETERS has {len(rows)} rows, not 3", heading.number)
    if unit in _UNITS and alat:
        raise BadInput(f"the cell is in {unit}, yet celldm(1) or A is given", heading.number)
    if stated := re.search(r"alat *= *([\d.]+)", " ".join(heading.words), re.I):
        alat = words.real(stated[1]) * _BOHR
    if not (scale := {**_UNITS, "alat": alat}.get(unit)):
        raise BadInput("the cell needs bohr, angstrom, or alat with its value", heading.number)
    return np.array([row.vector() for row in rows]) * scale


def _cell(system: System, card: Card | None) -> Floats:
    if "ibrav" not in system:
        raise BadInput("&SYSTEM gives no ibrav")
    ibrav, alat = _number(system, "ibrav"), _alat(system)
    if ibrav == 0:
        if not card:
            raise BadInput("ibrav is 0, but there is no CELL_PARAMETERS")
        return _listed_cell(card, alat)
    if card:
        raise BadInput("both ibrav and CELL_PARAMETERS give the cell", card[0].number)
    if not alat or not ibrav.is_integer():
        raise BadInput(f"ibrav = {ibrav:g} must be a whole number, with celldm(1) or A")
    return unit_lattice(int(ibrav), _shape(system, int(ibrav))) * alat


def _element(species: Line, warnings: list[str]) -> str:
    """A label is free text, so the pseudopotential's name settles `Ow`, or `Cs` for a carbon."""
    label, potential = species.words[0], species.words[-1]
    by_label, by_potential = words.element_in(label), words.element_in(potential)
    if by_label and by_potential in (None, by_label):
        return by_label
    begins_alike = label.capitalize().startswith(by_potential or "?")
    if not by_potential or (by_label and not begins_alike):
        raise BadInput(f"{label!r} and {potential!r} do not name one element", species.number)
    if by_label or not begins_alike:
        warnings.append(f"the species {label!r} was read as {by_potential}, from {potential!r}")
    return by_potential


def _rows(cards: dict[str, Card], name: str, system: System, count: str) -> list[Line]:
    if name not in cards or count not in system:
        raise BadInput(f"it has no {count if name in cards else name}")
    heading, *rows = cards[name]
    if len(rows) != _number(system, count):
        raise BadInput(f"{count} is {system[count]}, but {name} has {len(rows)}", heading.number)
    return rows


def _parse(text: str) -> Parsed:
    system, cards, warnings = _system(text), _cards(text), list[str]()
    atoms = _rows(cards, "ATOMIC_POSITIONS", system, "nat")
    heading = cards["ATOMIC_POSITIONS"][0]
    unit = heading.words[1] or "alat"
    if unit == "crystal_sg" or _number(system, "space_group"):
        raise BadInput("it lists only the sites that its space group needs; convert it to CIF")
    cell = sites.cell_vectors(_cell(system, cards.get("CELL_PARAMETERS")))
    lengths = {**_UNITS, "alat": _alat(system) or float(np.linalg.norm(cell[0]))}
    if unit != "crystal" and unit not in lengths:
        raise BadInput(f"{unit!r} is not a unit of ATOMIC_POSITIONS", heading.number)
    axes = cell if unit == "crystal" else np.identity(3) * lengths[unit]
    species = _rows(cards, "ATOMIC_SPECIES", system, "ntyp")
    elements = {row.words[0].lower(): _element(row, warnings) for row in species}
    for atom in atoms:
        if atom.words[0].lower() not in elements or len(atom.words) > 7:
            raise atom.flaw("a label from ATOMIC_SPECIES and three coordinates")
    if _number(system, "ibrav") == -13 and unit == "crystal":
        warnings.append(_CHANGED_AXES)
    positions = [np.dot(atom.vector(1), axes) for atom in atoms]
    symbols = [elements[atom.words[0].lower()] for atom in atoms]
    return words.crystal(cell, positions, symbols).warned(*warnings)


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    yield Entry(_parse(decode(source.read(), settings.encoding)))


ESPRESSO_INPUT = Format(
    _read,
    (".pwi",),
    contents=words.PAST_COMMENTS + rb"(?is:&(?:control|system)\b.*?\bnat[ \t]*+=[ \t]*+\d)",
)
