"""Flows that read a config file, and serving them on its cron schedule."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any

import psutil

from psi_pipeline.config import for_command, resolve
from psi_pipeline.errors import UsageError
from psi_pipeline.pipeline.prefect_deployments import (
    FLOW,
    FORBIDDEN,
    Project,
    claim,
    close_run,
    close_runs,
    sole_schedule,
)
from psi_pipeline.pipeline.prefect_flow import flow, flow_result, prefect_api
from psi_pipeline.pipeline.request import Request
from psi_pipeline.readers.sources.urls import without_secrets

_SERVED_BY = "PSI_SCHEDULE_PROCESS"  # tells a run that its parent is `psi schedule`
_REPORTING_SECONDS = 3


def run_config(config: str, command: str | None = None, **overrides: Any) -> Any:
    """The body of a deployable flow. The file is read at each run, so edits take effect."""

    def request() -> Request:
        chosen = resolve(config, {k: v for k, v in overrides.items() if v is not None})
        return for_command(chosen, command)

    return flow_result(request)


@flow(name=FLOW, persist_result=False)
def scheduled(config: str) -> Any:
    """Run a config; if it names a database with `against`, as a check."""
    _stop_with_schedule()
    return run_config(config)


def _stop_with_schedule() -> None:
    """A run that outlived a killed schedule would keep the folder's lock, watched by nobody."""
    from prefect.runtime import flow_run

    parent = multiprocessing.parent_process()
    if not parent or os.environ.get(_SERVED_BY) != str(parent.pid):
        return
    run = flow_run.id

    def report() -> None:
        with suppress(Exception):  # our own server died too; the next start closes the run then
            close_run(run)

    reporter = threading.Thread(target=copy_context().run, args=[report], daemon=True)

    def watch() -> None:
        parent.join()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # Prefect's tracebacks over a lost server
        reporter.start()
        reporter.join(_REPORTING_SECONDS)
        os._exit(1)  # the folder is safe against a kill, and a cluster stops by itself

    threading.Thread(target=watch, daemon=True).start()


def _end_children(spare: list[psutil.Process]) -> None:
    """Prefect leaves a flow run going when its runner stops."""
    children = [child for child in psutil.Process().children(recursive=True) if child not in spare]
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for child in children:
            with suppress(psutil.NoSuchProcess):
                stop(child)
        _, children = psutil.wait_procs(children, timeout=10)


def serve_schedule(path: str, say: Callable[[str], None]) -> None:
    """Until interrupted. One run at a time: a run that falls due meanwhile waits its turn."""
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    config = for_command(resolve(path, {}))
    if not config.cron:
        raise UsageError(f'{path} has no schedule; add one, as in cron = "0 2 * * *"')
    if config.rebuild:
        raise UsageError(
            f"{path}: rebuild would start again at every run; use `psi run --rebuild` once"
        )
    zone = config.cron_timezone or config.settings.timezone
    try:
        schedule = Cron(config.cron, timezone=zone)
    except ValueError:
        raise UsageError(
            f'{path}: cron: {config.cron!r} is not a schedule such as "0 2 * * *"'
        ) from None
    if set(config.name or "") & set(FORBIDDEN):
        raise UsageError(f"{path}: name: Prefect allows none of / % & > < in {config.name!r}")
    project = Project.of(path, config.name)
    with sole_schedule(project), prefect_api(with_scheduler=True) as api:
        servers = psutil.Process().children(recursive=True)
        name = claim(project, say)
        address = without_secrets(api.url).removesuffix("/api")
        say(f"Serving {name} on `{config.cron}` ({zone}). Prefect is at {address}")
        if api.password:
            say(f"Open that in a browser, and log in with the password in {api.password.place}")
        os.environ[_SERVED_BY] = str(os.getpid())
        try:
            scheduled.serve(
                name,
                schedule=schedule,
                parameters={"config": project.config},
                tags=project.tags,
                limit=1,
                print_starting_message=False,
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
        finally:
            _end_children(servers)
            with suppress(Exception):  # if the API is gone, the next start does this
                close_runs(project)
