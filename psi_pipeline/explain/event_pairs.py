"""Why two event sequences are duplicates, or what first tells them apart."""

import math
from dataclasses import replace

import numpy as np

from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.events.model import Limits, Motif
from psi_pipeline.events.sketch import label_classes
from psi_pipeline.explain.lines import Line, first_difference
from psi_pipeline.explain.records import EventRecord
from psi_pipeline.explain.verdict import Comparison, alike, apart
from psi_pipeline.readers.events.spellings import amount
from psi_pipeline.settings import Settings
from psi_pipeline.store.warnings import OTHER_SPAN


def _first_order_that_differs(mine: Line, theirs: Line, settings: Settings) -> int | None:
    if settings.scale_free:
        zoom = mine.period / len(mine.first) * len(theirs.first) / theirs.period
        theirs = Line(theirs.first * zoom, theirs.last * zoom, theirs.period * zoom)
    return first_difference(mine, theirs, settings.event_tolerance)[0]


def _by_time_alone(motif: Motif) -> Motif:
    return motif._replace(labels=np.zeros_like(motif.labels))


def _ruled_out(first: EventRecord, second: EventRecord, limits: Limits) -> Comparison | None:
    """If the two would match but for an option or their labels."""
    a, b, freely = first.motif, second.motif, limits._replace(max_shift=math.inf, mirrors=True)
    if (fit := confirm(a, b, freely)).found and fit.mirrored:
        option = "--keep-mirrors" if math.isinf(limits.max_shift) else "--max-shift"
        return apart(
            "mirror", f"one is the other reversed in time, and {option} is on", mirrored=True
        )
    if fit.found:
        period = min(a.period / a.scale, b.period / b.scale)
        least = amount(min(fit.shift, abs(period - fit.shift)), first.unit)
        reason = f"one is the other shifted by {least}, which is more than --max-shift allows"
        return apart("shift", reason, shift=fit.shift)
    is_exact = limits.tolerance == a.slack == b.slack == 0  # then only primitive motifs compare
    freely = freely._replace(tolerance=1e-12 * a.period / a.scale) if is_exact else freely
    if (a.labels.any() or b.labels.any()) and confirm(
        _by_time_alone(a), _by_time_alone(b), freely
    ).found:
        return apart("labels", "their times agree, but their labels do not")
    return None


def _verdict(first: EventRecord, second: EventRecord, settings: Settings) -> Comparison:
    a, b, limits = first.motif, second.motif, Limits.of(settings)
    mine, theirs = Line.of(*first.intervals()), Line.of(*second.intervals())
    distance, tolerance = psi_distance(a, b, limits), limits.tolerance
    if math.isinf(distance):
        rates = (
            f"{len(line.first)} in {amount(line.period, first.unit)}" for line in (mine, theirs)
        )
        return apart("rate", "their events come at different rates: {} against {}".format(*rates))
    if not first.size:
        return alike(
            "neither has an event", psi_distance=0.0, distance=0.0, shift=0.0, mirrored=False
        )
    agree = distance <= tolerance
    if tolerance == a.slack == b.slack == 0:
        agree = np.array_equal(first.sequences.hashes, second.sequences.hashes)
    if agree and limits.psi_only:
        if label_classes(first.sequences)[0] != label_classes(second.sequences)[0]:
            return apart("labels", "Ψ agrees, but they do not have the same labels")
        return alike("Ψ agrees; the events were not paired", psi_distance=distance)
    fit = confirm(a, b, limits)
    if fit.found:
        within = f"to within {amount(tolerance, first.unit)}" if tolerance else "exactly"
        return alike(
            f"{'with time reversed, ' * fit.mirrored}a shift pairs their events {within}",
            psi_distance=distance,
            distance=fit.distance,
            shift=fit.shift,
            mirrored=fit.mirrored,
        )
    if (ruled_out := _ruled_out(first, second, limits)) is not None:
        return ruled_out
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
    is_doubtful = (
        found.duplicate and (first.motif.is_log or second.motif.is_log) and not is_like_span
    )
    return replace(found, unit=first.unit, warnings=(f"{second.id}: {OTHER_SPAN}",) * is_doubtful)
