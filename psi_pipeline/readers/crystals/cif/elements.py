"""Elements from a CIF's type symbols, site labels and formula."""

import re
from collections import Counter

from psi_pipeline.crystals.species import NUMBERS, SYMBOLS
from psi_pipeline.errors import BadInput

_WATER = re.compile(r"wat|h2o|hoh|wa?\d*$", re.I)
_BEYOND_LABELS = 98  # in capitals, NH, OG and SG are side-chain atoms, not superheavy elements
_LAST_ACTINIDE = 103
_PLAINLY_TWO_LETTERS = {"Cl", "Cu", "Cr", "Na", "Ni", "Nb"}


def formula_amounts(formula: str) -> dict[str, float] | None:
    """From `_chemical_formula_sum`; None if it is more than elements and counts."""
    term = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?\s*"
    formula = formula.strip()
    if len(formula) > 1000 or re.sub(term, "", formula):
        return None
    amounts: dict[str, float] = Counter()  # type: ignore[assignment]
    for symbol, count in re.findall(term, formula):
        if symbol not in NUMBERS:
            return None
        amounts[SYMBOLS[NUMBERS[symbol]]] += float(count or 1)
    return {symbol: amount for symbol, amount in amounts.items() if amount} or None


def element_of(text: str, is_label: bool, stated: set[str], warnings: list[str]) -> int:
    """The atomic number for `Fe2.5+`, `FE`, `CL1`, `OW1`, `Wat` or `D1`.

    `stated` holds the elements of the formula, which settle cases such as CA and HO.
    """
    letters = "".join(re.findall(r"^\d*([A-Za-z]+)", text))
    two, one = letters[:2].capitalize(), letters[:1].upper()
    if _WATER.match(text) and (len(letters) > 1 or one == "H" or (stated and "W" not in stated)):
        if is_label and not stated and letters.upper() not in ("WAT", "HOH", "WATER"):
            warnings.append(f"labels such as {text[:9]} were read as the oxygen of water")
        return NUMBERS["O"]
    options = [s for s in dict.fromkeys((two, one)) if s in NUMBERS and not (s == "T" and is_label)]
    if two in options and NUMBERS[two] > _BEYOND_LABELS and two not in stated:
        is_spelled_out = letters == two and not (is_label and NUMBERS[two] > _LAST_ACTINIDE)
        if not is_spelled_out:
            options.remove(two)
            if not is_label or letters == two:
                warnings.append(f"{text[:9]} was read as {one}, not as {two}")
    if letters == two and two in options and not (is_label and stated):
        return NUMBERS[two]
    if backed := [symbol for symbol in options if SYMBOLS[NUMBERS[symbol]] in stated]:
        options = backed
    if not options or (options == [one] and len(letters) > 1 and one not in "CHNOD" and not backed):
        raise BadInput(f"the site {text[:40]!r} does not name an element")
    doubtful = one in "CHNO" and two not in _PLAINLY_TWO_LETTERS
    if is_label and len(options) == 2 and letters[:2] != two and doubtful:
        warnings.append(f"labels that begin with {letters[:2]} were read as {two}, not as {one}")
    return NUMBERS[options[0]]


def contradicts(found: dict[str, float], stated: dict[str, float], units: float | None) -> bool:
    """Whether a cell's contents differ from a formula, which is for one of `units` or for all."""
    # A cell holds at least one formula unit: with less, the file may have been cut off.
    factors = (1, units) if units else (max(1, sum(found.values()) / sum(stated.values())),)
    return not any(
        all(
            abs(found.get(symbol, 0) / factor - stated.get(symbol, 0))
            <= 0.02 * stated.get(symbol, 0) + 0.011
            for symbol in found.keys() | stated.keys()
        )
        for factor in factors
        if factor > 0
    )
