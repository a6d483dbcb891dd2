"""After `psi warm`, nothing is left to compile.

The cache may be full from other tests, so these look at what a fresh process has loaded.
"""

import ast
import json
import subprocess
import sys

import pytest

from tests.helpers import ROOT, SAMPLES

pytestmark = pytest.mark.slow

DECORATORS = {"kernel", "leaf", "standalone"}
COMMANDS = """
run data/crystals data/events data/generated.extxyz -o all --densities 3
report all
run data/crystals -o crystals
export crystals -o kept.extxyz
export crystals -o kept
check data/generated.extxyz --against crystals -o checked
report checked
nearest data/relaxations data/events -o near --count 2
report near
run data/crystals -o loose --occupancy-tolerance 0.1 --ignore O --any-elements --layers
report loose
run data/crystals data/events -o by_psi --match psi --scale-free --radii neighbor
report by_psi
run data/relaxations -o relaxed --frames last --keep-mirrors --prefer min:energy
run data/events/rosters.csv -o rosters --time-tolerance 2min --max-shift 9h
report rosters
export rosters -o kept.csv
run data/feed -o trips
run data/machine_log.txt -o days --period 1d --split
run data/series/drips.txt -o drips --period auto
run data/series/week.txt data/series/tasks.txt -o weeks
report weeks
compare data/crystals/quartz_left.cif data/crystals/quartz_right.cif
compare data/crystals/cuau_layers.cif data/crystals/cuau_slabs.cif
compare data/crystals/diamond.cif data/crystals/lonsdaleite.cif
compare data/events/rosters.csv#early data/events/rosters.csv#night --max-shift 0
plot data/events/sequences.csv#S -o sequence.png
plot data/crystals/quartz_left.cif -o quartz.svg
plot data/crystals/nickel.cif -o nickel.svg --kind space --accuracy 0.05
density data/crystals/salt.cif -o space --accuracy 0.05
"""
SCRIPT = """
import gc, json, sys
from pathlib import Path
from psi_pipeline.cli import app
from psi_pipeline.compiling.crew import EVERYTHING
from psi_pipeline.kernels import _Kernel
from psi_pipeline.warming.jobs import jobs_for

def loaded():
    kernels = [each for each in gc.get_objects() if issubclass(type(each), _Kernel)]
    return [(each._name, str(types)) for each in kernels for types in each._outer.signatures]

for job in jobs_for(EVERYTHING):
    Path(job.__name__).mkdir()
    job(Path(job.__name__).absolute())
by_jobs = loaded()
for command in sys.argv[1].strip().splitlines():
    app(command.split(), standalone_mode=False)
Path("loaded.json").write_text(json.dumps([by_jobs, loaded()]))
"""


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """Kernels with their types: after the jobs, and after the commands too."""
    folder = tmp_path_factory.mktemp("warm")
    (folder / "data").symlink_to(SAMPLES)
    subprocess.run([sys.executable, "-m", "psi_pipeline", "warm"], check=True)
    subprocess.run([sys.executable, "-c", SCRIPT, COMMANDS], check=True, cwd=folder)
    return [set(map(tuple, each)) for each in json.loads((folder / "loaded.json").read_text())]


def is_kernel(node):
    return any(ast.unparse(each) in DECORATORS for each in getattr(node, "decorator_list", ()))


def kernels_that_python_calls():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text()).body
        for path in (ROOT / "psi_pipeline").rglob("*.py")
    }
    kernels = {f"{name}.{n.name}" for name, body in modules.items() for n in body if is_kernel(n)}
    used = set()
    for name, body in modules.items():
        nodes = [inner for node in body if not is_kernel(node) for inner in ast.walk(node)]
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        homes = {a.asname or a.name: f"{i.module}.{a.name}" for i in imports for a in i.names}
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            first, *rest = ast.unparse(call.func).split(".")
            used.add(".".join([homes.get(first, f"{name}.{first}"), *rest]))
    return kernels & used


def test_a_job_reaches_every_kernel_that_python_calls(loaded):
    called = kernels_that_python_calls()
    assert "psi_pipeline.matching.crystals._group" in called
    assert sorted(called - {name for name, _ in loaded[0]}) == []


def test_no_command_needs_a_kernel_that_the_jobs_did_not(loaded):
    by_jobs, by_commands = loaded
    assert sorted(by_commands - by_jobs) == []
