"""The commands that go through the stages, and all that differs between them."""

from dataclasses import dataclass, replace

from psi_pipeline.matching.verdicts import NEW, QUERY
from psi_pipeline.store.schemas import tables_of


@dataclass(frozen=True)
class Command:
    name: str
    outcome: str  # for the closing summary, with the counts of `runs` filled in
    role: int | None  # of its records in matching; None if they are not matched
    needs_database: bool = False  # matched with `--against`, and so never built on an earlier run
    searches: bool = False  # for nearest neighbours; never built on an earlier run either
    guards_settings: bool = False  # other settings need --rebuild, rather than starting afresh
    refuses_events: str | None = None  # why
    needs_bulk: bool = False  # 2D materials are rejected
    partition_bytes: int = 24 * 2**20  # of crystals as text
    cluster_bytes: int = 64 * 2**20  # of input; for less, a cluster costs more than it saves

    @property
    def tables(self) -> tuple[str, ...]:
        return tables_of(self.name)

    @property
    def gives_verdicts(self) -> bool:
        return self.role is not None

    @property
    def keeps_records(self) -> bool:
        """Whether later records are matched with this run's."""
        return self.role == NEW


RUN = Command(
    "run", "{kept} kept, {duplicates} duplicates, {rejected} rejected.", NEW, guards_settings=True
)
CHECK = Command(
    "check",
    "{kept} new, {duplicates} in the database already, {rejected} rejected.",
    QUERY,
    needs_database=True,
)
DENSITY = Command(
    "density",
    "{records} with densities, {rejected} rejected.",
    None,
    refuses_events="these are events; `psi run --densities K` gives their exact curves",
    needs_bulk=True,
    partition_bytes=2**18,  # a crystal's densities cost a thousand times its fingerprint
    cluster_bytes=2**18,
)
NEAREST = Command(
    "nearest",
    "{isolated} with no neighbour within reach, {rejected} rejected.",
    NEW,
    searches=True,
    cluster_bytes=2**20,
)
COMMANDS = {command.name: command for command in (RUN, CHECK, DENSITY, NEAREST)}


def command_named(name: str, has_database: bool) -> Command:
    if COMMANDS[name].searches and has_database:
        return replace(COMMANDS[name], role=QUERY, needs_database=True)
    return COMMANDS[name]
