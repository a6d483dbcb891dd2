"""Keep the passwords in URLs out of tables, logs and messages."""

import re
from urllib.parse import unquote

_SECRET_NAME = (
    r"(?:\w*[-_]|x-\w+-(?:\w+-)?|ssl)?"
    r"(?:pass(?:word|wd)?|pwd|secret|token|sig|signature|credential|(?:api|access|secret)[-_]?key(?:id)?)"
    r"|odbc_connect|_\w+_key"  # the last as an OPTIMADE provider names its own
)
_PARAMETER = re.compile(rf"(?:(?<=[?&; ])|^)({_SECRET_NAME})=([^&]*)&?", re.I)
_SQL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|duckdb|\w+\+\w+)(\+\w+)?://")


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.:-]+://", location) is not None


def is_s3(location: str) -> bool:
    return location.startswith(("s3://", "s3a://"))


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def is_database(location: str) -> bool:
    return _SQL.match(location) is not None


def _userinfo(location: str) -> re.Pattern[str]:
    """SQLAlchemy lets a password hold slashes; in other URLs a slash ends the host."""
    return re.compile(rf"(?<=://)([^:/]*):({'.' if is_database(location) else '[^/]'}*)@")


def without_secrets(location: str) -> str:
    """Also a source's lasting name: a new password does not make it a new source."""
    if not is_url(location) and " password=" not in f" {location}":
        return location
    return _userinfo(location).sub(r"\1@", _PARAMETER.sub("", location)).rstrip("?& ")


def secret_parameters(location: str) -> dict[str, str]:
    """Those that `without_secrets` drops, with their values as they are spelled."""
    return {match[1]: match[2] for match in _PARAMETER.finditer(location)}


def scrub(message: str, location: str) -> str:
    """A library's message about a location, without the location's secrets."""
    if without_secrets(location) == location:
        return message
    message = message.replace(location, without_secrets(location))
    secrets = [m[2] for m in _userinfo(location).finditer(_PARAMETER.sub("", location))]
    secrets += [m[2] for m in _PARAMETER.finditer(location)]
    pieces = [piece for secret in secrets for piece in secret.split("@")]
    for secret in filter(None, secrets + pieces):
        message = message.replace(secret, "***").replace(unquote(secret), "***")
    return message
