"""Options from a TOML file, the command line or Python, validated into a request."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError

from psi_pipeline.errors import UsageError
from psi_pipeline.options import declared_in
from psi_pipeline.pipeline.commands import COMMANDS, RUN, command_named
from psi_pipeline.pipeline.request import Request
from psi_pipeline.readers.events.window import Window
from psi_pipeline.readers.sources.text import marked_encoding
from psi_pipeline.readers.sources.urls import is_url, without_secrets
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import load
from psi_pipeline.values import PARSERS, RADII

KEYS = {each.name: each for each in declared_in(Request, Settings)}


@cache
def _checker(key: str) -> TypeAdapter[Any]:
    declared = KEYS[key]
    low, high = declared.option.bounds or (None, None)
    kind: Any = Annotated[declared.type, Field(ge=low, le=high)]
    if key in PARSERS:
        kind = Annotated[Any, AfterValidator(PARSERS[key])]
    return TypeAdapter(kind, config=ConfigDict(strict=True, allow_inf_nan=False))


def _contradictions(request: Request) -> Iterator[tuple[Any, str]]:
    """Whether each holds, and what to say if so."""
    s, is_auto = request.settings, request.settings.period == "auto"
    yield request.table and request.query, "give --table or --query, not both"
    yield (
        s.match == "psi" and s.keep_mirrors,
        "Ψ is blind to mirrors and shifts: --keep-mirrors and --max-shift need confirmation",
    )
    yield (
        s.match == "psi" and s.occupancy_tolerance,
        "Ψ does not pair sites, so it cannot bound their occupancies: "
        "--occupancy-tolerance needs confirmation",
    )
    yield (
        s.scale_free and (s.time_tolerance.has_unit or (s.time_unit and s.time_tolerance.value)),
        "with --scale-free, --time-tolerance is a fraction of the period, "
        "so it takes no unit and no --time-unit",
    )
    yield (
        s.max_shift and (s.scale_free or is_auto),
        "--max-shift needs periods that records share, so neither --scale-free nor --period auto",
    )
    yield (
        is_auto and (s.split or s.scale_free),
        "--period auto takes neither --split nor --scale-free",
    )
    yield s.day_start and not s.split, "--day-start says where --split cuts; give that too"
    yield (
        s.active and (s.above, s.below) != (None, None),
        "give --active for states, or --above and --below for samples, not both",
    )
    yield (
        s.above is not None and s.below is not None and s.above >= s.below,
        "no value is both above --above and below --below",
    )
    window = Window.of(s)
    yield window.since >= window.until, "--since must come before --until"


def validate(values: Mapping[str, Any], where: str = "") -> Request:
    """A request that need not yet have inputs or an output; `for_command` asks for those."""
    checked, problems = {}, []
    for key, value in values.items():
        if key not in KEYS:
            close = "".join(f"; did you mean {k}?" for k in difflib.get_close_matches(key, KEYS, 1))
            problems.append(f"{key}: is not an option{close}")
        elif value is not None or KEYS[key].default is not None:
            try:
                checked[key] = _checker(key).validate_python(value)
            except ValidationError as error:
                message = error.errors()[0]["msg"].removeprefix("Value error, ")
                problems.append(f"{key.replace('_', '-')}: {message.removeprefix('Input ')}")
    if problems:
        raise UsageError(where + "; ".join(problems))
    checked.setdefault("has_timezone", "timezone" in checked)
    if "max_shift" in checked:
        checked["keep_mirrors"] = True
    settings = {key: checked.pop(key) for key in checked.keys() & Settings.__dataclass_fields__}
    request = Request(settings=Settings(**settings), **checked)
    for holds, message in _contradictions(request):
        if holds:
            raise UsageError(where + message)
    return request


def require_scores(settings: Settings) -> None:
    if not (settings.tolerance and settings.strain):
        raise UsageError("scores are multiples of --tolerance and --strain, so neither can be 0")
    if settings.match == "psi":
        raise UsageError("nearest neighbours are fitted in full, so --match psi does not apply")


def for_command(request: Request, command: str | None = None) -> Request:
    """By default, a check if there is a database, and else a run."""
    command = command or ("check" if request.against else "run")
    if not request.inputs:
        raise UsageError("no input is given: name files or folders, or `inputs` in a config")
    if configs := [name for name in request.inputs if name.endswith(".toml")]:
        raise UsageError(f"{without_secrets(configs[0])} is a config: give it with --config")
    if not request.out:
        raise UsageError("no output folder is given: add --out DIR, or `out` in a config")
    if not is_url(request.out) and os.path.isfile(request.out):
        raise UsageError(f"--out {request.out} is a file, not a folder")
    if command_named(command, bool(request.against)).needs_database != bool(request.against):
        raise UsageError("`psi check` needs --against DIR, and only it and `psi nearest` take that")
    if COMMANDS[command].searches:
        require_scores(request.settings)
    if request.against and str(Folder(request.against)) == str(Folder(request.out)):
        raise UsageError("--out must not be the database given as --against")
    return replace(request, command=command)


def _config_text(data: bytes, path: str) -> str:
    """A code page is not guessed: a wrong letter in a path or a column's name would mislead."""
    try:
        return data.decode(marked_encoding(data, None) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: the text is not UTF-8; save it as that") from None


def read_config(path: str) -> dict[str, Any]:
    """A TOML file's keys. Paths in it count from the file's own folder."""
    try:
        with open(path, "rb") as file:
            values = tomllib.loads(_config_text(file.read(), path))
    except OSError as error:
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    values = {key.replace("-", "_"): value for key, value in values.items()}

    def placed(value: Any) -> Any:
        if isinstance(value, list):
            return [placed(item) for item in value]
        if not isinstance(value, str) or not value:
            return value
        if match := re.fullmatch(r"(sqlite:///)([^/].*)", value):
            return match[1] + placed(match[2])
        folder = os.path.dirname(os.path.abspath(path))
        return value if is_url(value) else os.path.join(folder, os.path.expanduser(value))

    for key in values.keys() & {"inputs", "out", "against", "radii"}:
        if key != "radii" or values[key] not in RADII:
            values[key] = placed(values[key])
    validate(values, f"{path}: ")
    return values


def resolve(path: str | None, given: Mapping[str, Any]) -> Request:
    """The config file, overridden by what is given. A check starts from its database's settings."""
    values = (read_config(path) if path else {}) | dict(given)
    if not (database := values.get("against")):
        return validate(values)
    manifest = load(Folder(database))
    if manifest.command != RUN.name or not manifest.runs:
        raise UsageError(f"{Folder(database)} does not hold a finished `psi run`")
    stored_zone = manifest.settings.get("has_timezone", manifest.settings["timezone"] != "UTC")
    has_zone = stored_zone or "timezone" in values
    request = validate(manifest.settings | {"densities": 0, "has_timezone": has_zone} | values)
    # How the new files are read is free; how records are compared is the database's to say.
    ours, theirs = request.settings, Settings.from_config(manifest.settings)
    reading = {key: value for key, value in ours.as_config().items() if KEYS[key].option.is_reading}
    conflicts = ours.conflicts(manifest.settings | reading)
    if not conflicts and theirs.event_tolerance != ours.event_tolerance:
        conflicts = ["time-unit, which gives time-tolerance its unit"]
    if conflicts:
        raise UsageError(
            f"{Folder(database)} was made with other settings: {'; '.join(conflicts)}. "
            "A check uses the database's own, so leave these out."
        )
    return request
