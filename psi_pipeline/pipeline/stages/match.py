"""The match stage: group each share of the blocks, in rounds, until the blocks agree."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import is_among, numbers
from psi_pipeline.kernels import Ints
from psi_pipeline.matching import blocks
from psi_pipeline.matching.blocks import BLOCK_COLUMNS
from psi_pipeline.matching.verdicts import NEW, QUERY, PairCounts
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.index import Indexed
from psi_pipeline.pipeline.tasks import Job, Step, Workers
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import part_hashes
from psi_pipeline.store.kinds import KINDS, Kind
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.migration import upgraded_block_rows
from psi_pipeline.store.spread import (
    Share,
    read_batches,
    read_share,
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
class Past:
    """With --prefer no stored record stands: a block that gains or loses one is grouped anew."""

    beaten: tuple[str, ...]  # these are files, as in `Part` and `IndexResult`
    block_verdicts: tuple[str, ...]
    vacated: tuple[str, ...]


@dataclass(frozen=True)
class MatchTask:
    kind: str
    role: int
    share: Share  # of the blocks
    waiting: tuple[str, ...]  # this and `kept` are files of block rows
    kept_in: Folder
    kept: tuple[str, ...]
    past: Past | None = None
    again: Round | None = None


@dataclass(frozen=True)
class MatchResult:
    counts: PairCounts
    verdicts: str | None = None  # spread by part
    shared: str | None = None  # those that other blocks must hear of


def _stored_rows(task: MatchTask, blocks: Ints) -> list[pa.Table]:
    """File by file, as some may be of an earlier format."""
    found, columns = [], [*BLOCK_COLUMNS, *KINDS[task.kind].payload, "shared", "hash"]
    for file in (*task.kept, *(task.past.beaten if task.past else ())) if len(blocks) else ():
        rows = pa.Table.from_batches(read_batches(task.kept_in, [file], task.share))
        found.append(upgraded_block_rows(rows).select(columns))
    if not found:
        return []
    rows = pa.concat_tables(found)
    return [rows.filter(is_among(numbers(rows["hash"]), blocks))]


def _blocks_to_group(job: Job, task: MatchTask, waiting: list[pa.Table]) -> Ints:
    if task.again:
        return np.array(task.again.blocks)
    changed = list(waiting)
    if task.past and task.past.vacated:
        changed.append(read_share(job.folder, task.past.vacated, task.share))
    hashes = np.concatenate([numbers(table["hash"]) for table in changed])
    return hashes[task.share.holds(hashes)]


def _earlier_verdicts(job: Job, task: MatchTask) -> pa.Table | None:
    if task.again:
        return read_table(job.folder, task.again.verdicts) if task.again.verdicts else None
    if task.past and task.past.block_verdicts:
        return read_share(job.folder, task.past.block_verdicts, task.share)
    return None


def _grouped(job: Job, task: MatchTask) -> tuple[list[pa.Table], PairCounts]:
    """All the verdict rows of the share."""
    kind, found, counts = KINDS[task.kind], list[pa.Table](), PairCounts()
    batches = read_batches(job.folder, task.waiting, task.share)
    waiting = [pa.Table.from_batches(batches)] if batches else []
    changed = _blocks_to_group(job, task, waiting)
    stored = _stored_rows(task, changed)
    if task.past:
        waiting, stored = [*waiting, *stored], []
    if waiting:
        rows, duplicates = pa.concat_tables(waiting), np.empty(0, np.int64)
        chosen = task.share.holds(numbers(rows["hash"]))
        if task.again:
            chosen = np.isin(numbers(rows["hash"]), changed)
            duplicates = numbers(read_table(job.folder, task.again.duplicates)["ref"])
        pieces = blocks.in_batches(rows, chosen, 2 * job.partition_size * kind.share_partitions)
        kept = stored[0] if stored else rows.schema.empty_table()
        group = partial(kind.group, settings=job.settings)
        found, counts = blocks.group_blocks(kept, pieces, task.role, duplicates, group)
    if (earlier := _earlier_verdicts(job, task)) is not None:
        found.insert(0, blocks.outside_blocks(earlier.drop_columns("hash"), changed))
    return found, counts


def match_share(job: Job, task: MatchTask) -> MatchResult:
    found, counts = _grouped(job, task)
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


def _files(names: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(filter(None, names))


def _tasks(run: Run, workers: Workers, indexed: Indexed, kind: Kind, role: int) -> list[MatchTask]:
    """Queries are looked up in the database; new records, among the folder's own."""
    waiting = [result for result in indexed.waiting if result.part.kind == kind.name]
    vacated = _files(each.vacated for each in indexed.vacated if each.part.kind == kind.name)
    if not waiting and not vacated:
        return []
    home, parts = run.job.folder, indexed.parts
    if run.database and role == QUERY:
        home, parts = run.database.folder, run.database.manifest.parts
    parts = [part for part in parts if part.kind == kind.name]
    past, stored = None, sum(part.size - part.duplicates for part in parts if part.kept)
    if run.job.regroups:
        beaten, verdicts = _files(p.beaten for p in parts), _files(p.block_verdicts for p in parts)
        past, stored = Past(beaten, verdicts, vacated), sum(map(_stored_size, parts))
    count = sum(result.waiting for result in waiting)
    rows_each = run.job.partition_size * kind.share_partitions
    if workers.executor.is_parallel:  # enough tasks to keep the workers evenly busy
        rows_each = min(rows_each, max(count // 8, rows_each // 20, 1))
    files, kept = _files(each.file for each in waiting), _files(part.kept for part in parts)
    shares = shares_for(count + stored, rows_each)
    return [MatchTask(kind.name, role, share, files, home, kept, past) for share in shares]


def _stored_size(part: Part) -> int:
    return part.size if part.kept or part.beaten else 0


VerdictFiles = dict[str, tuple[str, ...]]  # by kind, for the kinds that had work


@dataclass(frozen=True)
class Matched:
    verdicts: VerdictFiles
    counts: PairCounts
    among_new: VerdictFiles  # in a check, the verdicts that a run of its inputs would give


def _match_all(
    run: Run, workers: Workers, indexed: Indexed, role: int
) -> tuple[VerdictFiles, PairCounts]:
    verdicts, counts = {}, PairCounts()
    for kind in KINDS.values():
        if tasks := _tasks(run, workers, indexed, kind, role):
            results = workers.map(_MATCH, tasks)
            counts = reduce(PairCounts.plus, (result.counts for result in results), counts)
            if role == NEW:  # blocks cannot disagree where nothing is kept
                results = _reconciled(workers, tasks, results)
            verdicts[kind.name] = _files(result.verdicts for result in results)
    return verdicts, counts


def match(run: Run, workers: Workers, indexed: Indexed) -> Matched:
    role = run.job.command.role
    if role is None:
        return Matched({}, PairCounts(), {})
    verdicts, counts = _match_all(run, workers, indexed, role)
    among_new = _match_all(run, workers, indexed, NEW)[0] if role == QUERY else {}
    return Matched(verdicts, counts, among_new)
