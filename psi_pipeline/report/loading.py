"""Load records named as FILE or FILE#ID, through the same stages that a run uses."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.run import Run, open_run
from psi_pipeline.readers.sources.urls import is_url, without_secrets
from psi_pipeline.store.records import Record, find_records
from psi_pipeline.store.schemas import STAGES
from psi_pipeline.store.spread import read_table


@contextmanager
def unmatched_run(location: str, template: Request) -> Iterator[Run]:
    """A run in a temporary folder, stopped once the records are fingerprinted and keyed."""
    with (
        tempfile.TemporaryDirectory(prefix="psi-") as folder,
        open_run(replace(template, inputs=(location,), out=folder), allow_cluster=False) as run,
    ):
        for name in STAGES[: STAGES.index("match")]:
            run.stage(name)
        yield run


def _split(spec: str) -> tuple[str, str | None]:
    """A `#` may also be part of the file's name, or of the id."""
    for at, character in enumerate("" if os.path.exists(spec) else spec):
        if character == "#" and (is_url(spec) or os.path.exists(spec[:at])):
            return spec[:at], spec[at + 1 :]
    return spec, None


def _pick(
    run: Run, name: str, wanted: str | None, first_of_many: Callable[[str], None] | None
) -> Record:
    ids = [
        i
        for part in run.parts()[:1]
        for i in read_table(run.folder, part.records)["id"][:5].to_pylist()
    ]
    found = list(
        find_records(run.folder, run.parts(), "id", ids[:1] if wanted is None else [wanted])
    )
    count = sum(part.size for part in run.parts()) if wanted is None else len(found)
    rejects = [r for r in run.first_rejects() if wanted is None or r["id"] in (wanted, None)]
    if not found and rejects:
        line = f", line {rejects[0]['line']}" if rejects[0]["line"] else ""
        raise PsiError(f"{rejects[0]['source']}{line}: {rejects[0]['reason']}")
    if not found:
        raise UsageError(f"{name} has no record {wanted!r}; its first ids are {', '.join(ids)}")
    if wanted is not None and count > 1:
        raise UsageError(f"{name} has {count} records with the id {wanted!r}")
    if wanted is None and (count > 1 or rejects):
        note = f"{name} holds {count + len(rejects):,} records; choose one, as in {name}#{ids[0]}"
        if not first_of_many:
            raise UsageError(note)
        first_of_many(
            f"{name} holds {count:,} records. Drawing the first; {name}#ID picks another."
        )
    row = found[0].row  # copied, as its file is about to go
    return Record(found[0].kind, pa.Table.from_pylist(row.to_pylist(), row.schema))


def load_records(
    specs: Sequence[str], template: Request, first_of_many: Callable[[str], None] | None = None
) -> list[Record]:
    """`first_of_many` lets a file of several records stand for its first, and is told so."""
    wanted, records = [_split(spec) for spec in specs], dict[int, Record]()
    for location in dict.fromkeys(location for location, _ in wanted):
        with unmatched_run(location, template) as run:
            for i, (file, name) in enumerate(wanted):
                if file == location:
                    records[i] = _pick(run, without_secrets(location), name, first_of_many)
    return [records[i] for i in range(len(specs))]
