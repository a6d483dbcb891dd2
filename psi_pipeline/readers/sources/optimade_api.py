"""The structures at an OPTIMADE API address, page by page."""

import json
import time
from collections.abc import Iterator
from typing import IO, Any, NamedTuple
from urllib.parse import SplitResult, parse_qs, unquote, urljoin, urlsplit

from psi_pipeline import limits
from psi_pipeline.readers.sources import web
from psi_pipeline.readers.sources.outages import Unreachable
from psi_pipeline.readers.sources.urls import secret_parameters

# A server may leave out any of these unless they are asked for.
FIELDS = (
    *("lattice_vectors", "cartesian_site_positions", "species_at_sites", "species", "nsites"),
    *("dimension_types", "nperiodic_dimensions", "structure_features", "assemblies"),
)
# Not in the specification before 1.2, and a server may refuse a name that it does not know.
NEWER_FIELDS = (
    *("fractional_site_positions", "site_coordinate_span", "space_group_symmetry_operations_xyz"),
    *("space_group_symbol_hall", "space_group_symbol_hermann_mauguin", "space_group_it_number"),
    "space_group_symbol_hermann_mauguin_extended",
)
_OLD_VERSIONS = (["0", "9"], ["0", "10"], ["1", "0"], ["1", "1"])
_MOST_IDLE_PAGES = 5  # in a row, without a new entry
_LONGEST_DELAY = 60  # seconds between pages, where a server asks for a pause
_USUAL_PORTS = {"http": 80, "https": 443}


class _Page(NamedTuple):
    url: str
    entries: list[Any]
    meta: dict[str, Any]
    next: str | None


