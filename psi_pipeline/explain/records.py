"""Single records with their geometry. What differs between the kinds is behind `Record`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.crystals.model import Crystal, Crystals
from psi_pipeline.crystals.projection import DIRECTIONS, fingerprints
from psi_pipeline.crystals.sketch import Cells, find_cells
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.events.model import Motif, Sequences, motif_at
from psi_pipeline.explain.lines import PROFILE_LENGTH, Line, crystal_profile, span_profile
from psi_pipeline.kernels import Floats
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import read_records
from psi_pipeline.store.kinds import CRYSTALS, EVENTS
from psi_pipeline.store.kinds.crystals import crystals_of
from psi_pipeline.store.kinds.events import sequences_of
from psi_pipeline.store.manifest import Part

_ABOUT = ["key", "id", "source", "size", "formula", "warnings", "within"]


class Fingerprint(NamedTuple):
    """A row of the table `fingerprints`."""

    starts: Floats
    ends: Floats
    period: float


@dataclass(frozen=True)
class Record(ABC):
    directions: ClassVar[int]
    key: str
    id: str
    source: str
    size: int
    formula: str | None
    warnings: str
    within: str  # the values that --within names
    unit: str  # of lengths; empty for the data's own

    @classmethod
    @abstractmethod
    def all_in(cls, table: pa.Table, about: list[dict[str, Any]]) -> Iterator["Record"]:
        """From a table of stored records, and its rows' plain fields."""

    @abstractmethod
    def intervals(self, direction: int = 0) -> Fingerprint: ...

    @abstractmethod
    def profile(self) -> Floats:
        """Its row of `features`."""

    def title(self, direction: int | None = None) -> str:
        return self.id[:60]

    def sequence(self, direction: int = 0) -> PeriodicSequence:
        if not 0 <= direction < self.directions:
            last = self.directions - 1
            raise ValueError(f"{self.id} has directions 0 to {last}, not {direction}")
        starts, ends, period = self.intervals(direction)
        return PeriodicSequence(zip(starts.tolist(), ends.tolist()), period)


@dataclass(frozen=True)
class CrystalRecord(Record):
    directions = DIRECTIONS
    crystals: Crystals  # of one

    @classmethod
    def all_in(cls, table: pa.Table, about: list[dict[str, Any]]) -> Iterator[Record]:
        crystals = crystals_of(table)
        return (cls(**row, unit="Å", crystals=crystals.only(i)) for i, row in enumerate(about))

    @cached_property
    def crystal(self) -> Crystal:
        [(cell, sure, possible)], _, fractional, species, radii, *_ = self.crystals
        return Crystal(cell, sure, possible, fractional, species, radii)

    @cached_property
    def cells(self) -> Cells:
        return find_cells(self.crystals)

    def intervals(self, direction: int = 0) -> Fingerprint:
        offsets, starts, lengths, periods = fingerprints(self.crystals)
        rows = slice(offsets[direction], offsets[direction + 1])
        return Fingerprint(starts[rows], starts[rows] + lengths[rows], float(periods[direction]))

    def profile(self) -> Floats:
        return crystal_profile(self.crystal)

    def title(self, direction: int | None = None) -> str:
        title = f"{super().title()}, {self.formula:.40}"
        if direction is None:
            return title
        return f"{title}, projected across planes {self.intervals(direction).period:.2f} Å apart"


@dataclass(frozen=True)
class EventRecord(Record):
    directions = 1
    sequences: Sequences  # of one

    @classmethod
    def all_in(cls, table: pa.Table, about: list[dict[str, Any]]) -> Iterator[Record]:
        sequences, in_seconds = sequences_of(table), table["in_seconds"].to_pylist()
        for i, row in enumerate(about):
            yield cls(
                **row, unit="s" if in_seconds[i] else "", sequences=sequences.take(np.array([i]))
            )

    @cached_property
    def motif(self) -> Motif:
        return motif_at(self.sequences, 0)

    def intervals(self, direction: int = 0) -> Fingerprint:
        own, scale = self.sequences, self.sequences.scales[0]
        ends = (own.starts + own.lengths) / scale
        return Fingerprint(own.starts / scale, ends, float(own.periods[0] / scale))

    def profile(self) -> Floats:
        if not self.size:
            return np.full(PROFILE_LENGTH, np.nan)
        return span_profile(Line.of(*self.intervals()))

    def sequence(self, direction: int = 0) -> PeriodicSequence:
        """In exact fractions, if the events were given exactly."""
        own = self.sequences
        if direction or own.slacks[0]:
            return super().sequence(direction)
        tick = 1 / Fraction(own.scales[0])
        pairs = zip(own.starts.tolist(), (own.starts + own.lengths).tolist())
        return PeriodicSequence(
            [(a * tick, b * tick) for a, b in pairs], int(own.periods[0]) * tick
        )


_CLASSES: dict[str, type[Record]] = {CRYSTALS.name: CrystalRecord, EVENTS.name: EventRecord}


def records_in(kind: str, table: pa.Table) -> Iterator[Record]:
    """Copies, which outlive the table's file."""
    about = table.select(_ABOUT).to_pylist()
    return _CLASSES[kind].all_in(table, about) if about else iter(())


def find_records(
    folder: Folder, parts: Iterable[Part], column: str, values: Iterable[str]
) -> Iterator[Record]:
    """The records whose `key` or `id` is among the values."""
    wanted = pa.array(list(values), pa.string())
    for part in parts:
        records = read_records(folder, part)
        yield from records_in(part.kind, records.filter(pc.is_in(records[column], wanted)))
