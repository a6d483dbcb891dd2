"""The Python API's DataFrames: verdicts and features, in the order of the input."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers
from psi_pipeline.explain.records import records_in
from psi_pipeline.kernels import Ints
from psi_pipeline.matching.verdicts import Measures
from psi_pipeline.pipeline.in_memory import Loaded, find_duplicates
from psi_pipeline.settings import Settings
from psi_pipeline.store import tables
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import load
from psi_pipeline.store.schemas import SCHEMAS
from psi_pipeline.store.spread import read_table
from psi_pipeline.store.warnings import all_warnings

_FEATURE_NAMES = ["spacing", *(f"d{k}_q{q}" for k in range(8) for q in range(8))]
ABOUT = ["kind", "size", "formula", "psi_hash", *Measures._fields, "warnings", "rejected"]


def _input_order(stored: Sequence[pa.Table]) -> Ints:
    if not stored:
        return np.empty(0, np.int64)
    places = pa.concat_tables(table.select(["rank", "position"]) for table in stored)
    return numbers(pc.sort_indices(places, [(name, "ascending") for name in places.column_names]))


def feature_frame(stored: Sequence[tuple[str, pa.Table]], index: str) -> pd.DataFrame:
    """From tables of stored records, each with its kind; `index` is `id` or `key`."""
    names = [name for _, table in stored for name in table[index].to_pylist()]
    rows = [record.profile() for kind, table in stored for record in records_in(kind, table)]
    frame = pd.DataFrame(rows, pd.Index(names, name=index), _FEATURE_NAMES)
    return frame.iloc[_input_order([table for _, table in stored])]


def folder_verdicts(folder: Folder) -> pd.DataFrame:
    """`records`, with the columns of `duplicates` where it has them."""
    order = _input_order([read_table(folder, part.records) for part in load(folder).parts])
    records = tables.read_public(folder, "records").to_pandas().iloc[order]
    pairs = tables.read_public(folder, "duplicates").drop_columns(["id", "kept_key"])
    return records.merge(pairs.to_pandas(), "left", "key")


def object_verdicts(loaded: Loaded, settings: Settings) -> pd.DataFrame:
    """As `folder_verdicts`."""
    if loaded.records is None:
        return SCHEMAS["records"].empty_table().to_pandas().assign(kept_id=None)
    duplicates = find_duplicates(loaded.kind, loaded.records, settings)
    warnings = all_warnings(loaded.records, duplicates, np.empty(0, np.int64))
    columns = tables.described(loaded.kind, loaded.records) | {"warnings": warnings}
    records = pa.table(columns).to_pandas()
    pairs = pa.table({"kept_id": duplicates["kept_key"], **tables.measured(duplicates)}).to_pandas()
    frame = records.join(pairs.set_index(numbers(duplicates["ref"])))
    return frame.assign(keep=frame["kept_id"].isna())
