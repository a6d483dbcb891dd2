"""CIF to sites: a block's cell and listed atoms, and the checks of what they expand to."""

import re
from collections import Counter

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.cells import cell_of
from psi_pipeline.crystals.reduction import PROBLEMS, SITE_COUNT, problem_of
from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals.cif.elements import contradicts, formula_amounts
from psi_pipeline.readers.crystals.cif.expansion import Atom, Listed, full_cell
from psi_pipeline.readers.crystals.cif.groups import Name, elements_of, shares_of
from psi_pipeline.readers.crystals.cif.symmetry import (
    MAGNETIC_TAG,
    OPERATOR_TAGS,
    Symmetry,
    find_symmetry,
    magnetic_symmetry,
)
from psi_pipeline.readers.crystals.cif.tags import Tags, number
from psi_pipeline.readers.crystals.entry import Parsed

CELL_TAGS = tuple(f"_cell_length_{axis}" for axis in "abc") + tuple(
    f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")
)
_MODULATED = re.compile(r"_space_group_(symop_)?(magn_)?ssg|_cell_modulation")
_MAGNETIC = re.compile(r"_space_group_(symop_)?magn")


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


def _listed_sites(
    tags: Tags, cell: Floats, stated: set[str], ignored: frozenset[int], warnings: list[str]
) -> Listed:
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
    cartesian = tags.known("_atom_site_cartn_x")
    if any(len(column) != count for column in columns) or len(cartesian) > count:
        raise BadInput("the atom sites' columns differ in length")
    rows: list[tuple[str, Name, float, list[str | None]]] = []
    for row, (label, symbol, occupied, flag, *xyz) in enumerate(zip(*columns), 1):
        name = (label or symbol or f"number {row}")[:40]
        occupancy = number(occupied or "1", f"the occupancy of site {name}")
        if occupancy == 0 or (flag or "").lower() == "dum":
            continue
        shares = shares_of(Name(symbol or label or "", not symbol), occupancy)
        rows += [(name, part, share, xyz) for part, share in shares if share]
    if not rows:
        raise BadInput("every site is empty or a dummy")
    elements = elements_of(list(dict.fromkeys(row[1] for row in rows)), stated, ignored, warnings)
    # An ignored atom needs no position.
    rows = [row for row in rows if all(row[3]) or elements[row[1]] not in ignored] or rows
    atoms = [
        Atom("" if part.is_label else part.text, elements[part], share)
        for _, part, share, _ in rows
    ]
    sites = np.array(
        [[number(x, f"a coordinate of site {name}") for x in xyz] for name, *_, xyz in rows]
    )
    sites = np.ascontiguousarray(_to_fractional(tags, cell, sites)) if frame == "cartn" else sites
    return Listed([row[0] for row in rows], atoms, sites, ignored)


def _symmetry(tags: Tags, cell: Floats, warnings: list[str]) -> Symmetry:
    given = [tag for tag in tags.columns if tags.known(tag)]
    if any(map(_MODULATED.match, given)):
        raise BadInput("modulated symmetry is not supported")
    if any("_symop_magn_og" in tag for tag in given):
        raise BadInput("magnetic symmetry in the OG setting is not supported")
    is_magnetic = any(map(_MAGNETIC.match, given))
    if is_magnetic or any(tag.startswith("_atom_site_moment") for tag in given):
        warnings.append("magnetic moments play no part: only the atoms are compared")
    if MAGNETIC_TAG in given:
        return magnetic_symmetry(tags.known, cell)
    if is_magnetic and not tags.known(*OPERATOR_TAGS):
        raise BadInput("the magnetic space group is given without its operations")
    return find_symmetry(tags.known, cell)


def read_block(text: str, ignored: frozenset[int] = frozenset()) -> Parsed:
    """One data block's full cell. Lines in errors count from the block's first.

    The `ignored` elements are read too, but are no cause for a warning or a rejection.
    """
    tags = Tags(text)
    warnings = list(tags.warnings)
    cell = _cell(tags, warnings)
    formula = " ".join(tags.known("_chemical_formula_sum"))
    stated = formula_amounts(formula)
    units = next((float(z) for z in tags.known("_cell_formula_units_z") if z.isdecimal()), None)
    listed = _listed_sites(tags, cell, set(stated or ()), ignored, warnings)

    def compared(amounts: dict[str, float]) -> dict[str, float]:
        return {symbol: x for symbol, x in amounts.items() if NUMBERS[symbol] not in ignored}

    def against_formula(parsed: Parsed) -> list[str]:
        counts = Counter(parsed.structure.species.tolist()).items()
        found, expected = compared(parsed.book.amounts(counts)), compared(stated or {})
        if not (expected and contradicts(found, expected, units)):
            return []
        return [
            f"the cell holds {parsed.book.formula(counts)}, but _chemical_formula_sum is "
            f"{formula!r}{f' with Z = {units:g}' if units else ''}"
        ]

    parsed = full_cell(cell, listed, _symmetry(tags, cell, warnings), against_formula)
    distinct = dict.fromkeys([*warnings, *parsed.warnings])
    return parsed._replace(warnings=tuple(distinct), keys=tags.keys)
