"""Public data sets with known answers. These run where the data lies beside the checkout."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

from tests.helpers import PUBLIC, needs_public_data, run

pytestmark = [needs_public_data, pytest.mark.filterwarnings("ignore")]


@pytest.mark.slow
def test_carbon_as_pymatgen_judges_it(tmp_path):
    out, table = (
        run(tmp_path, PUBLIC / "carbon_24_test.csv"),
        pd.read_csv(PUBLIC / "carbon_24_test.csv"),
    )
    assert len(out.records) == 2030 and abs(len(out.kept) - 1046) <= 5
    cells = {
        name: Structure.from_str(text, "cif")
        for name, text in zip(table["material_id"], table["cif"])
    }

    def fits(a, b, *limits):
        return StructureMatcher(*limits, scale=False, attempt_supercell=True).fit(
            cells[a], cells[b]
        )

    assert [pair for pair in out.pairs.items() if not fits(*pair, 0.03, 0.08, 2)] == []
    # A fit moves sites by 0.02 Å at most, so it needs like volumes and like neighbour distances.
    shells = {
        name: np.mean(
            [
                sorted(n.nn_distance for n in near)[:24]
                for near in cells[name].get_all_neighbors(4.6)
            ],
            0,
        )
        for name in out.kept
    }
    close = [
        (a, b)
        for a, b in itertools.combinations(out.kept, 2)
        if np.abs(shells[a] - shells[b]).max() < 0.055
        and abs(np.log(cells[a].density / cells[b].density)) < 0.015
    ]
    assert close and [pair for pair in close if fits(*pair, 0.003, 0.01, 0.2)] == []


def test_perovskites_have_no_duplicates(tmp_path):
    assert len(run(tmp_path, PUBLIC / "perov_5_test.csv").kept) == 3785


def test_cofs_give_the_curated_pairs(tmp_path):
    out = run(tmp_path, PUBLIC / "cofs")
    assert out.pairs == {"13051N2": "12000N2", "16320N2": "13150N2", "15130N2": "15110N2"}
    assert len(out.records) == 265


@pytest.mark.parametrize(("keep_mirrors", "kept"), [(False, 6319), (True, 6320)])
def test_flights(tmp_path, keep_mirrors, kept):
    records = run(tmp_path, PUBLIC / "flights_2013_h1.csv.gz", keep_mirrors=keep_mirrors).records
    assert (len(records), records["keep"].sum(), records["psi_hash"].nunique()) == (
        50287,
        kept,
        6319,
    )


def test_cod_contents(tmp_path):
    records, expected = (
        run(tmp_path, PUBLIC / "cod").records,
        pd.read_csv(PUBLIC / "cod_expected.csv").dropna(),
    )
    found = records.set_index(records["source"].str.split("/cod/").str[1]).loc[expected["file"]]
    assert len(records) == 260
    assert (
        found[["size", "formula"]].values.tolist()
        == expected[["sites", "contents"]].values.tolist()
    )


def test_each_optimade_entry_is_read_or_rejected_with_a_true_reason(tmp_path):
    out = run(tmp_path, PUBLIC / "optimade")
    entries = [
        e for path in sorted(PUBLIC.glob("optimade/*.json")) for e in json.loads(path.read_text())
    ]
    assert sorted([*out.records["id"], *out.rejects["id"]]) == sorted(
        entry["id"] for entry in entries
    )
    assert "Ac0.9 O0.1" in set(out.records["formula"])
    by_id = {entry["id"]: entry["attributes"] for entry in entries}
    for name, reason in zip(out.rejects["id"], out.rejects["reason"]):
        positions = by_id[name]["cartesian_site_positions"]
        assert ("not periodic" in reason) == (sum(by_id[name]["dimension_types"]) < 2)
        assert "overlap" not in reason or len(np.unique(positions, axis=0)) < len(positions)
