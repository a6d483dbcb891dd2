"""The kernel decorators: numba compilation, cached once for all of a user's processes."""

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
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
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


def _announce() -> None:
    marker = _cache_root() / "announced"
    if not marker.exists() or time.time() - marker.stat().st_mtime > _ANNOUNCE_EVERY_SECONDS:
        marker.touch()
        print("Compiling kernels, once for this installation (up to a minute).", file=sys.stderr)


class _Kernel:
    """A function compiled twice over: bare for other kernels, and wrapped and cached for Python.

    Leaving the wrappers and cache files off inner kernels saves a third of the compile time.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        update_wrapper(self, function)
        self._function, self.psi_module = function, function.__module__
        self._options = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}

    @cached_property
    def _inner(self) -> Any:
        dispatcher = numba.njit(no_cpython_wrapper=True, **self._options)(self._function)
        find = dispatcher.get_call_template
        # Otherwise numba compiles a callee again for each constant that it is passed.
        dispatcher.get_call_template = lambda args, keywords: find(
            tuple(map(numba.types.unliteral, args)), keywords
        )
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._inner)

    @cached_property
    def _outer(self) -> Any:
        with global_compiler_lock:
            users_folder = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(_cache_root() / _module_digest(self.psi_module))
            try:
                dispatcher = numba.njit(cache=True, nogil=True, **self._options)(self._function)
            finally:
                numba.config.CACHE_DIR = users_folder
        load_or_compile, compile_anew = dispatcher.compile, dispatcher._compiler.compile

        def locked(signature: Any) -> Any:
            with _one_process_at_a_time():
                return load_or_compile(signature)

        def announced(*signature: Any) -> Any:
            _announce()
            return compile_anew(*signature)

        dispatcher.compile, dispatcher._compiler.compile = locked, announced
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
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

    return value(value), lambda target, builder, _, args: strip(target, builder, value, args[0])
