"""A folder on a local disk or an object store, in which every file appears whole or not at all."""

import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from psi_pipeline.readers.sources.urls import is_url, without_secrets

PRIVATE = "_psi"
WORK = f"{PRIVATE}/work"  # a run's intermediate files, kept until it has published
STATE = f"{PRIVATE}/state"  # what later runs need


class Folder:
    """Files are named by their path within the folder.

    A `fence` is called before each change, and raises to forbid it.
    """

    def __init__(
        self,
        location: str | os.PathLike[str],
        fence: Callable[["Folder"], None] | None = None,
        is_patient: bool = True,
    ) -> None:
        self._fence, self._is_patient = fence, is_patient
        location = os.fspath(location).removeprefix("file://")
        self.is_local = not is_url(location)
        self.location = (
            os.path.realpath(os.path.expanduser(location))
            if self.is_local
            else location.rstrip("/")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.location, self._fence, self._is_patient)

    def __str__(self) -> str:
        return without_secrets(self.location)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    def impatient(self) -> "Folder":
        """The same folder, for tidying up: it does not wait for an outage to end."""
        return Folder(self.location, self._fence, is_patient=False)

    def _before_change(self) -> None:
        if self._fence:
            self._fence(self)

    @cached_property
    def fs(self) -> Any:
        """The fsspec file system; None on a local disk."""
        if self.is_local:
            return None
        from psi_pipeline.store.remote import RemoteStore  # fsspec is slow to load

        return RemoteStore(self.location, self._before_change, self._is_patient)

    def path(self, name: str) -> str:
        return f"{self.location if self.is_local else self.fs.root}/{name}"

    def modified(self, name: str) -> float:
        """In seconds, by the store's clock."""
        if self.is_local:
            return os.path.getmtime(self.path(name))
        return self.fs.modified(self.path(name)).timestamp()

    def exists(self, name: str) -> bool:
        return (os.path if self.is_local else self.fs).exists(self.path(name))

    def names(self, folder: str) -> list[str]:
        try:
            paths = (
                os.listdir(self.path(folder))
                if self.is_local
                else self.fs.ls(self.path(folder), False)
            )
        except FileNotFoundError:
            return []
        return sorted(f"{folder}/{path.rpartition('/')[2]}" for path in paths)

    def read(self, name: str) -> bytes:
        if not self.is_local:
            return self.fs.cat_file(self.path(name))
        with open(self.path(name), "rb") as file:
            return file.read()

    def open(self, name: str) -> Any:
        """For random access; mapped into memory where it can be."""
        if self.is_local:
            return pa.memory_map(self.path(name))
        return self.fs.open(self.path(name), "rb")

    @contextmanager
    def writing(self, name: str) -> Iterator[Any]:
        if not self.is_local:
            buffer = pa.BufferOutputStream()
            yield buffer
            self.fs.pipe_file(self.path(name), buffer.getvalue().to_pybytes())
            return
        partial = self.path(f"{WORK}/{uuid.uuid4().hex}.partial")
        os.makedirs(self.path(WORK), exist_ok=True)
        try:
            with pa.output_stream(partial, compression=None, buffer_size=2**20) as file:
                yield file
            self._before_change()
            os.makedirs(os.path.dirname(self.path(name)), exist_ok=True)
            os.replace(partial, self.path(name))
        except BaseException:
            with suppress(OSError):
                os.remove(partial)
            raise
        if name.startswith(STATE) or name.endswith(".parquet"):
            # Publishing must wait for the disk; a head start lets that overlap other work.
            threading.Thread(target=self._flush_early, args=(name,), daemon=True).start()

    def _flush_early(self, name: str) -> None:
        with suppress(OSError):
            if os.path.getsize(self.path(name)) > 2**20:
                self.flush([name])

    def write(self, name: str, data: bytes) -> None:
        with self.writing(name) as file:
            file.write(data)

    def create(self, name: str, data: bytes) -> None:
        """Of several who try, all but one get FileExistsError."""
        if not self.is_local:
            self.fs.pipe_file(self.path(name), data, mode="create")
            return
        os.makedirs(os.path.dirname(self.path(name)), exist_ok=True)
        with open(self.path(name), "xb") as file:
            file.write(data)

    def flush(self, names: list[str]) -> None:
        """Make files outlast a power cut. On an object store they already do."""
        for name in names if self.is_local and os.name == "posix" else ():
            handle = os.open(self.path(name), os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)

    def put_in_place(self, staged: str, name: str) -> None:
        """One atomic step, and harmless to repeat."""
        if not self.is_local:
            self.fs.cp_file(self.path(staged), self.path(name))
        elif self.exists(staged):
            self._before_change()
            os.makedirs(os.path.dirname(self.path(name)), exist_ok=True)
            os.replace(self.path(staged), self.path(name))

    def remove(self, names: list[str]) -> None:
        if names and not self.is_local:
            self.fs.rm([self.path(name) for name in names])
        for name in names if self.is_local else ():
            self._before_change()
            with suppress(FileNotFoundError):
                os.remove(self.path(name))

    def distrust_work_after_reboot(self) -> None:
        """Intermediate files are not flushed, so a power cut may have left them hollow."""
        boot, marker = Path("/proc/sys/kernel/random/boot_id"), f"{WORK}/boot"
        if self.is_local and boot.exists():
            if not self.exists(marker) or self.read(marker) != boot.read_bytes():
                self.clear_work()
            self.write(marker, boot.read_bytes())

    def clear_work(self) -> None:
        if self.is_local:
            self._before_change()
            shutil.rmtree(self.path(WORK), ignore_errors=True)
        else:
            self.remove(self.names(WORK))
