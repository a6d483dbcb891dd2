"""Prepared sequences as Arrow columns, and back."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import fixed, numbers, packed, unfixed, unpacked
from psi_pipeline.density.hashing import hex_digits
from psi_pipeline.events.model import Sequences
from psi_pipeline.matching.events import group_sequences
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


def event_columns(sequences: Sequences) -> dict[str, pa.Array]:
    return {
        "starts": packed(sequences.offsets, sequences.starts),
        "lengths": packed(sequences.offsets, sequences.lengths),
        "whole": _stored(sequences, _WHOLE),
        "real": _stored(sequences, _REAL),
    }


def sequences_of(table: pa.Table) -> Sequences:
    cells = unfixed(table["whole"], _WHOLE), unfixed(table["real"], _REAL)
    fields = {name: each[name].copy() for each in cells for name in each.dtype.names or ()}
    offsets, starts = unpacked(table["starts"], np.int64)
    return Sequences(offsets, starts, unpacked(table["lengths"], np.int64)[1], **fields)


class _Events(Kind):
    name = "events"
    payload = ("starts", "lengths", "whole", "real", "is_log")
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

    def group(
        self, records: pa.Table, rows: Rows, settings: Settings
    ) -> tuple[Verdicts, PairCounts]:
        sequences = sequences_of(records)
        verdicts, counts = group_sequences(sequences, rows, settings)
        found = np.flatnonzero(verdicts.targets >= 0)
        if not settings.scale_free and (is_log := numbers(records["is_log"])).any():
            spans, kept = sequences.periods / sequences.scales, verdicts.targets[found]
            are_logs = is_log[found] | is_log[kept]
            verdicts.has_other_span[found] = are_logs & ~np.isclose(spans[found], spans[kept])
        return verdicts, counts


EVENTS = _Events()
