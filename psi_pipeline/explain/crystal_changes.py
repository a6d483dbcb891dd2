"""How two crystals that are not duplicates differ, at their best fit."""

from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.closest import closest_fit
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.crystals.occupancy import main_elements
from psi_pipeline.crystals.species import ANY, MAIN_ELEMENT, SYMBOLS
from psi_pipeline.explain.records import CrystalRecord
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.matching.nearest_crystals import scale_of, widened
from psi_pipeline.settings import Settings

REACH = 10.0
_SITES_NAMED = 3


class CrystalChanges(NamedTuple):
    """`matrix` and `translation` take fractional coordinates from the first to the second."""

    score: float
    distance: float
    strain: float
    mirrored: bool
    matrix: Floats
    translation: Floats
    moves: tuple[Floats, Floats]  # by crystal and site: how far it moves against the others, in Å


def _wide(record: CrystalRecord, settings: Settings, reach: float) -> Crystal:
    [[_, _, possible]] = widened(record.crystals, scale_of(settings), reach).lattices
    return record.crystal._replace(possible=possible)


def _by_site(sites: Ints, lengths: Floats, crystal: Crystal) -> Floats:
    moves = np.zeros(len(crystal.species))
    np.maximum.at(moves, sites % len(moves), lengths)
    return moves


def crystal_changes(
    first: CrystalRecord, second: CrystalRecord, settings: Settings, reach: float = REACH
) -> CrystalChanges | None:
    """None if there is no fit within so many times the limits."""
    if not (settings.tolerance and settings.strain):
        return None
    a, b = _wide(first, settings, reach), _wide(second, settings, reach)
    shares = first.crystals.shares, second.crystals.shares
    score, fit, is_reversed, steps, cell, partners = closest_fit(
        a, b, shares, scale_of(settings), float(reach)
    )
    if not fit.found:
        return None
    matrix, translation, sites = fit.matrix, fit.translation, (np.arange(len(steps)), partners)
    if is_reversed:
        matrix, sites = np.linalg.inv(matrix).astype(np.float64), sites[::-1]
        translation = -translation @ matrix
    # From the median: at the best fit, one displaced site leaves all the others as far off.
    lengths = np.linalg.norm(steps @ cell - np.median(steps @ cell, axis=0), axis=1)
    moves = _by_site(sites[0], lengths, a), _by_site(sites[1], lengths, b)
    return CrystalChanges(score, fit.distance, fit.strain, fit.mirrored, matrix, translation, moves)


def changes_in_words(first: CrystalRecord, second: CrystalRecord, settings: Settings) -> list[str]:
    if (found := crystal_changes(first, second, settings)) is None:
        return []
    lines = [
        f"The best fit{' is a mirror image, and' * found.mirrored} has {found.score:.2f} times "
        f"the limits: a strain of {found.strain:.2%}, and sites up to {found.distance:.3f} Å apart."
    ]
    crystal, shares, moves = second.crystal, second.crystals.shares, found.moves[1]
    elements = main_elements(shares) if len(shares) else crystal.species & MAIN_ELEMENT
    far = np.argsort(-moves, kind="stable")[: int((moves > settings.tolerance).sum())]
    for site in far[:_SITES_NAMED]:
        name = "A site" if elements[site] == ANY else SYMBOLS[elements[site]]
        x, y, z = (crystal.fractional[site] @ crystal.cell).round(2) + 0.0
        lines.append(f"{name} at ({x:g}, {y:g}, {z:g}) Å in the second moved {moves[site]:.3f} Å.")
    if len(far) > _SITES_NAMED:
        lines.append(f"{len(far) - _SITES_NAMED:,} more sites moved beyond the tolerance.")
    return lines
