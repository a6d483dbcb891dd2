"""The attributes of an OPTIMADE structure entry."""

from functools import partial
from typing import Any

import numpy as np

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals.bulk import Flat, flat_vectors
from psi_pipeline.readers.crystals.cif import symmetry
from psi_pipeline.readers.crystals.cif.expansion import Atom, Listed, full_cell
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.literals import read_literal
from psi_pipeline.readers.crystals.periodicity import (
    cartesian_of,
    checked_positions,
    lattice_vectors,
    open_axis,
)
from psi_pipeline.readers.crystals.sites import (
    Occupants,
    checked_mixtures,
    occupants_of,
    vectors,
)
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS

# Values of site_coordinate_span. The molecular ones only choose images that keep molecules whole.
_WHOLE_CELL = ("unit_cell", "molecular_unit_cell")
_TO_EXPAND = (
    "asymmetric_unit",
    "fundamental_domain",
    "molecular_asymmetric_unit",
    "molecular_fundamental_domain",
)
_POSITIONS = ("cartesian_site_positions", "fractional_site_positions")
_UNUSED_LITERALS = (_POSITIONS[1], "space_group_symmetry_operations_xyz", "space_group_it_number")


def describes(item: dict[str, Any]) -> bool:
    return not item.keys().isdisjoint(("lattice_vectors", *_POSITIONS))


def page_warning(document: Any) -> str:
    """For a saved response that is not the last of its query."""
    parts = [document.get(key) if isinstance(document, dict) else None for key in ("meta", "links")]
    meta, links = (part if isinstance(part, dict) else {} for part in parts)
    has_more = meta.get("more_data_available")
    if not (links.get("next") if has_more is None else has_more):
        return ""
    total = meta.get("data_returned")
    size = f" of {total:,} entries" if isinstance(total, int) else ""
    return f"the file is one page of an OPTIMADE response{size}; there are more, on later pages"


def is_literal(key: str) -> bool:
    """Whether text under this name stands for a list or a number."""
    return key != "site_coordinate_span" and not key.startswith("space_group_symbol")


def _value(key: str, value: Any) -> Any:
    """A CSV or a SQL table holds lists and numbers as text."""
    if isinstance(value, str):
        if not is_literal(key):
            return value.strip() or None
        value = read_literal(value or "null", f"{key} is not a list in JSON")
    return None if isinstance(value, float) and np.isnan(value) else value


def _fractional(entry: dict[str, Any], cell: Floats, to_expand: bool) -> Floats:
    """Of the two kinds of positions, fractions are the better ones to apply operators to."""
    cartesian, fractional = (entry[key] for key in _POSITIONS)
    if fractional is not None and (cartesian is None or to_expand):
        return vectors(fractional, _POSITIONS[1])
    return vectors(cartesian, _POSITIONS[0]) @ np.linalg.inv(cell)


def _cartesian(entry: dict[str, Any], cell: Floats) -> Floats:
    cartesian, fractional = (entry[key] for key in _POSITIONS)
    if fractional is not None and cartesian is None:
        return cartesian_of(vectors(fractional, _POSITIONS[1]), cell)
    return vectors(cartesian, _POSITIONS[0])


def _open_axis(entry: dict[str, Any]) -> tuple[int | None, list[str]]:
    """With a warning, if it is a guess."""
    flags, count = entry["dimension_types"], entry["nperiodic_dimensions"]
    axis = open_axis(flags)
    if count is None or int(count) == (3 if axis is None else 2):
        return axis, []
    open_axis([each < int(count) for each in range(3)])
    if flags is not None or int(count) != 2:
        raise BadInput(f"nperiodic_dimensions is {count}, but dimension_types is {flags}")
    rows = entry["lattice_vectors"] or ()
    if absent := [i for i, row in enumerate(rows[:3]) if not any(row or ())]:
        return absent[0], []
    return 2, ["it has no dimension_types; its first two vectors were taken as the periodic ones"]


