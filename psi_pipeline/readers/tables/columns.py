"""What a table's columns mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.tables.stop_times import STOP_TIME_COLUMNS, are_stop_times
from psi_pipeline.readers.tables.weekdays import weekday_columns
from psi_pipeline.settings import UNIT_NAMES, Settings

_NAMES = {
    "id": ("id", "material_id", "entry_id"),
    "cif": ("cif",),
    "start": ("start", "start_time", "starttime", "begin"),
    "end": ("end", "end_time", "endtime", "finish"),
    "duration": ("duration",),
    "center": ("center", "centre"),
    "radius": ("radius",),
    "period": ("period",),
    "label": (),  # only ever mapped by name
    "value": (),  # or found by `_series_columns`
}
ID_NAMES = _NAMES["id"]
ROLES = tuple(_NAMES)
TIME_ROLES = ("start", "end", "duration", "center", "radius", "period")
EVENT_ROLES = (*TIME_ROLES, "label", "value")
WEEKDAY_ROLES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")  # of a roster's columns
_SERIES_NAMES = {
    "start": ("timestamp", "datetime", "date_time", "last_changed", "time", "ts", "date", "ds"),
    "value": ("value", "state", "status", "reading"),
    "id": ("entity_id", "sensor_id", "device_id", "machine_id", "sensor", "device", "machine"),
}
_PERSON_NAMES = ("name", "employee", "employee_id", "employee_name", "staff", "person", "worker")
OPTIMADE_COLUMNS = (
    "lattice_vectors",
    "cartesian_site_positions",
    "species_at_sites",
    "species",
    "dimension_types",
    "nperiodic_dimensions",
    "structure_features",
    "assemblies",
    "nsites",
    "fractional_site_positions",
    "site_coordinate_span",
    "space_group_symmetry_operations_xyz",
    "space_group_symbol_hall",
    "space_group_symbol_hermann_mauguin",
    "space_group_symbol_hermann_mauguin_extended",
    "space_group_it_number",
)
Found = dict[str, tuple[int, ...]]  # role -> the columns that make it up


@dataclass(frozen=True)
class Layout:
    kind: str  # "cif", "optimade", "structure" or "events"
    columns: Found
    units: dict[str, str]  # role -> the unit in its heading, as in `duration (min)`
    unused: tuple[str, ...]
    header: tuple[str, ...]

    @property
    def is_roster(self) -> bool:
        return any(role in self.columns for role in WEEKDAY_ROLES)

    @property
    def is_feed(self) -> bool:
        """Whether it is a GTFS feed's stop times."""
        return "stop_sequence" in self.columns


def key_role(name: str) -> str:
    """The role of a column that an option such as --within names."""
    return f"key:{name}"


