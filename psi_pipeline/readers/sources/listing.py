"""From the inputs that a user names to the files and database tables behind them."""

import glob
import os
import posixpath
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from psi_pipeline.errors import BadInput, UsageError, brief
from psi_pipeline.readers.sources.databases import database_name
from psi_pipeline.readers.sources.feeds import Feeds, is_companion, is_stop_times
from psi_pipeline.readers.sources.names import SQLITE_SUFFIXES, is_hidden, suffix_of
from psi_pipeline.readers.sources.outages import forget_outages, ride_out
from psi_pipeline.readers.sources.stores import file_system, matching
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.sources.urls import (
    is_database,
    is_s3,
    is_url,
    is_web,
    scrub,
    without_secrets,
)

OUTPUT_MARKER = "_psi/manifest.json"  # a folder that holds this is an output folder
_OUTPUT = re.compile(
    r"_psi|records|duplicates|fingerprints|(space_)?densities|rejects|passed_over|runs"
)
_OPTIMADE = re.compile(r"/structures(/|$)")  # the path of a query, or of one entry
IsKnown = Callable[[str], bool]  # whether a file's name is that of a format
HIDDEN, NOTHING_KNOWN = "it is hidden", "no file of a known format was found there"
UNKNOWN_SIZE = 2**30  # bytes; a database is planned for as a large file


@dataclass(frozen=True)
class Origin:
    """A file, or a table or query: the unit that is read again when it changes."""

    name: str  # one spelling however it was given, and without secrets
    location: str = field(repr=False)
    label: str  # the name that gives the format and the id; a link's own, if need be
    size: int
    stamp: str  # changes when the contents do
    named: bool = True  # by the user, not found in a folder
    table: str | None = None
    query: str | None = None
    has_result_beside: bool = False  # a CONTCAR in the same folder
    has_feed_beside: bool = False  # and so it may be a table of that GTFS feed
    companions: tuple["Origin", ...] = ()  # the files that are read with it
    may_be_api: bool = False  # its address is like an OPTIMADE API's; its answer will tell

    def with_companions(self, others: Iterable["Origin"]) -> "Origin":
        """A change to one of them is a change to this."""
        companions = tuple(sorted(others, key=lambda other: other.label))
        stamp = "+".join(origin.stamp for origin in (self, *companions))
        return replace(self, stamp=stamp, companions=companions)


@dataclass
class Listing:
    is_known: IsKnown
    origins: list[Origin] = field(default_factory=list)  # sorted by name
    passed_over: dict[str, str] = field(default_factory=dict)  # file -> why
    # Inputs in which no file has a known name, with their files, which may all prove unrelated.
    doubtful: dict[str, list[str]] = field(default_factory=dict)
    unreachable: dict[str, str] = field(default_factory=dict)  # input -> why
    out_of_sight: list[str] = field(default_factory=list)  # names under these must not be pruned


def size_in(stamp: str) -> int | None:
    """A file's size, from its stamp."""
    size, dash, _ = stamp.partition("-")
    return int(size) if dash and size.isdigit() else None


def _local_file(path: str, named: bool, is_known: IsKnown, in_real_folder: bool = False) -> Origin:
    """`in_real_folder`: the path is absolute, and only its last part may be a link."""
    real, status = path, os.lstat(path)
    if not in_real_folder or stat.S_ISLNK(status.st_mode):
        real, status = os.path.realpath(path), os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise BadInput("it is not a regular file; save a pipe's contents to a file first")
    # ctime catches a change whose mtime was put back, as `cp -p` and `rsync -t` do.
    stamp = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    label = os.path.basename(real if is_known(real) else path)
    if suffix_of(label) in SQLITE_SUFFIXES and os.path.exists(real + "-wal"):
        stamp = uuid.uuid4().hex  # a change may be in the log alone
    origin = Origin(storable(real), real, storable(label), status.st_size, stamp, named)
    if not is_stop_times(path):
        return origin
    folder, name = os.path.split(path)
    beside = (other for other in os.listdir(folder or ".") if is_companion(other, name))
    return origin.with_companions(
        replace(_local_file(os.path.join(folder, other), False, is_known), label=other)
        for other in beside
    )


