"""From the sites that a file lists, and its symmetry, to the full cell."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.cells import coinciding
from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.reduction import FAR_SITE, NOT_FINITE, PROBLEMS, SITE_COUNT, problem_of
from psi_pipeline.crystals.species import FULL_WITHOUT_WARNING, SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.readers.crystals.cif.symmetry import Symmetry
from psi_pipeline.readers.crystals.entry import Parsed

_FULL = 1.1  # the most that rounded occupancies add up to on one site
_NOISE = 1.1e-4  # in a fractional coordinate, however many digits it has


class Atom(NamedTuple):
    """One element's share of a listed site."""

    type: str  # as written: Fe2+ and Fe3+ may share a site
    element: int
    occupancy: float


class Listed(NamedTuple):
    names: list[str]
    atoms: list[Atom]
    fractional: Floats
    ignored: frozenset[int] = frozenset()  # elements that will not be compared


def _rounding(position: Floats) -> Floats:
    """How far each coordinate may be from the one that was meant, going by its digits.

    That is under a unit of the last digit, as 0.666 stands for 2/3 but 0.001 does not for 0.
    """
    errors = []
    for x in position.tolist():
        digits = next((n for n in (2, 3) if abs(x - round(x, n)) < 1e-9), None)
        is_short_sixth = digits == 2 and abs(x - round(6 * x) / 6) < 0.0075
        if digits is None or (2 * x).is_integer():
            errors.append(_NOISE)
        else:
            errors.append(0.0075 if is_short_sixth else 0.00075)
    return np.array(errors)


def _gaps(first: Floats, second: Floats) -> Floats:
    steps = first - second
    return np.abs(steps - np.rint(steps))


class _Orbits(NamedTuple):
    """Arrays by listed row, then by operator. The identity comes first."""

    atoms: list[Atom]
    operators: Floats
    images: Floats
    sites: Ints  # where each image ends up

    def copies(self, row: int) -> int:
        """The row's distinct images on one site: 2 beside a mirror, but 1 on it."""
        near = self.sites[row] == self.sites[row, 0]
        if near.sum() == 1:
            return 1
        position = self.images[row, 0]
        slack = np.abs(self.operators[near, :, :3] - np.eye(3)) @ _rounding(position) + 1e-9
        unmoved = (_gaps(self.images[row, near], position) <= slack).all(axis=1)
        return int(round(near.sum() / unmoved.sum()))

    def repeats(self, row: int, earlier: int) -> bool:
        """Whether the row lists an image of an earlier one, away from that one's own place."""
        position, images = self.images[row, 0], self.images[earlier]
        slack = np.abs(self.operators[:, :, :3]) @ _rounding(images[0]) + _rounding(position)
        meets = np.flatnonzero((_gaps(images, position) <= slack).all(axis=1))
        return len(meets) > 0 and 0 not in meets

    def occupants(self, rows: tuple[int, ...]) -> dict[int, float]:
        """Atoms that meet on one site add up. If they would overfill it, like ones count once."""
        first: dict[Atom, int] = {}
        shares = []
        for row in rows:
            atom = self.atoms[row]
            if (earlier := first.setdefault(atom, row)) == row or not self.repeats(row, earlier):
                shares += [atom] * (self.copies(row) if atom.occupancy < 1 else 1)
        if sum(atom.occupancy for atom in shares) > _FULL:
            shares = list(first)
        totals: dict[int, float] = Counter()  # type: ignore[assignment]
        for atom in shares:
            totals[atom.element] += atom.occupancy
        return totals


def _fitted(occupants: dict[int, float], ignored: frozenset[int]) -> dict[int, float]:
    """On a site that is too full, ignored elements get only the room that the others leave."""
    spare = sum(share for z, share in occupants.items() if z in ignored)
    room = max(0, 1 - sum(share for z, share in occupants.items() if z not in ignored))
    if not spare or sum(occupants.values()) <= FULL_WITHOUT_WARNING:
        return occupants
    return {z: share * room / spare if z in ignored else share for z, share in occupants.items()}


def _expand(cell: Floats, listed: Listed, operators: Floats) -> Parsed:
    count = len(listed.names)
    if count * len(operators) > limits.MAX_IMAGES:
        raise BadInput(f"sites times symmetry operators exceed {limits.MAX_IMAGES:,}")
    images = np.einsum("oij,sj->soi", operators[:, :, :3], listed.fractional) + operators[:, :, 3]
    images = np.ascontiguousarray(images.reshape(-1, 3))
    if problem := problem_of(cell, images[: -(-count // 20)]):
        raise BadInput(PROBLEMS[problem])
    leaders, sites = coinciding(cell, images)
    if sites > limits.MAX_SITES:
        raise BadInput(PROBLEMS[SITE_COUNT])
    first, site_of, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
    steps = images - images[leaders]
    steps -= np.rint(steps)
    means = np.stack([np.bincount(site_of, steps[:, axis]) / sizes for axis in range(3)], axis=1)

    members: list[list[int]] = [[] for _ in range(sites)]
    for pair in np.unique(site_of * count + np.arange(len(images)) // len(operators)).tolist():
        members[pair // count].append(pair % count)
    orbits = _Orbits(
        listed.atoms, operators, images.reshape(count, -1, 3), site_of.reshape(count, -1)
    )
    book, warnings = SpeciesBook(), list[str]()

    def code(rows: tuple[int, ...]) -> int:
        if len(rows) == 1 and listed.atoms[rows[0]].occupancy == 1:  # most sites, by far
            return listed.atoms[rows[0]].element
        name = "/".join(listed.names[r] for r in rows[:4])
        return book.code(_fitted(orbits.occupants(rows), listed.ignored), name, warnings)

    codes = {rows: code(rows) for rows in dict.fromkeys(map(tuple, members))}
    species = np.array([codes[tuple(rows)] for rows in members], np.int64)
    return Parsed(Structure(cell, images[first] + means, species), book, tuple(warnings))


def full_cell(
    cell: Floats,
    listed: Listed,
    symmetry: Symmetry,
    objections: Callable[[Parsed], list[str]] = lambda _: [],
) -> Parsed:
    """Of two origin choices, the one without objections is taken, or else that with fewer sites."""
    if not 0 < len(listed.names) <= limits.MAX_SITES:
        raise BadInput(PROBLEMS[SITE_COUNT])
    if (problem := problem_of(cell, listed.fractional)) in (NOT_FINITE, FAR_SITE):
        raise BadInput(PROBLEMS[problem])

    def readings() -> Iterator[tuple[bool, int, int, Parsed]]:
        for choice, operators in enumerate(symmetry.choices, 1):
            parsed = _expand(cell, listed, operators)
            against = objections(parsed)
            yield bool(against), len(parsed.structure.species), -choice, parsed.warned(*against)

    _, _, choice, parsed = min(readings(), key=lambda reading: reading[:3])
    if len(symmetry.choices) > 1:
        parsed = parsed.warned(f"the origin choice is not stated; choice {-choice} is a guess")
    return parsed._replace(warnings=(*symmetry.warnings, *parsed.warnings))
