"""The `atoms` of a JARVIS entry."""

from typing import Any

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.sites import cell_vectors, checked, vectors


def describes(item: dict[str, Any]) -> bool:
    return "lattice_mat" in item


def parse(atoms: dict[str, Any]) -> Parsed:
    cell = cell_vectors(atoms["lattice_mat"], "lattice_mat")
    positions = vectors(atoms["coords"], "coords")
    if atoms["cartesian"] not in (True, False):
        raise BadInput("`cartesian` is neither true nor false")
    fractional = positions @ np.linalg.inv(cell) if atoms["cartesian"] else positions
    return checked(cell, fractional, atoms["elements"])
