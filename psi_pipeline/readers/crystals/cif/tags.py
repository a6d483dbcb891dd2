"""A CIF block's values by tag. gemmi reads the syntax."""

import re

import gemmi

from psi_pipeline.errors import BadInput, brief

_USED = ("_cell", "_atom_site", "_symmetry", "_space_group", "_chemical_formula_sum")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?:\(\d*\.?\d*\))?|(-?\d/[1-9])")


class Tags:
    """A block's values by tag, in lower case and with dots as underscores. Unknown is None."""

    def __init__(self, text: str) -> None:
        try:
            document = gemmi.cif.read_string(
                re.sub(r"\A\s*data_\S*", "data_x", text, flags=re.I), 0
            )
        except (ValueError, RuntimeError) as error:
            place = re.match(r"\w+:(\d+)\S*\s*(?:in data_x: )?(.*)", brief(error))
            raise BadInput(
                f"the CIF syntax is broken: {place[2] if place else brief(error)}",
                int(place[1]) if place else None,
            ) from None
        if len(document) != 1:
            raise BadInput("a data block begins in the middle of a line")
        self.columns: dict[str, list[str | None]] = {}
        for item in document[0]:
            if item.pair:
                self._add(item.pair[0], [item.pair[1]])
            elif item.loop and any(tag.lower().startswith(_USED) for tag in item.loop.tags):
                cells, width = item.loop.values, item.loop.width()
                for i, tag in enumerate(item.loop.tags):
                    self._add(tag, cells[i::width])

    def _add(self, tag: str, raw: list[str]) -> None:
        tag = tag.lower().replace(".", "_")
        if tag.startswith(_USED):
            values: list[str | None] = [
                None
                if v in ("?", ".")
                else (gemmi.cif.as_string(v).strip() if v[:1] in "'\";" else v) or None
                for v in raw
            ]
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
