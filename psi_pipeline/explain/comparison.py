"""Say in plain words whether two records are duplicates, or what first tells them apart."""

from dataclasses import replace

from psi_pipeline.crystals import sheets
from psi_pipeline.explain import crystal_changes, event_changes
from psi_pipeline.explain.crystal_pairs import compare_crystals
from psi_pipeline.explain.event_pairs import compare_events
from psi_pipeline.explain.records import CrystalRecord, EventRecord, Record
from psi_pipeline.explain.verdict import Comparison, apart
from psi_pipeline.settings import Settings


def is_sheet(record: Record) -> bool:
    return record.within.startswith(sheets.MARK)


def _sheet_against_bulk(a: Record, b: Record, settings: Settings) -> Comparison:
    sheet, bulk = ("first", "second") if is_sheet(a) else ("second", "first")
    reason = f"the {sheet} is a 2D material, and the {bulk} is periodic in three directions"
    hint = "" if settings.layers else " (with --layers, a cell with a vacuum gap is 2D too)"
    return apart("periodicity", reason + hint, unit="Å")


def _compare_sheets(a: CrystalRecord, b: CrystalRecord, settings: Settings) -> Comparison:
    """As crystals, but the reason speaks of the sheets, and not of the boxes that they are in."""
    found, stretch = compare_crystals(a, b, settings), 1 + settings.strain
    if found.differs not in ("lattice", "psi"):
        return found
    one, other = (sheets.extent_of(r.crystal.cell, r.crystal.fractional) for r in (a, b))
    thin, thick = sorted((one.thickness, other.thickness))
    if max(one.area, other.area) > min(one.area, other.area) * stretch**2:
        areas = f"{one.area:.2f} Å² against {other.area:.2f} Å²"
        return apart("lattice", f"the lattices differ: the area per site is {areas}", unit="Å")
    if thick > thin * stretch + 2 * settings.tolerance:
        reason = f"the sheets are {one.thickness:.2f} Å and {other.thickness:.2f} Å thick"
        return apart("arrangement", reason, unit="Å")
    if max(one.box_height, other.box_height) > min(one.box_height, other.box_height) * stretch:
        return apart("arrangement", "their sites lie at different heights", unit="Å")
    if found.differs == "lattice":
        reason = f"no map in the plane has a strain within {settings.strain:.2%}"
        return replace(found, reason=f"the lattices differ: {reason}")
    reason = found.reason
    for extent in (one, other):
        across_box = f"across the planes {extent.box_height:.3f} Å apart"
        reason = reason.replace(across_box, "along the sheets' normal")
    return replace(found, reason=reason)


def compare_records(a: Record, b: Record, settings: Settings) -> Comparison:
    """The verdict is the one that `psi run` would reach for these two alone."""
    groups = [record.within.removeprefix(sheets.MARK) for record in (a, b)]
    match a, b:
        case CrystalRecord(), CrystalRecord() if is_sheet(a) != is_sheet(b):
            found = _sheet_against_bulk(a, b, settings)
        case _ if groups[0] != groups[1]:
            found = apart("within", "they lie in different groups: {} against {}".format(*groups))
        case CrystalRecord(), CrystalRecord() if is_sheet(a):
            found = _compare_sheets(a, b, settings)
        case CrystalRecord(), CrystalRecord():
            found = compare_crystals(a, b, settings)
        case EventRecord(), EventRecord():
            found = compare_events(a, b, settings)
        case _:
            found = apart("kind", "one is a crystal, and the other events")
    warnings = tuple(f"{record.id}: {record.warnings}" for record in (a, b) if record.warnings)
    return replace(found, a=a.id, b=b.id, warnings=warnings + found.warnings)


def explain_records(a: Record, b: Record, settings: Settings) -> Comparison:
    """The verdict; and if they are not duplicates, what differs at their best fit."""
    found, changes = compare_records(a, b, settings), list[str]()
    if found.duplicate or a.within != b.within:
        return found
    if isinstance(a, CrystalRecord) and isinstance(b, CrystalRecord):
        changes = crystal_changes.changes_in_words(a, b, settings)
    elif isinstance(a, EventRecord) and isinstance(b, EventRecord):
        changes = list(event_changes.changes_in_words(a, b, settings))
    return replace(found, changes=tuple(changes))
