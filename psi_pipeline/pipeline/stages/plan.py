"""The plan stage: which origins to read, and which to prune."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

from psi_pipeline.arrays import digest
from psi_pipeline.pipeline.context import Run
from psi_pipeline.readers.registry import HEAD_BYTES, is_known, is_packed
from psi_pipeline.readers.sources.listing import Listing, Origin, fixed_part, list_origins
from psi_pipeline.readers.sources.presence import gone_among
from psi_pipeline.readers.sources.urls import is_url
from psi_pipeline.settings import READING_HINTS

_BYTES_FOR_OPENING = 800  # what opening a file costs, as if it were that much longer
_BYTES_FOR_REQUEST = 2**15  # the same for a remote file
_READERS = 2  # raise it when a misread is mended, so that stored sources are read again
_PACKING = 5  # a guess at how much larger a packed file's contents are


class Ranked(NamedTuple):
    rank: int  # in the order of records
    origin: Origin
    weight: int  # the work of reading it, in bytes


def _weight(origin: Origin) -> int:
    opening = _BYTES_FOR_REQUEST if is_url(origin.location) else _BYTES_FOR_OPENING
    if not (origin.named or is_known(origin.label)):  # most such are only looked into
        return min(origin.size, HEAD_BYTES) + opening
    return origin.size * (_PACKING if is_packed(origin.label) else 1) + opening


@dataclass(frozen=True)
class Plan:
    listing: Listing
    changed: list[Ranked]  # the origins to read
    stamps: dict[str, str]  # theirs, by name
    pruned: list[str]
    gone: list[str]  # stored origins that are not there any more, pruned or not

    @property
    def weight(self) -> int:
        return sum(each.weight for each in self.changed)

    @property
    def has_work(self) -> bool:
        return bool(self.changed or self.pruned)


def _pruned(listing: Listing, stored: Container[str], unlisted: list[str]) -> list[str]:
    """Not those under an input that cannot be seen, or that shows nothing known to be ours."""
    unsure = (
        fixed_part(name)
        for name, files in listing.doubtful.items()
        if not any(file in stored for file in files)
    )
    unseen = (*listing.out_of_sight, *unsure)
    spared = tuple(name.rstrip("/") + end for name in unseen for end in "/#")
    return [name for name in unlisted if not f"{name}/".startswith(spared)]


def plan(run: Run) -> Plan:
    request, job, known = run.request, run.job, run.base.origins
    listing = list_origins(
        request.inputs, is_known, job.folder.location, request.table, request.query
    )
    hints = digest(_READERS, [getattr(job.settings, name) for name in READING_HINTS])[:6]
    stamps, changed = {}, []
    for place, origin in enumerate(listing.origins):
        if known.get(origin.name) != (stamp := f"{origin.stamp}/{hints}"):
            stamps[origin.name] = stamp
            # A file that once gave records is never passed over in silence.
            origin = replace(origin, named=True) if origin.name in known else origin
            changed.append(Ranked(job.run << 32 | place, origin, _weight(origin)))
    listed = {origin.name for origin in listing.origins}
    unlisted = [name for name in known if name not in listed]
    pruned = _pruned(listing, known, unlisted) if request.prune else []
    return Plan(listing, changed, stamps, pruned, gone_among(unlisted))
