"""Times and memory. Each function yields the lines of its section."""

import itertools
import statistics
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.io.ase import AseAtomsAdaptor

from benchmarks import inputs, peers
from benchmarks.measure import PSI, psi, timed
from psi_pipeline import compare
from psi_pipeline.crystals.radii import element_radii
from psi_pipeline.crystals.space import space_densities
from psi_pipeline.density.hashing import hash_ticks
from psi_pipeline.density.spans import endpoints
from psi_pipeline.matching.verdicts import PairCounts
from psi_pipeline.settings import Settings
from tests import planting

SAMPLES = Path(__file__).parent.parent / "data"


def median_run(source, work, *options):
    return sorted(
        (psi("run", [source], work / "out", *options) for _ in range(3)), key=lambda m: m.seconds
    )[1]


def beside(ours, name, seconds, kept):
    yield f"psi {ours.seconds:.1f} s ({ours.stages()}), keeps {ours.run['kept']:,}"
    yield f"{name} {seconds:.1f} s, keeps {kept:,}: psi has {seconds / ours.seconds:.2f}× its speed"
    yield ", ".join(f"{name} {ours.run[name]:,}" for name in PairCounts._fields)


def crystal_file(data, work, count, variety="mixed"):
    return inputs.small_crystals(work / f"{variety}-{count}.csv", data, count, variety)


def startup(_data, work):
    times = [timed(subprocess.check_output, [PSI, "--help"])[0] for _ in range(5)]
    yield f"psi --help {statistics.median(times):.2f} s"
    for name in ("crystals", "events"):
        yield f"psi run data/{name} {median_run(SAMPLES / name, work).seconds:.1f} s"


def crystals(data, work):
    file = crystal_file(data, work, 100_000)
    texts = list(pd.read_csv(file)["cif"])
    peers.pdd_route(texts[:50] * 2)
    seconds, groups = timed(peers.pdd_route, texts)
    yield from beside(median_run(file, work), "PDD route", seconds, len(set(groups)))
    yield f"parsing alone with gemmi {timed(peers.parse_only, texts)[0]:.1f} s"


def cofs(data, work):
    folder = inputs.cofs(work / "cofs-1000", data, 1000)
    texts = [path.read_text() for path in sorted(folder.iterdir())]
    peers.pdd_route(texts[:2] * 2)
    seconds, groups = timed(peers.pdd_route, texts)
    yield from beside(median_run(folder, work), "PDD route", seconds, len(set(groups)))


def carbon(data, work):
    file = data / "carbon_24_test.csv"
    texts, ours = list(pd.read_csv(file)["cif"]), median_run(file, work)
    for peer in (peers.graph_ids, peers.ferrox_groups, peers.group_structures):
        peer(texts[:2])
        seconds, groups = timed(peer, texts)
        yield from beside(ours, peer.__name__, seconds, len(set(groups)))


def pairs(_data, _work):
    """`psi.compare` on two small Atoms, beside `fit` on the same two as pymatgen structures."""
    rng, matcher = np.random.default_rng(0), StructureMatcher()
    bases = [planting.triclinic(rng) if i % 2 else planting.cubic(rng, 0) for i in range(200)]
    for name, noise, strain in (
        ("twins", 0.01, 0.002),
        ("strained", 0.01, 0.05),
        ("moved", 0.3, 0),
    ):
        atoms = [(a, planting.rewritten(rng, a, 1, noise, strain)) for a in bases]
        structures = [tuple(map(AseAtomsAdaptor.get_structure, pair)) for pair in atoms]
        for _ in range(2):  # the first pass loads the kernels
            ours, _ = timed(list, itertools.starmap(compare, atoms))
        theirs, _ = timed(list, itertools.starmap(matcher.fit, structures))
        each = 1000 / len(atoms)
        yield f"{name}: psi {ours * each:.2f} ms, fit {theirs * each:.2f} ms: {theirs / ours:.1f}×"


def events(_data, work):
    file = inputs.events(work / "events-10000000.csv", 10**7)
    runs = [timed(peers.duckdb_verbatim, file, work / "duckdb.parquet") for _ in range(3)]
    yield from beside(median_run(file, work), "DuckDB", *sorted(runs)[1])