def _walk(folder: str, listing: Listing, seen: set[str], out: str | None) -> Iterator[str]:
    """All files but psi's tables. Follows links, into no folder twice."""
    real = os.path.realpath(folder)
    is_output = os.path.exists(os.path.join(real, OUTPUT_MARKER))
    if is_output and real == out and seen:  # inside an input, and not itself one
        listing.out_of_sight.append(real)
        return
    if real in seen:
        return
    seen.add(real)
    try:
        entries = list(os.scandir(real))
    except OSError as error:
        _lose(listing, real, error)
        return
    for entry in entries:
        if is_output and _OUTPUT.fullmatch(entry.name):
            continue
        if is_hidden(entry.name):
            listing.passed_over[storable(entry.path)] = HIDDEN
        elif entry.is_dir():
            yield from _walk(entry.path, listing, seen, out)
        elif entry.is_file() or listing.is_known(entry.name):
            yield entry.path
        else:
            listing.passed_over[storable(entry.path)] = "it is not a regular file"
            if entry.is_symlink() and not os.path.exists(entry.path):
                listing.out_of_sight.append(os.path.realpath(entry.path))


def _name_of(location: str) -> str:
    name = without_secrets(location)
    return storable(name if is_url(location) else os.path.realpath(name))


def fixed_part(name: str) -> str:
    """The folder in which a glob looks; any other name as it is."""
    fixed = name[: min((name.index(c) for c in "*?[" if c in name), default=len(name))]
    return name if fixed == name else os.path.dirname(fixed)


def _lose(listing: Listing, location: str, error: Exception) -> None:
    reason = getattr(error, "strerror", None) or scrub(brief(error), location)
    listing.unreachable[_name_of(location)] = f"cannot be read: {reason}"
    listing.out_of_sight.append(fixed_part(_name_of(location)))


def _is_table(path: str) -> bool:
    """Whether a path is, or lies in, one of the folders that psi writes."""
    parts = Path(os.path.realpath(path)).parts
    return any(
        _OUTPUT.fullmatch(part) and Path(*parts[:i], OUTPUT_MARKER).exists()
        for i, part in enumerate(parts)
    )


def _local(location: str, listing: Listing, out: str | None) -> Iterator[Origin]:
    location = os.path.expanduser(location)
    is_pattern = glob.has_magic(location) and not os.path.lexists(location)
    paths = glob.glob(location, recursive=True) if is_pattern else [location]
    seen: set[str] = set()
    for path in paths:
        if is_pattern and _is_table(path):
            continue
        if is_folder := os.path.isdir(path):
            files, named = list(_walk(path, listing, seen, out)), False
        else:
            files, named = [path], not is_pattern or "*" not in os.path.splitext(location)[1]
        for file in files:
            try:
                yield _local_file(file, named, listing.is_known, in_real_folder=is_folder)
            except (OSError, BadInput) as error:
                _lose(listing, file, error)


def _remote_file(url: str, label: str, size: int | None, mark: object, named: bool) -> Origin:
    stamp = f"{size}-{mark}" if mark else uuid.uuid4().hex
    size = UNKNOWN_SIZE if size is None else size
    return Origin(without_secrets(url), url, label, size, stamp, named)


def _on_web(url: str, is_known: IsKnown) -> Origin:
    label = without_secrets(url).partition("?")[0]
    if _OPTIMADE.search(urlsplit(url).path) and not is_known(label):
        # It is read at each run, as no ETag covers all of a query's pages.
        return replace(_remote_file(url, label, None, None, True), may_be_api=True)
    from psi_pipeline.readers.sources.web import describe  # slow to load

    return _remote_file(url, label, *describe(url), named=True)


