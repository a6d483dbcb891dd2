"""The pause of a first run: each arrangement starts with an empty kernel cache."""

import os
import resource
import subprocess
import tempfile
from pathlib import Path

from benchmarks.measure import PSI, timed

SAMPLES = Path(__file__).parent.parent / "data"
ARRANGEMENTS = {
    "one process, plain numba": {"PSI_COMPILE_PROCESSES": "0", "PSI_PLAIN_NUMBA": "1"},
    "one process": {"PSI_COMPILE_PROCESSES": "0"},
    "default": {},
}


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measured(arguments, environment):
    """Wall seconds, and the CPU seconds of all processes."""
    before = cpu_seconds()
    seconds, _ = timed(
        lambda: subprocess.run([PSI, *arguments], env=environment, check=True, capture_output=True)
    )
    return seconds, cpu_seconds() - before


def steps(folder):
    for kind in ("crystals", "events"):
        out = Path(folder, kind)
        yield kind, ["run", SAMPLES / kind, "--out", out, "--no-prefect"]
        yield "report", ["report", out]


def first_run(_data, work):
    totals = []
    for name, variables in ARRANGEMENTS.items():
        with tempfile.TemporaryDirectory(dir=work) as folder:
            environment = os.environ | variables | {"PSI_CACHE_DIR": str(Path(folder, "cache"))}
            times = [(step, *measured(command, environment)) for step, command in steps(folder)]
            totals.append(sum(seconds for _, seconds, _ in times))
            each = ", ".join(f"{step} {wall:.1f} s ({cpu:.1f} of CPU)" for step, wall, cpu in times)
            yield f"{name}: {each}; {totals[-1] / totals[0]:.2f} of the first's time"
            if not variables:
                yield f"psi warm after that: {measured(['warm'], environment)[0]:.1f} s"
