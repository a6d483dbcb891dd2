"""Make the inputs, run each peer beside psi, and print ratios: `python -m benchmarks --help`."""

import argparse
import os
import platform
import subprocess
from pathlib import Path

from benchmarks import (
    agreement,
    crowds,
    first_run,
    formats,
    nearest,
    quality,
    remote,
    series,
    speed,
)
from benchmarks.measure import PSI

SECTIONS = {
    function.__name__: function
    for function in (
        *(speed.startup, speed.crystals, speed.cofs, speed.carbon, speed.events, speed.hashing),
        *(speed.pairs, speed.incremental, speed.scaling, speed.many_events, speed.densities),
        *(speed.five_million, series.series, crowds.frames, crowds.orderings, crowds.frameworks),
        *(formats.formats, first_run.first_run, remote.small_objects),
        *(nearest.nearest_crystals, nearest.nearest_days, nearest.true_nearest_days),
        *(quality.peers_on_twins, quality.planted_pairs, quality.alloys),
        agreement.agreement,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(SECTIONS)}"
)
parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
parser.add_argument("--work", type=Path, default=Path("out/benchmarks"), help="needs 40 GB")
options = parser.parse_args()
if unknown := set(options.sections) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(unknown)}")
options.work.mkdir(parents=True, exist_ok=True)
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
subprocess.run([PSI, "warm"], check=True, capture_output=True)
for name in options.sections or SECTIONS:
    print(f"\n## {name}")
    for line in SECTIONS[name](options.data, options.work):
        print(line, flush=True)
