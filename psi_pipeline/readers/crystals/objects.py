"""ASE's atoms and pymatgen's structures, which other readers and the Python API hand over."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.periodicity import (
    Check,
    checked_fractions,
    checked_positions,
    open_axis,
)

Mixture = dict[str, float]


def _mixtures_by_site(atoms: Any, mixtures: dict[str, Mixture]) -> list[Mixture]:
    """ASE's table of occupancies is keyed by site kinds, which some formats do not store."""
    if "spacegroup_kinds" in atoms.arrays or atoms.get_tags().any():
        kinds = atoms.arrays.get("spacegroup_kinds", atoms.get_tags())
        options = [[mixtures.get(str(kind), {})] for kind in kinds]
    else:
        distinct = list({frozenset(m.items()): m for m in mixtures.values()}.values())
        options = [distinct] * len(atoms)
    fitting = [[m for m in each if symbol in m] for symbol, each in zip(atoms.symbols, options)]
    if any(len(each) != 1 for each in fitting):
        raise BadInput("it does not say which site has which partial occupancy; use CIF or extxyz")
    return [each[0] for each in fitting]


def _disorder(atoms: Any) -> list[Mixture] | None:
    """The partial occupancies that ASE keeps on the side."""
    occupancy, shares = atoms.info.get("occupancy"), atoms.arrays.get("occupancy")
    if isinstance(occupancy, dict):
        mixtures = {str(kind): mixture for kind, mixture in occupancy.items()}
        if any(list(mixture.values()) != [1] for mixture in mixtures.values()):
            return _mixtures_by_site(atoms, mixtures)
    elif shares is not None:
        return [{symbol: float(share)} for symbol, share in zip(atoms.symbols, shares)]
    return None


def scalars(values: Mapping[Any, Any]) -> dict[str, Any]:
    """The text, numbers and flags among them, as Python's own types."""
    plain = ((k, v.item() if isinstance(v, np.generic) else v) for k, v in values.items())
    return {str(key): value for key, value in plain if isinstance(value, str | int | float)}


def _stored_energy(atoms: Any) -> Any:
    """What the calculator holds, unless that is for other atoms. Nothing is calculated."""
    energy = getattr(atoms.calc, "results", {}).get("energy")
    if energy is None or (then := getattr(atoms.calc, "atoms", None)) is None:
        return energy
    is_current = (
        np.array_equal(then.numbers, atoms.numbers)
        and np.array_equal(then.positions, atoms.positions)
        and np.array_equal(then.cell.array, atoms.cell.array)
    )
    return energy if is_current else None


def from_ase(atoms: Any) -> Parsed:
    keys = scalars(atoms.info) | scalars({"energy": _stored_energy(atoms)})
    return _sites_of(atoms)._replace(keys=keys or None)


def _check_for(atoms: Any) -> Check:
    if (mixtures := _disorder(atoms)) is None:
        return partial(sites.checked, symbols=atoms.get_chemical_symbols())
    occupants = [sites.occupants_of(each.items(), i) for i, each in enumerate(mixtures)]
    return partial(sites.checked_mixtures, occupants=occupants)


def _sites_of(atoms: Any) -> Parsed:
    axis = open_axis(atoms.pbc)
    if not atoms.cell.array.any():
        raise BadInput("the entry is not periodic: it has no lattice_vectors")
    return checked_positions(atoms.cell.array, axis, atoms.positions, _check_for(atoms))


def from_pymatgen(structure: Any) -> Parsed:
    if not hasattr(structure, "lattice"):
        raise BadInput("the entry is not periodic: it has no lattice")
    axis, matrix = open_axis(structure.lattice.pbc), structure.lattice.matrix
    occupants = [
        sites.occupants_of(((kind.symbol, share) for kind, share in site.species.items()), i)
        for i, site in enumerate(structure.sites)
    ]
    fractional = sites.vectors(structure.frac_coords, "the list of positions")
    keys = scalars(getattr(structure, "properties", None) or {})
    return checked_fractions(matrix, axis, fractional, occupants)._replace(keys=keys or None)


def is_crystal_object(thing: Any) -> bool:
    """By its members, so that neither library need be imported."""
    return hasattr(thing, "get_chemical_symbols") or hasattr(thing, "sites")


def from_object(thing: Any) -> Parsed:
    return from_ase(thing) if hasattr(thing, "get_chemical_symbols") else from_pymatgen(thing)
