"""Lists and dicts in a table's cells: JSON, or Python's repr, as pandas' `to_csv` writes them."""

import ast
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import orjson

from psi_pipeline.errors import BadInput

_LONGEST_REPR = 10**7  # characters; a syntax tree takes a hundred times as many bytes
_NAMED = {"nan": float("nan"), "inf": float("inf"), "True_": True, "False_": False}
_WRAPPERS = ("array", "float", "int", "uint", "str_", "bool")  # as in np.float64(0.5)


def _name(node: ast.expr) -> str:
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def _value(node: ast.expr | None) -> Any:
    """Nothing is run. Any other object, such as a date, is `...`, which passes for no number."""
    match node:
        case ast.Constant(value):
            return value
        case ast.List(items) | ast.Tuple(items):
            return [_value(item) for item in items]
        case ast.Dict(keys, values):
            return {_value(key): _value(value) for key, value in zip(keys, values)}
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand)
        case ast.Call(function, [argument]) if _name(function).startswith(_WRAPPERS):
            return _value(argument)
        case ast.Name() | ast.Attribute():
            return _NAMED.get(_name(node), ...)
    return ...


def quick_json(text: str | bytes) -> Any:
    """As `json.loads`, but raises ValueError for NaN and lone surrogates. See `require_exact`."""
    return orjson.loads(text)


def require_exact(values: Iterable[Any]) -> None:
    """`quick_json` makes a float of an integer beyond 64 bits, which would garble an id."""
    for value in values:
        if type(value) is float and abs(value) >= 2.0**63:
            raise ValueError("it may have been rounded")


def read_literal(text: str, complaint: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    failures = (ValueError, TypeError, SyntaxError, MemoryError, RecursionError)
    with suppress(*failures), warnings.catch_warnings(action="ignore"):  # of odd escapes
        value = _value(ast.parse(text.strip()[:_LONGEST_REPR], mode="eval").body)
        if value is not ...:
            return value
    raise BadInput(complaint)
