"""From crystals as given to everything that matching needs."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import hash_pairs, hash_rows
from psi_pipeline.crystals.likeness import compared_sites, ignored_symbols, with_shares
from psi_pipeline.crystals.model import Crystals, Structures
from psi_pipeline.crystals.radii import neighbor_radii, site_radii
from psi_pipeline.crystals.reduction import PROBLEMS, find_problems, reduce_crystals
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.kernels import Ints
from psi_pipeline.settings import Settings


class Prepared(NamedTuple):
    """The usable crystals of a batch. Every array follows `rows`."""

    rows: Ints  # into the batch
    crystals: Crystals
    sizes: Ints  # sites in the cell as given
    formulas: list[str]
    digests: Ints  # of the crystal as given: equal while a record is unchanged
    problems: dict[int, str]  # the other rows of the batch


def _codes(species: Ints, book: SpeciesBook, settings: Settings) -> Ints:
    """Codes that change with an occupancy whenever a verdict could."""
    return species if settings.occupancy_tolerance else book.rounded_codes(species)


def _reduced(sites: Structures, rows: Ints, book: SpeciesBook, settings: Settings) -> Crystals:
    radii = site_radii(sites.species, book, settings.radii)
    sites = sites._replace(species=_codes(sites.species, book, settings))
    crystals = reduce_crystals(
        sites, radii, rows, float(settings.tolerance), float(settings.strain), settings.scale_free
    )
    if settings.occupancy_tolerance:
        crystals = with_shares(crystals, book, settings)
    if settings.radii == "neighbor":
        for i, (low, high) in enumerate(zip(crystals.offsets, crystals.offsets[1:])):
            fractional = crystals.fractional[low:high]
            crystals.radii[low:high] = neighbor_radii(crystals.lattices[i, 0], fractional)
    return crystals


def prepare(given: Structures, book: SpeciesBook, settings: Settings) -> Prepared:
    problems, compared = find_problems(given), compared_sites(given, book, settings)
    is_usable = (problems == 0) & (np.diff(compared.offsets) > 0)
    rows = np.flatnonzero(is_usable)
    crystals = _reduced(compared, rows, book, settings)
    nothing_left = f"no site is left to compare, as --ignore leaves out {ignored_symbols(settings)}"

    count, species = len(given.cells), _codes(given.species, book, settings)
    contents = hash_rows(np.zeros(count, np.int64), given.offsets, species)
    _, examples, which = np.unique(contents[rows], return_index=True, return_inverse=True)
    formulas = []
    for row in rows[examples]:
        codes = given.species[given.offsets[row] : given.offsets[row + 1]].tolist()
        formulas.append(book.formula((code, codes.count(code)) for code in set(codes)))
    placed = hash_rows(contents, given.offsets * 3, given.fractional.view(np.int64).ravel())
    cells = hash_rows(contents, np.arange(count + 1) * 9, given.cells.view(np.int64).ravel())
    return Prepared(
        rows,
        crystals,
        np.diff(given.offsets)[rows],
        [formulas[i] for i in which.tolist()],
        hash_pairs(placed, cells)[rows],
        {int(row): PROBLEMS.get(problems[row], nothing_left) for row in np.flatnonzero(~is_usable)},
    )
