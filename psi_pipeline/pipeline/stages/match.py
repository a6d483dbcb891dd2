"""The match stage: group each share of the blocks, in rounds, until the blocks agree."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import is_among, numbers
from psi_pipeline.matching import blocks
from psi_pipeline.matching.verdicts import PairCounts
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.index import Indexed
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import part_hashes
from psi_pipeline.store.kinds import KINDS, Kind
from psi_pipeline.store.migration import upgraded_payload
from psi_pipeline.store.spread import (
    Share,
    read_batches,
    read_table,
    shares_for,
    write_spread,
    write_table,
)


@dataclass(frozen=True)
class Round:
    """What a later round adds to a task."""

    blocks: tuple[int, ...]  # to group again
    verdicts: str | None  # the task's so far
    duplicates: str  # the refs of all that are known


@dataclass(frozen=True)
class MatchTask:
    kind: str
    role: int
    share: Share  # of the blocks
    waiting: tuple[str, ...]  # this and `kept` are files of block rows
    kept_in: Folder
    kept: tuple[str, ...]
    again: Round | None = None


@dataclass(frozen=True)
class MatchResult:
    counts: PairCounts
    verdicts: str | None = None  # spread by part
    shared: str | None = None  # those that other blocks must hear of


def _kept_rows(task: MatchTask, columns: list[str]) -> pa.Table:
    """File by file, as some may be of an earlier format."""
    files = (read_batches(task.kept_in, [file], task.share) for file in task.kept)
    tables = (upgraded_payload(pa.Table.from_batches(batches)) for batches in files)
    return pa.concat_tables(table.select(columns) for table in tables)


def match_share(job: Job, task: MatchTask) -> MatchResult:
    kind, again = KINDS[task.kind], task.again
    waiting = pa.Table.from_batches(read_batches(job.folder, task.waiting, task.share))
    hashes = numbers(waiting["hash"])
    chosen = np.isin(hashes, again.blocks) if again else task.share.holds(hashes)
    kept = waiting.schema.empty_table()
    if task.kept and chosen.any():
        kept = _kept_rows(task, waiting.column_names)
        kept = kept.filter(is_among(numbers(kept["hash"]), hashes[chosen]))
    duplicates = np.empty(0, np.int64)
    if again:
        duplicates = numbers(read_table(job.folder, again.duplicates)["ref"])
    batches = blocks.in_batches(waiting, chosen, 2 * job.partition_size * kind.share_partitions)
    group = partial(kind.group, settings=job.settings)
    found, counts = blocks.group_blocks(kept, batches, task.role, duplicates, group)
    if again and again.verdicts:
        earlier = read_table(job.folder, again.verdicts).drop_columns("hash")
        found.insert(0, blocks.outside_blocks(earlier, np.array(again.blocks)))
    if not found:
        return MatchResult(counts)
    verdicts = pa.concat_tables(found)
    parts = part_hashes(numbers(verdicts["ref"]))
    file = write_spread(job.folder, job.work("verdicts.arrow"), verdicts, parts)
    if not len(shared := blocks.shared_verdicts(verdicts)):
        return MatchResult(counts, file)
    return MatchResult(counts, file, write_table(job.folder, job.work("shared.arrow"), shared))


_MATCH = Step("Matching", match_share, MatchResult)
_RECONCILE = Step("Reconciling", match_share, MatchResult)


def _reconciled(
    workers: Workers, tasks: list[MatchTask], results: list[MatchResult]
) -> list[MatchResult]:
    """The tasks' results after the last round. Only numbers about shared records come here."""
    job = workers.job
    while files := [result.shared for result in results if result.shared]:
        shared = pa.concat_tables(read_table(job.folder, file) for file in files)
        unsettled, duplicates = blocks.unsettled_blocks(shared)
        if not len(unsettled):
            break
        known, again = job.write_note(pa.table({"ref": duplicates})), {}
        for i, task in enumerate(tasks):
            if mine := tuple(unsettled[task.share.holds(unsettled)].tolist()):
                again[i] = replace(task, again=Round(mine, results[i].verdicts, known))
        redone = dict(zip(again, workers.map(_RECONCILE, list(again.values()))))
        results = [redone.get(i, result) for i, result in enumerate(results)]
    return results


def _tasks(run: Run, workers: Workers, indexed: Indexed, kind: Kind, role: int) -> list[MatchTask]:
    waiting = [result for result in indexed.waiting if result.part.kind == kind.name]
    if not waiting:
        return []
    home, parts = run.job.folder, indexed.parts
    if run.database:
        home, parts = run.database.folder, run.database.manifest.parts
    standing = [part for part in parts if part.kind == kind.name and part.kept]
    count = sum(result.waiting for result in waiting)
    rows_each = run.job.partition_size * kind.share_partitions
    if workers.executor.is_parallel:  # enough tasks to keep the workers evenly busy
        rows_each = min(rows_each, max(count // 8, rows_each // 20, 1))
    shares = shares_for(count + sum(part.size - part.duplicates for part in standing), rows_each)
    files = tuple(str(result.file) for result in waiting)
    kept = tuple(str(part.kept) for part in standing)
    return [MatchTask(kind.name, role, share, files, home, kept) for share in shares]


@dataclass(frozen=True)
class Matched:
    verdicts: dict[str, tuple[str, ...]]  # files, by kind
    counts: PairCounts


def match(run: Run, workers: Workers, indexed: Indexed) -> Matched:
    command, verdicts, counts = run.job.command, {}, PairCounts()
    if command.role is None:
        return Matched({}, counts)
    for kind in KINDS.values():
        tasks = _tasks(run, workers, indexed, kind, command.role)
        results = workers.map(_MATCH, tasks)
        counts = reduce(PairCounts.plus, (result.counts for result in results), counts)
        if command.keeps_records:  # blocks cannot disagree where nothing is kept
            results = _reconciled(workers, tasks, results)
        verdicts[kind.name] = tuple(result.verdicts for result in results if result.verdicts)
    return Matched(verdicts, counts)
