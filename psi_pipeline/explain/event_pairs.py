"""Why two event sequences are duplicates, or what first tells them apart."""

import math
from dataclasses import replace

import numpy as np

from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.explain.lines import Line, first_difference
from psi_pipeline.explain.records import EventRecord
from psi_pipeline.explain.verdict import Comparison, alike, amount, apart
from psi_pipeline.settings import Settings
from psi_pipeline.store.warnings import OTHER_SPAN


def _first_order_that_differs(mine: Line, theirs: Line, settings: Settings) -> int | None:
    if settings.scale_free:
        zoom = mine.period / len(mine.first) * len(theirs.first) / theirs.period
        theirs = Line(theirs.first * zoom, theirs.last * zoom, theirs.period * zoom)
    return first_difference(mine, theirs, settings.event_tolerance)[0]


def _verdict(first: EventRecord, second: EventRecord, settings: Settings) -> Comparison:
    a, b, tolerance = first.motif, second.motif, settings.event_tolerance
    mine, theirs = Line.of(*first.intervals()), Line.of(*second.intervals())
    distance = psi_distance(a, b, settings.scale_free)
    if math.isinf(distance):
        rates = (
            f"{len(line.first)} in {amount(line.period, first.unit)}" for line in (mine, theirs)
        )
        return apart("rate", "their events come at different rates: {} against {}".format(*rates))
    agree = distance <= tolerance
    if tolerance == a.slack == b.slack == 0:
        agree = np.array_equal(first.sequences.hashes, second.sequences.hashes)
    if agree and settings.match == "psi":
        return alike("Ψ agrees; the events were not paired", psi_distance=distance)
    fit = confirm(a, b, tolerance, settings.scale_free, True)
    if fit.found and fit.mirrored and settings.keep_mirrors:
        reason = "one is the other reversed in time, and --keep-mirrors is on"
        return apart("mirror", reason, mirrored=True)
    if fit.found:
        within = f"to within {amount(tolerance, first.unit)}" if tolerance else "exactly"
        return alike(
            f"{'with time reversed, ' * fit.mirrored}a shift pairs their events {within}",
            psi_distance=distance,
            distance=fit.distance,
            shift=fit.shift,
            mirrored=fit.mirrored,
        )
    if agree:
        reason = "Ψ agrees, but no shift or reversal pairs their events one to one"
        return apart("arrangement", reason, psi_distance=distance)
    k = _first_order_that_differs(mine, theirs, settings)
    return apart("psi", f"{'Ψ' if k is None else f'ψ_{k}'} differs", k=k, psi_distance=distance)


def compare_events(first: EventRecord, second: EventRecord, settings: Settings) -> Comparison:
    found = _verdict(first, second, settings)
    if settings.scale_free:
        return found
    is_like_span = math.isclose(first.intervals().period, second.intervals().period, rel_tol=1e-5)
    is_doubtful = found.duplicate and (first.is_log or second.is_log) and not is_like_span
    return replace(found, unit=first.unit, warnings=(f"{second.id}: {OTHER_SPAN}",) * is_doubtful)
