"""Prepared sequences as Arrow columns, and back."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import fixed, numbers, packed, unfixed, unpacked
from psi_pipeline.density.hashing import hex_digits
from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.matching.events import group_sequences
from psi_pipeline.matching.near_events import nearest_sequences
from psi_pipeline.matching.neighbors import Candidates, Neighbors, Wanted
from psi_pipeline.matching.verdicts import PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds.base import Intervals, Kind

# The columns `whole` and `real`, each cell of which holds these fields of a sequence.
_WHOLE = np.dtype([("periods", "i8"), ("motifs", "i8"), ("steps", "i8"), ("hashes", "i8", 2)])
_REAL = np.dtype([("scales", "f8"), ("slacks", "f8")])


def _stored(sequences: Sequences, fields: np.dtype) -> pa.Array:
    cells = np.empty(len(sequences.periods), fields)
    for name in fields.names or ():
        cells[name] = getattr(sequences, name)
    return fixed(cells)


def _label_column(sequences: Sequences) -> pa.Array:
    """Empty cells where there are no labels, which is the usual case."""
    if sequences.labels.any():
        return packed(sequences.offsets, sequences.labels).cast(pa.binary())
    return pa.repeat(b"", len(sequences.periods))


def _labels_of(table: pa.Table, offsets: Ints) -> Ints:
    stored, values = unpacked(table["labels"], np.int64)
    labels = np.zeros(offsets[-1], np.int64)
    if len(values):
        labels[np.repeat(np.diff(stored) > 0, np.diff(offsets))] = values
    return labels


def event_columns(sequences: Sequences) -> dict[str, pa.Array]:
    return {
        "starts": packed(sequences.offsets, sequences.starts),
        "lengths": packed(sequences.offsets, sequences.lengths),
        "whole": _stored(sequences, _WHOLE),
        "real": _stored(sequences, _REAL),
        "labels": _label_column(sequences),
        "is_log": pa.array(sequences.is_log),
        "cycles": pa.array(sequences.cycles, pa.int32()),
    }


def sequences_of(table: pa.Table) -> Sequences:
    cells = unfixed(table["whole"], _WHOLE), unfixed(table["real"], _REAL)
    fields = {name: each[name].copy() for each in cells for name in each.dtype.names or ()}
    offsets, starts = unpacked(table["starts"], np.int64)
    return Sequences(
        offsets=offsets,
        starts=starts,
        lengths=unpacked(table["lengths"], np.int64)[1],
        labels=_labels_of(table, offsets),
        is_log=numbers(table["is_log"]),
        cycles=numbers(table["cycles"]).astype(np.int64),
        **fields,
    )


class _Events(Kind):
    name = "events"
    payload = ("starts", "lengths", "whole", "real", "labels", "is_log", "cycles")
    share_partitions = 25

    def intervals(self, records: pa.Table) -> Intervals:
        found = sequences_of(records)
        scales = np.repeat(found.scales, np.diff(found.offsets))
        starts, ends = found.starts / scales, (found.starts + found.lengths) / scales
        return Intervals(1, found.offsets, starts, ends, found.periods / found.scales)

    def psi_hashes(self, records: pa.Table) -> pa.Array:
        digits = pa.py_buffer(hex_digits(unfixed(records["whole"], _WHOLE)["hashes"]))
        offsets = pa.py_buffer(np.arange(len(records) + 1, dtype=np.int32) * 32)
        return pa.StringArray.from_buffers(len(records), offsets, digits)

    def count_shifted(
        self, records: pa.Table, shifts: Floats, mirrored: Flags, settings: Settings
    ) -> int:
        whole, real = unfixed(records["whole"], _WHOLE), unfixed(records["real"], _REAL)
        repeats = np.maximum(numbers(records["size"]), 1) // np.maximum(whole["motifs"], 1)
        periods = whole["periods"] / real["scales"] / repeats
        least = np.abs(shifts - periods * np.rint(shifts / periods))
        return int((mirrored | (least > settings.event_tolerance + 1e-9 * periods)).sum())

    def search_classes(self, records: pa.Table, settings: Settings) -> Ints:
        """One for all: labels, rates and periods only add to the distance."""
        return np.zeros(len(records), np.int64)

    def nearest(
        self, records: pa.Table, candidates: Candidates, wanted: Wanted, settings: Settings
    ) -> Neighbors:
        return nearest_sequences(sequences_of(records), candidates, wanted.count, settings)

    def group(
        self, records: pa.Table, rows: Rows, settings: Settings
    ) -> tuple[Verdicts, PairCounts]:
        sequences = sequences_of(records)
        verdicts, counts = group_sequences(sequences, rows, settings)
        found = np.flatnonzero(verdicts.targets >= 0)
        if not settings.scale_free and (is_log := sequences.is_log).any():
            spans, kept = sequences.periods / sequences.scales, verdicts.targets[found]
            are_logs = is_log[found] | is_log[kept]
            verdicts.has_other_span[found] = are_logs & ~np.isclose(spans[found], spans[kept])
        return verdicts, counts


EVENTS = _Events()
