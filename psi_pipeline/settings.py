"""The options that decide what results mean, as plain data that is cheap to send to workers."""

import json
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, get_args

from psi_pipeline.options import Group, declared_in, option

HHMM = "hhmm"  # a time unit: 845 is 08:45
OTHER_ENERGY = {"energy": "energy_per_atom", "energy_per_atom": "energy"}  # each gives the other
# After a change to one of these, sources are read again.
READING_HINTS = ("date_order", "decimal", "encoding", "elements", "has_timezone")


@dataclass(frozen=True)
class Quantity:
    """A length of time in seconds if `has_unit`, or else a number in the data's own unit."""

    value: Fraction
    has_unit: bool = False

    def __str__(self) -> str:
        return f"{self.value}s" if self.has_unit else str(self.value)


Radii = str | tuple[tuple[str, float], ...]  # a table's name, or a file's contents
Columns = tuple[tuple[str, tuple[str, ...]], ...]  # role -> the user's column names


@dataclass(frozen=True)
class Settings:
    """Stored with a folder. docs/options.md explains each."""

    tolerance: float = option(
        0.05,
        Group.COMPARING,
        "Å",
        "How far a site may lie from its partner. Default 0.05.",
        bounds=(0, 1),
    )
    strain: float = option(
        0.01,
        Group.COMPARING,
        "FRACTION",
        "The largest principal strain. Default 0.01.",
        bounds=(0, 0.2),
    )
    time_tolerance: Quantity = option(
        Quantity(Fraction(0)),
        Group.COMPARING,
        "TIME",
        "How far a start or end may move, as in 30s. Default 0.",
    )
    max_shift: Quantity | None = option(
        None,
        Group.COMPARING,
        "TIME",
        "The largest shift in time; 0 means the same times. Implies --keep-mirrors.",
    )
    within: tuple[str, ...] = option(
        (),
        Group.COMPARING,
        "NAME",
        "Only records with equal values of this column or key can match. Repeatable.",
        is_repeatable=True,
    )
    prefer: str | None = option(
        None,
        Group.COMPARING,
        "min:NAME",
        "Each group keeps its record with the least value of this column or key; or max:NAME.",
        is_reading=True,
    )
    ignore: tuple[str, ...] = option(
        (), Group.CRYSTALS, "H,Li", "Leave these elements out of the comparison."
    )
    any_elements: bool = option(
        False, Group.CRYSTALS, None, "All sites are alike: compare the geometry alone."
    )
    occupancy_tolerance: float = option(
        0.0,
        Group.CRYSTALS,
        "X",
        "How much like sites may differ in each element's occupancy. Default 0.",
        bounds=(0, 0.25),
    )
    layers: bool = option(False, Group.CRYSTALS, None, "A cell with a vacuum gap is a 2D material.")
    radii: Radii = option(
        "alvarez",
        Group.RADII,
        "NAME|FILE",
        "alvarez (default), bondi, covalent, zero, neighbor, or a file.",
    )
    match: Literal["confirmed", "psi"] = option(
        "confirmed",
        Group.COMPARING,
        "confirmed|psi",
        "`psi` groups by Ψ alone, which can merge unlike records.",
    )
    keep_mirrors: bool = option(
        False, Group.COMPARING, None, "Mirror images and reversed schedules stay apart."
    )
    scale_free: bool = option(
        False, Group.COMPARING, None, "Compare at primitive period 1, or at equal volume per site."
    )
    period: Quantity | Literal["auto"] | None = option(
        None,
        Group.EVENTS,
        "TIME",
        "As in 1d or 1w, or auto. Default: the period column; 24h for clock times.",
        is_reading=True,
    )
    split: bool = option(
        False,
        Group.EVENTS,
        None,
        "Each period of a long log is a record: which days repeat?",
        is_reading=True,
    )
    day_start: Quantity | None = option(
        None,
        Group.EVENTS,
        "TIME",
        "Where --split cuts, as in 18:00. Default midnight.",
        is_reading=True,
    )
    since: str | None = option(
        None,
        Group.EVENTS,
        "WHEN",
        "With --until, the window in which all records were observed.",
        is_reading=True,
    )
    until: str | None = option(
        None, Group.EVENTS, "WHEN", "The first moment after that window.", is_reading=True
    )
    active: tuple[str, ...] = option(
        (),
        Group.EVENTS,
        "A,B",
        "Rows are states; an event lasts while the value is one of these.",
        is_reading=True,
    )
    above: float | None = option(
        None,
        Group.EVENTS,
        "X",
        "Rows are samples; an event lasts while the value is above this.",
        is_reading=True,
    )
    below: float | None = option(
        None, Group.EVENTS, "X", "Or below this; with both, between them.", is_reading=True
    )
    timezone: str = option(
        "UTC",
        Group.EVENTS,
        "ZONE",
        "The wall clock for timestamps with an offset. Default UTC.",
        is_reading=True,
    )
    has_timezone: bool = option(False, None, is_free=True, is_derived=True)  # UTC was chosen, if so
    time_unit: str | None = option(
        None,
        Group.EVENTS,
        "UNIT",
        "The unit of bare numbers: ns, us, ms, s, min, h, d, w; or hhmm.",
        is_reading=True,
    )
    date_order: Literal["dmy", "mdy"] | None = option(
        None, Group.EVENTS, "dmy|mdy", "For dates such as 03/04/2025.", is_free=True
    )
    decimal: Literal["point", "comma"] | None = option(
        None, Group.EVENTS, "point|comma", "For numbers such as 1,250.", is_free=True
    )
    columns: Columns = option(
        (),
        Group.SOURCES,
        "ROLE=NAME",
        "Your column for a role: start=dep, id=line+day. Repeatable.",
        flags=("--column",),
        is_repeatable=True,
        is_reading=True,
    )
    frames: Literal["all", "last"] = option(
        "all",
        Group.SOURCES,
        "all|last",
        "Which frames of a trajectory or relaxation are records. Default all.",
        is_reading=True,
    )
    encoding: str | None = option(
        None,
        Group.SOURCES,
        "NAME",
        "Of text that is not UTF-8 and has no byte-order mark.",
        is_free=True,
    )
    elements: tuple[str, ...] = option(
        (),
        Group.SOURCES,
        "A,B",
        "The elements of atom types 1, 2, …, for LAMMPS and the like.",
        is_free=True,
    )
    densities: int = option(
        0,
        Group.CURVES,
        "K",
        "Write K density curves for each sequence.",
        bounds=(0, 1000),
        is_free=True,
    )
    accuracy: float = option(
        0.001,
        Group.SPACE,
        "ERROR",
        "The largest error allowed in ψ. Default 0.001.",
        bounds=(1e-5, 0.1),
    )
    max_k: int = option(8, Group.SPACE, "K", "Write ψ_0 to ψ_K. Default 8.", bounds=(0, 1000))
    max_t: float = option(
        3.0, Group.SPACE, "Å", "The grid runs from t = 0 to this. Default 3.", bounds=(1e-300, 50)
    )
    steps: int = option(60, Group.SPACE, "N", "Steps in the grid. Default 60.", bounds=(1, 2000))

    def seconds(self, quantity: Quantity) -> Fraction:
        """A quantity in the unit of the stored events; `time_unit` gives bare numbers theirs."""
        if quantity.has_unit or self.time_unit is None:
            return quantity.value
        if self.time_unit == HHMM:
            return quantity.value // 100 * 3600 + quantity.value % 100 * 60
        return quantity.value * TIME_UNITS[self.time_unit]

    @property
    def base_period(self) -> Fraction | None:
        """--period, if it is a length."""
        return self.seconds(self.period) if isinstance(self.period, Quantity) else None

    @property
    def has_condition(self) -> bool:
        """Whether rows are states or samples."""
        return bool(self.active) or self.above is not None or self.below is not None

    @property
    def preferred(self) -> str:
        """The name in --prefer, if any."""
        return (self.prefer or "").partition(":")[2]

    @property
    def prefers_most(self) -> bool:
        return (self.prefer or "").startswith("max:")

    @property
    def asked_names(self) -> tuple[str, ...]:
        """The columns or keys whose values are kept with each record."""
        return tuple(dict.fromkeys(filter(None, (*self.within, self.preferred))))

    @property
    def key_names(self) -> tuple[str, ...]:
        """Those, and any from which one of them can be worked out."""
        others = (OTHER_ENERGY[name] for name in self.asked_names if name in OTHER_ENERGY)
        return tuple(dict.fromkeys((*self.asked_names, *others)))

    @property
    def event_tolerance(self) -> float:
        return float(self.seconds(self.time_tolerance))

    def as_config(self) -> dict[str, Any]:
        """JSON values that the config reader turns back into these settings."""
        values = {name: _plain(value) for name, value in vars(self).items()}
        return values | {
            "radii": self.radii if isinstance(self.radii, str) else dict(self.radii),
            "columns": dict(values["columns"]),
        }

    @classmethod
    def from_config(cls, stored: dict[str, Any]) -> "Settings":
        """The inverse of `as_config`."""
        values = {name: _frozen(value) for name, value in stored.items()}
        for each in declared_in(cls):
            is_quantity = Quantity in (each.type, *get_args(each.type))
            if is_quantity and (text := values.get(each.name)) not in (None, "auto"):
                values[each.name] = Quantity(Fraction(text.removesuffix("s")), text.endswith("s"))
        return cls(**values)

    def conflicts(self, stored: dict[str, Any]) -> list[str]:
        """The settings that would give results stored under `stored` another meaning."""
        before = Settings().as_config() | stored

        def shown(value: Any) -> str:
            return "not set" if value in (None, {}) else json.dumps(value).strip('"')

        free = {each.name for each in declared_in(Settings) if each.option.is_free}
        return [
            f"{name.replace('_', '-')} (stored: {shown(before[name])}, now: {shown(value)})"
            for name, value in self.as_config().items()
            if name not in free and before[name] != value
        ]


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Quantity) else value


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


TIME_UNITS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86400),
    "w": Fraction(604800),
}
UNIT_NAMES = {
    name: unit
    for unit, names in {
        "ns": "ns nanosecond nanoseconds",
        "us": "us µs μs microsecond microseconds",
        "ms": "ms millis millisecond milliseconds",
        "s": "s sec secs second seconds",
        "min": "m min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
        "w": "w wk week weeks",
    }.items()
    for name in names.split()
}
