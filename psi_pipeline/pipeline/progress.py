"""Progress on the terminal, for work that takes more than a moment.

Tasks are counted as they end. A long one leaves its own headway in a file, for the driver to show.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from psi_pipeline.errors import StoreError
from psi_pipeline.headway import listening
from psi_pipeline.store.folder import WORK, Folder

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0  # where there is no terminal, a line this often
_NOTE_SECONDS = 2.0  # between two writes of a task's headway, and between two reads


def _note_of(label: str) -> str:
    """It holds the headway of whichever task of this step wrote last."""
    return f"{WORK}/{label}.headway"


@contextmanager
def noting_headway(label: str, folder: Folder) -> Iterator[None]:
    """Around a task."""
    began = noted = time.monotonic()

    def write(text: str) -> None:
        with suppress(OSError, StoreError):  # a note is never worth a failure
            folder.impatient().write(_note_of(label), text.encode())

    def note(text: str) -> None:
        nonlocal noted
        if time.monotonic() - noted > _NOTE_SECONDS:
            noted = time.monotonic()
            write(text)

    with listening(note):
        yield
    if noted > began:
        write("")


def _headway(label: str, folder: Folder) -> str:
    with suppress(OSError, StoreError):
        if text := folder.read(_note_of(label)).decode(errors="replace"):
            return f" ({text})"
    return ""


@contextmanager
def progress_bar(label: str, total: int, folder: Folder) -> Iterator[Callable[[], None]]:
    """Gives a function to call for each finished task."""
    finished, stop, folder = list[int](), threading.Event(), folder.impatient()

    def show() -> None:
        if not sys.stderr.isatty():
            while not stop.wait(_LOG_SECONDS):
                counted = f"{len(finished)} of {total} partitions"
                print(f"{label}: {counted}{_headway(label, folder)}", file=sys.stderr)
        elif not stop.wait(_QUIET_SECONDS):
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            columns = (*Progress.get_default_columns(), TimeElapsedColumn())
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task, read = bar.add_task(label, total=total), time.monotonic()
                while not stop.wait(0.1):
                    bar.update(task, completed=len(finished))
                    if time.monotonic() - read > _NOTE_SECONDS:
                        bar.update(task, description=label + _headway(label, folder))
                        read = time.monotonic()

    painter = threading.Thread(target=show, daemon=True)
    painter.start()
    try:
        yield lambda: finished.append(1)
    finally:
        stop.set()
        painter.join()
