"""One writer to a folder. A dead writer's lock never blocks the next."""

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from psi_pipeline.errors import PsiError
from psi_pipeline.store.folder import PRIVATE, Folder

_LOCK = f"{PRIVATE}/lock"
_RENEW_SECONDS, _LEASE_SECONDS = 20, 300


def _busy(folder: Folder, holder: str) -> PsiError:
    return PsiError(
        f"{folder} is locked: another run ({holder}) is writing to it; try when it ends"
    )


@contextmanager
def _file_lock(folder: Folder) -> Iterator[Callable[[], None]]:
    """The kernel lets go of it when the process ends, however it ends."""
    import fcntl

    os.makedirs(folder.path(PRIVATE), exist_ok=True)
    with open(folder.path(_LOCK), "a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            raise _busy(folder, file.read().decode()) from None
        file.truncate(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield lambda: None


def _is_alive(lease: dict[str, Any]) -> bool:
    import psutil

    if time.time() - lease["renewed"] > _LEASE_SECONDS:
        return False
    if lease["host"] != socket.gethostname():
        return True
    try:
        return psutil.Process(lease["process"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def _lease(folder: Folder) -> Iterator[Callable[[], None]]:
    """For object stores. Leases are numbered, and creating the next number succeeds only once."""
    mine = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "process": os.getpid()}

    def body() -> bytes:
        return json.dumps(mine | {"renewed": time.time()}).encode()

    earlier = folder.names(f"{PRIVATE}/leases")
    if earlier and _is_alive(lease := json.loads(folder.read(earlier[-1]))):
        raise _busy(folder, f"process {lease['process']} on {lease['host']}")
    name = f"{PRIVATE}/leases/{int(earlier[-1].rpartition('/')[2]) + 1 if earlier else 1:012}"
    try:
        if folder.is_local:
            os.makedirs(os.path.dirname(folder.path(name)), exist_ok=True)
            with open(folder.path(name), "xb") as file:
                file.write(body())
        else:
            folder.fs.pipe_file(folder.path(name), body(), mode="create")
    except FileExistsError:
        raise _busy(folder, "which has just started") from None
    folder.remove(earlier[:-1])
    stop = threading.Event()

    def renew() -> None:
        while not stop.wait(_RENEW_SECONDS):
            with suppress(OSError):
                folder.write(name, body())

    def verify() -> None:
        if folder.names(f"{PRIVATE}/leases")[-1] != name:
            raise PsiError(f"another run took over {folder} while this one was out of touch")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield verify
    finally:
        stop.set()
        renewer.join()
        with suppress(OSError):
            folder.write(name, json.dumps(mine | {"renewed": 0}).encode())


def writer_lock(folder: Folder) -> Any:
    """A context manager. It gives a function that raises if the lock has been lost."""
    return _file_lock(folder) if folder.is_local and sys.platform != "win32" else _lease(folder)
