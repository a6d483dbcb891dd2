"""One pass over an event table, for what only the whole table can settle."""

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.events.times import UTC, find_clues, find_offsets, settle_dialect
from psi_pipeline.readers.events.weekdays import find_day_column
from psi_pipeline.readers.tables.columns import TIME_ROLES, Layout
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings

_MOST_LISTED = 1000  # rows without an id that are rejected one by one


@dataclass(frozen=True)
class Survey:
    """All that is needed to read any one record from its own rows."""

    rows: int
    layout: Layout
    dialect: Dialect
    day_column: str | None  # an unused column that holds dates or weekdays
    warnings: str  # for every record of the table


def _zone_matters(offsets: set[str], settings: Settings) -> bool:
    """One offset throughout is only a shift, which is harmless until days are cut."""
    if settings.has_timezone or offsets <= {UTC}:
        return False
    return settings.split or len(offsets) > 1


def survey_table(
    table: Table, stem: str, settings: Settings, keep: Callable[[pa.Table], None]
) -> tuple[Survey, list[Reject]]:
    """Hands `keep` the rows that have an id; in a table without ids, that is `stem`."""
    clues, unnamed, rows, nameless = set[str](), list[Reject](), 0, 0
    offsets = set[str]()
    for batch in table.batches:
        if "id" not in batch.column_names:
            batch = batch.append_column("id", pa.repeat(stem, len(batch)))
        blank = numbers(pc.equal(batch["id"].fill_null(""), ""))
        if blank.any():
            lost = batch.select(["line", "flaw"]).filter(blank)[: _MOST_LISTED - len(unnamed)]
            for row in lost.to_pylist():
                unnamed.append(Reject(None, row["line"], row["flaw"] or "the id is empty"))
            batch, nameless = batch.filter(~blank), nameless + int(blank.sum())
        for role in set(TIME_ROLES) & set(batch.column_names):
            clues |= find_clues(single(batch[role]), clues)
            offsets |= find_offsets(single(batch[role]))
        if len(batch):
            keep(batch)
            rows += len(batch)
    if nameless >= _MOST_LISTED or (nameless > 1 and nameless * 3 >= rows):
        raise BadInput(f"{nameless:,} rows have no id; write it in every row", unnamed[0].line)
    if unnamed:
        table.notes.add(
            f"line {unnamed[0].line} has no id, so a record of this file may lack an event"
        )
    dialect = settle_dialect(clues, table.decimal, Dialect(settings.decimal, settings.date_order))
    if _zone_matters(offsets, settings):
        table.notes.add(
            "timestamps with an offset were placed on the clock of UTC; "
            "name the zone in which their days begin, as in --timezone Europe/Berlin"
        )
    warnings = "; ".join(sorted(table.notes))
    return Survey(rows, table.layout, dialect, find_day_column(table.sample), warnings), unnamed
