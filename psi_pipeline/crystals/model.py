"""Crystals as arrays: as they were read, and as prepared for comparison."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psi_pipeline.arrays import offsets_of
from psi_pipeline.kernels import Floats, Ints, kernel, leaf


class Structure(NamedTuple):
    """One crystal as given. Lengths in Å."""

    cell: Floats  # (3, 3), a vector in each row
    fractional: Floats  # (n, 3)
    species: Ints  # (n,), codes from species.py


class Structures(NamedTuple):
    """Many crystals as given; crystal i owns the sites from offsets[i] to offsets[i + 1]."""

    cells: Floats
    offsets: Ints
    fractional: Floats
    species: Ints

    @classmethod
    def of(cls, structures: Sequence[Structure]) -> "Structures":
        return cls(
            np.array([s.cell for s in structures], np.float64).reshape(-1, 3, 3),
            offsets_of([len(s.species) for s in structures]),
            np.concatenate([np.empty((0, 3)), *(s.fractional for s in structures)]),
            np.concatenate([np.empty(0, np.int64), *(s.species for s in structures)]),
        )

    @classmethod
    def joined(cls, batches: Sequence["Structures"]) -> "Structures":
        return cls(
            np.concatenate([batch.cells for batch in batches]),
            offsets_of(np.concatenate([np.diff(batch.offsets) for batch in batches])),
            np.concatenate([batch.fractional for batch in batches]),
            np.concatenate([batch.species for batch in batches]),
        )


class Crystal(NamedTuple):
    """A prepared crystal: a reduced cell, and sites sorted by species.

    `sure` and `possible` are the duals of two finer lattices (see reduction.py). Sites that are
    one site of the `sure` cell stand next to each other.
    """

    cell: Floats
    sure: Floats
    possible: Floats
    fractional: Floats
    species: Ints
    radii: Floats


class Crystals(NamedTuple):
    """Many prepared crystals. `lattices[i]` stacks cell, sure and possible."""

    lattices: Floats  # (count, 3, 3, 3)
    offsets: Ints
    fractional: Floats
    species: Ints
    radii: Floats
    share_offsets: Ints  # by crystal, into `shares`
    shares: Floats  # see occupancy.py

    def only(self, i: int) -> "Crystals":
        low, high = self.offsets[i : i + 2]
        sites = self.fractional[low:high], self.species[low:high], self.radii[low:high]
        shares = self.shares[self.share_offsets[i] : self.share_offsets[i + 1]]
        offsets, share_offsets = np.array([0, high - low]), np.array([0, len(shares)])
        return Crystals(self.lattices[i : i + 1], offsets, *sites, share_offsets, shares)


@kernel
def crystal_at(crystals: Crystals, i: int) -> Crystal:
    low, high = crystals.offsets[i], crystals.offsets[i + 1]
    return Crystal(
        crystals.lattices[i, 0],
        crystals.lattices[i, 1],
        crystals.lattices[i, 2],
        crystals.fractional[low:high],
        crystals.species[low:high],
        crystals.radii[low:high],
    )


@kernel
def shares_at(crystals: Crystals, i: int) -> Floats:
    return crystals.shares[crystals.share_offsets[i] : crystals.share_offsets[i + 1]]


@kernel
def species_runs(species: Ints) -> Ints:
    """The offsets at which sorted species change."""
    runs, count = np.zeros(len(species) + 1, np.int64), 0
    for i in range(1, len(species) + 1):
        if i == len(species) or species[i] != species[i - 1]:
            count += 1
            runs[count] = i
    return runs[: count + 1]


@leaf
def rarest_run(runs: Ints) -> tuple[int, int]:
    """The sites of the least common species: they leave the fewest translations to try."""
    best = 0
    for run in range(len(runs) - 1):
        if runs[run + 1] - runs[run] < runs[best + 1] - runs[best]:
            best = run
    return runs[best], runs[best + 1]


@kernel
def formula_units(species: Ints) -> int:
    """The greatest common divisor of the numbers of sites of each sorted species."""
    units = 0
    for end in species_runs(species):
        units = math.gcd(units, end)
    return units
