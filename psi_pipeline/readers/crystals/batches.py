"""Entries as the columns of an Arrow table, and from there to structures."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, offsets_of, single, unpacked
from psi_pipeline.crystals.model import Structures
from psi_pipeline.crystals.sheets import Flags
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.kernels import Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.crystals.cif.plain import read_plain
from psi_pipeline.readers.crystals.entry import PARSERS, Entry, Parsed, Text
from psi_pipeline.readers.crystals.keys import needs_keys
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.settings import Settings

# A row has a `flaw`; or a `parser` and its `text`; or else the columns from `keys` on.
ENTRIES = pa.schema(
    {
        "id": pa.string(),
        "is_own_id": pa.bool_(),
        "line": pa.int64(),
        "warnings": pa.string(),
        "values": pa.list_(pa.string()),  # of a table's columns, for `settings.key_names`
        "flaw": pa.string(),
        "parser": pa.string(),
        "text": pa.large_string(),
        "keys": pa.string(),  # JSON
        "is_sheet": pa.bool_(),
        "cell": pa.large_binary(),
        "fractional": pa.large_binary(),
        "species": pa.large_binary(),
        "mixtures": pa.string(),  # a SpeciesBook; null if no site is disordered
    }
)


class ParsedBatch(NamedTuple):
    """Crystals in no particular order. A table's cell with several CIF blocks gives several."""

    structures: Structures
    book: SpeciesBook
    rows: Ints  # each crystal's row of the batch
    warnings: dict[int, str]  # by crystal, from parsing
    keys: dict[int, Mapping[str, Any]]  # by crystal
    rejects: dict[int, Reject]  # by row
    is_sheet: Flags  # by crystal, as in Parsed


def _cells_of(entry: Entry) -> dict[str, Any]:
    content, name = entry.content, entry.made_id if entry.id is None else entry.id
    about = {"id": storable(str(name)), "is_own_id": entry.id is not None, "line": entry.line}
    if isinstance(content, BadInput):
        return about | {"flaw": storable(str(content))}
    if isinstance(content, Text):
        parser = content.parse.__name__
        return about | {"warnings": entry.warning, "parser": parser, "text": content.text}
    return about | {
        "warnings": storable("; ".join(filter(None, (*content.warnings, entry.warning)))),
        **{name: values.tobytes() for name, values in content.structure._asdict().items()},
        "keys": json.dumps(content.keys, default=str) if content.keys else None,
        "is_sheet": content.is_sheet,
        "mixtures": content.book.as_json(),
    }


def entry_table(entries: Sequence[Entry]) -> pa.Table:
    return pa.Table.from_pylist(list(map(_cells_of, entries)), ENTRIES)


def entry_bytes(entry: Entry) -> int:
    """About what it would take as text, which is the measure of a partition."""
    if isinstance(entry.content, Parsed):
        return 200 + 64 * len(entry.content.structure.species)
    return len(entry.content.text) if isinstance(entry.content, Text) else 0


def _already_parsed(batch: pa.Table, book: SpeciesBook) -> Structures:
    for mixtures in pc.unique(batch["mixtures"].drop_null()).to_pylist():
        book.update(SpeciesBook.from_json(mixtures))
    return Structures(
        unpacked(batch["cell"], np.float64, 3, 3)[1],
        *unpacked(batch["fractional"], np.float64, 3),
        unpacked(batch["species"], np.int64)[1],
    )


def _parse_row(batch: pa.Table, row: int, settings: Settings) -> list[Parsed]:
    if flaw := batch["flaw"][row].as_py():
        raise BadInput(flaw)
    if not (text := batch["text"][row].as_py() or "").strip():
        raise BadInput("the cell that should hold the structure is empty")
    with np.errstate(all="ignore"):
        return PARSERS[batch["parser"][row].as_py()](text, settings)


def _reject(batch: pa.Table, row: int, error: Exception) -> Reject:
    name, line = batch["id"][row].as_py(), batch["line"][row].as_py()
    if not isinstance(error, BadInput):
        return Reject(name, line, storable(f"it cannot be read: {brief(error)}"))
    return Reject(name, (line or 1) + error.line - 1 if error.line else line, storable(str(error)))


def parse_batch(batch: pa.Table, settings: Settings) -> ParsedBatch:
    """`batch` has the columns of ENTRIES. Plain CIFs take a compiled path."""
    book, is_parsed = SpeciesBook(), numbers(batch["cell"].is_valid())
    ready = _already_parsed(batch.select(ENTRIES.names[-4:]).filter(is_parsed), book)
    texts = single(batch["text"])
    if needs_keys(batch, settings):  # the compiled path reads no keys
        texts = pa.nulls(len(batch), texts.type)
    plain = read_plain(texts)
    sizes = np.diff(plain.offsets)
    plain = plain._replace(cells=plain.cells[sizes > 0], offsets=offsets_of(sizes[sizes > 0]))
    rows = [*np.flatnonzero(is_parsed).tolist(), *np.flatnonzero(sizes).tolist()]
    stored_keys = enumerate(batch["keys"].filter(is_parsed).to_pylist())
    keys = {i: json.loads(text) for i, text in stored_keys if text}
    is_sheet = np.zeros(len(rows), bool)
    is_sheet[: len(ready.cells)] = numbers(batch["is_sheet"].filter(is_parsed))
    others, warnings, rejects = [], {}, {}
    for row in np.flatnonzero(~is_parsed & (sizes == 0)).tolist():
        try:
            found = _parse_row(batch, row, settings)
        except Exception as error:  # one strange record must not cost the batch
            rejects[row] = _reject(batch, row, error)
            continue
        for parsed in found:
            if parsed.warnings:
                warnings[len(rows)] = storable("; ".join(parsed.warnings))
            if parsed.keys:
                keys[len(rows)] = parsed.keys
            book.update(parsed.book)
            others.append(parsed)
            rows.append(row)
    structures = Structures.joined([ready, plain, Structures.of([p.structure for p in others])])
    is_sheet = np.append(is_sheet, np.array([p.is_sheet for p in others], bool))
    return ParsedBatch(
        structures, book, np.array(rows, np.int64), warnings, keys, rejects, is_sheet
    )
