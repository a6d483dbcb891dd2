"""Which limits agree best with pymatgen's StructureMatcher at its defaults, pair by pair."""

import itertools
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from ase import Atoms

from benchmarks.inputs import bare_parse
from psi_pipeline.crystals.confirm import confirm
from psi_pipeline.crystals.model import crystal_at
from tests.helpers import prepared

SETS = ("carbon_24_test", "perov_5_test")
PAIRS = 60_000  # at most, from each set
DEFAULTS = {"tolerance": 0.05, "strain": 0.01, "scale_free": False}
GRID = [
    {"tolerance": tolerance, "strain": strain, "scale_free": scale_free}
    for scale_free in (False, True)
    for tolerance in (0.1, 0.2, 0.3, 0.5)
    for strain in (0.05, 0.06, 0.07, 0.1)
]


class Sample(NamedTuple):
    crystals: list[Atoms]
    pairs: np.ndarray  # (count, 2), into the crystals
    theirs: np.ndarray  # pymatgen's verdict on each


class Agreement(NamedTuple):
    """Numbers of matching pairs."""

    both: int
    ours: int
    theirs: int

    @property
    def f1(self):
        return 2 * self.both / max(self.ours + self.theirs, 1)

    def __str__(self):
        return (
            f"{self.both} of its {self.theirs} ({self.both / max(self.theirs, 1):.0%}) are ours, "
            f"{self.both} of our {self.ours} ({self.both / max(self.ours, 1):.0%}) are its"
        )


def sampled_pairs(crystals):
    """Uniformly among the pairs of one composition: neither program matches any other."""
    by_formula = defaultdict(list)
    for i, atoms in enumerate(crystals):
        by_formula[atoms.get_chemical_formula(empirical=True)].append(i)
    pairs = np.concatenate(
        [
            np.array(rows)[np.transpose(np.triu_indices(len(rows), 1))]
            for rows in by_formula.values()
        ]
    )
    return pairs[np.random.default_rng(0).permutation(len(pairs))[:PAIRS]]


def pymatgen_verdicts(crystals, pairs):
    """`StructureMatcher().fit`, with its reduction done once for each crystal."""
    from pymatgen.analysis.structure_matcher import StructureMatcher
    from pymatgen.core import Structure

    matcher, cells = StructureMatcher(), {}
    with warnings.catch_warnings(action="ignore"):
        for i in np.unique(pairs):
            atoms = crystals[i]
            given = Structure(atoms.cell.array, atoms.numbers, atoms.get_scaled_positions())
            cells[i] = given.get_reduced_structure().get_primitive_structure()
        return [
            len(cells[i]) == len(cells[j])  # at its defaults it tries no supercells
            and matcher.fit(cells[i], cells[j], skip_structure_reduction=True)
            for i, j in pairs
        ]


def sample_of(name, data, work):
    """pymatgen's verdicts take a minute or two, and are kept in the work folder."""
    crystals = [
        Atoms(symbols, scaled_positions=sites, cell=cell, pbc=True)
        for cell, symbols, sites in map(bare_parse, pd.read_csv(data / f"{name}.csv")["cif"])
    ]
    pairs, saved = sampled_pairs(crystals), work / f"{name}_pymatgen_{PAIRS}.npy"
    if not saved.exists():
        np.save(saved, np.array(pymatgen_verdicts(crystals, pairs), bool))
    return Sample(crystals, pairs, np.load(saved))


def agreement_at(sample, limits):
    """By confirmation alone, as the index and the filter drop nothing that it accepts."""
    batch = prepared(sample.crystals, **limits)
    each = [crystal_at(batch, i) for i in range(len(sample.crystals))]
    tolerance, strain = limits["tolerance"], limits["strain"]
    ours = np.array(
        [confirm(each[i], each[j], tolerance, strain, True).found for i, j in sample.pairs]
    )
    return Agreement((ours & sample.theirs).sum(), ours.sum(), sample.theirs.sum())


def agreement(data, work):
    samples = [sample_of(name, data, work) for name in SETS]
    yield ", ".join(f"{name}: {len(s.pairs):,} pairs" for name, s in zip(SETS, samples))
    scores = []
    for limits in itertools.chain([DEFAULTS], GRID):
        found = [agreement_at(sample, limits) for sample in samples]
        scores.append((Agreement(*np.sum(found, axis=0)).f1, str(limits)))
        yield f"{limits}: " + "; ".join(f"{name}: {each}" for name, each in zip(SETS, found))
    yield "the best F1 over both sets is {:.3f}, at {}".format(*max(scores))
