"""Between Arrow columns and the flat numpy arrays that kernels take."""

import hashlib
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from psi_pipeline.kernels import Array, Bytes, Flags, Ints, kernel, leaf

Column: TypeAlias = pa.Array | pa.ChunkedArray


def single(column: Column) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def numbers(column: Column) -> Array:
    """A writable copy: numba would compile every kernel again for a read-only view."""
    return np.require(single(column).to_numpy(zero_copy_only=False), requirements=["C", "W"])


def packed(offsets: Ints, values: Array) -> pa.Array:
    """Each row's values as one binary cell. Arrow moves those several times faster than lists."""
    size = values.itemsize * int(np.prod(values.shape[1:]))
    buffers = [
        None,
        pa.py_buffer(offsets * size),
        pa.py_buffer(np.ascontiguousarray(values).ravel()),
    ]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def unpacked(column: Column, dtype: type, *shape: int) -> tuple[Ints, Array]:
    """The inverse of `packed`: (offsets, values), where each value has this shape."""
    offsets, data = text_bytes(column)
    size = np.dtype(dtype).itemsize * int(np.prod(shape))
    values: Array = data[offsets[0] : offsets[-1]].copy().view(dtype).reshape(-1, *shape)
    return (offsets - offsets[0]) // size, values


def fixed(values: Array) -> pa.Array:
    """Each row of an array as one binary cell."""
    kind = pa.binary(values.itemsize * int(np.prod(values.shape[1:])))
    data = pa.py_buffer(np.ascontiguousarray(values).ravel().view(np.uint8))
    return pa.Array.from_buffers(kind, len(values), [None, data])


def unfixed(column: Column, dtype: DTypeLike, *shape: int) -> Array:
    """The inverse of `fixed`."""
    cells = single(column)
    size = cells.type.byte_width
    data = np.frombuffer(cells.buffers()[1], np.uint8, len(cells) * size, cells.offset * size)
    return data.copy().view(dtype).reshape(-1, *shape)


def with_column(table: pa.Table, name: str, values: Column | Array) -> pa.Table:
    """In place of the column of that name, or else at the end."""
    values = pa.array(values) if isinstance(values, np.ndarray) else values
    if name in table.column_names:
        return table.set_column(table.column_names.index(name), name, values)
    return table.append_column(name, values)


def folded(text: pa.Array) -> pa.Array:
    """The same for texts that differ only in letter case or Unicode form."""
    if text_bytes(text)[1].max(initial=0) < 128:
        return pc.ascii_lower(text)
    return pc.utf8_lower(pc.utf8_normalize(text, "NFKD"))


def is_among(values: Ints, others: Ints) -> Flags:
    """`np.isin` by hashing, which is quicker for long arrays."""
    return numbers(pc.is_in(pa.array(values), pa.array(others)))


def index_among(values: Ints, others: Ints) -> Ints:
    """Where each value is among the others, or -1."""
    return numbers(pc.index_in(pa.array(values), pa.array(others)).fill_null(-1)).astype(np.int64)


def count_before(groups: Ints, order: Ints) -> Ints:
    """For each row, how many of its group come earlier by `order`."""
    rows = np.lexsort((order, groups))
    first = np.searchsorted(groups[rows], groups[rows])
    counts = np.empty(len(rows), np.int64)
    counts[rows] = np.arange(len(rows)) - first
    return counts


def offsets_of(counts: Array | list[int]) -> Ints:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ragged_rows(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """For some rows of a ragged array: their new offsets, and where their values are now."""
    sizes = offsets[rows + 1] - offsets[rows]
    taken = offsets_of(sizes)
    return taken, np.arange(taken[-1]) + np.repeat(offsets[rows] - taken[:-1], sizes)


def text_bytes(column: Column) -> tuple[Ints, Bytes]:
    """A text or binary column as (offsets, bytes). The bytes are a read-only view."""
    text = single(column).cast(pa.large_binary())
    _, offsets, data = text.buffers()
    if len(text) == 0:
        return np.zeros(1, np.int64), np.frombuffer(b"", np.uint8)
    view = np.frombuffer(data or b"", np.uint8)
    view.flags.writeable = False
    return np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1].copy(), view


@leaf
def mix(state: int, value: int) -> int:
    """One step of a 64-bit hash: SplitMix64's finaliser over the state and a new value."""
    x = np.uint64(state) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(value) + np.uint64(1)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def _hash_bytes(offsets: Ints, data: Bytes) -> Ints:
    hashes = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(hashes)):
        state, word = offsets[row + 1] - offsets[row], 0
        for i in range(offsets[row], offsets[row + 1]):
            word = (word << 8) | np.int64(data[i])  # type: ignore[assignment]
            if (i - offsets[row]) % 8 == 7:
                state, word = mix(state, word), 0
        hashes[row] = mix(mix(state, word), 0)
    return hashes


def hash_text(column: Column) -> Ints:
    return _hash_bytes(*text_bytes(column))


@kernel
def hash_rows(seeds: Ints, offsets: Ints, words: Ints) -> Ints:
    """Each seed mixed with its row of 64-bit words."""
    hashes = np.empty(len(seeds), np.int64)
    for row in range(len(seeds)):
        state = seeds[row]
        for i in range(offsets[row], offsets[row + 1]):
            state = mix(state, words[i])
        hashes[row] = state
    return hashes


def hash_pairs(first: Ints, second: Ints) -> Ints:
    return hash_rows(first, np.arange(len(first) + 1), second)


def digest(*things: object) -> str:
    """A short stable name for values whose `repr` says all about them."""
    return hashlib.sha256(repr(things).encode(errors="backslashreplace")).hexdigest()[:20]


def set_apart(offsets: Ints, blocks: Ints, classes: Ints, spared_bits: int = 0) -> Ints:
    """Blocks that only records of one class share. Class 0 keeps the blocks as they are."""
    if not classes.any():
        return blocks
    each = np.repeat(classes, np.diff(offsets))
    mixed = hash_pairs(blocks, each) & ~spared_bits | blocks & spared_bits
    return np.where(each == 0, blocks, mixed)


def join_warnings(first: Column, second: Column) -> Column:
    neither = pc.or_(pc.equal(first, ""), pc.equal(second, ""))
    return pc.binary_join_element_wise(first, second, pc.if_else(neither, "", "; "))
