"""An entry: one crystal as a reader hands it over, parsed or still as text."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.settings import Settings


class Parsed(NamedTuple):
    """A crystal whose sites have been checked; `sites.checked` makes one."""

    structure: Structure
    book: SpeciesBook  # what its disordered sites hold
    warnings: tuple[str, ...] = ()
    # The file's own values for it, by name: text, numbers and flags. `energy` is the cell's, in eV.
    keys: Mapping[str, Any] | None = None
    is_sheet: bool = False  # it repeats along the first two vectors alone; the third is not zero

    def warned(self, *warnings: str) -> "Parsed":
        return self._replace(warnings=(*self.warnings, *warnings))


Parser = Callable[[str, Settings], list[Parsed]]
PARSERS: dict[str, Parser] = {}


def parser(function: Parser) -> Parser:
    """Lets `Text` name this function. Lines in its errors count from the text's first."""
    PARSERS[function.__name__] = function
    return function


class Text(NamedTuple):
    """One worker cuts a file into these, and all the workers parse them."""

    parse: Parser
    text: str


class Entry(NamedTuple):
    content: Parsed | Text | BadInput
    id: str | None = None  # the user's own, if it is not among the keys
    line: int | None = None
    warning: str = ""
    made_id: str | None = None  # serves if the user gave none; by default, `numbered` makes it


def attempt(parse: Callable[[], Parsed]) -> Parsed | BadInput:
    """An entry's content: a flaw in one crystal spares the rest of its file."""
    try:
        return parse()
    except BadInput as error:
        return error


def numbered(entries: Iterable[Entry], stem: str) -> Iterator[Entry]:
    """A lone structure takes the file's stem for its id; several take their numbers, from 0."""
    stream, held, failure = iter(entries), list[Entry](), None
    try:
        held.extend(islice(stream, 2))
    except BadInput as error:
        failure = error
    is_lone = len(held) == 1 and not failure
    for number, entry in enumerate(chain(held, stream)):
        made_id = entry.made_id or (stem if is_lone else str(number))
        yield Entry(entry.content, entry.id, entry.line, entry.warning, made_id)
    if failure:
        raise failure