def plain_name(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")


def _unit_in(heading: str) -> str | None:
    name, _, unit = heading.rpartition("_")
    is_clear = unit != "m" if name else unit in ("seconds", "minutes", "hours", "days")
    return UNIT_NAMES.get(unit) if is_clear else None


def _find(headings: list[str], role: str) -> list[int]:
    """The columns that could have a role. Of several names for an id, the first counts."""
    names = _NAMES.get(role, (role,))
    if role not in TIME_ROLES:
        name = next((name for name in names if name in headings), None)
        return [i for i, heading in enumerate(headings) if heading == name]
    return [
        i
        for i, heading in enumerate(headings)
        if heading in names or (_unit_in(heading) and heading.rpartition("_")[0] in names)
    ]


def _structure_columns(headings: list[str], found: Found) -> Found:
    """What JARVIS calls `atoms` and `jid`; and pandas' index, which has no heading."""
    columns = dict(found)
    if "structure" not in columns:
        columns["structure"] = (headings.index("atoms"),)
    if "id" not in columns and "jid" in headings:
        columns["id"] = (headings.index("jid"),)
    if "id" not in columns and not headings[0]:
        columns["index"] = (0,)
    return columns


def _series_columns(free: list[str], known: Found) -> Found:
    """The time, value and id of what looks like samples or states; nothing if it does not."""
    found = dict(known)
    for role, names in _SERIES_NAMES.items():
        if role not in found and (name := next((n for n in names if n in free), None)):
            found[role] = (free.index(name),)
    if "date" in free and "time" in free and found["start"] == (free.index("time"),):
        found["start"] = (free.index("date"), free.index("time"))
    used = {i for places in found.values() for i in places}
    others = [i for i, name in enumerate(free) if name and i not in used]
    if "value" not in found and len(others) == 1 and "id" not in known:
        found["value"] = (others[0],)
    return found if {"start", "value"} <= found.keys() else {}


def _roster_columns(header: Sequence[str], free: list[str], known: Found) -> Found:
    """A column for each weekday; and the id, which may be a name or the only other column."""
    days: Found = {WEEKDAY_ROLES[day]: (i,) for day, i in weekday_columns(header).items()}
    others = [
        i for i, name in enumerate(free) if name and (i,) not in (*days.values(), *known.values())
    ]
    others = [i for i in others if free[i] in _PERSON_NAMES] or others
    sole: Found = {"id": (others[0],)} if len(others) == 1 else {}
    return days and sole | known | days


def _feed_layout(
    header: Sequence[str], found: Found, missing: dict[str, str], settings: Settings
) -> Layout:
    """--column may choose the id and the label. Its other roles are meant for other files."""
    headings, chosen = (
        list(map(plain_name, header)),
        dict(settings.columns).keys() & {"id", "label"},
    )
    if lost := sorted(chosen & missing.keys()):
        raise BadInput(
            f"--column {lost[0]}={missing[lost[0]]}: there is no such column "
            f"(found: {', '.join(header[:20])})"
        )
    columns: Found = {
        role: (headings.index(name),)
        for role, name in STOP_TIME_COLUMNS.items()
        if name in headings
    }
    wanted = chosen | set(map(key_role, settings.key_names))
    columns |= {role: places for role, places in found.items() if role in wanted}
    return Layout("events", columns, {}, (), tuple(header))


def find_layout(header: Sequence[str], settings: Settings, may_guess: bool = True) -> Layout:
    """With `may_guess`, rosters and series are known without a column named start."""
    mapped, headings = settings.columns, [plain_name(heading) for heading in header]
    columns: dict[str, tuple[int, ...]] = {}
    rivals: dict[str, list[str]] = {}
    missing: dict[str, str] = {}
    for role, names in mapped:
        if absent := [name for name in names if plain_name(name) not in headings]:
            missing[role] = absent[0]
        else:
            columns[role] = tuple(headings.index(plain_name(name)) for name in names)
    taken = {i for found in columns.values() for i in found}
    free = ["" if i in taken else heading for i, heading in enumerate(headings)]
    for role in (*ROLES, *OPTIMADE_COLUMNS, "structure"):
        if found := role not in columns and _find(free, role):
            columns[role] = (found[0],)
            rivals[role] = [header[i].strip() for i in found]
    for chosen, displaced in (("duration", "end"), ("center", "start")):
        if chosen in dict(mapped) and displaced not in dict(mapped):
            columns.pop(displaced, None)

    keys = {
        key_role(n): (headings.index(plain_name(n)),)
        for n in settings.key_names
        if plain_name(n) in headings
    }
    if are_stop_times(headings) and not columns.keys() & {"start", "center"}:
        return _feed_layout(header, columns | keys, missing, settings)
    free = ["" if (i,) in keys.values() else heading for i, heading in enumerate(free)]
    if not columns.keys() & {"cif", "lattice_vectors", "structure", "center"}:
        names_a_value = bool(set(free) & set(_SERIES_NAMES["value"]))
        if "start" not in columns and may_guess:
            columns = (
                _roster_columns(header, free, columns) or _series_columns(free, columns) or columns
            )
        elif "start" in columns and (names_a_value or not columns.keys() & {"end", "duration"}):
            is_nameless = names_a_value and not columns.keys() & {"end", "duration", "id"}
            if settings.has_condition or is_nameless:
                columns = _series_columns(free, columns) or columns

    shown = ", ".join(repr(heading[:40]) for heading in header[:12])
    if "cif" in columns:
        kind, roles = "cif", ["cif"]
    elif "lattice_vectors" in columns:
        kind, roles = "optimade", list(OPTIMADE_COLUMNS)
    elif "start" in columns:
        kind, roles = "events", ["start", "end" if "end" in columns else "duration", "period"]
        roles += ["label", "value"]
    elif "center" in columns:
        kind, roles = "events", ["center", "radius", "period", "label"]
    elif columns.keys() & set(WEEKDAY_ROLES):
        kind, roles = "events", [*WEEKDAY_ROLES, "label"]
    elif "structure" in columns or ("atoms" in free and not set(columns) & set(TIME_ROLES)):
        kind, roles = "structure", ["structure", "index"]
        columns = _structure_columns(headings, columns)
    elif settings.has_condition and set(free) & set(_SERIES_NAMES["start"]):
        raise Unrelated(
            f"it is not clear which column holds the states or samples (found: {shown}); "
            "name it with --column value=NAME"
        )
    else:
        raise (BadInput if set(columns) & set(TIME_ROLES) else Unrelated)(
            f"no column is named start, center, cif or lattice_vectors (found: {shown}); "
            "name yours with --column, as in --column start=departure"
        )
    for role, name in missing.items():
        # In a run on both kinds, the id mapping is for the kind whose columns are mapped too.
        for_events = role in EVENT_ROLES or (role == "id" and set(dict(mapped)) & set(EVENT_ROLES))
        if (kind == "events" and role != "cif") or (kind != "events" and not for_events):
            raise BadInput(f"--column {role}={name}: there is no such column (found: {shown})")
    columns = {role: columns[role] for role in ("id", *roles) if role in columns}
    for role, alike in rivals.items():
        if role in columns and len(alike) > 1:
            raise BadInput(
                f"{len(alike)} columns could be the {role} ({', '.join(alike)}); choose one with "
                f"--column {role}=NAME, or join a date and a time with --column {role}=DATE+TIME"
            )
    timed = {role: found[0] for role, found in columns.items() if role in TIME_ROLES}
    units = {role: unit for role, i in timed.items() if (unit := _unit_in(headings[i]))}
    columns |= keys
    used = {i for found in columns.values() for i in found}
    unused = tuple(name for i, name in enumerate(header) if i not in used and headings[i])
    if kind == "events" and unused and not columns.keys() & {"id", "value"}:
        raise BadInput(
            f"no column is named id (found: {shown}); say which rows make one record, "
            f"as in --column id={next((n for n in unused if plain_name(n) != 'value'), 'NAME')}. "
            "If they are states or samples, give --column value=NAME with --active or --above"
        )
    return Layout(kind, columns, units, unused, tuple(header))


SplitRows = Sequence[Sequence[Sequence[str]]]  # each row's cells, split in one or more ways


class Header(NamedTuple):
    row: int
    way: int
    layout: Layout


def _best_header(rows: SplitRows, settings: Settings, may_guess: bool) -> Header:
    best: Header | None = None
    failure: tuple[int, BadInput] = (-1, BadInput("the table is empty"))
    for number, ways in enumerate(rows):
        for way, cells in enumerate(ways):
            if not any(cell.strip() for cell in cells):
                continue
            try:
                layout = find_layout(cells, settings, may_guess)
            except BadInput as error:
                error.line = number + 1
                weight = len(cells) + 1000 * (not isinstance(error, Unrelated))
                failure = max(failure, (weight, error), key=lambda pair: pair[0])
            else:
                if number and len(cells) == 1 and layout.kind == "structure":
                    continue  # a word such as `atoms`, in some code's input
                if best is None or len(layout.columns) > len(best.layout.columns):
                    best = Header(number, way, layout)
        if best and len(best.layout.columns) > 1:
            break
    if best is None:
        raise failure[1]
    return best


def find_header(rows: SplitRows, settings: Settings) -> Header:
    """The header among a file's first rows, which may follow a title and empty rows."""
    try:
        return _best_header(rows, settings, may_guess=False)
    except BadInput:
        return _best_header(rows, settings, may_guess=True)
