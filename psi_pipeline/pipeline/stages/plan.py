"""The plan stage: which origins to read, and which to prune."""

import os
from dataclasses import dataclass, replace
from typing import NamedTuple

from psi_pipeline.arrays import digest
from psi_pipeline.pipeline.context import Run
from psi_pipeline.readers.registry import is_known, is_packed
from psi_pipeline.readers.sources.listing import Listing, Origin, list_origins
from psi_pipeline.readers.sources.urls import is_url
from psi_pipeline.settings import READING_HINTS

_BYTES_FOR_OPENING = 5000  # what opening a file costs, as if it were that much longer
_PACKING = 5  # a guess at how much larger a packed file's contents are


class Ranked(NamedTuple):
    rank: int  # in the order of records
    origin: Origin

    @property
    def weight(self) -> int:
        """The work of reading it, in bytes."""
        factor = _PACKING if is_packed(self.origin.label) else 1
        return self.origin.size * factor + _BYTES_FOR_OPENING


@dataclass(frozen=True)
class Plan:
    listing: Listing
    changed: list[Ranked]  # the origins to read
    stamps: dict[str, str]  # theirs, by name
    pruned: list[str]
    missing: int  # local files that are gone, but whose records stay

    @property
    def weight(self) -> int:
        return sum(each.weight for each in self.changed)

    @property
    def has_work(self) -> bool:
        return bool(self.changed or self.pruned)


def _pruned(listing: Listing, unlisted: list[str]) -> list[str]:
    spared = tuple(name.rstrip("/") + end for name in listing.out_of_sight for end in "/#")
    return [name for name in unlisted if not f"{name}/".startswith(spared)]


def _is_missing(name: str) -> bool:
    # A name with escapes stands for bytes that are not UTF-8, and cannot be looked up.
    return not (is_url(name) or "\\udc" in name or os.path.exists(name))


def plan(run: Run) -> Plan:
    request, job, known = run.request, run.job, run.base.origins
    listing = list_origins(
        request.inputs, is_known, job.folder.location, request.table, request.query
    )
    hints = digest([getattr(job.settings, name) for name in READING_HINTS])[:6]
    stamps, changed = {}, []
    for place, origin in enumerate(listing.origins):
        if known.get(origin.name) != (stamp := f"{origin.stamp}/{hints}"):
            stamps[origin.name] = stamp
            # A file that once gave records is never passed over in silence.
            origin = replace(origin, named=True) if origin.name in known else origin
            changed.append(Ranked(job.run << 32 | place, origin))
    listed = {origin.name for origin in listing.origins}
    unlisted = [name for name in known if name not in listed]
    pruned = _pruned(listing, unlisted) if request.prune else []
    return Plan(listing, changed, stamps, pruned, sum(map(_is_missing, {*unlisted} - {*pruned})))
