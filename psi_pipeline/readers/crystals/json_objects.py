"""Find the structures among JSON objects, whichever program's shape they have."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals import jarvis_json, optimade, pymatgen_json, pymatgen_text
from psi_pipeline.readers.crystals.bulk import UNUSUAL, Bulk, Flat, Gatherer, bulk_parser
from psi_pipeline.readers.crystals.cif.blocks import parse_cif_cell
from psi_pipeline.readers.crystals.entry import Parsed, parser
from psi_pipeline.readers.crystals.literals import quick_json, read_literal, require_exact
from psi_pipeline.settings import Settings

_SHAPES = (pymatgen_json, optimade, jarvis_json)  # each has `describes` and `parse`
_ID_KEYS = ("id", "material_id", "entry_id", "jid")
_PLAIN_IDS = frozenset((str, int, type(None)))
_HOLDERS = ("attributes", "structure", "atoms")  # where an entry keeps its structure
_NOT_A_STRUCTURE = "this entry is not an OPTIMADE, pymatgen or JARVIS structure"


def _shape_of(part: dict[str, Any]) -> Any:
    for shape in _SHAPES:
        if shape.describes(part):
            return shape
    return None


def structure_in(item: Any) -> dict[str, Any] | None:
    """The part of a JSON object that describes a structure, if it has one."""
    if not isinstance(item, dict):
        return None
    inner = item.get("structure")
    entry_within = inner.get("structure") if isinstance(inner, dict) else None
    for part in (item, *map(item.get, _HOLDERS), entry_within):
        if isinstance(part, dict) and _shape_of(part):
            return part
    return item.get("attributes") or {} if item.get("type") == "structures" else None


def lacks_its_structure(item: Any) -> bool:
    """Whether an object has the place for a structure, but none there."""
    has_place = isinstance(item, dict) and ("structure" in item or "atoms" in item)
    return has_place and structure_in(item) is None


def id_in(item: dict[str, Any]) -> str | None:
    return next((str(item[key]) for key in _ID_KEYS if item.get(key) is not None), None)


def _listed(items: list[Any]) -> Iterator[tuple[str | None, Any]]:
    for item in items:
        if not isinstance(item, dict):
            yield None, item
        elif item.get("type") not in ("references", "info", "links"):
            yield id_in(item), item


def entries_in(document: Any) -> Iterator[tuple[str | None, Any]]:
    """(id, entry) for one entry, a list, an API response, or entries and lists of them by name."""
    if structure_in(document) is not None:
        yield id_in(document), document
    elif isinstance(document, list):
        yield from _listed(document)
    elif isinstance(document, dict):
        body = next((name for name in ("data", "entries") if name in document), None)
        for name, item in document.items():
            if name == body:
                yield from entries_in(item)
            elif body and name == "included":
                continue  # what a response only refers to
            elif structure_in(item) is not None or lacks_its_structure(item):
                yield id_in(item) or name, item
            elif isinstance(item, list) and any(structure_in(each) is not None for each in item):
                yield from _listed(item)


def quick_entry(text: str) -> dict[str, Any] | None:
    """The object in a text, if it has a structure and `quick_json` gives the id as it is."""
    with suppress(ValueError):
        if structure_in(item := quick_json(text)) is not None:
            return item if _PLAIN_IDS.issuperset(map(type, map(item.get, _ID_KEYS))) else None
    return None


def _is_scalar(value: Any) -> bool:
    return isinstance(value, (str, int)) or (isinstance(value, float) and math.isfinite(value))


def _keys_of(entry: dict[str, Any], structure: dict[str, Any]) -> dict[str, Any]:
    """An entry's single values. Of two with one name, the outer counts."""
    layers = (entry, entry.get("attributes"), entry.get("structure"), structure)
    holders: list[Any] = [layer for layer in layers if isinstance(layer, dict)]
    extras = [holder.get(name) for holder in holders for name in ("data", "properties")]
    return {
        name: value
        for part in reversed(holders + extras)
        if isinstance(part, dict)
        for name, value in part.items()
        if _is_scalar(value) and isinstance(name, str) and not name.startswith("@")
    }


def parse_structure(structure: dict[str, Any]) -> Parsed:
    try:
        return (_shape_of(structure) or optimade).parse(structure)
    except BadInput:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        missing = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        raise BadInput(f"the structure is malformed: {missing}") from None


def parse_entry(entry: Any) -> Parsed:
    if (structure := structure_in(entry)) is None:
        raise BadInput(_NOT_A_STRUCTURE)
    return parse_structure(structure)._replace(keys=_keys_of(entry, structure))


@parser
def parse_json(text: str, settings: Settings) -> list[Parsed]:
    """A line of JSON, or whatever a table's `structure` column holds."""
    if pymatgen_text.describes(text):
        return [pymatgen_text.parse(text)]
    if text.lstrip().startswith(("#", "data_")):
        return parse_cif_cell(text, settings)
    return [parse_entry(read_literal(text, "the structure is neither JSON nor a Python dict"))]


def _flat(structure: dict[str, Any]) -> Flat | None:
    shape = _shape_of(structure)
    return shape.flat(structure) if shape in (pymatgen_json, optimade) else None


@bulk_parser(parse_json)
def parse_json_texts(texts: pa.Array) -> Bulk:
    gatherer = Gatherer()
    for row, text in enumerate(texts.cast(pa.large_binary()).to_pylist()):
        with suppress(*UNUSUAL):
            entry = quick_json(text)
            if (structure := structure_in(entry)) and (crystal := _flat(structure)):
                keys = _keys_of(entry, structure)
                require_exact(keys.values())
                gatherer.add(row, crystal, keys)
    return gatherer.checked()
