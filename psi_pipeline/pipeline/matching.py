"""The match stage: group one share of the blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.kernels import Array
from psi_pipeline.matching.verdicts import NEW, QUERY, STANDING, PairCounts, Rows, Verdicts
from psi_pipeline.pipeline.enrolling import part_hashes
from psi_pipeline.pipeline.tasks import EVENTS_PER_CRYSTAL, Job, Result
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.payload import CRYSTAL, cells_of, crystals_of, sequences_of
from psi_pipeline.store.spread import Share, read_batches, read_table, write_spread, write_table

# In place of a kept record's ref: it passed the Ψ filter with `kept_key` but was not confirmed;
# or it was taken for another block's duplicate, and matched nothing in this one.
LOOKALIKE, ELSEWHERE = -1, -2
_NEWCOMER = 1 << 62  # added to a rank: records that are already kept come before all others
_CLAIM_COLUMNS = ["ref", "block", "kept_ref", "kept_rank", "kept_position"]


@dataclass(frozen=True)
class MatchTask:
    kind: str
    share: Share
    entries: tuple[str, ...]
    kept_in: Folder
    kept: tuple[str, ...]
    # For a later round: the verdicts so far, the blocks to do again, and all known duplicates.
    verdicts: str | None = None
    blocks: tuple[int, ...] = ()
    duplicates: str | None = None


def rows_per_share(job: Job, kind: str) -> int:
    return job.partition_size * (3 if kind == CRYSTAL else EVENTS_PER_CRYSTAL // 2)


def _group(job: Job, kind: str, table: pa.Table, roles: Array) -> tuple[Verdicts, PairCounts]:
    from psi_pipeline.matching.crystals import group_crystals
    from psi_pipeline.matching.events import group_sequences

    rows = Rows(numbers(table["hash"]), numbers(table["ref"]), roles)
    if kind == CRYSTAL:
        return group_crystals(crystals_of(table), cells_of(table), rows, job.settings)
    return group_sequences(sequences_of(table), rows, job.settings)


def _in_order(table: pa.Table, ranks: Array) -> Array:
    return np.lexsort((numbers(table["ref"]), numbers(table["position"]), ranks))


def _waves(job: Job, task: MatchTask, waiting: pa.Table, chosen: Array) -> Iterator[pa.Table]:
    """The chosen rows, earliest first, a bounded number at a time: one block may be huge."""
    size = 2 * rows_per_share(job, task.kind)
    rows = np.flatnonzero(chosen)
    if len(rows) > size:
        order = _in_order(waiting, numbers(waiting["rank"]))
        rows = order[chosen[order]]
    for low in range(0, len(rows), size):
        wave = np.zeros(len(waiting), bool)
        wave[rows[low : low + size]] = True
        wave = waiting if wave.all() else waiting.filter(wave)
        yield wave.set_column(2, "rank", pc.add(wave["rank"], _NEWCOMER))


def _verdict_rows(table: pa.Table, verdicts: Verdicts, elsewhere: Array) -> pa.Table:
    targets, lookalikes = verdicts.targets, verdicts.lookalikes
    rows = np.flatnonzero((targets >= 0) | (lookalikes >= 0) | elsewhere)
    found = targets[rows] >= 0
    others = np.where(found, targets[rows], np.maximum(lookalikes[rows], 0))
    refs, shared = numbers(table["ref"]), numbers(table["shared"])
    return pa.table(
        {
            "ref": refs[rows],
            "block": numbers(table["hash"])[rows],
            "kept_ref": np.where(
                found, refs[others], np.where(elsewhere[rows], ELSEWHERE, LOOKALIKE)
            ),
            "kept_rank": numbers(table["rank"])[others],
            "kept_position": numbers(table["position"])[others],
            "kept_key": table["key"].take(others),
            "shared": shared[rows] | shared[others],
            **{name: values[rows] for name, values in verdicts.measures._asdict().items()},
        }
    )


def match_share(job: Job, task: MatchTask) -> Result:
    waiting = pa.Table.from_batches(read_batches(job.folder, task.entries, task.share))
    hashes = numbers(waiting["hash"])
    chosen = np.isin(hashes, task.blocks) if task.blocks else task.share.holds(hashes)
    kept = waiting.schema.empty_table()
    if task.kept and chosen.any():
        kept = pa.Table.from_batches(read_batches(task.kept_in, task.kept, task.share))
        kept = kept.filter(pc.is_in(kept["hash"], pa.array(hashes[chosen])))
    known: Any = numbers(read_table(job.folder, task.duplicates)["ref"]) if task.duplicates else []
    found, counts = [], PairCounts()
    if task.verdicts:
        earlier = read_table(job.folder, task.verdicts).drop_columns("hash")
        found.append(earlier.filter(~np.isin(numbers(earlier["block"]), task.blocks)))
    for wave in _waves(job, task, waiting, chosen):
        table = pa.concat_tables([kept, wave])
        elsewhere = np.isin(numbers(table["ref"]), known) & numbers(table["shared"])
        elsewhere[: len(kept)] = False
        roles = np.where(elsewhere | (job.command == "check"), QUERY, NEW)
        roles[: len(kept)] = STANDING
        order = _in_order(table, numbers(table["rank"]))
        order = order[np.argsort(numbers(table["hash"])[order], kind="stable")]
        del wave
        table, roles = table.take(order), roles[order]
        verdicts, pairs = _group(job, task.kind, table, roles)
        found.append(_verdict_rows(table, verdicts, elsewhere[order]))
        counts = counts.plus(pairs)
        kept = table.filter((roles != QUERY) & (verdicts.targets < 0))
    result: Result = {
        "counts": counts._asdict(),
        "verdicts": None,
        "claims": None,
    }
    if found:
        rows = pa.concat_tables(found)
        hashes = part_hashes(numbers(rows["ref"]))
        result["verdicts"] = write_spread(job.folder, job.work("verdicts.arrow"), rows, hashes)
        claims = rows.filter(pc.and_(rows["shared"], pc.not_equal(rows["kept_ref"], LOOKALIKE)))
        if len(claims):
            result["claims"] = write_table(
                job.folder, job.work("claims.arrow"), claims.select(_CLAIM_COLUMNS)
            )
    return result


def final_verdicts(verdicts: pa.Table) -> pa.Table:
    """For each record, by ref, its match with the earliest kept record; else a lookalike."""
    refs, targets = numbers(verdicts["ref"]), numbers(verdicts["kept_ref"])
    order = np.argsort(refs, kind="stable")
    if (refs[order][1:] == refs[order][:-1]).any():
        places = (numbers(verdicts[name]) for name in ("kept_position", "kept_rank"))
        order = np.lexsort((targets, *places, np.maximum(-targets, 0), refs))
        order = order[np.diff(refs[order], prepend=-1) != 0]
    return verdicts.take(order[targets[order] != ELSEWHERE])
