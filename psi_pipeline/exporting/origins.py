"""Find a folder's origins again, and refuse those that have changed or gone."""

import glob
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from psi_pipeline.errors import BadInput, PsiError
from psi_pipeline.exporting.ledger import Ledger, changed
from psi_pipeline.readers.registry import is_known
from psi_pipeline.readers.sources.databases import database_name
from psi_pipeline.readers.sources.listing import Listing, Origin, list_origins
from psi_pipeline.readers.sources.urls import is_database, is_s3, is_url

HOW_TO_OPEN = "if it needs a password or a token, give its whole URL with --source"
_WORTH_A_LISTING = 10  # objects in one folder of S3
_ARBITRARY_STAMP = re.compile(r"[0-9a-f]{32}")  # of a source that shows no sign of a change


def _stamps_differ(before: str, now: str) -> bool:
    """Where there are none, the ledger's check of each record has to do."""
    is_telling = all(stamp and not _ARBITRARY_STAMP.fullmatch(stamp) for stamp in (before, now))
    return is_telling and before != now


def _listed_again(files: Sequence[str]) -> Listing:
    """Many objects in a folder of S3 are found by listing it, and not by a request each."""
    counts = Counter(map(posixpath.dirname, filter(is_s3, files)))
    crowded = (name for name, count in counts.items() if count >= _WORTH_A_LISTING)
    beside = list_origins([f"{name}/*" for name in crowded if not glob.has_magic(name)], is_known)
    found = {origin.location: origin for origin in beside.origins}
    listing = list_origins([file for file in files if file not in found], is_known)
    listing.origins += [found[file] for file in files if file in found]
    return listing


def _database_origins(name: str, urls: Sequence[str], query: str | None) -> Iterator[Origin]:
    """A stored name lacks the user and the driver, which the first of `urls` that fits supplies."""
    place, _, table = name.rpartition("#") if "#" in name else (name, "", "")
    is_query = bool(re.fullmatch(r"query-[0-9a-f]{8}", table))
    wanted = (None, query) if is_query else (table or None, None)
    for url in (*urls, place):
        with suppress(BadInput):
            if database_name(url, *wanted) == name:
                yield from list_origins([url], is_known, None, *wanted).origins
                return
    if is_query:
        raise PsiError(f"{name} is a query, whose text is not stored; give the same --query again")


def find_origins(
    stamps: dict[str, str],
    ledger: Ledger,
    run_inputs: Sequence[str],
    sources: Sequence[str],
    query: str | None,
) -> list[Origin]:
    """In the order of their names. `stamps` are the manifest's."""
    given = list_origins([each for each in sources if not is_database(each)], is_known)
    found = {origin.name: origin for origin in given.origins}
    rest = [name for name in stamps if name not in found and not is_database(name)]
    listing = _listed_again(rest)
    found |= {origin.name: origin for origin in listing.origins if origin.name not in found}
    urls = list(filter(is_database, (*sources, *run_inputs)))
    origins = []
    for name, stamp in sorted(stamps.items()):
        is_needed = bool(stamp) or ledger.has_records(name)  # else it is only a reject
        if is_database(name) and is_needed:
            found |= {origin.name: origin for origin in _database_origins(name, urls, query)}
        if name in found:
            # After the slash comes the readers' version, which says nothing of the source.
            if _stamps_differ(stamp.rpartition("/")[0], found[name].stamp):
                raise changed(name)
            origins.append(replace(found[name], named=True))
        elif is_needed:
            why = listing.unreachable.get(name, "it was not found")
            raise PsiError(
                f"{name} is gone since the run ({why}); put it back, or repeat the run with --prune"
                + f"; {HOW_TO_OPEN}" * is_url(name)
            )
    return origins


def require_unchanged(origins: Sequence[Origin]) -> None:
    """Since they were found, and so while they were read."""
    files = [origin for origin in origins if not is_database(origin.location)]
    listing = _listed_again([origin.location for origin in files])
    now = {origin.name: origin.stamp for origin in listing.origins}
    for origin in files:
        if origin.name not in now or _stamps_differ(origin.stamp, now[origin.name]):
            raise changed(origin.name, "while it was being exported")
