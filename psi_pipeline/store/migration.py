"""Format 1 as format 2 sees it.

What `_psi` holds is upgraded as it is read, so an old folder opens without being changed. The
first run that writes to it has every part written anew, and commits that like any other change.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import with_column

_REPEATED_IN_1 = "(; )?the id is repeated: another record has it too"


def _filled(table: pa.Table, **defaults: Any) -> pa.Table:
    for name, value in defaults.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.repeat(value, len(table)))
    return table


def upgraded_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    mapped = stored["settings"].get("columns", {}).values()
    return {"names": [name for names in mapped for name in names]} | stored


def upgraded_records(records: pa.Table) -> pa.Table:
    if "is_own_id" in records.column_names:
        return upgraded_payload(records)
    warnings = pc.replace_substring_regex(records["warnings"], _REPEATED_IN_1, "")
    records = with_column(records, "warnings", warnings)
    records = _filled(records, is_own_id=True, is_repeated=False, within="")
    return upgraded_block_rows(_filled(records, value=pa.scalar(None, pa.float64())))


def upgraded_block_rows(rows: pa.Table) -> pa.Table:
    return upgraded_payload(_filled(rows, precedence=b""))


def upgraded_payload(rows: pa.Table) -> pa.Table:
    """Of records and block rows alike."""
    if "whole" in rows.column_names:
        return _filled(rows, labels=b"", is_log=False, cycles=pa.scalar(0, pa.int32()))
    if "lattices" in rows.column_names:
        return _filled(rows, shares=pa.scalar(b"", pa.large_binary()))
    return rows


def upgraded_roster(roster: pa.Table) -> pa.Table:
    """No digest of remarks equals 0, so a record that is read again takes its new warnings."""
    return _filled(roster, remarks=0, is_own_id=True, is_repeated=False)


def upgraded_verdicts(verdicts: pa.Table) -> pa.Table:
    return _filled(verdicts, has_other_span=False, kept_precedence=b"")


def upgraded_rejects(rejects: pa.Table) -> pa.Table:
    return _filled(rejects, is_passed_over=False)