def hashing(_data, _work):
    rng, period = np.random.default_rng(0), 10**12

    def psi_hash(starts, lengths):
        first, last = endpoints(starts, lengths, period)
        return hash_ticks(
            np.array([0, len(first)]), first, last, np.array([period]), np.ones((1, 2), int)
        )

    for m in (10, 100, 1000, 10**5, 10**6, 10**7):
        cuts = np.sort(rng.integers(0, period, 2 * m))
        starts, ends = cuts[::2].copy(), cuts[1::2].copy()
        seconds = min(timed(psi_hash, starts, ends - starts)[0] for _ in range(3))
        line = (
            f"m = {m:,}: psi_hash {seconds * 1000:.3f} ms, {m / seconds / 1e6:.1f} million events/s"
        )
        if m <= 1000:
            slow, equal = timed(
                peers.papers_comparison,
                *((starts / period + s, ends / period + s) for s in (0, 0.25)),
            )
            line += f"; the paper's comparison of one pair {slow * 1000:,.0f} ms (equal: {equal})"
        yield line


def incremental(data, work):
    old = crystal_file(data, work, 200_000)
    new = inputs.small_crystals(work / "extra-2000.csv", data, 2000, "mixed", 1)
    pairs = [
        (
            psi("run", [old], work / "out").seconds,
            psi("run", [old, new], work / "out", fresh=False).seconds,
        )
        for _ in range(3)
    ]
    full, added = np.median(pairs, axis=0)
    yield f"200,000 crystals {full:.1f} s; adding 1% {added:.1f} s, {added / full:.2f} of that"


def scaling(data, work):
    for variety in ("mixed", "carbon", "copies"):
        small, large = (
            psi("run", [crystal_file(data, work, n, variety)], work / "out") for n in (10**5, 10**6)
        )
        yield (
            f"{variety}: 100,000 in {small.seconds:.1f} s, 1,000,000 in {large.seconds:.1f} s "
            f"({large.seconds / small.seconds:.1f}×), {large.gigabytes:.1f} GB"
        )
        if variety == "mixed":
            seconds, _ = timed(subprocess.check_output, [PSI, "report", work / "out"])
            size = (work / "out/report.html").stat().st_size
            yield f"  its report {seconds:.0f} s, {size / 1e6:.1f} MB"
            size = sum(path.stat().st_size for path in (work / "out").rglob("*.*"))
            yield f"  its folder {size / 1e9:.1f} GB; stages: {large.stages()}"
            one = psi("run", [crystal_file(data, work, 10**6)], work / "out", "--workers", "1")
            yield f"  one worker {one.seconds:.1f} s, {one.seconds / large.seconds:.2f}× as long"


def five_million(data, work):
    small, large = (
        psi("run", [crystal_file(data, work, n)], work / "out") for n in (10**6, 5 * 10**6)
    )
    for found in (small, large):
        yield f"{found.run['records']:,}: {found.seconds:.0f} s, {found.gigabytes:.1f} GB"
        yield f"  {found.stages()}"
    yield f"five times the records take {large.seconds / small.seconds:.1f}× as long"


def many_events(_data, work):
    for name, file in (
        ("100 million events", inputs.events(work / "events-100000000.csv", 10**8)),
        ("one record of 10 million, twice", inputs.long_records(work / "long.csv", 10**7)),
    ):
        found = psi("run", [file], work / "out")
        yield f"{name}: {found.seconds:.0f} s, {found.gigabytes:.1f} GB ({found.stages()})"


def densities(data, work):
    for name in (SAMPLES / "crystals/quartz_left.cif", data / "cofs/12000N2.cif"):
        atoms = ase.io.read(name)
        radii = element_radii("alvarez")[atoms.numbers]
        crystal = atoms.cell.array, atoms.get_scaled_positions(), radii
        _, truth, _ = space_densities(*crystal, Settings(accuracy=1e-4))
        seconds, (_, ours, stated) = timed(space_densities, *crystal, Settings())
        error = np.abs(ours - truth).max()
        for log2_points in range(16, 23):  # to the first size that comes within a fifth of ours
            slow, theirs = timed(peers.sobol_tree, atoms, radii, log2_points)
            if np.abs(theirs - truth).max() <= 1.2 * error:
                break
        yield (
            f"{name.stem}: psi {seconds:.2f} s, error {error:.5f} (stated {stated.max():.5f}); "
            f"k-d tree on 2^{log2_points} points {slow:.1f} s, "
            f"error {np.abs(theirs - truth).max():.5f}: {slow / seconds:.0f}×"
        )
    yield f"psi density on the COFs {psi('density', [data / 'cofs'], work / 'out').seconds:.0f} s"
