"""Tables with a crystal in each row."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import Column, numbers, packed, single
from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals import optimade
from psi_pipeline.readers.crystals.batches import ENTRIES, entry_table
from psi_pipeline.readers.crystals.bulk import UNUSUAL, Bulk, Gatherer
from psi_pipeline.readers.crystals.cif.blocks import parse_cif_cell
from psi_pipeline.readers.crystals.entry import Entry, attempt
from psi_pipeline.readers.crystals.json_objects import parse_json, parse_structure
from psi_pipeline.readers.crystals.keys import with_table_values
from psi_pipeline.readers.crystals.literals import quick_json, read_literal
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS, plain_name
from psi_pipeline.readers.tables.rows import Table, as_text
from psi_pipeline.settings import Settings

_PARSERS = {"cif": parse_cif_cell, "structure": parse_json}  # by the column that holds the text


def _entries_with(columns: dict[str, Column]) -> pa.Table:
    absent = {field.name: pa.nulls(len(columns["id"]), field.type) for field in ENTRIES}
    return pa.table(absent | columns).cast(ENTRIES)


def _of_texts(batch: pa.Table, role: str) -> pa.Table:
    columns = {
        **{name: batch[name] for name in ("id", "is_own_id", "line", "flaw")},
        "warnings": pa.repeat("", len(batch)),
        "parser": pa.repeat(_PARSERS[role].__name__, len(batch)),
        "text": as_text(single(batch[role])),
    }
    if batch["flaw"].null_count < len(batch):
        columns["text"] = pc.if_else(batch["flaw"].is_valid(), "", columns["text"])
    return _entries_with(columns)


def _one_by_one(batch: pa.Table) -> pa.Table:
    entries = []
    for row in batch.to_pylist():
        content = BadInput(row["flaw"]) if row["flaw"] else attempt(partial(parse_structure, row))
        entries.append(
            Entry(content, row["id"] if row["is_own_id"] else None, row["line"], made_id=row["id"])
        )
    return entry_table(entries)


def _decoded(text: str | None) -> Any:
    """Text that cannot be decoded stays text, which no usual entry has."""
    with suppress(ValueError):
        return quick_json(text or "null")
    with suppress(BadInput):
        return read_literal(text or "", "")
    return text


def _values(name: str, column: pa.Array) -> list[Any]:
    if not (column.type in (pa.string(), pa.large_string()) and optimade.is_literal(name)):
        return column.to_pylist()
    distinct = column.dictionary_encode(null_encoding="encode")
    values = list(map(_decoded, distinct.dictionary.to_pylist()))
    return [values[i] for i in numbers(distinct.indices).tolist()]


def _usual_rows(batch: pa.Table) -> Bulk:
    names = [name for name in OPTIMADE_COLUMNS if name in batch.column_names]
    columns, gatherer = [_values(name, single(batch[name])) for name in names], Gatherer()
    for row, (flaw, *cells) in enumerate(zip(batch["flaw"].to_pylist(), *columns)):
        with suppress(*UNUSUAL):
            if not flaw and (crystal := optimade.flat(dict(zip(names, cells)))):
                gatherer.add(row, crystal)
    return gatherer.checked()


def _of_columns(batch: pa.Table) -> pa.Table:
    """OPTIMADE's attributes, a column for each."""
    rows, (cells, offsets, fractional, species), _ = _usual_rows(batch)
    usual = {
        **{name: batch[name].take(rows) for name in ("id", "is_own_id", "line")},
        "warnings": pa.repeat("", len(rows)),
        "is_sheet": pa.repeat(False, len(rows)),
        "cell": packed(np.arange(len(rows) + 1), cells),
        "fractional": packed(offsets, fractional),
        "species": packed(offsets, species),
    }
    others = np.setdiff1d(np.arange(len(batch)), rows)
    both = pa.concat_tables([_entries_with(usual), _one_by_one(batch.take(others))])
    return both.take(np.argsort(np.concatenate([rows, others])))


def _require_structures(table: Table, first: pa.Table) -> None:
    """A column named `atoms` more often counts them than holds JARVIS's structures."""
    heading = table.layout.header[table.layout.columns["structure"][0]]
    if plain_name(heading) == "atoms":
        texts = as_text(single(first["structure"]))
        if not pc.any(pc.match_substring(texts, "lattice_mat")).as_py():
            raise Unrelated(f"the column {heading!r} holds no JARVIS structures")


def _has_named_rows(first: pa.Table) -> bool:
    """pandas writes its index under no heading. One that is not a row's number is an id."""
    if "index" not in first.column_names:
        return False
    return not pc.all(pc.utf8_is_decimal(as_text(single(first["index"]))), min_count=0).as_py()


def entry_batches(table: Table, settings: Settings) -> Iterator[pa.Table]:
    """With the columns of ENTRIES. Without an id, a row takes its number, from 0."""
    rows, has_named_rows = 0, False
    for batch in table.batches:
        if not rows and len(batch) and table.layout.kind == "structure":
            _require_structures(table, batch)
            has_named_rows = _has_named_rows(batch)
        if has_named_rows:
            batch = batch.append_column("id", as_text(single(batch["index"])))
        batch = batch.append_column("is_own_id", pa.repeat("id" in batch.column_names, len(batch)))
        if "id" in batch.column_names:
            ids, batch = batch["id"].fill_null(""), batch.drop_columns("id")
        else:
            ids = pa.array(np.arange(rows, rows + len(batch))).cast(pa.string())
        batch, rows = batch.append_column("id", ids), rows + len(batch)
        kind = table.layout.kind
        entries = _of_texts(batch, kind) if kind in _PARSERS else _of_columns(batch)
        yield with_table_values(entries, batch, settings)
