"""The folder of compiled kernels, which all of a user's processes share."""

import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

_ANNOUNCE_EVERY_SECONDS = 180


@cache
def cache_root() -> Path:
    """The first writable cache folder. Never the package's own, which may be read-only."""
    user = getattr(os, "getuid", lambda: 0)()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("PSI_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    shared_tmp = Path(tempfile.gettempdir(), f"psi-pipeline-{user}")
    for folder in (*([Path(chosen)] if chosen else []), Path(home, "psi-pipeline"), shared_tmp):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that someone else made in /tmp is not used.
            if folder == shared_tmp and folder.stat().st_uid != user:
                continue
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder.absolute()
    return Path(tempfile.mkdtemp(prefix="psi-pipeline-"))


@contextmanager
def locked(name: str) -> Iterator[None]:
    """Waits for any other process that is doing this work.

    A lock ends with its process. Where there are no locks, work is at worst done twice.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            path = cache_root() / f"{name}.lock"
            is_anothers = path.exists() and not os.access(path, os.W_OK)
            with suppress(OSError):
                handle = stack.enter_context(open(path, "r" if is_anothers else "a"))
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def announce() -> None:
    """Explains the pause, once for all the processes of a command."""
    marker, command = cache_root() / "announced", str(getattr(os, "getpgrp", os.getpid)())
    with locked("announced"), suppress(OSError):
        age = time.time() - marker.stat().st_mtime if marker.exists() else math.inf
        if age > _ANNOUNCE_EVERY_SECONDS or marker.read_text() != command:
            print(
                "Compiling kernels, once for this installation (up to a minute).", file=sys.stderr
            )
        marker.write_text(command)
