"""The one module that knows Dask: a local cluster that starts and stops itself, or the user's."""

import logging
import os
import pickle
import queue
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from psi_pipeline.errors import PsiError, brief
from psi_pipeline.pipeline.release import release
from psi_pipeline.pipeline.tasks import Job, Result, Step, Task, perform

_CRASHES_ALONE = 2  # before a task is taken to be the cause
_RESTART_SECONDS = 12  # with no worker, before Dask is taken to have given up
_WITHOUT_WORKERS_SECONDS = 120
_LOST = (CancelledError, CommClosedError)
_RESUME = "the same command carries on from the partitions that are finished"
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


def _sealed_call(step: Step[Task, Result], job: Job, task: Task) -> Callable[[], Any]:
    """A task that only a worker with this very release opens, however late it joins.

    Dask sees only bytes, so it neither searches the task nor logs it when it fails. The function
    is nested so that it travels by value, and runs where psi is old or missing.
    """
    sealed, ours = pickle.dumps((perform, (step, job, task))), release()

    def call() -> Any:
        theirs = "not installed"
        with suppress(ImportError):
            theirs = import_module("psi_pipeline").__version__
            theirs = import_module("psi_pipeline.pipeline.release").release()
        if theirs != ours:
            raise ImportError(f"psi-pipeline is {ours} here, but {theirs} on a worker", name="psi")
        function, arguments = pickle.loads(sealed)
        return function(*arguments)

    return call


class DaskExecutor:
    is_parallel = True

    def __init__(self, client: Client) -> None:
        self._client = client

    def _require_workers(self, last_seen: float) -> float:
        """When there last was one."""
        if self._client.nthreads():
            return time.monotonic()
        if time.monotonic() - last_seen > _WITHOUT_WORKERS_SECONDS:
            raise PsiError(
                f"the Dask cluster has had no workers for {_WITHOUT_WORKERS_SECONDS} s; {_RESUME}"
            )
        return last_seen

    def _completed(
        self, calls: Sequence[Callable[[], Any]], name: str
    ) -> Iterator[tuple[int, Any]]:
        """Each call's number and result as it ends, less those whose worker died."""
        ended, last_seen = queue.SimpleQueue[Future](), time.monotonic()
        futures = {
            self._client.submit(call, key=f"{name}-{uuid.uuid4().hex}"): i
            for i, call in enumerate(calls)
        }
        try:
            for future in futures:
                future.add_done_callback(ended.put)
            while futures:
                try:
                    future = ended.get(timeout=2)
                except queue.Empty:
                    last_seen = self._require_workers(last_seen)
                    continue
                last_seen, number = time.monotonic(), futures.pop(future)
                with suppress(KilledWorker):
                    yield number, future.result()
        finally:
            if futures and self._client.status == "running":
                self._client.cancel(list(futures))

    def _results(
        self, step: Step[Task, Result], job: Job, tasks: Sequence[Task], done: Callable[[], None]
    ) -> dict[int, Result]:
        calls, results = [_sealed_call(step, job, task) for task in tasks], {}
        try:
            for number, result in self._completed(calls, step.function.__name__):
                results[number] = result
                done()
        except Exception as error:
            if isinstance(error, ImportError) and error.name == "psi":
                raise PsiError(f"{error}; install the same on every machine") from None
            if isinstance(error, _LOST) or self._client.status != "running":
                raise PsiError(f"the Dask scheduler was lost; {_RESUME}") from None
            raise
        return results

    def _alone(self, step: Step[Task, Result], job: Job, task: Task) -> list[Result]:
        """A worker's death is blamed on all its tasks, so each is tried again by itself."""
        for _ in range(_CRASHES_ALONE):
            if results := self._results(step, job, [task], lambda: None):
                return [results[0]]
        if not (pieces := step.divide and step.divide(task)):
            raise PsiError(
                f"workers keep dying in the step {step.function.__name__}; if they run out of "
                "memory, lower --workers or --partition-size"
            )
        return [result for piece in pieces for result in self._alone(step, job, piece)]

    def map(
        self, step: Step[Task, Result], job: Job, tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Result]:
        results = {i: [result] for i, result in self._results(step, job, tasks, done).items()}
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
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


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
            stack.enter_context(_quiet("distributed.client"))  # or a lost scheduler has tracebacks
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
