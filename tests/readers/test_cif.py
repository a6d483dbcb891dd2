import csv

import gemmi
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.cif.plain import read_plain
from psi_pipeline.readers.crystals.cif.sites import read_block
from tests.helpers import INPUTS, PUBLIC, SAMPLES, needs_public_data, run

with open(INPUTS / "cif_expected.csv") as file:
    EXPECTED = list(csv.DictReader(file))
NAMED = {
    "unknown_symbol": "F q 3",
    "origin_not_stated": "origin choice",
    "unknown_coordinates": "H1",
}


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_awkward_files(tmp_path, row):
    out, outcome = run(tmp_path, INPUTS / row["file"]), row["outcome"]
    said = " ".join([*out.records["warnings"], *out.rejects["reason"]])
    assert NAMED.get(row["file"][4:-4], "") in said
    if len(out.rejects):
        assert "rejected" in outcome and out.records.empty
    else:
        assert list(out.records["formula"]) == row["contents"].split(",")[0].split(" and ")
        assert bool(said.strip()) == ("warning" in outcome or outcome == "two records")


def cif(
    sites="C1 .111 .173 .037",
    symmetry="_symmetry_space_group_name_H-M 'P 1'",
    cell="5 6 7 90 90 90",
    more="",
):
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    head = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, cell.split()))
    columns = "".join(
        f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z", *more.split())
    )
    return f"data_x\n{head}{symmetry}\nloop_\n{columns}{sites}\n"


def read(text):
    structure, book, warnings, *_ = read_block(text)
    return book.formula((code, 1) for code in structure.species.tolist()), " ".join(warnings)


def symbol(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def test_cartesian_coordinates():
    cell, sites, _ = read_block((INPUTS / "cif/cartesian_only.cif").read_text()).structure
    assert np.linalg.norm((sites[1] - sites[0]) @ cell) == pytest.approx(2.8)


def test_every_setting_of_every_space_group_by_symbol_and_by_hall_symbol():
    for group in gemmi.spacegroup_table():
        system, rhombohedral = group.crystal_system_str(), group.ext == "R"
        cell = {"tetragonal": "31 31 43", "cubic": "37 37 37"}.get(system, "31 37 43") + " 90 90 90"
        if system in ("trigonal", "hexagonal"):
            cell = "37 37 37 70 70 70" if rhombohedral else "31 31 43 90 90 120"
        truth = np.array([op.apply_to_xyz([0.111, 0.173, 0.037]) for op in group.operations()]) % 1
        for symmetry in (symbol(group.xhm()), f'_space_group_name_Hall "{group.hall}"'):
            sites = read_block(cif(symmetry=symmetry, cell=cell)).structure.fractional
            assert sorted((sites % 1).round(6).tolist()) == sorted(truth.round(6).tolist()), (
                symmetry
            )


@pytest.mark.parametrize(
    ("name", "cell", "count"),
    [
        ("P2_1/c", "5 6 7 90 100 90", 4),
        ("P2(1)/n", "5 6 7 90 100 90", 4),
        ("P 21/b", "5 6 7 90 90 100", 4),
        ("P 21", "5 6 7 90 90 100", 2),
        ("C2/m", "9 9 9 90 100 90", 8),
        ("P 21/n 21/m 21/a", "5 6 7 90 90 90", 8),
        ("I 4/m 2/m 2/m", "9 9 9 90 90 90", 32),
        ("Cmce", "9 9 9 90 90 90", 16),
        ("Pa3", "9 9 9 90 90 90", 24),
        ("Fd3m S", "30 30 30 90 90 90", 192),
        ("R -3 m H", "19 19 19 90 90 120", 36),
        ("R-3mr", "19 19 19 70 70 70", 12),
        ("P 4/n m m (origin choice 2)", "9 9 9 90 90 90", 16),
    ],
)
def test_spellings_of_symbols(name, cell, count):
    assert read(cif(symmetry=symbol(name), cell=cell)) == (f"C{count}", "")


OPERATORS = "\nloop_\n_symmetry_equiv_pos_as_xyz\n"


@pytest.mark.parametrize(
    ("text", "formula", "warning"),
    [
        (cif("C1 0 .2 .3\nC2 1 .2 .3001(4)"), "C1", ""),
        (cif("C1 .1 .2 .3 .5\nC2 .9 .8 .7 .5", symbol("P -1"), more="occupancy"), "C1", ""),
        (cif("Fe1 0 0 0 Fe2+ .5\nFe2 0 0 0 Fe3+ .5", more="type_symbol occupancy"), "Fe1", ""),
        (cif("Fe1 0 0 0 .998\nNi1 0 0 0 .002", more="occupancy"), "Fe0.998 Ni0.002", ""),
        (cif("CA1 0 0 0"), "Ca1", "not as C"),
        (cif("CA1 0 0 0\nHO1 .5 0 0", symbol("P1") + "\n_chemical_formula_sum 'C H'"), "C1 H1", ""),
        (
            cif(symmetry=symbol("P1") + "\n_chemical_formula_sum 'C O2'"),
            "C1",
            "_chemical_formula_sum",
        ),
        (cif(symmetry=symbol("P 21 21 21") + OPERATORS + "x,y,z"), "C1", "more symmetry"),
        (cif(symmetry=OPERATORS + "-x,-y,z\nx,-y,-z"), "C4", "completed"),
        (cif(symmetry="_space_group_IT_number 62"), "C8", "guess"),
        (cif().upper(), "C1", ""),
    ],
)
def test_sites(text, formula, warning):
    found, said = read(text)
    assert found == formula and warning in said and bool(warning) == bool(said)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (cif(cell="5 6 7 120 120 120"), "flat"),
        (cif(cell="5 6 1e-4 90 90 90"), "thinner"),
        (cif(cell="5 6 1e9 90 90 90"), "longer"),
        (cif(cell="5 nan 7 90 90 90"), "_cell_length_b"),
        (cif(cell="5,1 6 7 90 90 90"), "_cell_length_a"),
        (cif("Q1 0 0 0"), "Q1"),
        (cif("Na1 0 0 0\nCl1 0 0 0"), "overlap"),
        (cif("C1 0 0"), "syntax"),
        (cif(symmetry=symbol("F m -3 m")), "does not have the symmetry"),
        (cif(symmetry=OPERATORS + "x,y"), "not understood"),
        (cif(symmetry=OPERATORS + "x+y,y,z"), "space group"),
        (cif(symmetry="_space_group_magn.name_BNS P_S1"), "without its operations"),
        (cif(symmetry="_cell_modulation_dimension 1"), "modulated"),
    ],
)
def test_rejects(text, reason):
    with pytest.raises(BadInput, match=reason):
        read(text)


