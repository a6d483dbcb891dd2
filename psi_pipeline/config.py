"""Options from a TOML file and the command line, validated into a request."""

import codecs
import difflib
import os
import re
import tomllib
import zoneinfo
from collections.abc import Mapping
from dataclasses import fields
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput, UsageError
from psi_pipeline.pipeline.request import Request
from psi_pipeline.readers.events.spellings import (
    CLOCK,
    DURATION,
    NUMBER,
    UNIT_NAMES,
    Dialect,
    parse_time,
)
from psi_pipeline.readers.sources.urls import is_url, without_secrets
from psi_pipeline.readers.tables.columns import ROLES
from psi_pipeline.settings import Quantity, Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import load

RADII = ("alvarez", "bondi", "covalent", "zero", "neighbor")
_DEFAULTS = Settings()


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


class Config(BaseModel):
    """Every config key. docs/options.md explains them."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    inputs: list[str] = Field([], repr=False)
    out: str | None = Field(None, repr=False)
    against: str | None = Field(None, repr=False)
    tolerance: float = Field(_DEFAULTS.tolerance, ge=0, le=1)
    strain: float = Field(_DEFAULTS.strain, ge=0, le=0.2)
    time_tolerance: Any = _DEFAULTS.time_tolerance
    period: Any = None
    split: bool = False
    timezone: str = _DEFAULTS.timezone
    radii: Any = _DEFAULTS.radii
    match: Literal["confirmed", "psi"] = "confirmed"
    keep_mirrors: bool = False
    scale_free: bool = False
    densities: int = Field(0, ge=0, le=1000)
    columns: Any = ()
    time_unit: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    accuracy: float = Field(_DEFAULTS.accuracy, ge=1e-5, le=0.1)
    max_k: int = Field(_DEFAULTS.max_k, ge=0, le=1000)
    max_t: float = Field(_DEFAULTS.max_t, gt=0, le=50)
    steps: int = Field(_DEFAULTS.steps, ge=1, le=2000)
    table: str | None = None
    query: str | None = None
    prune: bool = False
    rebuild: bool = False
    strict: bool = False
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    scheduler: str | None = None
    partition_size: int = Field(Request.partition_size, ge=1, le=200_000)
    prefect: bool | None = None
    cron: str | None = None
    cron_timezone: str | None = None
    name: str | None = None

    @field_validator("inputs", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("time_tolerance", "period")
    @classmethod
    def _quantity(cls, value: Any, info: Any) -> Quantity | None:
        if value is None and info.field_name == "period":
            return None
        try:
            kind, amount = parse_time(str(value), Dialect("point"))
        except BadInput:
            kind, amount = -1, 0.0
        # A capital M may be meant as a month, which has no fixed length.
        if kind not in (NUMBER, DURATION, CLOCK) or re.fullmatch(r"[\d. ]+M", str(value)):
            raise ValueError(f"{value!r} is neither a number nor a duration such as 30s, 1d or 1w")
        if amount < 0 or (amount == 0 and info.field_name == "period"):
            raise ValueError(
                "must be above 0" if info.field_name == "period" else "must be 0 or more"
            )
        if isinstance(amount, float):
            from psi_pipeline.density.sequence import simplest_fraction

            amount = simplest_fraction(amount)
        return Quantity(Fraction(amount), kind != NUMBER and amount > 0)

    @field_validator("timezone", "cron_timezone")
    @classmethod
    def _zone(cls, value: str | None) -> str | None:
        try:
            return (
                value
                if value is None
                else "UTC"
                if value.upper() == "UTC"
                else zoneinfo.ZoneInfo(value).key
            )
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{value!r} is not a time zone such as Europe/Berlin") from None

    @field_validator("radii")
    @classmethod
    def _radii(cls, value: Any) -> Any:
        if value in RADII:
            return value
        table = value if isinstance(value, Mapping) else _radii_in_file(str(value))
        if not table:
            raise ValueError("the table of radii is empty")
        for symbol, radius in table.items():
            if symbol not in NUMBERS or not 0 <= float(str(radius)) <= 20:
                raise ValueError(
                    f"{symbol} = {radius} is not an element with a radius of 0 to 20 Å"
                )
        return tuple(sorted((symbol, float(radius)) for symbol, radius in table.items()))

    @field_validator("columns")
    @classmethod
    def _columns(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            raise ValueError('must be a table, such as { start = "departure" }')
        mapped = {
            role: names.split("+") if isinstance(names, str) else names
            for role, names in value.items()
        }
        for role, names in mapped.items():
            if role not in ROLES:
                raise ValueError(f"{role!r} is not one of {', '.join(ROLES)}")
            if (
                not isinstance(names, list)
                or not names
                or not all(n and isinstance(n, str) for n in names)
            ):
                raise ValueError(f"{role} needs a column's name, or a list of them")
        return tuple(sorted((role, tuple(names)) for role, names in mapped.items()))

    @field_validator("time_unit")
    @classmethod
    def _unit(cls, value: str | None) -> str | None:
        if value is not None and value not in UNIT_NAMES:
            raise ValueError("must be ns, us, ms, s, min, h, d or w")
        return value and UNIT_NAMES[value]

    @field_validator("encoding")
    @classmethod
    def _encoding(cls, value: str | None) -> str | None:
        try:
            return value and (b"    ".decode(value, "ignore"), codecs.lookup(value).name)[1]
        except LookupError:
            raise ValueError(f"{value!r} is not an encoding such as cp1250 or shift_jis") from None

    @model_validator(mode="after")
    def _together(self) -> "Config":
        if self.table and self.query:
            raise ValueError("give --table or --query, not both")
        if self.match == "psi" and self.keep_mirrors:
            raise ValueError("Ψ cannot tell mirror images apart: --keep-mirrors needs confirmation")
        timed = self.time_tolerance.has_unit or (self.time_unit and self.time_tolerance.value)
        if self.scale_free and timed:
            raise ValueError(
                "with --scale-free, --time-tolerance is a fraction of the period, "
                "so it takes no unit and no --time-unit"
            )
        return self

    def settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def template(self) -> Request:
        """For work in a temporary folder, whose inputs come from elsewhere."""
        return Request((), "", self.settings(), table=self.table, query=self.query)

    def request(self, command: str) -> Request:
        if not self.inputs:
            raise UsageError("no input is given: name files or folders, or `inputs` in a config")
        if configs := [name for name in self.inputs if name.endswith(".toml")]:
            raise UsageError(f"{without_secrets(configs[0])} is a config: give it with --config")
        if not self.out:
            raise UsageError("no output folder is given: add --out DIR, or `out` in a config")
        if not is_url(self.out) and os.path.isfile(self.out):
            raise UsageError(f"--out {self.out} is a file, not a folder")
        if (command == "check") != bool(self.against):
            raise UsageError("`psi check` needs --against DIR, and only it takes that option")
        if self.against and str(Folder(self.against)) == str(Folder(self.out)):
            raise UsageError("--out must not be the database given as --against")
        plain = {f.name for f in fields(Request)} - {"inputs", "settings", "command"}
        options = {name: getattr(self, name) for name in plain}
        return Request(tuple(self.inputs), settings=self.settings(), command=command, **options)


def read_config(path: str) -> dict[str, Any]:
    """A TOML file's keys. Paths in it count from the file's own folder."""
    try:
        with open(path, "rb") as file:
            values = tomllib.loads(file.read().decode("utf-8-sig"))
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


def validate(values: Mapping[str, Any], where: str = "") -> Config:
    try:
        return Config(**values)
    except ValidationError as error:
        problems = []
        for problem in error.errors(include_input=False):
            key = str(problem["loc"][0]) if problem["loc"] else ""
            message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if problem["type"] == "extra_forbidden":
                close = difflib.get_close_matches(key, Config.model_fields, 1)
                message = "is not an option" + "".join(f"; did you mean {name}?" for name in close)
            else:
                key = key.replace("_", "-")
            problems.append(f"{key}: {message}" if key else message)
        raise UsageError(where + "; ".join(problems)) from None


def resolve(path: str | None, given: Mapping[str, Any]) -> Config:
    """The config file, overridden by what is given. A check starts from its database's settings."""
    values = (read_config(path) if path else {}) | dict(given)
    if not (database := values.get("against")):
        return validate(values)
    manifest = load(Folder(database))
    if manifest.command != "run" or not manifest.runs:
        raise UsageError(f"{Folder(database)} does not hold a finished `psi run`")
    config = validate(manifest.settings | {"densities": 0} | values)
    # How the new files are read is free; how records are compared is the database's to say.
    reading = ("period", "split", "timezone", "columns", "time_unit")
    theirs = Settings.from_config(manifest.settings)
    stored = manifest.settings | {name: config.settings().as_config()[name] for name in reading}
    conflicts = config.settings().conflicts(stored)
    if not conflicts and theirs.event_tolerance != config.settings().event_tolerance:
        conflicts = ["time-unit, which gives time-tolerance its unit"]
    if conflicts:
        raise UsageError(
            f"{Folder(database)} was made with other settings: {'; '.join(conflicts)}. "
            "A check uses the database's own, so leave these out."
        )
    return config
