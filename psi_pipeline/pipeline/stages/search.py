"""The search stage of `psi nearest`: sort into classes, find the neighbours, and list them."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import hash_pairs, numbers
from psi_pipeline.matching.neighbors import Wanted
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.neighbors import kept_among, nearest_rows, own_groups, searchable
from psi_pipeline.pipeline.stages.cite import cite
from psi_pipeline.pipeline.stages.write import WriteResult, Written, stage_tables
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import part_hashes, read_records, read_verdicts, share_of_part
from psi_pipeline.store.kinds import KINDS, Kind
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.spread import Share, read_share, shares_for, write_spread

_MOST_SLICES, _FEWEST_QUERIES = 256, 128  # each slice prepares its kept records anew


@dataclass(frozen=True)
class SortTask:
    home: Folder
    part: Part
    gives_queries: bool
    gives_kept: bool


@dataclass(frozen=True)
class Spread:
    file: str | None


def sort_part(job: Job, task: SortTask) -> Spread:
    kind, sides = KINDS[task.part.kind], []
    records, verdicts = read_records(task.home, task.part), read_verdicts(task.home, task.part)
    if task.gives_kept and len(kept := kept_among(records, verdicts)):
        sides.append(searchable(kind, kept, None, job.settings))
    if task.gives_queries:
        groups = own_groups(records, verdicts) if task.gives_kept else pa.repeat(-1, len(records))
        sides.append(searchable(kind, records, groups, job.settings))
    if not sides:
        return Spread(None)
    table = pa.concat_tables(sides)
    return Spread(write_spread(job.folder, job.work("sides.arrow"), table, numbers(table["class"])))


@dataclass(frozen=True)
class SearchTask:
    kind: str
    files: tuple[str, ...]
    classes: Share
    queries: Share  # of their refs: one class may hold all the work
    wanted: Wanted


def search_share(job: Job, task: SearchTask) -> Spread:
    table = read_share(job.folder, task.files, task.classes)
    refs = numbers(table["ref"])
    table = table.filter(
        numbers(table["own_group"].is_null()) | task.queries.holds(hash_pairs(refs, refs))
    )
    if not len(rows := nearest_rows(KINDS[task.kind], table, task.wanted, job.settings)):
        return Spread(None)
    rows = rows.append_column("kept_key", rows["neighbor_key"])  # the name that `cite` reads
    parts = part_hashes(numbers(rows["ref"]))
    return Spread(write_spread(job.folder, job.work("nearest.arrow"), rows, parts))


@dataclass(frozen=True)
class ListTask:
    part: Part
    files: tuple[str, ...]


def list_part(job: Job, task: ListTask) -> WriteResult:
    if not task.files:
        return WriteResult(replace(task.part, isolated=task.part.size), [])
    rows = read_share(job.folder, task.files, share_of_part(task.part.number))
    rows = rows.take(np.lexsort((numbers(rows["rank"]), numbers(rows["ref"]))))
    part = replace(task.part, isolated=task.part.size - len(pc.unique(rows["ref"])))
    return stage_tables(job, part, {"nearest": [dict(zip(rows.column_names, rows.columns))]})


_SORT = Step("Sorting", sort_part, Spread)
_SEARCH = Step("Searching", search_share, Spread)
_LIST = Step("Listing", list_part, WriteResult)


def _files(results: list[Spread]) -> tuple[str, ...]:
    return tuple(result.file for result in results if result.file)


def _search_kind(run: Run, workers: Workers, kind: Kind, parts: list[Part]) -> tuple[str, ...]:
    sorting = [SortTask(run.job.folder, part, True, not run.database) for part in parts]
    if database := run.database:
        theirs = (part for part in database.manifest.parts if part.kind == kind.name)
        sorting += [SortTask(database.folder, part, False, True) for part in theirs]
    files, size = _files(workers.map(_SORT, sorting)), run.job.partition_size
    queries = sum(part.size for part in parts)
    slices = shares_for(queries, max(size // 4, queries // _MOST_SLICES, _FEWEST_QUERIES))
    if workers.executor.is_parallel and len(slices) == 1:
        slices = Share().divided(2)
    shares = shares_for(sum(task.part.size for task in sorting), size * kind.share_partitions)
    wanted = Wanted(run.request.count, run.request.reach)
    tasks = [SearchTask(kind.name, files, a, b, wanted) for a in shares for b in slices]
    return _files(workers.map(_SEARCH, tasks))


def search(run: Run, workers: Workers, written: Written) -> Written:
    found = {}
    for kind in KINDS.values():
        if parts := [part for part in written.parts if part.kind == kind.name]:
            found[kind.name] = _search_kind(run, workers, kind, parts)
    listed = workers.map(_LIST, [ListTask(part, found[part.kind]) for part in written.parts])
    return replace(
        written,
        parts=[result.part for result in listed],
        staged=[*(staged for result in listed for staged in result.staged), *written.staged],
        cited=cite(run, workers, found),
    )
