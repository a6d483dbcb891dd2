"""A CIF block's symmetry: from operators, else the Hall symbol, the H-M symbol, the number."""

import re
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import gemmi
import numpy as np

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Array, Floats

OPERATOR_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
SYMBOL_TAGS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_ref",
    "_space_group_name_h-m",
)
NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
MAGNETIC_TAG = "_space_group_symop_magn_operation_xyz"
_CENTRING_TAG = "_space_group_symop_magn_centering_xyz"
_TERM = re.compile(r"([+-]?)(\d+/\d+|\d*\.\d+|\d+\.?)?\*?([xyz])?(?:/([1-9]\d*))?")
_SUFFIX = re.compile(
    r"\s*(?::\s*(\w+)|\(?\s*origin(?: choice)?\s*(\d)\s*\)?"
    r"|(s|z|o[12]|hr|rs|hex|h|r)|\((hex|rho)[a-z ]*\))$"
)
_SUFFIXES = {"s": "1", "z": "2", "o1": "1", "o2": "2", "hr": "h", "rs": "r", "hex": "h"}
_GRID = 10_080  # translations are compared as multiples of its inverse


class Symmetry(NamedTuple):
    """A choice is (operators, 3, 4): rotation @ x + translation. Two if the origin is open."""

    choices: list[Array]
    warnings: list[str]


def _operator(text: str) -> Floats:
    """gemmi's parser knows only 24ths, and supercells have fifths."""
    rows = re.sub(r"\s", "", text.lower().replace("−", "-")).split(",")
    matrix = np.zeros((3, 4))
    understood = len(rows) == 3 and len(text) < 200
    for row, expression in enumerate(rows if understood else ()):
        for term in re.findall(r"[+-]?[^+-]*", expression)[:-1]:
            match = _TERM.fullmatch(term)
            if not match or not (match[2] or match[3]) or re.search(r"/0+$", match[2] or ""):
                understood = False
                continue
            value = Fraction(match[2] or 1) / int(match[4] or 1)
            if "." in (match[2] or "") and abs(value.limit_denominator(24) - value) < 0.0009:
                value = value.limit_denominator(24)
            matrix[row, "xyz".index(match[3]) if match[3] else 3] += float(
                -value if match[1] == "-" else value
            )
    if not understood or abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-6:
        raise BadInput(f"the symmetry operator {text[:60]!r} is not understood")
    return matrix


def _keys(operators: Floats) -> list[bytes]:
    whole = np.rint(operators * _GRID).astype(np.int64)
    whole[..., 3] %= _GRID
    return [operator.tobytes() for operator in whole]


@lru_cache(maxsize=512)
def _group_of(texts: tuple[str, ...]) -> tuple[Floats, int]:
    """The group that operators generate, and how many different ones were listed."""
    listed = np.array([_operator(text) for text in texts])
    group = dict(zip(_keys(np.eye(3, 4)[None]), np.eye(3, 4)[None]))
    generators = []
    for key, operator in zip(_keys(listed), listed):
        if key in group:
            continue
        generators.append(operator)
        fresh = list(group.values())
        while fresh:
            batch, fresh = np.array(fresh), []
            for generator in generators:
                products = generator[:, :3] @ batch
                products[..., 3] = (products[..., 3] + generator[:, 3]) % 1
                for product_key, product in zip(_keys(products), products):
                    if product_key not in group:
                        group[product_key] = product
                        fresh.append(product)
            if len(group) > limits.MAX_OPERATORS or np.abs(batch).max() > 1000:
                raise BadInput("the symmetry operators do not form a space group")
    return np.array(list(group.values())), len(set(_keys(listed)))


def _from_gemmi(operations: Any) -> Floats:
    return _group_of(tuple(operation.triplet() for operation in operations))[0]


def fits_cell(operators: Floats, cell: Floats) -> bool:
    """Whether the operators keep distances in this cell, to 2%."""
    rotations = cell.T @ operators[:, :, :3] @ np.linalg.inv(cell.T)
    return bool(np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max() < 0.04)


@lru_cache(maxsize=512)
def _settings_of(symbol: str) -> tuple[list[Any], str]:
    """Every setting that an H-M symbol could mean, the likeliest first, and its suffix."""
    text = re.sub(r"\((\d)\)|_\{?(\d)\}?", r"\1\2", symbol.lower().replace("−", "-")).strip()
    suffix = ""
    if match := _SUFFIX.search(text[1:]):
        found = match[match.lastindex or 0]
        text, suffix = text[: match.start() + 1], _SUFFIXES.get(found, found[0])
    spellings = [text, re.sub(r"([a-z]) ?3", r"\1 -3", text[0] + "|" + text[1:]).replace("|", "")]
    # Full symbols, such as P 21/n 21/m 21/a, shorten by dropping the axes of their planes.
    for spelling in list(spellings):
        lattice, *parts = spelling.split()
        if len(parts) > 1:
            short = [part.rpartition("/")[2] for part in parts]
            spellings += [" ".join([lattice, parts[0], *short[1:]]), " ".join([lattice, *short])]
    if len(rest := text[1:].split()) == 1:  # a short monoclinic symbol, for another unique axis
        spellings += [f"{text[0]} 1 1 {rest[0]}", f"{text[0]} {rest[0]} 1 1"]
    for spelling in spellings:
        if spelling[0].isalpha() and (group := gemmi.find_spacegroup_by_name(spelling)):
            break
    else:
        return [], suffix
    short_monoclinic = 3 <= group.number <= 15 and " 1" not in text.replace("2 1", "21")

    def core(other: Any) -> Any:
        return [part for part in other.hm.split() if not short_monoclinic or part != "1"]

    same = [
        g for g in gemmi.spacegroup_table() if g.number == group.number and core(g) == core(group)
    ]
    return sorted(same, key=lambda other: other.hm != group.hm), suffix


