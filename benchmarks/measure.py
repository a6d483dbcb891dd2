"""Time the whole `psi` command, and watch the memory of all its processes."""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil

PSI = str(Path(sys.executable).with_name("psi"))


class Measured(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of all processes' resident memory together
    run: dict  # the row of the `runs` table

    def stages(self):
        timed = {k: v for k, v in self.run.items() if k.endswith("_seconds") and pd.notna(v)}
        return ", ".join(f"{name[:-8]} {seconds:.1f}" for name, seconds in timed.items())


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def psi(command, inputs, out, *options, fresh=True):
    if fresh:
        shutil.rmtree(out, ignore_errors=True)
    arguments = [PSI, command, *map(str, inputs), "--out", str(out), "--no-prefect", *options]
    with tempfile.TemporaryFile("w+") as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(arguments, stdout=log, stderr=subprocess.STDOUT)
        while True:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                status = process.wait(0.2)
                break
        seconds = time.perf_counter() - start
        log.seek(0)
        if status:
            raise RuntimeError(log.read())
    return Measured(seconds, peak / 1e9, pd.read_parquet(Path(out, "runs")).iloc[-1].to_dict())
