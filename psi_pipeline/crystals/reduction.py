"""Find the smaller cells that a crystal could be written in, without a cliff.

One threshold would reduce a cell and not its noisy copy. So there are two lattices: `sure`,
made of translations that fit within `low`, and `possible`, which holds all that fit within
`low + tolerance`. If two crystals match within half the tolerance, the sum of their sure
lattices lies between sure and possible for both. docs/method.md has the proof.
"""

import math

import numpy as np

from psi_pipeline import limits
from psi_pipeline.crystals.lattice import (
    det,
    dot,
    finer_cell,
    identity,
    index_of,
    inverse,
    is_whole,
    put,
    reciprocal,
    reduced,
    restricted,
    times,
    transposed,
)
from psi_pipeline.crystals.model import (
    Crystal,
    Crystals,
    Structures,
    formula_units,
    rarest_run,
    species_runs,
)
from psi_pipeline.crystals.occupancy import SHARE_COLUMNS
from psi_pipeline.crystals.pairing import (
    displacements,
    find_nearest,
    largest,
    make_grid,
    make_one_to_one,
    snap,
)
from psi_pipeline.density.spans import sorted_order
from psi_pipeline.kernels import Floats, Ints, borrowed, kernel, leaf, standalone

SURE_WITHIN = 0.05  # Å; at 0.001 Å a sixth of Carbon-24's true pairs reduce to different cells
EXACT_WITHIN = 2e-4  # of the tolerance: such a supercell is stored as its smaller cell
SCALE_FREE_VOLUME = 15.0  # Å³ a site
_NEAR_MISSES = 16  # each costs a full pass; later ones count as possible, which is always safe

NOT_FINITE, TOO_LONG, FLAT, FAR_SITE, SITE_COUNT, CROWDED, NEEDLE = range(1, 8)
PROBLEMS = {
    NOT_FINITE: "the cell or a coordinate is not a finite number",
    TOO_LONG: f"a cell edge is longer than {limits.MAX_LENGTH:g} Å",
    FLAT: f"the cell is flat, or thinner than {limits.MIN_THICKNESS:g} Å",
    FAR_SITE: f"a site lies more than {limits.MAX_FRACTIONAL:g} cells from the origin",
    SITE_COUNT: f"there are no sites, or more than {limits.MAX_SITES:,}",
    CROWDED: f"the cell has less than {limits.MAX_CROWDING:g} Å³ for each site; "
    "are its lengths in Å?",
    NEEDLE: f"the cell is more than {limits.MAX_ASPECT:,} times as long as it is thin",
}


@standalone
def problem_of(cell: Floats, fractional: Floats) -> int:
    """A key of PROBLEMS, or 0 for a usable crystal."""
    longest = farthest = 0.0
    for rows in (cell, fractional):
        for i in range(len(rows)):
            if not math.isfinite(rows[i, 0] + rows[i, 1] + rows[i, 2]):
                return NOT_FINITE
    for i in range(3):
        longest = max(longest, dot(cell[i], cell[i]))
    for i in range(len(fractional)):
        farthest = max(farthest, dot(fractional[i], fractional[i]))
    if longest > limits.MAX_LENGTH**2:
        return TOO_LONG
    if abs(det(cell)) < limits.MIN_THICKNESS**3:
        return FLAT
    normals = reciprocal(times(reduced(identity(), cell), cell))
    for i in range(3):
        if not dot(normals[i], normals[i]) <= limits.MIN_THICKNESS**-2:
            return FLAT
    if dot(normals[0], normals[0]) > limits.MAX_ASPECT**2 * dot(normals[2], normals[2]):
        return NEEDLE
    if farthest > limits.MAX_FRACTIONAL**2:
        return FAR_SITE
    if not 0 < len(fractional) <= limits.MAX_SITES:
        return SITE_COUNT
    return CROWDED if abs(det(cell)) < limits.MAX_CROWDING * len(fractional) else 0


@kernel
def _with_translation(dual: Floats, shift: Floats, units: int, cell: Floats) -> Floats:
    """The lattice with one more translation; unchanged if its cell could not hold whole sites."""
    grown = restricted(dual, shift, units)
    if units % index_of(grown):
        return dual
    # A reduced real cell, so that rounding finds the nearest lattice vector.
    return times(_whole(reciprocal(reduced(identity(), finer_cell(grown, cell)))), grown)


