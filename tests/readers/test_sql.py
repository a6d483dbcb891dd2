"""Set PSI_TEST_POSTGRES to the URL of a scratch database, with a password, to include it."""

import os

import pandas as pd
import pytest
import sqlalchemy as sa

from tests.helpers import SAMPLES, psi, run

POSTGRES = os.environ.get("PSI_TEST_POSTGRES")


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    """A URL, a table's name, and a way to run statements on that table."""
    if request.param == "postgresql" and not POSTGRES:
        pytest.skip("PSI_TEST_POSTGRES is not set")
    url = POSTGRES if request.param == "postgresql" else f"sqlite:///{tmp_path}/data.db"
    engine, table = sa.create_engine(url, poolclass=sa.NullPool), f"Shifts {os.getpid()}"
    pd.read_csv(SAMPLES / "events/rosters.csv").to_sql(
        table, engine, index=False, if_exists="replace"
    )

    def execute(statement):
        with engine.begin() as connection:
            result = connection.exec_driver_sql(statement.format(f'"{table}"'))
            return result.scalar() if result.returns_rows else None

    return url, table, execute


def test_a_table_grows_and_changes(tmp_path, database):
    url, table, execute = database
    first = run(tmp_path / "out", url, table=table).records
    execute("INSERT INTO {} VALUES ('short', '01:00', '02:00')")
    execute("UPDATE {} SET \"end\" = '06:00' WHERE id = 'night' AND start = '22:00'")
    out = run(tmp_path / "out", url, table=table)
    assert out.pairs == {"late": "early"} and set(first["key"]) < set(out.records["key"])
    assert sorted(out.records.query("run == 2")["id"]) == ["night", "short"]


def test_a_query(tmp_path, database):
    url, table, _ = database
    query = f"""SELECT id, start, "end" FROM "{table}" WHERE id LIKE '%e%' AND start <> ':x'"""
    assert run(tmp_path / "out", url, query=query).pairs == {"late": "early"}


@pytest.mark.parametrize(
    "statement", ["DELETE FROM {} RETURNING *", "COMMIT; DELETE FROM {}", "DROP TABLE {}"]
)
def test_nothing_can_be_written(tmp_path, database, statement):
    url, table, execute = database
    assert run(tmp_path / "out", url, query=statement.format(f'"{table}"')).summary.failure
    assert execute("SELECT count(*) FROM {}") == 20


def test_a_wrong_table_lists_the_right_ones(tmp_path, database):
    url, table, _ = database
    assert table in run(tmp_path / "out", url, table="x; DROP TABLE y").rejects["reason"][0]


def test_a_missing_sqlite_file_is_not_created(tmp_path):
    assert run(tmp_path / "out", f"sqlite:///{tmp_path}/none.db", table="x").summary.failure
    assert not (tmp_path / "none.db").exists()


@pytest.mark.slow
@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
@pytest.mark.parametrize("right", [True, False])
def test_a_password_reaches_no_file_log_or_prefect_record(tmp_path, database, right):
    url = sa.make_url(database[0])
    url = url if right else url.set(password="wr0ng-s3cret")
    location, home = url.render_as_string(hide_password=False), tmp_path / "prefect"
    options = [
        "--table",
        database[1],
        "--out",
        tmp_path / "out",
        *(["--prefect"] if right else ["--workers", 1]),
    ]
    said = psi(
        "run",
        location,
        *options,
        status=0 if right else 1,
        env=os.environ | {"PREFECT_HOME": str(home)},
    )
    tables = "".join(
        pd.read_parquet(tmp_path / "out" / name).to_csv() for name in ("records", "rejects", "runs")
    )
    assert url.password not in said + tables and url.database in tables
    assert (home / "prefect.db").exists() == right
    assert not [
        p for p in tmp_path.rglob("*") if p.is_file() and url.password.encode() in p.read_bytes()
    ]
