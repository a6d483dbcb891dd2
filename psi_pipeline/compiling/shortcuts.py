"""Less work for numba's compiler. All of it leans on internals: see `are_available`.

Left alone, numba optimises each kernel and makes machine code of it, and does both again in every
caller, at every level. Here that happens once, in the kernel that Python calls.
"""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils, codegen, compiler, registry
from numba.extending import intrinsic

Types = tuple[Any, ...]  # numba's, of a kernel's arguments

_TESTED_NUMBA = (0, 68)
_ENVIRONMENT, _WRAPPER = "_ZN08NumbaEnv", "_ZN7cpython"  # how numba's symbols begin


def are_available() -> bool:
    """If not, kernels are compiled by plain `njit`, to the same results."""
    return numba.version_info.short == _TESTED_NUMBA and not os.environ.get("PSI_PLAIN_NUMBA")


def if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that the installed numba has."""
    known = getattr(numba.core.cpu, "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def _compiler_with(library: type) -> type:
    class Compiler(compiler.Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            state = self.state
            state.library = library(state.targetctx.codegen(), function.__qualname__)
            state.library.enable_object_caching()
            return super().compile_extra(function)

    return Compiler


def inner_dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A kernel that is only ever copied into its callers."""
    options = options | if_known(no_cpython_wrapper=True)
    if not are_available():
        return numba.njit(**options)(function)

    class Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
        _final_module: Any

        def _optimize_final_module(self) -> None:
            """Left to the caller that Python calls."""

        def _finalize_final_module(self) -> None:
            """Makes machine code of nothing but the variables that numba is about to set."""
            whole = self._final_module
            variables = [str(v) for v in whole.global_variables if v.name.startswith(_ENVIRONMENT)]
            empty = str(self._codegen._create_empty_module(self.name))
            self._final_module = llvm.parse_assembly("\n".join([empty, *variables]))
            super()._finalize_final_module()
            self._final_module = whole

    dispatcher = numba.njit(pipeline_class=_compiler_with(Unfinished), **options)(function)
    template_for = dispatcher.get_call_template
    # Or it is compiled again for each constant that it is called with.
    dispatcher.get_call_template = lambda types, keywords: template_for(
        tuple(map(numba.types.unliteral, types)), keywords
    )
    return dispatcher


def outer_dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A cached kernel that Python can call."""
    if not are_available():
        return numba.njit(cache=True, nogil=True, **options)(function)

    class PlainlyWrapped(codegen.JITCodeLibrary):  # type: ignore[misc]
        def add_ir_module(self, module: Any) -> None:
            """The code that unpacks Python's arguments is long, and gains nothing by optimising."""
            for each in module.functions:
                if each.name.startswith(_WRAPPER):
                    each.attributes.add("noinline")
                    each.attributes.add("optnone")
            super().add_ir_module(module)

    pipeline = _compiler_with(PlainlyWrapped)
    return numba.njit(cache=True, nogil=True, pipeline_class=pipeline, **options)(function)


def export(name: str, compiled: Any) -> str:
    """Names a kernel's machine code. numba's own name for it differs between processes."""
    types = hashlib.sha256(str(compiled.signature).encode()).hexdigest()[:16]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)
    llvm.add_symbol(symbol := f"{name}.{types}", address)
    return symbol


def external_call(linker: Callable[[Types], Callable[[], tuple[str, Any]]]) -> Any:
    """numba's type for a function that calls machine code outside the caller's own.

    `linker(types)()` loads that code, and gives its exported name and its signature. It is
    pickled with each cached caller, and called again before that is loaded.
    """

    def call(_context: Any, *types: Any) -> Any:
        link = linker(tuple(map(numba.types.unliteral, types)))
        symbol, signature = link()

        def generate(target: Any, builder: Any, _signature: Any, packed: Any) -> Any:
            target.active_code_library._reload_init.add(link)
            convention, returns = target.call_conv, signature.return_type
            kind = convention.get_function_type(returns, signature.args)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            values = cgutils.unpack_tuple(builder, packed[0])
            status, result = convention.call_function(
                builder, callee, returns, signature.args, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(numba.types.StarArgTuple.from_types(signature.args)), generate

    declared, typing = intrinsic(call), registry.cpu_target.typing_context
    typing.refresh()
    return typing.resolve_value_type(declared)
