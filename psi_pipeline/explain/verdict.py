"""The verdict on two records, and amounts in words."""

from dataclasses import dataclass
from typing import Any

from psi_pipeline.readers.events.spellings import amount


@dataclass(frozen=True)
class Comparison:
    """Measures are None where they do not apply. `str()` gives the verdict in words."""

    duplicate: bool
    a: str
    b: str
    reason: str
    differs: str | None = None  # docs/python.md lists the words
    k: int | None = None  # the first ψ_k that differs
    psi_distance: float | None = None
    distance: float | None = None
    strain: float | None = None
    shift: float | None = None
    mirrored: bool | None = None
    unit: str = ""
    warnings: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.duplicate

    def __str__(self) -> str:
        verdict = "duplicates" if self.duplicate else "not duplicates"
        lines = [f"{self.a} and {self.b} are {verdict}: {self.reason}."]
        for label, value in (
            ("Ψ distance", self.psi_distance),
            ("largest displacement", self.distance),
            ("shift", self.shift),
        ):
            if value is not None:
                lines.append(f"  {label:<22}{amount(value, self.unit)}")
        if self.strain is not None:
            lines.append(f"  {'strain':<22}{self.strain:.3%}")
        lines += [f"  {change}" for change in self.changes]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def alike(reason: str, **measures: Any) -> Comparison:
    """This and `apart` leave the ids to `compare_records`."""
    return Comparison(True, "", "", reason, **measures)


def apart(differs: str, reason: str, **measures: Any) -> Comparison:
    return Comparison(False, "", "", reason, differs, **measures)
