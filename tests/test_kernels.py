import os
import signal
import subprocess
import sys

import numba
import numpy as np
import psutil
import pytest

from psi_pipeline.kernels import kernel, leaf


def test_kernels_run_on_a_numba_without_the_undocumented_options(monkeypatch):
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")

    @leaf
    def doubled(values):
        return values * 2  # allocates, which only a plain njit may

    assert list(doubled(np.arange(3))) == [0, 2, 4]


def test_a_kernel_takes_other_types_after_its_first_call():
    @kernel
    def total(values):
        return values.sum()

    assert (total(np.arange(3)), total(np.ones(2) / 4)) == (3, 0.5)


CALLEE = """
import numpy as np
from psi_pipeline.kernels import standalone

@standalone
def filled(size, value):
    if size < 0:
        raise ValueError("negative")
    return np.full(size, value), size
"""
CALLER = """
from callee import filled
from psi_pipeline.kernels import kernel

@kernel
def _sum(size):
    return filled(size, 1.5)[0].sum() + filled(2, 1.0)[1]

@kernel
def total(size):
    return _sum(size)
"""
SCRIPT = """
from caller import filled, total
print(total(4), filled(1, 2.0)[0])
try:
    total(-1)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize("plain", ["", "1"], ids=["short cuts", "plain numba"])
def test_a_standalone_kernel_serves_python_and_cached_callers(tmp_path, plain):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)
    cache = tmp_path / "cache"
    env = os.environ | {"PSI_CACHE_DIR": str(cache), "PSI_PLAIN_NUMBA": plain}

    def compiles():
        (cache / "announced").unlink(missing_ok=True)
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.stdout == "8.0 [2.]\nnegative\n", done.stderr
        return done.stderr.count("Compiling")

    assert (compiles(), compiles()) == (1, 0)
    [callee] = cache.rglob("callee.*.nbc")
    callee.unlink()  # the caller stays cached, and must find the new copy
    assert compiles() == 1


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda each: each.name)
def test_the_compiling_processes_end_with_a_script(tmp_path, background, wait_until, ending):
    script = tmp_path / "unguarded.py"
    script.write_text("from psi_pipeline.crystals.sketch import feature_reach\nfeature_reach(0.1)")
    folders = {"PSI_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    env = os.environ | folders | {"PSI_COMPILE_PROCESSES": "2"}
    process = background(sys.executable, script, env=env)
    wait_until(lambda: len(list(tmp_path.glob("psi-warm-*/*/"))) == 2)  # each has taken a job
    crew = psutil.Process(process.pid).children()
    process.send_signal(ending)
    process.wait(30)

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(crew) == 2 and wait_until(lambda: all(map(has_ended, crew)), seconds=10)
    assert not list(tmp_path.glob("cache/*.tried"))  # so the next run starts them again
