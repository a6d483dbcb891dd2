"""JSON and JSON Lines, which may hold structures or the rows of a table."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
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
    lacks_its_structure,
    parse_entry,
    parse_json,
    quick_entry,
    structure_in,
)
from psi_pipeline.readers.crystals.optimade import page_warning
from psi_pipeline.readers.json_frames import Frame, frame_in
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode, text_lines
from psi_pipeline.readers.tables.json_rows import JsonRow, read_objects
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings

_SAMPLED_LINES = 20
_ID = re.compile(r'"id"\s*:\s*("(?:[^"\\]|\\["\\/])*"|[\w.]+)', re.I)


def _loads(text: str, exact: bool = False, make_object: Callable[..., Any] | None = None) -> Any:
    """With `exact`, numbers stay as written: ids are text, and times keep their digits."""
    try:
        if exact:
            return json.loads(text, parse_float=str, parse_int=str)
        return json.loads(text, object_pairs_hook=make_object)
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
    return bool(is_other) and structure_in(item) is None and not lacks_its_structure(item)


def _holds_structures(document: Any) -> bool:
    return any(structure_in(item) is not None for _, item in entries_in(document))


def _is_page(item: dict[str, Any]) -> bool:
    """A whole response on one line."""
    return "data" in item and structure_in(item) is None and _holds_structures(item["data"])


def _entries_of(document: Any, line: int | None = None) -> Iterator[Entry]:
    warning = page_warning(document)
    for name, item in entries_in(document):
        yield Entry(attempt(partial(parse_entry, item)), name, line, warning)


def _entries(lines: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    warning = ""
    for number, line in lines:
        if entry := quick_entry(line):
            yield Entry(Text(parse_json, line), id_in(entry), number, warning)
            continue
        _, item, flaw = _row(number, line)
        if _is_page(item):
            yield from _entries_of(item, number)
        elif _is_preamble(item):
            warning = warning or page_warning(item)
        else:
            content = BadInput(flaw) if flaw else Text(parse_json, line)
            yield Entry(content, id_in(item), number, warning)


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
        items = [row.item for row in sample]
        if any(structure_in(i) is not None or "x-optimade" in i or _is_page(i) for i in items):
            yield from _entries(chain(head, lines))
        else:
            yield read_objects((_row(*line, exact=True) for line in chain(head, lines)), settings)


def _object_of(shadowed: list[tuple[str, Any]], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of values under one name JSON keeps the last. The others are added to `shadowed`."""
    item = dict(pairs)
    if len(item) < len(pairs):
        shadowed += [(name, value) for name, value in pairs if value is not item[name]]
    return item


def _read_frame(frame: Frame, text: str, settings: Settings) -> Iterator[Entry | Table]:
    if any(structure_in(row) is not None for row in frame.rows):
        for row, label in zip(frame.rows, frame.own_labels()):
            yield Entry(attempt(partial(parse_entry, row)), id_in(row) or label)
    else:
        exact = frame_in(_loads(text, exact=True), settings) or frame
        rows = enumerate(exact.labelled_rows(settings), 1)
        yield read_objects((JsonRow(*row) for row in rows), settings)


def _read_document(source: Source, settings: Settings) -> Iterator[Entry | Table]:
    data = source.read()
    text, again = decode(data, settings.encoding), replace(source, open=lambda: io.BytesIO(data))
    shadowed: list[tuple[str, Any]] = []
    try:
        document = _loads(text, make_object=partial(_object_of, shadowed))
    except BadInput as error:
        if "Extra data" not in str(error):
            raise
        yield from _read_lines(again, settings)
        return
    if isinstance(document, dict) and {"ids", "nextid"} <= document.keys():  # ASE's own JSON
        yield from ASE_FILES.read(again, settings)
        return
    frame = frame_in(document, settings)
    if not (frame and frame.is_rearranged) and _holds_structures(document):
        yield from _entries_of(document)
    elif frame:
        yield from _read_frame(frame, text, settings)
    else:
        raise Unrelated(
            "the JSON holds no OPTIMADE, pymatgen or JARVIS structure, and no table of events"
        )
    for name, value in shadowed:
        if _holds_structures(value):
            yield Entry(BadInput("a later entry of the same JSON object has this name"), name)


JSON = Format(_read_document, (".json",))
JSON_LINES = Format(_read_lines, (".jsonl", ".ndjson"))
