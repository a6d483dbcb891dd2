"""The peers, each at its best: warm, in one process, with nothing written unless it says so."""

import json
import warnings
from collections import Counter, defaultdict
from math import gcd

import duckdb
import gemmi
import numpy as np
from ase.data import atomic_numbers
from ase.geometry import cellpar_to_cell
from scipy.spatial import KDTree

from benchmarks.inputs import bare_parse


def parse_only(texts):
    for text in texts:
        block = gemmi.cif.read_string(text).sole_block()
        block.find_value("_cell_length_a")
        list(block.find_values("_atom_site_fract_x"))


def _pdds(texts):
    """Each record's PDD with k = 100, and the records of each formula."""
    import amd

    pdds, by_formula = [], defaultdict(list)
    for i, text in enumerate(texts):
        parameters, symbols, fractional = bare_parse(text)
        cell, counts = cellpar_to_cell(parameters), Counter(atomic_numbers[s] for s in symbols)
        pdds.append(amd.PDD(amd.PeriodicSet(fractional % 1 @ cell, cell), 100))
        units = gcd(*counts.values())
        by_formula[tuple(sorted((z, n // units) for z, n in counts.items()))].append(i)
    return pdds, by_formula


def pdd_neighbors(texts, queries, count=10):
    """For each query, the nearest of its formula by a k-d tree on AMD, in the order of EMD."""
    import amd

    (pdds, by_formula), (asked, asking) = _pdds(texts), _pdds(queries)
    found = [[] for _ in queries]
    for formula in asking.keys() & by_formula.keys():
        rows = by_formula[formula]
        tree = KDTree([amd.PDD_to_AMD(pdds[i]) for i in rows])
        means = [amd.PDD_to_AMD(asked[i]) for i in asking[formula]]
        _, nearest = tree.query(means, range(1, min(count, len(rows)) + 1), p=np.inf)
        for query, near in zip(asking[formula], nearest):
            distances = [amd.EMD(asked[query], pdds[rows[j]]) for j in near]
            found[query] = [rows[j] for j in near[np.argsort(distances)]]
    return found


def pdd_route(texts, limit=0.03):
    """Each record's group: a k-d tree on AMD by formula, then EMD."""
    import amd

    pdds, by_formula = _pdds(texts)
    groups = list(range(len(texts)))
    for rows in by_formula.values():
        means = np.array([amd.PDD_to_AMD(pdds[i]) for i in rows])
        for row, near in zip(rows, KDTree(means).query_ball_point(means, limit, p=np.inf)):
            for other in sorted(rows[j] for j in near):
                if (
                    other < row
                    and groups[other] == other
                    and amd.EMD(pdds[row], pdds[other]) <= limit
                ):
                    groups[row] = other
                    break
    return groups


def group_structures(texts):
    """Each record's group, by pymatgen's StructureMatcher at its defaults."""
    from pymatgen.analysis.structure_matcher import StructureMatcher
    from pymatgen.core import Structure

    with warnings.catch_warnings(action="ignore"):
        structures = [Structure.from_str(text, "cif") for text in texts]
        rows, groups = {id(s): i for i, s in enumerate(structures)}, [0] * len(texts)
        for group in StructureMatcher().group_structures(structures):
            for structure in group:
                groups[rows[id(structure)]] = min(rows[id(s)] for s in group)
    return groups


def duckdb_verbatim(file, out):
    """Group sorted event lists as written, and write each id's group to Parquet."""
    duckdb.execute(
        """
        COPY (SELECT unnest(ids) AS id, ids[1] AS kept_id FROM (
            SELECT list(id) AS ids FROM (
                SELECT id, list_sort(list((start, "end"))) AS events
                FROM read_csv($file, types = {'id': 'VARCHAR'}) GROUP BY id
            ) GROUP BY events
        )) TO $out
        """,
        {"file": str(file), "out": str(out)},
    )
    return duckdb.execute(
        "SELECT count(DISTINCT kept_id) FROM read_parquet(?)", [str(out)]
    ).fetchone()[0]


def papers_comparison(a, b):
    """Equality of Ψ in O(m³): for each k, sum m trapezoids at each of their 4m corners.

    `a` and `b` are (starts, ends) of disjoint intervals on period 1. Vectorised with numpy.
    """

    def trapezoids(starts, ends, k):
        index = np.arange(len(starts))
        spans = [
            starts[(index + j) % len(index)] + (index + j) // len(index) - ends
            for j in (k - 1, k, k + 1)
        ]
        return spans[0], np.minimum(spans[1], np.roll(spans[1], 1)), np.roll(spans[2], 1)

    for k in range(1, len(a[0]) + 1):
        shapes = [trapezoids(*sequence, k) for sequence in (a, b)]
        born, top, gone = shapes[0]
        widths = np.concatenate([born, top, gone, born + gone - top])[:, None]
        values = [
            np.clip(np.minimum(widths - b_, g - widths), 0, t - b_).sum(axis=1)
            for b_, t, g in shapes
        ]
        if not np.allclose(*values):
            return False
    return True


def sobol_tree(atoms, radii, log2_points, seed=0, max_k=8, steps=60, max_t=3.0):
    """ψ_k on the usual grid, from a scipy k-d tree for each radius, over Sobol points."""
    from scipy.stats import qmc

    cell = np.array(atoms.cell.minkowski_reduce()[0])
    reach = np.ceil((max_t + radii.max()) * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int)
    images = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach)), -1).reshape(-1, 1, 3)
    sites, points = (
        atoms.positions @ np.linalg.inv(cell) % 1,
        qmc.Sobol(3, seed=seed).random_base2(log2_points) @ cell,
    )
    values = [
        KDTree((sites[radii == r] + images).reshape(-1, 3) @ cell).query(
            points, max_k + 1, distance_upper_bound=max_t + r
        )[0]
        - r
        for r in np.unique(radii)
    ]
    nearest = np.sort(np.hstack(values), axis=1)[:, : max_k + 1]
    t = np.linspace(0, max_t, steps + 1)
    covered = [np.searchsorted(np.sort(column), t, "right") / len(points) for column in nearest.T]
    return -np.diff([np.ones(len(t)), *covered], axis=0)


def _first_of_each(labels):
    firsts = {}
    return [firsts.setdefault(label, i) for i, label in enumerate(labels)]


def _structures(texts):
    """By gemmi, which is many times quicker than pymatgen's own CIF reader."""
    from pymatgen.core import Lattice, Structure

    parsed = map(bare_parse, texts)
    return [Structure(Lattice.from_parameters(*cell), *sites) for cell, *sites in parsed]


def graph_ids(texts):
    """Each record's group, by the C++ bond-graph hash of graph-id-core."""
    from graph_id import GraphIDMaker

    return _first_of_each(map(GraphIDMaker().get_id, _structures(texts)))


def ferrox_groups(texts):
    """Each record's group, by ferrox's StructureMatcher at its defaults."""
    from ferrox import StructureMatcher

    documents = [json.dumps(each.as_dict(verbosity=0)) for each in _structures(texts)]
    return _first_of_each(StructureMatcher().deduplicate(documents))
