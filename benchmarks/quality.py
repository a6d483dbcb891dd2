"""False merges and missed duplicates, on planted twins and decoys."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
from ase.build import bulk

from benchmarks import inputs, peers
from benchmarks.measure import psi
from psi_pipeline import deduplicate
from psi_pipeline.matching.verdicts import PairCounts
from tests import planting
from tests.helpers import judge, write_events


def planted(make, count, families=planting.FAMILIES, **limits):
    for seed in range(count):
        yield make(np.random.default_rng(seed), families[seed % len(families)], **limits)


def other_orderings(count):
    """Decoys that only chemistry tells apart: one alloy's sites, with two atoms swapped."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        atoms = planting.spaced(rng, [5, 6, 7, 80, 95, 100], ["Cu", "Au"] * 4)
        swapped = atoms.copy()
        swapped.symbols[:2] = "AuCu"
        yield atoms, planting.rewritten(rng, swapped)


def planted_events(count, tolerance):
    """Record `a` has the twin `b` and the decoy `c`, one of whose events is too long."""
    records = {}
    for seed in range(count):
        rng, period = np.random.default_rng(seed), 100_003 + 420 * seed
        events, (one, other) = planting.random_events(rng), rng.integers(1, 4, 2).tolist()
        longest = max(events, key=lambda event: event[1])
        decoy = [*events]
        decoy[events.index(longest)] = longest[0], longest[1] + 3 * tolerance + 1
        for name, chosen, times in (("a", events, one), ("b", events, other), ("c", decoy, 1)):
            moved = planting.moved_events(
                rng, chosen, period, times, Fraction(tolerance, 4) * (name != "c")
            )
            records[f"{name}{seed}"] = period * times, moved
    return records


def peers_on_twins(_data, work):
    # Not split sites: with noise they come within 0.1 Å, where a CIF's atoms count as one.
    families = [family for family in planting.FAMILIES if family is not planting.split_sites]
    sets = {
        "twins missed": list(planted(planting.crystal_twins, 200, families)),
        "near decoys merged": list(planted(planting.crystal_decoys, 200, families)),
        "other orderings merged": list(other_orderings(50)),
    }
    for name, group in (
        ("psi", lambda texts: list(deduplicate(pd.DataFrame({"cif": texts}))["kept_id"])),
        ("PDD route", peers.pdd_route),
        ("group_structures", peers.group_structures),
        ("graph-id", peers.graph_ids),
        ("ferrox", peers.ferrox_groups),
    ):
        wrong = {
            what: sum(
                (len(set(group([inputs.cif_of(atoms) for atoms in pair]))) == 1)
                != ("twins" in what)
                for pair in pairs
            )
            for what, pairs in sets.items()
        }
        yield f"{name}: " + ", ".join(f"{wrong[what]} of {len(sets[what])} {what}" for what in sets)
    rows = [
        (name, float(a), float(b))
        for name, (_, events) in planted_events(1000, 0).items()
        for a, b in events
    ]
    pd.DataFrame(rows, columns=["id", "start", "end"]).to_csv(work / "planted.csv", index=False)
    peers.duckdb_verbatim(work / "planted.csv", work / "duckdb.parquet")
    groups = pd.read_parquet(work / "duckdb.parquet").set_index("id")["kept_id"]
    missed, merged = (
        sum((groups[f"a{i}"] == groups[f"{x}{i}"]) != (x == "b") for i in range(1000)) for x in "bc"
    )
    yield f"DuckDB: {missed} of 1000 event twins missed, {merged} of 1000 decoys merged"


def planted_pairs(_data, work):
    for limits in ({"tolerance": 0.05, "strain": 0.01}, {"tolerance": 0.3, "strain": 0.05}):
        missed = sum(
            judge(*pair, **limits) is None
            for pair in planted(planting.crystal_twins, 10_000, **limits)
        )
        merged = sum(
            judge(*pair, **limits) is not None
            for pair in planted(planting.crystal_decoys, 2000, **limits)
        )
        yield f"{limits}: {missed} of 10,000 twins missed, {merged} of 2,000 decoys merged"
    for tolerance in (0, 8):
        file = write_events(work / "planted.csv", planted_events(10_000, tolerance))
        kept = deduplicate(file, time_tolerance=tolerance).set_index("id")["kept_id"]
        missed, merged = (
            sum((kept[f"a{i}"] == kept[f"{x}{i}"]) != (x == "b") for i in range(10_000))
            for x in "bc"
        )
        yield f"events within {tolerance}: of 10,000, {missed} twins missed, {merged} decoys merged"


def alloys(_data, work):
    """Half are any ordering of 16 gold atoms, and half are copies of those."""
    rng, cell = np.random.default_rng(0), bulk("Cu", "fcc", 3.8, cubic=True).repeat(2)
    operations = planting.fcc_permutations(cell)
    orderings = [rng.permutation(32)[:16] for _ in range(2500)]
    orderings += [
        operations[rng.integers(len(operations))][orderings[i]] for i in rng.integers(0, 2500, 2500)
    ]
    texts, firsts, truth = [], {}, []
    for i, gold in enumerate(orderings):
        atoms = cell.copy()
        atoms.symbols[gold] = "Au"
        texts.append(inputs.cif_of(planting.rewritten(rng, atoms)))
        truth.append(firsts.setdefault((1 << operations[:, gold]).sum(axis=1).min(), i))
    inputs.write_cifs(work / "alloys.csv", zip(itertools.count(), texts))
    found = psi("run", [work / "alloys.csv"], work / "out")
    kept = pd.read_parquet(work / "out/records")["kept_key"].str.partition(":")[2].astype(int)
    yield f"5,000 orderings in {found.seconds:.1f} s; {len(firsts):,} classes"
    yield f"{sum(kept != truth)} records differ from the canonical form"
    yield ", ".join(f"{name} {found.run[name]:,}" for name in PairCounts._fields)