def _expanded(
    entry: dict[str, Any], cell: Floats, fractional: Floats, known: dict[str, Occupants]
) -> Parsed:
    number = entry["space_group_it_number"]
    extended = (entry["space_group_symbol_hermann_mauguin_extended"] or "").partition("\n")[0]
    as_cif = {
        symmetry.OPERATOR_TAGS: entry["space_group_symmetry_operations_xyz"] or [],
        symmetry.HALL_TAGS: [entry["space_group_symbol_hall"]],
        symmetry.SYMBOL_TAGS: [entry["space_group_symbol_hermann_mauguin"] or extended],
        symmetry.NUMBER_TAGS: [number and str(int(number))],
    }

    def values(*tags: str) -> list[str]:
        return list(filter(None, as_cif.get(tags, ())))

    if not any(values(*tags) for tags in as_cif):
        span = entry["site_coordinate_span"]
        raise BadInput(f"site_coordinate_span is {span!r}, but no symmetry is given to expand it")
    atoms = [
        (site, Atom(name, element, share))
        for site, name in enumerate(entry["species_at_sites"])
        for element, share in known[name].items()
        if share
    ]
    sites = [site for site, _ in atoms]
    listed = Listed(list(map(str, sites)), [atom for _, atom in atoms], fractional[sites])
    return full_cell(cell, listed, symmetry.find_symmetry(values, cell))


def _has_usual_facts(entry: dict[str, Any]) -> bool:
    return (
        entry.get("dimension_types") in (None, [1, 1, 1])
        and entry.get("nperiodic_dimensions") in (None, 3)
        and entry.get("assemblies") in (None, [])
        and entry.get("structure_features") in (None, [])
        and entry.get("site_coordinate_span") in (None, *_WHOLE_CELL)
        and entry.get("nsites") in (None, len(entry["species_at_sites"]))
        # Text is decoded by `parse`, which rejects what it cannot decode, needed or not.
        and str not in map(type, map(entry.get, _UNUSED_LITERALS))
    )


def flat(entry: dict[str, Any]) -> Flat | None:
    """If it is usual; see bulk.py. May raise one of UNUSUAL instead."""
    names, species = entry["species_at_sites"], entry.get("species")
    if type(names) is not list or isinstance(species, str) or not _has_usual_facts(entry):
        return None
    symbols: Any = {}
    for item in species or ():
        [symbols[item["name"]]] = item["chemical_symbols"]
        if item["concentration"] != [1]:
            return None
    numbers = [NUMBERS[symbols.get(name, name)] for name in names]
    cell, positions = entry["lattice_vectors"], entry["cartesian_site_positions"]
    return Flat(flat_vectors(cell), flat_vectors(positions), numbers, is_cartesian=True)


def parse(entry: dict[str, Any]) -> Parsed:
    entry = {key: _value(key, entry.get(key)) for key in OPTIMADE_COLUMNS}
    axis, warnings = _open_axis(entry)
    if entry["assemblies"]:
        raise BadInput("assemblies (correlated disorder) are not supported")
    if unplaced := {"implicit_atoms", "site_attachments"} & set(entry["structure_features"] or ()):
        raise BadInput(f"some atoms have no position ({min(unplaced)})")
    if "disorder" in (entry["structure_features"] or ()) and not entry["species"]:
        raise BadInput("the entry is disordered, but has no `species` to give the occupancies")
    if entry["lattice_vectors"] is None:
        raise BadInput("the entry is not periodic: it has no lattice_vectors")
    cell = lattice_vectors(entry["lattice_vectors"], axis, "lattice_vectors")
    span = entry["site_coordinate_span"] or "unit_cell"
    if span not in _WHOLE_CELL + _TO_EXPAND:
        raise BadInput(f"site_coordinate_span is {str(span)[:40]!r}, which is not a whole crystal")
    if axis is not None and span in _TO_EXPAND:
        raise BadInput(f"site_coordinate_span is {span!r}, which is not expanded for a sheet")
    positions = (
        _fractional(entry, cell, span in _TO_EXPAND) if axis is None else _cartesian(entry, cell)
    )
    names = entry["species_at_sites"] or []
    if len(names) != len(positions):
        raise BadInput(f"there are {len(positions)} positions but {len(names)} species_at_sites")
    mixtures = {
        item["name"]: list(zip(item["chemical_symbols"], item["concentration"], strict=True))
        for item in entry["species"] or ()
    }
    known = {name: occupants_of(mixtures.get(name, [(name, 1)]), name) for name in set(names)}
    if span in _TO_EXPAND:
        return _expanded(entry, cell, positions, known)
    check = partial(checked_mixtures, occupants=[known[name] for name in names])
    parsed = (
        check(cell, positions) if axis is None else checked_positions(cell, axis, positions, check)
    )
    parsed = parsed.warned(*warnings)
    if entry["nsites"] not in (None, len(names)):
        return parsed.warned(f"nsites is {entry['nsites']}, but {len(names)} sites are listed")
    return parsed
