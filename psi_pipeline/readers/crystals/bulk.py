"""Many crystals at once, where they are usual: periodic in 3D, with a whole atom on each site.

A bulk parser takes only what its format's careful parser would read to the same bits, with the
same keys and without a warning. It leaves all else to that parser, and so never rejects.
"""

from array import array
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import offsets_of
from psi_pipeline.crystals.cells import coinciding
from psi_pipeline.crystals.model import Structures
from psi_pipeline.crystals.reduction import problem_of
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.readers.crystals.entry import Parser

# What taking apart a value of another shape raises.
UNUSUAL = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_LEAST_VOLUME = 1e-3  # Å³; a smaller cell is rejected in any case, and may have no inverse


class Bulk(NamedTuple):
    """The usual crystals among some rows."""

    rows: Ints
    structures: Structures
    keys: Sequence[Mapping[str, Any] | None]

    def where(self, is_kept: Flags) -> "Bulk":
        if is_kept.all():
            return self
        cells, offsets, fractional, species = self.structures
        sizes = np.diff(offsets)
        sites = np.repeat(is_kept, sizes)
        kept = cells[is_kept], offsets_of(sizes[is_kept]), fractional[sites], species[sites]
        keys = [self.keys[i] for i in np.flatnonzero(is_kept).tolist()]
        return Bulk(self.rows[is_kept], Structures(*kept), keys)


BulkParser = Callable[[pa.Array], Bulk]
BULK_PARSERS: dict[str, BulkParser] = {}  # by the name of the careful parser


def bulk_parser(careful: Parser) -> Callable[[BulkParser], BulkParser]:
    """Offers this function a column of the texts that name `careful`, before that is called."""

    def register(function: BulkParser) -> BulkParser:
        BULK_PARSERS[careful.__name__] = function
        return function

    return register


def transformed(positions: Floats, offsets: Ints, matrices: Floats, chosen: Flags) -> Floats:
    """Each chosen crystal's `positions @ matrix`. By size, as BLAS rounds by the shapes."""
    sizes, result = np.diff(offsets), positions.copy()
    for size in np.unique(sizes[chosen]).tolist():
        crystals = np.flatnonzero(chosen & (sizes == size))
        sites = offsets[crystals, None] + np.arange(size)
        with np.errstate(all="ignore"):
            result[sites] = positions[sites] @ matrices[crystals]
    return result


def checked_bulk(found: Bulk, is_cartesian: Flags) -> Bulk:
    """Those that `sites.checked` would pass as they are, with positions made fractional."""
    cells, offsets, positions, _ = found.structures
    with np.errstate(all="ignore"):
        volumes = np.abs(np.linalg.det(cells))
    is_sound = np.isfinite(volumes) & (volumes > _LEAST_VOLUME)
    inverses, to_convert = np.empty_like(cells), is_sound & is_cartesian
    inverses[to_convert] = np.linalg.inv(cells[to_convert])
    fractional, bounds = transformed(positions, offsets, inverses, to_convert), offsets.tolist()
    for i in np.flatnonzero(is_sound).tolist():
        cell, sites = cells[i], fractional[bounds[i] : bounds[i + 1]]
        if problem_of(cell, sites) or coinciding(cell, sites)[1] < len(sites):
            is_sound[i] = False
    structures = found.structures._replace(fractional=fractional)
    return found._replace(structures=structures).where(is_sound)


class Flat(NamedTuple):
    """One crystal, unchecked. Its vectors are the bytes of float64."""

    cell: bytes
    positions: bytes
    numbers: Sequence[int]
    is_cartesian: bool


def flat_vectors(rows: list[list[float]]) -> bytes:
    """Raises one of UNUSUAL, unless they are lists of three numbers each."""
    if set(map(list.__len__, rows)) != {3}:
        raise ValueError("not vectors")
    return array("d", list(chain.from_iterable(rows))).tobytes()


class Gatherer:
    """Makes a Bulk of crystals that are found one by one."""

    def __init__(self) -> None:
        self._rows: list[int] = []
        self._crystals: list[Flat] = []
        self._keys: list[Mapping[str, Any] | None] = []

    def add(self, row: int, crystal: Flat, keys: Mapping[str, Any] | None = None) -> None:
        if len(crystal.cell) == 9 * 8 and len(crystal.positions) == 3 * 8 * len(crystal.numbers):
            self._rows.append(row)
            self._crystals.append(crystal)
            self._keys.append(keys)

    def checked(self) -> Bulk:
        cells, positions, numbers, kinds = zip(*self._crystals) if self._rows else [()] * 4
        structures = Structures(
            np.frombuffer(bytearray().join(cells)).reshape(-1, 3, 3),
            offsets_of(list(map(len, numbers))),
            np.frombuffer(bytearray().join(positions)).reshape(-1, 3),
            np.fromiter(chain.from_iterable(numbers), np.int64),
        )
        found = Bulk(np.array(self._rows, np.int64), structures, self._keys)
        return checked_bulk(found, np.array(kinds, bool))
