"""Say in plain words whether two records are duplicates, or what first tells them apart."""

from dataclasses import replace

from psi_pipeline.explain.crystal_pairs import compare_crystals
from psi_pipeline.explain.event_pairs import compare_events
from psi_pipeline.explain.records import CrystalRecord, EventRecord, Record
from psi_pipeline.explain.verdict import Comparison, apart
from psi_pipeline.settings import Settings


def compare_records(a: Record, b: Record, settings: Settings) -> Comparison:
    """The verdict is the one that `psi run` would reach for these two alone."""
    match a, b:
        case _ if a.within != b.within:
            found = apart("within", f"they lie in different groups: {a.within} against {b.within}")
        case CrystalRecord(), CrystalRecord():
            found = compare_crystals(a, b, settings)
        case EventRecord(), EventRecord():
            found = compare_events(a, b, settings)
        case _:
            found = apart("kind", "one is a crystal, and the other events")
    warnings = tuple(f"{record.id}: {record.warnings}" for record in (a, b) if record.warnings)
    return replace(found, a=a.id, b=b.id, warnings=warnings + found.warnings)