def _object(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _page_in(downloaded: web.Downloaded) -> _Page | None:
    """None if it is no response of an API."""
    try:
        document = _object(json.loads(downloaded.stream.read(limits.MAX_DOCUMENT_BYTES)))
    except (ValueError, RecursionError, EOFError):
        return None
    if "data" not in document or not document.keys() & {"meta", "links"}:
        return None
    data, link = document["data"], _object(document.get("links")).get("next")
    link = link.get("href") if isinstance(link, dict) else link
    entries = data if isinstance(data, list) else [data] if data else []
    following = urljoin(downloaded.url, link) if link and isinstance(link, str) else None
    return _Page(downloaded.url, entries, _object(document.get("meta")), following)


def _fetch(url: str) -> _Page:
    with web.download(url, accepts_gzip=True) as downloaded:
        if page := _page_in(downloaded):
            return page
    raise Unreachable("the server's answer is not a whole OPTIMADE response")


def _with_parameters(url: str, wanted: dict[str, str]) -> str:
    """The values are encoded already, and the other parameters stay as they are spelled."""
    parts = urlsplit(url)
    others = [p for p in parts.query.split("&") if p and unquote(p.split("=")[0]) not in wanted]
    query = "&".join([*others, *(f"{name}={value}" for name, value in wanted.items())])
    return parts._replace(query=query).geturl()


def _first_page(url: str, plain: _Page) -> tuple[_Page, dict[str, str]]:
    """Asked for with our fields, and with those that came by default or at the user's wish."""
    given = {name for entry in plain.entries for name in _object(_object(entry).get("attributes"))}
    given.update(",".join(parse_qs(urlsplit(url).query).get("response_fields", [])).split(","))

    def ask(*fields: str) -> tuple[_Page, dict[str, str]]:
        names = sorted(name for name in {*given, *fields} if name.isidentifier())
        parameters = {"response_fields": ",".join(names)}
        return _fetch(_with_parameters(url, parameters)), parameters

    if str(plain.meta.get("api_version")).lstrip("v").split(".")[:2] not in _OLD_VERSIONS:
        try:
            return ask(*FIELDS, *NEWER_FIELDS)
        except web.Refused as refusal:
            if refusal.status not in (400, 422, 501):
                raise
    return ask(*FIELDS)


def _place(parts: SplitResult) -> tuple[str | None, int | None]:
    return parts.hostname, None if parts.port == _USUAL_PORTS.get(parts.scheme) else parts.port


def _on_host(link: str, address: str) -> str | None:
    """The link with the address's credentials, and never in the clear if that is not."""
    theirs, ours = urlsplit(link), urlsplit(address)
    if theirs.scheme not in _USUAL_PORTS or _place(theirs) != _place(ours):
        return None
    if (ours.scheme, theirs.scheme) == ("http", "https"):
        login, at, _ = ours.netloc.rpartition("@")
        ours = theirs._replace(netloc=login + at + theirs.netloc.rpartition("@")[2])
    link = theirs._replace(scheme=ours.scheme, netloc=ours.netloc).geturl()
    return _with_parameters(link, secret_parameters(address) | secret_parameters(link))


def _pages(url: str, plain: _Page) -> Iterator[_Page]:
    """For as long as there are links. Some servers leave the fields out of theirs."""
    page, fields = _first_page(url, plain)
    answered_at, visited = page.url, set()
    yield page
    while page.next:
        link = _on_host(page.next, url) or _on_host(page.next, answered_at)
        if not link:
            raise Unreachable(f"its next page is on another host ({urlsplit(page.next).hostname})")
        if link in visited:
            raise Unreachable("its links lead round in a loop")
        visited.add(link)
        if isinstance(delay := page.meta.get("request_delay"), int | float) and delay > 0:
            time.sleep(min(delay, _LONGEST_DELAY))
        yield (page := _fetch(_with_parameters(link, fields)))


class Query:
    def __init__(self, url: str, plain: _Page) -> None:
        self._url, self._plain = url, plain
        self._ids: set[str] = set()
        self.count = 0

    @classmethod
    def at(cls, url: str, downloaded: web.Downloaded) -> "Query | None":
        """None for a file that only has an address like an API's."""
        page = _page_in(downloaded)
        downloaded.stream.seek(0)
        return cls(url, page) if page else None

    def _write(self, page: _Page, lines: IO[bytes]) -> None:
        """Pages overlap if the database changes, and an entry must not be its own duplicate."""
        for entry in page.entries:
            if (name := _object(entry).get("id")) is not None:
                if str(name) in self._ids:
                    continue
                self._ids.add(str(name))
            lines.write(json.dumps(entry).encode() + b"\n")
            self.count += 1

    def _write_all(self, lines: IO[bytes]) -> None:
        address = urlsplit(self._url)
        starts_later = any(p[:5] == "page_" and p != "page_limit" for p in parse_qs(address.query))
        is_counted = address.path.rstrip("/").endswith("/structures") and not starts_later
        announced = idle = 0
        for page in _pages(self._url, self._plain):
            before = self.count
            self._write(page, lines)
            if is_counted and isinstance(total := page.meta.get("data_returned"), int):
                announced = max(announced, total)
            has_more = page.meta.get("more_data_available")
            if has_more and not page.next:
                raise Unreachable("the server has more, but gives no link to it")
            if not has_more and (
                not page.entries or (has_more is False and self.count >= announced)
            ):
                break
            idle = idle + 1 if self.count == before else 0
            if idle == _MOST_IDLE_PAGES:
                raise Unreachable("its links lead round in a loop, or to nothing new")
        if self.count < announced:
            raise Unreachable(f"the server announced {announced:,}")

    def save(self, lines: IO[bytes]) -> Unreachable | None:
        """Writes the entries as JSON Lines. Returns why those are not all, if they are not."""
        try:
            self._write_all(lines)
        except ValueError as error:  # Unreachable is one, and so is a malformed link
            entries = "1 entry" if self.count == 1 else f"{self.count:,} entries"
            return Unreachable(
                f"the listing broke off after {entries}, and no stored record was removed: {error}"
            )
        return None
