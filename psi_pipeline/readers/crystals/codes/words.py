"""Lines, numbers and species labels, as simulation codes write them."""

import ast
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.entry import Parsed

# For `Format.contents`: a file's start, up to its first word that is not in a comment.
PAST_COMMENTS = rb"\A(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?(?:\s++|[#!][^\n]*+)*+"
_LAST_ACTINIDE = 103
_LONGEST_FORMULA = 100  # characters
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class Line(NamedTuple):
    number: int
    words: list[str]

    def flaw(self, expected: str) -> BadInput:
        return BadInput(f"expected {expected}, not {' '.join(self.words)[:60]!r}", self.number)

    def vector(self, start: int = 0) -> list[float]:
        try:
            x, y, z = map(real, self.words[start : start + 3])
        except ValueError:
            raise self.flaw("three numbers") from None
        return [x, y, z]


def lines_of(text: str, comment_marks: str) -> list[Line]:
    """Those that hold more than a comment."""
    bare = re.sub(f"[{comment_marks}].*", "", text).split("\n")
    return [Line(number, line.split()) for number, line in enumerate(bare, 1) if line.strip()]


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(float(number) | int(number)):
            return float(number)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand)
        case ast.UnaryOp(ast.UAdd(), operand):
            return _value(operand)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return float(_OPERATORS[type(sign)](_value(left), _value(right)))
    raise ValueError


def real(word: str) -> float:
    """A Fortran number such as `1.d-3`, or arithmetic such as `1/3` or `3^(-1/2)`."""
    plain = word.lower().replace("d", "e")
    try:
        return float(plain)
    except ValueError:
        pass
    try:
        if len(plain) <= _LONGEST_FORMULA and re.fullmatch(r"(?:[-+*/^()\d.]|e[-+]?\d)+", plain):
            return _value(ast.parse(plain.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ArithmeticError, TypeError, ValueError):
        pass
    raise BadInput(f"{word[:30]!r} is not a number")


def letters_of(label: str) -> str:
    return re.split("[^A-Za-z]", label, maxsplit=1)[0]


def element_in(label: str) -> str | None:
    """`Fe` for `Fe1`, `FE` or `fe_up`. None for `Ow`, and for the groups `NH4` and `CN`."""
    letters = letters_of(label)
    symbol = letters.capitalize()
    if symbol not in NUMBERS or (NUMBERS[symbol] > _LAST_ACTINIDE and letters != symbol):
        return None
    return {"D": "H", "T": None}.get(symbol, symbol)  # T is more often a tetrahedral site


def element_on(line: Line, label: str) -> str:
    if symbol := element_in(label):
        return symbol
    raise BadInput(f"the species {label[:20]!r} does not name an element", line.number)


def fractions(cell: Floats, cartesian: Floats) -> Floats:
    """Fractional input also comes this way, as it does through ASE: stored digests depend on it."""
    return cartesian @ np.linalg.inv(cell)


def crystal(cell: Floats, cartesian: Sequence[Floats] | Floats, symbols: Sequence[str]) -> Parsed:
    if not symbols:
        raise BadInput("it lists no atoms")
    return sites.checked(cell, fractions(cell, np.array(cartesian)), symbols)
