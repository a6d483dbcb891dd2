"""Structures held as JSON objects: OPTIMADE entries and pymatgen structures."""

import ast
import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.cells import coinciding
from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.reduction import FLAT, PROBLEMS, problem_of
from psi_pipeline.crystals.species import NUMBERS, SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS

_ID_KEYS = ("id", "material_id", "entry_id")


def structure_in(item: Any) -> dict[str, Any] | None:
    """The part of a JSON object that describes a structure, if it has one."""
    if not isinstance(item, dict):
        return None
    for inner in (item, item.get("attributes"), item.get("structure")):
        if isinstance(inner, dict) and (
            "lattice_vectors" in inner or "cartesian_site_positions" in inner or "sites" in inner
        ):
            return inner
    return item.get("attributes") or {} if item.get("type") == "structures" else None


def id_in(item: dict[str, Any]) -> str | None:
    return next((str(item[key]) for key in _ID_KEYS if item.get(key) is not None), None)


def entries_in(document: Any) -> Iterator[tuple[str | None, dict[str, Any] | None]]:
    """(id, structure) for one entry, a list, an API response, or entries by name."""
    if isinstance(document, dict) and structure_in(document) is None:
        document = document.get("data", document.get("entries", document))
    if (structure := structure_in(document)) is not None:
        yield id_in(document), structure
    elif isinstance(document, list):
        for item in document:
            if not (isinstance(item, dict) and item.get("type") in ("references", "info", "links")):
                yield id_in(item) if isinstance(item, dict) else None, structure_in(item)
    elif isinstance(document, dict):
        for name, item in document.items():
            if (structure := structure_in(item)) is not None:
                yield id_in(item) or name, structure


def _rows(values: Any, name: str) -> Floats:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 3:
        raise BadInput(f"{name} is missing, or is not a list of three numbers each")
    return array


def _cell(values: Any, name: str) -> Floats:
    cell = _rows(values, name)
    if problem := problem_of(cell, np.zeros((1, 3))) if len(cell) == 3 else FLAT:
        raise BadInput(PROBLEMS[problem])
    return cell


def _require_periodic(flags: Any) -> None:
    if flags is not None and sum(map(bool, flags)) != 3:
        raise BadInput(
            f"the entry is not periodic in three dimensions, but in {sum(map(bool, flags))}"
        )


def _occupants(pairs: Any, site: str) -> dict[int, float]:
    totals: dict[int, float] = Counter()  # type: ignore[assignment]
    for symbol, share in pairs:
        if symbol != "vacancy":
            if symbol not in NUMBERS:
                raise BadInput(f"site {site} holds {str(symbol)[:20]!r}, which is not an element")
            totals[NUMBERS[symbol]] += float(share)
    return totals


def _from_text(key: str, text: str) -> Any:
    """A list in a CSV or a SQL table: JSON, or as pandas prints it."""
    with suppress(ValueError):
        return json.loads(text or "null")
    with suppress(ValueError, SyntaxError, MemoryError, RecursionError):
        return ast.literal_eval(text[: 10**7])
    raise BadInput(f"{key} is not a list in JSON")


def _optimade(entry: dict[str, Any]) -> tuple[Floats, Floats, list[dict[int, float]]]:
    entry = {
        key: _from_text(key, value) if isinstance(value, str) else value
        for key in OPTIMADE_COLUMNS
        for value in [entry.get(key)]
    }
    _require_periodic(entry["dimension_types"])
    if entry["nperiodic_dimensions"] is not None:
        _require_periodic([1] * min(int(entry["nperiodic_dimensions"]), 4))
    if entry["assemblies"]:
        raise BadInput("assemblies (correlated disorder) are not supported")
    if unplaced := {"implicit_atoms", "site_attachments"} & set(entry["structure_features"] or ()):
        raise BadInput(f"some atoms have no position ({min(unplaced)})")
    if "disorder" in (entry["structure_features"] or ()) and not entry["species"]:
        raise BadInput("the entry is disordered, but has no `species` to give the occupancies")
    if entry["lattice_vectors"] is None:
        raise BadInput("the entry is not periodic: it has no lattice_vectors")
    cell = _cell(entry["lattice_vectors"], "lattice_vectors")
    positions = _rows(entry["cartesian_site_positions"], "cartesian_site_positions")
    names = entry["species_at_sites"] or []
    if len(names) != len(positions):
        raise BadInput(f"there are {len(positions)} positions but {len(names)} species_at_sites")
    mixtures = {
        item["name"]: list(zip(item["chemical_symbols"], item["concentration"], strict=True))
        for item in entry["species"] or ()
    }
    known = {name: _occupants(mixtures.get(name, [(name, 1)]), name) for name in set(names)}
    return cell, positions @ np.linalg.inv(cell), [known[name] for name in names]


def _pymatgen(entry: dict[str, Any]) -> tuple[Floats, Floats, list[dict[int, float]]]:
    if not entry.get("lattice"):
        raise BadInput("the entry is not periodic: it has no lattice")
    _require_periodic(entry["lattice"].get("pbc"))
    cell, sites = _cell(entry["lattice"].get("matrix"), "lattice.matrix"), entry["sites"]
    if all("abc" in site for site in sites):
        fractional = _rows([site["abc"] for site in sites], "abc")
    else:
        fractional = _rows([site["xyz"] for site in sites], "xyz") @ np.linalg.inv(cell)
    occupants = [
        _occupants(((s["element"], s.get("occu", 1)) for s in site["species"]), str(number))
        for number, site in enumerate(sites)
    ]
    return cell, fractional, occupants


def read_entry(entry: Any, book: SpeciesBook) -> tuple[Structure, list[str]]:
    """Partly filled sites at one place become one site, as they do in a CIF."""
    try:
        cell, fractional, occupants = _pymatgen(entry) if "sites" in entry else _optimade(entry)
    except BadInput:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        missing = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        raise BadInput(f"the structure is malformed: {missing}") from None
    filled = [i for i, site in enumerate(occupants[: limits.MAX_SITES + 1]) if any(site.values())]
    fractional = np.ascontiguousarray(fractional[filled])
    if problem := problem_of(cell, fractional):
        raise BadInput(PROBLEMS[problem])
    warnings: list[str] = []
    merged: dict[int, dict[int, float]] = {}
    for leader, i in zip(coinciding(cell, fractional)[0].tolist(), filled):
        site = merged.setdefault(leader, {})
        if site == occupants[i] and sum(site.values()) > 0.55:
            warnings.append("atoms listed twice at one place were counted once")
        else:
            site.update({z: site.get(z, 0) + share for z, share in occupants[i].items()})
    species = [book.code(site, str(filled[leader]), warnings) for leader, site in merged.items()]
    structure = Structure(cell, fractional[list(merged)], np.array(species, np.int64))
    return structure, list(dict.fromkeys(warnings))[:5]
