"""The kernel decorators: numba compilation, cached once for all of a user's processes.

Two speed-ups lean on numba's internals (docs/benchmarks.md has their worth). Each is skipped
where numba lacks what it needs, which leaves plain `njit`.
"""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Array = NDArray[Any]  # where the code serves several types
Function = TypeVar("Function", bound=Callable[..., Any])

_ANNOUNCE_EVERY_SECONDS = 180


@cache
def _cache_root() -> Path:
    """The first writable cache folder. Never the package's own, which may be read-only."""
    user = getattr(os, "getuid", lambda: 0)()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("PSI_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    shared_tmp = Path(tempfile.gettempdir(), f"psi-pipeline-{user}")
    for folder in (*([Path(chosen)] if chosen else []), Path(home, "psi-pipeline"), shared_tmp):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that someone else made in /tmp is not used.
            if folder == shared_tmp and folder.stat().st_uid != user:
                continue
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="psi-pipeline-"))


@cache
def _module_digest(name: str) -> str:
    """Covers a module and the kernel modules it imports; numba alone misses changes in those."""
    module = sys.modules[name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for shared in ("kernels.py", "limits.py"):  # numba freezes their values into the code
        digest.update(Path(__file__).with_name(shared).read_bytes())
    imported = {v.psi_module for v in vars(module).values() if isinstance(v, _Kernel)} - {name}
    for other in sorted(imported):
        digest.update(_module_digest(other).encode())
    return digest.hexdigest()[:16]


@contextmanager
def _one_process_at_a_time() -> Iterator[None]:
    """Workers wait here while one of them compiles, and then load its result."""
    with global_compiler_lock, open(_cache_root() / "lock", "a") as handle:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


class _Announcer(event.Listener):
    """Explains the pause, once for all the processes that share it."""

    def on_start(self, _event: Any) -> None:
        marker = _cache_root() / "announced"
        if not marker.exists() or time.time() - marker.stat().st_mtime > _ANNOUNCE_EVERY_SECONDS:
            marker.touch()
            print(
                "Compiling kernels, once for this installation (up to a minute).", file=sys.stderr
            )

    def on_end(self, _event: Any) -> None:
        pass


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that the installed numba has."""
    known = getattr(numba.core.cpu, "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


class _Kernel:
    """A function compiled twice over: bare for other kernels, and wrapped and cached for Python."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        update_wrapper(self, function)
        self._function, self.psi_module = function, function.__module__
        self._options = {"error_model": "numpy", **_if_known(no_cfunc_wrapper=True, _nrt=allocates)}
        self._outer: Any = None

    @cached_property
    def _inner(self) -> Any:
        options = self._options | _if_known(no_cpython_wrapper=True)
        return numba.njit(**options)(self._function)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._inner)

    def _load_or_compile(self, arguments: tuple[Any, ...]) -> Any:
        with _one_process_at_a_time(), event.install_listener("numba:compile", _Announcer()):
            users_folder = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(_cache_root() / _module_digest(self.psi_module))
            try:
                dispatcher = numba.njit(cache=True, nogil=True, **self._options)(self._function)
            finally:
                numba.config.CACHE_DIR = users_folder
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        if self._outer is None:
            self._outer = self._load_or_compile(arguments)
        return self._outer(*arguments)


def kernel(function: Function) -> Function:
    """Compile on first use. Pass writable, C-contiguous arrays, so that one version serves."""
    return cast(Function, _Kernel(function, allocates=True))


def leaf(function: Function) -> Function:
    """A kernel that makes and returns no array, and calls only other leaves.

    It is compiled without reference counting, which otherwise costs more than small loops do.
    """
    return cast(Function, _Kernel(function, allocates=False))


@intrinsic
def borrowed(_context: Any, value: Any) -> Any:
    """In a kernel: an array, or a tuple of them, whose views cost no reference counting.

    For a kernel's own arguments, which outlive the call. Never return the result to Python.
    """

    def strip(target: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = target.make_array(kind)(target, builder, item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for i, member in enumerate(kind):
            stripped = strip(target, builder, member, builder.extract_value(item, i))
            item = builder.insert_value(item, stripped, i)
        return item

    def generate(target: Any, builder: Any, _signature: Any, args: Any) -> Any:
        try:
            return strip(target, builder, value, args[0])
        except (AttributeError, KeyError):  # another layout of arrays: count as usual
            target.nrt.incref(builder, value, args[0])
            return args[0]

    return value(value), generate
