"""Parse a batch of crystals that are still text."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, offsets_of, single
from psi_pipeline.crystals.model import Structure, Structures
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.kernels import Array
from psi_pipeline.readers.crystals.cif.plain import read_plain
from psi_pipeline.readers.crystals.cif.sites import read_block, split_blocks
from psi_pipeline.readers.crystals.json_objects import read_entry
from psi_pipeline.readers.registry import CIF_BLOCK, CIF_CELL, FLAWED


class Parsed(NamedTuple):
    """Crystals in no particular order. A table's cell with several blocks gives several."""

    structures: Structures
    rows: Array  # each crystal's row of the batch
    warnings: dict[int, str]  # by crystal
    rejects: list[tuple[int, int | None, str]]  # row, line, reason


def _read(text: str, form: int, book: SpeciesBook) -> Iterator[tuple[Structure, list[str]]]:
    if form == FLAWED:
        raise BadInput(text)
    if not text.strip():
        raise BadInput("the cell that should hold the structure is empty")
    if form == CIF_BLOCK:
        yield read_block(text, book)
    elif form == CIF_CELL:
        text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        blocks, notes = split_blocks(text if "\n" in text.strip() else text.replace("\\n", "\n"))
        for block in blocks:
            structure, warnings = read_block(block.text, book)
            yield structure, warnings + notes
    else:
        yield read_entry(json.loads(text), book)


def parse_texts(batch: pa.Table, book: SpeciesBook) -> Parsed:
    """`batch` has the columns of `items.TEXTS`."""
    texts, forms = single(batch["text"]), numbers(batch["form"])
    plain = read_plain(texts)
    sizes = np.diff(plain.offsets)
    found = np.flatnonzero(sizes)
    others, rows, warnings, rejects = list[Structure](), [], {}, []
    for row in np.flatnonzero(sizes == 0).tolist():
        try:
            with np.errstate(all="ignore"):
                results = list(_read(texts[row].as_py(), forms[row], book))
        except Exception as error:  # one strange record must not cost the batch
            line = batch["line"][row].as_py()
            if isinstance(error, BadInput) and error.line and forms[row] == CIF_BLOCK:
                line += error.line - 1
            reason = (
                str(error) if isinstance(error, BadInput) else f"it cannot be read: {brief(error)}"
            )
            rejects.append((row, line, reason))
            continue
        for structure, notes in results:
            if notes:
                warnings[len(found) + len(others)] = "; ".join(notes)
            others.append(structure)
            rows.append(row)
    rest = Structures.of(others)
    structures = Structures(
        np.concatenate([plain.cells[found], rest.cells]),
        offsets_of(np.concatenate([sizes[found], np.diff(rest.offsets)])),
        np.concatenate([plain.fractional, rest.fractional]),
        np.concatenate([plain.species, rest.species]),
    )
    return Parsed(structures, np.concatenate([found, np.array(rows, np.int64)]), warnings, rejects)
