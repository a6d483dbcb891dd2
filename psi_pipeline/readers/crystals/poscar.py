"""VASP's POSCAR and CONTCAR."""

import re
from collections.abc import Iterator

from psi_pipeline import limits
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.ase_files import parse_with_ase
from psi_pipeline.readers.crystals.entry import Entry, Parsed, Text, parser
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings


@parser
def parse_poscar(text: str, _settings: Settings) -> list[Parsed]:
    return [parse_with_ase(text, "vasp", "POSCAR")]


def _read(source: Source, settings: Settings) -> Iterator[Entry]:
    text = decode(source.read(), settings.encoding)
    if len(re.findall(r"(?mi)^\s*(direct|cartesian) +configuration", text)) > 1:
        raise BadInput("it holds several configurations; name it XDATCAR to have them all read")
    lines = text.split("\n", 8)
    named = len(lines) > 6 and not re.match(r"\s*\d", lines[5])
    counts = re.findall(r"\d+", re.split("[!#]", lines[5 + named])[0]) if len(lines) > 6 else []
    if sum(int(count[:12]) for count in counts) > limits.MAX_SITES:
        raise BadInput(f"there are more than {limits.MAX_SITES:,} sites", 6 + named)
    if named or not counts:
        yield Entry(Text(parse_poscar, text))
        return
    symbols = re.findall(r"([A-Z][a-z]?)\d*", lines[0])
    if len(symbols) != len(counts) or re.sub(r"[A-Z][a-z]?\d*|\s", "", lines[0]):
        raise BadInput("the elements are not named; add them on a line above their counts", 6)
    lines.insert(5, " ".join(symbols))
    warning = "the elements were taken from the title line"
    yield Entry(Text(parse_poscar, "\n".join(lines)), warning=warning)


POSCAR = Format(
    _read,
    (".vasp", ".poscar"),
    names=r"(?i)(^|[._-])(POSCAR|CONTCAR)($|[._-]).*(?<!\.png|\.jpg|\.pdf|\.log)"
    r"(?<!\.py|\.sh|\.md)(?<!\.html)$",
)
