"""Kill growing runs at random moments, and check that nothing is lost: `make soak`.

Each step changes the inputs, and runs a copy of the folder undisturbed. The folder itself is then
run and killed a few times, and at last run to the end: it must equal the copy. Runs are forked from
this process, so that the kills fall on the work and not on the imports.
"""

import argparse
import multiprocessing
import shutil
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import load
from tests.helpers import TABLES, Output, run
from tests.store.test_formats import copy_samples

FORMAT_1 = Path(__file__).parent / "store/format_1.zip"
STEPS, KILLS_A_STEP = 4, 3


def change_inputs(rng, folder):
    """Write two files, which may replace others, and perhaps delete or move one."""
    if (files := sorted(folder.iterdir())) and rng.random() < 0.5:
        file = files[rng.integers(len(files))]
        file.unlink() if rng.random() < 0.5 else file.rename(file.with_stem(f"{file.stem}-moved"))
    crystals = [bulk("Cu", "fcc", 3 * 1.004 ** rng.integers(40)) for _ in range(12)]
    for atoms in crystals:
        atoms.calc = SinglePointCalculator(atoms, energy=rng.normal())
    ase.io.write(folder / f"c{rng.integers(4)}.extxyz", crystals)
    rows = (f"{i},0,{rng.integers(1, 30)},100,{rng.normal()}\n" for i in range(40))
    (folder / f"e{rng.integers(4)}.csv").write_text("id,start,end,period,energy\n" + "".join(rows))


def keys_in(folder):
    return set(Output(folder).records["key"]) if (folder / "_psi/manifest.json").exists() else set()


def check_open(folder, lasting_keys):
    if not (folder / "_psi/manifest.json").exists():
        assert not lasting_keys
        return
    out = Output(folder)
    assert all(getattr(out, table) is not None for table in TABLES)
    assert out.records["key"].is_unique and out.duplicates["key"].is_unique
    # While tables are moved into place, a record that is stored anew is in no file for a moment.
    assert load(Folder(folder)).staged or lasting_keys <= set(out.records["key"])


def was_killed(seconds, *arguments, **options):
    child = multiprocessing.get_context("fork").Process(target=run, args=arguments, kwargs=options)
    child.start()
    child.join(seconds)
    child.kill()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL)
    return child.exitcode != 0


def step(rng, place, inputs, options, tally):
    out, calm = place / "out", place / "calm"
    shutil.rmtree(calm, ignore_errors=True)
    if out.exists():
        shutil.copytree(out, calm)
    start = time.perf_counter()
    expected = run(calm, *inputs, **options)
    seconds, lasting = time.perf_counter() - start, keys_in(out) & keys_in(calm)
    runs = load(Folder(calm)).runs
    for _ in range(KILLS_A_STEP):
        if not was_killed(rng.uniform(0, 1.2 * seconds), out, *inputs, **options):
            break
        check_open(out, lasting)
        manifest = load(Folder(out)) if (out / "_psi/manifest.json").exists() else None
        is_committed = manifest and manifest.runs >= runs
        tally["kills"] += 1
        tally["with --prefer"] += "prefer" in options
        tally["in a migration"] += bool(manifest and manifest.is_outdated)
        tally["after the commit"] += bool(is_committed)
    run(out, *inputs, **options).assert_same(expected)


def episode(rng, place, number, tally):
    """In turn: a plain folder, one with --prefer, and one that starts in format 1."""
    (place / "in").mkdir()
    inputs, options = [place / "in"], {"partition_size": 8, "prune": True}
    if number % 3 == 1:
        options["prefer"] = "min:energy"
    elif number % 3 == 2:
        shutil.unpack_archive(FORMAT_1, place / "out")
        inputs, options["densities"] = [*inputs, copy_samples("samples")], 2
    for _ in range(1 if number % 3 == 2 else STEPS):
        change_inputs(rng, place / "in")
        step(rng, place, inputs, options, tally)


def soak(kills, seed):
    rng, tally, number = np.random.default_rng(seed), Counter(), 0
    while tally["kills"] < kills:
        with tempfile.TemporaryDirectory() as place:
            episode(rng, Path(place), number, tally)
        number += 1
    return tally


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    counts = soak(**vars(parser.parse_args()))
    print("Nothing was lost:", ", ".join(f"{count} {what}" for what, count in counts.items()))
