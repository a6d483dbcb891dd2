"""Turn a source into items: crystals still as text, event tables, and rejects."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.ase_files import Frame, read_frames
from psi_pipeline.readers.crystals.cif.sites import split_blocks
from psi_pipeline.readers.crystals.json_objects import entries_in, id_in, structure_in
from psi_pipeline.readers.sources.names import stem_of
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode, storable, text_lines
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS, Unrelated
from psi_pipeline.readers.tables.delimited import read_delimited
from psi_pipeline.readers.tables.rows import Table, as_text
from psi_pipeline.readers.tables.workbook import read_objects, read_parquet, read_workbook
from psi_pipeline.settings import Settings

# How a crystal is written. FLAWED holds the reason why it could not be.
CIF_BLOCK, CIF_CELL, JSON, FLAWED = range(4)
TEXTS = pa.schema(
    [
        ("id", pa.string()),
        ("line", pa.int64()),
        ("form", pa.int8()),
        ("text", pa.large_string()),
        ("note", pa.string()),
    ]
)


class Text(NamedTuple):
    """A row of TEXTS."""

    id: str
    line: int | None
    form: int
    text: str
    note: str = ""


Item = Text | Table


def _frames(frames: Iterable[Frame], stem: str) -> Iterator[Text]:
    """A lone structure takes the file's stem for its id; several take their numbers, from 0."""
    stream, held = iter(frames), list[Frame]()
    failure = None
    try:
        held.extend(islice(stream, 2))
    except BadInput as error:
        failure = error
    lone = len(held) == 1 and not failure
    for number, (own, line, entry, note) in enumerate(chain(held, stream)):
        name = storable(own if own is not None else stem if lone else str(number))
        if isinstance(entry, BadInput):
            yield Text(name, line, FLAWED, storable(str(entry)))
        else:
            yield Text(name, line, JSON, json.dumps(entry), note)
    if failure:
        raise failure
    if not held:
        raise BadInput("it holds no structures")


