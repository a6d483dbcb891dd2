"""Groups against one pass over all pairs, on chains that cross blocks and partitions."""

import numpy as np
import pytest
from ase.build import bulk

from psi_pipeline import deduplicate
from tests.helpers import run, write_events, write_structures
from tests.planting import fcc_permutations, rewritten


def in_one_pass(values, match):
    kept, pairs = [], {}
    for i, value in enumerate(values):
        if (target := next((j for j in kept if match(values[j], value)), None)) is None:
            kept.append(i)
        else:
            pairs[str(i)] = str(target)
    return pairs


@pytest.mark.parametrize("partition_size", [7, 20_000])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_crystal_chains(tmp_path, partition_size, seed):
    rng = np.random.default_rng(seed)
    edges = 3 * 1.0031 ** (rng.permutation(150) if seed else np.arange(150))
    structures = {str(i): rewritten(rng, bulk("Cu", "fcc", a)) for i, a in enumerate(edges)}
    out = run(
        tmp_path / "out",
        write_structures(tmp_path / "in.jsonl", structures),
        partition_size=partition_size,
    )
    assert out.pairs == in_one_pass(edges, lambda a, b: max(a / b, b / a) <= 1.01)
    in_memory = deduplicate(structures).query("not keep")
    assert dict(zip(in_memory["id"], in_memory["kept_id"])) == out.pairs


@pytest.mark.parametrize("partition_size", [2, 20_000])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_event_chains(tmp_path, partition_size, seed):
    lengths = np.random.default_rng(seed).integers(0, 400, 700).tolist()
    lengths = sorted(lengths) if seed == 0 else lengths
    file = write_events(
        tmp_path / "in.csv", {str(i): (1000, [(i, i + n)]) for i, n in enumerate(lengths)}
    )
    out = run(tmp_path / "out", file, time_tolerance=1.6, partition_size=partition_size)
    assert out.pairs == in_one_pass(lengths, lambda a, b: abs(a - b) <= 3)


def test_copies_cost_one_comparison_each(tmp_path):
    rng = np.random.default_rng(0)
    copies = {str(i): rewritten(rng, bulk("C"), 1 + i % 3) for i in range(300)}
    counts = run(
        tmp_path / "out", write_structures(tmp_path / "in.jsonl", copies), partition_size=10
    ).summary.counts
    assert counts.kept == 1 and counts.pairs_from_index <= 2 * 299


def test_alloy_orderings_are_the_classes_of_a_canonical_form():
    rng, cell = np.random.default_rng(0), bulk("Cu", "fcc", 3.8, cubic=True).repeat(2)
    images, structures, forms = fcc_permutations(cell), [], []
    for _ in range(300):
        gold, atoms = rng.permutation(32)[:4], cell.copy()
        atoms.symbols[gold] = "Au"
        structures.append(rewritten(rng, atoms))
        forms.append(min(map(tuple, np.sort(images[:, gold], axis=1).tolist())))
    assert deduplicate(structures)["kept_id"].tolist() == [str(forms.index(form)) for form in forms]
