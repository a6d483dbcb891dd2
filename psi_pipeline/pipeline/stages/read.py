"""The read stage: stream each origin once, and cut it into partitions for other workers."""

import tarfile
import zipfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from psi_pipeline.arrays import digest
from psi_pipeline.errors import BadInput, Unrelated, brief
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.records import EVERY_RUN, Place, PlacedReject
from psi_pipeline.pipeline.spool import EntryFile, EventTable, Spool
from psi_pipeline.pipeline.stages.plan import Plan, Ranked
from psi_pipeline.pipeline.tasks import (
    CRASHED,
    Job,
    Step,
    Workers,
    batched,
    is_write_failure,
    may_pass,
)
from psi_pipeline.readers.crystals.entry import Entry
from psi_pipeline.readers.named import MOST_NAMES
from psi_pipeline.readers.registry import Item, read_source
from psi_pipeline.readers.sources.listing import NOTHING_KNOWN, Listing, Origin
from psi_pipeline.readers.sources.names import stem_of
from psi_pipeline.readers.sources.opening import NoRecords, TooLarge, sources_of, with_contents
from psi_pipeline.readers.sources.outages import Unreachable
from psi_pipeline.readers.sources.stores import Fetched
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.sources.urls import is_database, is_url, scrub
from psi_pipeline.readers.tables.rows import NO_ROWS
from psi_pipeline.store.identity import origin_hash

_TASK_BYTES = 24 * 2**20
_OF_THE_WHOLE = (TooLarge, Unreachable)  # failures that are not the fault of one member


@dataclass(frozen=True)
class ReadTask:
    origins: tuple[Ranked, ...]
    give_up: bool = False


@dataclass
class ReadResult:
    entry_files: list[EntryFile] = field(default_factory=list)
    event_tables: list[EventTable] = field(default_factory=list)
    rejects: str | None = None
    failed: list[str] = field(default_factory=list)  # this and the next three name origins
    emptied: list[str] = field(default_factory=list)  # those failed that have a header but no rows
    unreachable: list[str] = field(default_factory=list)  # those failed by their servers' fault
    unrelated: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # of the tables' columns
    try_again: bool = False  # a failure may pass, so the next run must not reuse this result

    @property
    def version(self) -> str:
        """Such a task may give other partitions under the same names next time."""
        return digest(self.entry_files, self.event_tables, self.failed)


def _reason(error: Exception, origin: Origin) -> str:
    if isinstance(error, BadInput) and not isinstance(error, Unreachable):
        return scrub(str(error), origin.location)
    if isinstance(error, EOFError | zipfile.BadZipFile | tarfile.TarError):
        return f"the file is damaged or cut short: {brief(error)}"
    cause = getattr(error, "strerror", None) or brief(error)
    return f"cannot be read: {scrub(cause, origin.location)}"


class _OriginReader:
    def __init__(self, job: Job, spool: Spool, ranked: Ranked) -> None:
        self._job, self._spool, self._rank, self._origin = job, spool, ranked.rank, ranked.origin
        self._hash = origin_hash(self._origin.name)
        self.rows = self.rejected = 0
        self.names: set[str] = set()

    def reject(self, source: str, error: Exception) -> None:
        line, reason = getattr(error, "line", None), storable(_reason(error, self._origin))
        self._spool.rejects.append(PlacedReject(self._hash, source, None, line, reason))
        self.rejected += 1

    def pass_over(self, source: str, error: Unrelated) -> None:
        # A whole file is looked at by every run, and so is listed anew by each.
        origin = EVERY_RUN if source == self._origin.name else self._hash
        reason = storable(_reason(error, self._origin))
        self._spool.rejects.append(PlacedReject(origin, source, None, None, reason, True))

    def _add(self, source: str, stem: str, items: Iterable[Item]) -> None:
        before = self.rows
        for item in items:
            if isinstance(item, Entry):
                place = Place(source, self._hash, self._rank, self.rows)
                self.rows += self._spool.add_entry(item, place)
                continue
            place = Place(source + item.part, self._hash, self._rank, self.rows)
            self.names.update(map(storable, item.layout.header))
            if item.layout.kind == "events":
                self.rows += self._spool.add_event_table(item, place, stem)
            else:
                self.rows += self._spool.add_crystal_table(item, place)
        if self.rows == before:
            raise NoRecords(NO_ROWS)

    def read(self, fetched: Fetched | None) -> None:
        """An archive's member that cannot be read is rejected by itself."""
        origin, settings = self._origin, self._job.settings
        if is_database(origin.location):
            from psi_pipeline.readers.tables.sql import read_database  # slow to load

            with read_database(origin.location, origin.table, origin.query, settings) as table:
                self._add(origin.name, origin.table or "query", [table])
            return
        for source in sources_of(origin, fetched):
            try:
                self._add(source.name, stem_of(source.label), read_source(source, settings))
            except Exception as error:  # each library has exceptions of its own for a broken file
                is_members = source.name != origin.name and not isinstance(error, _OF_THE_WHOLE)
                if isinstance(error, Unrelated) and source.has_feed_beside and is_members:
                    continue
                if not is_members or may_pass(error) or is_write_failure(error):
                    raise
                if isinstance(error, Unrelated):
                    self.pass_over(source.name, error)
                else:
                    self.reject(source.name, error)
        if not self.rows and not self.rejected:
            raise Unrelated("the archive holds no file of a known format")