def _choose(groups: list[Any], suffix: str, name: str, cell: Floats) -> Symmetry:
    if suffix and any(group.ext.lower() == suffix for group in groups):
        groups = [group for group in groups if group.ext.lower() == suffix]
    fitting = [group for group in groups if fits_cell(_from_gemmi(group.operations()), cell)]
    if not fitting:
        raise BadInput(f"the cell does not have the symmetry of space group {name!r}")
    origins = [group for group in fitting if group.hm == fitting[0].hm and group.ext in "12"]
    return Symmetry([_from_gemmi(group.operations()) for group in origins or fitting[:1]], [])


def _rotations(operators: Floats) -> set[bytes]:
    return set(_keys(operators * [1, 1, 1, 0]))


def _lacks_operators(operators: Floats, groups: list[Any]) -> bool:
    """A primitive cell needs no centrings. It shows in rotations that no centred setting has."""
    conventional = (len(group.operations()) for group in groups if group.ext != "R")
    if len(operators) >= min(conventional, default=0):
        return False
    rotations = _rotations(operators)
    return len(rotations) < len(groups[0].operations().sym_ops) or any(
        rotations == _rotations(_from_gemmi(setting.operations()))
        for setting in _centred_settings(groups[0].number)
    )


@lru_cache(maxsize=256)
def _centred_settings(number: int) -> list[Any]:
    return [g for g in gemmi.spacegroup_table() if g.number == number and g.centring_type() != "P"]


def magnetic_symmetry(values: Callable[..., list[str]], cell: Floats) -> Symmetry:
    """Operations times centrings, without the reversal of time that ends each."""
    operations, centrings = (
        tuple(",".join(text.split(",")[:3]) for text in values(tag))
        for tag in (MAGNETIC_TAG, _CENTRING_TAG)
    )
    if len(operations + centrings) > limits.MAX_OPERATORS:
        raise BadInput(f"there are more than {limits.MAX_OPERATORS:,} symmetry operators")
    operators = _group_of(operations + centrings)[0]
    if not fits_cell(operators, cell):
        raise BadInput("the cell does not have the symmetry of its operators")
    listed = len(operations) * max(1, len(centrings))
    completed = f"the {listed} listed symmetry operators were completed to {len(operators)}"
    return Symmetry([operators], [completed] if listed < len(operators) else [])


def find_symmetry(values: Callable[..., list[str]], cell: Floats) -> Symmetry:
    """`values(*tags)` gives the known values of the first of those tags that has any."""
    texts, hall = values(*OPERATOR_TAGS), "".join(values(*HALL_TAGS)[:1]).strip()
    symbol, number = ("".join(values(*tags)[:1]).strip() for tags in (SYMBOL_TAGS, NUMBER_TAGS))
    groups, suffix = _settings_of(symbol) if 0 < len(symbol) < 60 and symbol.isascii() else ([], "")
    suffix = suffix or "".join(values("_space_group_it_coordinate_system_code")[:1]).lower()
    numbered = (
        [g for g in gemmi.spacegroup_table() if str(g.number) == number] if not groups else []
    )
    warnings = []
    if len(texts) > limits.MAX_OPERATORS:
        raise BadInput(f"there are more than {limits.MAX_OPERATORS:,} symmetry operators")
    operators = None
    if texts:
        operators, listed = _group_of(tuple(texts))
        if listed < len(operators):
            warnings.append(
                f"the {listed} listed symmetry operators were completed to {len(operators)}"
            )
    elif hall:
        try:
            operators = _from_gemmi(gemmi.symops_from_hall(hall.replace("_", " ")))
        except (RuntimeError, ValueError, TypeError):
            warnings.append(f"the Hall symbol {hall[:60]!r} is not understood")
    if operators is not None:
        if _lacks_operators(operators, groups or numbered):
            warnings.append(
                f"space group {symbol or number!r} has more symmetry than the {len(operators)} "
                f"operators {'listed' if texts else 'of the Hall symbol'}, which were used"
            )
        if not fits_cell(operators, cell):
            raise BadInput("the cell does not have the symmetry of its operators")
        return Symmetry([operators], warnings)
    if groups:
        if number.isdigit() and number.lstrip("0") != str(groups[0].number):
            warnings.append(f"space group {symbol!r} was used, but its number is not {number}")
        return Symmetry(_choose(groups, suffix, symbol, cell).choices, warnings)
    if numbered and not (number == "1" and (symbol or hall)):
        if symbol:
            warnings.append(
                f"the space-group symbol {symbol[:60]!r} is unknown; its number was used"
            )
        if len({group.hm for group in numbered}) > 1 and int(number) in range(3, 75):
            warnings.append(
                f"only the number of space group {number} is given: its setting is a guess"
            )
        return Symmetry(_choose(numbered, suffix, number, cell).choices, warnings)
    if symbol or hall or number:
        raise BadInput(
            f"the space group {(symbol or hall or number)[:60]!r} is unknown; list its operators"
        )
    return Symmetry([np.eye(3, 4)[None]], ["no symmetry is given, so the sites were read as P 1"])
