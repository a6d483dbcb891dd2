"""The fate of each crystal that is read again, and the kept ones as they were given."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, with_column
from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.ledger import DUPLICATE, REJECTED, Ledger
from psi_pipeline.exporting.reading import CrystalRows, File, FileEntry
from psi_pipeline.kernels import Array, Ints
from psi_pipeline.pipeline.records import Place, crystal_records
from psi_pipeline.readers.crystals.batches import entry_table
from psi_pipeline.readers.crystals.entry import PARSERS, Parsed, Text
from psi_pipeline.readers.crystals.json_objects import parse_structure
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS
from psi_pipeline.readers.tables.rows import cell_text
from psi_pipeline.settings import Settings


class Given(NamedTuple):
    """An entry as its source has it."""

    source: str
    content: Any  # as in an `Entry`
    file: File | None = None  # if that holds nothing else
    columns: Mapping[str, Any] | None = None  # the other cells of its row


class Kept(NamedTuple):
    given: Given
    id: str
    copies: int
    parsed: Parsed

    @property
    def keys(self) -> dict[str, Any]:
        return {**(self.parsed.keys or {}), **(self.given.columns or {})}


class Rejected(NamedTuple):
    given: Given
    id: str


class Judged(NamedTuple):
    """For each record or reject, in the order of the entries. A cell may hold several."""

    entries: Ints
    ids: list[str]
    fates: Array


def judge(entries: pa.Table, sources: Sequence[str], ledger: Ledger, settings: Settings) -> Judged:
    """`entries` has the columns of ENTRIES."""
    placed = with_column(Place("").of_entries(entries), "source", pa.array(sources, pa.string()))
    rows, ids, fates = np.empty(0, np.int64), list[str](), np.empty(0, np.int32)
    if len(entries) and (records := crystal_records(placed, settings).records) is not None:
        rows, ids = numbers(records["position"]), records["id"].to_pylist()
        fates = ledger.fates_of(records)
    rejected = np.setdiff1d(np.arange(len(entries)), rows)
    rows, fates = np.append(rows, rejected), np.append(fates, np.full(len(rejected), REJECTED))
    ids += entries["id"].take(rejected).to_pylist()
    order = np.argsort(rows, kind="stable")
    return Judged(rows[order], [ids[i] for i in order.tolist()], fates[order])


def parsed_of(content: Any, settings: Settings) -> list[Parsed]:
    if not isinstance(content, Text):
        return [content]
    with np.errstate(all="ignore"):
        return content.parse(content.text, settings)


def staying(
    judged: Judged, given_at: Callable[[int], Given], settings: Settings
) -> Iterator[Kept | Rejected]:
    by_entry = defaultdict(list)
    for entry, name, fate in zip(judged.entries.tolist(), judged.ids, judged.fates.tolist()):
        by_entry[entry].append((name, fate))
    for entry, records in by_entry.items():
        if all(fate == DUPLICATE for _, fate in records):
            continue
        given, (first_id, first_fate) = given_at(entry), records[0]
        if first_fate == REJECTED:
            yield Rejected(given, first_id)
            continue
        crystals = parsed_of(given.content, settings)
        if len(crystals) != len(records):
            raise PsiError(
                f"{given.source}: the cell of {first_id!r} holds both usable and rejected "
                "crystals; export to .csv or .parquet"
            )
        for (name, fate), parsed in zip(records, crystals):
            if fate != DUPLICATE:
                alone = given if len(records) == 1 else given._replace(content=parsed)
                yield Kept(alone, name, fate, parsed)


def staying_of_files(
    found: Sequence[FileEntry], ledger: Ledger, settings: Settings
) -> Iterator[Kept | Rejected]:
    entries = entry_table([each.entry for each in found])
    judged = judge(entries, [each.source for each in found], ledger, settings)
    given = [Given(each.source, each.entry.content, each.file) for each in found]
    return staying(judged, given.__getitem__, settings)


def _other_columns(found: CrystalRows) -> list[dict[str, Any]]:
    """For each row, its filled cells but those of the structure itself."""
    roles, rows = found.table.layout.columns, list[dict[str, Any]]()
    taken = {i for role in ("cif", "structure", *OPTIMADE_COLUMNS) for i in roles.get(role, ())}
    for cells in found.table.cells_at(numbers(found.entries["line"])):
        piece: list[dict[str, Any]] = [{} for _ in range(len(cells))]
        for i in sorted(set(range(cells.num_columns)) - taken):
            for row, value in zip(piece, cells.column(i).to_pylist()):
                name = cells.column_names[i].strip() or "index"
                if cell_text(value):
                    is_plain = isinstance(value, int | float)
                    row[f"{name}_{i}" if name in row else name] = (
                        value if is_plain else cell_text(value)
                    )
        rows += piece
    return rows


def _given_row(
    found: CrystalRows, columns: list[dict[str, Any]], judged: Judged, row: int
) -> Given:
    content: Any = None
    if parser := found.entries["parser"][row].as_py():
        content = Text(PARSERS[parser], found.entries["text"][row].as_py() or "")
    elif judged.fates[np.searchsorted(judged.entries, row)] != REJECTED:
        content = parse_structure(found.by_role.slice(row, 1).to_pylist()[0])
    return Given(found.table.source, content, columns=columns[row])


def staying_of_rows(
    found: CrystalRows, judged: Judged, settings: Settings
) -> Iterator[Kept | Rejected]:
    return staying(judged, partial(_given_row, found, _other_columns(found), judged), settings)
