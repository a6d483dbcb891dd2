"""The one module that knows Dask: a local cluster that starts and stops itself, or the user's."""

import logging
import os
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed

from psi_pipeline.errors import PsiError, brief
from psi_pipeline.pipeline.tasks import Job, Result, Step, Task, perform

_CRASHES_ALONE = 2  # before a task is taken to be the cause
_RESTART_SECONDS = 12  # with no worker, before Dask is taken to have given up
_WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    # numpy and Arrow share one heap, which keeps what is freed: clearing fresh pages for each
    # array would take a fifth of a run.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**29),
}
_LOCAL_CONFIG: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": 0,  # retried here instead, one task at a time
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
    "logging.distributed": "critical",
}


class _Call:
    """Hides a task from Dask, which would search its contents and log them when it fails."""

    def __init__(self, step: Step[Task, Result], job: Job, task: Task) -> None:
        self.arguments: tuple[Any, ...] = step, job, task

    def __call__(self) -> Any:
        return perform(*self.arguments)


class DaskExecutor:
    is_parallel = True

    def __init__(self, client: Client) -> None:
        self._client = client

    def _submit(self, step: Step[Task, Result], job: Job, task: Task) -> Any:
        key = f"{step.function.__name__}-{uuid.uuid4().hex}"
        return self._client.submit(_Call(step, job, task), key=key)

    def _alone(self, step: Step[Task, Result], job: Job, task: Task) -> list[Result]:
        """A worker's death is blamed on all its tasks, so each is tried again by itself."""
        for _ in range(_CRASHES_ALONE):
            try:
                return [self._submit(step, job, task).result()]
            except KilledWorker:
                continue
        if not (pieces := step.divide and step.divide(task)):
            raise PsiError(
                f"workers keep dying in the step {step.function.__name__}; if they run out of "
                "memory, lower --workers or --partition-size"
            )
        return [result for piece in pieces for result in self._alone(step, job, piece)]

    def map(
        self, step: Step[Task, Result], job: Job, tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Result]:
        futures = {self._submit(step, job, task): i for i, task in enumerate(tasks)}
        results: dict[int, list[Result]] = {}
        try:
            for future in as_completed(futures, loop=self._client.loop):
                try:
                    results[futures[future]] = [future.result()]
                except KilledWorker:
                    continue
                done()
        except BaseException:
            self._client.cancel(list(futures))
            raise
        for i, task in enumerate(tasks):
            if i not in results:
                results[i] = self._alone(step, job, task)
                done()
        return [result for i in range(len(tasks)) for result in results[i]]


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in this process, whose other children must not get them."""
    before = {name: os.environ.get(name) for name in _WORKER_ENVIRONMENT}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def _never_without_workers(cluster: LocalCluster) -> Iterator[None]:
    """Dask restarts a dead worker, but gives up on one that dies as it starts. Add another."""
    stop = threading.Event()

    def watch() -> None:
        idle = 0
        while not stop.wait(1):
            idle = 0 if cluster.scheduler.workers else idle + 1
            if idle > _RESTART_SECONDS:
                idle = 0
                cluster.scale(len(cluster.worker_spec) + 1)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


@contextmanager
def dask_executor(
    workers: int | None, scheduler: str | None, warm_up: Callable[[], None]
) -> Iterator[DaskExecutor]:
    """`warm_up` runs in each worker of a local cluster."""
    with ExitStack() as stack:
        if scheduler:
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
                client.wait_for_workers(1, timeout=600)
            except (OSError, ValueError) as error:
                raise PsiError(
                    f"cannot use the Dask scheduler at {scheduler}: {brief(error)}"
                ) from None
        else:
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            stack.enter_context(_environment_restored())
            cluster = LocalCluster(
                n_workers=workers or CPU_COUNT,
                threads_per_worker=1,
                memory_limit=0,  # tasks hold bounded partitions, and leave Dask nothing to spill
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="psi-")),
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
            client.run(warm_up)
            stack.enter_context(_never_without_workers(cluster))
        yield DaskExecutor(client)
