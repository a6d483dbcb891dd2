"""--ignore, --any-elements and --occupancy-tolerance keep both promises."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from pymatgen.core import Structure

from psi_pipeline import compare, deduplicate
from psi_pipeline.crystals import model
from psi_pipeline.crystals.occupancy import _MAJOR
from psi_pipeline.crystals.prepare import prepare
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.report.page import write_report
from psi_pipeline.settings import Settings
from tests import planting
from tests.helpers import PUBLIC, STRUCTURES, judge, needs_public_data, prepared, run
from tests.planting import FAMILIES, rewritten

each_family = pytest.mark.parametrize("family", FAMILIES)
# With noise, split sites come within 0.1 Å, where the readers join them.
each_read_family = pytest.mark.parametrize(
    "family", [family for family in FAMILIES if family is not planting.split_sites]
)


def merged(a, b, **options):
    """The verdict of a run, in either order, and of `compare`; these must agree."""
    runs = [deduplicate(pair, **options) for pair in ([a, b], [b, a])]
    assert all(table["rejected"].isna().all() for table in runs)
    [verdict] = {bool(compare(a, b, **options)), *(not table["keep"][1] for table in runs)}
    return verdict


def filled(atoms, mixtures):
    return Structure(atoms.cell.array, list(mixtures), atoms.get_scaled_positions())


def chain(*mixtures):
    """Sites 3 Å apart along z."""
    count = len(mixtures)
    sites = [(0, 0, i / count) for i in range(count)]
    return Structure(np.diag([3.4, 3.9, 3.0 * count]), mixtures, sites)


def with_hydrogen(rng, atoms):
    count = rng.integers(0, 4)
    return atoms + Atoms(["H"] * count, rng.random((count, 3)) @ atoms.cell.array)


def relabelled(rng, atoms):
    copy = atoms.copy()
    copy.numbers = rng.integers(2, 90, len(copy))
    return copy


@each_family
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ([with_hydrogen], {"ignore": ("D",)}),
        ([relabelled], {"any_elements": True}),
        ([relabelled, with_hydrogen], {"ignore": ("H",), "any_elements": True}),
        ([with_hydrogen], {"ignore": ("H",), "occupancy_tolerance": 0.02}),
    ],
    ids=["ignore", "any", "both", "ignore-occupancy"],
)
@pytest.mark.slow
def test_planted_pairs(family, changes, options):
    for seed, make in itertools.product(
        range(8), (planting.crystal_twins, planting.crystal_decoys)
    ):
        rng = np.random.default_rng(seed)
        pair, is_twin = make(rng, family), make is planting.crystal_twins
        for change in changes:
            pair = [change(rng, atoms) for atoms in pair]
        assert (judge(*pair, **options) is not None) == is_twin, seed
        if is_twin and seed < 2:
            assert judge(*pair, **options, scale_free=True, radii="neighbor") is not None
        if is_twin and seed < 2 and "occupancy_tolerance" not in options:
            assert judge(*pair, **options, match="psi") is not None


@each_read_family
@pytest.mark.parametrize("limit", [0.01, 0.1])
@pytest.mark.slow
def test_planted_occupancies(family, limit):
    """Each site of a twin moves by up to the whole limit; one site of a decoy just past all."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        a, b = planting.crystal_twins(rng, family)
        level = rng.choice([0.4, _MAJOR + rng.uniform(-limit, limit)])

        def mixtures(atoms, sign, rng=rng, level=level):
            steps = sign * limit / 2 * rng.choice([1, 1, -1, rng.random()], len(atoms))
            traces = rng.choice(["Ni", "Co", "U"], len(atoms))
            return [
                {symbol: level + step, trace: limit * rng.choice([0.1, 1])}
                for symbol, step, trace in zip(atoms.symbols, steps, traces)
            ]

        first, second = filled(a, mixtures(a, 1)), mixtures(b, -1)
        assert merged(first, filled(b, second), occupancy_tolerance=limit), seed
        second[0][b.symbols[0]] = level - 1.5 * limit - 1e-6
        assert not merged(first, filled(b, second), occupancy_tolerance=limit), seed


