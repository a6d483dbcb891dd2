"""Kernels on three-dimensional lattices.

Vectors are rows: `cartesian = fractional @ cell`. Integer matrices are held as floats, which is
exact at these sizes and keeps one compiled version of each kernel.

A finer lattice of a cell is named by its `dual`: integer rows that span the Miller indices h
with h·t whole for each of its translations t. Its cell is `finer_cell(dual, cell)`, and is
|det dual| times smaller.
"""

import math

import numpy as np

from psi_pipeline.kernels import Floats, kernel, leaf, standalone


@kernel
def identity() -> Floats:
    matrix = np.zeros((3, 3))
    matrix[0, 0] = matrix[1, 1] = matrix[2, 2] = 1.0
    return matrix


@leaf
def put(target: Floats, source: Floats) -> None:
    """`target[:] = source` for rows of three, which numba takes seconds to compile."""
    for i in range(len(source)):
        for j in range(3):
            target[i, j] = source[i, j]


@leaf
def dot(a: Floats, b: Floats) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@leaf
def multiply(rows: Floats, matrix: Floats, product: Floats) -> None:
    """`product` may be `rows` itself."""
    for i in range(len(rows)):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        for j in range(3):
            product[i, j] = x * matrix[0, j] + y * matrix[1, j] + z * matrix[2, j]


@kernel
def times(rows: Floats, matrix: Floats) -> Floats:
    product = np.empty((len(rows), 3))
    multiply(rows, matrix, product)
    return product


@leaf
def squared_length(x: float, y: float, z: float, cell: Floats) -> float:
    """Of the vector with fractional coordinates x, y, z."""
    a = x * cell[0, 0] + y * cell[1, 0] + z * cell[2, 0]
    b = x * cell[0, 1] + y * cell[1, 1] + z * cell[2, 1]
    c = x * cell[0, 2] + y * cell[1, 2] + z * cell[2, 2]
    return a * a + b * b + c * c


@leaf
def det(m: Floats) -> float:
    return (
        m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
        - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
        + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
    )


@leaf
def index_of(matrix: Floats) -> int:
    """|det| of an integer matrix."""
    return int(abs(det(matrix)) + 0.5)


@kernel
def transposed(m: Floats) -> Floats:
    result = np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            result[i, j] = m[j, i]
    return result


@kernel
def reciprocal(m: Floats) -> Floats:
    """The inverse's transpose: rows of length 1/d, normal to the cell's faces."""
    result, volume = np.empty((3, 3)), det(m)
    for i in range(3):
        p, q = (i + 1) % 3, (i + 2) % 3
        for j in range(3):
            r, s = (j + 1) % 3, (j + 2) % 3
            result[i, j] = (m[p, r] * m[q, s] - m[p, s] * m[q, r]) / volume
    return result


@kernel
def inverse(m: Floats) -> Floats:
    result = reciprocal(m)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        result[i, j], result[j, i] = result[j, i], result[i, j]
    return result


@kernel
def finer_cell(dual: Floats, cell: Floats) -> Floats:
    return times(reciprocal(dual), cell)


@leaf
def is_whole(m: Floats) -> bool:
    for i in range(len(m)):
        for j in range(3):
            if abs(m[i, j] - np.rint(m[i, j])) > 1e-6:
                return False
    return True


@leaf
def _subtract_row(m: Floats, row: int, factor: float, other: int) -> None:
    for j in range(3):
        m[row, j] -= factor * m[other, j]


@leaf
def _swap_rows(m: Floats, row: int, other: int) -> None:
    for j in range(3):
        m[row, j], m[other, j] = m[other, j], m[row, j]


@kernel
def reduced(rows: Floats, cell: Floats) -> Floats:
    """Rows that span the same lattice and make `rows @ cell` Minkowski-reduced, shortest first."""
    rows, basis = rows.copy(), np.empty((3, 3))
    for _ in range(200):  # the greedy method gains digits with each pass
        multiply(rows, cell, basis)
        for i in (0, 1, 0):
            if dot(basis[i], basis[i]) > dot(basis[i + 1], basis[i + 1]) * (1 + 1e-9):
                _swap_rows(basis, i, i + 1)
                _swap_rows(rows, i, i + 1)
        aa, ab, bb = dot(basis[0], basis[0]), dot(basis[0], basis[1]), dot(basis[1], basis[1])
        if abs(ab) > aa * (0.5 + 1e-9):
            _subtract_row(rows, 1, np.rint(ab / aa), 0)
            continue
        ac, bc = dot(basis[0], basis[2]), dot(basis[1], basis[2])
        near = np.floor((aa * bc - ab * ac) / (aa * bb - ab * ab))
        gain, best_x, best_y = -1e-9 * dot(basis[2], basis[2]), 0.0, 0.0
        for y in (near, near + 1):
            x = np.rint((ac - y * ab) / aa)
            change = x * x * aa + 2 * x * y * ab + y * y * bb - 2 * x * ac - 2 * y * bc
            if change < gain:
                gain, best_x, best_y = change, x, y
        if best_x == 0 and best_y == 0:
            break
        _subtract_row(rows, 2, best_x, 0)
        _subtract_row(rows, 2, best_y, 1)
    return rows


