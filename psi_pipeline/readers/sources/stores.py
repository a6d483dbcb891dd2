"""Files in S3 and the other stores that fsspec knows."""

import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any

from psi_pipeline.readers.sources.outages import Unreachable, ride_out
from psi_pipeline.readers.sources.urls import is_s3

_SMALL_BYTES = 2**20  # an object up to this size is fetched ahead of its turn
_THREADS = 10  # as many as a client has connections
_AHEAD = 32  # objects, which bounds the memory
_BLOCK_BYTES = 16 * 2**20


def file_system(location: str) -> tuple[Any, str]:
    """With the path in it. A process has one S3 client, as each takes 0.2 s to make.

    Other file systems may hold a connection or an archive's index, which would go stale.
    """
    import fsspec

    options = {"use_listings_cache": False} if is_s3(location) else {"skip_instance_cache": True}
    return fsspec.core.url_to_fs(location, **options)


def matching(fs: Any, pattern: str) -> dict[str, dict[str, Any]]:
    """S3's objects that fit a glob. fsspec's own takes a folder that fails for an empty one."""
    from fsspec.utils import glob_translate

    folder = re.split(r"[^/]*[*?[]", pattern)[0]
    is_deep = re.search(r"/|\*\*", pattern.removeprefix(folder))
    listed = fs.find(folder, detail=True).values() if is_deep else fs.ls(folder, detail=True)
    fits = re.compile(glob_translate(pattern)).match
    return {info["name"]: info for info in listed if fits(info["name"])}


class _Patient(io.RawIOBase):
    """s3fs holds each block to the object's ETag, so a read can be repeated."""

    def __init__(self, location: str, file: IO[bytes]) -> None:
        self._location, self._file = location, file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        from s3fs.utils import FileExpired

        start = self._file.tell()

        def read() -> bytes:
            self._file.seek(start)
            try:
                return self._file.read(len(buffer))
            except FileExpired:
                raise Unreachable("it was replaced while it was being read") from None

        data = ride_out(self._location, read)
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def open_object(location: str) -> Iterator[IO[bytes]]:
    fs, path = file_system(location)
    options = {"block_size": _BLOCK_BYTES} if is_s3(location) else {}
    with ride_out(location, lambda: fs.open(path, "rb", **options)) as file:
        yield io.BufferedReader(_Patient(location, file), 2**16) if is_s3(location) else file


def _fetch(location: str, size: int) -> bytes | None:
    """In one request. None if it has grown since it was listed."""
    fs, path = file_system(location)
    data = ride_out(location, lambda: fs.cat_file(path, start=0, end=size + 1))
    return data if len(data) <= size else None


Fetched = Future[bytes | None]


def fetched_ahead(files: Iterable[tuple[str, int]]) -> Iterator[Fetched | None]:
    """For each location and size, in order: a small S3 object's contents, and None for others."""
    pool, waiting = ThreadPoolExecutor(_THREADS), deque[Fetched | None]()
    try:
        for location, size in files:
            is_small = is_s3(location) and 0 < size <= _SMALL_BYTES
            waiting.append(pool.submit(_fetch, location, size) if is_small else None)
            if len(waiting) == _AHEAD:
                yield waiting.popleft()
        yield from waiting
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
