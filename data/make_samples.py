"""Write the samples in this folder: `python data/make_samples.py`."""

from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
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

TRIPS = {  # service, minutes after midnight, stops
    "0700": ("weekday", 420, "harbour market school station"),
    "0700_again": ("weekday", 420, "harbour market school station"),
    "0700_sunday": ("sunday", 420, "harbour market school station"),
    "0700_zoo": ("weekday", 420, "harbour market school zoo"),
    "2350": ("weekday", 1430, "harbour market school station"),
    "shuttle": ("weekday", 420, "harbour market school station"),
}


def clock(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}:00"


def feed():
    stop_times = ["trip_id,arrival_time,departure_time,stop_id,stop_sequence"]
    for trip, (_, leaves, stops) in TRIPS.items():
        times = [clock(leaves), clock(leaves + 4), "", clock(leaves + 20)]
        for number, (time, stop) in enumerate(zip(times, stops.split()), 1):
            stop_times.append(f"{trip},{time},{time},{stop},{number}")
    trips = [f"1,{service},{trip}" for trip, (service, *_) in TRIPS.items()]
    headways = "shuttle,07:00:00,09:00:00,1200"
    return {
        "feed/stop_times.txt": stop_times,
        "feed/trips.txt": ["route_id,service_id,trip_id", *trips],
        "feed/frequencies.txt": ["trip_id,start_time,end_time,headway_secs", headways],
    }


def series():
    """As .txt, which a run on the whole folder passes over: most need options of their own."""
    tasks = [
        f"{name},{ward},{start},{end},{task}"
        for name, ward, day in (
            ("ana", "east", "round desk"),
            ("ben", "east", "desk round"),
            ("cem", "west", "round desk"),
        )
        for (start, end), task in zip((("08:00", "12:00"), ("13:00", "15:00")), day.split())
    ]
    power = [
        f"2025-02-0{day} {hour:02}:00,{40 + hour % 3 if day != 5 and 6 <= hour < 14 else 2}"
        for day in (3, 4, 5, 6)
        for hour in range(24)
    ]
    pump = [
        f"switch.pump,{state},2025-02-0{day + later}T{time}:00Z"
        for day, stops in ((3, "01:00"), (4, "01:00"), (5, "03:00"))
        for state, later, time in (("on", 0, "21:00"), ("off", 1, stops))
    ]
    drips = [f"{97 * lap + onset}" for lap in range(4) for onset in (0, 10, 35)]
    return {
        "series/tasks.txt": ["id,ward,start,end,task", *tasks],
        "series/week.txt": [
            "name,Mon,Tue,Wed,Thu,Fri",
            "ana,08:00-16:00,08:00-16:00,OFF,22:00-06:00,",
            "ben,8:00-16:00,8:00-16:00,,22:00-6:00,OFF",
            "cem,OFF,08:00-16:00,08:00-16:00,OFF,22:00-06:00",
        ],
        "series/power.txt": ["timestamp,kw", *power],
        "series/pump.txt": ["entity_id,state,last_changed", *pump],
        "series/drips.txt": drips,
    }


def relaxation(atoms, seed, fmax):
    """Its first, middle and last step."""
    atoms.rattle(0.04, seed=seed)
    atoms.calc, steps = EMT(), []
    for _ in BFGS(FrechetCellFilter(atoms), logfile=None).irun(fmax):
        steps.append(step := atoms.copy())
        step.cell = step.cell.array.round(5)
        step.calc = SinglePointCalculator(step, energy=round(atoms.get_potential_energy(), 6))
    return [steps[0], steps[len(steps) // 2], steps[-1]]


def searches():
    starts = [
        (bulk("Cu", "fcc", 3.7, cubic=True), 0.02),
        (bulk("Cu", "hcp", 2.6, c=4.2), 0.005),
        (bulk("Cu", "fcc", 3.5) * (2, 1, 1), 0.002),
        (bulk("Cu", "hcp", 2.5, c=4.1), 0.03),
    ]
    generated = [
        bulk("NaCl", "rocksalt", 5.64),
        bulk("NaCl", "rocksalt", 5.65, cubic=True),
        bulk("MgO", "rocksalt", 4.21),
        bulk("MgO", "rocksalt", 4.22) * (1, 1, 2),
        bulk("ZnS", "zincblende", 5.41),
    ]
    for i, atoms in enumerate(generated, 1):
        atoms.rattle(0.003, seed=i)
        atoms.info["id"], atoms.cell = f"sample-{i}", atoms.cell.array.round(5)
    return {"generated.extxyz": generated} | {
        f"relaxations/copper_{i}.extxyz": relaxation(atoms, i, fmax)
        for i, (atoms, fmax) in enumerate(starts, 1)
    }


if __name__ == "__main__":
    (HERE / "relaxations").mkdir(exist_ok=True)
    for name, frames in searches().items():
        ase.io.write(HERE / name, frames)
    for name, lines in (feed() | series()).items():
        (HERE / name).parent.mkdir(exist_ok=True)
        (HERE / name).write_text("".join(f"{line}\n" for line in lines))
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
