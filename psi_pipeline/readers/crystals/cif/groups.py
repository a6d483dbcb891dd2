"""Sites that are named for more than one atom: groups such as NH4, and mixtures."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.cif.elements import element_of

_CHARGE = r"(?:\s*\d?[+-]+|[+-]\d)?"
# An atom with its hydrogens. ND3+ is neodymium, and the label NH2 an atom of arginine.
_HYDRIDE_TYPE = re.compile(rf"(?:[BCNOSP]H\d?|OD\d?|ND4|[HD][23]O|Nh4|Oh){_CHARGE}")
_HYDRIDE_LABEL = re.compile(r"(?:N[Hh]4|NH3|BH4|CH3|OH|[HD][23]O)(?![A-Za-z]).*")
_HEAVY = "SCN|NCS|OCN|NCO|CN|NO[23]|[SP]O[34]|BO[34]|BF4|PF6|CF3|ClO[34]|SiO4"
_HEAVY_TYPE = re.compile(rf"(?:{_HEAVY}|NO|UO2){_CHARGE}|CO3(?:\s*\d?-+|-\d)?|CN\d+")
_HEAVY_LABEL = re.compile(rf"({_HEAVY})(?![A-Za-z]).*")
_SEVERAL = re.compile(r"([A-Z][a-z]?)[\d.+]*(?:[/,] ?([A-Z][a-z]?)|([A-Z][a-z]|O(?=\d)))[\d.+-]*")
_SHARE = re.compile(r"(\d*\.\d+|[01](?=\D))\s*\(?([A-Z][^\s()]*)\)?")


class Name(NamedTuple):
    """What says which element is on a site."""

    text: str
    is_label: bool


def shares_of(name: Name, occupancy: float) -> list[tuple[Name, float]]:
    """Splits the Pauling File's `0.7Cu + 0.3Zn`, whose numbers are shares of the occupancy."""
    if not re.match(r"\d*\.\d|\d.*\+ *\d*\.\d", name.text[:200]):
        return [(name, occupancy)]
    text = re.sub(r"<sup>[^<]*</sup>|</?sub>", "", name.text[:200])
    matches = [_SHARE.fullmatch(term.strip()) for term in re.split(r"\+(?=\s*\d*\.\d)", text)]
    terms = [(Name(match[2], False), float(match[1])) for match in matches if match]
    if len(terms) < len(matches) or any(re.search(r"\+.*[A-Z]", part.text) for part, _ in terms):
        raise BadInput(f"the mixture {name.text[:40]!r} is not understood")
    are_occupancies = abs(sum(share for _, share in terms) - occupancy) < 0.002
    return [(part, share if are_occupancies else share * occupancy) for part, share in terms]


def _cannot_be_placed(text: str) -> BadInput:
    return BadInput(f"the site {text[:40]!r} stands for several atoms, which have no positions")


def _is_several(text: str, names: Sequence[Name], stated: set[str]) -> bool:
    """For a type symbol."""
    if text == "CO":  # cobalt, but only in a file that is written in capitals
        return bool(stated) or any(n.text[1:2].islower() for n in names if not n.is_label)
    parts = _SEVERAL.fullmatch(text)
    if parts and not text[:2].isupper() and {parts[1], parts[2] or parts[3]} <= NUMBERS.keys():
        return text[1].islower() or bool(parts[2])
    return bool(_HEAVY_TYPE.fullmatch(text))


def _is_hydrogen_label(text: str, names: Sequence[Name]) -> bool:
    """H2O is the hydrogen of O2 where there is also an H1O."""
    return text[0] in "HD" and any(re.match(r"[HD](?![23]O)\d+O", name.text) for name in names)


def elements_of(
    names: Sequence[Name], stated: set[str], ignored: frozenset[int], warnings: list[str]
) -> dict[Name, int]:
    """Atomic numbers for a block's distinct names. `stated` holds the elements of its formula."""
    found: dict[Name, int] = {}
    hydrides, heavy_labels = [], []
    for name in names:
        text, is_label = name
        if text[:2].isupper() and text[:2].capitalize() in stated and text[1:2].isalpha():
            found[name] = element_of(text, is_label, stated, warnings)
        elif (_HYDRIDE_LABEL if is_label else _HYDRIDE_TYPE).fullmatch(text):
            is_hydrogen = is_label and _is_hydrogen_label(text, names)
            found[name] = NUMBERS["H" if is_hydrogen else "O" if text[0] in "HD" else text[0]]
            hydrides.append(name)
        elif not is_label and _is_several(text, names, stated):
            raise _cannot_be_placed(text)
        elif is_label and (group := _HEAVY_LABEL.fullmatch(text)):
            symbols = re.findall("[A-Z][a-z]?", group[1])
            found[name] = NUMBERS[symbols[0]]
            heavy_labels.append((text, symbols))
        else:
            found[name] = element_of(text, is_label, stated, warnings)

    # A label may only say which group its atom is in: then the others have sites of their own.
    present = set(found.values())
    for text, symbols in heavy_labels:
        if any(NUMBERS[symbol] not in present for symbol in symbols):
            raise _cannot_be_placed(text)
        if not stated:
            warnings.append(f"the label {text[:9]} was read as one atom of {symbols[0]}")
    bare = [name.text[:9] for name in hydrides if not (name.is_label and 1 in present)]
    if bare and NUMBERS["H"] not in ignored:
        warnings.append(
            f"the hydrogens of {', '.join(bare[:3])} have no positions, and were left out"
        )
    doubtful = [name.text for name in hydrides if name.text[0] in "HD" and name.text not in bare]
    if doubtful and not stated:
        warnings.append(f"the label {doubtful[0][:9]} could be an oxygen or a hydrogen")
    return found
