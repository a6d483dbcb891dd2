"""Which deployment is a config's own, and clearing up after its last schedule.

Prefect knows a deployment by its name alone, and lets whoever comes later replace it. So ours
have the config's path as their parameter, and tags for the host and the process that serve them.
"""

import hashlib
import os
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import psutil

from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.prefect_flow import private_folder
from psi_pipeline.pipeline.prefect_server import configured_api, exclusively

# isort: split
# Prefect comes after `prefect_flow`, which turns its usage reporting off.
from prefect import get_client
from prefect.client.schemas.filters import (
    DeploymentFilter,
    FlowFilter,
    FlowRunFilter,
    TaskRunFilter,
)
from prefect.client.schemas.responses import DeploymentResponse
from prefect.states import Crashed

FLOW = "psi-schedule"
FORBIDDEN = "/%&><"  # in Prefect's names
_HOST, _PROCESS = "psi-host:", "psi-process:"
_SILENT_SECONDS = 60  # a runner asks for work every 10 s
_PAGE = 100
_UNFINISHED: Any = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}


def _digest(*parts: str) -> str:
    return hashlib.sha256(os.fsencode("\0".join(parts))).hexdigest()[:8]


def _placed(path: str) -> str:
    """A link to the file itself is not followed: its inputs count from the link's folder."""
    folder, name = os.path.split(os.path.abspath(path))
    return os.path.join(os.path.realpath(folder), name)


def _process_mark(process: psutil.Process) -> str:
    """With its start, as numbers are used again."""
    return f"{process.pid}-{process.create_time():.0f}"


def _tag(deployment: DeploymentResponse, prefix: str) -> str | None:
    return next((t.removeprefix(prefix) for t in deployment.tags if t.startswith(prefix)), None)


@dataclass(frozen=True)
class Project:
    """One config file on one machine."""

    config: str
    host: str
    chosen_name: str | None

    @classmethod
    def of(cls, path: str, chosen_name: str | None) -> "Project":
        return cls(os.path.abspath(path), socket.gethostname(), chosen_name)

    @property
    def stem(self) -> str:
        return re.sub(f"[{FORBIDDEN}]", "-", Path(self.config).stem)

    @property
    def digest(self) -> str:
        return _digest(self.host, _placed(self.config))

    @property
    def tags(self) -> list[str]:
        return [_HOST + self.host, _PROCESS + _process_mark(psutil.Process())]

    def owns(self, deployment: DeploymentResponse) -> bool:
        """Earlier releases set no tags, so theirs are known by the names that they would give."""
        if _placed(str(deployment.parameters.get("config"))) != _placed(self.config):
            return False
        if host := _tag(deployment, _HOST):
            return host == self.host
        return deployment.name in (self.chosen_name, self.stem)


@contextmanager
def sole_schedule(project: Project) -> Iterator[None]:
    """Refuses a rival on this account before a server is started, even if both start at once."""
    refusals = {project.digest: f"another `psi schedule` serves {project.config} already; stop it"}
    if name := project.chosen_name:
        refusals[_digest(configured_api() or "", name)] = (
            f"{project.config}: name: another `psi schedule` serves {name!r}; choose another"
        )
    with ExitStack() as stack:
        for key, refusal in refusals.items():
            stack.enter_context(exclusively(private_folder() / f"schedule-{key}.lock", refusal))
        yield


def _deployments() -> Iterator[DeploymentResponse]:
    ours = FlowFilter.model_validate({"name": {"any_": [FLOW]}})
    with get_client(sync_client=True) as client:
        for offset in count(0, _PAGE):
            page = client.read_deployments(flow_filter=ours, limit=_PAGE, offset=offset)
            yield from page
            if len(page) < _PAGE:
                return


def _is_served(deployment: DeploymentResponse, host: str) -> bool:
    """A process on this machine can be looked up; any other shows itself by asking for work."""
    if _tag(deployment, _HOST) == host and (mark := _tag(deployment, _PROCESS)):
        with suppress(psutil.Error, ValueError):
            process = psutil.Process(int(mark.partition("-")[0]))
            return _process_mark(process) == mark and process.status() != psutil.STATUS_ZOMBIE
        return False
    if deployment.paused or not deployment.last_polled:
        return False
    return (datetime.now(UTC) - deployment.last_polled).total_seconds() < _SILENT_SECONDS


def close_run(run: Any) -> None:
    """Shows a flow run, given by its id, and the stage that it was in as crashed."""
    message = "`psi schedule` was stopped during this run; the next run takes up its work"
    with get_client(sync_client=True) as client:
        client.set_flow_run_state(run, Crashed(message=message), force=True)
        for stage in client.read_task_runs(
            flow_run_filter=FlowRunFilter.model_validate({"id": {"any_": [run]}}),
            task_run_filter=TaskRunFilter(state=_UNFINISHED),
        ):
            client.set_task_run_state(stage.id, Crashed(message=message), force=True)


def _close_runs_of(deployment: DeploymentResponse) -> None:
    with get_client(sync_client=True) as client:
        runs = client.read_flow_runs(
            deployment_filter=DeploymentFilter.model_validate({"id": {"any_": [deployment.id]}}),
            flow_run_filter=FlowRunFilter(state=_UNFINISHED),
        )
    for run in runs:
        close_run(run.id)


def close_runs(project: Project) -> None:
    """Call when none of the project's runs can be alive."""
    for deployment in filter(project.owns, _deployments()):
        _close_runs_of(deployment)


def claim(project: Project, say: Callable[[str], None]) -> str:
    """The name to serve under. Any other deployment of this config is removed.

    One that an earlier release named by the bare stem is kept, with its history and automations.
    """
    deployments = list(_deployments())
    has_bare_name = any(each.name == project.stem and project.owns(each) for each in deployments)
    default = project.stem if has_bare_name else f"{project.stem}-{project.digest}"
    name = project.chosen_name or default
    affected = [each for each in deployments if project.owns(each) or each.name == name]
    for each in affected:
        if _is_served(each, project.host):
            host = _tag(each, _HOST)
            served = f"{each.parameters.get('config')}{f' on {host}' if host else ''}"
            remedy = "stop it" if project.owns(each) else f"give {project.config} another `name`"
            raise PsiError(
                f"another `psi schedule` serves {served} as {each.name!r} already; {remedy}. "
                "If it was killed just now, try again in a minute."
            )
    for each in affected:
        _close_runs_of(each)
        if each.name != name:
            with get_client(sync_client=True) as client:
                client.delete_deployment(each.id)
            say(f"Removed {each.name}, this config's earlier deployment")
        elif not project.owns(each):
            say(f"Took over {name} from the stopped schedule of {each.parameters.get('config')}")
    return name
