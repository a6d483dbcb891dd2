"""Every format, and the choice among them. To add one, write its module and list it here."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from psi_pipeline.errors import BadInput, Unrelated
from psi_pipeline.readers import json_files
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals import (
    ase_database,
    ase_files,
    extxyz,
    lammps,
    poscar,
    shelx,
    vasp_outputs,
)
from psi_pipeline.readers.crystals.cif import blocks
from psi_pipeline.readers.crystals.entry import Entry, numbered
from psi_pipeline.readers.events.gtfs import feed
from psi_pipeline.readers.sources.listing import HIDDEN
from psi_pipeline.readers.sources.names import archive_kind, stem_of, suffix_of, unpacked_name
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.tables import delimited, parquet, workbook
from psi_pipeline.readers.tables.rows import Table
from psi_pipeline.settings import Settings

Item = Entry | Table
# Where the contents of several fit, the first counts.
FORMATS: tuple[Format[Item], ...] = (
    feed.STOP_TIMES,
    blocks.CIF,
    poscar.XDATCAR,
    poscar.POSCAR,
    vasp_outputs.VASPRUN,
    vasp_outputs.OUTCAR,
    lammps.DUMP,
    lammps.DATA,
    shelx.RES,
    extxyz.EXTXYZ,
    ase_database.ASE_DATABASE,
    ase_database.ASE_LMDB,
    *ase_files.OTHER_CODES,
    json_files.JSON,
    json_files.JSON_LINES,
    delimited.DELIMITED,
    parquet.PARQUET,
    workbook.WORKBOOK,
    workbook.OLD_WORKBOOK,
)
_BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}
HEAD_BYTES = 2**16
_UNKNOWN = "neither its name nor its contents are those of a format that psi reads"
# Not even opened in a folder: they may quote a structure, but are not one.
_NEVER_OURS = re.compile(r"\.(png|jpg|svg|pdf|html|md|rst|tex|py|ipynb|sh|toml)")


def format_named(label: str) -> Format[Item] | None:
    """None for a name that says nothing."""
    by_suffix = _BY_SUFFIX.get(suffix_of(label))
    return by_suffix or next((each for each in FORMATS if each.has_name(label)), None)


def is_known(label: str) -> bool:
    return bool(archive_kind(label) or format_named(label))


def is_packed(label: str) -> bool:
    found = format_named(label)
    return bool(unpacked_name(label)[1] or archive_kind(label) or (found and found.is_packed))


def _read_as(found: Format[Item], source: Source, settings: Settings) -> Iterator[Item]:
    if found.is_output and source.has_result_beside and not source.named:
        raise Unrelated("it is a calculation's output, beside its CONTCAR; name it to have it read")
    items = found.read(source, settings)
    # A file that breaks off raises here: its last whole frame is not its final one.
    return iter(deque(items, 1)) if found.has_frames and settings.frames == "last" else items


def _read_named(source: Source, path: str, settings: Settings) -> Iterator[Item]:
    """As a table, or else as ASE guesses. A line such as `END` can pass for a faulty header."""
    plain = replace(source, path=path, open=lambda: open(path, "rb"))  # noqa: SIM115
    items = delimited.DELIMITED.read(plain, settings)
    try:
        first = list(islice(items, 1))
    except BadInput as as_table:
        try:
            yield from _read_as(ase_files.guessed_format(path), plain, settings)
        except Unrelated as as_crystal:
            raise (as_crystal if isinstance(as_table, Unrelated) else as_table) from None
    else:
        yield from chain(first, items)


def _read_by_contents(source: Source, settings: Settings) -> Iterator[Item]:
    """A table is taken for one only if the user named it: any text might look like a header."""
    if not source.named and _NEVER_OURS.fullmatch(suffix_of(source.label)):
        raise Unrelated(_UNKNOWN)
    with source.peeked(HEAD_BYTES) as (head, source):
        head = head.replace(b"\0", b"")  # as if UTF-16 were ASCII
        if found := next((each for each in FORMATS if each.has_contents(head)), None):
            yield from _read_as(found, source, settings)
            return
        if not source.named:
            raise Unrelated(_UNKNOWN)
        with source.local_path() as path:
            yield from _read_named(source, path, settings)


def read_source(source: Source, settings: Settings) -> Iterator[Item]:
    """Read a table's batches before asking for the next item: its file closes then."""
    if source.is_hidden:
        raise Unrelated(HIDDEN)
    found = format_named(source.label)
    items = _read_as(found, source, settings) if found else _read_by_contents(source, settings)
    first = next(items, None)
    if first is None:
        raise BadInput("it holds no structures")
    if isinstance(first, Table):
        first = feed.whole_feed(first, source, settings) if first.layout.is_feed else first
        return chain([first], items)
    entries = (item for item in chain([first], items) if isinstance(item, Entry))
    return numbered(entries, stem_of(source.label))
