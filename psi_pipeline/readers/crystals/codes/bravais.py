"""The cell that each of Quantum ESPRESSO's `ibrav` stands for."""

from collections.abc import Sequence

import numpy as np

from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats

_PLAIN = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
_BASE = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# The primitive vectors, in halves of the conventional ones.
_HALVES = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _PLAIN),
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: _BODY,
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: _BASE,
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: _BODY,
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: _BASE,
}


def _rhombohedral(cosine: float, is_about_111: bool) -> Floats:
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if not is_about_111:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    u, v = z - 2 * np.sqrt(2) * y, z + np.sqrt(2) * y
    return np.array([[u, v, v], [v, u, v], [v, v, u]]) / np.sqrt(3)


def _conventional(ibrav: int, shape: Sequence[float]) -> Floats:
    b = shape[0] if abs(ibrav) >= 8 else 1
    c = shape[1] if abs(ibrav) >= 4 else 1
    if b <= 0 or c <= 0:
        raise BadInput(f"ibrav = {ibrav} needs more of the cell's lengths than are given")
    cos_bc, cos_ac, cos_ab = {
        4: (0, 0, -0.5),
        **dict.fromkeys((12, 13), (0, 0, shape[2])),
        **dict.fromkeys((-12, -13), (0, shape[3], 0)),
        14: tuple(shape[2:]),
    }.get(ibrav, (0, 0, 0))
    sin_ab = np.sqrt(1 - cos_ab**2)
    y = (cos_bc - cos_ac * cos_ab) / sin_ab
    directions = [[1, 0, 0], [cos_ab, sin_ab, 0], [cos_ac, y, np.sqrt(1 - cos_ac**2 - y**2)]]
    return np.array(directions) * [[1], [b], [c]]


def unit_lattice(ibrav: int, shape: Sequence[float]) -> Floats:
    """In units of `alat`. `shape` is celldm(2) to celldm(6)."""
    if abs(ibrav) != 5 and ibrav not in _HALVES:
        raise BadInput(f"ibrav = {ibrav} is not one of Quantum ESPRESSO's lattices")
    with np.errstate(all="ignore"):
        if abs(ibrav) == 5:
            lattice = _rhombohedral(shape[2], is_about_111=ibrav < 0)
        else:
            lattice = np.array(_HALVES[ibrav]) / 2 @ _conventional(ibrav, shape)
    if not np.isfinite(lattice).all():
        raise BadInput("no cell has the cosines that are given")
    return lattice