@kernel
def restricted(rows: Floats, vector: Floats, denominator: int) -> Floats:
    """The sublattice of integer rows h with h·vector whole, for a vector of such fractions."""
    if denominator == 1:
        return rows
    rows = rows.copy()
    whole, residue = np.empty(3), np.empty(3, np.int64)
    for i in range(3):
        whole[i] = int(np.rint(vector[i] * denominator)) % denominator
    for i in range(3):
        residue[i] = int(dot(rows[i], whole)) % denominator
    for i in (1, 2):  # Euclid's algorithm gathers the residues in row 0
        while residue[i]:
            quotient = residue[0] // residue[i]
            _subtract_row(rows, 0, float(quotient), i)
            _swap_rows(rows, 0, i)
            residue[0], residue[i] = residue[i], residue[0] - quotient * residue[i]
    for j in range(3):
        rows[0, j] *= denominator // math.gcd(residue[0], denominator)
    return reduced(rows, identity())


@kernel
def triangular(rows: Floats) -> Floats:
    """An upper triangular basis of the same integer lattice, with a positive diagonal."""
    result = np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            result[i, j] = np.rint(rows[i, j])
    for column in range(3):
        for i in range(column + 1, 3):
            while result[i, column]:
                _subtract_row(
                    result, column, np.rint(result[column, column] / result[i, column]), i
                )
                _swap_rows(result, column, i)
        if result[column, column] < 0:
            _subtract_row(result, column, 2.0, column)
    return result


@kernel
def lattices_between(coarse: Floats, fine: Floats) -> list[Floats]:
    """The duals of all lattices from one to a finer one, both included, by Hermite normal form."""
    q = triangular(times(fine, inverse(coarse)))
    q00, q01, q02 = int(q[0, 0]), int(q[0, 1]), int(q[0, 2])
    q11, q12, q22 = int(q[1, 1]), int(q[1, 2]), int(q[2, 2])
    divisors = [d for d in range(1, max(q00, q11, q22) + 1) if q00 * q11 * q22 % d == 0]
    found = []
    form = np.zeros((3, 3))
    for c in divisors:
        for b in divisors:
            for f in range(0 if q22 % c or q11 % b else c):
                if (q12 - q11 // b * f) % c:
                    continue
                for a in divisors:
                    for d in range(0 if q00 % a else b):
                        rest = q01 - q00 // a * d
                        for e in range(0 if rest % b else c):
                            if (q02 - q00 // a * e - rest // b * f) % c == 0:
                                form[0, 0], form[0, 1], form[0, 2] = a, d, e
                                form[1, 1], form[1, 2], form[2, 2] = b, f, c
                                found.append(times(form, coarse))
    return found


@standalone
def widest_planes(dual: Floats, cell: Floats, count: int) -> tuple[Floats, Floats]:
    """The `count` plane families of a finer lattice with the widest spacings.

    Returns their Miller indices in `cell`, one of each ± pair, and their spacings, widest first.
    """
    metric = reciprocal(cell)
    rows = reduced(dual, metric)
    b = times(rows, metric)
    # Gram-Schmidt, for bounds on each coefficient in turn.
    n0 = dot(b[0], b[0])
    m10, m20 = dot(b[1], b[0]) / n0, dot(b[2], b[0]) / n0
    n1 = dot(b[1], b[1]) - m10 * m10 * n0
    m21 = (dot(b[2], b[1]) - m20 * m10 * n0) / n1
    n2 = dot(b[2], b[2]) - m20 * m20 * n0 - m21 * m21 * n1
    chosen, squares = np.zeros((count, 3)), np.empty(count)
    for slot in range(count):  # b1 + i * b0 alone gives `count` vectors shorter than this
        squares[slot] = (n1 + n0 * (count / 2 + 1) ** 2) * 1.001
    chosen[0, 0], squares[0] = 1.0, n0
    k = 0
    while k * k * n2 < squares[count - 1]:
        reach = math.sqrt((squares[count - 1] - k * k * n2) / n1)
        for j in range(math.ceil(-k * m21 - reach) if k else 1, math.floor(reach - k * m21) + 1):
            base, centre = k * k * n2 + (j + k * m21) ** 2 * n1, -j * m10 - k * m20
            width = math.sqrt(max(squares[count - 1] - base, 0.0) / n0)
            for i in range(math.ceil(centre - width), math.floor(centre + width) + 1):
                square = base + (i - centre) ** 2 * n0
                if square >= squares[count - 1] or math.gcd(math.gcd(i, j), k) != 1:
                    continue
                slot = count - 1
                while slot > 0 and squares[slot - 1] > square:
                    squares[slot] = squares[slot - 1]
                    _swap_rows(chosen, slot, slot - 1)
                    slot -= 1
                squares[slot] = square
                chosen[slot, 0], chosen[slot, 1], chosen[slot, 2] = i, j, k
        k += 1
    for slot in range(count):
        squares[slot] = 1 / math.sqrt(squares[slot])
    return times(chosen, rows), squares
