"""Why two crystals are duplicates, or what first tells them apart."""

import math
from dataclasses import replace

import numpy as np

from psi_pipeline.crystals.confirm import best_fit, confirm, same_composition
from psi_pipeline.crystals.lattice import index_of, widest_planes
from psi_pipeline.crystals.likeness import ignored_symbols
from psi_pipeline.crystals.maps import lattice_maps
from psi_pipeline.crystals.measures import measure
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.crystals.occupancy import mean_occupancies, unlike_element
from psi_pipeline.crystals.projection import compare_psi
from psi_pipeline.crystals.species import ANY, MAIN_ELEMENT, SYMBOLS
from psi_pipeline.explain.lines import first_difference, partner_lines
from psi_pipeline.explain.records import CrystalRecord
from psi_pipeline.explain.verdict import Comparison, alike, apart
from psi_pipeline.kernels import Floats
from psi_pipeline.settings import Settings


def cell_pairs(a: CrystalRecord, b: CrystalRecord, strain: float) -> list[tuple[Floats, Floats]]:
    """The duals of the cells that the index would propose."""
    mine, theirs, reach = a.cells, b.cells, math.log1p(strain) + 2e-8
    return [
        (dual, theirs.duals[j])
        for dual, features in zip(mine.duals, mine.features)
        for j in np.flatnonzero(np.abs(theirs.features - features).max(axis=1) <= reach)
    ]


def _lattice_difference(a: Crystal, b: Crystal, strain: float) -> str:
    volumes = [abs(np.linalg.det(c.cell)) / len(c.species) for c in (a, b)]
    sites = [len(c.species) // index_of(c.sure) for c in (a, b)]
    if max(volumes) / min(volumes) > (1 + strain) ** 3:
        return "the volume per site is {:.2f} Å³ against {:.2f} Å³".format(*volumes)
    if sites[0] != sites[1]:
        return "the smallest cell holds {} sites against {}".format(*sites)
    spacings = [", ".join(f"{d:.3f}" for d in widest_planes(c.sure, c.cell, 3)[1]) for c in (a, b)]
    return (
        f"no map has a strain within {strain:.2%}; "
        f"the widest plane spacings are {spacings[0]} Å against {spacings[1]} Å"
    )


def _psi_difference(
    a: Crystal, dual_a: Floats, b: Crystal, dual_b: Floats, settings: Settings
) -> Comparison | None:
    for species in (None, *np.unique(a.species).tolist()):
        whose = f"the {SYMBOLS[species & MAIN_ELEMENT]} sites" if species else "all atoms"
        for mine, theirs in partner_lines(a, dual_a, b, dual_b, settings.strain, species):
            k, distance = first_difference(mine, theirs, settings.tolerance + 1e-7)
            if k is not None:
                reason = f"ψ_{k} of {whose} differs, across the planes {mine.period:.3f} Å apart"
                return apart("psi", reason, k=k, psi_distance=distance)
    return None


def _by_psi(first: CrystalRecord, second: CrystalRecord, settings: Settings) -> Comparison | None:
    limits = float(settings.tolerance), float(settings.strain)
    for dual_a, dual_b in cell_pairs(first, second, settings.strain):
        found, distance, strain = compare_psi(
            first.crystal, dual_a, second.crystal, dual_b, *limits
        )
        if found:
            reason = "Ψ agrees; the sites were not compared"
            return alike(reason, psi_distance=distance, strain=strain)
    return None


def _by_sites(first: CrystalRecord, second: CrystalRecord, settings: Settings) -> Comparison | None:
    a, b = first.crystal, second.crystal
    shares = first.crystals.shares, second.crystals.shares
    fit = best_fit(a, b, float(settings.tolerance), float(settings.strain), True, shares)
    if not fit.found:
        return None
    if fit.mirrored and settings.keep_mirrors:
        return apart("mirror", "they are mirror images, and --keep-mirrors is on", mirrored=True)
    psi_distance, shift = measure(a, b, fit)
    return alike(
        "as mirror images, " * fit.mirrored
        + f"every site has a like partner within {settings.tolerance:g} Å",
        psi_distance=psi_distance,
        distance=fit.distance,
        strain=fit.strain,
        shift=shift,
        mirrored=fit.mirrored,
    )


def _difference(first: CrystalRecord, second: CrystalRecord, settings: Settings) -> Comparison:
    a, b = first.crystal, second.crystal
    tolerance, strain = float(settings.tolerance), float(settings.strain)
    if settings.occupancy_tolerance:
        if confirm(a, b, tolerance, strain, True).found:
            reason = "the positions agree, but every placement pairs sites that are not alike"
            return apart("arrangement", reason)
        # Like sites may have unlike radii, so only the positions can explain a difference.
        a, b = (c._replace(radii=np.zeros_like(c.radii)) for c in (a, b))
    pairs = cell_pairs(first, second, strain)
    if not pairs or not (settings.match == "psi" or lattice_maps(a, b, strain)[0]):
        return apart("lattice", f"the lattices differ: {_lattice_difference(a, b, strain)}")
    dual_a, dual_b = pairs[0]
    agree, distance, _ = compare_psi(a, dual_a, b, dual_b, tolerance, strain)
    if agree:
        reason = f"no placement in 3D puts every site within {tolerance:g} Å of a like one"
        return apart("arrangement", f"Ψ agrees, but {reason}", psi_distance=distance)
    for sides in ((a, dual_a, b, dual_b), (b, dual_b, a, dual_a)):
        if (found := _psi_difference(*sides, settings)) is not None:
            return found
    return apart("psi", "Ψ differs along some direction", psi_distance=distance)


def _by_composition(first: CrystalRecord, second: CrystalRecord) -> Comparison | None:
    shares = first.crystals.shares, second.crystals.shares
    if not same_composition(first.crystal, second.crystal):
        what = f"{first.formula} against {second.formula}"
    elif len(shares[0]) and (element := unlike_element(*shares)) != -1:
        one, other = (mean_occupancies(each)[element] for each in shares)
        name = "total" if element == ANY else SYMBOLS[element]
        what = f"the mean {name} occupancy is {one:.6g} against {other:.6g}"
    else:
        return None
    return apart("composition", f"the composition of their sites differs: {what}")


def _terms(settings: Settings) -> str:
    """The options that change what a reason means by a site, or a like one."""
    terms = [
        (settings.ignore, f"without {ignored_symbols(settings)}"),
        (settings.any_elements, "whatever the elements"),
        (
            settings.occupancy_tolerance,
            f"like occupancies are within {settings.occupancy_tolerance:g}",
        ),
    ]
    said = "; ".join(words for is_on, words in terms if is_on)
    return said and f" ({said})"


def compare_crystals(first: CrystalRecord, second: CrystalRecord, settings: Settings) -> Comparison:
    found = _by_composition(first, second)
    if found is None:
        found = (_by_psi if settings.match == "psi" else _by_sites)(first, second, settings)
    if found is None:
        found = _difference(first, second, settings)
    return replace(found, reason=found.reason + _terms(settings), unit="Å")
