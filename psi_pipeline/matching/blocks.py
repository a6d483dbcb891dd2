"""Group the records of many blocks, and make blocks that share records agree.

A record has a *block row* in each of its blocks: `ref`, `key`, `precedence`, `rank`, `position`,
`shared` (it has other blocks too), `hash` (the block) and its kind's payload. Grouping gives
*verdict rows*.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single, unpacked, with_column
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.matching.gather import gather, lexical_order, stable_order
from psi_pipeline.matching.verdicts import QUERY, STANDING, PairCounts, Rows, Verdicts

# In place of a kept record's ref: it passed the Ψ filter with `kept_key` but was not confirmed;
# or it was taken for another block's duplicate, and matched nothing in this one.
LOOKALIKE, ELSEWHERE = -1, -2
_NEWCOMER = 1 << 62  # added to a rank: records that are already kept come before all others
BLOCK_COLUMNS = ("ref", "key", "precedence", "rank", "position")

Group = Callable[[pa.Table, Rows], tuple[Verdicts, PairCounts]]


class BlockRows(NamedTuple):
    """Row `rows[i]` of the table lies in block `hashes[i]`; unexpanded, to spare a copy."""

    table: pa.Table
    hashes: Ints
    rows: Ints

    def expanded(self) -> pa.Table:
        return gather(self.table, self.rows).append_column("hash", pa.array(self.hashes))


def block_rows(records: pa.Table, payload: Sequence[str], chosen: Flags) -> BlockRows:
    offsets, blocks = unpacked(records["blocks"], np.int64)
    counts = np.diff(offsets)
    rows = np.repeat(np.arange(len(records)), counts)
    table = records.select([*BLOCK_COLUMNS, *payload])
    table = table.append_column("shared", pa.array(counts > 1))
    return BlockRows(table, blocks[chosen[rows]], rows[chosen[rows]])


def _sort_keys(table: pa.Table, prefix: str = "") -> list[Ints]:
    """The order of records, for `np.lexsort`: the weightiest key comes last."""
    keys = [numbers(table[prefix + name]) for name in ("ref", "position", "rank")]
    precedence = single(table[prefix + "precedence"])
    if not precedence.total_values_length:  # without --prefer
        return keys
    places = numbers(pc.rank(precedence, tiebreaker="dense"))
    return [*keys, places, keys[-1] & _NEWCOMER]


def _in_order(table: pa.Table) -> Ints:
    return lexical_order(_sort_keys(table))


def in_batches(waiting: pa.Table, chosen: Flags, size: int) -> Iterator[pa.Table]:
    """The chosen rows, earliest first, a bounded number at a time: one block may be huge."""
    rows = np.flatnonzero(chosen)
    if len(rows) > size:
        order = _in_order(waiting)
        rows = order[chosen[order]]
    for low in range(0, len(rows), size):
        mask = np.zeros(len(waiting), bool)
        mask[rows[low : low + size]] = True
        yield waiting if mask.all() else waiting.filter(mask)


def _verdict_rows(table: pa.Table, verdicts: Verdicts, elsewhere: Flags) -> pa.Table:
    targets, lookalikes = verdicts.targets, verdicts.lookalikes
    rows = np.flatnonzero((targets >= 0) | (lookalikes >= 0) | elsewhere)
    found = targets[rows] >= 0
    others = np.where(found, targets[rows], np.maximum(lookalikes[rows], 0))
    refs, shared = numbers(table["ref"]), numbers(table["shared"])
    unmatched = np.where(elsewhere[rows], ELSEWHERE, LOOKALIKE)
    kept = gather(table.select(["precedence", "key"]), others)
    return pa.table(
        {
            "ref": refs[rows],
            "block": numbers(table["hash"])[rows],
            "kept_ref": np.where(found, refs[others], unmatched),
            "kept_rank": numbers(table["rank"])[others],
            "kept_position": numbers(table["position"])[others],
            "kept_precedence": kept["precedence"],
            "kept_key": kept["key"],
            "shared": shared[rows] | shared[others],
            **{name: values[rows] for name, values in verdicts.measures._asdict().items()},
            "has_other_span": verdicts.has_other_span[rows],
        }
    )


def group_blocks(
    kept: pa.Table, batches: Iterator[pa.Table], role: int, duplicates: Ints, group: Group
) -> tuple[list[pa.Table], PairCounts]:
    """Verdict rows for block rows of one role. Other blocks have found the refs `duplicates`."""
    found, counts = [], PairCounts()
    table, stays = kept, None
    for batch in batches:
        kept = table if stays is None else table.filter(stays)
        batch = with_column(batch, "rank", pc.add(batch["rank"], _NEWCOMER))
        table = pa.concat_tables([kept, batch])
        del batch
        is_new = np.arange(len(table)) >= len(kept)
        elsewhere = is_new & numbers(table["shared"]) & np.isin(numbers(table["ref"]), duplicates)
        roles = np.where(elsewhere, QUERY, np.where(is_new, role, STANDING))
        codes = numbers(single(table["hash"]).dictionary_encode().indices)
        order = lexical_order([*_sort_keys(table), codes])
        table, roles = gather(table, order), roles[order]
        verdicts, pairs = group(table, Rows(numbers(table["hash"]), numbers(table["ref"]), roles))
        found.append(_verdict_rows(table, verdicts, elsewhere[order]))
        counts, stays = counts.plus(pairs), (roles != QUERY) & (verdicts.targets < 0)
    return found, counts


def final_verdicts(verdicts: pa.Table) -> pa.Table:
    """For each record, by ref, its match with the earliest kept record; else a lookalike."""
    refs, targets = numbers(verdicts["ref"]), numbers(verdicts["kept_ref"])
    order = stable_order(refs)
    if (refs[order][1:] == refs[order][:-1]).any():
        order = lexical_order((*_sort_keys(verdicts, "kept_"), np.maximum(-targets, 0), refs))
        order = order[np.diff(refs[order], prepend=-1) != 0]
    return gather(verdicts, order[targets[order] != ELSEWHERE])


def kept_ranks(verdicts: pa.Table) -> Ints:
    return numbers(verdicts["kept_rank"]) & ~_NEWCOMER


def shared_verdicts(verdicts: pa.Table) -> pa.Table:
    """The little that blocks must tell each other."""
    matters = pc.and_(verdicts["shared"], pc.not_equal(verdicts["kept_ref"], LOOKALIKE))
    columns = ["ref", "block", "kept_ref", "kept_precedence", "kept_rank", "kept_position"]
    return verdicts.select(columns).filter(matters)


def unsettled_blocks(shared: pa.Table) -> tuple[Ints, Ints]:
    """The blocks that must be grouped again, and the refs that are duplicates so far.

    A block guesses that a record which is also in other blocks is kept, unless told otherwise.
    It is done again if it was wrong in a way that mattered. Each round settles at least the
    earliest record still in doubt, so the rounds end, at the groups of one pass in order.
    """
    final = final_verdicts(shared)
    duplicates = numbers(final["ref"])
    misled = numbers(final["block"])[np.isin(numbers(final["kept_ref"]), duplicates)]
    is_duplicate = np.isin(numbers(shared["ref"]), duplicates)
    wronged = (numbers(shared["kept_ref"]) == ELSEWHERE) & ~is_duplicate
    return np.union1d(misled, numbers(shared["block"])[wronged]), duplicates


def outside_blocks(verdicts: pa.Table, blocks: Ints) -> pa.Table:
    """The verdicts that stand when these blocks are grouped again."""
    return verdicts.filter(~np.isin(numbers(verdicts["block"]), blocks))


def have_same_outcome(verdicts: pa.Table, others: pa.Table) -> bool:
    """The measures are left out, as they follow from the pair."""
    order = [("ref", "ascending"), ("block", "ascending")]
    one, other = (t.select(["ref", "block", "kept_ref", "kept_key"]) for t in (verdicts, others))
    return one.sort_by(order).equals(other.sort_by(order))
