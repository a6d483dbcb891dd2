"""Open files in place: plain, compressed, remote, or inside zip and tar archives."""

import importlib
import io
import os
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, NamedTuple

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.sources.feeds import Feeds, is_companion, is_stop_times
from psi_pipeline.readers.sources.listing import UNKNOWN_SIZE, Origin
from psi_pipeline.readers.sources.names import archive_kind, is_hidden, unpacked_name
from psi_pipeline.readers.sources.stores import Fetched, fetched_ahead, open_object
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.sources.urls import is_url, is_web

_BUFFER_BYTES = 2**15  # stated, so that `open` need not ask whether the file is a terminal
_DEEPEST = 3  # archives within archives


class TooLarge(BadInput):
    """The whole origin is given up, not just one file in it."""


class NoRecords(BadInput):
    """Perhaps it is being filled anew, so its old records go only with --prune."""


class _Allowance:
    """The bytes that one origin may still unpack to."""

    def __init__(self, packed: int) -> None:
        by_ratio = max(limits.MAX_DOCUMENT_BYTES, packed * limits.MAX_PACKING_RATIO)
        self.left = self.total = min(by_ratio, limits.MAX_UNPACKED_BYTES)

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise TooLarge(f"it unpacks to more than the limit of {self.total:,} bytes")


class _Metered(io.RawIOBase):
    def __init__(self, stream: IO[bytes], allowance: _Allowance) -> None:
        self._stream, self._allowance = stream, allowance

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._allowance.spend(len(data))
        buffer[: len(data)] = data
        return len(data)


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


