"""Child processes that fill the cache side by side, by running the jobs of `warming/jobs.py`."""

import hashlib
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import numba

from psi_pipeline.compiling.cache import announce, cache_root, locked

CRYSTALS, EVENTS, EVERYTHING = "crystals", "events", "everything"
_PROCESSES = "PSI_COMPILE_PROCESSES"
_MOST_PROCESSES = 4  # each takes some 400 MB, and more would only wait for each other


def crew_size() -> int:
    """0 leaves each kernel to the process that calls it."""
    if (chosen := os.environ.get(_PROCESSES, "")).isdecimal():
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, _MOST_PROCESSES)


def run_crew(kind: str, size: int) -> str:
    """Compile what a kind of record needs. Returns what the processes that failed had to say."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path),
        "PSI_CACHE_DIR": str(cache_root()),
        "OPENBLAS_NUM_THREADS": "1",
        _PROCESSES: "0",
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="psi-warm-")))
        crew = {}
        for log in (folder / f"{number}.log" for number in range(size)):
            # Not multiprocessing, which runs the user's script again, and which Dask's workers
            # may not use. A child ends when its input closes, however this process ends.
            crew[log] = child = subprocess.Popen(
                [sys.executable, "-P", "-m", "psi_pipeline.warming", kind, str(folder)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=stack.enter_context(log.open("w")),
                env=environment | {"TMPDIR": str(folder)},
            )
            stack.enter_context(child)
            stack.callback(child.kill)
        return "\n".join(
            log.read_text(errors="replace").strip().rpartition("\n")[2]
            or f"a process ended with status {child.returncode}"
            for log, child in crew.items()
            if child.wait()
        )


@cache
def _installation() -> str:
    """Changes with whatever makes cached kernels useless."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    stamps = [(str(file), file.stat().st_mtime) for file in files]
    about = stamps, sys.version, numba.__version__, llvm.get_host_cpu_name()
    return hashlib.sha256(repr(about).encode()).hexdigest()[:16]


def compile_ahead(module: str) -> None:
    """A kernel of this module is not cached, so neither are the others of its kind of record.

    This is tried once. Whatever it leaves undone is compiled by the process that calls it.
    """
    kind = next((kind for kind in (CRYSTALS, EVENTS) if kind in module.split(".")), None)
    if kind is None or not crew_size() or not sys.executable or getattr(sys, "frozen", False):
        return
    with locked(kind), suppress(OSError):
        tried = cache_root() / f"{kind}-{_installation()}.tried"
        if not tried.exists():
            announce()
            run_crew(kind, crew_size())
            tried.touch()
