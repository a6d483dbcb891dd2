"""The order of a run's stages. The driver handles names and counts, never records."""

import gc
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import pyarrow as pa

from psi_pipeline.arrays import hash_text
from psi_pipeline.errors import PsiError, StoreError
from psi_pipeline.pipeline.context import Run, open_run
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.stages import enrol, fingerprint, index, match, plan, read, write
from psi_pipeline.pipeline.stages.publish import Outcomes, publish
from psi_pipeline.pipeline.stages.search import search
from psi_pipeline.pipeline.summary import Summary
from psi_pipeline.pipeline.tasks import InProcess, Workers
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import WORK, Folder
from psi_pipeline.store.manifest import Manifest, load
from psi_pipeline.store.reading import read_state

Outcome = TypeVar("Outcome")
_CLUSTER_RECORDS = 2_000_000  # stored; below this, starting a cluster takes longer than it saves
_IN_PROCESS = f"{WORK}/in-process"  # left behind if this process dies on some record


class Stages:
    """Calls each stage, and times it. Prefect's subclass makes each a task."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def __call__(self, name: str, stage: Callable[[], Outcome]) -> Outcome:
        start = time.perf_counter()
        outcome = stage()
        self.seconds[name] = time.perf_counter() - start
        return outcome


def _warm_up() -> None:
    """Load the libraries in all workers at once, not in each as its first task arrives."""
    gc.set_threshold(50_000)
    hash_text(pa.array(["numba and pandas load on first use"]))
    gc.freeze()


def _unmark(folder: Folder) -> None:
    with suppress(StoreError):  # the mark only costs the next run a cluster's start
        folder.impatient().remove([_IN_PROCESS])


def _start_workers(run: Run, planned: plan.Plan, allow_cluster: bool) -> Workers:
    request, folder = run.request, run.job.folder
    stored = (*run.base.parts, *(run.database.manifest.parts if run.database else ()))
    wants_cluster = (
        request.scheduler
        or request.workers
        or planned.weight > run.job.command.cluster_bytes
        or sum(part.size for part in stored) > _CLUSTER_RECORDS
        or folder.exists(_IN_PROCESS)  # let workers take that risk this time
    )
    if wants_cluster and allow_cluster and planned.has_work:
        from psi_pipeline.pipeline.cluster import dask_executor  # takes a second to load

        executor = dask_executor(request.workers, request.scheduler, _warm_up)
        return Workers(run.job, run.cleanup.enter_context(executor))
    folder.write(_IN_PROCESS, b"")
    run.cleanup.callback(_unmark, folder)
    return Workers(run.job, InProcess())


class Admitted(NamedTuple):
    """A run whose records are stored and keyed, but not yet matched."""

    workers: Workers
    plan: plan.Plan
    read: read.Read
    fingerprinted: fingerprint.Fingerprinted
    enrolled: enrol.Enrolled
    indexed: index.Indexed

    @property
    def rejects(self) -> tuple[str, ...]:
        return (*self.read.rejects, *self.fingerprinted.rejects)


def admit(run: Run, stage: Stages, allow_cluster: bool) -> Admitted:
    def plan_and_start() -> tuple[plan.Plan, Workers]:
        planned = plan.plan(run)
        return planned, _start_workers(run, planned, allow_cluster)

    planned, workers = stage("plan", plan_and_start)
    was_read = stage("read", lambda: read.read(run, workers, planned))
    new = stage("fingerprint", lambda: fingerprint.fingerprint(run, workers, was_read))
    enrolled = stage("enrol", lambda: enrol.enrol(run, workers, planned, was_read, new))
    indexed = stage("index", lambda: index.index(run, workers, new, enrolled))
    return Admitted(workers, planned, was_read, new, enrolled, indexed)


def _execute(request: Request, allow_cluster: bool, stage: Stages) -> Summary:
    with open_run(request) as run:
        admitted = admit(run, stage, allow_cluster)
        workers, planned, was_read, new, enrolled, indexed = admitted
        matched = stage("match", lambda: match.match(run, workers, indexed))
        written = stage(
            "write", lambda: write.write(run, workers, enrolled, indexed, matched, admitted.rejects)
        )
        if run.job.command.searches:
            written = stage("search", partial(search, run, workers, written))
        outcomes = Outcomes(planned, was_read, new, enrolled, indexed, matched, written)
        return stage("publish", lambda: publish(run, outcomes, stage.seconds))


def execute(request: Request, allow_cluster: bool = True, stages: Stages | None = None) -> Summary:
    """A check whose database loses files to a run starts again, and reuses what it has read."""
    stage = stages or Stages()
    if not request.against:
        return _execute(request, allow_cluster, stage)
    database = Folder(request.against)
    first_settings = load(database).settings

    def check(manifest: Manifest) -> Summary:
        if Settings.from_config(manifest.settings).conflicts(first_settings):
            raise PsiError(f"{database} was rebuilt with other settings meanwhile; check again")
        return _execute(request, allow_cluster, stage)

    return read_state(database, check)
