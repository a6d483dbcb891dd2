"""Seeded twins and decoys, for tests and benchmarks."""

import itertools
from fractions import Fraction

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from scipy.spatial.transform import Rotation

from psi_pipeline.events.model import Limits
from psi_pipeline.events.shortlists import nearest_among


def spaced(rng, cell, symbols, apart=1.5):
    atoms = Atoms(cell=cell, pbc=True)
    images = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ atoms.cell.array
    for symbol in symbols:
        for _ in range(100):
            point = rng.random(3) @ atoms.cell.array
            if (
                not len(atoms)
                or np.linalg.norm(atoms.positions[:, None] + images - point, axis=2).min() > apart
            ):
                atoms += Atoms(symbol, [point])
                break
    return atoms


def triclinic(rng, _tolerance=None):
    count = rng.integers(1, 11)
    edge = (count * 16) ** (1 / 3)
    cell = [*edge * rng.uniform(0.85, 1.3, 3), *rng.uniform(72, 108, 3)]
    return spaced(rng, cell, rng.choice(["C", "O", "Si"][: rng.integers(1, 4)], count))


def cubic(rng, _tolerance):
    a = rng.uniform(3.5, 4.5)
    corners = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return [
        bulk("Cu", "fcc", a, cubic=True),
        bulk("Fe", "bcc", a),
        bulk("Po", "sc", a),
        bulk("C", "diamond", a),
        bulk("NaCl", "rocksalt", a + 1.5),
        Atoms("SrTiO3", scaled_positions=corners, cell=[a] * 3, pbc=True),
    ][rng.integers(6)]


def layered(rng, _tolerance):
    sites = [(0, 0, 0), (1 / 3, 2 / 3, 0), (0, 0, 0.5), (2 / 3, 1 / 3, 0.5)]
    return Atoms(
        "BNNB", scaled_positions=sites, cell=[2.5, 2.5, rng.uniform(6, 16), 90, 90, 120], pbc=True
    )


def long_thin(rng, _tolerance):
    return spaced(rng, [2.6, 2.6, rng.uniform(30, 90), 90, 90, rng.choice([90, 120])], "CCCOO")


def slab(rng, _tolerance):
    return fcc111("Pt", (1, 2, rng.integers(2, 5)), vacuum=rng.uniform(6, 15), periodic=True)


def nearly_multiple(rng, tolerance):
    """On the cliff: a supercell that is off by about what a reduction would allow."""
    atoms = (triclinic if rng.random() < 0.5 else cubic)(rng, tolerance)
    atoms = make_supercell(atoms, supercell_matrix(rng, rng.choice([2, 2, 3, 4])))
    size = min(rng.uniform(0, 2.5 * tolerance), 0.25)
    moved = rng.random(len(atoms)) < rng.choice([0.2, 1])
    atoms.positions[moved] += within(rng, len(atoms), size)[moved]
    return atoms


