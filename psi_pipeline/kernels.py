"""The kernel decorators: numba compilation, cached once for all of a user's processes.

Some speed-ups, here and in `compiling/shortcuts.py`, lean on numba's internals
(docs/benchmarks.md has their worth). Each is skipped where numba lacks what it needs, which leaves
plain `njit`.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

from psi_pipeline.compiling import shortcuts
from psi_pipeline.compiling.cache import announce, cache_root, locked
from psi_pipeline.compiling.crew import compile_ahead
from psi_pipeline.compiling.shortcuts import Types

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Array = NDArray[Any]  # where the code serves several types
Function = TypeVar("Function", bound=Callable[..., Any])

# Every kernel's code depends on these. numba freezes the values in limits.py into it.
_SHARED_FILES = ("kernels.py", "limits.py", "compiling/shortcuts.py")


@cache
def _module_digest(name: str) -> str:
    """Covers a module and the kernel modules it imports; numba alone misses changes in those."""
    module = sys.modules[name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    digest.update(bytes([shortcuts.are_available()]))
    for shared in _SHARED_FILES:
        digest.update((Path(__file__).parent / shared).read_bytes())
    imported = {v.psi_module for v in vars(module).values() if isinstance(v, _Kernel)} - {name}
    for other in sorted(imported):
        digest.update(_module_digest(other).encode())
    return digest.hexdigest()[:16]


class _NotCached(Exception):
    pass


class _OnlyLoading(event.Listener):
    """Stops a dispatcher that is about to compile."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            raise _NotCached

    def on_end(self, _event: Any) -> None:
        pass


class _Kernel:
    """A function compiled twice over: bare for other kernels, and wrapped and cached for Python."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        update_wrapper(self, function)
        self._function, self.psi_module = function, function.__module__
        self._name = f"{function.__module__}.{function.__name__}"
        undocumented = shortcuts.if_known(no_cfunc_wrapper=True, _nrt=allocates)
        self._options = {"error_model": "numpy", **undocumented}
        self._is_loaded = False

    @cached_property
    def _inner(self) -> Any:
        return shortcuts.inner_dispatcher(self._function, self._options)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._inner)

    @cached_property
    def _outer(self) -> Any:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(cache_root() / _module_digest(self.psi_module))
        try:
            return shortcuts.outer_dispatcher(self._function, self._options)
        finally:
            numba.config.CACHE_DIR = users_folder

    def _load(self, types: Types) -> bool:
        with (
            suppress(_NotCached),
            event.install_listener("numba:compile", _OnlyLoading(self._outer)),
        ):
            self._outer.compile(types)
        return types in self._outer.overloads

    def _compile(self, types: Types) -> None:
        """Or load what another process has compiled while this one waited.

        A caller is locked before its callees, so no two processes wait for each other.
        """
        with locked(self._name):
            if not self._load(types):
                announce()
                self._outer.compile(types)

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_loaded:
            types = tuple(map(numba.typeof, arguments))
            with global_compiler_lock:
                if not self._load(types):
                    compile_ahead(self.psi_module)
                    self._compile(types)
            self._is_loaded = True
        return self._outer(*arguments)


@dataclass(frozen=True)
class _Link:
    """Makes a standalone kernel ready for the kernels that call it."""

    module: str
    name: str
    types: Types

    def __call__(self) -> tuple[str, Any]:
        callee: _Kernel = getattr(import_module(self.module), self.name)
        if not callee._load(self.types):
            callee._compile(self.types)
        compiled = callee._outer.overloads[self.types]
        return shortcuts.export(callee._name, compiled), compiled.signature


class _Standalone(_Kernel):
    @cached_property
    def _call_type(self) -> Any:
        return shortcuts.external_call(partial(_Link, self.psi_module, self._function.__name__))

    @property
    def _numba_type_(self) -> Any:
        if not shortcuts.are_available():
            return super()._numba_type_
        return self._call_type


def kernel(function: Function) -> Function:
    """Compile on first use. Pass writable, C-contiguous arrays, so that one version serves."""
    return cast(Function, _Kernel(function, allocates=True))


def standalone(function: Function) -> Function:
    """A large kernel whose one compiled copy serves Python and all other kernels.

    It is never inlined, and can be compiled beside its callers. Define it at the top of a module,
    and pass all its arguments by position.
    """
    return cast(Function, _Standalone(function, allocates=True))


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
