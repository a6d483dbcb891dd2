"""A Ψ filter that sees elements, for the pairs that allow one under --occupancy-tolerance.

Without it, all orderings of an alloy would be confirmed against each other. It takes crystals in
which one element dominates each site, since like sites then share that element; and which no
translation carries onto themselves within twice the tolerance, since their cells then correspond.
"""

import math
import mmap
from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import offsets_of
from psi_pipeline.crystals.model import Crystals, Structures, crystal_at
from psi_pipeline.crystals.occupancy import ELEMENT, OCCUPANCY
from psi_pipeline.crystals.reduction import reduce_crystals
from psi_pipeline.crystals.sketch import FINE_SKETCH, describe_cell, sketches_agree
from psi_pipeline.kernels import Bytes, Floats, Ints, kernel
from psi_pipeline.settings import Settings

_DOMINANT = 0.7  # it leaves a site at most 0.4 for another element, beyond the loosest tolerance


class Orderings(NamedTuple):
    crystals: Crystals  # with each site's dominant element as its species
    places: Ints  # by row of the batch: its place among those, or -1
    features: Floats  # by place; with `sketches`, filled in when first needed
    sketches: Bytes


def fine_room(count: int) -> tuple[Floats, Bytes]:
    """Blank features and fine sketches."""
    # A plain mapping takes memory only for the rows that are filled; numpy would use huge pages.
    room = np.frombuffer(mmap.mmap(-1, max(count, 1) * math.prod(FINE_SKETCH)), np.uint8)
    return np.zeros((count, FINE_SKETCH[0] + 2)), room.reshape(-1, *FINE_SKETCH)


def orderings_of(crystals: Crystals, settings: Settings) -> Orderings:
    sizes = np.diff(crystals.offsets)
    places = np.full(len(sizes), -1)
    if not len(crystals.shares):
        return Orderings(crystals, places, *fine_room(0))
    dominates = crystals.shares[:, OCCUPANCY] > _DOMINANT
    counts = np.diff(offsets_of(dominates)[crystals.share_offsets])
    rows, elements = np.flatnonzero(counts == sizes), np.zeros_like(crystals.species)
    elements[np.repeat(counts == sizes, sizes)] = crystals.shares[
        dominates & np.repeat(counts == sizes, np.diff(crystals.share_offsets)), ELEMENT
    ]
    cells = np.ascontiguousarray(crystals.lattices[:, 0])
    given = Structures(cells, crystals.offsets, crystals.fractional, elements)
    limits = 2.0 * settings.tolerance, float(settings.strain)
    ordered = reduce_crystals(given, crystals.radii, rows, *limits, False)
    has_one_cell = np.abs(np.linalg.det(ordered.lattices[:, 2])) < 1.5
    has_one_cell &= np.diff(ordered.offsets) == sizes[rows]
    places[rows[has_one_cell]] = np.flatnonzero(has_one_cell)
    return Orderings(ordered, places, *fine_room(len(rows)))


@kernel
def orderings_agree(
    orderings: Orderings, row: int, other: int, tolerance: float, reach: float
) -> bool:
    """False only if the two rows cannot match."""
    crystals, places, features, sketches = orderings
    one, two = places[row], places[other]
    if one < 0 or two < 0:
        return True
    for place in (one, two):
        if features[place, 0] == 0:
            crystal = crystal_at(crystals, place)
            describe_cell(crystal, crystal.sure, features[place], sketches[place])
    return sketches_agree(
        features[one], sketches[one], features[two], sketches[two], tolerance, reach
    )
