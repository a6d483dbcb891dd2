"""VASP's POSCAR, CONTCAR and XDATCAR: files are cut here into single POSCARs."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.atom_lines import NUMBER, require_count, require_few_sites
from psi_pipeline.readers.crystals.entry import Entry, Text
from psi_pipeline.readers.crystals.poscar_text import (
    HEADER,
    VECTOR,
    counts_in,
    parse_poscar,
    refuse_header,
)
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_LONGEST_HEADER = 40  # lines; VASP wraps the species, and their counts, after twenty
_SHORT_FILE = 2**13  # bytes
_PLAIN_BYTES = bytes(range(32, 127)) + b"\t\n"
_CONFIGURATION = r"[ \t]*(?i:direct|cartesian) +(?i:configuration)"
_is_vector = re.compile(VECTOR).match
_ATOM_LINES = re.compile(rf"(?:{VECTOR}.*+\n)++")
# What may follow the atoms, with a letter for each line (see `_letter`): the lattice's velocities,
# the atoms' velocities, and the predictor-corrector block.
_TAIL = r"(?:_*Ln?v{3}(?:v{3})?)?(?:[_m]+v{%d}(?!v))?(?:_+n+v*)?_*"
_GRID = re.compile(rf"\s*\n *\d+ +\d+ +\d+ *\n(?: *{NUMBER}){{5}}")


class _Lines:
    """A file's lines, with a view ahead."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._rest = (line.rstrip("\n\x1a\0") + "\n" for line in lines)
        self._held: list[str] = []
        self.number = 1  # of the next line

    def peek(self, count: int) -> list[str]:
        if count > len(self._held):
            self._held.extend(islice(self._rest, count + _LONGEST_HEADER))
        return self._held[:count]

    def take(self, count: int) -> list[str]:
        taken = self.peek(count)
        del self._held[:count]
        self.number += len(taken)
        return taken

    def header(self) -> re.Match[str] | None:
        return HEADER.match("".join(self.peek(_LONGEST_HEADER)))

    def is_at_frame(self, is_trajectory: bool) -> bool:
        """Before VASP 5.3, a blank line opened each frame. In a CONTCAR, it opens velocities."""
        first, second = [*self.peek(2), "", ""][:2]
        if is_trajectory and first.isspace() and _is_vector(second):
            return self.header() is None
        return bool(re.match(_CONFIGURATION, first))


def _letter(line: str) -> str:
    words = re.split("[!#]", line)[0].lower().split()
    if not words:
        return "_"
    if all(re.fullmatch(f"{NUMBER}|nan|\\*+", word) for word in words):
        return "v" if len(words) == 3 else "n"
    if words[0] == "lattice":
        return "L"
    return "m" if re.fullmatch(r"[cdk]|cart\w*|direct", words[0]) else "?"


def _take_tail(lines: _Lines, is_trajectory: bool) -> str:
    """The letters of the lines up to the next structure."""
    letters = []
    while lines.peek(1) and not lines.is_at_frame(is_trajectory) and not lines.header():
        letters.append(_letter(lines.take(1)[0]))
    return "".join(letters)


def _take_atoms(lines: _Lines, count: int) -> list[str]:
    """Every line of coordinates, whether or not there are `count` of them."""
    ahead = lines.peek(count)
    atoms = lines.take(next((i for i, line in enumerate(ahead) if not _is_vector(line)), count))
    while (more := lines.peek(1)) and _is_vector(more[0]) and not lines.header():
        atoms += lines.take(1)
        require_few_sites(len(atoms), lines.number)
    return atoms


def _structure(
    lines: _Lines, heading: str, count: int, start: int, is_trajectory: bool
) -> Iterator[Entry]:
    """One structure's entry, and a reject if what follows it seems to be a broken one."""
    atoms = _take_atoms(lines, count)
    if _GRID.match("".join(lines.peek(3))):
        raise Unrelated("it holds values on a grid, as a CHGCAR does")
    tail_start, tail = lines.number, _take_tail(lines, is_trajectory)
    try:
        require_count(count, len(atoms))
    except BadInput as error:
        yield Entry(error, line=start)
        return
    entry = Entry(Text(parse_poscar, heading + "".join(atoms)), line=start)
    if re.fullmatch(_TAIL % count, tail):
        yield entry
        return
    place = f"lines {tail_start} to {lines.number - 1}"
    yield entry._replace(warning=f"{place}, after the atoms, were not understood")
    if "vvv" in tail and "?" in tail:
        yield Entry(BadInput(f"{place} are not a whole POSCAR"), line=tail_start)


def _entries(lines: _Lines, is_trajectory: bool) -> Iterator[Entry]:
    if lines.peek(1) and not lines.header():
        refuse_header(lines.peek(_LONGEST_HEADER))
    above_mode, count = "", 0
    while lines.peek(1):
        start = lines.number
        if header := lines.header():
            count = sum(counts_in(header))
            require_few_sites(count, start + header[0].count("\n", 0, header.start("counts")))
            above_mode = header[0][: header.start("mode")]
            lines.take(above_mode.count("\n"))
        yield from _structure(lines, above_mode + lines.take(1)[0], count, start, is_trajectory)


def _lone_text(head: bytes) -> str | None:
    """A short ASCII file that is one structure and nothing else, and so needs no cutting."""
    if len(head) == _SHORT_FILE or head.translate(None, _PLAIN_BYTES):
        return None
    if not (header := HEADER.match(text := head.decode())):
        return None
    has_count = text.count("\n", header.end()) == sum(counts_in(header))
    return text if has_count and _ATOM_LINES.fullmatch(text, header.end()) else None


def _read(source: Source, settings: Settings, is_trajectory: bool) -> Iterator[Entry]:
    with source.peeked(_SHORT_FILE) as (head, source):
        if not settings.encoding and (text := _lone_text(head)):
            yield Entry(Text(parse_poscar, text), line=1)
            return
        with source.open() as stream:
            yield from _entries(_Lines(text_lines(stream, settings.encoding)), is_trajectory)


def _names(stems: str) -> str:
    return (
        rf"(?i)(^|[._-])({stems})($|[._-]).*(?<!\.png|\.jpg|\.pdf|\.log)"
        r"(?<!\.py|\.sh|\.md)(?<!\.html)$"
    )


def _contents(mode: str) -> bytes:
    above_mode = HEADER.pattern.partition("(?P<mode>")[0]
    return rf"\A{above_mode}{mode}.*\n{VECTOR}".encode()


POSCAR = Format(
    partial(_read, is_trajectory=False),
    (".vasp", ".poscar"),
    names=_names("POSCAR|CONTCAR"),
    contents=_contents(r"[ \t]*[DdCcKkFf]"),
)
XDATCAR = Format(
    partial(_read, is_trajectory=True),
    names=_names("XDATCAR"),
    contents=_contents(_CONFIGURATION),
    is_output=True,
    has_frames=True,
)
