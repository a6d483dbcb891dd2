"""Write the samples in this folder: `python data/make_samples.py`."""

from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk, make_supercell
from ase.spacegroup import crystal

HERE = Path(__file__).parent


def noisy(atoms, matrix, seed):
    copy = make_supercell(atoms, matrix)
    copy.translate(np.random.default_rng(seed).uniform(0, 2, 3))
    copy.rattle(0.004, seed=seed)
    copy.set_cell(copy.cell * 1.002, scale_atoms=True)
    copy.wrap()
    return copy


def cu_au(gold):
    atoms = bulk("Cu", "fcc", 3.85, cubic=True).repeat((2, 1, 1))
    atoms.symbols[gold] = "Au"
    return atoms


def crystals():
    salt, diamond = bulk("NaCl", "rocksalt", 5.64), bulk("C", "diamond", 3.567)
    quartz = crystal(
        "SiO",
        [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)],
        spacegroup=154,
        cellpar=[4.916, 4.916, 5.405, 90, 90, 120],
    )
    other_hand = quartz.copy()
    other_hand.set_scaled_positions(-quartz.get_scaled_positions() % 1)
    return {
        "diamond.cif": diamond,
        "diamond_cubic.cif": bulk("C", "diamond", 3.567, cubic=True),
        "diamond_tripled.cif": noisy(diamond, [[1, 1, 0], [0, 3, 0], [1, 0, 1]], 1),
        "lonsdaleite.cif": bulk("CC", "wurtzite", a=2.52, c=4.12, u=0.375),
        "salt.cif": salt,
        "salt_cubic.vasp": bulk("NaCl", "rocksalt", 5.64, cubic=True),
        "salt_doubled.extxyz": noisy(salt, [[2, 0, 0], [1, 1, 0], [0, 0, 1]], 2),
        "quartz_left.cif": other_hand,
        "quartz_right.cif": quartz,
        "cobalt_fcc.cif": bulk("Co", "fcc", 3.53),
        "nickel.cif": bulk("Ni", "fcc", 3.53),
        "cuau_layers.cif": cu_au([0, 1, 4, 5]),
        "cuau_slabs.cif": cu_au([0, 1, 2, 3]),
    }


SEQUENCES = {
    "S": (1, [(0, "1/12"), ("1/3", 0), ("1/2", "1/12")]),
    "S_mirrored": (1, [(0, "1/12"), ("1/2", "1/12"), ("2/3", 0)]),
    "S15": (15, [(p, 0) for p in (0, 1, 3, 4, 5, 7, 9, 10, 12)]),
    "Q15": (15, [(p, 0) for p in (0, 1, 3, 4, 6, 8, 9, 12, 14)]),
}
ROSTERS = {
    "early": "06:00-10:00 10:30-14:00 15:00-16:00",
    "late": "14:00-18:00 18:30-22:00 23:00-00:00",
    "night": "22:00-02:00 02:30-06:00 07:00-08:00",
    "early_as_clocked": "06:01-10:00 10:29-14:01 15:00-16:01",
    "rounds": "00:00-00:10 06:00-06:20 12:00-12:30 18:00-18:40",
    "rounds_reordered": "00:00-00:10 06:00-06:30 12:00-12:20 18:00-18:40",
}

if __name__ == "__main__":
    (HERE / "crystals").mkdir(exist_ok=True)
    (HERE / "events").mkdir(exist_ok=True)
    for name, atoms in crystals().items():
        atoms.info.clear()
        atoms.arrays.pop("spacegroup_kinds", None)
        ase.io.write(HERE / "crystals" / name, atoms)
    rows = [
        f"{name},{p},{r},{period}\n"
        for name, (period, points) in SEQUENCES.items()
        for p, r in points
    ]
    (HERE / "events/sequences.csv").write_text("id,center,radius,period\n" + "".join(rows))
    rows = [
        f"{name},{shift.replace('-', ',')}\n"
        for name, day in ROSTERS.items()
        for shift in day.split()
    ]
    (HERE / "events/rosters.csv").write_text("id,start,end\n" + "".join(rows))
    starts = {"03": "06:00", "04": "06:30", "05": "06:00"}
    rows = [
        f"press,2025-02-{day} {time},{'5h' if day == '05' else '8h'}\n"
        for day, time in starts.items()
    ]
    # Not .csv: it needs --period, so a run on the whole folder should pass it over.
    (HERE / "machine_log.txt").write_text("id,start,duration\n" + "".join(rows))
