"""pymatgen's structures, as `as_dict` writes them."""

from typing import Any

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.sites import (
    cell_vectors,
    checked_mixtures,
    occupants_of,
    require_periodic,
    vectors,
)


def describes(item: dict[str, Any]) -> bool:
    if "sites" not in item:
        return False
    first = item["sites"][0] if isinstance(item["sites"], list) and item["sites"] else None
    return "lattice" in item or (isinstance(first, dict) and "species" in first)


def parse(entry: dict[str, Any]) -> Parsed:
    if not entry.get("lattice"):
        raise BadInput("the entry is not periodic: it has no lattice")
    require_periodic(entry["lattice"].get("pbc"))
    cell, sites = cell_vectors(entry["lattice"].get("matrix"), "lattice.matrix"), entry["sites"]
    if all("abc" in site for site in sites):
        fractional = vectors([site["abc"] for site in sites], "abc")
    else:
        fractional = vectors([site["xyz"] for site in sites], "xyz") @ np.linalg.inv(cell)
    occupants = [
        occupants_of(((s["element"], s.get("occu", 1)) for s in site["species"]), str(number))
        for number, site in enumerate(sites)
    ]
    return checked_mixtures(cell, fractional, occupants)
