"""CIFs whose atoms or symmetry are easily misread, and flaws that do not matter."""

import io

import ase
import gemmi
import numpy as np
import pyarrow as pa
import pytest
from pymatgen.core import Lattice, Structure
from pymatgen.io.cif import CifWriter

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals.cif.blocks import CIF, split_blocks
from psi_pipeline.readers.crystals.cif.plain import read_plain
from psi_pipeline.readers.crystals.cif.sites import read_block
from tests.helpers import STRUCTURES, run
from tests.readers.test_cif import OPERATORS, cif, read, symbol


def test_the_small_files(tmp_path):
    names = ("ammonium.cif", "alloy.cif", "note.cif", "afm.mcif", "split_site")
    out = run(tmp_path, *(STRUCTURES / name for name in names))
    assert dict(zip(out.records["id"], out.records["formula"])) == {
        "ammonium": "I1 N1",
        "alloy": "Cu2.8 Zn1.2",
        "note": "Zn1",
        "afm": "Mn2",
        "expanded": "O1 Zn1",
        "symmetric": "O1 Zn1",
    }
    said = out.warnings
    assert "hydrogens" in said["ammonium"] and "moments play no part" in said["afm"]
    assert "_journal_page_first" in said["note"] and not said["alloy"]
    assert out.pairs == {"symmetric": "expanded"}


def typed(name, occupancy=1):
    return cif(f"X1 0 0 0 '{name}' {occupancy}", more="type_symbol occupancy")


@pytest.mark.parametrize(
    ("text", "formula", "warning"),
    [
        *((typed(name), "N1", "hydrogens") for name in ("NH4", "NH4+", "ND4", "NH3", "NH")),
        *((typed(name), "O1", "hydrogens") for name in ("OH", "OH-", "H2O", "D2O", "H3O+", "OH2")),
        (typed("BH4"), "B1", "hydrogens"),
        (typed("ND3+"), "Nd1", ""),
        (typed("CO3+"), "Co1", ""),
        (typed("Nh"), "Nh1", ""),
        (typed("OG"), "O1", "not as Og"),
        (cif("NH4 0 0 0"), "N1", "hydrogens"),
        (cif("Cn1 0 0 0"), "C1", "not as Cn"),
        (cif("OH1 0 0 0\nH1 .2 0 0"), "H1 O1", ""),
        (cif("O2 0 0 0\nH1O .2 0 0\nH2O 0 .2 0"), "H2 O1", "H2O"),
        (cif("CN1 0 0 0\nN1 .2 0 0"), "C1 N1", "CN1"),
        (typed("0.7Cu + 0.3Zn", 0.5), "Cu0.35 Zn0.15", ""),
        (typed("0.6Fe<sup>2+</sup> + 0.4Mg"), "Fe0.6 Mg0.4", ""),
        (typed("0.5OH + 0.5F"), "F0.5 O0.5", "hydrogens"),
    ],
)
def test_groups_and_mixtures(text, formula, warning):
    found, said = read(text)
    assert found == formula and warning in said and bool(warning) == bool(said)


def test_groups_that_cannot_be_placed_are_refused():
    names = ("CN", "CN-", "NO3", "CO3", "PO4", "SCN", "ClO4", "Fe/Ni", "FeNi", "0.5CN + 0.5Br")
    for text in [*map(typed, names), cif("CN 0 0 0"), cif("NO3 0 0 0")]:
        with pytest.raises(BadInput, match="several atoms"):
            read(text)


