"""Flows that read a config file, and serving them on its cron schedule."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from psi_pipeline.config import for_command, resolve
from psi_pipeline.errors import UsageError
from psi_pipeline.pipeline.prefect_flow import flow, flow_result, prefect_api
from psi_pipeline.pipeline.request import Request
from psi_pipeline.readers.sources.urls import without_secrets


def run_config(config: str, command: str | None = None, **overrides: Any) -> Any:
    """The body of a deployable flow. The file is read at each run, so edits take effect."""

    def request() -> Request:
        chosen = resolve(config, {k: v for k, v in overrides.items() if v is not None})
        return for_command(chosen, command)

    return flow_result(request)


@flow(name="psi-schedule", persist_result=False)
def scheduled(config: str) -> Any:
    """Run a config; if it names a database with `against`, as a check."""
    return run_config(config)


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
    name = config.name or Path(path).stem
    if set(name) & set("/%&><"):
        raise UsageError(f"{path}: name: Prefect allows none of / % & > < in {name!r}")
    with prefect_api(with_scheduler=True) as url:
        servers = psutil.Process().children(recursive=True)
        address = without_secrets(url).removesuffix("/api")
        say(f"Serving {name} on `{config.cron}` ({zone}). Prefect is at {address}")
        try:
            scheduled.serve(
                name,
                schedule=schedule,
                parameters={"config": os.path.abspath(path)},
                limit=1,
                print_starting_message=False,
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
        finally:
            _end_children(servers)