def _in_store(location: str, listing: Listing) -> Iterator[Origin]:
    fs, path = file_system(location)
    found: dict[str, dict[str, Any]]
    if glob.has_magic(path):
        found, named = matching(fs, path) if is_s3(location) else fs.glob(path, detail=True), False
    elif (info := fs.info(path))["type"] == "directory":
        found, named = fs.find(path, detail=True), False
    else:
        found, named = {path: info}, True
    root = re.split(r"[^/]*[*?[]", path)[0]
    outputs = [p.removesuffix(OUTPUT_MARKER) for p in found if p.endswith(OUTPUT_MARKER)]
    prefix = location[: location.rindex(path)] if path in location else None

    def origin_of(file: str, info: dict[str, Any]) -> Origin:
        url = fs.unstrip_protocol(file) if prefix is None else prefix + file
        mark = next(filter(None, map(info.get, ("ETag", "etag", "generation", "mtime"))), None)
        return _remote_file(url, without_secrets(url), info.get("size"), mark, named)

    for file, info in found.items():
        tops = (file.removeprefix(out).partition("/")[0] for out in outputs if file.startswith(out))
        if info["type"] == "directory" or any(map(_OUTPUT.fullmatch, tops)):
            continue
        origin = origin_of(file, info)
        if not named and is_hidden(file.removeprefix(root)):
            listing.passed_over[origin.name] = HIDDEN
        elif is_stop_times(file):
            beside = fs.ls(posixpath.dirname(file), detail=True)
            yield origin.with_companions(
                origin_of(each["name"], each) for each in beside if is_companion(each["name"], file)
            )
        else:
            yield origin


def _remote(location: str, listing: Listing) -> list[Origin]:
    if is_web(location):
        return [_on_web(location, listing.is_known)]
    return ride_out(location, lambda: list(_in_store(location, listing)))


def _database(location: str, table: str | None, query: str | None) -> Origin:
    name = database_name(location, table, query)
    return Origin(name, location, name, UNKNOWN_SIZE, uuid.uuid4().hex, True, table, query)


def list_origins(
    inputs: Sequence[str],
    is_known: IsKnown,
    out: str | None = None,
    table: str | None = None,
    query: str | None = None,
) -> Listing:
    forget_outages()
    listing, origins = Listing(is_known), dict[str, Origin]()
    for location in sorted(set(inputs)):
        location = location.removeprefix("file://")
        if (table or query) and not is_url(location) and suffix_of(location) in SQLITE_SUFFIXES:
            location = f"sqlite:///{location}"
        lost_before = len(listing.unreachable)
        try:
            if is_database(location):
                found = [_database(location, table, query)]
            elif is_url(location):
                found = _remote(location, listing)
            else:
                found = list(_local(location, listing, out))
            if not found and len(listing.unreachable) == lost_before:
                raise BadInput(NOTHING_KNOWN)
        except UsageError:
            raise
        except FileNotFoundError:
            _lose(listing, location, BadInput("No such file or directory"))
            continue
        except Exception as error:  # each file system and driver has exceptions of its own
            _lose(listing, location, error)
            continue
        if found and not any(origin.named or is_known(origin.label) for origin in found):
            listing.doubtful[_name_of(location)] = [origin.name for origin in found]
        for origin in found:
            if origin.name not in origins or origin.named:
                origins[origin.name] = origin
    results = (
        o for o in origins.values() if o.size and o.label.rpartition("/")[2][:7] == "CONTCAR"
    )
    folders = {os.path.dirname(origin.name) for origin in results}
    feeds = Feeds(origins)
    for name, origin in sorted(origins.items()):
        if folders and os.path.dirname(name) in folders:
            origin = replace(origin, has_result_beside=True)
        if not feeds.own(name):
            is_beside = feeds.may_own(name) and not origin.named
            listing.origins.append(replace(origin, has_feed_beside=True) if is_beside else origin)
    return listing
