"""Tables in a JSON document, in each orientation of pandas' `to_json`."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.crystals.json_objects import structure_in
from psi_pipeline.readers.tables.columns import ID_NAMES, find_layout, plain_name
from psi_pipeline.settings import Settings

_TEXT_COLUMNS = ("cif", "structure")


class Frame(NamedTuple):
    rows: list[dict[str, Any]]
    labels: list[str] | None = None  # the index
    is_rearranged: bool = True  # the document does not hold these rows as they are

    def own_labels(self) -> list[str] | list[None]:
        """The index, unless it only counts the rows."""
        if self.labels is None or self.labels == list(map(str, range(len(self.rows)))):
            return [None] * len(self.rows)
        return self.labels

    def labelled_rows(self, settings: Settings) -> list[dict[str, Any]]:
        """With the index as a column, where that could be what tells the records apart."""
        if self.labels is None or not (heading := self._index_heading(self.labels, settings)):
            return self.rows
        return [{heading: label} | row for label, row in zip(self.labels, self.rows)]

    def _index_heading(self, labels: list[str], settings: Settings) -> str | None:
        if any("index" in names for _, names in settings.columns):
            return "index"
        if "id" in dict(settings.columns) or _has_id(self.rows[0]) or self.own_labels()[0] is None:
            return None
        if _kind(self.rows[0], settings) in ("cif", "structure"):
            return "id"
        # Among events, numbers and dates may be ids or not: as `index`, the user is asked.
        if _are_numbers(labels):
            return "index" if len(set(labels)) < len(labels) else None
        return "index" if re.match(r"\d{4}-\d\d-\d\d", labels[0]) else "id"


def _are_numbers(labels: Iterable[str]) -> bool:
    return all(map(str.isdecimal, labels))


def _has_id(names: Iterable[str]) -> bool:
    return any(plain_name(name) in ID_NAMES for name in names)


def _kind(names: Iterable[str], settings: Settings) -> str | None:
    """Of a table with these columns; "flawed" if it is ours, but cannot be read as it is."""
    try:
        return find_layout(list(names), settings).kind
    except Unrelated:
        return None
    except BadInput:
        return "flawed"


def _is_crystal(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.search(r"_cell.length_a|^Full Formula|^\{.*lattice", cell))
    return structure_in(cell) is not None


def _all_of(kind: type, items: Any) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(i, kind) for i in items)


def _is_ours(frame: Frame, settings: Settings) -> bool:
    """Objects within an object may be anything, so a column's name is not enough."""
    names = frame.rows[0]
    if (kind := _kind(names, settings)) is None:
        return False
    if kind == "optimade" or any(_is_crystal(cell) for row in frame.rows for cell in row.values()):
        return True
    has_records = (
        _has_id(names) or "id" in dict(settings.columns) or _are_numbers(frame.labels or ())
    )
    return kind in ("events", "flawed") and has_records


def _nested(document: dict[str, dict[str, Any]], settings: Settings) -> Frame | None:
    """The orientations `columns` and `index`, told apart by where the headings are."""
    inner = list(dict.fromkeys(name for part in document.values() for name in part))
    if not inner or any(len(part) != len(inner) for part in document.values()):
        return None
    by_index = Frame(list(document.values()), list(document), is_rearranged=False)
    if any(structure_in(part) is not None for part in document.values()):
        return by_index
    rows = [{name: column[label] for name, column in document.items()} for label in inner]
    return next((each for each in (Frame(rows, inner), by_index) if _is_ours(each, settings)), None)


def _split(document: dict[str, Any]) -> Frame | None:
    data, index = document["data"], document.get("index")
    if "columns" not in document:  # a series
        if not (isinstance(data, list) and isinstance(index, list) and any(map(_is_crystal, data))):
            return None
        names, data = ["structure"], [[cell] for cell in data]
    elif isinstance(document["columns"], list) and _all_of(list, data):
        names = list(map(str, document["columns"]))
    else:
        return None
    labels = list(map(str, index)) if isinstance(index, list) else None
    if any(len(cells) != len(names) for cells in data) or len(labels or data) != len(data):
        failure = BadInput if _kind(names, Settings()) else Unrelated
        raise failure("the table's `data` does not fit its `columns` and `index`")
    if len(set(names)) < len(names) and _kind(names, Settings()):
        raise BadInput("two columns of the table have one name")
    return Frame([dict(zip(names, cells)) for cells in data], labels or None)


def _with_schema(schema: dict[str, Any], rows: list[dict[str, Any]]) -> Frame:
    """An index without a name is written as the column `index`."""
    if schema.get("primaryKey") != ["index"]:
        return Frame(rows)
    bare = [{name: cell for name, cell in row.items() if name != "index"} for row in rows]
    return Frame(bare, [str(row.get("index")) for row in rows])


def _values(rows: list[list[Any]]) -> Frame | None:
    """Without headings only a column of crystals can be known, and no id."""
    found = {i for cells in rows for i, cell in enumerate(cells) if _is_crystal(cell)}
    if len(found) > 1:
        raise BadInput("the table has no headings, and several columns hold structures")
    if not found:
        return None
    column = found.pop()
    return Frame([{"structure": cells[column] if column < len(cells) else None} for cells in rows])


def frame_in(document: Any, settings: Settings) -> Frame | None:
    """None if the document is not a table."""
    if _all_of(dict, document):
        return Frame(document, is_rearranged=False)
    if _all_of(list, document):
        return _values(document)
    if not isinstance(document, dict):
        return None
    if "data" in document and document.keys() <= {"columns", "index", "data", "name"}:
        return _split(document)
    if isinstance(document.get("schema"), dict) and _all_of(dict, document.get("data")):
        return _with_schema(document["schema"], document["data"])
    if _all_of(dict, list(document.values())):
        return _nested(document, settings)
    is_one_row = any(_is_crystal(document.get(name)) for name in _TEXT_COLUMNS)
    return Frame([document], is_rearranged=False) if is_one_row else None
