"""Jobs for crystals. The first few make their own arguments, so as not to wait for each other."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from psi_pipeline import api
from psi_pipeline.crystals import bonds, screening
from psi_pipeline.crystals.cells import cell_of
from psi_pipeline.crystals.confirm import confirm
from psi_pipeline.crystals.measures import shared_planes
from psi_pipeline.crystals.model import Crystal, Crystals, Structure, Structures
from psi_pipeline.crystals.occupancy import SHARE_COLUMNS
from psi_pipeline.crystals.projection import compare_psi
from psi_pipeline.crystals.reduction import reduce_crystals
from psi_pipeline.crystals.sketch import find_cells
from psi_pipeline.matching.crystals import group_crystals
from psi_pipeline.matching.verdicts import NEW, Rows
from psi_pipeline.readers.crystals.cif.plain import read_plain
from psi_pipeline.settings import Settings
from psi_pipeline.warming.runs import run_and_report, written

_LIMITS = 0.05, 0.01  # tolerance and strain
_CUBE = Crystal(3 * np.eye(3), np.eye(3), np.eye(3), np.zeros((1, 3)), np.array([84]), np.ones(1))
_CUBES = Crystals(
    np.array([_CUBE[:3]]),
    np.arange(2),
    *_CUBE[3:],
    np.zeros(2, np.int64),
    np.empty((0, SHARE_COLUMNS)),
)


def _cif(name: str, edge: float = 4, height: float = 0.5, other: str = "Cl") -> str:
    return f"""data_{name}
_cell_length_a {edge}
_cell_length_b 4
_cell_length_c 4
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Cs 0 0 0
{other} 0.5 0.5 {height}
"""


def _samples(folder: Path) -> str:
    """A crystal, its twin, and three that differ from it, each in another way."""
    others = _cif("wide", edge=5), _cif("moved", height=0.3), _cif("bromide", other="Br")
    return written(folder / "crystals.cif", "".join([_cif("one"), _cif("twin"), *others]))


def fit_sites(_folder: Path) -> None:
    shared_planes(_CUBE, _CUBE, confirm(_CUBE, _CUBE, *_LIMITS, True), 2)


def compare_cells(_folder: Path) -> None:
    compare_psi(_CUBE, _CUBE.sure, _CUBE, _CUBE.sure, *_LIMITS)
    find_cells(_CUBES)


def reduce_cell(_folder: Path) -> None:
    given = Structures.of([Structure(_CUBE.cell, _CUBE.fractional, _CUBE.species)])
    reduce_crystals(given, _CUBE.radii, np.arange(1), *_LIMITS, False)


def group_cubes(_folder: Path) -> None:
    rows = Rows(np.arange(1), np.arange(1), np.array([NEW]))
    group_crystals(_CUBES, find_cells(_CUBES), rows, Settings())


def read_cif(_folder: Path) -> None:
    read_plain(pa.array([_cif("one")]))
    cell_of(np.full(6, 60.0))  # for the CIFs that are not plain


def report_crystals(folder: Path) -> None:
    run_and_report(_samples(folder))


def use_crystal_options(folder: Path) -> None:
    file = _samples(folder)
    choices: tuple[dict[str, Any], ...] = ({}, {"occupancy_tolerance": 0.1}, {"match": "psi"})
    for options in choices:
        run_and_report(file, densities=2, **options)
        for other in ("twin", "wide", "moved", "bromide"):
            api.compare(f"{file}#one", f"{file}#{other}", **options)
    api.features(file, radii="neighbor", layers=True, scale_free=True)


def sample_space(_folder: Path) -> None:
    api.space_densities(np.eye(3), accuracy=0.05, max_t=0.5, steps=2)


def filter_crowds(_folder: Path) -> None:
    (tolerance, strain), rows = _LIMITS, np.arange(1)
    bonds.graph_classes(_CUBES, 3.5, *_LIMITS)
    probes = np.zeros((1, screening.PROBES, 2), np.int64)
    screening.find_probes(_CUBES, tolerance, probes, rows)
    screen = screening.Screen(probes, screening.find_leaders(_CUBES, strain))
    screening.screen_pairs(_CUBES, screen, rows, tolerance, strain, rows)


def find_nearest_crystals(folder: Path) -> None:
    file = _samples(folder)
    api.nearest(file, reach=30)
    api.compare(f"{file}#one", f"{file}#moved")
