"""What a table's columns mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.settings import UNIT_NAMES, Columns

_NAMES = {
    "id": ("id", "material_id", "entry_id"),
    "cif": ("cif",),
    "start": ("start", "start_time", "starttime", "begin"),
    "end": ("end", "end_time", "endtime", "finish"),
    "duration": ("duration",),
    "center": ("center", "centre"),
    "radius": ("radius",),
    "period": ("period",),
}
ID_NAMES = _NAMES["id"]
ROLES = tuple(_NAMES)
TIME_ROLES = ROLES[2:]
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


@dataclass(frozen=True)
class Layout:
    kind: str  # "cif", "optimade", "structure" or "events"
    columns: dict[str, tuple[int, ...]]  # role -> the columns that make it up
    units: dict[str, str]  # role -> the unit in its heading, as in `duration (min)`
    unused: tuple[str, ...]
    header: tuple[str, ...]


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


def _structure_columns(
    headings: list[str], found: dict[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """What JARVIS calls `atoms` and `jid`; and pandas' index, which has no heading."""
    columns = dict(found)
    if "structure" not in columns:
        columns["structure"] = (headings.index("atoms"),)
    if "id" not in columns and "jid" in headings:
        columns["id"] = (headings.index("jid"),)
    if "id" not in columns and not headings[0]:
        columns["index"] = (0,)
    return columns


def find_layout(header: Sequence[str], mapped: Columns) -> Layout:
    headings = [plain_name(heading) for heading in header]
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

    shown = ", ".join(repr(heading[:40]) for heading in header[:12])
    if "cif" in columns:
        kind, roles = "cif", ["cif"]
    elif "lattice_vectors" in columns:
        kind, roles = "optimade", list(OPTIMADE_COLUMNS)
    elif "start" in columns:
        kind, roles = "events", ["start", "end" if "end" in columns else "duration", "period"]
    elif "center" in columns:
        kind, roles = "events", ["center", "radius", "period"]
    elif "structure" in columns or ("atoms" in free and not set(columns) & set(TIME_ROLES)):
        kind, roles = "structure", ["structure", "index"]
        columns = _structure_columns(headings, columns)
    else:
        raise (BadInput if set(columns) & set(TIME_ROLES) else Unrelated)(
            f"no column is named start, center, cif or lattice_vectors (found: {shown}); "
            "name yours with --column, as in --column start=departure"
        )
    for role, name in missing.items():
        # In a run on both kinds, the id mapping is for the kind whose columns are mapped too.
        for_events = role in TIME_ROLES or (role == "id" and set(dict(mapped)) & set(TIME_ROLES))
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
    used = {i for found in columns.values() for i in found}
    unused = tuple(name for i, name in enumerate(header) if i not in used and headings[i])
    if kind == "events" and "id" not in columns and unused:
        raise BadInput(
            f"no column is named id (found: {shown}); say which rows make one record, "
            f"as in --column id={unused[0]}"
        )
    return Layout(kind, columns, units, unused, tuple(header))


def find_header(
    rows: Sequence[Sequence[Sequence[str]]], mapped: Columns
) -> tuple[int, int, Layout]:
    """The header among a file's first rows, which may follow a title and empty rows.

    Each row comes split in one or more ways. Returns the row, the way, and the layout.
    """
    best: tuple[int, int, Layout] | None = None
    failure: tuple[int, BadInput] = (-1, BadInput("the table is empty"))
    for number, ways in enumerate(rows):
        for way, cells in enumerate(ways):
            if not any(cell.strip() for cell in cells):
                continue
            try:
                layout = find_layout(cells, mapped)
            except BadInput as error:
                error.line = number + 1
                weight = len(cells) + 1000 * (not isinstance(error, Unrelated))
                failure = max(failure, (weight, error), key=lambda pair: pair[0])
            else:
                if best is None or len(layout.columns) > len(best[2].columns):
                    best = number, way, layout
        if best and len(best[2].columns) > 1:
            break
    if best is None:
        raise failure[1]
    return best
