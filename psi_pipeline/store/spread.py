"""Arrow files that hand rows from one stage's tasks to the next's, without the driver.

A spread file sorts its rows into 2^b batches by the top b bits of a hash column. A task that
wants one share of the hashes reads only the batches that hold it, whatever b each file chose.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, offsets_of, single
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.matching.gather import gather
from psi_pipeline.store.folder import Folder

_MOST_BITS = 10
_BATCH_BYTES = 2**18


class Share(NamedTuple):
    """The hashes whose top `bits` bits are `number`."""

    number: int = 0
    bits: int = 0

    def holds(self, hashes: Ints) -> Flags:
        return top_bits(hashes, self.bits) == self.number

    def divided(self, bits: int) -> list["Share"]:
        return [Share(self.number << bits | i, self.bits + bits) for i in range(2**bits)]


def top_bits(hashes: Ints, bits: int) -> Ints:
    return (hashes.view(np.uint64) >> np.uint64(1) >> np.uint64(63 - bits)).view(np.int64)


def shares_for(rows: int, rows_each: int) -> list[Share]:
    return Share().divided((max(rows - 1, 0) // rows_each).bit_length())


def write_table(folder: Folder, name: str, table: pa.Table) -> str:
    with folder.writing(name) as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)
    return name


def read_table(folder: Folder, name: str) -> pa.Table:
    with folder.open(name) as file:
        return pa.ipc.open_file(file).read_all()


def write_spread(
    folder: Folder, name: str, table: pa.Table, hashes: Ints, rows: Ints | None = None
) -> str:
    """Write `rows` (by default, all) with their `hashes`, which become the column `hash`.

    Rows keep their order within a batch.
    """
    rows = np.arange(len(table)) if rows is None else rows
    size = table.nbytes * len(rows) // max(1, len(table))
    bits = min(_MOST_BITS, (size // _BATCH_BYTES).bit_length(), len(rows).bit_length())
    lanes = top_bits(hashes, bits).astype(np.uint16)
    order, bounds = (
        np.argsort(lanes, kind="stable"),
        offsets_of(np.bincount(lanes, minlength=2**bits)),
    )
    table = gather(table, rows[order]).append_column("hash", pa.array(hashes[order]))
    batch = pa.record_batch([single(column) for column in table.columns], schema=table.schema)
    with folder.writing(name) as file, pa.ipc.new_file(file, table.schema) as writer:
        nothing = batch.take(np.empty(0, np.int64))  # an empty slice would carry its buffers along
        for low, high in zip(bounds, bounds[1:]):
            writer.write_batch(batch.slice(low, high - low) if high > low else nothing)
    return name


def read_batches(folder: Folder, names: Iterable[str], share: Share) -> list[pa.RecordBatch]:
    """The batches that hold a share, and perhaps other rows. Local files are not copied."""
    batches = []
    for name in names:
        with folder.open(name) as file:
            reader = pa.ipc.open_file(file)
            extra = reader.num_record_batches.bit_length() - 1 - share.bits
            wanted = (
                [s.number for s in share.divided(extra)] if extra > 0 else [share.number >> -extra]
            )
            batches += [reader.get_batch(i) for i in wanted]
    return batches


def read_share(folder: Folder, names: Sequence[str], share: Share) -> pa.Table:
    table = pa.Table.from_batches(read_batches(folder, names, share))
    inside = share.holds(numbers(table["hash"]))
    return table if inside.all() else table.filter(inside)
