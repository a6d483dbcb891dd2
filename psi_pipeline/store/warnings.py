"""Warnings that depend on other records, and so are worked out anew for each table."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, join_warnings, numbers, single
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.matching.blocks import kept_ranks

REPEATED = "the id is repeated: another record has it too"
KEPT_IS_GONE = (
    "the source of its kept record is gone or cannot be read; "
    "run with --prune before you delete this one"
)
OTHER_SPAN = (
    "it and its kept record cover different lengths of time, and match only if each repeats; "
    "to have idle days count, give --since and --until"
)


def _added(warnings: Column, where: Flags, text: str) -> Column:
    return join_warnings(warnings, pc.if_else(where, text, "")) if where.any() else warnings


def all_warnings(records: pa.Table, duplicates: pa.Table | None, absent_ranks: Ints) -> Column:
    """`duplicates` has a verdict row for each, by ref."""
    warnings = _added(single(records["warnings"]), numbers(records["is_repeated"]), REPEATED)
    if duplicates is None:
        return warnings
    rows = np.searchsorted(numbers(records["ref"]), numbers(duplicates["ref"]))
    for applies, text in (
        (numbers(duplicates["has_other_span"]), OTHER_SPAN),
        (np.isin(kept_ranks(duplicates), absent_ranks), KEPT_IS_GONE),
    ):
        where = np.zeros(len(records), bool)
        where[rows] = applies
        warnings = _added(warnings, where, text)
    return warnings
