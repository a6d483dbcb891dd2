"""What every task shares. A task reads and writes files itself, and returns a little JSON."""

import errno
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from psi_pipeline import __version__
from psi_pipeline.arrays import digest
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import STATE, WORK, Folder
from psi_pipeline.store.spread import write_table

Result = dict[str, Any]
REJECTS = pa.schema(
    {
        "origin": pa.int64(),
        "source": pa.string(),
        "id": pa.string(),
        "line": pa.int64(),
        "reason": pa.string(),
    }
)
_RETRY_SECONDS = (0.5, 3.0)
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_LASTING = (*_NO_SPACE, errno.EINVAL, errno.ENAMETOOLONG)


@dataclass(frozen=True)
class Job:
    """The part of a run that its tasks see."""

    folder: Folder
    settings: Settings
    command: str
    run: int
    partition_size: int  # crystals; a partition of events has EVENTS_PER_CRYSTAL times as many rows
    name: str = ""  # of the task in hand: a digest of all that its result depends on
    last_try: bool = False

    def work(self, what: str) -> str:
        return f"{WORK}/{self.name}.{what}"

    def state(self, what: str) -> str:
        return f"{STATE}/{self.name}.{what}.arrow"

    def write_note(self, table: pa.Table) -> str:
        """A small table of numbers for the tasks, named by its contents."""
        contents = digest([column.to_numpy().tobytes() for column in table.columns])
        return write_table(self.folder, f"{WORK}/{contents}.arrow", table)

    def write_rejects(self, rows: Sequence[tuple[Any, ...]]) -> str | None:
        if not rows:
            return None
        table = pa.table([list(column) for column in zip(*rows)], schema=REJECTS)
        return write_table(self.folder, self.work("rejects.arrow"), table)


EVENTS_PER_CRYSTAL = 50
Function = Callable[[Job, Any], Result]
Divide = Callable[[Any], list[Any]]


class Executor(Protocol):
    def map(
        self,
        function: Function,
        job: Job,
        tasks: Sequence[Any],
        done: Callable[[], None],
        divide: Divide | None,
    ) -> list[Result]:
        """Results in the order of the tasks. One that keeps killing its worker is divided."""


def origin_hash(name: str) -> int:
    return int(np.uint64(int(digest(name)[:16], 16)).view(np.int64))


def is_out_of_space(error: BaseException) -> bool:
    """A failure to write, which must not be blamed on the input."""
    return isinstance(error, OSError) and error.errno in _NO_SPACE


def may_pass(error: BaseException) -> bool:
    """Whether an I/O error is worth another try."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    lasting = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
    return (
        isinstance(error, OSError)
        and not isinstance(error, lasting)
        and error.errno not in (None, *_LASTING)
    )


def perform(function: Function, job: Job, task: Any) -> Result:
    """Run a task, unless an interrupted run finished it. Passing I/O errors are retried."""
    job = replace(job, name=digest(__version__, function.__name__, job, task))
    for pause in (*_RETRY_SECONDS, None):
        try:
            if job.folder.exists(job.work("json")):
                return json.loads(job.folder.read(job.work("json")))
            result = function(replace(job, last_try=pause is None), task)
            encoded = json.dumps(result).encode()
            if not result.get("try_again"):
                job.folder.write(job.work("json"), encoded)
            return json.loads(encoded)
        except OSError as error:
            if pause is None or not may_pass(error):
                raise
            time.sleep(pause)
    raise AssertionError("the last try returns or raises")


class InProcess:
    """For jobs too small to be worth a cluster's start."""

    def map(
        self,
        function: Function,
        job: Job,
        tasks: Sequence[Any],
        done: Callable[[], None],
        divide: Divide | None,
    ) -> list[Result]:
        results = []
        for task in tasks:
            results.append(perform(function, job, task))
            done()
        return results