@pytest.mark.parametrize(
    ("one", "other", "is_like"),
    [
        ({"O": 0.33}, {"O": 0.3333}, True),
        ({"O": 0.33}, {"O": 0.34}, True),
        ({"O": 0.3296}, {"O": 0.3404}, False),
        ({"O": 0.33}, {"O": 0.340001}, False),
        ({"O": 0.33049}, {"O": 0.34049}, True),
        ({"Fe": 0.4951, "Ni": 0.5049}, {"Fe": 0.5049, "Ni": 0.4951}, True),
        ({"Fe": 0.995}, {"Fe": 1}, True),
        ({"Fe": 0.995, "Ni": 0.005}, {"Fe": 1}, True),
        ({"Fe": 0.9896}, {"Fe": 1}, False),
        ({"Fe": 0.9896}, {"Fe": 0.9996}, True),
        ({"Fe": 0.9, "Ni": 0.02}, {"Fe": 0.9, "Co": 0.02}, False),
        ({"Fe": _MAJOR - 0.0001}, {"Fe": _MAJOR + 0.0099}, True),
        ({"Fe": _MAJOR - 0.0099}, {"Fe": _MAJOR + 0.0001}, True),
        ({"Fe": _MAJOR - 0.005}, {"Fe": _MAJOR + 0.005}, True),
    ],
)
def test_no_cliff_and_no_merge_beyond(one, other, is_like):
    assert merged(chain(one, "Li"), chain(other, "Li"), occupancy_tolerance=0.01) == is_like


def test_chains_against_brute_force():
    """A chain's placements are its rotations and reversals, whatever its primitive cell is."""
    rng, verdicts = np.random.default_rng(0), []
    chains = [rng.choice([0.700, 0.708, 0.716], rng.choice([1, 2, 3, 4, 6])) for _ in range(40)]
    crystals = [chain(*({"Fe": x} for x in values)) for values in chains]
    kept, expected = [], []
    for i, values in enumerate(chains):
        mine = np.resize(values, 12)
        placements = np.array([np.roll(way, k) for way in (mine, mine[::-1]) for k in range(12)])
        gaps = [np.abs(placements - np.resize(other, 12)).max(axis=1).min() for other in chains[:i]]
        for j in range(max(0, i - 4), i):
            verdicts.append(bool(compare(crystals[i], crystals[j], occupancy_tolerance=0.01)))
            assert verdicts[-1] == (gaps[j] <= 0.01)
        expected.append(next((j for j in kept if gaps[j] <= 0.01), i))
        kept += [i] * (expected[-1] == i)
    assert 0.2 < np.mean(verdicts) < 0.8
    assert list(deduplicate(crystals, occupancy_tolerance=0.01)["kept_id"].map(int)) == expected


def test_orderings_of_an_alloy():
    """Enough of one geometry for the filter that sees elements; symmetry gives the classes."""
    rng, cell = np.random.default_rng(0), bulk("Cu", "fcc", 3.8, cubic=True).repeat(2)
    operations = planting.fcc_permutations(cell)
    orderings = [rng.permutation(32)[:16] for _ in range(12)]
    orderings += [np.flatnonzero(cell.positions[:, 2] % 3.8 < 1)]  # with a smaller cell
    crystals, firsts, expected = [], {}, []
    for i, gold in enumerate(orderings * 3):
        atoms = cell.copy()
        atoms.symbols[gold] = "Au"
        atoms = rewritten(rng, atoms, rng.choice([1, 1, 2]), noise=0.012, strain=0.002)
        crystals.append(filled(atoms, ({s: rng.uniform(0.99, 1)} for s in atoms.symbols)))
        expected.append(firsts.setdefault((1 << operations[:, gold]).sum(axis=1).min(), i))
    assert list(deduplicate(crystals, occupancy_tolerance=0.01)["kept_id"].map(int)) == expected


def test_split_sites_pair_by_occupancy_and_not_by_distance():
    def split(*shares):
        sites = [(0, 0, 0), (0.3, 0.2, 0.1), (0.1, 0.6, 0.3), (0.5, 0.5, 0.5), (0.53, 0.5, 0.5)]
        return Structure(np.diag([4, 5, 6]), ["U", "Li", "B", *({"O": x} for x in shares)], sites)

    a, b = split(0.3, 0.6), split(0.605, 0.305)
    assert merged(a, b, occupancy_tolerance=0.01, tolerance=0.3)
    assert not merged(a, b, occupancy_tolerance=0.01)


def test_options_together():
    a, b = chain({"O": 0.5, "H": 0.4}, "Li"), chain({"O": 0.5}, "Li")
    assert merged(a, b, ignore="H") and not merged(a, b)
    assert not merged(a, chain("O", "Li"), ignore="H")
    assert merged(a, chain("Fe"), any_elements=True)
    both = {"any_elements": True, "occupancy_tolerance": 0.01}
    assert merged(a, chain({"Fe": 0.905}, "U"), **both) and not merged(a, b, **both)
    assert merged(a, chain({"Fe": 0.505}, "U"), ignore="H", **both)
    with pytest.raises(UsageError, match="needs confirmation"):
        compare(a, b, occupancy_tolerance=0.01, match="psi")


