"""Progress on the terminal, for work that takes more than a moment."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0  # where there is no terminal, a line this often


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call for each finished task."""
    finished, stop = list[int](), threading.Event()

    def show() -> None:
        if not sys.stderr.isatty():
            while not stop.wait(_LOG_SECONDS):
                print(f"{label}: {len(finished)} of {total} partitions", file=sys.stderr)
        elif not stop.wait(_QUIET_SECONDS):
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            columns = (*Progress.get_default_columns(), TimeElapsedColumn())
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task = bar.add_task(label, total=total)
                while not stop.wait(0.1):
                    bar.update(task, completed=len(finished))

    painter = threading.Thread(target=show, daemon=True)
    painter.start()
    try:
        yield lambda: finished.append(1)
    finally:
        stop.set()
        painter.join()
