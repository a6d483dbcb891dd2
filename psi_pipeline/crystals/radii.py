"""A radius in Å for every element. docs/method.md names the sources and the filled gaps."""

import itertools
from functools import cache

import numpy as np
from ase.data import covalent_radii, vdw_alvarez, vdw_radii

from psi_pipeline.crystals.species import ANY, NUMBERS, SYMBOLS, SpeciesBook
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.settings import Radii


def _filled(table: Floats, fallback: Floats) -> Floats:
    full = np.full(len(SYMBOLS), np.nan)
    full[: len(table)] = table
    return np.where(np.isnan(full), fallback, full)


@cache
def element_radii(choice: Radii) -> Floats:
    """Radii by atomic number, for a table's name or for (symbol, radius) pairs over Alvarez's."""
    z = np.arange(len(SYMBOLS))
    alvarez = _filled(vdw_alvarez.vdw_radii, _filled(vdw_radii, np.full(len(z), np.nan)))
    known = ~np.isnan(alvarez)
    alvarez = np.interp(z, z[known], alvarez[known])
    if not isinstance(choice, str):
        for symbol, radius in choice:
            alvarez[NUMBERS[symbol]] = radius
        return alvarez
    tables = {"alvarez": alvarez, "bondi": _filled(vdw_radii, alvarez), "covalent": covalent_radii}
    return np.zeros(len(z)) if choice in ("zero", "neighbor") else np.array(tables[choice])


def site_radii(species: Ints, book: SpeciesBook, choice: Radii) -> Floats:
    """A disordered site takes the mean of its elements' radii, weighted by occupancy."""
    table = element_radii(choice).copy()
    table[ANY] = table[NUMBERS["C"]]
    codes, which = np.unique(species, return_inverse=True)
    mixtures = [book.contents(code) for code in codes.tolist()]
    means = [sum(table[z] * x for z, x in m.items()) / sum(m.values()) for m in mixtures]
    return np.array(means, np.float64)[which]


def neighbor_radii(cell: Floats, fractional: Floats) -> Floats:
    """Half the distance from each site to the nearest other, in a Minkowski-reduced cell."""
    from scipy.spatial import KDTree

    inside = fractional % 1
    images = np.array(list(itertools.product((-1, 0, 1), repeat=len(cell))))
    cloud = (inside + images[:, None]).reshape(-1, len(cell)) @ cell
    return KDTree(cloud).query(inside @ cell, k=2)[0][:, 1] / 2
