"""What is fixed when a run opens, before its first stage."""

import datetime as dt
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from psi_pipeline.errors import UsageError
from psi_pipeline.pipeline.commands import Command, command_named
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.tasks import Job
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.lock import writer_lock
from psi_pipeline.store.manifest import Manifest, load, open_for_writing


@dataclass(frozen=True)
class Database:
    """The folder given as `--against`."""

    folder: Folder
    manifest: Manifest


@dataclass(frozen=True)
class Run:
    request: Request
    job: Job
    started: dt.datetime
    published: Manifest  # what the folder holds
    base: Manifest  # what the run builds on: the same, or else nothing
    database: Database | None
    verify_lock: Callable[[], None]
    cleanup: ExitStack  # closes with the run


def _starting_point(
    request: Request, command: Command, folder: Folder, published: Manifest
) -> Manifest:
    conflicts = request.settings.conflicts(published.settings)
    if conflicts and published.parts and command.guards_settings and not request.rebuild:
        raise UsageError(
            f"{folder} was made with other settings: {'; '.join(conflicts)}. "
            "Use the stored ones, another --out, or --rebuild to start again."
        )
    if conflicts or request.rebuild or command.needs_database or command.searches:
        return Manifest(command.name, runs=published.runs, last_part=published.last_part)
    return published


@contextmanager
def open_run(request: Request) -> Iterator[Run]:
    """Holds the folder's lock, and lets go of it and of the workers whatever happens."""
    started, folder = dt.datetime.now(dt.UTC), Folder(request.out)
    command, database = command_named(request.command, bool(request.against)), None
    if request.against:
        database = Database(Folder(request.against), load(Folder(request.against)))
    with ExitStack() as cleanup:
        folder, verify_lock = cleanup.enter_context(writer_lock(folder))
        published = open_for_writing(folder, command.name)
        folder.distrust_work_after_reboot()
        base = _starting_point(request, command, folder, published)
        job = Job(folder, request.settings, command, base.runs + 1, request.partition_size)
        yield Run(request, job, started, published, base, database, verify_lock, cleanup)