def _read_origin(
    job: Job,
    spool: Spool,
    ranked: Ranked,
    fetched: Fetched | None,
    give_up: bool,
    result: ReadResult,
) -> None:
    origin, reader = ranked.origin, _OriginReader(job, spool, ranked)
    try:
        if give_up:
            raise BadInput(CRASHED)
        reader.read(fetched)
    except Exception as error:
        if is_write_failure(error):
            raise
        if may_pass(error) and not job.last_try:
            raise ConnectionError(_reason(error, origin)) from None
        if isinstance(error, Unrelated) and not origin.named:
            if not origin.has_feed_beside:
                reader.pass_over(origin.name, error)
            result.unrelated.append(origin.name)
        else:
            reader.reject(origin.name, error)
            result.failed.append(origin.name)
            if isinstance(error, NoRecords):
                result.emptied.append(origin.name)
            is_denied = isinstance(error, FileNotFoundError | PermissionError)
            if isinstance(error, Unreachable) or (is_denied and is_url(origin.location)):
                result.unreachable.append(origin.name)
            if isinstance(error, OSError) and (may_pass(error) or error.errno is not None):
                result.try_again = True
    if reader.names:
        result.names = sorted({*result.names, *reader.names})[:MOST_NAMES]


def read_origins(job: Job, task: ReadTask) -> ReadResult:
    with ThreadPoolExecutor(1) as writer:
        spool = Spool(job, writer)
        result = ReadResult(spool.entry_files, spool.event_tables)
        contents = with_contents([ranked.origin for ranked in task.origins])
        for ranked, (_, fetched) in zip(task.origins, contents):
            _read_origin(job, spool, ranked, fetched, task.give_up, result)
        spool.close()
    result.rejects = job.write_rejects(spool.rejects)
    return result


def _divide(task: ReadTask) -> list[ReadTask]:
    if len(task.origins) == 1:
        return [] if task.give_up else [replace(task, give_up=True)]
    size = -(-len(task.origins) // 16)
    return [ReadTask(task.origins[i : i + size]) for i in range(0, len(task.origins), size)]


def _is_lasting(result: ReadResult) -> bool:
    return not (result.try_again or result.unreachable)


_READ = Step("Reading", read_origins, ReadResult, _divide, _is_lasting)


@dataclass(frozen=True)
class Read:
    results: list[ReadResult]
    rejects: list[str]  # files
    failed: set[str]  # origins
    emptied: set[str]
    unrelated: set[str]
    unreachable: list[str]  # inputs and origins


def _listing_rejects(listing: Listing, unrelated: set[str]) -> list[PlacedReject]:
    lost = dict(listing.unreachable)
    for name, files in listing.doubtful.items():
        if unrelated.issuperset(files):
            lost[name] = f"cannot be read: {NOTHING_KNOWN}"
    return [
        PlacedReject(EVERY_RUN, name, None, None, reason, is_passed_over)
        for reasons, is_passed_over in ((lost, False), (listing.passed_over, True))
        for name, reason in reasons.items()
    ]


def read(run: Run, workers: Workers, plan: Plan) -> Read:
    weighed = ((ranked, ranked.weight) for ranked in plan.changed)
    results = workers.map(_READ, [ReadTask(origins) for origins in batched(weighed, _TASK_BYTES)])
    unrelated = {name for result in results for name in result.unrelated}
    listed = _listing_rejects(plan.listing, unrelated)
    listed_file = replace(run.job, name=digest(listed)).write_rejects(listed)
    return Read(
        results=results,
        rejects=[file for file in (listed_file, *(result.rejects for result in results)) if file],
        failed={name for result in results for name in result.failed},
        emptied={name for result in results for name in result.emptied},
        unrelated=unrelated,
        unreachable=[
            *(reject.source for reject in listed if not reject.is_passed_over),
            *(name for result in results for name in result.unreachable),
        ],
    )
