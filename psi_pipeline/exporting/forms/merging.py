"""The columns of one table made of the user's tables, such that it is read as they were."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import single
from psi_pipeline.errors import BadInput, PsiError
from psi_pipeline.exporting.forms.base import free_name
from psi_pipeline.exporting.own_table import OwnTable, Piece, text_of
from psi_pipeline.readers.tables.columns import find_layout, plain_name
from psi_pipeline.settings import Settings

_APART = "export to a folder, which keeps them apart"
_GUESSED_ROLES = ("id", "value")  # a sole other column has these, until `copies` is beside it


class _Heading(NamedTuple):
    name: str
    repeat: int  # how many of that name come before it


_ID = _Heading("id", 0)


def _headings(names: Sequence[str]) -> Iterator[_Heading]:
    seen: Counter[str] = Counter()
    for name in names:
        yield _Heading(name, seen[name])
        seen[name] += 1


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    return next(iter(types)) if len(types) == 1 else pa.string()


def _require_distinct_ids(tables: Sequence[OwnTable]) -> None:
    """In one table, the rows of two records with one id would be a single record."""
    ids = [np.unique(np.concatenate([np.empty(0, np.int64), *t.staying_ids])) for t in tables]
    owners, hashes = np.repeat(np.arange(len(ids)), list(map(len, ids))), np.concatenate(ids)
    order = np.argsort(hashes, kind="stable")
    for i in np.flatnonzero(np.diff(hashes[order]) == 0)[:1]:
        one, other = (tables[owner].source for owner in owners[order[i : i + 2]])
        raise PsiError(f"{one} and {other} have records with one id, which would fuse; {_APART}")


def _require_one_dialect(tables: Sequence[OwnTable]) -> None:
    habits: dict[str, dict[object, OwnTable]] = {
        "decimals": {
            t.dialect.decimal == "comma": t for t in tables if t.dialect.decimal != "unsure"
        },
        "dates": {t.dialect.date_order: t for t in tables if t.dialect.date_order},
    }
    for what, examples in habits.items():
        if len(examples) > 1:
            one, other = (table.source for table in examples.values())
            raise PsiError(f"{one} and {other} write {what} in different ways; {_APART}")


class Merged:
    """Columns of one name become one; if their types differ, it is text."""

    def __init__(self, tables: Sequence[OwnTable], settings: Settings) -> None:
        if len(tables) > 1:
            _require_distinct_ids(tables)
            _require_one_dialect(tables)
        self._tables, self._settings = tables, settings
        types: dict[_Heading, set[pa.DataType]] = defaultdict(set)
        for schema in (schema for table in tables for schema in table.schemas):
            for heading, field in zip(_headings(schema.names), schema):
                types[heading] |= {field.type} - {pa.null()}
        self._has_id = _ID in types
        if any(map(self._fills_id, tables)):
            types[_ID].add(pa.string())
        self._types = {heading: _common_type(found) for heading, found in types.items()}
        own = [heading.name for heading in self._types]
        self.copies_name = free_name("copies", own)
        self.added = self._roles_to_add(own)
        fields = [
            *zip(own, self._types.values()),
            *((role, pa.string()) for role in self.added),
            (self.copies_name, pa.int64()),
        ]
        metadata = tables[0].schemas[0].metadata if len(tables) == 1 else None  # such as pandas'
        self.schema = pa.schema(fields, metadata=metadata)

    def _roles(self, header: Sequence[str]) -> dict[str, list[str]]:
        """The headings of each role; none if the table would not be read."""
        with suppress(BadInput):
            columns = find_layout(header, self._settings).columns
            return {role: [header[i] for i in found] for role, found in columns.items()}
        return {}

    def _fills_id(self, table: OwnTable) -> bool:
        """Whether its ids go into the column `id` that another table brings."""
        is_named = "id" in dict(self._settings.columns) and "id" in table.layout.columns
        return self._has_id and "id" not in table.layout.header and not is_named

    def _fits(self, table: OwnTable, roles: dict[str, list[str]], added: list[str]) -> bool:
        layout = table.layout
        own = {role: [layout.header[i] for i in found] for role, found in layout.columns.items()}
        own |= {role: [role] for role in (*added, *["id"] * self._fills_id(table))}
        optional = {role for role in roles.keys() - own.keys() if role == "period" or ":" in role}
        compared = (own.keys() | roles.keys()) - optional - {"index"}
        return "id" in own and all(own.get(role) == roles.get(role) for role in compared)

    def _roles_to_add(self, own: list[str]) -> list[str]:
        """Columns to add so that each table's ids and values are found again."""
        plain, tables = set(map(plain_name, own)), self._tables
        for added in ([], *([role] for role in _GUESSED_ROLES), list(_GUESSED_ROLES)):
            if "value" in added and not all("value" in table.layout.columns for table in tables):
                continue
            roles = self._roles([*own, *added, self.copies_name])
            if not plain & set(added) and all(self._fits(t, roles, added) for t in tables):
                return added
        if len(tables) == 1:
            return []
        odd = next((t for t in tables[1:] if t.layout.header != tables[0].layout.header), tables[1])
        raise PsiError(
            f"{tables[0].source} and {odd.source} have their records in different columns; {_APART}"
        )

    def _of_role(self, role: str, table: OwnTable, piece: Piece) -> pa.Array:
        if role not in table.layout.columns:
            return piece.ids
        return text_of(single(piece.cells.column(table.layout.columns[role][0])))

    def _aligned(self, table: OwnTable, piece: Piece) -> pa.Table:
        has = dict(zip(_headings(piece.cells.column_names), map(single, piece.cells.columns)))
        if self._fills_id(table):
            has[_ID] = self._of_role("id", table, piece)
        columns = []
        for heading, wanted in self._types.items():
            column = has.get(heading, pa.nulls(len(piece.cells)))
            is_text = wanted == pa.string() and column.type != wanted
            columns.append(text_of(column) if is_text else column.cast(wanted))
        columns += [self._of_role(role, table, piece) for role in self.added]
        return pa.table([*columns, piece.copies], schema=self.schema)

    def pieces(self) -> Iterator[pa.Table]:
        for table in self._tables:
            yield from (self._aligned(table, p) for p in table.staying() if len(p.cells))
