"""What --ignore, --any-elements and --occupancy-tolerance make of a crystal's sites."""

import numpy as np

from psi_pipeline.arrays import offsets_of
from psi_pipeline.crystals.model import Crystals, Structures
from psi_pipeline.crystals.occupancy import SHARE_COLUMNS
from psi_pipeline.crystals.reduction import relate_by_geometry
from psi_pipeline.crystals.species import ANY, NUMBERS, SYMBOLS, SpeciesBook, recoded
from psi_pipeline.settings import Settings

_EMPTY = -1  # in place of a code
_FLOAT_ERROR = 1e-12  # 0.34 - 0.33 is a little more than 0.01


def ignored_elements(settings: Settings) -> frozenset[int]:
    return frozenset(NUMBERS[symbol] for symbol in settings.ignore)


def ignored_symbols(settings: Settings) -> str:
    return ", ".join(SYMBOLS[z] for z in sorted(ignored_elements(settings)))


def compared_sites(given: Structures, book: SpeciesBook, settings: Settings) -> Structures:
    """Without the ignored elements, and with the others renamed if any will do."""
    ignored = ignored_elements(settings)
    if not (ignored or settings.any_elements):
        return given

    def compared(code: int) -> int:
        left = {z: share for z, share in book.exact(code).items() if z not in ignored}
        if left and settings.any_elements:
            left = {ANY: sum(left.values()) if settings.occupancy_tolerance else 1}
        return book.code_of(left) if left else _EMPTY

    species = recoded(given.species, compared)
    stays = species != _EMPTY
    offsets = offsets_of(stays)[given.offsets]
    return Structures(given.cells, offsets, given.fractional[stays], species[stays])


def with_shares(crystals: Crystals, book: SpeciesBook, settings: Settings) -> Crystals:
    """Crystals with exact codes, as --occupancy-tolerance needs them (see occupancy.py)."""
    lattices = crystals.lattices.copy()
    order = relate_by_geometry(
        crystals._replace(lattices=lattices), float(settings.tolerance), float(settings.strain)
    )
    codes, which = np.unique(crystals.species[order], return_inverse=True)
    mixtures = [book.exact(code) for code in codes.tolist()]
    slack = settings.occupancy_tolerance + _FLOAT_ERROR
    table = [(len(mixture), z, x, slack) for mixture in mixtures for z, x in mixture.items()]
    firsts = offsets_of([len(mixture) for mixture in mixtures])
    counts = np.diff(firsts)[which]
    starts = offsets_of(counts)
    rows = np.repeat(firsts[which] - starts[:-1], counts) + np.arange(starts[-1])
    return Crystals(
        lattices,
        crystals.offsets,
        crystals.fractional[order],
        np.full(len(order), ANY),
        crystals.radii[order],
        starts[crystals.offsets],
        np.array(table, np.float64).reshape(-1, SHARE_COLUMNS)[rows],
    )
