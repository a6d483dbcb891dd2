"""What a run is asked to do."""

from dataclasses import dataclass

from psi_pipeline.options import Group, option
from psi_pipeline.settings import Settings


@dataclass(frozen=True)
class Request:
    """The options that leave the meaning of results alone. docs/options.md explains each."""

    inputs: tuple[str, ...] = option((), None)
    out: str = option(
        "", Group.RUNNING, "DIR", "The output folder, local or s3://.", flags=("--out", "-o")
    )
    settings: Settings = Settings()
    command: str = "run"  # a key of COMMANDS
    against: str | None = option(
        None, Group.DATABASE, "DIR", "The output folder of a `psi run`; it is not changed."
    )
    count: int = option(
        1, Group.NEIGHBORS, "N", "Neighbours for each record. Default 1.", bounds=(1, 1000)
    )
    reach: float = option(
        10.0,
        Group.NEIGHBORS,
        "X",
        "For crystals, look as far as so many times the limits. Default 10.",
        bounds=(1, 1000),
    )
    table: str | None = option(
        None, Group.SOURCES, "NAME", "The table to read, for a database URL."
    )
    query: str | None = option(None, Group.SOURCES, "SQL", "A query to read instead of a table.")
    prune: bool = option(
        False, Group.GROWING, None, "Remove the records of sources that are not among the inputs."
    )
    rebuild: bool = option(
        False, Group.GROWING, None, "Discard the stored results and start again."
    )
    strict: bool = option(False, Group.RUNNING, None, "Any rejected record fails the run.")
    workers: int | None = option(
        None,
        Group.RUNNING,
        "N",
        "Start a Dask cluster of N. Default: all cores, if the job is large.",
        bounds=(1, 1024),
    )
    scheduler: str | None = option(None, Group.RUNNING, "ADDRESS", "Use this Dask cluster.")
    partition_size: int = option(
        20_000,
        Group.RUNNING,
        "N",
        "Crystals in a partition (50 times as many events). Default 20000.",
        bounds=(1, 200_000),
    )
    prefect: bool | None = option(
        None, Group.RUNNING, None, "Run as a Prefect flow. Default: if a Prefect API is configured."
    )
    cron: str | None = option(None, None)  # this and the next two are for `psi schedule`
    cron_timezone: str | None = option(None, None)
    name: str | None = option(None, None)
