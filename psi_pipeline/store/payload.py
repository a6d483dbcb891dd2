"""Prepared crystals and sequences as Arrow columns, and back."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import Column, packed, single, unpacked
from psi_pipeline.crystals.model import Crystals
from psi_pipeline.crystals.projection import DIRECTIONS, fingerprints
from psi_pipeline.crystals.sketch import FEATURES, SKETCH, Cells
from psi_pipeline.density.hashing import hex_digits
from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Array

CRYSTAL, EVENTS = "crystal", "events"
PAYLOAD = {
    CRYSTAL: ["lattices", "sites", "species", "radii", "duals", "features", "sketches"],
    EVENTS: ["starts", "lengths", "whole", "real"],
}


def _fixed(values: Array) -> pa.Array:
    kind = pa.binary(values.itemsize * int(np.prod(values.shape[1:])))
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values.ravel())])


def _unfixed(column: Column, dtype: type, *shape: int) -> Array:
    cells, size = single(column), int(np.prod(shape))
    values: Array = np.frombuffer(
        cells.buffers()[1], dtype, len(cells) * size, cells.offset * size * 8
    )
    return values.reshape(-1, *shape).copy()


def crystal_columns(crystals: Crystals, cells: Cells) -> dict[str, pa.Array]:
    return {
        "lattices": _fixed(crystals.lattices),
        "sites": packed(crystals.offsets, crystals.fractional),
        "species": packed(crystals.offsets, crystals.species),
        "radii": packed(crystals.offsets, crystals.radii),
        "duals": packed(cells.offsets, cells.duals.astype(np.int32)),
        "features": packed(cells.offsets, cells.features),
        "sketches": packed(cells.sketch_offsets, cells.sketches),
    }


def crystals_of(table: pa.Table) -> Crystals:
    return Crystals(
        _unfixed(table["lattices"], np.float64, 3, 3, 3),
        *unpacked(table["sites"], np.float64, 3),
        unpacked(table["species"], np.int64)[1],
        unpacked(table["radii"], np.float64)[1],
    )


def cells_of(table: pa.Table) -> Cells:
    offsets, duals = unpacked(table["duals"], np.int32, 3, 3)
    return Cells(
        offsets,
        duals.astype(np.float64),
        unpacked(table["features"], np.float64, FEATURES)[1],
        *unpacked(table["sketches"], np.uint8, *SKETCH),
    )


def event_columns(sequences: Sequences) -> dict[str, pa.Array]:
    return {
        "starts": packed(sequences.offsets, sequences.starts),
        "lengths": packed(sequences.offsets, sequences.lengths),
        "whole": _fixed(
            np.column_stack(
                [sequences.periods, sequences.motifs, sequences.steps, sequences.hashes]
            )
        ),
        "real": _fixed(np.column_stack([sequences.scales, sequences.slacks])),
    }


def sequences_of(table: pa.Table) -> Sequences:
    periods, motifs, steps, *hashes = _unfixed(table["whole"], np.int64, 5).T.copy()
    scales, slacks = _unfixed(table["real"], np.float64, 2).T.copy()
    offsets, starts = unpacked(table["starts"], np.int64)
    lengths = unpacked(table["lengths"], np.int64)[1]
    return Sequences(
        offsets, starts, lengths, periods, motifs, steps, np.column_stack(hashes), scales, slacks
    )


def psi_hashes(table: pa.Table) -> pa.Array:
    digits = pa.py_buffer(hex_digits(_unfixed(table["whole"], np.int64, 5)[:, 3:]))
    offsets = pa.py_buffer(np.arange(len(table) + 1, dtype=np.int32) * 32)
    return pa.StringArray.from_buffers(len(table), offsets, digits)


def intervals_of(table: pa.Table, kind: str) -> tuple[int, Array, Array, Array, Array]:
    """The sequences for each record; then their offsets, starts, ends and periods, in units."""
    if kind == CRYSTAL:
        offsets, starts, lengths, periods = fingerprints(crystals_of(table))
        return DIRECTIONS, offsets, starts, starts + lengths, periods
    found = sequences_of(table)
    scales = np.repeat(found.scales, np.diff(found.offsets))
    ends = (found.starts + found.lengths) / scales
    return 1, found.offsets, found.starts / scales, ends, found.periods / found.scales
