"""The usual rows of ASE's SQLite databases, straight from their blobs. See bulk.py."""

import re
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.species import SYMBOLS, SpeciesBook
from psi_pipeline.readers.crystals.bulk import UNUSUAL, Flat, Gatherer
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.literals import quick_json, require_exact

_ROWS_AT_ONCE = 1000
_VERSIONS = (8, 9)  # of ASE's schema
_PERIODIC = 0b111
_NO_ARRAYS = (8).to_bytes(8, "little")  # `data` starts with the offset of its JSON
_ELEMENTS = frozenset(range(1, len(SYMBOLS)))
_is_plain_name = re.compile("[A-Za-z]").match  # ASE makes numbers of some others, or objects
_SCALARS = frozenset((str, int, float, bool))


class _Row(NamedTuple):
    id: int
    unique_id: str
    numbers: bytes
    positions: bytes
    cell: bytes
    pbc: int
    tags: bytes | None
    energy: float | None
    key_value_pairs: str
    data: bytes


def has_usual_schema(connection: sqlite3.Connection) -> bool:
    try:
        facts = dict(connection.execute("SELECT name, value FROM information"))
        is_known = int(facts["version"]) in _VERSIONS
    except (sqlite3.Error, *UNUSUAL):
        return False
    return is_known and "external_table_name" not in facts and np.little_endian


@cache
def _reserved_names() -> frozenset[str]:
    """ASE gives the row's own value for a key of such a name."""
    from ase.db.core import reserved_keys
    from ase.db.row import AtomsRow

    return frozenset((*reserved_keys, *dir(AtomsRow), "occupancy"))


def _single_values(text: str | bytes) -> dict[str, Any]:
    values = quick_json(text)
    if not _SCALARS.issuperset(map(type, values.values())):
        raise ValueError("ASE decodes lists and objects in ways of its own")
    if not _reserved_names().isdisjoint(values) or not all(map(_is_plain_name, values)):
        raise ValueError("a name means something to ASE")
    require_exact(values.values())
    return values


def _keys(row: _Row) -> dict[str, Any]:
    if row.data[:8] != _NO_ARRAYS or not isinstance(row.key_value_pairs, str):
        raise ValueError("there may be arrays")
    keys = _single_values(row.key_value_pairs)
    if (data := row.data[8:]) != b"{}":
        keys = _single_values(data) | keys
    for name, value in (("energy", row.energy), ("unique_id", row.unique_id)):
        if type(value) in _SCALARS:
            keys[name] = value
    return keys


def _usual(rows: list[_Row]) -> dict[int, Parsed]:
    """By id."""
    gatherer = Gatherer()
    for row in rows:
        with suppress(*UNUSUAL):
            numbers = array("i", row.numbers)
            has_blobs = type(row.cell) is type(row.positions) is bytes
            has_tags = row.tags is None or len(row.tags) == len(row.numbers)
            if row.pbc == _PERIODIC and has_blobs and has_tags and _ELEMENTS.issuperset(numbers):
                gatherer.add(row.id, Flat(row.cell, row.positions, numbers, True), _keys(row))
    ids, (cells, offsets, fractional, species), keys = gatherer.checked()
    bounds, book = offsets.tolist(), SpeciesBook()
    return {
        number: Parsed(Structure(cell, fractional[low:high], species[low:high]), book, (), own)
        for number, cell, low, high, own in zip(ids.tolist(), cells, bounds, bounds[1:], keys)
    }


def usual_rows(connection: sqlite3.Connection) -> Iterator[list[tuple[int, Parsed | None]]]:
    """In batches, each row's id, and its crystal if that is usual."""
    cursor = connection.execute(f"SELECT {', '.join(_Row._fields)} FROM systems ORDER BY id")
    while rows := list(map(_Row._make, cursor.fetchmany(_ROWS_AT_ONCE))):
        found = _usual(rows)
        yield [(row.id, found.get(row.id)) for row in rows]