def alloy(rng, _tolerance):
    atoms = bulk("Cu", "fcc", 3.8, cubic=True).repeat((2, 2, rng.integers(1, 3)))
    atoms.symbols[rng.permutation(len(atoms))[: len(atoms) // 2]] = "Au"
    return atoms


def split_sites(rng, tolerance):
    """Like sites so close together that the nearest is not always the partner."""
    atoms = triclinic(rng)
    extra = atoms[:2]
    extra.positions += within(rng, len(extra), min(max(0.12, 1.5 * tolerance), 0.3), surface=True)
    return atoms + extra


FAMILIES = (triclinic, cubic, layered, long_thin, slab, nearly_multiple, alloy, split_sites)


def within(rng, count, radius, surface=False):
    """Vectors in a ball, half of them on its surface."""
    vectors = rng.normal(size=(count, 3))
    lengths = np.where(surface | (rng.random(count) < 0.5), 1, rng.random(count))
    return vectors * (radius * lengths / np.linalg.norm(vectors, axis=1))[:, None]


def supercell_matrix(rng, index):
    """Sheared and non-diagonal, with this determinant."""
    matrix = np.eye(3, dtype=int)
    matrix[0, 0] = index
    for _ in range(5):
        i, j = rng.permutation(3)[:2]
        matrix[i] += rng.integers(-1, 2) * matrix[j]
        matrix[:, j] += rng.integers(-1, 2) * matrix[:, i]
    return matrix


def rewritten(rng, atoms, index=1, noise=0.0, strain=0.0):
    """In another cell (perhaps left-handed), origin, orientation and order of sites."""
    copy = make_supercell(atoms, supercell_matrix(rng, index))
    copy.positions += within(rng, len(copy), noise) + rng.uniform(-5, 5, 3)
    axes, turn = Rotation.random(2, rng).as_matrix()
    stretches = (1 + strain) ** np.where(
        rng.random(3) < 0.5, rng.choice([-1, 1], 3), rng.uniform(-1, 1, 3)
    )
    copy.set_cell(copy.cell @ axes @ np.diag(stretches) @ turn, scale_atoms=True)
    copy.set_cell(copy.cell * rng.choice([-1, 1], (3, 1)))
    return copy[rng.permutation(len(copy))]


def crystal_twins(rng, family, tolerance=0.05, strain=0.01):
    """Within half of both limits, and often right at that."""
    base, share = family(rng, tolerance), rng.choice([0, 0.5, rng.random()])
    noise = tolerance / 2 / (1 + strain / 2)
    first, second = rng.choice([1, 1, 2, 3, 4], 2)
    return rewritten(rng, base, first, noise * share), rewritten(
        rng, base, second, noise * (1 - share), strain / 2
    )


def _shortest(atoms):
    from ase.neighborlist import neighbor_list

    reduced = atoms.copy()
    reduced.set_cell(atoms.cell.minkowski_reduce()[0])
    i, j, d, vectors = neighbor_list("ijdD", reduced, 4.6)
    return i[d.argmin()], j[d.argmin()], d.min(), vectors[d.argmin()]


def crystal_decoys(rng, family, tolerance=0.05, strain=0.01):
    """Just past a limit under every possible map: by volume, or by the shortest bond."""
    base = family(rng, tolerance)
    copy = make_supercell(base, np.diag([2, rng.integers(1, 3), 1]))
    i, j, bond, vector = _shortest(copy)
    step = 2.02 * tolerance + strain * bond
    if i != j and bond - step > 0.3 and rng.random() < 0.7:
        copy.positions[i] += vector / bond * step
    else:
        copy.set_cell(copy.cell * (1 + 1.02 * strain), scale_atoms=True)
    return rewritten(rng, base, rng.integers(1, 4)), rewritten(rng, copy)


def random_events(rng, period=1000):
    """(start, length) pairs that overlap, nest and wrap; often with close starts."""
    count = rng.integers(1, 8)
    starts = rng.integers(0, period, count)
    close = rng.random(count) < 0.4
    starts[close] = starts[0] + rng.integers(0, 6, close.sum())
    lengths = rng.integers(0, rng.choice([1, 60, 2 * period]), count)
    return [(Fraction(int(a)), Fraction(int(b))) for a, b in zip(starts, lengths)]


def moved_events(rng, events, period, repeats=1, noise=0, mirror=False):
    """(start, end) pairs over several periods, shifted, with each endpoint within `noise`."""
    shift, moved = Fraction(int(rng.integers(0, 3 * period)), 3), []
    for (start, length), turn in itertools.product(events, range(repeats)):
        a, b = (Fraction(int(rng.choice([-8, 8, rng.integers(-8, 9)])), 8) * noise for _ in "ab")
        a, b = start + turn * period + a, start + turn * period + length + b
        a, b = (min(a, b), max(a, b)) if length else (a, a)
        moved.append((shift - b, shift - a) if mirror else (a + shift, b + shift))
    return [moved[i] for i in rng.permutation(len(moved))]


def fcc_permutations(cell):
    """How each symmetry of a 32-site fcc cell permutes its sites."""
    grid = np.rint(cell.get_scaled_positions() * 4).astype(int)
    site_at = {tuple(point): i for i, point in enumerate(grid)}
    turns = itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    )
    images = [(grid[:, order] * signs + step) % 4 for order, signs in turns for step in grid]
    return np.array([[site_at[tuple(point)] for point in image] for image in images])


def least_scores(sequences, kept, settings):
    """For each sequence after the first `kept`, its least distance from those, by measuring all."""
    limits, others = Limits.of(settings), np.argsort(np.diff(sequences.offsets[: kept + 1]))
    return [
        nearest_among(sequences, row, others, 1, 2**62, limits).scores[0]
        for row in range(kept, len(sequences.periods))
    ]
