"""The ionic steps of vasprun.xml and OUTCAR, each with its energy at zero smearing."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.atom_lines import (
    NUMBER,
    from_cartesian,
    number_in,
    require_count,
    require_few_sites,
    symbol_in,
    triples,
)
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import text_lines
from psi_pipeline.settings import Settings

_KILOBARS = 1602.176634  # in 1 eV/Å³
_MISSPELT = {"X": "Xe", "r": "Zr"}  # by some versions of VASP, in vasprun.xml
_CUT_SHORT = "the file is cut short, or the calculation has not finished"


@dataclass
class _Step:
    symbols: list[str]
    cell: list[str]  # lines of text, as are the positions
    positions: list[str]
    is_cartesian: bool
    energy: float | None = None

    def entry(self, line: int | None = None) -> Entry:
        return Entry(Text(parse_ionic_step, json.dumps(vars(self))), line=line)


def _vectors(lines: list[str], what: str) -> Any:
    """A wide negative number leaves no space before it."""
    return triples([re.sub(r"(?<=\d)-", " -", line).split()[:3] for line in lines], what)


@parser
def parse_ionic_step(text: str, _settings: Settings) -> list[Parsed]:
    step = _Step(**json.loads(text))
    require_count(len(step.symbols), len(step.positions))
    build = from_cartesian if step.is_cartesian else sites.checked
    cell, positions = _vectors(step.cell, "lattice vector"), _vectors(step.positions, "atom")
    keys = None if step.energy is None else {"energy": step.energy}
    return [build(cell, positions, step.symbols)._replace(keys=keys)]


def _value(element: Element, name: str) -> float | None:
    return number_in(element.findtext(f".//i[@name='{name}']", "").strip())


@dataclass
class _Run:
    """What has been read of a vasprun.xml."""

    symbols: list[str] = field(default_factory=list)
    pressure: float = 0  # eV/Å³
    volume: float = 0  # Å³
    smearing: float | None = None  # the last electronic step's energy, less its free energy
    step: _Step | None = None  # waits for its energy
    named: _Step | None = None  # the initial or final structure, which serves if no step does

    def note(self, element: Element) -> Iterator[_Step]:
        """Takes a child of <modeling> or <calculation>, and gives any step that it completes."""
        if element.tag in ("incar", "parameters"):
            self.pressure = (_value(element, "PSTRESS") or 0) / _KILOBARS or self.pressure
        elif element.tag == "atominfo":
            self._note_atoms(element)
        elif element.tag == "scstep":
            cold, free = _value(element, "e_0_energy"), _value(element, "e_fr_energy")
            self.smearing = None if cold is None or free is None else cold - free
        elif element.tag == "structure" and element.get("name") in ("initialpos", "finalpos"):
            self.named = self._step_of(element)
        elif element.tag == "structure" and not element.get("name"):
            yield from self.finish()
            self.step, self.volume = self._step_of(element), _value(element, "volume") or 0
        elif element.tag == "energy" and self.step:
            self.step.energy = self._energy(element)
            yield from self.finish()

    def finish(self) -> Iterator[_Step]:
        if self.step:
            yield self.step
            self.step = self.smearing = None

    def _note_atoms(self, element: Element) -> None:
        rows = element.findall("array[@name='atoms']/set/rc")
        names = (row.findtext("c", "").strip() for row in rows)
        self.symbols = [_MISSPELT.get(name, name) for name in names]
        if (stated := element.findtext("atoms", "").strip()).isdecimal():
            require_count(int(stated), len(rows))

    def _step_of(self, element: Element) -> _Step:
        cell, positions = (
            [row.text or "" for row in element.findall(f".//varray[@name='{name}']/v")]
            for name in ("basis", "positions")
        )
        return _Step(self.symbols, cell, positions, is_cartesian=False)

    def _energy(self, element: Element) -> float | None:
        """VASP 5 writes a wrong e_0_energy here. The free energy is right, but includes PV."""
        free = _value(element, "e_fr_energy")
        if free is None:
            return None
        return free + (self.smearing or 0) - self.pressure * self.volume


def _sections(lines: Iterator[str]) -> Iterator[Element]:
    """Each child of <modeling> or <calculation> as it closes. Little else is kept in memory."""
    reader: Any = XMLPullParser(("start", "end"))
    path: list[Element] = []
    try:
        for line in lines:
            reader.feed(line)
            for event, element in reader.read_events():
                if event == "start":
                    path.append(element)
                    continue
                path.pop()
                if path and path[-1].tag in ("modeling", "calculation"):
                    yield element
                    path[-1].clear()
                elif element.tag == "set" and element.find("r") is not None:  # bands, DOS
                    element.clear()
    except ParseError as error:
        raise BadInput(f"it is not valid XML: {error}", error.position[0]) from None
    if path:
        raise BadInput(_CUT_SHORT)


def _read_vasprun(source: Source, settings: Settings) -> Iterator[Entry]:
    run, has_steps = _Run(), False
    with source.open() as stream:
        for element in _sections(text_lines(stream, settings.encoding)):
            for step in run.note(element):
                has_steps = True
                yield step.entry()
    if last := run.step or (None if has_steps else run.named):
        yield last.entry()


_LANDMARK = re.compile(
    r" *(?:POTCAR: +\S+ +(?P<potential>\S+)|ions per type *=(?P<counts>[ \d]+)$"
    r"|(?P<cell>direct lattice vectors)|(?P<positions>POSITION +TOTAL-FORCE)"
    rf"|(?:ML )?energy  without entropy.*sigma->0\) *= *(?P<energy>{NUMBER})"
    r"|(?P<end>General timing and accounting)|(?P<start>vasp\.\d))"
)


def _outcar_symbols(potentials: list[str], counts: list[int], line: int) -> list[str]:
    """The potentials are listed once or twice over."""
    require_few_sites(sum(counts), line)
    kinds = potentials[: len(counts)]
    if len(kinds) < len(counts) or potentials not in (kinds, kinds * 2):
        raise BadInput("its POTCAR lines do not agree with its ions per type", line)
    return [symbol_in(kind) for kind, count in zip(kinds, counts) for _ in range(count)]


def _outcar_entries(lines: Iterator[tuple[int, str]]) -> Iterator[Entry]:
    potentials, symbols, cell = list[str](), list[str](), list[str]()
    step, start, is_finished = None, 0, False  # a step waits for its energy
    for number, line in lines:
        if not (found := _LANDMARK.match(line)):
            continue
        kind = found.lastgroup
        if step and kind in ("energy", "positions", "start", "end"):
            step.energy = number_in(found["energy"] or "")
            yield step.entry(start)
            step = None
        if kind == "start":
            if symbols and not is_finished:
                yield Entry(BadInput("the calculation above this line is cut short"), line=number)
            potentials, symbols, is_finished = [], [], False
        elif kind == "potential":
            potentials.append(found[kind])
        elif kind == "counts":
            symbols = _outcar_symbols(potentials, list(map(int, found[kind].split())), number)
        elif kind == "cell":
            cell = [text for _, text in islice(lines, 3)]
        elif kind == "positions":
            below_rule = (text for _, text in islice(lines, 1, len(symbols) + 2))
            positions = list(takewhile(lambda text: "-----" not in text, below_rule))
            step, start = _Step(symbols, cell, positions, is_cartesian=True), number
        elif kind == "end":
            is_finished = True
    if not is_finished:
        raise BadInput(_CUT_SHORT)


def _read_outcar(source: Source, settings: Settings) -> Iterator[Entry]:
    with source.open() as stream:
        yield from _outcar_entries(enumerate(text_lines(stream, settings.encoding), 1))


VASPRUN = Format(
    _read_vasprun,
    names=r"(?i)^vasprun\.xml$",
    contents=rb"\A(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?<modeling>",
    is_output=True,
    has_frames=True,
)
OUTCAR = Format(
    _read_outcar,
    names=r"^OUTCAR$",
    contents=rb"\A\s*vasp\.\d(?s:.*?)\n POTCAR:",
    is_output=True,
    has_frames=True,
)