def test_reasons():
    x, y = {"Fe": 0.5}, {"Fe": 0.6}
    found = compare(chain(x), chain(y), occupancy_tolerance=0.01)
    assert found.differs == "composition" and "Fe occupancy is 0.5 against 0.6" in found.reason
    found = compare(chain(x, x, y, y), chain(x, y), occupancy_tolerance=0.01)
    assert found.differs == "arrangement" and "the positions agree" in found.reason
    found = compare(bulk("Cu"), bulk("Au"), any_elements=True)
    assert found.differs == "lattice" and "whatever the elements" in found.reason
    assert "(without H)" in compare(chain("Li", "H"), chain("Na", "H"), ignore="T").reason


def test_a_crystal_with_nothing_left_is_rejected():
    table = deduplicate([chain("H"), bulk("Cu"), chain("H", "Li")], ignore="H,Li")
    assert list(table["rejected"].str.contains("leaves out H, Li", na=False)) == [True, False, True]
    with pytest.raises(PsiError, match="no site is left"):
        compare(chain("H"), chain("H"), ignore="H", occupancy_tolerance=0.1)


@pytest.mark.parametrize("radii", ["alvarez", "covalent", (("Na", 3.0),)])
def test_radii_do_not_depend_on_the_element(radii):
    salt = rewritten(np.random.default_rng(0), bulk("NaCl", "rocksalt", 5.6), noise=0.2)
    assert len(set(prepared([salt, bulk("U")], any_elements=True, radii=radii).radii)) == 1


def test_digests_follow_the_occupancies_that_count():
    def digest(share, **settings):
        book = SpeciesBook()
        species = np.array([book.code({8: share}, "O", []), 1])
        given = model.Structure(np.eye(3) * 4, np.array([[0, 0, 0], [0.2, 0, 0]]), species)
        return prepare(model.Structures.of([given]), book, Settings(**settings)).digests[0]

    assert digest(0.3331) == digest(0.333) == digest(0.3334, ignore=("H",), any_elements=True)
    assert digest(0.3331, occupancy_tolerance=0.01) != digest(0.3334, occupancy_tolerance=0.01)


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("hydrogen", {"ignore": "H"}),
        ("occupancy", {"occupancy_tolerance": 0.01}),
        ("occupancy", {"any_elements": True}),
    ],
)
def test_run_check_and_report(tmp_path, folder, options):
    first, *others = sorted((STRUCTURES / folder).iterdir())
    plain = run(tmp_path / "plain", first, *others)
    assert not plain.pairs
    out = run(tmp_path / "out", first, **options)
    checked = run(tmp_path / "new", *others, command="check", against=str(out.folder), **options)
    assert not checked.kept
    assert len(run(out.folder, first, *others, **options).kept) == 1
    given = [o.records.sort_values("id")[["size", "formula"]].values.tolist() for o in (out, plain)]
    assert given[0] == given[1]
    write_report(str(out.folder))
    assert '"aligned":true' in (out.folder / "report.html").read_text().replace(": ", ":")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Li1 O1 H1", "Li1 O1 H3"),
        ("0.5  0.5  0.37272727272727274", "?  ?  ?"),
        ("0.37272727272727274", "0.19"),
        ("O   O1", "OH  O1"),
    ],
    ids=["missing", "unplaced", "overlapping", "in a group"],
)
def test_flaws_of_ignored_atoms_do_not_count(tmp_path, old, new):
    sound, flawed = STRUCTURES / "hydrogen/xray.cif", tmp_path / "flawed.cif"
    flawed.write_text(sound.read_text().replace(old, new))
    remarks = deduplicate([flawed, sound])[["rejected", "warnings"]].to_numpy().ravel()
    assert any(isinstance(remark, str) and remark for remark in remarks)
    found = compare(sound, flawed, ignore="H")
    assert found.duplicate and not found.warnings


@needs_public_data
def test_one_framework_under_three_metals():
    files = [PUBLIC / f"cofs/1206{i}N2.cif" for i in range(3)]
    assert deduplicate(files)["keep"].sum() == 3
    assert deduplicate(files, any_elements=True)["keep"].sum() == 1
