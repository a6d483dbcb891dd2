"""Rows of a table in another order. Records are moved so often that Arrow's `take` would dominate.

It waits on memory for each cell of varying length. Here all the cells' places are looked up first,
so that the processor can fetch many at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from psi_pipeline.arrays import Column, offsets_of, single
from psi_pipeline.kernels import Bytes, Ints, leaf

_DIGIT_BITS = 12
_DIGIT = 2**_DIGIT_BITS - 1
_OFFSETS = {
    pa.string(): np.int32,
    pa.binary(): np.int32,
    pa.large_string(): np.int64,
    pa.large_binary(): np.int64,
}


@intrinsic
def _memcpy(_context: Any, target: Any, source: Any, size: Any) -> Any:
    """Between two addresses. numba's own copy of a slice costs ten times as much."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        to, of = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, to, of, args[2], 1)

    return types.void(target, source, size), generate


@leaf
def _copy_cells(source: int, starts: Ints, offsets: Ints, target: Bytes) -> None:
    for i in range(len(starts)):
        to = np.int64(target.ctypes.data) + offsets[i]
        _memcpy(to, source + starts[i], offsets[i + 1] - offsets[i])  # type: ignore[call-arg]


def _gathered(column: Column, rows: Ints) -> pa.Array:
    cells = single(column)
    if cells.null_count == len(cells) >= len(rows):
        return cells[: len(rows)]
    if cells.type not in _OFFSETS or cells.null_count or not len(rows):
        return pc.take(cells, rows)
    _, stored, data = cells.buffers()
    bounds = np.frombuffer(stored, _OFFSETS[cells.type])[cells.offset :][: len(cells) + 1]
    if bounds[0] == bounds[-1] and len(rows) <= len(cells):  # all are empty
        return cells[: len(rows)]
    offsets = offsets_of(np.diff(bounds).take(rows))
    if offsets[-1] > np.iinfo(bounds.dtype).max or not offsets[-1]:
        return pc.take(cells, rows)
    target = np.empty(offsets[-1], np.uint8)
    _copy_cells(data.address, bounds[:-1].take(rows).astype(np.int64, copy=False), offsets, target)
    buffers = [None, pa.py_buffer(offsets.astype(bounds.dtype, copy=False)), pa.py_buffer(target)]
    return pa.Array.from_buffers(cells.type, len(rows), buffers)


def gather(table: pa.Table, rows: Ints) -> pa.Table:
    """As `table.take(rows)`."""
    return pa.table([_gathered(column, rows) for column in table.columns], schema=table.schema)


@leaf
def _sort_by_digit(keys: Ints, shift: int, order: Ints, places: Ints, into: Ints) -> None:
    """One pass of a radix sort. `places` is zeros, one for each digit and one more."""
    for i in range(len(keys)):
        places[((keys[i] >> shift) & _DIGIT) + 1] += 1
    for digit in range(_DIGIT):
        places[digit + 1] += places[digit]
    for i in range(len(order)):
        digit = (keys[order[i]] >> shift) & _DIGIT
        into[places[digit]] = order[i]
        places[digit] += 1


def lexical_order(keys: Sequence[Ints]) -> Ints:
    """As `np.lexsort`, of keys that are not negative: the weightiest comes last.

    Refs, ranks and positions differ in few of their bits, and only those are sorted by.
    """
    order, spare = np.arange(len(keys[0])), np.empty(len(keys[0]), np.int64)
    for given in keys:
        key = np.ascontiguousarray(given, np.int64)
        differing = int(np.bitwise_or.reduce(key ^ key[:1]))
        for shift in range(0, 63, _DIGIT_BITS):
            if differing >> shift & _DIGIT:
                _sort_by_digit(key, shift, order, np.zeros(_DIGIT + 2, np.int64), spare)
                order, spare = spare, order
    return order


def stable_order(keys: Ints) -> Ints:
    """A stable argsort of keys that are not negative."""
    return np.arange(len(keys)) if (keys[1:] >= keys[:-1]).all() else lexical_order([keys])
