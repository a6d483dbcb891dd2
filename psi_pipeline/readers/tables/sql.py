"""A table or query in a SQL database, streamed and read-only."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from psi_pipeline.errors import BadInput, brief
from psi_pipeline.readers.sources.urls import without_secrets
from psi_pipeline.readers.tables.columns import find_layout
from psi_pipeline.readers.tables.rows import Table, batches_of_rows
from psi_pipeline.settings import Settings


def _url(location: str) -> sa.URL:
    if location.startswith("postgres://"):
        location = location.replace("postgres", "postgresql", 1)
    try:
        return sa.make_url(location)
    except (sa.exc.ArgumentError, ValueError):
        raise BadInput("this is not a database URL that SQLAlchemy understands") from None


def _sqlite_path(url: sa.URL) -> str:
    return os.path.realpath((url.database or "").removeprefix("file:"))


def database_name(location: str, table: str | None, query: str | None) -> str:
    """The source's lasting name: no password, user or driver, so that these may change."""
    url = _url(location)
    if url.get_backend_name() == "sqlite":
        name = f"sqlite:///{_sqlite_path(url)}"
    else:
        url = _url(without_secrets(location))
        place = {
            key: url.query[key]
            for key in ("host", "port", "dbname", "service", "options")
            if key in url.query
        }
        port = None if url.port in (5432, 3306) else url.port
        name = str(
            sa.URL.create(url.get_backend_name(), None, None, url.host, port, url.database, place)
        )
    if query:
        return f"{name}#query-{hashlib.sha256(' '.join(query.split()).encode()).hexdigest()[:8]}"
    return f"{name}#{table}" if table else name


def open_sqlite(path: str) -> sqlite3.Connection:
    connection = sqlite3.connect(f"{Path(path).absolute().as_uri()}?mode=ro", uri=True)
    connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # ATTACH and VACUUM INTO make files
    return connection


def _engine(url: sa.URL) -> sa.Engine:
    backend = url.get_backend_name()
    if backend == "sqlite":
        path = _sqlite_path(url)
        os.stat(path)
        return sa.create_engine(
            "sqlite://", creator=lambda: open_sqlite(path), poolclass=sa.NullPool
        )
    try:
        if backend != "postgresql":
            return sa.create_engine(url, poolclass=sa.NullPool)
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg") if url.drivername == backend else url,
            poolclass=sa.NullPool,
            connect_args={} if "connect_timeout" in url.query else {"connect_timeout": 30},
            execution_options={"postgresql_readonly": True},
        )
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise BadInput(
            f"the database driver is missing ({error}); PostgreSQL needs the `postgres` extra"
        ) from None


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
        with _engine(_url(location)).connect() as connection:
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
                layout = find_layout(list(result.keys()), settings.columns)
                rows = ((number, row, None) for number, row in enumerate(result, 1))
                yield Table(layout, batches_of_rows(layout, rows), decimal="point")
    except sa.exc.DBAPIError as error:
        message = f"the database says: {brief(error.orig or error)}"
        passing = error.connection_invalidated or not error.statement or "locked" in message
        raise (ConnectionError(message) if passing else BadInput(message)) from None
