"""One pass over an event table, for what only the whole table can settle."""

import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events import rosters
from psi_pipeline.readers.events.clues import UTC, Clues
from psi_pipeline.readers.events.spellings import Dialect
from psi_pipeline.readers.events.values import measurements, read_values, suggested_condition
from psi_pipeline.readers.tables.columns import WEEKDAY_ROLES, Layout
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.readers.tables.weekdays import find_day_column
from psi_pipeline.settings import Settings

_MOST_LISTED = 1000  # rows without an id that are rejected one by one


@dataclass(frozen=True)
class Survey:
    """All that is needed to read any one record from its own rows."""

    rows: int
    layout: Layout
    dialect: Dialect
    day_column: str | None  # an unused column that holds dates or weekdays
    is_roster: bool  # it had a column for each weekday, so its period is a week
    warnings: str  # for every record of the table


def _ask_for_condition(table: Table, batch: pa.Table, settings: Settings) -> BadInput:
    layout, options = table.layout, []
    for role in ("id", "start", "value"):
        if names := "+".join(layout.header[i].strip() for i in layout.columns.get(role, ())):
            options.append(f"--column {shlex.quote(f'{role}={names}')}")
    options.append(suggested_condition(single(batch["value"])))
    is_dated = not pc.any(pc.is_finite(measurements(single(batch["start"])[:9], None))).as_py()
    if not settings.period:
        options.append("--period 1d --split" if is_dated else "--period auto")
    return (BadInput if settings.columns else Unrelated)(
        "its rows look like states or samples, which need a condition to become events, "
        f"as in: {' '.join(options)}"
    )


def _batches(table: Table, stem: str, settings: Settings) -> Iterator[pa.Table]:
    """With an id in each row, and a start."""
    for number, batch in enumerate(batch for batch in table.batches if len(batch)):
        if "value" in batch.column_names and not settings.has_condition:
            raise _ask_for_condition(table, batch, settings)
        if table.layout.is_roster:
            batch = rosters.in_rows(batch, number == 0)
        yield (
            batch
            if "id" in batch.column_names
            else batch.append_column("id", pa.repeat(stem, len(batch)))
        )


def _zone_matters(offsets: set[str], settings: Settings) -> bool:
    """One offset throughout is only a shift, which is harmless until times of day count."""
    if settings.has_timezone or offsets <= {UTC}:
        return False
    is_placed = settings.split or settings.max_shift or settings.since or settings.until
    return bool(is_placed) or len(offsets) > 1


def _warnings(
    table: Table, clues: Clues, meets_condition: bool, settings: Settings
) -> Iterator[str]:
    if _zone_matters(clues.offsets, settings):
        yield (
            "timestamps with an offset were placed on the clock of UTC; "
            "name the zone in which their days begin, as in --timezone Europe/Berlin"
        )
    if settings.max_shift and (monday := clues.guessed_monday()) is not None:
        yield f"numbered weekdays were read with Monday as {monday}; write their names if it is not"
    for name, cells in table.sample.items() if table.layout.is_roster else ():
        if rosters.holds_shifts(cells):
            yield f"the hours in the column {name!r} were left out: a roster has each weekday once"
            break
    if "value" not in table.layout.columns:
        return
    if not meets_condition:
        yield "no row of the table meets --active, --above or --below"
    for name, values in table.sample.items() if "id" not in table.layout.columns else ():
        is_text = not all(value[-1:].isdigit() and value[0] in "+-.0123456789" for value in values)
        if is_text and 1 < len(set(values)) <= len(values) / 2:
            yield f"all rows were read as one series; if they are not, add --column id={name}"
            return


def _as_rows(layout: Layout) -> Layout:
    """A roster's layout, once it has been turned into rows."""
    columns = {role: found for role, found in layout.columns.items() if role not in WEEKDAY_ROLES}
    return replace(layout, columns=columns | {"start": (), "end": ()})


def survey_table(
    table: Table, stem: str, settings: Settings, keep: Callable[[pa.Table], None]
) -> tuple[Survey, list[Reject]]:
    """Hands `keep` the rows that have an id; in a table without ids, that is `stem`."""
    clues, unnamed, rows, nameless, meets_condition = Clues(settings), list[Reject](), 0, 0, False
    for batch in _batches(table, stem, settings):
        blank = numbers(pc.equal(batch["id"].fill_null(""), ""))
        if blank.any():
            lost = batch.select(["line", "flaw"]).filter(blank)[: _MOST_LISTED - len(unnamed)]
            for row in lost.to_pylist():
                unnamed.append(Reject(None, row["line"], row["flaw"] or "the id is empty"))
            batch, nameless = batch.filter(~blank), nameless + int(blank.sum())
        clues.look_at(batch)
        if "value" in batch.column_names and not meets_condition:
            decimal = clues.dialect(table.decimal).decimal
            meets_condition = bool(
                read_values(single(batch["value"]), decimal, settings).meets.any()
            )
        if len(batch):
            keep(batch)
            rows += len(batch)
    if nameless >= _MOST_LISTED or (nameless > 1 and nameless * 3 >= rows):
        raise BadInput(f"{nameless:,} rows have no id; write it in every row", unnamed[0].line)
    if unnamed:
        table.notes.add(
            f"line {unnamed[0].line} has no id, so a record of this file may lack an event"
        )
    survey = Survey(
        rows=rows,
        layout=_as_rows(table.layout) if table.layout.is_roster else table.layout,
        dialect=clues.dialect(table.decimal),
        is_roster=table.layout.is_roster,
        day_column=find_day_column(table.sample),
        warnings="; ".join(
            sorted({*table.notes, *_warnings(table, clues, meets_condition, settings)})
        ),
    )
    return survey, unnamed
