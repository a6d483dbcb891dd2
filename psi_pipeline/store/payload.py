"""Prepared crystals and sequences as Arrow columns, and back."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import Column, lists, numbers, ragged, single
from psi_pipeline.crystals.model import Crystals
from psi_pipeline.crystals.projection import DIRECTIONS, fingerprints
from psi_pipeline.crystals.sketch import FEATURES, SKETCH_BYTES, Cells
from psi_pipeline.density.hashing import hex_digits
from psi_pipeline.events.model import HASH_0, PERIOD, SCALE, Sequences
from psi_pipeline.kernels import Array

CRYSTAL, EVENTS = "crystal", "events"
PAYLOAD = {
    CRYSTAL: ["lattices", "sites", "species", "radii", "duals", "features", "sketches"],
    EVENTS: ["starts", "lengths", "whole", "real"],
}


def _fixed(values: Array) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(values.reshape(-1), int(np.prod(values.shape[1:])))


def _unfixed(column: Column, *shape: int) -> Array:
    return numbers(single(column).flatten()).reshape(-1, *shape)


def crystal_columns(crystals: Crystals, cells: Cells) -> dict[str, pa.Array]:
    return {
        "lattices": _fixed(crystals.lattices),
        "sites": lists(crystals.offsets, crystals.fractional),
        "species": lists(crystals.offsets, crystals.species),
        "radii": lists(crystals.offsets, crystals.radii),
        "duals": lists(cells.offsets, cells.duals.astype(np.int32)),
        "features": lists(cells.offsets, cells.features),
        "sketches": lists(cells.sketch_offsets, cells.sketches),
    }


def crystals_of(table: pa.Table) -> Crystals:
    return Crystals(
        _unfixed(table["lattices"], 3, 3, 3),
        *ragged(table["sites"], 3),
        ragged(table["species"])[1],
        ragged(table["radii"])[1],
    )


def cells_of(table: pa.Table) -> Cells:
    offsets, duals = ragged(table["duals"], 9)
    return Cells(
        offsets,
        duals.astype(np.float64).reshape(-1, 3, 3),
        ragged(table["features"], FEATURES)[1],
        *ragged(table["sketches"], SKETCH_BYTES),
    )


def event_columns(sequences: Sequences) -> dict[str, pa.Array]:
    return {
        "starts": lists(sequences.offsets, sequences.starts),
        "lengths": lists(sequences.offsets, sequences.lengths),
        "whole": _fixed(sequences.whole),
        "real": _fixed(sequences.real),
    }


def sequences_of(table: pa.Table) -> Sequences:
    return Sequences(
        *ragged(table["starts"]),
        ragged(table["lengths"])[1],
        _unfixed(table["whole"], 5),
        _unfixed(table["real"], 2),
    )


def psi_hashes(table: pa.Table) -> pa.Array:
    digits = pa.py_buffer(hex_digits(_unfixed(table["whole"], 5)[:, HASH_0:]))
    offsets = pa.py_buffer(np.arange(len(table) + 1, dtype=np.int32) * 32)
    return pa.StringArray.from_buffers(len(table), offsets, digits)


def intervals_of(table: pa.Table, kind: str) -> tuple[int, Array, Array, Array, Array]:
    """The sequences for each record; then their offsets, starts, ends and periods, in units."""
    if kind == CRYSTAL:
        offsets, starts, lengths, periods = fingerprints(crystals_of(table))
        return DIRECTIONS, offsets, starts, starts + lengths, periods
    offsets, starts, lengths, whole, real = sequences_of(table)
    scales = np.repeat(real[:, SCALE], np.diff(offsets))
    return (
        1,
        offsets,
        starts / scales,
        (starts + lengths) / scales,
        whole[:, PERIOD] / real[:, SCALE],
    )
