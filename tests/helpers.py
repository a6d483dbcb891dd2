"""Ways to run the product, and to read what it wrote."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pytest

from psi_pipeline.config import for_command, validate
from psi_pipeline.crystals.model import Structure, Structures
from psi_pipeline.crystals.prepare import prepare
from psi_pipeline.crystals.sketch import find_blocks, find_cells
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.matching.crystals import group_crystals
from psi_pipeline.matching.verdicts import NEW, Rows
from psi_pipeline.pipeline.run import execute
from psi_pipeline.settings import Settings

ROOT = Path(__file__).parent.parent
SAMPLES, INPUTS = ROOT / "data", ROOT / "tests/readers/inputs"
STRUCTURES, LOGS = ROOT / "tests/inputs/structures", ROOT / "tests/inputs/logs"
PUBLIC = ROOT.parent / "shared/data"
PSI = [sys.executable, "-m", "psi_pipeline"]
TABLES = ("records", "duplicates", "fingerprints", "densities", "rejects")
needs_public_data = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data is absent")


class Output(NamedTuple):
    folder: Path
    summary: object = None

    def __getattr__(self, table):
        return pd.read_parquet(self.folder / table)

    @property
    def pairs(self):
        return dict(zip(self.duplicates["id"], self.duplicates["kept_id"]))

    @property
    def kept(self):
        return sorted(self.records.query("keep")["id"])

    @property
    def warnings(self):
        return dict(zip(self.records["id"], self.records["warnings"]))

    def assert_same(self, other):
        for table in TABLES:
            frames = [getattr(output, table) for output in (self, other)]
            order = [c for c in ("key", "direction", "k", "source", "line") if c in frames[0]]
            pd.testing.assert_frame_equal(
                *(f.sort_values(order, ignore_index=True) for f in frames)
            )


def run(out, *inputs, command="run", **options):
    options |= {"inputs": list(map(str, inputs)), "out": str(out)}
    request = for_command(validate(options), command)
    return Output(Path(out), execute(request, allow_cluster="workers" in options))


def psi(*arguments, status=0, **options):
    done = subprocess.run(
        [*PSI, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr, done.stderr
    return done.stdout + done.stderr


def entry_of(atoms):
    """OPTIMADE's attributes for an ordered crystal."""
    return {
        "lattice_vectors": atoms.cell.array.tolist(),
        "cartesian_site_positions": atoms.positions.tolist(),
        "species_at_sites": atoms.get_chemical_symbols(),
        "dimension_types": atoms.pbc.tolist(),
    }


def write_structures(path, structures):
    lines = (
        json.dumps({"id": name, "attributes": entry_of(atoms)})
        for name, atoms in structures.items()
    )
    path.write_text("".join(line + "\n" for line in lines))
    return path


def write_events(path, records):
    """From {id: (period, [(start, end), ...])}."""
    rows = (
        f"{name},{a},{b},{period}\n"
        for name, (period, events) in records.items()
        for a, b in events
    )
    path.write_text("id,start,end,period\n" + "".join(rows))
    return path


def prepared(structures, **settings):
    given = [
        Structure(a.cell.array, a.get_scaled_positions(wrap=False), a.numbers) for a in structures
    ]
    return prepare(Structures.of(given), SpeciesBook(), Settings(**settings)).crystals


def judge(first, second, **settings):
    """The measures of a pair that passes blocks, index, Ψ filter and confirmation; else None."""
    crystals = prepared([first, second], **settings)
    cells = find_cells(crystals)
    offsets, blocks = find_blocks(crystals, cells, Settings(**settings).strain)
    for block in set(blocks[: offsets[1]]) & set(blocks[offsets[1] :]):
        rows = Rows(np.full(2, block), np.arange(2), np.full(2, NEW))
        verdicts, _ = group_crystals(crystals, cells, rows, Settings(**settings))
        if verdicts.targets[1] == 0:
            return [values[1] for values in verdicts.measures]
    return None


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
