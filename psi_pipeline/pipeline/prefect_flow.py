"""The stages as Prefect tasks. Each is one task, with Dask's futures inside it.

A Prefect task costs some fifty times a Dask task, so partitions are not Prefect tasks. Nothing
is passed as a parameter: Prefect would store it, and an input's URL may hold a password.
"""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

from psi_pipeline.errors import PsiError, brief, explain_failure
from psi_pipeline.pipeline.prefect_access import Password, stored_password
from psi_pipeline.pipeline.prefect_server import configured_api, loopback_server, quiet_defaults
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.run import Outcome, Stages, execute
from psi_pipeline.pipeline.summary import Summary
from psi_pipeline.readers.sources.urls import without_secrets
from psi_pipeline.store.schemas import STAGES

quiet_defaults()

from prefect import flow, get_client, get_run_logger, task  # noqa: E402
from prefect.artifacts import create_markdown_artifact  # noqa: E402
from prefect.cache_policies import NO_CACHE  # noqa: E402
from prefect.client.schemas.filters import FlowRunFilter  # noqa: E402
from prefect.events.worker import EventsWorker  # noqa: E402
from prefect.exceptions import PrefectHTTPStatusError  # noqa: E402
from prefect.logging.handlers import APILogWorker  # noqa: E402
from prefect.settings import get_current_settings, temporary_settings  # noqa: E402
from prefect.states import Failed  # noqa: E402

_RECORDING_SECONDS = 15


def _as_task(name: str, step: Callable[[], Any]) -> Any:
    outcome: list[Any] = []

    @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
    def stage() -> Any:
        start = time.perf_counter()
        try:
            outcome.append(step())
        except (PsiError, OSError) as error:  # as a state, so that no traceback is logged
            outcome.append(error)
            return Failed(message=explain_failure(error))
        get_run_logger().info("%s took %.1f s", name, time.perf_counter() - start)

    state = stage(return_state=True)
    if not outcome:
        state.result()
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


class _PrefectStages(Stages):
    def __call__(self, name: str, stage: Callable[[], Outcome]) -> Outcome:
        return _as_task(name, partial(super().__call__, name, stage))


def run_stages(request: Request) -> Summary:
    """Within a flow: a task for each stage, then the summary as a log and an artifact."""
    summary = execute(request, stages=_PrefectStages())
    lines = summary.lines()
    for line in lines:
        get_run_logger().info("%s", line)
    table = "".join(f"| {name} | {count:,} |\n" for name, count in summary.counts._asdict().items())
    verbatim = "".join(f"    {line}\n" for line in lines)  # indented, so ids are never markup
    create_markdown_artifact(f"{verbatim}\n| count | |\n|---|--:|\n{table}", key="psi-summary")
    return summary


def flow_result(make_request: Callable[[], Request], outcome: list[Any] | None = None) -> Any:
    """What a flow should return: the counts, or a failed state with a plain message."""
    outcome = [] if outcome is None else outcome
    try:
        outcome.append(summary := run_stages(make_request()))
        failure = summary.failure
    except (PsiError, OSError) as error:
        outcome.append(error)
        failure = explain_failure(error)
    if failure:
        get_run_logger().error("%s", failure)
    return Failed(message=failure) if failure else summary.counts._asdict()


class Api(NamedTuple):
    url: str
    password: Password | None = None  # only of a server that we started


def private_folder() -> Path:
    """For our password and locks, beside the database that all local servers share."""
    home = get_current_settings().home
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder := home / "psi").mkdir(mode=0o700, exist_ok=True)
    return folder


@contextmanager
def _own_api(with_scheduler: bool) -> Iterator[Api]:
    chosen, folder = get_current_settings().server.api, private_folder()
    if chosen.auth_string:
        password = Password(chosen.auth_string.get_secret_value(), "PREFECT_SERVER_API_AUTH_STRING")
    else:
        password = stored_password(folder)
    os.environ.pop("PREFECT_API_AUTH_STRING", None)  # in a run's process it would outrank ours
    port = chosen.port if with_scheduler else 0
    with (
        loopback_server(with_scheduler, port, password, folder) as url,
        temporary_settings({"api.auth_string": password.text}),  # type: ignore[dict-item]
    ):
        yield Api(url, password)


def _check_access(url: str) -> None:
    """The health check needs no password, so a real question follows it."""
    place = f"the Prefect API at {without_secrets(url)}"
    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise PsiError(
                f"{place} does not answer ({brief(error)}); "
                "start it, unset PREFECT_API_URL, or run with --no-prefect"
            )
        try:
            client.read_flows(limit=1)
        except PrefectHTTPStatusError as refusal:
            if refusal.response.status_code == HTTPStatus.UNAUTHORIZED:
                raise PsiError(
                    f"{place} refuses access; set PREFECT_API_AUTH_STRING to its password, "
                    "or PREFECT_API_KEY for Prefect Cloud"
                ) from None


@contextmanager
def prefect_api(with_scheduler: bool) -> Iterator[Api]:
    """The configured API, or a server on loopback for as long as it is needed."""
    with ExitStack() as stack:
        url = configured_api()
        api = Api(url) if url else stack.enter_context(_own_api(with_scheduler))
        stack.enter_context(temporary_settings({"api.url": api.url}))  # type: ignore[dict-item]
        _check_access(api.url)
        try:
            yield api
        finally:
            APILogWorker.drain_all(timeout=_RECORDING_SECONDS)
            EventsWorker.drain_all(timeout=_RECORDING_SECONDS)


def _await_records(flow_run: Any, stages: int) -> None:
    """The server records tasks in batches, and would lose the last ones if stopped at once."""
    deadline = time.monotonic() + _RECORDING_SECONDS
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            runs = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run]}))  # type: ignore
            states = [run.state for run in runs if run.state and run.state.is_final()]
            if len(states) >= stages or any(state.is_failed() for state in states):
                return
            time.sleep(0.2)


def execute_as_flow(request: Request) -> Summary:
    outcome: list[Any] = []

    @flow(name=f"psi-{request.command}", persist_result=False)
    def run_flow() -> Any:
        return flow_result(lambda: request, outcome)

    with prefect_api(with_scheduler=False):
        for handler in logging.getLogger().handlers:  # the closing summary is the console's share
            handler.setLevel(logging.CRITICAL)
        state = run_flow(return_state=True)
        if not outcome:
            state.result()
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        if not configured_api():
            _await_records(state.state_details.flow_run_id, len(STAGES) + 1)
    return outcome[0]  # type: ignore[no-any-return]
