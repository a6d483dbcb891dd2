"""What the rows of an event table come to."""

from typing import NamedTuple

import pyarrow as pa

from psi_pipeline.events.model import Sequences
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.base import Reject


class EventRecords(NamedTuple):
    ids: pa.Array
    leaders: Ints  # each record's first row
    warnings: pa.Array
    in_seconds: Flags
    sequences: Sequences
    rejects: list[Reject]
    empty_periods: int  # that --split made no record of
    rows: Ints  # of each event, in no order within its record; -1 if it has none
