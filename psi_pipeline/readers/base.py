"""What a reader declares, and how it reports a record that it cannot use."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from psi_pipeline.readers.sources.names import unpacked_name
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings

Item = TypeVar("Item", covariant=True)


@dataclass(frozen=True)
class Format(Generic[Item]):
    """How files of one format are recognised and read. registry.py lists them all.

    `read` gives an `Entry` for each crystal, or a `Table` for each table. It raises BadInput for
    a file that is broken, and Unrelated for one that holds nothing of ours.
    """

    read: Callable[[Source, Settings], Iterator[Item]]
    suffixes: tuple[str, ...] = ()  # in lower case, with their dot
    names: str | None = None  # a pattern for a file's name, where no suffix is known
    contents: bytes | None = None  # a pattern for its first bytes, where the name says nothing
    is_output: bool = False  # of a calculation: beside a CONTCAR, it is read only if asked for
    has_frames: bool = False  # its entries are the steps of one trajectory or relaxation
    is_packed: bool = False  # compressed within, and so more work than its size suggests

    def has_name(self, label: str) -> bool:
        return bool(self.names and re.search(self.names, unpacked_name(label)[0].name))

    def has_contents(self, head: bytes) -> bool:
        return bool(self.contents and re.search(self.contents, head))


class Reject(NamedTuple):
    """A row of `rejects`, less its source."""

    id: str | None  # None if it is not known, or the whole file failed
    line: int | None
    reason: str
