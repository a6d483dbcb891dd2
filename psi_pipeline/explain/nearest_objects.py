"""`nearest` for objects in Python: the search stage's own functions, with no output folder."""

import pyarrow as pa

from psi_pipeline.matching.neighbors import Wanted
from psi_pipeline.pipeline.in_memory import Loaded, find_duplicates
from psi_pipeline.pipeline.neighbors import kept_among, nearest_rows, own_groups, searchable
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import read_records, read_verdicts
from psi_pipeline.store.manifest import load
from psi_pipeline.store.schemas import SCHEMAS


def nearest_in_memory(
    loaded: Loaded, against: Loaded | Folder | None, wanted: Wanted, settings: Settings
) -> pa.Table:
    """The table `nearest`, in the order of the records."""
    kind, records = loaded.kind, loaded.records
    if records is None:
        return SCHEMAS["nearest"].empty_table()
    groups, kept = pa.repeat(-1, len(records)), []
    if against is None:
        duplicates = find_duplicates(kind, records, settings)
        groups, kept = own_groups(records, duplicates), [kept_among(records, duplicates)]
    elif isinstance(against, Folder):
        parts = (part for part in load(against).parts if part.kind == kind.name)
        kept = [kept_among(read_records(against, p), read_verdicts(against, p)) for p in parts]
    elif against.kind is kind and against.records is not None:
        kept = [kept_among(against.records, find_duplicates(kind, against.records, settings))]
    sides = [searchable(kind, each, None, settings) for each in kept if len(each)]
    table = pa.concat_tables([*sides, searchable(kind, records, groups, settings)])
    rows = nearest_rows(kind, table, wanted, settings)
    return rows.sort_by([("ref", "ascending"), ("rank", "ascending")]).drop_columns("ref")
