"""What the formats with a line for each atom have in common."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.periodicity import checked_positions

NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+"  # Fortran's exponent may be D
_LEADING_SYMBOL = re.compile(r"[A-Z][a-z]?(?![A-Za-z])")


def number_in(word: str) -> float | None:
    return float(word.lower().replace("d", "e")) if re.fullmatch(NUMBER, word) else None


def triples(rows: Sequence[Sequence[str]], what: str) -> Floats:
    """From rows of three words each."""
    try:
        return np.array(rows, np.float64).reshape(len(rows), 3)
    except ValueError:
        values = [[number_in(word) for word in row] for row in rows]
    for number, (row, found) in enumerate(zip(rows, values), 1):
        if len(found) != 3 or None in found:
            raise BadInput(f"{what} {number} needs three numbers, but has {' '.join(row)[:60]!r}")
    return np.array(values, np.float64)


def symbol_in(label: str) -> str:
    """`Fe` from `Fe_pv`, `Fe/1a2b3c` or `Fe2+`. Any other label comes back as it is."""
    found = _LEADING_SYMBOL.match(label)
    return found[0] if found else label


def require_few_sites(count: int, line: int | None = None) -> None:
    if count > limits.MAX_SITES:
        raise BadInput(f"there are more than {limits.MAX_SITES:,} sites", line)


def require_count(stated: int, found: int, what: str = "atoms") -> None:
    if stated != found:
        raise BadInput(f"it states {stated:,} {what}, but lists {found:,}")


def from_cartesian(
    cell: Floats, positions: Floats, symbols: Sequence[str], open_axis: int | None = None
) -> Parsed:
    return checked_positions(cell, open_axis, positions, partial(sites.checked, symbols=symbols))
