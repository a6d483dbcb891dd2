"""The `kernel` decorator: numba compilation, cached once for all of a user's processes."""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_ANNOUNCE_EVERY_SECONDS = 180
_lock_depth = 0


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
    imported = {getattr(value, "psi_module", name) for value in vars(module).values()} - {name}
    for other in sorted(imported):
        digest.update(_module_digest(other).encode())
    return digest.hexdigest()[:16]


@contextmanager
def _one_process_at_a_time() -> Iterator[None]:
    """Workers wait here while one of them compiles, and then load its result."""
    global _lock_depth
    with global_compiler_lock, open(_cache_root() / "lock", "a") as handle:
        if _lock_depth == 0 and sys.platform != "win32":
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX)
        _lock_depth += 1
        try:
            yield
        finally:
            _lock_depth -= 1


def _announce() -> None:
    marker = _cache_root() / "announced"
    if not marker.exists() or time.time() - marker.stat().st_mtime > _ANNOUNCE_EVERY_SECONDS:
        marker.touch()
        print("Compiling kernels, once for this installation (up to a minute).", file=sys.stderr)


def kernel(function: Function) -> Function:
    """Compile on first use. Pass writable, C-contiguous arrays, so that one version serves."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / _module_digest(function.__module__))
    try:
        dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(
            function
        )
    finally:
        numba.config.CACHE_DIR = users_folder
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    load_or_compile, compile_anew = dispatcher.compile, dispatcher._compiler.compile
    get_call_template = dispatcher.get_call_template

    def locked(signature: Any) -> Any:
        with _one_process_at_a_time():
            return load_or_compile(signature)

    def announced(*signature: Any) -> Any:
        _announce()
        return compile_anew(*signature)

    def without_literals(args: Any, keywords: Any) -> Any:
        # Otherwise numba compiles a callee again for each constant that it is passed.
        return get_call_template(tuple(numba.types.unliteral(arg) for arg in args), keywords)

    dispatcher.compile = locked
    dispatcher._compiler.compile = announced
    dispatcher.get_call_template = without_literals
    dispatcher.psi_module = function.__module__
    return cast(Function, dispatcher)
