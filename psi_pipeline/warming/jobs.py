"""The list of jobs. Each is a function of an empty folder, and any process may run it.

A kernel that Python calls needs a job that reaches it; tests/test_warming.py names any without.
"""

from collections.abc import Callable
from pathlib import Path

from psi_pipeline.compiling.crew import CRYSTALS, EVENTS, EVERYTHING
from psi_pipeline.warming import crystals, events

Job = Callable[[Path], None]

# What a first small run and its report need. Long jobs, and those that others wait for, go first.
_FIRST_RUN: dict[str, tuple[Job, ...]] = {
    CRYSTALS: (
        crystals.fit_sites,
        crystals.compare_cells,
        crystals.reduce_cell,
        crystals.group_cubes,
        crystals.read_cif,
        events.draw_curves,
        crystals.report_crystals,
    ),
    EVENTS: (
        events.report_events,
        events.confirm_motifs,
        events.group_points,
        events.draw_curves,
        events.tell_lines_apart,
    ),
}
# Only `psi warm` compiles these ahead.
_RARER: tuple[Job, ...] = (
    crystals.use_crystal_options,
    crystals.find_nearest_crystals,
    crystals.filter_crowds,
    crystals.sample_space,
    events.use_event_options,
    events.read_logs,
    events.find_neighbors,
    events.hash_sequence,
)


def jobs_for(kind: str) -> tuple[Job, ...]:
    if kind == EVERYTHING:
        return tuple(dict.fromkeys((*_FIRST_RUN[CRYSTALS], *_FIRST_RUN[EVENTS], *_RARER)))
    return _FIRST_RUN[kind]
