"""Entries as the columns of an Arrow table, and from there to structures."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter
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
from psi_pipeline.readers.crystals.bulk import BULK_PARSERS, Bulk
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
_to_json = json.JSONEncoder(default=str).encode


class ParsedBatch(NamedTuple):
    """Crystals in no particular order. A table's cell with several CIF blocks gives several."""

    structures: Structures
    book: SpeciesBook
    rows: Ints  # each crystal's row of the batch
    warnings: dict[int, str]  # by crystal, from parsing
    keys: dict[int, Mapping[str, Any]]  # by crystal
    rejects: dict[int, Reject]  # by row
    is_sheet: Flags  # by crystal, as in Parsed


def _of_kind(contents: Sequence[Any], kind: type, cell_of: Callable[[Any], Any]) -> list[Any]:
    return [cell_of(content) if isinstance(content, kind) else None for content in contents]


def _warnings_of(entry: Entry) -> str | None:
    if isinstance(entry.content, Parsed):
        return storable("; ".join(filter(None, (*entry.content.warnings, entry.warning))))
    return entry.warning if isinstance(entry.content, Text) else None


def entry_table(entries: Sequence[Entry]) -> pa.Table:
    of_kind = partial(_of_kind, [entry.content for entry in entries])
    columns = {
        "id": [storable(str(each.made_id if each.id is None else each.id)) for each in entries],
        "is_own_id": [entry.id is not None for entry in entries],
        "line": [entry.line for entry in entries],
        "warnings": list(map(_warnings_of, entries)),
        "values": [None] * len(entries),
        "flaw": of_kind(BadInput, lambda error: storable(str(error))),
        "parser": of_kind(Text, attrgetter("parse.__name__")),
        "text": of_kind(Text, attrgetter("text")),
        "keys": of_kind(Parsed, lambda parsed: _to_json(parsed.keys) if parsed.keys else None),
        "is_sheet": of_kind(Parsed, attrgetter("is_sheet")),
        "cell": of_kind(Parsed, lambda parsed: parsed.structure.cell.tobytes()),
        "fractional": of_kind(Parsed, lambda parsed: parsed.structure.fractional.tobytes()),
        "species": of_kind(Parsed, lambda parsed: parsed.structure.species.tobytes()),
        "mixtures": of_kind(Parsed, lambda parsed: parsed.book.as_json()),
    }
    return pa.table(columns, schema=ENTRIES)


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


def _in_bulk(batch: pa.Table, is_wanted: Flags) -> Iterator[Bulk]:
    is_wanted = is_wanted & numbers(batch["flaw"].is_null())
    for name, parse in BULK_PARSERS.items():
        has_parser = numbers(pc.equal(batch["parser"], name).fill_null(False))
        if len(rows := np.flatnonzero(is_wanted & has_parser)):
            found = parse(single(batch["text"].take(rows)))
            yield found._replace(rows=rows[found.rows])


def parse_batch(batch: pa.Table, settings: Settings) -> ParsedBatch:
    """`batch` has the columns of ENTRIES. Plain CIFs take a compiled path; see also bulk.py."""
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
    is_left, usual = ~is_parsed & (sizes == 0), list[Structures]()
    for bulk in _in_bulk(batch, is_left):
        keys |= {i: own for i, own in enumerate(bulk.keys, len(rows)) if own}
        rows += bulk.rows.tolist()
        usual.append(bulk.structures)
        is_left[bulk.rows] = False
    is_sheet = np.zeros(len(rows), bool)
    is_sheet[: len(ready.cells)] = numbers(batch["is_sheet"].filter(is_parsed))
    others, warnings, rejects = [], {}, {}
    for row in np.flatnonzero(is_left).tolist():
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
    unusual = Structures.of([parsed.structure for parsed in others])
    structures = Structures.joined([ready, plain, *usual, unusual])
    is_sheet = np.append(is_sheet, np.array([p.is_sheet for p in others], bool))
    return ParsedBatch(
        structures, book, np.array(rows, np.int64), warnings, keys, rejects, is_sheet
    )
