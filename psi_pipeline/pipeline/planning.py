"""The plan stage: which origins to read or prune, and how to share the work out."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from psi_pipeline.arrays import digest
from psi_pipeline.pipeline.fingerprinting import CrystalTask, EventTask
from psi_pipeline.pipeline.reading import ReadTask
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.tasks import EVENTS_PER_CRYSTAL, Job, Result
from psi_pipeline.readers.sources.listing import Listing, Origin, list_origins
from psi_pipeline.readers.sources.names import format_of, unpacked_name
from psi_pipeline.readers.sources.urls import is_url
from psi_pipeline.settings import READING_HINTS
from psi_pipeline.store.manifest import Manifest
from psi_pipeline.store.spread import shares_for

_BYTES_EACH = 24 * 2**20  # of input, for a read task
_BYTES_FOR_OPENING = 5000  # what opening a file costs, as if it were that much longer
Thing = TypeVar("Thing")


@dataclass
class Plan:
    listing: Listing
    stamps: dict[str, str]  # of the origins to read
    pruned: list[str]
    tasks: list[ReadTask]
    weight: int  # bytes to read, unpacked
    missing: int  # local files that are gone, but whose records stay


def _batched(things: Iterable[tuple[Thing, int]], limit: int) -> Iterator[tuple[Thing, ...]]:
    """Neighbours together, up to a total weight; a heavier one stands alone."""
    batch: list[Thing] = []
    total = 0
    for thing, weight in things:
        if batch and total + weight > limit:
            yield tuple(batch)
            batch, total = [], 0
        batch.append(thing)
        total += weight
    if batch:
        yield tuple(batch)


def _weight(origin: Origin) -> int:
    packed = unpacked_name(origin.label)[1] or format_of(origin.label) in (
        "zip",
        "tar",
        "parquet",
        "xlsx",
    )
    return origin.size * (5 if packed else 1) + _BYTES_FOR_OPENING


def plan_run(request: Request, job: Job, manifest: Manifest) -> Plan:
    listing = list_origins(request.inputs, job.folder.location, request.table, request.query)
    hints = digest([getattr(job.settings, name) for name in READING_HINTS])[:6]
    stamps, changed = {}, []
    for place, origin in enumerate(listing.origins):
        if manifest.origins.get(origin.name) != (stamp := f"{origin.stamp}/{hints}"):
            stamps[origin.name] = stamp
            # A file that once gave records is never passed over in silence.
            origin = replace(origin, named=True) if origin.name in manifest.origins else origin
            changed.append(((job.run << 32 | place, origin), _weight(origin)))
    pruned, present = [], {origin.name for origin in listing.origins}
    if request.prune:
        spared = tuple(name.rstrip("/") + end for name in listing.out_of_sight for end in "/#")
        pruned = [
            name
            for name in manifest.origins
            if name not in present and not f"{name}/".startswith(spared)
        ]
    tasks = [ReadTask(origins) for origins in _batched(changed, _BYTES_EACH)]
    unseen = manifest.origins.keys() - present - set(pruned)
    # A name with escapes stands for bytes that are not UTF-8, and cannot be looked up.
    missing = sum(not (is_url(name) or "\\udc" in name or os.path.exists(name)) for name in unseen)
    return Plan(listing, stamps, pruned, tasks, sum(weight for _, weight in changed), missing)


def plan_partitions(job: Job, read: Sequence[Result]) -> list[CrystalTask | EventTask]:
    tasks: list[CrystalTask | EventTask] = [
        CrystalTask(text["file"], result["version"], 0, text["rows"])
        for result in read
        for text in result["texts"]
    ]
    limit = job.partition_size * EVENTS_PER_CRYSTAL
    # Each table costs some thousand rows' time, however small it is.
    weighed = (
        (table, table["rows"] + limit // 500) for result in read for table in result["events"]
    )
    for tables in _batched(weighed, limit):
        tasks += [EventTask(tables, share) for share in shares_for(tables[0]["rows"], limit)]
    return tasks
