"""Read single records back from an output folder, with their geometry."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from psi_pipeline.crystals.model import Crystal
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.kernels import Array
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Part
from psi_pipeline.store.payload import EVENTS, crystals_of, intervals_of, sequences_of
from psi_pipeline.store.schemas import SCHEMAS
from psi_pipeline.store.spread import read_table


@dataclass(frozen=True)
class Record:
    kind: str
    row: pa.Table  # one row of a part's records

    def __getitem__(self, column: str) -> Any:
        return self.row[column][0].as_py()

    @property
    def unit(self) -> str:
        """Of lengths; empty for the data's own."""
        return "Å" if self.kind != EVENTS else "s" if self["in_seconds"] else ""

    @cached_property
    def crystal(self) -> Crystal:
        lattices, _, fractional, species, radii = crystals_of(self.row)
        return Crystal(lattices[0, 0], lattices[0, 1], lattices[0, 2], fractional, species, radii)

    def intervals(self, direction: int = 0) -> tuple[Array, Array, float]:
        """Starts, ends and period, as in `fingerprints`."""
        each, offsets, starts, ends, periods = intervals_of(self.row, self.kind)
        if not 0 <= direction < each:
            raise ValueError(f"{self['id']} has directions 0 to {each - 1}, not {direction}")
        rows = slice(offsets[direction], offsets[direction + 1])
        return starts[rows], ends[rows], float(periods[direction])

    def sequence(self, direction: int = 0) -> PeriodicSequence:
        """In exact fractions, for events that were given exactly."""
        starts, ends, period = self.intervals(direction)
        if self.kind != EVENTS or (stored := sequences_of(self.row)).slacks[0]:
            return PeriodicSequence(zip(starts.tolist(), ends.tolist()), period)
        tick = 1 / Fraction(stored.scales[0])
        pairs = zip(stored.starts.tolist(), (stored.starts + stored.lengths).tolist())
        return PeriodicSequence(
            [(a * tick, b * tick) for a, b in pairs], int(stored.periods[0]) * tick
        )


def find_records(
    folder: Folder, parts: Iterable[Part], column: str, values: Iterable[str]
) -> Iterator[Record]:
    """The records whose `key` or `id` is among the values."""
    wanted = pa.array(list(values), pa.string())
    for part in parts:
        records = read_table(folder, part.records)
        records = records.filter(pc.is_in(records[column], wanted))
        yield from (Record(part.kind, records.slice(row, 1)) for row in range(len(records)))


def read_public(folder: Folder, table: str, columns: list[str] | None = None) -> pa.Table:
    files = [folder.path(name) for name in folder.names(table) if name.startswith(f"{table}/part-")]
    return pq.read_table(
        files, columns=columns, filesystem=folder.fs, schema=SCHEMAS[table], partitioning=None
    )