@dataclass
class Source:
    """One file's contents. `open` may be called once, and before the next source is asked for."""

    name: str
    label: str
    named: bool
    open: Callable[[], Any]  # a context manager that gives a binary stream
    path: str | None = None  # if it is a plain local file
    has_result_beside: bool = False  # a CONTCAR in the same folder
    is_hidden: bool = False  # within its archive
    has_feed_beside: bool = False  # and so it may be a table of that GTFS feed
    companions: Callable[[], Iterable["Source"]] = tuple  # the files that are read with it

    def read(self) -> bytes:
        with self.open() as stream:
            pieces, size = [], 0
            while piece := stream.read(2**16):
                pieces.append(piece)
                size += len(piece)
                if size > limits.MAX_DOCUMENT_BYTES:
                    raise BadInput(
                        f"the file is larger than the limit of {limits.MAX_DOCUMENT_BYTES:,} bytes"
                        " for its format; split it"
                    )
        return b"".join(pieces)

    @contextmanager
    def peeked(self, size: int) -> Iterator[tuple[bytes, "Source"]]:
        """Its first bytes, and a source that can still be read from its start."""
        with self.open() as stream:
            head = stream.read(size)
            if self.path:
                yield head, self
            else:
                rejoined = io.BufferedReader(_Rejoined(head, stream))
                yield head, replace(self, open=lambda: rejoined)

    @contextmanager
    def local_path(self) -> Iterator[str]:
        """For libraries that need a file; unpacks to a temporary one if it must."""
        if self.path:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="psi-") as folder:
            path = os.path.join(folder, unpacked_name(self.label)[0].name[-200:])
            with self.open() as stream, open(path, "wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path


def _source(
    name: str, label: str, named: bool, open_raw: Callable[[], Any], allowance: _Allowance | None
) -> Source:
    """`allowance` is None for bytes that are stored as they are read."""
    codec = unpacked_name(label)[1]
    if not codec and not allowance:
        return Source(name, label, named, open_raw)

    @contextmanager
    def unpacked() -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            stream = stack.enter_context(open_raw())
            if codec:
                stream = stack.enter_context(importlib.import_module(codec).open(stream))
            yield io.BufferedReader(_Metered(stream, allowance)) if allowance else stream

    return Source(name, label, named, unpacked)


class _Member(NamedTuple):
    name: str
    open: Callable[[], Any]


def _member(name: str, open_member: Callable[[], Any]) -> _Member:
    return _Member(storable(name.replace("\\", "/")).removeprefix("./"), open_member)


def _tar_members(archive: Source) -> Iterator[_Member]:
    with archive.open() as stream, tarfile.open(fileobj=stream, mode="r|") as tape:
        for member in tape:
            if member.isfile():
                yield _member(member.name, partial(tape.extractfile, member))
        # tarfile takes a cut-off archive for a finished one; a whole one ends in zeros.
        if tape.fileobj.tell() < tape.offset + tarfile.BLOCKSIZE:  # type: ignore[union-attr]
            raise BadInput("the archive is cut short")


@contextmanager
def _members(archive: Source) -> Iterator[tuple[Callable[[], Iterable[_Member]], Feeds]]:
    """A way to go through its members, and the feeds among them, which only a zip lists at once.

    Regular files only: links in an archive are never followed, and nothing is extracted.
    """
    if archive_kind(archive.label) != "zip":
        yield partial(_tar_members, archive), Feeds(())
        return
    with archive.local_path() as path, zipfile.ZipFile(path) as bundle:
        members = [
            _member(info.filename, partial(bundle.open, info))
            for info in sorted(bundle.infolist(), key=lambda info: info.filename)
            if not info.is_dir() and info.external_attr >> 28 != 0o12
        ]
        yield lambda: members, Feeds(member.name for member in members)


def _expand(source: Source, allowance: _Allowance, depth: int) -> Iterator[Source]:
    if not archive_kind(source.label):
        yield source
        return
    if depth == _DEEPEST:
        raise BadInput(f"archives are nested more than {_DEEPEST} deep")

    def source_of(member: _Member) -> Source:
        return _source(f"{source.name}/{member.name}", member.name, False, member.open, allowance)

    def companions_of(name: str) -> Iterator[Source]:
        return (source_of(other) for other in members() if is_companion(other.name, name))

    with _members(source) as (members, feeds):
        for member in members():
            if feeds.own(member.name):
                continue
            found = source_of(member)
            found.is_hidden = is_hidden(member.name)
            found.has_feed_beside = feeds.may_own(member.name)
            if is_stop_times(member.name):
                found.companions = partial(companions_of, member.name)
            yield from [found] if found.is_hidden else _expand(found, allowance, depth + 1)


def _open_raw(origin: Origin, fetched: Fetched | None) -> Any:
    if not is_url(origin.location):
        return open(origin.location, "rb", _BUFFER_BYTES)
    if is_web(origin.location):
        return _download(origin)
    if fetched and (contents := fetched.result()) is not None:
        return io.BytesIO(contents)
    return open_object(origin.location)


@contextmanager
def _download(origin: Origin) -> Iterator[IO[bytes]]:
    from psi_pipeline.readers.sources.web import download  # slow to load

    size = None if origin.size == UNKNOWN_SIZE else origin.size
    is_gzip = unpacked_name(origin.label)[1] == "gzip"
    with download(origin.location, size, is_gzip) as downloaded:
        yield downloaded.stream


def _file_sources(origin: Origin, open_raw: Callable[[], Any]) -> Iterator[Source]:
    allowance = _Allowance(origin.size)
    plain = not is_url(origin.location) and not unpacked_name(origin.label)[1]
    plain = plain and archive_kind(origin.label) != "tar"
    source = _source(
        origin.name, origin.label, origin.named, open_raw, None if plain else allowance
    )
    source.path = origin.location if plain else None
    source.has_result_beside = origin.has_result_beside
    source.has_feed_beside = origin.has_feed_beside
    source.companions = lambda: (each for other in origin.companions for each in sources_of(other))
    return _expand(source, allowance, 0)


def _api_sources(origin: Origin) -> Iterator[Source]:
    """A listing that broke off gives what it has, and then fails."""
    from psi_pipeline.readers.sources import optimade_api, web  # slow to load

    is_gzip = unpacked_name(origin.label)[1] == "gzip"
    with web.download(origin.location, is_gzip=is_gzip, accepts_gzip=True) as downloaded:
        if not (query := optimade_api.Query.at(origin.location, downloaded)):
            yield from _file_sources(origin, lambda: nullcontext(downloaded.stream))
            return
    with web.scratch_file() as lines:
        failure = query.save(lines)
        lines.seek(0)
        if query.count:
            as_file = replace(origin, label="structures.jsonl")
            yield from _file_sources(as_file, lambda: nullcontext(lines))
    if failure or not query.count:
        raise failure or NoRecords("the server has no structure that fits the query")


def sources_of(origin: Origin, fetched: Fetched | None = None) -> Iterator[Source]:
    """The file itself, or an archive's members. `fetched` is from `with_contents`."""
    if origin.may_be_api:
        return _api_sources(origin)
    return _file_sources(origin, partial(_open_raw, origin, fetched))


def with_contents(origins: Sequence[Origin]) -> Iterator[tuple[Origin, Fetched | None]]:
    """Small objects in S3 are fetched several at a time, while those before them are read."""
    return zip(origins, fetched_ahead((origin.location, origin.size) for origin in origins))
