"""Naming SQL databases, and opening them read-only. SQLAlchemy loads on first use."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.sources.sqlite_files import open_sqlite
from psi_pipeline.readers.sources.urls import without_secrets


def _url(location: str) -> Any:
    import sqlalchemy as sa

    if location.startswith("postgres://"):
        location = location.replace("postgres", "postgresql", 1)
    try:
        return sa.make_url(location)
    except (sa.exc.ArgumentError, ValueError):
        raise BadInput("this is not a database URL that SQLAlchemy understands") from None


def _sqlite_path(url: Any) -> str:
    return os.path.realpath((url.database or "").removeprefix("file:"))


def database_name(location: str, table: str | None, query: str | None) -> str:
    """The source's lasting name: no password, user or driver, so that these may change."""
    import sqlalchemy as sa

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


def _server_engine(url: Any) -> Any:
    import sqlalchemy as sa

    backend = url.get_backend_name()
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


@contextmanager
def open_engine(location: str) -> Iterator[Any]:
    import sqlalchemy as sa

    url = _url(location)
    if url.get_backend_name() != "sqlite":
        yield _server_engine(url)
        return
    with open_sqlite(_sqlite_path(url)) as connection:
        yield sa.create_engine("sqlite://", creator=lambda: connection, poolclass=sa.NullPool)
