"""A kept crystal as a frame of extxyz, or as pymatgen's JSON, which holds disorder too."""

import json
import re
from typing import Any

from psi_pipeline.crystals.species import MAIN_ELEMENT, SYMBOLS
from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.crystals import Kept
from psi_pipeline.exporting.forms.base import free_name
from psi_pipeline.readers.crystals.entry import Parsed, Text
from psi_pipeline.readers.crystals.extxyz import parse_frame
from psi_pipeline.readers.tables.rows import cell_text

# In a frame's comment, these are its layout, or are taken for arrays.
_RESERVED = re.compile(r"(?i:lattice|properties|pbc)|occupancy|stress|virial|forces|dipole")
_BARE = re.compile(r"[\w.+-]+", re.A)


def periodic_axes(parsed: Parsed) -> list[bool]:
    return [True, True, not parsed.is_sheet]


def is_ordered(parsed: Parsed) -> bool:
    return bool((parsed.structure.species <= MAIN_ELEMENT).all())


def require_order(crystal: Kept, form: str) -> None:
    if not is_ordered(crystal.parsed):
        raise PsiError(
            f"{crystal.given.source}: {crystal.id!r} has partly occupied sites, which {form} "
            "cannot hold; export to a folder"
        )


def labelled_keys(crystal: Kept, copies_name: str) -> dict[str, Any]:
    """Its keys, with `id` and its copies. An `id` that is not the record's gets another name."""
    keys = crystal.keys
    if "id" in keys and cell_text(own := keys.pop("id")) != crystal.id:
        keys[free_name("original_id", keys)] = own
    return {"id": crystal.id, **keys, free_name(copies_name, keys): crystal.copies}


def _word(value: Any) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    text = " ".join(str(value).splitlines())
    return text if _BARE.fullmatch(text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _pairs(keys: dict[str, Any], altered: set[str]) -> str:
    pairs = []
    for name, value in keys.items():
        is_reserved = bool(_RESERVED.fullmatch(name))
        if is_reserved or len(str(value).splitlines()) > 1:
            altered.add(name)
        pairs.append(
            f"{_word(free_name(f'{name}_key', keys) if is_reserved else name)}={_word(value)}"
        )
    return " ".join(pairs)


def _amended(frame: str, crystal: Kept, keys: dict[str, Any], altered: set[str]) -> str:
    """Of two keys with one name, readers take the later."""
    count, comment, atoms = frame.rstrip().split("\n", 2)
    own = crystal.parsed.keys or {}
    added = {name: value for name, value in keys.items() if own.get(name) != value}
    return f"{count}\n{comment.rstrip()} {_pairs(added, altered)}\n{atoms}\n"


def frame_text(crystal: Kept, copies_name: str, altered: set[str]) -> str:
    """A frame keeps its own text, with its forces and the like.

    `altered` gains the keys that had to be renamed, or put on one line.
    """
    keys, content = labelled_keys(crystal, copies_name), crystal.given.content
    if isinstance(content, Text) and content.parse is parse_frame:
        return _amended(content.text, crystal, keys, altered)
    require_order(crystal, "extxyz")
    cell, fractional, species = crystal.parsed.structure[:3]
    lattice = " ".join(map(repr, cell.ravel().tolist()))
    flags = " ".join(map(_word, periodic_axes(crystal.parsed)))
    layout = f'Lattice="{lattice}" Properties=species:S:1:pos:R:3 pbc="{flags}"'
    atoms = (
        f"{SYMBOLS[number]} {x!r} {y!r} {z!r}\n"
        for number, (x, y, z) in zip(species.tolist(), (fractional @ cell).tolist())
    )
    return f"{len(species)}\n{layout} {_pairs(keys, altered)}\n{''.join(atoms)}"


def json_text(crystal: Kept, copies_name: str) -> str:
    (cell, fractional, species), book = crystal.parsed.structure[:3], crystal.parsed.book
    sites = [
        {
            "species": [{"element": SYMBOLS[z], "occu": x} for z, x in book.contents(code).items()],
            "abc": place,
        }
        for code, place in zip(species.tolist(), fractional.tolist())
    ]
    structure = {
        "@module": "pymatgen.core.structure",
        "@class": "Structure",
        "id": crystal.id,
        "lattice": {"matrix": cell.tolist(), "pbc": periodic_axes(crystal.parsed)},
        "properties": labelled_keys(crystal, copies_name),
        "sites": sites,
    }
    return json.dumps(structure, default=str) + "\n"
