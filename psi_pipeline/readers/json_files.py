"""JSON and JSON Lines, which may hold structures or the rows of a table."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.ase_files import ASE_FILES
from psi_pipeline.readers.crystals.entry import Entry, Text, attempt
from psi_pipeline.readers.crystals.json_objects import (
    entries_in,
    id_in,
    parse_json,
    parse_structure,
    structure_in,
)
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode, text_lines
from psi_pipeline.readers.tables.json_rows import JsonRow, read_objects
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings

_SAMPLED_LINES = 20
_ID = re.compile(r'"id"\s*:\s*("(?:[^"\\]|\\["\\/])*"|[\w.]+)', re.I)


def _loads(text: str, exact: bool = False) -> Any:
    """With `exact`, numbers stay as written: ids are text, and times keep their digits."""
    try:
        return json.loads(text, parse_float=str, parse_int=str) if exact else json.loads(text)
    except json.JSONDecodeError as error:
        raise BadInput(f"the JSON is broken: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise BadInput("the JSON is nested too deeply, or holds an endless number") from None


def _row(number: int, line: str, exact: bool = False) -> JsonRow:
    try:
        item = _loads(line, exact)
        if not isinstance(item, dict):
            raise BadInput("the line is not a JSON object")
        return JsonRow(number, item)
    except BadInput as error:  # save the id, so that its record is rejected whole
        match = _ID.search(line[:10_000])
        name = match and re.sub(r"\\(.)", r"\1", match[1].removeprefix('"').removesuffix('"'))
        return JsonRow(number, {"id": name} if name else {}, str(error))


def _is_preamble(item: dict[str, Any]) -> bool:
    """What OPTIMADE's JSON Lines hold besides structures."""
    is_other = {"x-optimade", "meta"} & item.keys() or item.get("type") not in (None, "structures")
    return bool(is_other) and structure_in(item) is None


def _entries(lines: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    for number, line in lines:
        _, item, flaw = _row(number, line)
        if not _is_preamble(item):
            yield Entry(BadInput(flaw) if flaw else Text(parse_json, line), id_in(item), number)


def _read_lines(source: Source, settings: Settings) -> Iterator[Entry | Table]:
    with source.open() as stream:
        every_line = enumerate(text_lines(stream, settings.encoding), 1)
        lines = ((number, line) for number, line in every_line if line.strip())
        head = list(islice(lines, _SAMPLED_LINES))
        sample = [_row(*line) for line in head]
        if not sample:
            raise BadInput("the file is empty")
        if all(row.flaw for row in sample):
            raise BadInput(str(sample[0].flaw), sample[0].line)
        if any(structure_in(row.item) is not None or "x-optimade" in row.item for row in sample):
            yield from _entries(chain(head, lines))
        else:
            yield read_objects((_row(*line, exact=True) for line in chain(head, lines)), settings)


def _read_document(source: Source, settings: Settings) -> Iterator[Entry | Table]:
    data = source.read()
    text, again = decode(data, settings.encoding), replace(source, open=lambda: io.BytesIO(data))
    try:
        document = _loads(text)
    except BadInput as error:
        if "Extra data" not in str(error):
            raise
        yield from _read_lines(again, settings)
        return
    if isinstance(document, dict) and {"ids", "nextid"} <= document.keys():  # ASE's own JSON
        yield from ASE_FILES.read(again, settings)
        return
    found = list(entries_in(document))
    if any(structure is not None for _, structure in found):
        for name, structure in found:
            yield Entry(attempt(partial(parse_structure, structure)), name)
    elif isinstance(document, list) and document and all(isinstance(row, dict) for row in document):
        rows = enumerate(_loads(text, exact=True), 1)
        yield read_objects((JsonRow(*row) for row in rows), settings)
    else:
        raise Unrelated("the JSON holds no OPTIMADE or pymatgen structure, and no list of events")


JSON = Format(_read_document, (".json",))
JSON_LINES = Format(_read_lines, (".jsonl", ".ndjson"))
