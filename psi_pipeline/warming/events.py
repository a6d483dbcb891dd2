"""Jobs for events."""

from pathlib import Path
from typing import Any

import numpy as np

from psi_pipeline import api
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.events.confirm import confirm, psi_distance
from psi_pipeline.events.model import Limits, Sequences, motif_at
from psi_pipeline.explain.lines import Line, first_difference
from psi_pipeline.matching.events import group_sequences
from psi_pipeline.matching.near_events import nearest_sequences
from psi_pipeline.matching.neighbors import Candidates
from psi_pipeline.matching.verdicts import NEW, Rows
from psi_pipeline.settings import Settings
from psi_pipeline.warming.runs import run_and_report, written

# A sequence, its shifted twin, one with other labels, and one with other times.
_SEQUENCES = """id,start,end,period,label
one,0,1,10,a
one,3,5,10,b
twin,1,2,10,a
twin,4,6,10,b
renamed,0,1,10,a
renamed,3,5,10,c
other,0,1,10,a
other,2,6,10,b
rounded,0.3333333333333333,1,10,a
"""


def _samples(folder: Path) -> str:
    return written(folder / "events.csv", _SEQUENCES)


def _two_points() -> Sequences:
    """So that a job need not wait for the readers' kernels."""
    zeros, ones = np.zeros(2, np.int64), np.ones(2, np.int64)
    return Sequences(
        offsets=np.arange(3),
        starts=zeros,
        lengths=zeros,
        labels=zeros,
        periods=ones,
        motifs=ones,
        steps=ones,
        hashes=np.zeros((2, 2), np.int64),
        scales=np.ones(2),
        slacks=np.zeros(2),
        is_log=np.zeros(2, np.bool_),
        cycles=zeros,
    )


def draw_curves(_folder: Path) -> None:
    Line.of(np.zeros(1), np.ones(1), 2.0).curves(1)


def report_events(folder: Path) -> None:
    run_and_report(_samples(folder))


def confirm_motifs(_folder: Path) -> None:
    motif, limits = motif_at(_two_points(), 0), Limits.of(Settings())
    confirm(motif, motif, limits)
    psi_distance(motif, motif, limits)


def group_points(_folder: Path) -> None:
    rows = Rows(np.zeros(2, np.int64), np.arange(2), np.full(2, NEW))
    group_sequences(_two_points(), rows, Settings())


def tell_lines_apart(_folder: Path) -> None:
    """As the report does for lookalikes."""
    short, long = (Line.of(np.zeros(1), np.full(1, end), 4.0) for end in (1.0, 2.0))
    first_difference(short, long, 0.0)


def find_neighbors(_folder: Path) -> None:
    candidates = Candidates(np.array([0, 2]), np.array([1]), np.full(2, -1))
    nearest_sequences(_two_points(), candidates, 1, Settings())


def use_event_options(folder: Path) -> None:
    file = _samples(folder)
    choices: tuple[dict[str, Any], ...] = (
        {},
        {"time_tolerance": 0.1},
        {"time_tolerance": 0.1, "max_shift": 0.5},
        {"match": "psi"},
        {"scale_free": True, "radii": "neighbor"},
    )
    for options in choices:
        run_and_report(file, densities=2, **options)
        for other in ("twin", "renamed", "other"):
            api.compare(f"{file}#one", f"{file}#{other}", **options)
    api.features(file)


def read_logs(folder: Path) -> None:
    onsets = "".join(f"{10 * cycle + step}\n" for cycle in range(9) for step in (0, 1, 4))
    file = written(folder / "log.txt", onsets)
    run_and_report(file, period="auto", time_unit="s")
    run_and_report(file, period="auto", time_tolerance=0.1)
    run_and_report(file, period=1000)


def hash_sequence(_folder: Path) -> None:
    PeriodicSequence([(0, 1), (3, 5)], 10).psi_hash()
