"""One writer to a folder. A dead writer's lock never blocks the next."""

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from psi_pipeline.store.folder import PRIVATE, Folder
from psi_pipeline.store.lease import HeldLease, busy

_LOCK = f"{PRIVATE}/lock"


class Lock(NamedTuple):
    folder: Folder  # to write through: it refuses changes once the lock is lost
    verify: Callable[[], None]  # raises unless the lock is held, and will be for a while


@contextmanager
def _file_lock(folder: Folder) -> Iterator[Lock]:
    """The kernel lets go of it when the process ends, however it ends."""
    import fcntl

    os.makedirs(folder.path(PRIVATE), exist_ok=True)
    with open(folder.path(_LOCK), "a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            raise busy(folder, file.read().decode()) from None
        file.truncate(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield Lock(folder, lambda: None)


@contextmanager
def _lease(folder: Folder) -> Iterator[Lock]:
    lease = HeldLease(folder)
    with lease.kept():
        yield Lock(lease.folder, lease.verify)


def writer_lock(folder: Folder) -> AbstractContextManager[Lock]:
    return _file_lock(folder) if folder.is_local and sys.platform != "win32" else _lease(folder)
