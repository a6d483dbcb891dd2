"""Options whose values need more than a type and bounds. Each function raises ValueError."""

import codecs
import datetime as dt
import re
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.density.sequence import simplest_fraction
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.events.spellings import (
    CLOCK,
    DURATION,
    EMPTY,
    NUMBER,
    Dialect,
    parse_time,
)
from psi_pipeline.readers.tables.columns import ROLES
from psi_pipeline.settings import HHMM, UNIT_NAMES, Columns, Quantity, Radii

RADII = ("alvarez", "bondi", "covalent", "zero", "neighbor")


def _radii_in_file(path: str) -> dict[str, str]:
    """An element and a radius on each line, as CSV, TOML and flat JSON all have them."""
    try:
        with open(path, "rb") as file:
            lines = file.read(2**20).decode("utf-8-sig", "replace").splitlines()
    except OSError as error:
        raise ValueError(
            f"is not one of {', '.join(RADII)}, nor a readable file ({error.strerror})"
        ) from None
    if "".join(lines).lstrip().startswith("{"):
        lines = "".join(lines).strip().strip("{}").split(",")
    radii = {}
    for number, line in enumerate(lines, 1):
        line = line.partition("#")[0].strip()
        if match := re.fullmatch(r"\"?(\w+)\"?[\s,;:=]+\"?([-+\d.,eE]*\d\.?)\"?", line):
            radii[match[1]] = match[2].replace(",", ".")
        elif line and (radii or re.search(r"\d", line)):  # a heading is let through
            raise ValueError(f"{path}, line {number}: expected an element and a radius")
    return radii


def _radii(value: Any) -> Radii:
    if value in RADII:
        return value
    table = value if isinstance(value, Mapping) else _radii_in_file(str(value))
    if not table:
        raise ValueError("the table of radii is empty")
    for symbol, radius in table.items():
        if symbol not in NUMBERS or not 0 <= float(str(radius)) <= 20:
            raise ValueError(f"{symbol} = {radius} is not an element with a radius of 0 to 20 Å")
    return tuple(sorted((symbol, float(radius)) for symbol, radius in table.items()))


def _length_of_time(value: Any) -> Quantity:
    try:
        kind, amount = parse_time(str(value), Dialect("point"))
    except BadInput:
        kind, amount = -1, 0.0
    # A capital M may be meant as a month, which has no fixed length.
    if kind not in (NUMBER, DURATION, CLOCK) or re.fullmatch(r"[\d. ]+M", str(value)):
        raise ValueError(f"{value!r} is neither a number nor a duration such as 30s, 1d or 1w")
    if amount < 0:
        raise ValueError("must not be negative")
    return Quantity(simplest_fraction(amount), kind != NUMBER and amount > 0)


def _period(value: Any) -> Quantity | str:
    if value == "auto":
        return value
    if not (period := _length_of_time(value)).value:
        raise ValueError("must be above 0")
    return period


def _moment(value: Any) -> str:
    """Kept as text, since its time zone and its unit come from other options."""
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    try:
        kind, _ = parse_time(text, Dialect("point"))
    except BadInput as error:
        raise ValueError(
            f"{text!r} {error}".replace("set --date-order dmy or mdy", "write 2025-05-06")
        ) from None
    if kind in (CLOCK, EMPTY):
        raise ValueError(f"{text!r} is neither a date such as 2025-05-05 nor a number")
    return text


def _zone(value: Any) -> str:
    try:
        return "UTC" if value.upper() == "UTC" else zoneinfo.ZoneInfo(value).key
    except (KeyError, ValueError, OSError, AttributeError):
        raise ValueError(f"{value!r} is not a time zone such as Europe/Berlin") from None


def _columns(value: Any) -> Columns:
    if not isinstance(value, Mapping):
        raise ValueError('must be a table, such as { start = "departure" }')
    mapped = {
        role: names.split("+") if isinstance(names, str) else names for role, names in value.items()
    }
    for role, names in mapped.items():
        if role not in ROLES:
            raise ValueError(f"{role!r} is not one of {', '.join(ROLES)}")
        if not (isinstance(names, list) and names and all(n and isinstance(n, str) for n in names)):
            raise ValueError(f"{role} needs a column's name, or a list of them")
    return tuple(sorted((role, tuple(names)) for role, names in mapped.items()))


def _unit(value: Any) -> str:
    if value == HHMM:
        return HHMM
    if str(value) not in UNIT_NAMES:
        raise ValueError("must be ns, us, ms, s, min, h, d, w or hhmm")
    return UNIT_NAMES[value]


def _encoding(value: Any) -> str:
    try:
        b"    ".decode(value, "ignore")  # refuses codecs that are not of text, such as rot13
        return codecs.lookup(value).name
    except (LookupError, TypeError):
        raise ValueError(f"{value!r} is not an encoding such as cp1250 or shift_jis") from None


def _texts(value: Any) -> tuple[str, ...]:
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list | tuple) or not all(isinstance(each, str) for each in values):
        raise ValueError("should be text, or a list of texts")
    return tuple(values)


def _words(value: Any) -> tuple[str, ...]:
    """A list, or text with commas between."""
    return tuple(word.strip() for text in _texts(value) for word in text.split(",") if word.strip())


def _states(value: Any) -> tuple[str, ...]:
    """A config may give them as numbers or flags."""
    values = value if isinstance(value, list | tuple) else [value]
    return tuple(sorted({word.casefold() for word in _words(list(map(str, values)))}))


def _names(value: Any) -> tuple[str, ...]:
    if not all(names := _texts(value)):
        raise ValueError("needs the name of a column or key")
    return tuple(sorted(set(names)))


def _elements(value: Any) -> tuple[str, ...]:
    for symbol in (symbols := tuple(word.capitalize() for word in _words(value))):
        if symbol not in NUMBERS:
            raise ValueError(f"{symbol!r} is not an element; write them as in Ni,Al")
    return symbols


def _preference(value: Any) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"(min|max):.+", value)):
        raise ValueError(f"{value!r} is not min:NAME or max:NAME, as in min:energy_per_atom")
    return value


PARSERS: dict[str, Callable[[Any], Any]] = {
    "inputs": _texts,
    "time_tolerance": _length_of_time,
    "max_shift": _length_of_time,
    "day_start": _length_of_time,
    "since": _moment,
    "until": _moment,
    "active": _states,
    "within": _names,
    "prefer": _preference,
    "ignore": lambda value: tuple(sorted(set(_elements(value)))),
    "period": _period,
    "timezone": _zone,
    "cron_timezone": _zone,
    "radii": _radii,
    "columns": _columns,
    "time_unit": _unit,
    "elements": _elements,
    "encoding": _encoding,
}
