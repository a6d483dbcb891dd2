"""What the report draws for a pair of records, as JSON values."""

import itertools
from functools import singledispatch
from typing import Any

import numpy as np
from ase.data import covalent_radii
from ase.data.colors import jmol_colors

from psi_pipeline.crystals.confirm import best_fit
from psi_pipeline.crystals.lattice import index_of
from psi_pipeline.crystals.measures import shared_planes
from psi_pipeline.crystals.occupancy import main_elements
from psi_pipeline.crystals.species import ANY, MAIN_ELEMENT, SYMBOLS
from psi_pipeline.explain.crystal_changes import REACH, crystal_changes
from psi_pipeline.explain.crystal_pairs import cell_pairs
from psi_pipeline.explain.event_changes import event_changes
from psi_pipeline.explain.lines import Line, crystal_line, partner_lines
from psi_pipeline.explain.records import CrystalRecord, EventRecord, Record
from psi_pipeline.kernels import Flags, Floats
from psi_pipeline.settings import Settings

MOST_ATOMS, MOST_EVENTS, _MOST_CORNERS, _CURVES = 600, 200, 60, 4
_MARGIN = 0.04  # of a cell: atoms on its faces show on both sides


def _short(values: Floats) -> list[float]:
    return [float(f"{value:.5g}") for value in np.ravel(values).tolist()]


def _curves(line: Line) -> list[dict[str, Any]]:
    curves = []
    for k, t, psi in line.curves(_CURVES):
        rows = np.unique(np.linspace(0, len(t) - 1, _MOST_CORNERS).round().astype(int))
        curves.append({"k": k, "t": _short(t[rows]), "psi": np.round(psi[rows], 3).tolist()})
    return curves


