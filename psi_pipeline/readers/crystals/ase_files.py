"""The formats that ASE reads for us, with checks where it would guess."""

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial

from psi_pipeline import limits
from psi_pipeline.errors import BadInput, Unrelated, brief
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.ase_database import database_entries
from psi_pipeline.readers.crystals.entry import Entry, Parsed, attempt
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.settings import Settings


def parse_with_ase(text: str, kind: str, title: str) -> Parsed:
    import ase.io

    try:
        with warnings.catch_warnings(action="ignore"):
            atoms = ase.io.read(io.StringIO(text), format=kind)
    except Exception as error:  # ASE's parsers let any exception through
        raise BadInput(f"it is not valid {title}: {brief(error)}") from None
    return from_ase(atoms)


def _refuse_unapplied_symmetry(path: str, kind: str) -> None:
    patterns = {
        "proteindatabank": rb"^CRYST1.{49}(?!P ?1 {7}|P ?1 *\r?$| *\r?$| {11})",
        # Without LATT -1 there is a centre or centring; a site's fifth number is its occupancy.
        "res": rb"(?s:\A(?!.*^LATT\s+-1\b))|^SYMM\s"
        rb"|^[A-Z]\w*[ \t]+\d+(?:[ \t]+-?\d*\.\d+){3}[ \t]+(?!11?(?:\.0*)?\s)[-\d.]",
        "xsd": rb'GroupName="(?!P1"|GroupName")|Occupancy="0?\.',
        "castep-cell": rb"(?i)^\s*%block\s+species_mixture|mixture\s*[=:]",
    }
    if kind in patterns:
        with open(path, "rb") as file:
            if re.search(patterns[kind], file.read(limits.MAX_ROW_BYTES), re.M):
                raise BadInput(
                    "it has symmetry or mixed sites that would be lost; convert it to CIF"
                )


def _read(source: Source, _settings: Settings) -> Iterator[Entry]:
    import ase.io.formats

    with source.local_path() as path:
        try:
            kind = ase.io.formats.filetype(path)
            ase.io.formats.get_ioformat(kind)
        except ase.io.formats.UnknownFileTypeError:
            raise Unrelated("its format is not one that psi or ASE reads") from None
        if kind in ("db", "postgresql", "mysql"):
            yield from database_entries(path)
            return
        _refuse_unapplied_symmetry(path, kind)
        for atoms in ase.io.iread(path, ":", kind, do_not_split_by_at_sign=True):
            yield Entry(attempt(partial(from_ase, atoms)))


_SUFFIXES = ".traj .res .cell .pdb .xsf .gen .pwi .pwo .struct .xsd .cfg .magres .castep"
ASE_FILES = Format(_read, tuple(_SUFFIXES.split()))
