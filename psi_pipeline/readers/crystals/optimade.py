"""The attributes of an OPTIMADE structure entry."""

import ast
import json
from contextlib import suppress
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
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS


def describes(item: dict[str, Any]) -> bool:
    return "lattice_vectors" in item or "cartesian_site_positions" in item


def _from_text(key: str, text: str) -> Any:
    """A list in a CSV or a SQL table: JSON, or as pandas prints it."""
    with suppress(ValueError):
        return json.loads(text or "null")
    with suppress(ValueError, SyntaxError, MemoryError, RecursionError):
        return ast.literal_eval(text[: 10**7])
    raise BadInput(f"{key} is not a list in JSON")


def parse(entry: dict[str, Any]) -> Parsed:
    entry = {
        key: _from_text(key, value) if isinstance(value, str) else value
        for key in OPTIMADE_COLUMNS
        for value in [entry.get(key)]
    }
    require_periodic(entry["dimension_types"])
    if entry["nperiodic_dimensions"] is not None:
        require_periodic([1] * min(int(entry["nperiodic_dimensions"]), 4))
    if entry["assemblies"]:
        raise BadInput("assemblies (correlated disorder) are not supported")
    if unplaced := {"implicit_atoms", "site_attachments"} & set(entry["structure_features"] or ()):
        raise BadInput(f"some atoms have no position ({min(unplaced)})")
    if "disorder" in (entry["structure_features"] or ()) and not entry["species"]:
        raise BadInput("the entry is disordered, but has no `species` to give the occupancies")
    if entry["lattice_vectors"] is None:
        raise BadInput("the entry is not periodic: it has no lattice_vectors")
    cell = cell_vectors(entry["lattice_vectors"], "lattice_vectors")
    positions = vectors(entry["cartesian_site_positions"], "cartesian_site_positions")
    names = entry["species_at_sites"] or []
    if len(names) != len(positions):
        raise BadInput(f"there are {len(positions)} positions but {len(names)} species_at_sites")
    mixtures = {
        item["name"]: list(zip(item["chemical_symbols"], item["concentration"], strict=True))
        for item in entry["species"] or ()
    }
    known = {name: occupants_of(mixtures.get(name, [(name, 1)]), name) for name in set(names)}
    return checked_mixtures(cell, positions @ np.linalg.inv(cell), [known[name] for name in names])