def test_a_cif_with_symmetry_matches_its_own_p1_expansion():
    rng, groups, split = np.random.default_rng(0), list(gemmi.spacegroup_table_itb()), 0
    for _ in range(200):
        group = groups[rng.integers(len(groups))]
        cell = "9 9 9 90 90 90"
        if group.crystal_system_str() in ("trigonal", "hexagonal"):
            cell = "9 9 9 70 70 70" if group.ext == "R" else "9 9 9 90 90 120"
        listed, expanded = [], []
        for element in ("O", "Zn"):
            exact = rng.choice([0, 1 / 4, 1 / 3, 1 / 2, 2 / 3, rng.integers(1000) / 1000], 3)
            if rng.random() < 0.6:  # beside the special position
                exact = exact + rng.choice([0, 0.003, -0.004], 3)
            digits = rng.choice([3, 4, 6]) if element == "O" else 8
            images = np.array([op.apply_to_xyz(list(exact)) for op in group.operations()])
            images = np.unique((images.round(7) % 1).round(7), axis=0)
            occupancy = rng.choice([0.02, 0.125, 0.25, 0.5, 1]) / (1 + (element == "Zn"))
            listed.append("{} {} {} {} {}".format(element, *exact.round(digits), occupancy))
            expanded += ["{} {} {} {} {}".format(element, *x, occupancy) for x in images]
        texts = [
            cif("\n".join(rows), symbol(name), cell, "occupancy")
            for rows, name in ((listed, group.xhm()), (expanded, "P 1"))
        ]
        try:
            theirs = read_block(texts[1]).structure
        except BadInput:
            with pytest.raises(BadInput, match="overlap"):
                read_block(texts[0])
            continue
        ours = read_block(texts[0]).structure
        steps = ours.fractional[:, None] - theirs.fractional
        gaps = np.linalg.norm((steps - np.rint(steps)) @ ours.cell, axis=2)
        assert len(ours.species) == len(theirs.species) and gaps.min(axis=1).max() < 0.05, texts[0]
        assert list(ours.species) == list(theirs.species[gaps.argmin(axis=1)]), texts[0]
        split += len(theirs.species) < len(expanded)
    assert split > 30


@pytest.mark.parametrize("place", [".33 .67", ".333 .666", ".33330 .66670", ".33333334 .66666669"])
def test_a_rounded_special_position_keeps_its_occupancy(place):
    text = cif(f"O1 {place} .25 .1", symbol("P 63/m m c"), "5 5 7 90 90 120", "occupancy")
    assert read(text) == ("O0.2", "")


def test_both_halves_of_a_split_site_may_be_listed():
    rows = "O1 .3 .005 .4 .25\nO2 .3 .995 .4 .25"
    assert read(cif(rows, symbol("P 1 m 1"), more="occupancy")) == ("O0.5", "")


P1 = symbol("P 1") + "\n"
FLAWS = (
    "_journal_name_full Acta Cryst. B\n",
    "_publ_contact_author_name Müller\n",
    "_publ_section_title 'never closed\n",
    "_publ_section_title\n;\nnever closed\n",
    "_publ_section_title\n;\nnever closed\n_publ_section_abstract\n;\nclosed\n;\n",
    "loop_\n_publ_author_name\n_publ_author_address\n_publ_author_email\nA B C D\n",
    "_cell_measurement_temperature 293 K\n",
    "_chemical_formula_sum C O\n",
)


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_harmless_flaw_anywhere_costs_nothing(flaw):
    sound = cif("C1 .1 .2 .3\nO1 .3 .1 .2", OPERATORS + "x,y,z\n-x,-y,-z")
    for text in (sound.replace("\n", "\n" + flaw, 1), sound + flaw):
        blocks, _ = split_blocks(text + text + sound)
        found = [read(block.text) for block in blocks]
        assert [formula for formula, _ in found] == ["C2 O2"] * 3
        assert ["syntax" in said for _, said in found] == [True, True, False]
    for last in ("O1 .3", "-x,-y"):  # within a loop, it would cut off what follows
        with pytest.raises(BadInput):
            read(sound.replace(last, flaw + last))


@pytest.mark.parametrize(
    "text",
    [
        cif().replace("_cell_angle_beta", "_journal_year 1\ncell_angle_beta"),
        cif(symmetry="_journal_year 1 2 " + symbol("P -1")),
        cif() + cif("O1 0 0 0").partition("P 1'")[2],
        cif() + "save_more\n" + cif("O1 0 0 0").partition("P 1'")[2] + "save_\n",
    ],
)
def test_nothing_that_matters_is_dropped(text):
    with pytest.raises(BadInput):
        read(text)


