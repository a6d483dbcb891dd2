"""CIF to sites. Every step from a block's tags to its full cell is taken here."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.cells import cell_of, coinciding
from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.reduction import FAR_SITE, NOT_FINITE, PROBLEMS, SITE_COUNT, problem_of
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.readers.crystals.cif.elements import contradicts, element_of, formula_amounts
from psi_pipeline.readers.crystals.cif.symmetry import find_symmetry
from psi_pipeline.readers.crystals.cif.tags import Tags, number
from psi_pipeline.readers.crystals.entry import Parsed

CELL_TAGS = tuple(f"_cell_length_{axis}" for axis in "abc") + tuple(
    f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")
)
_UNSUPPORTED = re.compile(r"_space_group_symop_(magn|ssg)|_cell_modulation|_space_group_magn_name")


def _cell(tags: Tags, warnings: list[str]) -> Floats:
    parameters = []
    for tag in CELL_TAGS:
        if "angle" in tag and tag not in tags.columns:
            warnings.append(f"{tag} is not given, and was taken as 90")
        default = "90" if "angle" in tag and tag not in tags.columns else None
        parameters.append(number(next(iter(tags.known(tag)), default), tag))
    cell = cell_of(np.array(parameters))
    if problem := problem_of(cell, np.zeros((1, 3))):
        raise BadInput(f"{PROBLEMS[problem]}: its lengths and angles are {parameters}")
    return cell


def _to_fractional(tags: Tags, cell: Floats, cartesian: Floats) -> Floats:
    for prefix in ("_atom_sites_fract_tran", "_atom_sites_cartn_tran"):
        for matrix, vector in (
            ("_matrix_{}{}", "_vector_{}"),
            ("sf_matrix[{}][{}]", "sf_vector[{}]"),
        ):
            names = [prefix + matrix.format(i, j) for i in "123" for j in "123"]
            if not tags.known(names[0]):
                continue
            m = np.reshape([number("".join(tags.known(name)), name) for name in names], (3, 3))
            v = [
                number("".join(tags.known(prefix + vector.format(i))) or "0", prefix) for i in "123"
            ]
            return (
                cartesian @ m.T + v if "fract" in prefix else (cartesian - v) @ np.linalg.inv(m).T
            )
    return cartesian @ np.linalg.inv(cell)


class _Listed(NamedTuple):
    names: list[str]
    types: list[str]  # as written: Fe2+ and Fe3+ may share a site
    elements: list[int]
    occupancies: list[float]
    fractional: Floats


def _listed_sites(tags: Tags, cell: Floats, stated: set[str], warnings: list[str]) -> _Listed:
    frame = (
        "fract"
        if tags.known("_atom_site_fract_x") or not tags.known("_atom_site_cartn_x")
        else "cartn"
    )
    count = len(tags.columns.get(f"_atom_site_{frame}_x", ()))
    if not 0 < count <= limits.MAX_SITES:
        raise BadInput(PROBLEMS[SITE_COUNT])
    fields = (
        "label",
        "type_symbol",
        "occupancy",
        "calc_flag",
        *(f"{frame}_{axis}" for axis in "xyz"),
    )
    columns = [tags.columns.get(f"_atom_site_{field}", [None] * count) for field in fields]
    if any(len(column) != count for column in columns):
        raise BadInput("the atom sites' columns differ in length")
    rows: list[Any] = []
    elements: dict[tuple[str, bool], int] = {}
    for row, (label, symbol, occupied, flag, *xyz) in enumerate(zip(*columns), 1):
        name = (label or symbol or f"number {row}")[:40]
        occupancy = number(occupied or "1", f"the occupancy of site {name}")
        if occupancy == 0 or (flag or "").lower() == "dum":
            continue
        key = (symbol or label or "", not symbol)
        if key not in elements:
            elements[key] = element_of(*key, stated, warnings)
        position = [number(value, f"a coordinate of site {name}") for value in xyz]
        rows.append((name, symbol or "", elements[key], occupancy, position))
    if not rows:
        raise BadInput("every site is empty or a dummy")
    names, types, numbers, occupancies, positions = map(list, zip(*rows))
    sites = np.array(positions)
    sites = np.ascontiguousarray(_to_fractional(tags, cell, sites)) if frame == "cartn" else sites
    if (problem := problem_of(cell, sites)) in (NOT_FINITE, FAR_SITE):
        raise BadInput(PROBLEMS[problem])
    return _Listed(names, types, numbers, occupancies, sites)


def _occupants(rows: tuple[int, ...], places: Ints, listed: _Listed) -> dict[int, float]:
    """Rows that meet on one site share it, unless one merely repeats another.

    A repeat is the same atom listed at an equivalent place, or one that would overfill the site.
    """
    overfull = sum(listed.occupancies[row] for row in rows) > 1.1
    first_place: dict[tuple[str, int, float], int] = {}
    totals: dict[int, float] = Counter()  # type: ignore[assignment]
    for row in rows:
        atom = (listed.types[row], listed.elements[row], listed.occupancies[row])
        if atom not in first_place or (first_place[atom] == places[row] and not overfull):
            totals[listed.elements[row]] += listed.occupancies[row]
        first_place.setdefault(atom, places[row])
    return totals


def _expand(
    cell: Floats, listed: _Listed, operators: Floats, book: SpeciesBook
) -> tuple[Structure, list[str]]:
    count = len(listed.names)
    if count * len(operators) > limits.MAX_IMAGES:
        raise BadInput(f"sites times symmetry operators exceed {limits.MAX_IMAGES:,}")
    images = np.einsum("oij,sj->soi", operators[:, :, :3], listed.fractional) + operators[:, :, 3]
    images = np.ascontiguousarray(images.reshape(-1, 3))
    if problem := problem_of(cell, images[: -(-count // 20)]):
        raise BadInput(PROBLEMS[problem])
    leaders, sites = coinciding(cell, images)
    if sites > limits.MAX_SITES:
        raise BadInput(PROBLEMS[SITE_COUNT])
    first, site_of, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
    steps = images - images[leaders]
    steps -= np.rint(steps)
    means = np.stack([np.bincount(site_of, steps[:, axis]) / sizes for axis in range(3)], axis=1)

    members: list[list[int]] = [[] for _ in range(sites)]
    for pair in np.unique(site_of * count + np.arange(len(images)) // len(operators)).tolist():
        members[pair // count].append(pair % count)
    places, warnings = site_of[:: len(operators)], list[str]()  # the identity comes first
    codes = {
        rows: book.code(
            _occupants(rows, places, listed), "/".join(listed.names[r] for r in rows[:4]), warnings
        )
        for rows in dict.fromkeys(map(tuple, members))
    }
    species = np.array([codes[tuple(rows)] for rows in members], np.int64)
    return Structure(cell, images[first] + means, species), warnings


def read_block(text: str) -> Parsed:
    """One data block's full cell. Lines in errors count from the block's first."""
    tags, book, warnings = Tags(text), SpeciesBook(), list[str]()
    if any(_UNSUPPORTED.match(tag) for tag in tags.columns):
        raise BadInput("magnetic and modulated symmetry are not supported")
    cell = _cell(tags, warnings)
    formula = " ".join(tags.known("_chemical_formula_sum"))
    stated = formula_amounts(formula)
    units = next((float(z) for z in tags.known("_cell_formula_units_z") if z.isdecimal()), None)
    listed = _listed_sites(tags, cell, set(stated or ()), warnings)
    symmetry = find_symmetry(tags.known, cell)

    def readings() -> Iterator[tuple[bool, int, int, Structure, list[str]]]:
        for choice, operators in enumerate(symmetry.choices, 1):
            structure, notes = _expand(cell, listed, operators, book)
            counts = Counter(structure.species.tolist()).items()
            wrong = bool(stated and contradicts(book.amounts(counts), stated, units))
            if wrong:
                notes.append(
                    f"the cell holds {book.formula(counts)}, but _chemical_formula_sum is "
                    f"{formula!r}{f' with Z = {units:g}' if units else ''}"
                )
            yield wrong, len(structure.species), -choice, structure, notes

    _, _, choice, structure, notes = min(readings(), key=lambda reading: reading[:3])
    if len(symmetry.choices) > 1:
        notes.append(f"the origin choice is not stated; choice {-choice} is a guess")
    return Parsed(structure, book, tuple(dict.fromkeys(warnings + symmetry.warnings + notes)))
