"""A CIF block's values by tag. gemmi reads the syntax."""

import re
from typing import Any

import gemmi

from psi_pipeline.errors import BadInput, brief
from psi_pipeline.readers.crystals.cif.flaws import without_harmless_flaws

_USED = ("_cell", "_atom_site", "_symmetry", "_space_group", "_chemical_formula_sum")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?:\(\d*\.?\d*\))?|(-?\d/[1-9])")
_KEY_NUMBER = re.compile(r"(-?(?:0|[1-9]\d{0,17})|[+-]?\d*\.\d*(?:[eE][+-]?\d+)?)(?:\(\d+\))?")
_HEADING = re.compile(r"\A(?:[\s\ufeff]|#.*+)*+data_\S*", re.I)
_LONGEST_KEY = 1000  # characters; whole files are embedded as text


def _document(text: str) -> Any:
    try:
        return gemmi.cif.read_string(text, 0)
    except (ValueError, RuntimeError) as error:
        place = re.match(r"\w+:(\d+)\S*\s*(?:in data_x: )?(.*)", brief(error))
        raise BadInput(
            f"the CIF syntax is broken: {place[2] if place else brief(error)}",
            int(place[1]) if place else None,
        ) from None


def _unquoted(raw: str) -> str | None:
    if raw in ("?", "."):
        return None
    return (gemmi.cif.as_string(raw).strip() if raw[:1] in "'\";" else raw) or None


def _key_value(raw: str) -> str | float | None:
    """Numbers lose their uncertainty. What may be a code, such as 007 or 1e5, stays text."""
    if (match := _KEY_NUMBER.fullmatch(raw)) and _NUMBER.fullmatch(raw):
        return float(match[1]) if "." in match[1] else int(match[1])
    return _unquoted(raw)


class Tags:
    """A block's values by tag, in lower case and with dots as underscores. Unknown is None."""

    def __init__(self, text: str) -> None:
        text, headed = _HEADING.subn(lambda match: "data_x" + "\n" * match[0].count("\n"), text)
        if not headed:
            raise BadInput("there are atom sites before the first line that starts with data_")
        self.warnings: list[str] = []
        try:
            document = _document(text)
        except BadInput:
            text, broken = without_harmless_flaws(text)
            document = _document(text)
            self.warnings.append(
                f"the CIF syntax is broken at {', '.join(broken[:3])}, "
                "outside the cell, symmetry and sites"
            )
        if len(document) != 1:
            raise BadInput("a data block begins in the middle of a line")
        self.columns: dict[str, list[str | None]] = {}
        self.keys: dict[str, str | float] = {}  # every tag with one value, its dots kept
        for item in document[0]:
            if pair := item.pair:
                self._add(pair[0], [pair[1]])
                if len(pair[1]) <= _LONGEST_KEY and (value := _key_value(pair[1])) is not None:
                    self.keys[pair[0].lower()] = value
            elif item.frame is not None and "_atom_site" in item.frame.as_string().lower():
                raise BadInput("atom sites within a save frame are not supported")
            elif item.loop and any(tag.lower().startswith(_USED) for tag in item.loop.tags):
                cells, width = item.loop.values, item.loop.width()
                for i, tag in enumerate(item.loop.tags):
                    self._add(tag, cells[i::width])

    def _add(self, tag: str, raw: list[str]) -> None:
        tag = tag.lower().replace(".", "_")
        if tag.startswith(_USED):
            values = [_unquoted(value) for value in raw]
            if self.columns.setdefault(tag, values) != values:
                raise BadInput(f"{tag} is given twice, with different values")

    def known(self, *tags: str) -> list[str]:
        for tag in tags:
            if values := [value for value in self.columns.get(tag, ()) if value and value != "?"]:
                return values
        return []


def number(text: str | None, what: str) -> float:
    match = _NUMBER.fullmatch((text or "").replace("−", "-"))
    if not match:
        raise BadInput(f"{what} is {f'not a number: {text[:40]!r}' if text else 'unknown'}")
    return float(match[1]) if match[1] else int(match[2][:-2]) / int(match[2][-1])
