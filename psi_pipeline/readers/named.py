"""An option that names a column or key which no record has is an error, never ignored."""

from collections.abc import Iterable, Iterator

from psi_pipeline.errors import UsageError
from psi_pipeline.readers.tables.columns import plain_name
from psi_pipeline.settings import OTHER_ENERGY, Settings

MOST_NAMES = 2000  # of columns and keys, that a task reports and a folder remembers
_MOST_SHOWN = 40


def _asked_for(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each name, with the option that gives it."""
    for role, names in settings.columns:
        yield from ((name, f"--column {role}={name}") for name in names)
    yield from ((name, f"--within {name}") for name in settings.within)
    if settings.prefer:
        yield settings.preferred, f"--prefer {settings.prefer}"


def require_names(settings: Settings, names: Iterable[str]) -> None:
    """`names` are those of the columns and keys that the records have."""
    there = {plain_name(name): name for name in sorted(names)}
    there.pop("", None)
    if there.keys() & OTHER_ENERGY.keys():
        there |= {name: name for name in OTHER_ENERGY}
    for name, option in _asked_for(settings):
        if plain_name(name) not in there:
            shown = [name[:40] for name in there.values()][:_MOST_SHOWN]
            more = ", …" * (len(there) > _MOST_SHOWN)
            found = f"there are: {', '.join(shown)}{more}" if shown else "these files have none"
            raise UsageError(f"{option}: no record has such a column or key ({found})")


def names_to_remember(settings: Settings, names: Iterable[str]) -> list[str]:
    asked = {plain_name(name) for name, _ in _asked_for(settings)}
    return sorted(names, key=lambda name: (plain_name(name) not in asked, name))[:MOST_NAMES]
