"""Validated settings as plain data, cheap to send to workers. config.py builds them."""

import json
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

# These may change between runs on one folder. The others decide what stored results mean.
READING_HINTS = ("date_order", "decimal", "encoding")
_FREE_TO_CHANGE = (*READING_HINTS, "densities")


@dataclass(frozen=True)
class Quantity:
    """A length of time in seconds if `has_unit`, or else a number in the data's own unit."""

    value: Fraction
    has_unit: bool = False

    def __str__(self) -> str:
        return f"{self.value}s" if self.has_unit else str(self.value)


@dataclass(frozen=True)
class Settings:
    tolerance: float = 0.05
    strain: float = 0.01
    time_tolerance: Quantity = Quantity(Fraction(0))
    period: Quantity | None = None
    split: bool = False
    timezone: str = "UTC"
    radii: str | tuple[tuple[str, float], ...] = "alvarez"  # a name, or a file's contents
    match: str = "confirmed"
    keep_mirrors: bool = False
    scale_free: bool = False
    densities: int = 0
    columns: tuple[tuple[str, tuple[str, ...]], ...] = ()  # role -> the user's column names
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    accuracy: float = 0.001  # this and the next three are for `psi density`
    max_k: int = 8
    max_t: float = 3.0
    steps: int = 60

    def seconds(self, quantity: Quantity) -> Fraction:
        """A quantity in the unit of the stored events; `time_unit` gives bare numbers theirs."""
        if quantity.has_unit or self.time_unit is None:
            return quantity.value
        return quantity.value * TIME_UNITS[self.time_unit]

    @property
    def event_tolerance(self) -> float:
        return float(self.seconds(self.time_tolerance))

    def as_config(self) -> dict[str, Any]:
        """JSON values that the config reader turns back into these settings."""
        return asdict(self) | {
            "time_tolerance": str(self.time_tolerance) if self.time_tolerance.value else "0",
            "period": self.period and str(self.period),
            "radii": self.radii if isinstance(self.radii, str) else dict(self.radii),
            "columns": {role: list(names) for role, names in self.columns},
        }

    @classmethod
    def from_config(cls, stored: dict[str, Any]) -> "Settings":
        """The inverse of `as_config`."""
        values = cls().as_config() | stored
        for name in ("time_tolerance", "period"):
            if text := values[name]:
                values[name] = Quantity(Fraction(text.removesuffix("s")), text.endswith("s"))
        if not isinstance(values["radii"], str):
            values["radii"] = tuple(values["radii"].items())
        values["columns"] = tuple((role, tuple(names)) for role, names in values["columns"].items())
        return cls(**values)

    def conflicts(self, stored: dict[str, Any]) -> list[str]:
        """The settings that would give results stored under `stored` another meaning."""
        before = Settings().as_config() | stored

        def shown(value: Any) -> str:
            return "not set" if value in (None, {}) else json.dumps(value).strip('"')

        return [
            f"{name.replace('_', '-')} (stored: {shown(before[name])}, now: {shown(value)})"
            for name, value in self.as_config().items()
            if name not in _FREE_TO_CHANGE and before[name] != value
        ]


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
