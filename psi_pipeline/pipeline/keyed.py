"""What --within makes of the values that it names."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import (
    hash_pairs,
    hash_text,
    join_warnings,
    numbers,
    packed,
    set_apart,
    single,
    unpacked,
    with_column,
)
from psi_pipeline.settings import Settings


def with_values(
    records: pa.Table, values: Mapping[str, pa.Array], block_bits: int, settings: Settings
) -> pa.Table:
    """Adds the column `within`, and gives records with other values there other blocks.

    `values` has text for each of `settings.asked_names`. The `block_bits` of a block are spared.
    """
    if not settings.within:
        return records.append_column("within", pa.repeat("", len(records)))
    classes, shown = np.zeros(len(records), np.int64), []
    for name in settings.within:
        text = values[name].fill_null("")
        classes = hash_pairs(classes, hash_text(text))
        shown.append(pc.binary_join_element_wise(name, text, "="))
        if values[name].null_count:
            warning = f"it has no {name!r}, and is compared only with others that have none"
            said = pc.if_else(values[name].is_null(), warning, "")
            records = with_column(
                records, "warnings", join_warnings(single(records["warnings"]), said)
            )
    offsets, blocks = unpacked(records["blocks"], np.int64)
    records = with_column(
        records, "blocks", packed(offsets, set_apart(offsets, blocks, classes, block_bits))
    )
    records = with_column(records, "digest", hash_pairs(numbers(records["digest"]), classes))
    return records.append_column("within", pc.binary_join_element_wise(*shown, ", "))
