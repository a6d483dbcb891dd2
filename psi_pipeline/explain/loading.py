"""Load records named as FILE or FILE#ID, through the same stages that a run uses."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.explain.records import Record, records_in
from psi_pipeline.pipeline.context import open_run
from psi_pipeline.pipeline.records import PlacedReject
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.run import Stages, admit
from psi_pipeline.readers.sources.urls import is_url, without_secrets
from psi_pipeline.store.spread import read_table

_MOST_REJECTS = 100_000


class Contents(NamedTuple):
    """What one input holds."""

    name: str
    tables: list[tuple[str, pa.Table]]  # of stored records, each with its kind
    rejects: list[PlacedReject]


def scratch_request(template: Request, inputs: Sequence[str], folder: str) -> Request:
    """The template's way of reading and comparing, and none of its way of running."""
    return Request(
        tuple(inputs), folder, template.settings, table=template.table, query=template.query
    )


@contextmanager
def file_contents(location: str, template: Request) -> Iterator[Contents]:
    """A run in a temporary folder, stopped before matching; so the file may exceed the memory."""
    with (
        tempfile.TemporaryDirectory(prefix="psi-") as out,
        open_run(scratch_request(template, [location], out)) as run,
    ):
        admitted, folder = admit(run, Stages(), allow_cluster=False), run.job.folder
        rows = (row for file in admitted.rejects for row in read_table(folder, file).to_pylist())
        yield Contents(
            without_secrets(location),
            [(part.kind, read_table(folder, part.records)) for part in admitted.indexed.parts],
            [
                PlacedReject(**row)
                for row in islice(rows, _MOST_REJECTS)
                if not row["is_passed_over"]
            ],
        )


def _split(spec: str) -> tuple[str, str | None]:
    """A `#` may also be part of the file's name, or of the id."""
    for at, character in enumerate("" if os.path.exists(spec) else spec):
        if character == "#" and (is_url(spec) or os.path.exists(spec[:at])):
            return spec[:at], spec[at + 1 :]
    return spec, None


def pick(
    contents: Contents, wanted: str | None, first_of_many: Callable[[str], None] | None = None
) -> Record:
    """`first_of_many` lets an input of several records stand for its first, and is told so."""
    name, tables = contents.name, contents.tables
    ids = [i for _, table in tables[:1] for i in table["id"][:5].to_pylist()]
    if wanted is not None:
        tables = [(kind, t.filter(pc.equal(t["id"], wanted))) for kind, t in tables]
    count = sum(len(table) for _, table in tables)
    rejects = [r for r in contents.rejects if wanted is None or r.id in (wanted, None)]
    if not count and rejects:
        line = f", line {rejects[0].line}" if rejects[0].line else ""
        raise PsiError(f"{rejects[0].source}{line}: {rejects[0].reason}")
    if not count:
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
    return next(record for kind, table in tables for record in records_in(kind, table[:1]))


def load_records(
    specs: Sequence[str], template: Request, first_of_many: Callable[[str], None] | None = None
) -> list[Record]:
    wanted, records = [_split(spec) for spec in specs], dict[int, Record]()
    for location in dict.fromkeys(location for location, _ in wanted):
        with file_contents(location, template) as contents:
            for i, (file, name) in enumerate(wanted):
                if file == location:
                    records[i] = pick(contents, name, first_of_many)
    return [records[i] for i in range(len(specs))]