def test_placeholders_are_passed_over_and_headless_atoms_are_not(tmp_path):
    blank = cif("? ? ? ?", cell="? ? ? ? ? ?")
    (tmp_path / "a.cif").write_text(blank + cif() + cif("? ? ? ?"))
    (tmp_path / "b.cif").write_text(cif("N1 0 0 0").partition("\n")[2] + cif("O1 0 0 0"))
    out = run(tmp_path / "out", tmp_path / "a.cif", tmp_path / "b.cif")
    assert list(out.records["formula"]) == ["C1", "O1"] and not out.warnings["a"]
    assert ["before the first" in reason for reason in out.rejects["reason"]] == [True]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "lattice"),
    [
        ("Fm-3m", Lattice.cubic(15)),
        ("I4/mmm", Lattice.tetragonal(9, 13)),
        ("Cmcm", Lattice.orthorhombic(7, 9, 13)),
        ("C2/m", Lattice.monoclinic(7, 9, 13, 100)),
        ("R-3m", Lattice.hexagonal(9, 13)),
    ],
)
def test_a_primitive_cell_needs_no_centrings_but_a_conventional_one_does(name, lattice):
    whole = Structure.from_spacegroup(name, lattice, ["C"], [[0.06, 0.17, 0.31]])
    primitive = whole.get_primitive_structure()
    text = str(CifWriter(primitive, symprec=0.01, refine_struct=False))
    assert read(text) == (f"C{len(primitive)}", "")
    rotations = "\n".join(op.triplet() for op in gemmi.SpaceGroup(name).operations().sym_ops)
    cell = " ".join(map(str, lattice.parameters))
    assert "more symmetry" in read(cif(symmetry=symbol(name) + OPERATORS + rotations, cell=cell))[1]
    cell = " ".join(map(str, primitive.lattice.parameters))
    assert "more symmetry" in read(cif(symmetry=symbol(name) + OPERATORS + "x,y,z", cell=cell))[1]


def test_tags_are_keys(tmp_path):
    text = cif(symmetry=P1 + "_Database.Code 007\n_refine_ls_R_factor_all 0.031(2)\n_note ?")
    keys = read_block(text).keys
    assert keys["_refine_ls_r_factor_all"] == 0.031 and "_note" not in keys
    (file := tmp_path / "a.cif").write_text(text)
    assert run(tmp_path / "out", file, columns={"id": "_database.code"}).kept == ["007"]


def test_contents():
    assert CIF.has_contents(b"\xef\xbb\xbf# note\r\n\r\n" + cif().encode())
    for other in (
        b"data_dir = x\nmy_cell = 1\n",
        b'id,cif\n1,"\n' + cif().encode(),
        b"#\n" * 2**19,
    ):
        assert not CIF.has_contents(other)


@pytest.mark.filterwarnings("ignore")
def test_written_files_read_back_and_show_where_they_are_cut_off():
    rng = np.random.default_rng(1)
    for _ in range(6):
        texts, truths = [], []
        for writer in rng.permutation(["ase", "pymatgen"]):
            symbols = rng.choice(["C", "Si"][: rng.integers(1, 3)], 4).tolist()
            cell, places = np.diag(rng.uniform(5, 8, 3)), rng.random((4, 3))
            truths.append(places)
            if writer == "ase":
                atoms = ase.Atoms(symbols, scaled_positions=places, cell=cell, pbc=True)
                atoms.write(stream := io.BytesIO(), format="cif")
                texts.append(stream.getvalue().decode())
            else:
                texts.append(str(CifWriter(Structure(cell, symbols, places))))
        lines = "".join(texts).splitlines(keepends=True)
        for end in range(len(lines), 0, -1):
            try:
                blocks, _ = split_blocks("".join(lines[:end]))
                found = [read_block(block.text) for block in blocks]
            except BadInput:
                assert end < len(lines)
                continue
            assert end < len(lines) or [parsed.warnings for parsed in found] == [(), ()]
            for block, parsed, truth in zip(blocks, found, truths):
                if parsed.warnings:
                    assert not len(read_plain(pa.array([block.text])).species)
                else:
                    np.testing.assert_allclose(parsed.structure.fractional, truth, atol=1e-5)
