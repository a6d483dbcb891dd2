"""The checks that a crystal passes, whether it came from a file or from Python."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.cells import coinciding
from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.reduction import FLAT, PROBLEMS, problem_of
from psi_pipeline.crystals.species import NUMBERS, SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.readers.crystals.entry import Parsed

Occupants = Mapping[int, float]  # of one site: atomic number -> occupancy


def vectors(values: Any, name: str) -> Floats:
    try:
        array = np.array(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 3:
        raise BadInput(f"{name} is missing, or is not a list of three numbers each")
    return array


def cell_vectors(values: Any, name: str = "the cell") -> Floats:
    cell = vectors(values, name)
    if problem := problem_of(cell, np.zeros((1, 3))) if len(cell) == 3 else FLAT:
        raise BadInput(PROBLEMS[problem])
    return cell


def number_of(symbol: Any, site: object) -> int:
    if symbol not in NUMBERS:
        raise BadInput(f"site {site} holds {str(symbol)[:20]!r}, which is not an element")
    return NUMBERS[symbol]


def occupants_of(shares: Iterable[tuple[Any, Any]], site: object) -> Occupants:
    """From (symbol, occupancy) pairs."""
    totals: dict[int, float] = Counter()  # type: ignore[assignment]
    for symbol, share in shares:
        if symbol != "vacancy":
            totals[number_of(symbol, site)] += float(share)
    return totals


def _leaders(cell: Floats, fractional: Floats) -> tuple[Ints, int]:
    if problem := problem_of(cell, fractional):
        raise BadInput(PROBLEMS[problem])
    return coinciding(cell, fractional)


def checked_mixtures(cell: Floats, fractional: Floats, occupants: Sequence[Occupants]) -> Parsed:
    """Partly filled sites at one place become one site, as they do in a CIF."""
    filled = [i for i, site in enumerate(occupants[: limits.MAX_SITES + 1]) if any(site.values())]
    fractional = np.ascontiguousarray(fractional[filled])
    book, warnings = SpeciesBook(), list[str]()
    merged: dict[int, dict[int, float]] = {}
    for leader, i in zip(_leaders(cell, fractional)[0].tolist(), filled):
        site = merged.setdefault(leader, {})
        if site == occupants[i] and sum(site.values()) > 0.55:
            warnings.append("atoms listed twice at one place were counted once")
        else:
            site.update({z: site.get(z, 0) + share for z, share in occupants[i].items()})
    species = [book.code(site, str(filled[leader]), warnings) for leader, site in merged.items()]
    structure = Structure(cell, fractional[list(merged)], np.array(species, np.int64))
    return Parsed(structure, book, tuple(dict.fromkeys(warnings))[:5])


def checked(cell: Any, fractional: Any, symbols: Sequence[str]) -> Parsed:
    """A crystal with one whole atom on each site. The cell has a vector in each row, in Å."""
    cell, fractional = cell_vectors(cell), vectors(fractional, "the list of positions")
    if len(symbols) != len(fractional):
        raise BadInput(f"there are {len(fractional)} positions but {len(symbols)} elements")
    numbers = [number_of(symbol, site) for site, symbol in enumerate(symbols)]
    if _leaders(cell, fractional)[1] < len(numbers):
        return checked_mixtures(cell, fractional, [{z: 1.0} for z in numbers])
    return Parsed(Structure(cell, fractional, np.array(numbers, np.int64)), SpeciesBook())
