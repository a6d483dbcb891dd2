"""How an option is declared: as a field of `Settings` or of `Request`.

That one declaration gives the flag and its help, the config key, the Python keyword, and the
check of its value. Only the standard library loads here, which keeps `psi --help` quick.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any


class Group(Enum):
    """A command takes whole groups of options."""

    DATABASE = auto()
    NEIGHBORS = auto()
    RUNNING = auto()
    GROWING = auto()
    COMPARING = auto()
    CRYSTALS = auto()
    RADII = auto()
    EVENTS = auto()
    SOURCES = auto()
    CURVES = auto()
    SPACE = auto()


HEADINGS = {
    Group.DATABASE: "Running",
    Group.NEIGHBORS: "Neighbours",
    Group.RUNNING: "Running",
    Group.GROWING: "Running",
    Group.COMPARING: "What counts as the same",
    Group.CRYSTALS: "What counts as the same crystal",
    Group.RADII: "What counts as the same crystal",
    Group.EVENTS: "Reading times",
    Group.SOURCES: "Reading files and databases",
    Group.CURVES: "Density curves",
    Group.SPACE: "Density curves",
}


@dataclass(frozen=True)
class Option:
    group: Group | None  # None for a config key without a flag
    placeholder: str | None  # None for a switch
    help: str
    flags: tuple[str, ...] = ()  # if not just the field's name
    is_repeatable: bool = False
    bounds: tuple[float, float] | None = None
    is_free: bool = False  # a setting that may change between runs on one folder
    is_derived: bool = False  # from other options, and so not for users to give
    is_reading: bool = False  # a setting that a check may change from its database's


def option(
    default: Any, group: Group | None, placeholder: str | None = None, text: str = "", **more: Any
) -> Any:
    """It is left out of `repr` if it has no flag or names a place, as URLs may hold passwords."""
    is_shown = group is not None and placeholder != "DIR"
    declared = Option(group, placeholder, text, **more)
    return field(default=default, repr=is_shown, metadata={"option": declared})


@dataclass(frozen=True)
class Declared:
    name: str
    type: Any
    default: Any
    option: Option


def declared_in(*holders: type) -> Iterator[Declared]:
    for each in (each for holder in holders for each in fields(holder)):
        if "option" in each.metadata:
            yield Declared(each.name, each.type, each.default, each.metadata["option"])