@kernel
def _whole(matrix: Floats) -> Floats:
    for i in range(3):
        for j in range(3):
            matrix[i, j] = np.rint(matrix[i, j])
    return matrix


@leaf
def _root(parent: Ints, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def find_translations(
    cell: Floats, fractional: Floats, species: Ints, tolerance: float, strain: float
) -> tuple[Floats, Floats, Ints]:
    """The sure and possible duals, and for each site the first site of its orbit under sure."""
    n, runs, low = len(species), species_runs(species), min(tolerance, SURE_WITHIN) + 1e-7
    high = (low + tolerance) * (1 + strain)
    sure, possible, orbit = identity(), identity(), np.empty(n, np.int64)
    for i in range(n):
        orbit[i] = i
    units = formula_units(species)  # a translation permutes like sites, so it is in 1/units
    if units == 1:
        return sure, possible, orbit
    grid = make_grid(cell, fractional, species, 2 * high)
    anchor, stop = rarest_run(runs)
    partner, trial = np.empty(n, np.int64), np.empty((1, 3))
    shift, suspect, near_misses = trial[0], 0, 0
    for target in range(anchor + 1, stop):
        if _root(orbit, target) == anchor:
            continue
        for axis in range(3):
            shift[axis] = fractional[target, axis] - fractional[anchor, axis]
        known = snap(shift, possible, cell, 2 * high if index_of(possible) > 1 else 0.0)
        radius = low if known else 2 * high  # the anchor itself may be off by `high`
        failed, crowded = find_nearest(grid, fractional, species, shift, radius, suspect, partner)
        if failed >= 0:
            suspect = failed
            continue
        if not make_one_to_one(grid, fractional, species, shift, radius, partner):
            continue
        steps, mean = displacements(grid, fractional, shift, partner)
        error, suspect = largest(steps, mean, cell)
        for axis in range(3):
            shift[axis] = (shift[axis] + mean[axis]) * units
        if not is_whole(trial):
            continue
        for axis in range(3):
            shift[axis] /= units
        for radius in (low, high):  # among split sites, the first pairing may not be the best
            if crowded and error > radius:
                failed, _ = find_nearest(grid, fractional, species, shift, radius, suspect, partner)
                if failed < 0 and make_one_to_one(
                    grid, fractional, species, shift, radius, partner
                ):
                    error = radius
        near_misses += error > high
        if error <= high or near_misses > _NEAR_MISSES:
            possible = _with_translation(possible, shift, units, cell)
        if error <= low and is_whole(times(trial, transposed(possible))):
            sure = _with_translation(sure, shift, units, cell)
            for i in range(n):
                a, b = _root(orbit, i), _root(orbit, partner[i])
                orbit[max(a, b)] = min(a, b)
    sizes = np.zeros(n, np.int64)
    for i in range(n):
        orbit[i] = _root(orbit, i)
        sizes[orbit[i]] += 1
    for i in range(n):
        if sizes[orbit[i]] != index_of(sure):  # sites closer together than the noise
            for j in range(n):
                orbit[j] = j
            return identity(), possible, orbit
    return sure, possible, orbit


@kernel
def primitive_sites(crystal: Crystal) -> tuple[Floats, Floats, float]:
    """Mean positions and radii of the sure cell's sites, and the largest deviation in Å.

    Positions stay fractional in the crystal's own cell.
    """
    copies = index_of(crystal.sure)
    count = len(crystal.species) // copies
    inside = times(crystal.fractional, transposed(crystal.sure))
    cell = finer_cell(crystal.sure, crystal.cell)
    means, radii, steps = np.zeros((count, 3)), np.zeros(count), np.empty((copies, 3))
    deviation = 0.0
    for site in range(count):
        for copy in range(copies):
            radii[site] += crystal.radii[site * copies + copy] / copies
            for axis in range(3):
                step = inside[site * copies + copy, axis] - inside[site * copies, axis]
                steps[copy, axis] = step - np.rint(step)
                means[site, axis] += steps[copy, axis] / copies
        deviation = max(deviation, largest(steps, means[site], cell)[0])
        for axis in range(3):
            means[site, axis] += inside[site * copies, axis]
    return times(means, reciprocal(crystal.sure)), radii, deviation


@kernel
def _in_order(crystal: Crystal, keys: Ints) -> Crystal:
    n, order = len(keys), sorted_order(keys)
    fractional, species, radii = np.empty((n, 3)), np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        species[i], radii[i] = crystal.species[order[i]], crystal.radii[order[i]]
        for axis in range(3):
            x = crystal.fractional[order[i], axis]
            fractional[i, axis] = x - np.floor(x)
    return Crystal(crystal.cell, crystal.sure, crystal.possible, fractional, species, radii)


@kernel
def _prepared(given: Crystal, tolerance: float, strain: float) -> Crystal:
    crystal = _in_order(given, given.species)
    cell = crystal.cell
    sure, possible, orbit = find_translations(
        cell, crystal.fractional, crystal.species, tolerance, strain
    )
    crystal = Crystal(cell, sure, possible, crystal.fractional, crystal.species, crystal.radii)
    copies = index_of(sure)
    if copies == 1:
        return crystal
    crystal = _in_order(crystal, orbit)
    means, radii, deviation = primitive_sites(crystal)
    if deviation > EXACT_WITHIN * tolerance + 1e-10:
        return crystal
    species = np.empty(len(radii), np.int64)
    for site in range(len(radii)):
        species[site] = crystal.species[site * copies]
    possible = _whole(times(possible, inverse(sure)))
    inside = times(means, transposed(sure))
    return Crystal(finer_cell(sure, cell), identity(), possible, inside, species, radii)


@kernel
def find_problems(given: Structures) -> Ints:
    problems = np.empty(len(given.cells), np.int64)
    for i in range(len(problems)):
        sites = given.fractional[given.offsets[i] : given.offsets[i + 1]]
        problems[i] = problem_of(given.cells[i], sites)
    return problems


@kernel
def reduce_crystals(
    given: Structures, radii: Floats, rows: Ints, tolerance: float, strain: float, scale_free: bool
) -> Crystals:
    """Prepare the chosen rows, which must be free of PROBLEMS."""
    given, radii = borrowed((given, radii))
    total = len(radii)
    lattices, offsets = np.empty((len(rows), 3, 3, 3)), np.zeros(len(rows) + 1, np.int64)
    fractional, species, sizes = np.empty((total, 3)), np.empty(total, np.int64), np.empty(total)
    for out in range(len(rows)):
        low, high = given.offsets[rows[out]], given.offsets[rows[out] + 1]
        cell = given.cells[rows[out]]
        change = reduced(identity(), cell)
        sites = times(given.fractional[low:high], _whole(inverse(change)))
        cell = times(change, cell)
        if scale_free:
            zoom = np.zeros((3, 3))
            for axis in range(3):
                zoom[axis, axis] = (SCALE_FREE_VOLUME * (high - low) / abs(det(cell))) ** (1 / 3)
            cell = times(cell, zoom)
        crystal = _prepared(
            Crystal(cell, identity(), identity(), sites, given.species[low:high], radii[low:high]),
            tolerance,
            strain,
        )
        put(lattices[out, 0], crystal.cell)
        put(lattices[out, 1], crystal.sure)
        put(lattices[out, 2], crystal.possible)
        at = offsets[out]
        offsets[out + 1] = at + len(crystal.species)
        put(fractional[at:], crystal.fractional)
        for i in range(len(crystal.species)):
            species[at + i], sizes[at + i] = crystal.species[i], crystal.radii[i]
    end = offsets[len(rows)]
    no_shares = np.zeros(len(offsets), np.int64), np.empty((0, SHARE_COLUMNS))
    return Crystals(lattices, offsets, fractional[:end], species[:end], sizes[:end], *no_shares)


@kernel
def relate_by_geometry(crystals: Crystals, tolerance: float, strain: float) -> Ints:
    """Set the sure and possible lattices as if all sites were alike; return the sites' new order.

    No cell shrinks, since the sites that these lattices relate may hold different things.
    """
    order = np.empty(len(crystals.species), np.int64)
    for record in range(len(crystals.lattices)):
        low, high = crystals.offsets[record], crystals.offsets[record + 1]
        lattices, alike = crystals.lattices[record], np.zeros(high - low, np.int64)
        sure, possible, orbit = find_translations(
            lattices[0], crystals.fractional[low:high], alike, tolerance, strain
        )
        put(lattices[1], sure)
        put(lattices[2], possible)
        for i, site in enumerate(sorted_order(orbit)):
            order[low + i] = low + site
    return order
