"""Say in plain words whether two records are duplicates, or what first tells them apart."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psi_pipeline.crystals import confirm as crystal_confirm
from psi_pipeline.crystals.lattice import index_of, widest_planes
from psi_pipeline.crystals.maps import lattice_maps
from psi_pipeline.crystals.model import Crystal
from psi_pipeline.crystals.projection import compare_psi
from psi_pipeline.crystals.species import MAIN_ELEMENT, SYMBOLS
from psi_pipeline.events import confirm as event_confirm
from psi_pipeline.events.model import motif_at
from psi_pipeline.kernels import Floats
from psi_pipeline.report.projections import Line, first_difference, partner_lines
from psi_pipeline.settings import Settings
from psi_pipeline.store.payload import CRYSTAL, cells_of, psi_hashes, sequences_of
from psi_pipeline.store.records import Record


@dataclass(frozen=True)
class Comparison:
    """Measures are None where they do not apply. `str()` gives the verdict in words."""

    duplicate: bool
    a: str
    b: str
    reason: str
    differs: str | None = None  # kind, composition, lattice, rate, psi, mirror or arrangement
    k: int | None = None  # the first ψ_k that differs
    psi_distance: float | None = None
    distance: float | None = None
    strain: float | None = None
    shift: float | None = None
    mirrored: bool | None = None
    unit: str = ""
    warnings: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.duplicate

    def __str__(self) -> str:
        verdict = "duplicates" if self.duplicate else "not duplicates"
        lines = [f"{self.a} and {self.b} are {verdict}: {self.reason}."]
        for label, value in (
            ("Ψ distance", self.psi_distance),
            ("largest displacement", self.distance),
            ("shift", self.shift),
        ):
            if value is not None:
                lines.append(f"  {label:<22}{amount(value, self.unit)}")
        if self.strain is not None:
            lines.append(f"  {'strain':<22}{self.strain:.3%}")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def amount(value: float, unit: str) -> str:
    if unit == "s" and value >= 60:
        minutes, seconds = divmod(round(value, 6), 60)
        parts = zip(
            (minutes // 1440, minutes // 60 % 24, minutes % 60, seconds), ("d", "h", "min", "s")
        )
        return " ".join(f"{number:g} {name}" for number, name in parts if number)
    return f"{round(value, 4) if unit == 'Å' else value:.6g} {unit}".strip()


def cell_pairs(a: Record, b: Record, strain: float) -> list[tuple[Floats, Floats]]:
    """The cells of two crystals that the index would propose."""
    mine, theirs = cells_of(a.row), cells_of(b.row)
    return [
        (dual, theirs.duals[j])
        for dual, features in zip(mine.duals, mine.features)
        for j in np.flatnonzero(
            np.abs(theirs.features - features).max(axis=1) <= math.log1p(strain) + 2e-8
        )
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
    a: Crystal, b: Crystal, duals: tuple[Floats, Floats], settings: Settings
) -> dict[str, Any] | None:
    for species in (None, *np.unique(a.species).tolist()):
        for mine, theirs in partner_lines(a, duals[0], b, duals[1], settings.strain, species):
            k, distance = first_difference(mine, theirs, settings.tolerance + 1e-7)
            if k is not None:
                whose = (
                    "all atoms"
                    if species is None
                    else f"the {SYMBOLS[species & MAIN_ELEMENT]} sites"
                )
                reason = f"ψ_{k} of {whose} differs, across the planes {mine.period:.3f} Å apart"
                return {"differs": "psi", "k": k, "psi_distance": distance, "reason": reason}
    return None


def _crystals(first: Record, second: Record, settings: Settings) -> dict[str, Any]:
    a, b, limits = (
        first.crystal,
        second.crystal,
        (float(settings.tolerance), float(settings.strain)),
    )
    if not crystal_confirm.same_composition(a, b):
        formulas = f"{first['formula']} against {second['formula']}"
        return {
            "differs": "composition",
            "reason": f"the composition of their sites differs: {formulas}",
        }
    pairs = cell_pairs(first, second, settings.strain)
    for dual_a, dual_b in pairs if settings.match == "psi" else ():
        found, distance, strain = compare_psi(a, dual_a, b, dual_b, *limits)
        if found:
            return {
                "reason": "Ψ agrees; the sites were not compared",
                "psi_distance": distance,
                "strain": strain,
            }
    fit = crystal_confirm.confirm(a, b, *limits, True)
    if fit.found and settings.match != "psi":
        if fit.mirrored and settings.keep_mirrors:
            return {
                "differs": "mirror",
                "mirrored": True,
                "reason": "they are mirror images, and --keep-mirrors is on",
            }
        psi_distance, shift = crystal_confirm.measure(a, b, fit)
        return {
            "reason": "as mirror images, " * fit.mirrored
            + f"every site has a like partner within {limits[0]:g} Å",
            "psi_distance": psi_distance,
            "shift": shift,
            **{name: getattr(fit, name) for name in ("distance", "strain", "mirrored")},
        }
    if not pairs or not (settings.match == "psi" or lattice_maps(a, b, limits[1])[0]):
        return {
            "differs": "lattice",
            "reason": f"the lattices differ: {_lattice_difference(a, b, limits[1])}",
        }
    agree, distance, _ = compare_psi(a, pairs[0][0], b, pairs[0][1], *limits)
    if not agree:
        rough = {
            "differs": "psi",
            "psi_distance": distance,
            "reason": "Ψ differs along some direction",
        }
        return (
            _psi_difference(a, b, pairs[0], settings)
            or _psi_difference(b, a, pairs[0][::-1], settings)
            or rough
        )
    reason = (
        f"Ψ agrees, but no placement in 3D puts every site within {limits[0]:g} Å of a like one"
    )
    return {"differs": "arrangement", "psi_distance": distance, "reason": reason}


def _events(first: Record, second: Record, settings: Settings) -> dict[str, Any]:
    a, b = (motif_at(sequences_of(record.row), 0) for record in (first, second))
    tolerance, scale_free = settings.event_tolerance, settings.scale_free
    lines = [Line.of(*record.intervals()) for record in (first, second)]
    distance = event_confirm.psi_distance(a, b, scale_free)
    if math.isinf(distance):
        rates = (f"{len(line.first)} in {amount(line.period, first.unit)}" for line in lines)
        return {
            "differs": "rate",
            "reason": "their events come at different rates: {} against {}".format(*rates),
        }
    exact = tolerance == a.slack == b.slack == 0
    agree = psi_hashes(first.row) == psi_hashes(second.row) if exact else distance <= tolerance
    if agree and settings.match == "psi":
        return {"psi_distance": distance, "reason": "Ψ agrees; the events were not paired"}
    fit = event_confirm.confirm(a, b, tolerance, scale_free, True)
    if fit.found and fit.mirrored and settings.keep_mirrors:
        return {
            "differs": "mirror",
            "mirrored": True,
            "reason": "one is the other reversed in time, and --keep-mirrors is on",
        }
    if fit.found:
        within = f"to within {amount(tolerance, first.unit)}" if tolerance else "exactly"
        return {
            "reason": f"{'with time reversed, ' * fit.mirrored}a shift pairs their events {within}",
            "psi_distance": distance,
            **{name: getattr(fit, name) for name in ("distance", "shift", "mirrored")},
        }
    if agree:
        reason = "Ψ agrees, but no shift or reversal pairs their events one to one"
        return {"differs": "arrangement", "psi_distance": distance, "reason": reason}
    if scale_free:
        zoom = lines[0].period / len(lines[0].first) * len(lines[1].first) / lines[1].period
        lines[1] = Line(lines[1].first * zoom, lines[1].last * zoom, lines[1].period * zoom)
    k, _ = first_difference(lines[0], lines[1], tolerance)
    return {
        "differs": "psi",
        "k": k,
        "psi_distance": distance,
        "reason": f"{'Ψ' if k is None else f'ψ_{k}'} differs",
    }


def compare_records(a: Record, b: Record, settings: Settings) -> Comparison:
    """The verdict is the one that `psi run` would reach for these two alone."""
    warnings = tuple(
        f"{record['id']}: {record['warnings']}" for record in (a, b) if record["warnings"]
    )
    blank = Comparison(
        False, a["id"], b["id"], "one is a crystal, and the other events", "kind", warnings=warnings
    )
    if a.kind != b.kind:
        return blank
    found: dict[str, Any] = {"differs": None} | (_crystals if a.kind == CRYSTAL else _events)(
        a, b, settings
    )
    unit = "" if settings.scale_free and a.kind != CRYSTAL else a.unit
    return replace(blank, duplicate=found["differs"] is None, unit=unit, **found)