def _loads(text: str, exact: bool = False) -> Any:
    """With `exact`, numbers stay as written: ids are text, and times keep their digits."""
    try:
        return json.loads(text, parse_float=str, parse_int=str) if exact else json.loads(text)
    except json.JSONDecodeError as error:
        raise BadInput(f"the JSON is broken: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise BadInput("the JSON is nested too deeply, or holds an endless number") from None


_NOT_A_STRUCTURE = "this entry is neither an OPTIMADE nor a pymatgen structure"


def _json(source: Source, settings: Settings) -> Iterator[Item]:
    data = source.read()
    text, again = decode(data, settings.encoding), replace(source, open=lambda: io.BytesIO(data))
    try:
        document = _loads(text)
    except BadInput as error:
        if "Extra data" not in str(error):
            raise
        yield from _json_lines(again, settings)
        return
    if isinstance(document, dict) and {"ids", "nextid"} <= document.keys():  # ASE's own JSON
        yield from _frames(read_frames(again, settings.encoding), stem_of(source.label))
        return
    entries = list(entries_in(document))
    if any(entry is not None for _, entry in entries):
        frames = (
            (own, None, BadInput(_NOT_A_STRUCTURE) if e is None else e, "") for own, e in entries
        )
        yield from _frames(frames, stem_of(source.label))
    elif isinstance(document, list) and document and all(isinstance(row, dict) for row in document):
        rows = enumerate(_loads(text, exact=True), 1)
        yield read_objects(((number, row, None) for number, row in rows), settings)
    else:
        raise Unrelated("the JSON holds no OPTIMADE or pymatgen structure, and no list of events")


def _json_lines(source: Source, settings: Settings) -> Iterator[Item]:
    def objects(
        lines: Iterable[tuple[int, str]], exact: bool
    ) -> Iterator[tuple[int, Any, str | None]]:
        for number, line in lines:
            try:
                item = _loads(line, exact)
                if not isinstance(item, dict):
                    raise BadInput("the line is not a JSON object")
                yield number, item, None
            except BadInput as error:  # save the id, so that its record is rejected whole
                match = re.search(
                    r'"id"\s*:\s*("(?:[^"\\]|\\["\\/])*"|[\w.]+)', line[:10_000], re.I
                )
                name = match and re.sub(
                    r"\\(.)", r"\1", match[1].removeprefix('"').removesuffix('"')
                )
                yield number, {"id": name} if name else {}, str(error)

    def frames(lines: Iterable[tuple[int, str]]) -> Iterator[Frame]:
        for number, item, flaw in objects(lines, exact=False):
            entry = None if flaw else structure_in(item)
            is_preamble = {"x-optimade", "meta"} & item.keys() or item.get("type") not in (
                None,
                "structures",
            )
            if entry is not None or not is_preamble:
                yield (
                    id_in(item),
                    number,
                    BadInput(flaw or _NOT_A_STRUCTURE) if entry is None else entry,
                    "",
                )

    with source.open() as stream:
        lines = (
            pair for pair in enumerate(text_lines(stream, settings.encoding), 1) if pair[1].strip()
        )
        head = list(islice(lines, 20))
        sample = list(objects(head, exact=False))
        if all(flaw for _, _, flaw in sample):
            raise BadInput(
                sample[0][2] or "" if sample else "the file is empty", head[0][0] if head else None
            )
        if any(structure_in(item) is not None or "x-optimade" in item for _, item, _ in sample):
            yield from _frames(frames(chain(head, lines)), stem_of(source.label))
        else:
            yield read_objects(objects(chain(head, lines), exact=True), settings)


def _sniffed(source: Source, settings: Settings) -> Iterator[Item]:
    """For a file whose name says nothing."""
    with source.local_path() as path:
        with open(path, "rb") as file:
            head = file.read(2**16).replace(b"\0", b"")
        plain = replace(source, path=path, open=lambda: open(path, "rb"))  # noqa: SIM115
        if re.search(rb"(?mi)^\W*data_", head) and b"_cell" in head.lower():
            yield from items_of(replace(plain, format="cif"), settings)
            return
        with plain.open() as stream:
            try:
                table = read_delimited(stream, settings)
            except Unrelated:
                pass
            else:
                yield table
                return
        yield from items_of(replace(plain, format="ase"), settings)


def items_of(source: Source, settings: Settings) -> Iterator[Item]:
    """Read a table's batches before asking for the next item: its file closes then."""
    match source.format:
        case "cif":
            blocks, notes = split_blocks(decode(source.read(), settings.encoding))
            for block in blocks:
                name = block.name if len(blocks) > 1 else stem_of(source.label)
                yield Text(name, block.line, CIF_BLOCK, block.text, "; ".join(notes))
        case "delimited":
            with source.open() as stream:
                yield read_delimited(stream, settings)
        case "parquet":
            with source.local_path() as path:
                yield read_parquet(path, settings)
        case "xlsx":
            yield from read_workbook(source.read(), settings)
        case "xls":
            raise BadInput("this kind of spreadsheet is not read; save it as .xlsx or .csv")
        case "json":
            yield from _json(source, settings)
        case "jsonl":
            yield from _json_lines(source, settings)
        case None:
            yield from _sniffed(source, settings)
        case _:
            yield from _frames(read_frames(source, settings.encoding), stem_of(source.label))


def texts_of_batch(batch: pa.Table, kind: str, rows_before: int) -> pa.Table:
    """The rows of a table of crystals as TEXTS. Without an id, a row takes its number, from 0."""
    count = len(batch)
    if kind == "cif":
        form, text = CIF_CELL, single(batch["cif"])
    elif kind == "structure":
        form, text = JSON, as_text(single(batch["structure"]))
    else:
        entries = batch.select([name for name in OPTIMADE_COLUMNS if name in batch.column_names])
        form, text = (
            JSON,
            pa.array([json.dumps(row, default=str) for row in entries.to_pylist()], pa.string()),
        )
    flaws, ids = single(batch["flaw"]), single(batch["id"]) if "id" in batch.column_names else None
    if flaws.null_count < count:
        text = pc.coalesce(flaws, text)
    if ids is None:
        ids = pa.array(np.arange(rows_before, rows_before + count)).cast(pa.string())
    forms = np.where(numbers(flaws.is_valid()), FLAWED, form).astype(np.int8)
    columns = [ids.fill_null(""), batch["line"], forms, text.fill_null(""), pa.repeat("", count)]
    return pa.table(columns, names=TEXTS.names).cast(TEXTS)
