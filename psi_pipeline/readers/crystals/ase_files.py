"""The formats that ASE reads for us. Only those whose result can be checked are offered."""

import io
import mmap
import pkgutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from psi_pipeline.errors import BadInput, Unrelated, brief
from psi_pipeline.readers.base import Format
from psi_pipeline.readers.crystals.codes.aims import AIMS
from psi_pipeline.readers.crystals.codes.castep_cell import CASTEP_CELL
from psi_pipeline.readers.crystals.codes.castep_output import CASTEP_OUTPUT
from psi_pipeline.readers.crystals.codes.espresso import ESPRESSO_INPUT
from psi_pipeline.readers.crystals.codes.offers import OFFERS, Offer
from psi_pipeline.readers.crystals.codes.surveys import Survey, require
from psi_pipeline.readers.crystals.codes.words import element_in
from psi_pipeline.readers.crystals.entry import Entry, Parsed, attempt
from psi_pipeline.readers.crystals.objects import from_ase
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode
from psi_pipeline.settings import Settings

_TRAJECTORY_MARK = b"- of UlmASE-Trajectory"


@contextmanager
def _reading(title: str) -> Iterator[None]:
    """Silences ASE, and words its failures. Never yield within it: the filter is global."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (BadInput, MemoryError):
        raise
    except (IndexError, StopIteration):
        raise BadInput(f"it is not valid {title}: a line or a value is missing") from None
    except Exception as error:  # ASE's parsers let any exception through
        raise BadInput(f"it is not valid {title}: {brief(error)}") from None


def _parsed(atoms: Any, keys: Mapping[str, Any], warning: str) -> Parsed:
    parsed = from_ase(atoms)
    found = {**(parsed.keys or {}), **keys}
    if atoms.calc and (energy := atoms.calc.results.get("energy")) is not None:
        found["energy"] = float(energy)
    return parsed._replace(keys=found or None).warned(*filter(None, [warning]))


def _entry(atoms: Any, keys: Mapping[str, Any] | None = None, warning: str = "") -> Entry:
    return Entry(attempt(partial(_parsed, atoms, keys or {}, warning)))


def _require_agreement(survey: Survey, frames: list[Any]) -> None:
    counts = [len(atoms) for atoms in frames]
    require(
        counts == list(survey.counts),
        f"it has {sum(survey.counts)} atoms in {len(survey.counts)} structures,"
        f" but {sum(counts)} in {len(counts)} could be read",
    )
    symbols = (symbol for atoms in frames for symbol in atoms.get_chemical_symbols())
    for label, symbol in dict.fromkeys(zip(survey.labels, symbols)):
        require(element_in(label) == symbol, f"the atom {label[:20]!r} would be read as {symbol}")


def _read_offered(offer: Offer, source: Source, settings: Settings) -> Iterator[Entry]:
    from ase import Atoms

    text = decode(source.read(), settings.encoding)
    with _reading(offer.title):
        survey = offer.survey(text)
        read = pkgutil.resolve_name(f"ase.io.{offer.reader}")
        found = read(io.StringIO(text), **dict(offer.options))
        frames = [found] if isinstance(found, Atoms) else [atoms for atoms in found if len(atoms)]
    _require_agreement(survey, frames)
    for before, atoms in zip([None, *frames], frames):
        if survey.open_axis is not None:
            atoms.pbc = [axis != survey.open_axis for axis in range(3)]
        if not (before and offer.is_repeat and offer.is_repeat(atoms, before)):
            yield _entry(atoms, warning=survey.warning)


def _read_trajectory(source: Source, _settings: Settings) -> Iterator[Entry]:
    from ase.io.trajectory import TrajectoryReader

    with source.local_path() as path, open(path, "rb") as file:
        with _reading("ASE trajectory"):
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                if data.find(_TRAJECTORY_MARK, 1) > 0:
                    raise BadInput("it is several trajectories end to end; give each a file")
            frames = TrajectoryReader(file)
        for number in range(len(frames)):
            with _reading(f"ASE trajectory from frame {number} on"):
                atoms = frames[number]
            yield _entry(atoms)


def _read_json(source: Source, settings: Settings) -> Iterator[Entry]:
    from ase.db.row import AtomsRow
    from ase.io import jsonio

    text = decode(source.read(), settings.encoding)
    with _reading("ASE JSON"):
        document = jsonio.decode(text)
        ids = [int(number) for number in document["ids"]]
    if sorted(ids) != sorted(key for key in document if isinstance(key, int)):
        raise BadInput("its list of ids does not agree with its rows")
    for number in ids:
        try:
            with _reading("ASE JSON"):
                row = AtomsRow(document[number])
                atoms = row.toatoms()
                if "occupancy" in row.data:
                    atoms.info["occupancy"] = row.data["occupancy"]
        except BadInput as error:
            yield Entry(error)
        else:
            yield _entry(atoms, row.key_value_pairs)


def _format_of(offer: Offer) -> Format[Entry]:
    read = partial(_read_offered, offer)
    return Format(read, offer.suffixes, is_output=offer.is_output, has_frames=offer.has_frames)


ASE_JSON = Format(_read_json)
_BY_ASE_NAME = {
    **{kind: _format_of(offer) for kind, offer in OFFERS.items()},
    "traj": Format(_read_trajectory, (".traj",), has_frames=True),
    "aims": AIMS,
    "castep-cell": CASTEP_CELL,
    "castep-castep": CASTEP_OUTPUT,
    "espresso-in": ESPRESSO_INPUT,
}
# Those that are known by a suffix or by their contents, and so are found in folders.
OTHER_CODES = tuple(each for each in _BY_ASE_NAME.values() if each.suffixes or each.contents)


def guessed_format(path: str) -> Format[Entry]:
    """For a file that the user named, and that no format in the registry claims."""
    from ase.io import formats

    with open(path, "rb") as file:
        if file.read(2**10).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"{":
            return ASE_JSON
    try:
        kind = formats.filetype(path)
    except formats.UnknownFileTypeError:
        kind = ""
    if kind in _BY_ASE_NAME:
        return _BY_ASE_NAME[kind]
    if kind not in formats.ioformats:
        raise Unrelated("its format is not one that psi or ASE reads")
    raise Unrelated(
        f"ASE takes it for {kind!r}, but psi cannot check that all of it would be read;"
        " convert it to CIF or extxyz"
    )


def _read_guessed(source: Source, settings: Settings) -> Iterator[Entry]:
    with source.local_path() as path:
        plain = replace(source, path=path, open=partial(open, path, "rb"))
        yield from guessed_format(path).read(plain, settings)


ASE_FILES = Format(_read_guessed)
