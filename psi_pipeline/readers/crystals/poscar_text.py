"""One POSCAR: its header, its elements and its coordinates."""

import re
from itertools import takewhile
from typing import NoReturn

import numpy as np

from psi_pipeline.crystals.species import NUMBERS
from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Floats
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.atom_lines import (
    NUMBER,
    from_cartesian,
    number_in,
    require_count,
    symbol_in,
    triples,
)
from psi_pipeline.readers.crystals.bulk import bulk_parser
from psi_pipeline.readers.crystals.entry import Parsed, parser
from psi_pipeline.readers.crystals.poscar_bulk import parse_poscars
from psi_pipeline.settings import Settings

_WORD_ENDS = r"(?![^\s!#])"
VECTOR = rf"[ \t]*+{NUMBER}[ \t]++{NUMBER}[ \t]++{NUMBER}{_WORD_ENDS}"
_SCALE = rf"[ \t]*+{NUMBER}{_WORD_ENDS}"
HEADER = re.compile(
    rf"(?P<title>.*+)\n(?P<scale>{_SCALE}.*+)\n(?P<cell>(?:{VECTOR}.*+\n){{3}})"
    r"(?P<species>(?:[ \t]*+[A-Za-z].*+\n){0,15}+)"
    r"(?P<counts>(?:(?:[ \t]*+\d{1,12}+(?!\d))++[ \t\r]*+(?:[!#].*+)?\n){1,15}+)"
    r"(?:[ \t]*+[Ss].*+\n)?+"  # selective dynamics
    r"(?P<mode>[ \t]*+(?:[A-Za-z].*+)?\n)"
)
_COMMENT = re.compile("[!#].*")
_FLAGS = re.compile(r"(?i)(?:\.?(?:T|F|true|false)\.?(?:\s+|$|(?=[!#]))){3}")


def refuse_header(lines: list[str]) -> NoReturn:
    """Says where lines that do not match HEADER go wrong."""
    expected = [(_SCALE, "a scale factor"), *[(VECTOR, "a lattice vector")] * 3]
    for number, (line, (pattern, name)) in enumerate(zip(lines[1:], expected), 2):
        if not re.match(pattern, line):
            raise BadInput(f"it is not valid POSCAR: expected {name}", number)
    if len(lines) < 8:
        raise BadInput("it is not valid POSCAR: it ends before its atoms", len(lines))
    raise BadInput("it is not valid POSCAR: expected elements, counts, and Direct or Cartesian", 6)


def _words(text: str) -> list[str]:
    return _COMMENT.sub("", text).split()


def counts_in(header: re.Match[str]) -> list[int]:
    return [int(word) for word in _words(header["counts"])]


def _scale(line: str, cell: Floats) -> Floats:
    """One factor, or one for each Cartesian axis. A negative number is the cell's volume."""
    leading = takewhile(lambda value: value is not None, map(number_in, _words(line)[:3]))
    factors = np.array(list(leading), np.float64)
    if len(factors) == 1 and factors[0] < 0:
        return np.cbrt(-factors / abs(np.linalg.det(cell)))
    if len(factors) == 2 or (factors <= 0).any():
        raise BadInput("the scale must be one number other than 0, or three positive ones")
    return factors


def _repeated(symbols: list[str], counts: list[int]) -> list[str]:
    return [symbol for symbol, count in zip(symbols, counts) for _ in range(count)]


def _symbols_after(rows: list[list[str]]) -> list[str] | None:
    """The elements that follow the coordinates, if every atom has one."""
    symbols = []
    for row in rows:
        rest = row[3] if len(row) > 3 else ""
        flags = _FLAGS.match(rest)
        symbols.append(symbol_in(rest[flags.end() if flags else 0 :].lstrip("!# \t")))
        if symbols[-1] not in NUMBERS:
            return None
    return symbols


def _symbols_in_title(title: str) -> list[str]:
    symbols = re.findall(r"[A-Z][a-z]?", title)
    has_nothing_else = not re.sub(r"[A-Z][a-z]?\d*|\s", "", title)
    return symbols if has_nothing_else and all(each in NUMBERS for each in symbols) else []


def _elements(
    header: re.Match[str], rows: list[list[str]], settings: Settings
) -> tuple[list[str], str]:
    """Each atom's element, and a warning. What the file says comes before --elements."""
    counts, after = counts_in(header), _symbols_after(rows)
    if species := [symbol_in(word) for word in _words(header["species"])]:
        if len(species) != len(counts):
            raise BadInput(f"it names {len(species)} elements, but has {len(counts)} counts")
        symbols = _repeated(species, counts)
        differs = after not in (None, symbols)
        return symbols, "the symbols after the coordinates differ, and were ignored" * differs
    if after:
        if after != _repeated([after[end - 1] for end in np.cumsum(counts)], counts):
            raise BadInput("the symbols after the coordinates do not agree with the counts")
        return after, ""
    in_title, given = _symbols_in_title(header["title"]), list(settings.elements)
    if len(in_title) == len(counts) and in_title != given:
        warning = "the elements were taken from the title line"
        return _repeated(in_title, counts), warning + ", not from --elements" * bool(given)
    if len(given) != len(counts):
        raise BadInput(
            "the elements are not named; add them on a line above their counts,"
            f" or give --elements with {len(counts)} of them"
        )
    return _repeated(given, counts), ""


@parser
def parse_poscar(text: str, settings: Settings) -> list[Parsed]:
    if not (header := HEADER.match(text)):
        refuse_header(text.split("\n"))
    body = text[header.end() :].replace("!", " !").replace("#", " #")
    rows = [line.split(None, 3) for line in body.rstrip().split("\n") if line]
    require_count(sum(counts_in(header)), len(rows))
    cell = triples([_words(line)[:3] for line in header["cell"].split("\n")[:3]], "lattice vector")
    scale = _scale(header["scale"], cell)
    cell = sites.cell_vectors(cell * scale)
    listed = triples([row[:3] for row in rows], "atom")
    is_cartesian = header["mode"].lstrip().startswith(("C", "c", "K", "k"))
    symbols, warning = _elements(header, rows, settings)
    parsed = from_cartesian(cell, listed * scale if is_cartesian else listed @ cell, symbols)
    return [parsed.warned(warning) if warning else parsed]


bulk_parser(parse_poscar)(parse_poscars)
