"""2D materials: find them, and put each in a standard box, where it is compared as a crystal.

A sheet's cell has its two periodic vectors first. Heights and gaps are in Å along its normal,
between the centres of atoms. docs/inputs.md gives the rules, and what they mean for the promises.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psi_pipeline.crystals.cells import coinciding
from psi_pipeline.crystals.lattice import reduced, widest_planes
from psi_pipeline.crystals.model import Structure, Structures
from psi_pipeline.crystals.reduction import find_problems
from psi_pipeline.crystals.species import SYMBOLS, SpeciesBook
from psi_pipeline.kernels import Floats, Ints
from psi_pipeline.settings import Settings

Flags = NDArray[np.bool_]

MARK = "(2D) "  # starts the stored `within` of a sheet
NO_DENSITIES = "it is a 2D material, and densities in space need a lattice in three dimensions"
VACUUM = 7.5  # Å: with --layers, a gap this wide is vacuum
SCALE_FREE_AREA = 6.0  # Å² a site: a face of the cube that a site in bulk is scaled to
_DOUBT = 1.5  # Å either side of VACUUM, where the choice is warned of
_CONTACT, _APART = 4.0, 5.0  # Å: layers that touch are nearer than the one; the other parts them
_OVERHANG = 0.5  # Å by which noise may make a wrapped sheet thicker than its cell
_MOST_DIRECTIONS = 4096  # a sheet's normal is among them unless it is over 1,000 Å wide
_IDENTITY = np.eye(3)


class Subset(NamedTuple):
    """The sheets of a batch, or its other crystals, as `prepare` takes them."""

    members: Ints  # into the batch
    structures: Structures
    settings: Settings
    is_sheets: bool


def unit_normal(cell: Floats) -> Floats:
    (a, b, c), (x, y, z) = cell[:2].tolist()
    normal = np.array([b * z - c * y, c * x - a * z, a * y - b * x])  # np.cross takes 20 µs
    return normal / (math.hypot(*normal) or 1.0)


def _gaps(phases: Floats) -> tuple[Floats, Floats]:
    """Along the last axis: the phases in order round a circle of 1, and the gap after each."""
    ordered = np.sort(phases % 1)
    return ordered, np.concatenate([ordered[..., 1:], ordered[..., :1] + 1], axis=-1) - ordered


def _box_height(heights: Floats, settings: Settings) -> float:
    """The same for all thin sheets. For slabs it grows, smoothly, with the spread of heights.

    So a slab's stretch along its normal is a strain of its box. `knee` is such that noise of half
    the tolerance and a stretch of half the strain limit together keep the box within that limit.
    """
    knee = min(max(settings.tolerance / (2 * settings.strain + 1e-12), 2.5), 25.0)
    ordered = np.sort(heights)
    # The vacuum must be the widest gap, or two sheets could match with their layers in rotation.
    least = ordered[-1] - ordered[0] + np.diff(ordered).max(initial=0) + _APART
    spread = (max(heights.std(), knee) ** 4 + knee**4) ** 0.25
    return float(max(9 * spread, least))


def _boxed(sheet: Structure, counts: Flags, settings: Settings) -> Structure:
    """Upright, and in the middle. Only the sites that `counts` marks decide the box."""
    cell, points = sheet.cell.copy(), sheet.fractional @ sheet.cell
    normal = unit_normal(cell)
    if settings.scale_free:
        area = abs(np.linalg.det(cell) / (cell[2] @ normal))
        zoom = math.sqrt(SCALE_FREE_AREA * counts.sum() / area)
        cell, points = cell * zoom, points * zoom
    heights = points[counts] @ normal
    height = _box_height(heights, settings)
    cell[2] = height * normal
    points = points + (height / 2 - heights.mean()) * normal
    return Structure(cell, points @ np.linalg.inv(cell), sheet.species)


def _unwrapped(sheet: Structure) -> tuple[Structure, str]:
    """A declared sheet stands as given, unless its parts clearly meet across the cell's face."""
    period = abs(sheet.cell[2] @ unit_normal(sheet.cell))
    heights = sheet.fractional[:, 2] * period
    ordered = np.sort(heights)
    steps, outer = np.diff(ordered), period - (ordered[-1] - ordered[0])
    inner = steps.max(initial=0)
    if inner < max(_APART, outer) or outer < -_OVERHANG:
        return sheet, ""
    joined = sheet.fractional.copy()
    joined[heights > ordered[steps.argmax()], 2] -= 1
    if outer < _CONTACT and coinciding(sheet.cell, joined)[1] == len(joined):
        warning = f"its parts lie {inner:.1f} Å apart, and were joined across the cell's face"
        return sheet._replace(fractional=joined), warning
    return sheet, f"its parts lie {inner:.1f} Å apart, and were not joined across the cell's face"


