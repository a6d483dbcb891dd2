"""`psi_hash`: the whole of Ψ as two numbers modulo 2^61 - 1, in O(m) (docs/method.md)."""

import hashlib
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from psi_pipeline.kernels import Ints, kernel, leaf

PRIME = 2**61 - 1


@intrinsic
def _times(_context: Any, _a: Any, _b: Any) -> Any:
    """a * b modulo PRIME, through the 128-bit product that numba has no type for."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        total = builder.add(
            builder.and_(builder.trunc(product, word), word(PRIME)),
            builder.trunc(builder.lshr(product, wide(61)), word),
        )
        over = builder.icmp_unsigned(">=", total, word(PRIME))
        return builder.select(over, builder.sub(total, word(PRIME)), total)

    return types.int64(types.int64, types.int64), generate


@cache
def _constants() -> tuple[Ints, Ints]:
    """For each of the two hashes: (w, 1/w), and the powers of z and 1/z by exponent byte.

    Stored hashes depend on these seeds, so they never change.
    """
    weights, powers = np.empty((2, 2), np.int64), np.empty((2, 2, 8, 256), np.int64)
    for half in range(2):
        w, z = (
            int.from_bytes(hashlib.sha256(f"psi_hash {name}{half}".encode()).digest()) % PRIME
            for name in "wz"
        )
        weights[half] = w, pow(w, -1, PRIME)
        for sign, base in enumerate((z, pow(z, -1, PRIME))):
            for byte in range(8):
                row = [1]
                for _ in range(256):
                    row.append(row[-1] * base % PRIME)
                base = row.pop()
                powers[half, sign, byte] = row
    return weights, powers


@leaf
def _plus(a: int, b: int) -> int:
    """Modulo PRIME, for two numbers that are at most PRIME, and not both."""
    return a + b - PRIME if a + b >= PRIME else a + b


@leaf
def _power(table: Ints, exponent: int) -> int:
    result = table[0, exponent & 255]
    for byte in range(1, 8):
        exponent >>= 8
        if exponent == 0:
            break
        result = _times(result, table[byte, exponent & 255])
    return result


@kernel
def _divide_all(numerators: Ints, denominators: Ints) -> None:
    """In place, with one modular inverse for the whole batch."""
    before, product = np.empty(len(numerators), np.int64), 1
    for i in range(len(numerators)):
        before[i] = product
        product = _times(product, max(denominators[i], 1))
    inverse = 1
    for bit in range(61):  # Fermat: product ** (PRIME - 2)
        if ((PRIME - 2) >> bit) & 1:
            inverse = _times(inverse, product)
        product = _times(product, product)
    for i in range(len(numerators) - 1, -1, -1):
        numerators[i] = _times(numerators[i], _times(inverse, before[i]))
        inverse = _times(inverse, max(denominators[i], 1))


@kernel
def _generating_function(
    offsets: Ints, first: Ints, last: Ints, periods: Ints, units: Ints, w: Ints, z: Ints
) -> Ints:
    """G of each sequence, plus a multiple of its unit."""
    numerators, denominators = np.empty_like(periods), np.empty_like(periods)
    lifted = np.empty_like(first)  # z ** A[i]
    up, down = z[0], z[1]
    for row in range(len(periods)):
        low, high = offsets[row], offsets[row + 1]
        window, turn = 0, _power(up, periods[row])
        for i in range(high - 1, low - 1, -1):
            lifted[i] = _power(up, first[i])
            window = _plus(_times(window, w[0]), lifted[i])
            turn = _times(turn, w[0])
        slide = _plus(turn, PRIME - 1)  # w**m * z**L - 1
        total = 0
        for i in range(low, high):
            total = _plus(total, _times(window, _power(down, last[i])))
            window = _times(_plus(window, _times(lifted[i], slide)), w[1])
        below = _times(high - low, _plus(0, PRIME - slide))
        unit = _times(_times(units[row, 0] % PRIME, w[1]), below)
        numerators[row] = _plus(_times(total, units[row, 1] % PRIME), unit)
        denominators[row] = _times(below, units[row, 1] % PRIME)
    _divide_all(numerators, denominators)
    return numerators


def hash_ticks(offsets: Ints, first: Ints, last: Ints, periods: Ints, units: Ints) -> Ints:
    """The two halves of each sequence's hash, shape (n, 2).

    A, B and the period are non-negative multiples of the greatest unit that divides every span.
    That unit depends on Ψ alone; `units` gives it as (numerator, denominator).
    """
    weights, powers = _constants()
    halves = [
        _generating_function(offsets, first, last, periods, units, weights[half], powers[half])
        for half in range(2)
    ]
    return np.stack(halves, axis=1)


def hex_digits(hashes: Ints) -> bytes:
    """32 ASCII digits for each hash, joined."""
    return hashes.astype(">i8").tobytes().hex().encode()