def test_a_broken_block_spares_the_others_and_names_its_line(tmp_path):
    quoted = "_note\n;\ndata_inside_text\n;\n"
    (file := tmp_path / "a.cif").write_text(cif() + quoted + cif("C1 0 'x 0") + cif("O1 0 0 0"))
    out = run(tmp_path / "out", file)
    assert list(out.records["formula"]) == ["C1", "O1"] and list(out.rejects["line"]) == [32]


def assert_plain_reader_agrees(texts):
    plain, taken = read_plain(pa.array(texts)), 0
    for i, text in enumerate(texts):
        if (sites := slice(*plain.offsets[i : i + 2])).stop > sites.start:
            structure, _, warnings, *_ = read_block(text)
            assert not warnings, text
            np.testing.assert_allclose(plain.cells[i], structure.cell, atol=1e-12)
            np.testing.assert_allclose(plain.fractional[sites], structure.fractional, atol=1e-12)
            assert list(plain.species[sites]) == list(structure.species)
            taken += 1
    return taken


def test_the_plain_reader_takes_only_what_the_full_one_reads_alike():
    rng, texts = (
        np.random.default_rng(0),
        [p.read_text() for p in sorted(SAMPLES.glob("crystals/*.cif"))],
    )
    assert assert_plain_reader_agrees(texts) == len(texts)
    words = [
        "",
        "?",
        ".",
        "2",
        "0.5",
        "-",
        "loop_",
        "'",
        "#",
        "\n;",
        "O",
        "_x",
        "data_y",
        "1e0",
        "'P -1'",
        "x,y,-z",
    ]
    mutants = []
    for _ in range(6000):
        parts = texts[rng.integers(len(texts))].replace("\n", " \n ").split(" ")
        parts[rng.choice([i for i, part in enumerate(parts) if part])] = rng.choice(
            words + parts[:40]
        )
        mutants.append(" ".join(parts))
    assert 300 < assert_plain_reader_agrees(mutants) < 5000


@needs_public_data
def test_the_plain_reader_takes_the_public_p1_sets():
    texts = list(pd.read_csv(PUBLIC / "carbon_24_test.csv")["cif"][:200])
    texts += [path.read_text() for path in sorted(PUBLIC.glob("cofs/*.cif"))[:30]]
    assert assert_plain_reader_agrees(texts) == 230
