"""`psi nearest`: its speed, and how often it finds a planted origin."""

import numpy as np
import pandas as pd

from benchmarks import inputs, peers
from benchmarks.measure import psi, timed
from benchmarks.nearest_days import days_and_queries, days_of_one_machine, random_days, table_of
from benchmarks.speed import crystal_file
from psi_pipeline.explain.objects import load_objects
from psi_pipeline.matching.near_events import nearest_sequences
from psi_pipeline.matching.neighbors import Candidates
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds.events import sequences_of
from tests import planting


@inputs.made_once
def disguised(path, database, count):
    """Copies with 0.12 Å of noise and 2% strain, under the ids of their origins."""
    rng, rows = np.random.default_rng(0), pd.read_csv(database).sample(count, random_state=0)
    copies = (
        planting.rewritten(rng, inputs.atoms_of(text), rng.choice([1, 1, 2]), 0.12, 0.02)
        for text in rows["cif"]
    )
    inputs.write_cifs(path, zip(rows.iloc[:, 0], map(inputs.cif_of, copies)))


def _recalls(origins, neighbors, kept_ids):
    """Any record of the origin's group counts."""
    hits = [[kept_ids[n] == kept_ids[o] for n in found] for o, found in zip(origins, neighbors)]
    first, any_ = (np.mean([any(each[:n]) for each in hits]) for n in (1, 10))
    return f"the origin is first for {first:.1%}, and among ten for {any_:.1%}"


def nearest_crystals(data, work):
    database = crystal_file(data, work, 100_000)
    queries = disguised(work / "disguised-10000.csv", database, 10_000)
    stored = psi("run", [database], work / "database")
    found = psi("nearest", [queries], work / "out", "--against", work / "database", "--count", "10")
    known, asked = (pd.read_csv(file, dtype=str) for file in (database, queries))
    records, origins = pd.read_parquet(work / "database/records"), asked.iloc[:, 0]
    kept_ids = dict(zip(records["id"], records["kept_key"]))
    rows = pd.read_parquet(work / "out/nearest").sort_values("rank")
    ours = rows.groupby("id")["neighbor_id"].apply(list).to_dict()
    total = stored.seconds + found.seconds
    yield f"psi run {stored.seconds:.1f} s, nearest {found.seconds:.1f} s ({found.stages()})"
    yield f"  {_recalls(origins, (ours.get(name, []) for name in origins), kept_ids)}"
    peers.pdd_neighbors(list(known["cif"][:20]), list(known["cif"][:2]))
    seconds, theirs = timed(peers.pdd_neighbors, list(known["cif"]), list(asked["cif"]))
    yield f"PDD {seconds:.1f} s: psi has {seconds / total:.1f}× its speed"
    names = known.iloc[:, 0].to_numpy()
    yield f"  {_recalls(origins, (names[each] for each in theirs), kept_ids)}"


def nearest_days(_data, work):
    database, queries, unrelated = random_days(work)
    stored = psi("run", [database], work / "database")
    found = psi("nearest", [queries], work / "out", "--against", work / "database")
    rows = pd.read_parquet(work / "out/nearest")
    origin, _, change = rows["id"].str.rpartition(":").T.to_numpy()
    are_right = (rows["missing"] == (change == "removed")) & (rows["extra"] == (change == "added"))
    yield f"psi run {stored.seconds:.1f} s, nearest {found.seconds:.1f} s, {found.gigabytes:.1f} GB"
    yield f"origins {(origin == rows['neighbor_id']).mean():.1%}, counts {are_right.mean():.1%}"
    found = psi("nearest", [unrelated], work / "out", "--against", work / "database")
    yield f"days without an origin: {found.seconds:.1f} s, {found.gigabytes:.1f} GB"


def true_nearest_days(_data, _work):
    """Days without an origin, beside measuring every pair."""
    kept, count, settings = 10_000, 10_200, Settings()
    for name, days in (
        ("random days", days_and_queries(count, 0)[0]),
        ("points", days_and_queries(count, 0, longest=0)[0]),
        ("18 to 22 events", days_and_queries(count, 0, sizes=(18, 22))[0]),
        ("one machine", days_of_one_machine(count)),
    ):
        sequences = sequences_of(load_objects(table_of(days).to_pandas(), name, settings).records)
        candidates = Candidates(np.array([0, count]), np.array([kept]), np.full(count, -1))
        slow, least = timed(planting.least_scores, sequences, kept, settings)
        seconds, found = timed(nearest_sequences, sequences, candidates, 1, settings)
        right = np.isclose(found.score, least).mean()
        yield f"{name}: the true nearest for {right:.1%}, at {slow / seconds:.0f}× the speed"
