"""Read a folder that a run may be changing, with no lock and no write.

The manifest changes before anything that it names does. So if it is the same after a read as
before, the read was of one state; if not, the read starts again.
"""

import time
from collections.abc import Callable
from typing import TypeVar

from psi_pipeline.errors import PsiError, StoreError
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Manifest, load

Result = TypeVar("Result")

_TRIES = 8
_PAUSE_SECONDS = 0.1  # times the number of tries so far


class _Committed(Folder):
    """The tables as they will be once the manifest's staged files are all in place."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        super().__init__(folder.location)
        self._staged = {name: file for file, name in manifest.staged}
        self._obsolete = set(manifest.obsolete)

    def path(self, name: str) -> str:
        file = self._staged.get(name)
        return super().path(file if file and self.exists(file) else name)

    def names(self, folder: str) -> list[str]:
        coming = {name for name in self._staged if name.startswith(f"{folder}/")}
        return sorted({*super().names(folder)} - self._obsolete | coming)


def _too_busy(folder: Folder) -> PsiError:
    return PsiError(f"runs changed {folder} each of the {_TRIES} times that it was read; try later")


def read_tables(folder: Folder, read: Callable[[Folder, Manifest], Result]) -> Result:
    """What `read` makes of one state of the tables and state files. It may be called again."""
    for tries in range(_TRIES):
        time.sleep(tries * _PAUSE_SECONDS)
        manifest = load(folder)
        try:
            result = read(_Committed(folder, manifest) if manifest.staged else folder, manifest)
        except StoreError:
            raise
        except Exception:  # files of two states can fail in any way
            may_have_been_moving = manifest.staged and tries < _TRIES - 1
            if load(folder) == manifest and not may_have_been_moving:
                raise
        else:
            if load(folder) == manifest:
                return result
    raise _too_busy(folder)


def read_state(folder: Folder, read: Callable[[Manifest], Result]) -> Result:
    """The same for state files alone. They never change, so only a missing one spoils a read."""
    for _ in range(_TRIES):
        manifest = load(folder)
        try:
            return read(manifest)
        except OSError:
            if load(folder) == manifest:
                raise
    raise _too_busy(folder)
