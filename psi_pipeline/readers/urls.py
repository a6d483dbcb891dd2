"""Keep the passwords in URLs out of tables, logs and messages."""

import re
from urllib.parse import unquote

_USERINFO = re.compile(r"(?<=://)([^:/@\s]*):(.*)@(?=[^@]*$)")
_PARAMETER = re.compile(
    r"([?&;])([\w-]*(?:pass|pwd|secret|token|sig|key|credential|odbc_connect)[\w-]*)=([^&]*)&?",
    re.I,
)
_SQL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|duckdb|\w+\+\w+)(\+\w+)?://")


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*://", location) is not None


def is_database(location: str) -> bool:
    return _SQL.match(location) is not None


def without_secrets(location: str) -> str:
    """Also a source's lasting name: a new password does not make it a new source."""
    if not is_url(location):
        return location
    location = _USERINFO.sub(r"\1@", location)
    while (shorter := _PARAMETER.sub(r"\1", location)) != location:
        location = shorter
    return location.rstrip("?&")


def scrub(message: str, location: str) -> str:
    """A library's message about a location, without the location's secrets."""
    if not is_url(location):
        return message
    message = message.replace(location, without_secrets(location))
    secrets = [m[2] for m in _USERINFO.finditer(location)]
    secrets += [part for secret in secrets for part in secret.split("@")]
    for secret in filter(None, secrets + [m[3] for m in _PARAMETER.finditer(location)]):
        message = message.replace(secret, "***").replace(unquote(secret), "***")
    return message