def _open_planes(cell: Floats, fractional: Floats, least: float) -> list[tuple[float, Floats]]:
    """(widest gap, Miller indices) of the plane families with a gap of `least`, widest first."""
    count = 4
    while (planes := widest_planes(_IDENTITY, cell, count))[1][-1] >= least:
        if count >= _MOST_DIRECTIONS:
            break
        count *= 4
    (millers, widths), spacings = planes, planes[1]
    # The gaps among a few sites bound those among all, and rule out most directions cheaply.
    for stride in sorted({len(fractional) // 32 or 1, len(fractional) // 512 or 1, 1})[::-1]:
        millers, spacings = millers[widths >= least], spacings[widths >= least]
        if not len(millers):
            return []
        widths = _gaps(millers @ fractional[::stride].T)[1].max(axis=1) * spacings
    return [(float(widths[i]), millers[i]) for i in np.argsort(-widths) if widths[i] >= least]


def _along(crystal: Structure, miller: Floats) -> Structure:
    """In the cell whose first two vectors are the shortest in these planes."""
    rows, crossed = np.eye(3), miller.copy()  # how many planes each row crosses
    for i in (0, 1):  # Euclid's algorithm gathers them in the last row
        while crossed[i]:
            quotient = crossed[2] // crossed[i]
            rows[2], crossed[2] = rows[2] - quotient * rows[i], crossed[2] - quotient * crossed[i]
            rows[[i, 2]], crossed[[i, 2]] = rows[[2, i]], crossed[[2, i]]
    flat = rows @ crystal.cell
    flat[2] = unit_normal(flat) * 2 * np.abs(flat[:2]).sum()  # the longest, so it stays the last
    rows[:2] = reduced(_IDENTITY, flat)[:2] @ rows
    fractional = crystal.fractional @ np.rint(np.linalg.inv(rows))
    return Structure(rows @ crystal.cell, fractional, crystal.species)


def _laid_on(first: Structure, other: Structure, reach: float) -> Floats | None:
    """The other's sites, each beside its partner in the first, if a translation pairs them all."""
    from scipy.spatial import KDTree

    if not np.array_equal(np.sort(first.species), np.sort(other.species)):
        return None
    cell, undo = first.cell.copy(), np.linalg.inv(first.cell)
    cell[2] = unit_normal(cell)
    mine, theirs = (each.fractional @ first.cell @ np.linalg.inv(cell) for each in (first, other))
    codes, kinds, amounts = np.unique(other.species, return_inverse=True, return_counts=True)

    def placed(sites: Floats, species: Ints, step: tuple[int, ...] = (0, 0)) -> Floats:
        """A fourth coordinate keeps unlike sites apart."""
        inside = np.column_stack([sites[:, :2] % 1 + step, sites[:, 2]])
        return np.column_stack([inside @ cell, np.searchsorted(codes, species) * 100.0])

    steps = itertools.product((-1, 0, 1), repeat=2)
    tree = KDTree(np.concatenate([placed(theirs, other.species, step) for step in steps]))
    targets = np.flatnonzero(kinds == amounts.argmin())
    anchor = np.flatnonzero(first.species == other.species[targets[0]])[0]
    shifts = theirs[targets] - mine[anchor]
    while len(shifts):
        moved = placed(mine + shifts[0], first.species)
        distances, partners = tree.query(moved)
        if distances.max() <= reach and len(set(partners % len(mine))) == len(mine):
            offsets = (tree.data[partners] - moved)[:, :3]
            return first.fractional + (offsets - offsets.mean(axis=0)) @ undo
        worst, shifts = distances.argmax(), shifts[1:]  # that site rules out most other shifts
        trials = placed(mine[worst] + shifts, np.full(len(shifts), first.species[worst]))
        shifts = shifts[tree.query(trials)[0] <= reach]
    return None


def _side_by_side(layers: list[Structure], tolerance: float) -> Structure | None:
    """A supercell's copies of one sheet, as a wider cell of it: every site is still compared."""
    first, tiles = layers[0], [layers[0].fractional]
    for place, other in enumerate(layers[1:], 1):
        if (laid := _laid_on(first, other, 2 * tolerance + 0.01)) is None:
            return None
        tiles.append(laid + [place, 0, 0])
    widening = np.array([len(layers), 1, 1])
    species = np.tile(first.species, len(layers))
    return Structure(first.cell * widening[:, None], np.concatenate(tiles) / widening, species)


def _layers(crystal: Structure, counts: Flags) -> list[Structure]:
    """Cut through the middle of each vacuum gap along the third vector."""
    period = abs(crystal.cell[2] @ unit_normal(crystal.cell))
    ordered, gaps = _gaps(crystal.fractional[counts, 2])
    cuts = (ordered + gaps / 2)[(gaps * period >= VACUUM) | (gaps == gaps.max())]
    fractional = crystal.fractional.copy()
    fractional[:, 2] = (fractional[:, 2] - cuts[0]) % 1
    owners = np.searchsorted(cuts[1:] - cuts[0], fractional[:, 2])
    parts = (owners == layer for layer in range(len(cuts)))
    return [Structure(crystal.cell, fractional[own], crystal.species[own]) for own in parts]


def _sheet_in(crystal: Structure, counts: Flags, tolerance: float) -> tuple[Structure | None, str]:
    """The sheet that a cell holds, if it has vacuum along one direction alone; and a warning."""
    planes = _open_planes(crystal.cell, crystal.fractional[counts], VACUUM - _DOUBT)
    if not planes:
        return None, ""
    (widest, miller), second = planes[0], planes[1][0] if planes[1:] else 0.0
    if second >= VACUUM:
        return None, "it has vacuum in several directions, as wires and molecules do: read as bulk"
    about = f"its gap of {widest:.1f} Å is near the {VACUUM:g} Å that --layers takes for vacuum"
    if widest < VACUUM:
        return None, f"{about}: read as bulk"
    sheet = _side_by_side(_layers(_along(crystal, miller), counts), tolerance)
    if sheet is None:
        return None, "it holds several sheets that are not copies of one: read as bulk"
    if second:
        return sheet, f"it has a second gap, of {second:.1f} Å, and may be a wire: read as a sheet"
    return sheet, f"{about}: read as a sheet" if widest < VACUUM + _DOUBT else ""


def _counting(species: Ints, book: SpeciesBook, settings: Settings) -> Flags:
    """The sites that --ignore leaves, so that the others have no say in gaps and boxes."""
    if settings.ignore:
        ignored = [
            code
            for code in set(species.tolist())
            if all(SYMBOLS[z] in settings.ignore for z in book.contents(code))
        ]
        if (counts := ~np.isin(species, ignored)).any():
            return counts
    return np.ones(len(species), bool)


def _structure_at(given: Structures, i: int) -> Structure:
    sites = slice(given.offsets[i], given.offsets[i + 1])
    return Structure(given.cells[i], given.fractional[sites], given.species[sites])


def sheets_and_bulk(
    given: Structures, declared: Flags, book: SpeciesBook, settings: Settings
) -> tuple[list[Subset], dict[int, str]]:
    """A batch's subsets, and warnings by its rows. `declared` marks those read as sheets."""
    suspects = declared
    if settings.layers:  # no planes are farther apart than the longest edge is long
        is_long = np.linalg.norm(given.cells, axis=2).max(axis=1) >= VACUUM - _DOUBT
        suspects = declared | is_long & (find_problems(given) == 0)
    boxes, warnings = dict[int, Structure](), dict[int, str]()
    for i in np.flatnonzero(suspects).tolist():
        crystal = _structure_at(given, i)
        sheet, warning = (
            _unwrapped(crystal)
            if declared[i]
            else _sheet_in(crystal, _counting(crystal.species, book, settings), settings.tolerance)
        )
        if sheet is not None:
            boxes[i] = _boxed(sheet, _counting(sheet.species, book, settings), settings)
        if warning:
            warnings[i] = warning
    rest = np.arange(len(declared))
    if not boxes:
        return [Subset(rest, given, settings, False)], warnings
    members, scaled = np.array(list(boxes)), replace(settings, scale_free=False)
    subsets = [Subset(members, Structures.of(list(boxes.values())), scaled, True)]
    if len(rest := np.delete(rest, members)):
        bulk = Structures.of([_structure_at(given, i) for i in rest.tolist()])
        subsets.append(Subset(rest, bulk, settings, False))
    return subsets, warnings


class Extent(NamedTuple):
    """Of a sheet in its box."""

    area: float  # Å² a site
    thickness: float
    box_height: float


def extent_of(cell: Floats, fractional: Floats) -> Extent:
    """The cell is reduced, so its upright vector may be any of the three."""
    spacings = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    vacuums = _gaps(fractional.T)[1].max(axis=1) * spacings
    height = float(spacings[vacuums.argmax()])
    area = abs(np.linalg.det(cell)) / height / len(fractional)
    return Extent(area, max(height - vacuums.max(), 0.0), height)
