"""JSON objects as the rows of a table."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from psi_pipeline.readers.tables.columns import Layout, find_layout
from psi_pipeline.readers.tables.rows import Row, Table, table_of_rows
from psi_pipeline.settings import Settings

_SAMPLED_OBJECTS = 1000


class JsonRow(NamedTuple):
    line: int
    item: dict[str, Any]
    flaw: str | None = None


def read_objects(objects: Iterable[JsonRow], settings: Settings) -> Table:
    """The first thousand objects name the columns."""
    stream = iter(objects)
    head = list(islice(stream, _SAMPLED_OBJECTS))
    names = list({name.casefold(): name for _, item, _ in head for name in item})
    layout: Layout = find_layout(names, settings)

    def rows() -> Iterator[Row]:
        for line, item, flaw in chain(head, stream):
            item = {name.casefold(): value for name, value in item.items()}
            if late := {"end", "duration", "radius", "period"} & item.keys() - set(names):
                flaw = f"{min(late)!r} is missing from the first {_SAMPLED_OBJECTS} rows"
            yield Row(line, [item.get(name) for name in names], flaw)

    return table_of_rows(layout, rows(), decimal="point")
