"""The manifest says what an output folder holds. Replacing it is what commits a run."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from psi_pipeline.errors import PsiError, StoreError, UsageError
from psi_pipeline.readers.sources.listing import OUTPUT_MARKER
from psi_pipeline.store.folder import PRIVATE, STATE, WORK, Folder
from psi_pipeline.store.migration import upgraded_manifest
from psi_pipeline.store.schemas import FORMAT_VERSION, SCHEMAS, part_name, tables_of

_FEW_VALUES = ("source", "kind", "formula", "warnings", "size", "run", "direction")  # columns
_OUR_STATE = re.compile(r".*/[0-9a-f]{20}\.\w+\.arrow")


@dataclass(frozen=True)
class Part:
    """Some records of one kind. They stay in this part, and in its file of each table, for good."""

    number: int
    kind: str
    size: int = 0
    records: str = ""  # this and the next five are files
    roster: str = ""
    verdicts: str | None = None  # one for each record at most
    kept: str | None = None  # block rows
    # With --prefer, a block is grouped anew when it changes. That takes the duplicates' block rows
    # too, and the verdicts that each block gave, spread by block.
    beaten: str | None = None
    block_verdicts: str | None = None
    duplicates: int = 0
    repeats: int = 0  # records that are not `unique`
    novel_repeats: int = 0  # those of them that are not in a check's database
    isolated: int = 0  # records for which `psi nearest` found no neighbour
    shifted: int = 0
    warned: int = 0
    warning: str = ""  # the first, as an example

    @property
    def files(self) -> tuple[str | None, ...]:
        return self.records, self.roster, self.verdicts, self.kept, self.beaten, self.block_verdicts


class Staged(NamedTuple):
    """A file of a public table, waiting in the work folder to take its name."""

    file: str
    name: str


@dataclass
class Manifest:
    command: str = "run"
    format_version: int = FORMAT_VERSION
    runs: int = 0
    last_part: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # name -> stamp; "" to read it again
    # The origins that are gone or unreadable, with the ranks of the records that they left behind.
    absent: dict[str, list[int]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)  # of the columns and keys that were met
    parts: list[Part] = field(default_factory=list)
    rejects: str | None = None
    against: str | None = None  # the database of a check
    cited: list[Part] | None = None  # copies of its records that the check's verdicts name
    # What is left of publishing. Whoever opens the folder for writing next finishes it.
    obsolete: list[str] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)

    @property
    def is_outdated(self) -> bool:
        return self.format_version < FORMAT_VERSION


def load(folder: Folder) -> Manifest:
    try:
        stored = json.loads(folder.read(OUTPUT_MARKER))
        if stored["format_version"] > FORMAT_VERSION:
            raise PsiError(
                f"{folder} has format version {stored['format_version']}, and this release reads "
                f"up to {FORMAT_VERSION}; upgrade psi-pipeline"
            )
        stored["parts"] = [Part(**part) for part in stored["parts"]]
        if stored.get("cited"):
            stored["cited"] = [Part(**part) for part in stored["cited"]]
        stored["staged"] = [Staged(*staged) for staged in stored["staged"]]
        return Manifest(**upgraded_manifest(stored))
    except (FileNotFoundError, NotADirectoryError):
        raise PsiError(
            f"{folder} is not an output folder of psi: it has no {OUTPUT_MARKER}"
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise PsiError(f"{folder}/{OUTPUT_MARKER} is damaged ({error}); use a new folder") from None


def _save(folder: Folder, manifest: Manifest) -> None:
    draft = f"{PRIVATE}/manifest.next" if folder.is_local else OUTPUT_MARKER
    folder.write(draft, json.dumps(vars(manifest), default=asdict).encode())
    if folder.is_local:
        folder.flush([draft])
        folder.put_in_place(draft, OUTPUT_MARKER)
        folder.flush([PRIVATE])


def write_parquet(folder: Folder, name: str, schema: pa.Schema, pieces: Iterable[Any] = ()) -> str:
    """Each piece is columns by name. Measured values do not compress, so only text is packed."""
    text = [column.name for column in schema if column.type == pa.string()]
    options = {
        "use_dictionary": [c for c in schema.names if c in _FEW_VALUES],
        "compression": {c: "snappy" for c in text if c != "psi_hash"},
        "write_statistics": False,
    }
    with folder.writing(name) as file, pq.ParquetWriter(file, schema, **options) as writer:
        for columns in pieces:
            writer.write_table(pa.table([columns[n] for n in schema.names], schema=schema))
    return name


def _state_files(manifest: Manifest) -> set[str]:
    files = {file for part in (*manifest.parts, *(manifest.cited or ())) for file in part.files}
    return {name for name in (*files, manifest.rejects) if name}


def _remove_obsolete(folder: Folder, names: list[str]) -> None:
    """S3 can refuse to delete some of a request's files, and s3fs does not pass that on."""
    folder.remove(names)
    for table in sorted({name.partition("/")[0] for name in names}):
        if left := set(folder.names(table)) & set(names):
            raise StoreError(
                f"{folder}/{min(left)} could not be deleted; check that the credentials allow "
                "deleting, and repeat the run"
            )


def _finish(folder: Folder, manifest: Manifest) -> None:
    """Old parts change before new ones appear, so no record is ever listed twice."""
    _remove_obsolete(folder, manifest.obsolete)
    for staged, name in manifest.staged:
        folder.put_in_place(staged, name)
    folder.flush(list(tables_of(manifest.command)))
    manifest.obsolete, manifest.staged = [], []
    _save(folder, manifest)
    folder.clear_work()
    used = _state_files(manifest)
    folder.remove([n for n in folder.names(STATE) if n not in used and _OUR_STATE.fullmatch(n)])


def open_for_writing(folder: Folder, command: str) -> Manifest:
    """Make the empty tables, or finish an interrupted publishing. The caller holds the lock."""
    if not folder.exists(OUTPUT_MARKER):
        for table in tables_of(command):
            if set(folder.names(table)) - {part_name(table, 0)}:
                raise UsageError(
                    f"{folder}/{table} holds files that psi did not write; choose another --out"
                )
        manifest = Manifest(command)
    elif (manifest := load(folder)).command != command:
        raise UsageError(
            f"{folder} holds the results of `psi {manifest.command}`; choose another --out"
        )
    for table in tables_of(command):
        if not folder.exists(part_name(table, 0)):
            write_parquet(folder, part_name(table, 0), SCHEMAS[table])
    if manifest.staged:
        _finish(folder, manifest)
    elif not manifest.runs:
        _save(folder, manifest)
    return manifest


def publish(folder: Folder, before: Manifest, manifest: Manifest) -> None:
    new_state = _state_files(manifest) - _state_files(before)
    folder.flush([*new_state, *(staged for staged, _ in manifest.staged), STATE, WORK])
    _save(folder, manifest)
    _finish(folder, manifest)
