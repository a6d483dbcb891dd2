"""A table or query in a SQL database, streamed and read-only."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from psi_pipeline.errors import BadInput, brief
from psi_pipeline.readers.sources.databases import open_engine
from psi_pipeline.readers.tables.columns import find_layout
from psi_pipeline.readers.tables.rows import Row, Table, table_of_rows
from psi_pipeline.settings import Settings


def _select_all(connection: sa.Connection, table: str | None) -> Any:
    inspector = sa.inspect(connection)
    names = inspector.get_table_names() + inspector.get_view_names()
    schema, _, name = ("", "", table) if table in names else (table or "").rpartition(".")
    if not name or not inspector.has_table(name, schema or None):
        problem = f"there is no table {table!r}" if table else "give --table or --query"
        raise BadInput(f"{problem} (tables: {', '.join(names[:20]) or 'none'})")
    keys = inspector.get_pk_constraint(name, schema or None)["constrained_columns"]
    source = sa.table(name, schema=schema or None)
    return sa.select(sa.text("*")).select_from(source).order_by(*map(sa.column, keys))


@contextmanager
def read_database(
    location: str, table: str | None, query: str | None, settings: Settings
) -> Iterator[Table]:
    """Rows come in primary-key order. The transaction is always rolled back."""
    try:
        with open_engine(location) as engine, engine.connect() as connection:
            if connection.dialect.name in ("mysql", "mariadb"):
                connection.exec_driver_sql("START TRANSACTION READ ONLY")
            options = {"stream_results": True, "max_row_buffer": 2000}
            if query:
                result = connection.exec_driver_sql(
                    query, execution_options=options | {"no_parameters": True}
                )
            else:
                statement = _select_all(connection, table)
                result = connection.execute(statement, execution_options=options)
            with result:
                layout = find_layout(list(result.keys()), settings)
                rows = (Row(number, row) for number, row in enumerate(result, 1))
                yield table_of_rows(layout, rows, decimal="point")
    except sa.exc.DBAPIError as error:
        message = f"the database says: {brief(error.orig or error)}"
        passing = error.connection_invalidated or not error.statement or "locked" in message
        raise (ConnectionError(message) if passing else BadInput(message)) from None