def _cell_picture(
    record: CrystalRecord,
    frame: Floats,
    matrix: Floats,
    translation: Floats,
    ringed: Flags | None = None,
) -> dict[str, Any]:
    """The atoms within a frame, whose coordinates the map takes to the crystal's own."""
    crystal, shares = record.crystal, record.crystals.shares
    elements = main_elements(shares) if len(shares) else crystal.species & MAIN_ELEMENT
    corners = (
        np.array(list(itertools.product((-_MARGIN, 1 + _MARGIN), repeat=3))) @ matrix + translation
    )
    ranges = [
        range(int(np.floor(low)), int(np.floor(high)) + 1)
        for low, high in zip(corners.min(0), corners.max(0))
    ]
    steps = np.array(
        list(itertools.islice(itertools.product(*ranges), 2_000_000 // len(crystal.species)))
    )
    inside = (crystal.fractional % 1 + steps[:, None] - translation) @ np.linalg.inv(matrix)
    step, site = np.nonzero(np.all(np.abs(inside - 0.5) <= 0.5 + _MARGIN, axis=2))
    upright = np.linalg.cholesky(frame @ frame.T) * [1, 1, np.sign(np.linalg.det(frame))]
    points = inside[step, site] @ upright
    nearest = np.argsort(np.linalg.norm(points - upright.sum(axis=0) / 2, axis=1))[:MOST_ATOMS]
    return {
        "cell": np.round(upright, 2).tolist(),
        "xyz": np.rint(points[nearest] * 100).astype(int).ravel().tolist(),  # pm
        "z": elements[site[nearest]].tolist(),
        "ringed": [] if ringed is None else np.flatnonzero(ringed[site[nearest]]).tolist(),
        "cut": len(points) > MOST_ATOMS,
    }


def _timeline(record: Record) -> dict[str, Any]:
    starts, ends, period = record.intervals()
    return {
        "starts": _short(starts[:MOST_EVENTS]),
        "lengths": _short((ends - starts)[:MOST_EVENTS]),
        "period": period,
    }


@singledispatch
def _pictures(kept: Record, other: Record, settings: Settings) -> dict[str, Any]:
    """Timelines, unless the kind has a picture of its own."""
    return {
        "timelines": [_timeline(kept), _timeline(other)],
        "curves": [_curves(Line.of(*record.intervals())) for record in (kept, other)],
        "unit": "periods" if settings.scale_free else kept.unit,
    }


@_pictures.register
def _cells(kept: CrystalRecord, other: CrystalRecord, settings: Settings) -> dict[str, Any]:
    a, b, same = kept.crystal, other.crystal, (np.eye(3), np.zeros(3))
    limits = float(settings.tolerance), float(settings.strain), not settings.keep_mirrors
    fit = best_fit(a, b, *limits, (kept.crystals.shares, other.crystals.shares))
    if fit.found:
        mine, theirs, spacings, dual = shared_planes(a, b, fit, 2)
        sites = len(b.species) // index_of(dual)
        lines = [
            crystal_line(c, len(c.species) // sites, h[0], spacings[0])
            for c, h in ((a, mine), (b, theirs))
        ]
        placed = _cell_picture(other, a.cell, fit.matrix, fit.translation)
    else:
        dual_a, dual_b = next(iter(cell_pairs(kept, other, settings.strain)), (a.sure, b.sure))
        lines = list(next(partner_lines(a, dual_a, b, dual_b, settings.strain)))
        placed = _cell_picture(other, b.cell, *same)
    return {
        "cells": [_cell_picture(kept, a.cell, *same), placed],
        "unit": kept.unit,
        "aligned": bool(fit.found),
        "spacing": round(lines[0].period, 3),
        "curves": [_curves(line) for line in lines],
    }


def _about(record: Record) -> dict[str, Any]:
    return {
        "id": record.id[:300],
        "source": record.source[:300],
        "formula": record.formula and record.formula[:300],
        "size": record.size,
        "warnings": record.warnings[:300],
    }


def scene_of(kept: Record, other: Record, settings: Settings) -> dict[str, Any]:
    return _pictures(kept, other, settings) | {"records": [_about(kept), _about(other)]}


def _marked_cells(
    neighbor: CrystalRecord, record: CrystalRecord, score: float, settings: Settings
) -> dict[str, Any]:
    frame, same = neighbor.crystal.cell, (np.eye(3), np.zeros(3))
    found = crystal_changes(neighbor, record, settings, max(REACH, 2 * score))
    if found is None:
        return {"cells": [_cell_picture(r, r.crystal.cell, *same) for r in (neighbor, record)]}
    least = max(settings.tolerance, 0.8 * found.moves[1].max())
    first, second = (moves > least for moves in found.moves)
    placed = _cell_picture(record, frame, found.matrix, found.translation, second)
    return {"cells": [_cell_picture(neighbor, frame, *same, first), placed]}


def _marked_timelines(
    neighbor: EventRecord, record: EventRecord, settings: Settings
) -> dict[str, Any]:
    first, second = _timeline(neighbor), _timeline(record)
    if (found := event_changes(neighbor, record, settings)) is None:
        return {"timelines": [first, second]}
    first["unpaired"] = found.missing[:MOST_EVENTS].tolist()
    second["unpaired"] = found.extra[:MOST_EVENTS].tolist()
    second["moved"] = found.late[:MOST_EVENTS].tolist()
    return {"timelines": [first, second], "late": len(found.late)}


def marked_scene(
    neighbor: Record, record: Record, score: float, settings: Settings
) -> dict[str, Any]:
    """With what differs at their best fit."""
    match neighbor, record:
        case CrystalRecord(), CrystalRecord():
            pictures = _marked_cells(neighbor, record, score, settings) | {"unit": record.unit}
        case EventRecord(), EventRecord():
            unit = "periods" if settings.scale_free else record.unit
            pictures = _marked_timelines(neighbor, record, settings) | {"unit": unit}
    return pictures | {"records": [_about(neighbor), _about(record)]}


def element_styles() -> list[tuple[str, str, float]]:
    """Symbol, Jmol colour and covalent radius, by atomic number."""
    colors = ["#{:02x}{:02x}{:02x}".format(*np.rint(rgb * 255).astype(int)) for rgb in jmol_colors]
    styles = [
        (symbol, (colors + ["#eb0026"] * 20)[z], float(covalent_radii[z]))
        for z, symbol in enumerate(SYMBOLS)
    ]
    styles[ANY] = ("any element", "#8a94a6", 0.76)
    return styles
