"""What every task shares. A task reads and writes files itself, and returns a small record."""

import errno
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import pyarrow as pa

from psi_pipeline import __version__
from psi_pipeline.arrays import digest
from psi_pipeline.errors import StoreError
from psi_pipeline.pipeline.commands import Command
from psi_pipeline.pipeline.progress import noting_headway, progress_bar
from psi_pipeline.pipeline.records import PlacedReject
from psi_pipeline.retrying import is_passing
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import STATE, WORK, Folder
from psi_pipeline.store.schemas import STORED_REJECTS
from psi_pipeline.store.spread import write_table

CRASHED = "reading it stopped the worker process each time"
EVENTS_PER_CRYSTAL = 50  # rows of events that cost about as much as one crystal
_RETRY_SECONDS = (0.5, 3.0)
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_LASTING = (*_NO_SPACE, errno.EINVAL, errno.ENAMETOOLONG)

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Job:
    """The part of a run that its tasks see."""

    folder: Folder
    settings: Settings
    command: Command
    run: int
    partition_size: int  # crystals; a partition of events has EVENTS_PER_CRYSTAL times as many rows
    name: str = ""  # of the task in hand: a digest of all that its result depends on
    last_try: bool = False

    @property
    def regroups(self) -> bool:
        """Whether a newcomer can displace a stored record."""
        return bool(self.settings.prefer) and self.command.keeps_records

    def work(self, what: str) -> str:
        return f"{WORK}/{self.name}.{what}"

    def state(self, what: str) -> str:
        return f"{STATE}/{self.name}.{what}.arrow"

    def write_note(self, table: pa.Table) -> str:
        """A small table of numbers for the tasks, named by its contents."""
        contents = digest([column.to_numpy().tobytes() for column in table.columns])
        return write_table(self.folder, f"{WORK}/{contents}.arrow", table)

    def write_rejects(self, rejects: Sequence[PlacedReject]) -> str | None:
        if not rejects:
            return None
        table = pa.table([list(column) for column in zip(*rejects)], schema=STORED_REJECTS)
        return write_table(self.folder, self.work("rejects.arrow"), table)


@dataclass(frozen=True)
class Step(Generic[Task, Result]):
    """A function that workers run. Its result is a dataclass, which is saved as JSON."""

    label: str  # for the progress bar
    function: Callable[[Job, Task], Result]
    result: type[Result]
    # Smaller tasks in place of one that keeps killing its worker; none if it cannot be helped.
    divide: Callable[[Task], Sequence[Task]] | None = None
    is_lasting: Callable[[Result], bool] | None = None  # whether a later run may reuse it


def batched(things: Iterable[tuple[Task, int]], limit: int) -> Iterator[tuple[Task, ...]]:
    """Neighbours together, up to a total weight; a heavier one stands alone."""
    batch: list[Task] = []
    total = 0
    for thing, weight in things:
        if batch and total + weight > limit:
            yield tuple(batch)
            batch, total = [], 0
        batch.append(thing)
        total += weight
    if batch:
        yield tuple(batch)


def is_write_failure(error: BaseException) -> bool:
    """Such an error must not be blamed on the input."""
    is_full = isinstance(error, OSError) and error.errno in _NO_SPACE
    return is_full or isinstance(error, StoreError)


def may_pass(error: BaseException) -> bool:
    """Whether an I/O error is worth another try."""
    if is_passing(error):
        return True
    lasting = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
    return (
        isinstance(error, OSError)
        and not isinstance(error, lasting)
        and error.errno not in (None, *_LASTING)
    )


def _once(step: Step[Task, Result], job: Job, task: Task) -> Result:
    if job.folder.exists(saved := job.work("json")):
        from pydantic import TypeAdapter  # only here: it would slow each worker's start

        return TypeAdapter(step.result).validate_python(json.loads(job.folder.read(saved)))
    with noting_headway(step.label, job.folder):
        result: Any = step.function(job, task)
    if step.is_lasting is None or step.is_lasting(result):
        job.folder.write(saved, json.dumps(asdict(result)).encode())
    return result


def perform(step: Step[Task, Result], job: Job, task: Task) -> Result:
    """Run a task, unless an interrupted run finished it. Passing I/O errors are retried.

    These few tries are for disks. A remote folder waits out an outage within each request.
    """
    job = replace(job, name=digest(__version__, step.function.__name__, job, task))
    for pause in _RETRY_SECONDS:
        try:
            return _once(step, job, task)
        except Exception as error:
            if not may_pass(error):
                raise
            time.sleep(pause)
    return _once(step, replace(job, last_try=True), task)


class Executor(Protocol):
    is_parallel: bool

    def map(
        self, step: Step[Task, Result], job: Job, tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Result]:
        """Results in the order of the tasks; a task that had to be divided gives several."""


class InProcess:
    """For jobs too small to be worth a cluster's start."""

    is_parallel = False

    def map(
        self, step: Step[Task, Result], job: Job, tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Result]:
        results = []
        for task in tasks:
            results.append(perform(step, job, task))
            done()
        return results


class Workers(NamedTuple):
    """How a stage has its tasks done, without knowing where."""

    job: Job
    executor: Executor

    def map(self, step: Step[Task, Result], tasks: Sequence[Task]) -> list[Result]:
        with progress_bar(step.label, len(tasks), self.job.folder) as done:
            return self.executor.map(step, self.job, tasks, done)
