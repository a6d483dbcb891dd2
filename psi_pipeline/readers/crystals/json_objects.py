"""Find the structures among JSON objects, whichever program's shape they have."""

import json
from collections.abc import Iterator
from typing import Any

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals import optimade, pymatgen_json
from psi_pipeline.readers.crystals.entry import Parsed, parser
from psi_pipeline.settings import Settings

_SHAPES = (pymatgen_json, optimade)  # each has `describes` and `parse`
_ID_KEYS = ("id", "material_id", "entry_id")


def structure_in(item: Any) -> dict[str, Any] | None:
    """The part of a JSON object that describes a structure, if it has one."""
    if not isinstance(item, dict):
        return None
    for inner in (item, item.get("attributes"), item.get("structure")):
        if isinstance(inner, dict) and any(shape.describes(inner) for shape in _SHAPES):
            return inner
    return item.get("attributes") or {} if item.get("type") == "structures" else None


def id_in(item: dict[str, Any]) -> str | None:
    return next((str(item[key]) for key in _ID_KEYS if item.get(key) is not None), None)


def entries_in(document: Any) -> Iterator[tuple[str | None, dict[str, Any] | None]]:
    """(id, structure) for one entry, a list, an API response, or entries by name."""
    if isinstance(document, dict) and structure_in(document) is None:
        document = document.get("data", document.get("entries", document))
    if (structure := structure_in(document)) is not None:
        yield id_in(document), structure
    elif isinstance(document, list):
        for item in document:
            if not (isinstance(item, dict) and item.get("type") in ("references", "info", "links")):
                yield id_in(item) if isinstance(item, dict) else None, structure_in(item)
    elif isinstance(document, dict):
        for name, item in document.items():
            if (structure := structure_in(item)) is not None:
                yield id_in(item) or name, structure


def parse_structure(structure: dict[str, Any] | None) -> Parsed:
    if structure is None:
        raise BadInput("this entry is neither an OPTIMADE nor a pymatgen structure")
    try:
        shape = next((shape for shape in _SHAPES if shape.describes(structure)), optimade)
        return shape.parse(structure)
    except BadInput:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        missing = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        raise BadInput(f"the structure is malformed: {missing}") from None


@parser
def parse_json(text: str, _settings: Settings) -> list[Parsed]:
    item = json.loads(text)
    return [parse_structure(structure_in(item))]
