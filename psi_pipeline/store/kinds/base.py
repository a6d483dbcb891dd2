"""What the stages ask of a kind of record."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import pyarrow as pa

from psi_pipeline.kernels import Flags, Floats, Ints
from psi_pipeline.matching.neighbors import Candidates, Neighbors, Wanted
from psi_pipeline.matching.verdicts import PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings


class Intervals(NamedTuple):
    """Fingerprints, in Å or the events' unit. Each record has `each` sequences."""

    each: int
    offsets: Ints  # by sequence
    starts: Floats
    ends: Floats
    periods: Floats


class Kind(ABC):
    """Each method takes a table that has the `payload` columns."""

    name: str
    payload: tuple[str, ...]  # the stored columns that hold prepared records
    share_partitions: int  # a share of blocks holds this many times `partition_size` rows

    @abstractmethod
    def intervals(self, records: pa.Table) -> Intervals: ...

    @abstractmethod
    def psi_hashes(self, records: pa.Table) -> pa.Array: ...

    def count_shifted(
        self, records: pa.Table, shifts: Floats, mirrored: Flags, settings: Settings
    ) -> int:
        """How many of these duplicates are at other times than their kept records."""
        return 0

    @abstractmethod
    def search_classes(self, records: pa.Table, settings: Settings) -> Ints:
        """A hash for each, equal for all that could be neighbours. --within is added later."""

    @abstractmethod
    def nearest(
        self, records: pa.Table, candidates: Candidates, wanted: Wanted, settings: Settings
    ) -> Neighbors: ...

    @abstractmethod
    def group(
        self, records: pa.Table, rows: Rows, settings: Settings
    ) -> tuple[Verdicts, PairCounts]: ...
