"""The writer's lock on an object store.

Leases are numbered, the highest counts, and creating the next number succeeds only once. A
writer can lose its lease without knowing, so each of its processes looks again before a change
unless it has just looked; and whoever takes over first waits for that long.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from psi_pipeline.errors import PsiError, StoreError
from psi_pipeline.store.folder import PRIVATE, Folder
from psi_pipeline.store.processes import has_ended, process_space, start_of

_LEASES, _CLOCK = f"{PRIVATE}/leases", f"{PRIVATE}/clock"
_RENEW_SECONDS, _LEASE_SECONDS = 20.0, 300.0
_TRUST_SECONDS = 2.0  # for which one look at the lease allows changes
_HANDOVER_SECONDS = 2 * _TRUST_SECONDS  # so that the last of those changes arrive, too


class Lease(NamedTuple):
    """Stored as JSON. The first release knows only the first four fields."""

    token: str = ""
    host: str = "an unknown host"
    process: int = 0
    renewed: float | None = None  # by the holder's clock; 0 once it has let go
    space: str | None = None
    start: str | None = None
    is_finished: bool = False  # it ended well, so none of its tasks still runs

    def as_bytes(self) -> bytes:
        return json.dumps(self._asdict()).encode()


def busy(folder: Folder, holder: str) -> PsiError:
    return PsiError(
        f"{folder} is locked: another run ({holder}) is writing to it; try when it ends"
    )


def _names(folder: Folder) -> list[str]:
    return [name for name in folder.names(_LEASES) if name.rpartition("/")[2].isdecimal()]


def _read(folder: Folder, name: str) -> Lease:
    """One that cannot be understood is somebody's, until it runs out."""
    try:
        stored = json.loads(folder.read(name))
        return Lease(**{field: stored[field] for field in Lease._fields if field in stored})
    except (FileNotFoundError, ValueError, TypeError):
        return Lease()


def _is_held(folder: Folder, name: str, lease: Lease) -> bool:
    if lease.renewed == 0 or has_ended(lease.process, lease.space, lease.start):
        return False
    # Machines' clocks differ, so both times are the store's.
    folder.write(_CLOCK, b"")
    return folder.modified(_CLOCK) - folder.modified(name) < _LEASE_SECONDS


class Fence:
    """Forbids changes once the lease is another's. It goes to the tasks with their folder."""

    def __init__(self, name: str, token: str) -> None:
        self._name, self._token = name, token
        self._looked = 0.0  # by the wall clock, as the monotonic one stops while a machine sleeps

    def __reduce__(self) -> tuple[type["Fence"], tuple[str, str]]:
        return Fence, (self._name, self._token)

    def __call__(self, folder: Folder) -> None:
        if not 0 <= time.time() - self._looked < _TRUST_SECONDS:
            self.look(folder)

    def look(self, folder: Folder) -> None:
        self._looked = 0.0
        lease = _read(folder, self._name)
        now = time.time()
        if _names(folder)[-1:] != [self._name] or lease.token != self._token or lease.renewed == 0:
            raise StoreError(
                f"another run took over {folder} while this one was out of touch, so this one stops"
            )
        self._looked = now


def _acquire(folder: Folder, mine: Lease) -> str:
    earlier = _names(folder)
    last = _read(folder, earlier[-1]) if earlier else Lease(is_finished=True)
    if earlier and _is_held(folder, earlier[-1], last):
        raise busy(folder, f"process {last.process} on {last.host}")
    name = f"{_LEASES}/{int(earlier[-1].rpartition('/')[2]) + 1 if earlier else 1:012}"
    # It also exists if an earlier try of ours succeeded, and the answer was lost.
    with suppress(FileExistsError):
        folder.create(name, mine._replace(renewed=time.time()).as_bytes())
    if _read(folder, name).token != mine.token or _names(folder)[-1:] != [name]:
        raise busy(folder, "which has just started")
    folder.remove(earlier[:-1])
    if not last.is_finished:
        time.sleep(_HANDOVER_SECONDS)
    return name


class HeldLease:
    def __init__(self, folder: Folder) -> None:
        me = os.getpid()
        self._mine = Lease(
            uuid.uuid4().hex, socket.gethostname(), me, space=process_space(), start=start_of(me)
        )
        self._name = _acquire(folder, self._mine)
        self._fence = Fence(self._name, self._mine.token)
        self._ended = threading.Event()
        self.folder = Folder(folder.location, self._fence)

    def _renew(self, folder: Folder) -> None:
        folder.write(self._name, self._mine._replace(renewed=time.time()).as_bytes())

    def verify(self) -> None:
        """Renewing first leaves a whole term in which nobody may take over."""
        self._renew(self.folder)
        self._fence.look(self.folder)

    def _unless_ended(self, folder: Folder) -> None:
        self._fence(folder)
        if self._ended.is_set():
            raise StoreError("the run has ended")

    def _keep_renewing(self) -> None:
        folder = Folder(self.folder.location, self._unless_ended)
        while not self._ended.wait(_RENEW_SECONDS):
            with suppress(PsiError, OSError):  # if it matters, the run's next change will say so
                self._renew(folder)

    @contextmanager
    def kept(self) -> Iterator[None]:
        renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        renewer.start()
        is_finished = False
        try:
            yield
            is_finished = True
        finally:
            self._ended.set()
            renewer.join(_TRUST_SECONDS)  # it may be sitting out an outage
            # A run that has failed, or was told to stop, does not wait for the store again.
            folder = self.folder if is_finished else self.folder.impatient()
            released = self._mine._replace(renewed=0, is_finished=is_finished)
            with suppress(PsiError, OSError):
                folder.write(self._name, released.as_bytes())
