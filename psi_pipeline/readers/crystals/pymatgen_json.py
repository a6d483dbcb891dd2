"""pymatgen's structures, as `as_dict` writes them."""

from functools import partial
from typing import Any

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.bulk import Flat, flat_vectors
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.periodicity import (
    checked_fractions,
    checked_positions,
    lattice_vectors,
    open_axis,
)
from psi_pipeline.readers.crystals.sites import (
    checked_mixtures,
    occupants_of,
    vectors,
)


def describes(item: dict[str, Any]) -> bool:
    if "sites" not in item:
        return False
    first = item["sites"][0] if isinstance(item["sites"], list) and item["sites"] else None
    return "lattice" in item or (isinstance(first, dict) and "species" in first)


def flat(entry: dict[str, Any]) -> Flat | None:
    """If it is usual; see bulk.py. May raise one of UNUSUAL instead."""
    lattice, sites, numbers = entry["lattice"], entry["sites"], []
    if lattice.get("pbc") not in (None, [True] * 3):
        return None
    for site in sites:
        [occupant] = site["species"]
        if occupant.get("occu", 1) != 1:
            return None
        numbers.append(NUMBERS[occupant["element"]])
    fractional = flat_vectors([site["abc"] for site in sites])
    return Flat(flat_vectors(lattice["matrix"]), fractional, numbers, is_cartesian=False)


def parse(entry: dict[str, Any]) -> Parsed:
    if not entry.get("lattice"):
        raise BadInput("the entry is not periodic: it has no lattice")
    axis, sites = open_axis(entry["lattice"].get("pbc")), entry["sites"]
    cell = lattice_vectors(entry["lattice"].get("matrix"), axis, "lattice.matrix")
    occupants = [
        occupants_of(((s["element"], s.get("occu", 1)) for s in site["species"]), str(number))
        for number, site in enumerate(sites)
    ]
    if all("abc" in site for site in sites):
        fractional = vectors([site["abc"] for site in sites], "abc")
        return checked_fractions(cell, axis, fractional, occupants)
    cartesian = vectors([site["xyz"] for site in sites], "xyz")
    check = partial(checked_mixtures, occupants=occupants)
    return checked_positions(cell, axis, cartesian, check)
