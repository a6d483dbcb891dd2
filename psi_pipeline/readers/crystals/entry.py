"""An entry: one crystal as a reader hands it over, parsed or still as text."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from psi_pipeline.crystals.model import Structure
from psi_pipeline.crystals.species import SpeciesBook
from psi_pipeline.errors import BadInput
from psi_pipeline.settings import Settings


class Parsed(NamedTuple):
    """A crystal whose sites have been checked; `sites.checked` makes one."""

    structure: Structure
    book: SpeciesBook  # what its disordered sites hold
    warnings: tuple[str, ...] = ()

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
    id: str | None = None  # the user's own; without one, `numbered` makes it
    line: int | None = None
    warning: str = ""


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
        yield entry if entry.id is not None else entry._replace(id=stem if is_lone else str(number))
    if failure:
        raise failure
