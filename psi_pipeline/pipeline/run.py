"""A run: its stages in order. The driver handles names and counts, never records."""

import datetime as dt
import json
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numba
import numpy as np
import pyarrow as pa

from psi_pipeline import __version__
from psi_pipeline.arrays import digest
from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.pipeline import enrolling, fingerprinting, indexing, matching, reading, writing
from psi_pipeline.pipeline.planning import plan_partitions, plan_run
from psi_pipeline.pipeline.progress import progress_bar
from psi_pipeline.pipeline.reconciling import reconciled
from psi_pipeline.pipeline.request import Request, Summary
from psi_pipeline.pipeline.tasks import (
    EVENTS_PER_CRYSTAL,
    Divide,
    Executor,
    Function,
    InProcess,
    Job,
    Result,
    origin_hash,
)
from psi_pipeline.readers.sources.urls import without_secrets
from psi_pipeline.store import manifest as manifests
from psi_pipeline.store.folder import WORK, Folder
from psi_pipeline.store.lock import writer_lock
from psi_pipeline.store.manifest import Manifest, Part
from psi_pipeline.store.schemas import (
    FORMAT_VERSION,
    RUN_COUNTS,
    SCHEMAS,
    STAGES,
    part_name,
    tables_of,
)
from psi_pipeline.store.spread import read_table, shares_for

# Below these, starting a local cluster takes longer than it saves.
_CLUSTER_BYTES, _CLUSTER_DENSITY_BYTES, _CLUSTER_RECORDS = 64 * 2**20, 2**18, 2_000_000


class Run:
    """Call the methods named in STAGES in order, and then `publish`. See `open_run`."""

    def __init__(self, request: Request, stack: ExitStack, allow_cluster: bool) -> None:
        self.request, self._stack, self._allow_cluster = request, stack, allow_cluster
        self.folder = self._kept_in = Folder(request.out)
        self._started = dt.datetime.now(dt.UTC)
        self._against: list[Part] = []
        if request.against:
            self._kept_in = Folder(request.against)
            self._against = manifests.load(self._kept_in).parts
        self._verify_lock = stack.enter_context(writer_lock(self.folder))
        self._before = manifests.open_for_writing(self.folder, request.command)
        self.folder.distrust_work_after_reboot()
        self._base = self._starting_point()
        self.job = Job(
            self.folder,
            request.settings,
            request.command,
            self._base.runs + 1,
            request.partition_size,
        )
        self._executor: Executor = InProcess()
        self._parts = {part.number: part for part in self._base.parts}
        self._rejects: list[str | None] = []
        self._verdicts: dict[str, list[str]] = {}
        self.counts: Counter[str] = Counter()
        self.seconds: dict[str, float] = {}

    def _starting_point(self) -> Manifest:
        request, before = self.request, self._before
        conflicts = request.settings.conflicts(before.settings)
        if conflicts and before.parts and request.command == "run" and not request.rebuild:
            raise UsageError(
                f"{self.folder} was made with other settings: {'; '.join(conflicts)}. "
                "Use the stored ones, another --out, or --rebuild to start again."
            )
        if conflicts or request.rebuild or request.command == "check":
            return Manifest(request.command, runs=before.runs, last_part=before.last_part)
        return before

    def _map(
        self, label: str, function: Function, tasks: Sequence[Any], divide: Divide | None = None
    ) -> list[Result]:
        with progress_bar(label, len(tasks)) as done:
            return self._executor.map(function, self.job, tasks, done, divide)

    def plan(self) -> None:
        request = self.request
        self._plan = plan = plan_run(request, self.job, self._base)
        self.counts["sources_read"] = len(plan.stamps)
        self.counts["sources_unchanged"] = len(plan.listing.origins) - len(plan.stamps)
        self.counts["sources_missing"] = plan.missing
        stored = sum(part.size for part in (*self._base.parts, *self._against))
        heavy = plan.weight > (
            _CLUSTER_DENSITY_BYTES if request.command == "density" else _CLUSTER_BYTES
        )
        # If this process dies on some record, the next run lets workers take that risk.
        crashed = self.folder.exists(f"{WORK}/in-process")
        wanted = (
            request.scheduler or request.workers or heavy or crashed or stored > _CLUSTER_RECORDS
        )
        if wanted and self._allow_cluster and (plan.tasks or plan.pruned):
            from psi_pipeline.pipeline.cluster import dask_executor

            self._executor = self._stack.enter_context(
                dask_executor(request.workers, request.scheduler)
            )
        else:
            self.folder.write(f"{WORK}/in-process", b"")
            self._stack.callback(self.folder.remove, [f"{WORK}/in-process"])

    def read(self) -> None:
        plan = self._plan
        self._read = self._map("Reading", reading.read_origins, plan.tasks, reading.divide_read)
        self._failed = {name for result in self._read for name in result["failed"]}
        self._unrelated = {name for result in self._read for name in result["unrelated"]}
        self.counts["passed_over"] = plan.listing.passed_over + sum(
            r["passed_over"] for r in self._read
        )
        lost = [(0, name, None, None, why) for name, why in plan.listing.unreachable.items()]
        self._rejects = [replace(self.job, name=digest(lost)).write_rejects(lost)]
        self._rejects += [result["rejects"] for result in self._read]
        emptied = {name for result in self._read for name in result["emptied"]}
        spared = self._failed - emptied if self.request.prune else self._failed
        known = [name for name in (*plan.stamps, *plan.pruned) if name in self._base.origins]
        self._origins = self.job.write_note(
            pa.table(
                {
                    "origin": pa.array(map(origin_hash, known), pa.int64()),
                    "replaced": pa.array([name not in spared for name in known], pa.bool_()),
                }
            )
        )

    def fingerprint(self) -> None:
        tasks = plan_partitions(self.job, self._read)
        results = self._map(
            "Fingerprinting", fingerprinting.fingerprint, tasks, fingerprinting.divide_fingerprint
        )
        self._rejects += [result["rejects"] for result in results]
        made = enumerate(filter(None, (r["part"] for r in results)), self._base.last_part + 1)
        self._new = [Part(number, **fields) for number, fields in made]
        self.counts["read"] = sum(part.size for part in self._new)

    def enrol(self) -> None:
        old, new = self._base.parts, self._new
        before, now = (tuple((part.number, part.roster) for part in parts) for parts in (old, new))
        shares = shares_for(
            sum(part.size for part in (*old, *new)), self.job.partition_size * EVENTS_PER_CRYSTAL
        )
        tasks = [enrolling.EnrolTask(share, before, now, self._origins) for share in shares]
        results = self._map(
            "Enrolling", enrolling.enrol, tasks if self._plan.tasks or self._plan.pruned else []
        )
        self._enrolments = tuple(result["file"] for result in results if result["file"])
        self.counts["removed"] = sum(result["gone"] for result in results)

    def index(self) -> None:
        tasks = [
            indexing.IndexTask(part, False, self._enrolments)
            for part in self._base.parts
            if self.counts["removed"]
        ]
        tasks += [indexing.IndexTask(part, True, self._enrolments) for part in self._new]
        self._indexed = self._map("Indexing", indexing.index_part, tasks)
        for task, result in zip(tasks, self._indexed):
            self._parts[task.part.number] = part = Part(**result["part"])
            self.counts["added"] += part.size * task.is_new

    def parts(self) -> list[Part]:
        return [part for part in self._parts.values() if part.size]

    def first_rejects(self) -> list[Result]:
        files = list(filter(None, self._rejects))[:100]
        return [row for file in files for row in read_table(self.folder, file)[:1000].to_pylist()]

    def _match_kind(self, kind: str, waiting: list[Result]) -> list[str]:
        standing = [
            part for part in self._against or self.parts() if part.kind == kind and part.kept
        ]
        count = sum(result["waiting"] for result in waiting)
        rows_each = matching.rows_per_share(self.job, kind)
        if not isinstance(self._executor, InProcess):
            rows_each = min(rows_each, max(count // 8, rows_each // 20, 1))
        entries, kept = (
            tuple(r["entries"] for r in waiting),
            tuple(str(part.kept) for part in standing),
        )
        shares = shares_for(
            count + sum(part.size - part.duplicates for part in standing), rows_each
        )
        first = [matching.MatchTask(kind, share, entries, self._kept_in, kept) for share in shares]
        results = self._map("Matching", matching.match_share, first)
        for result in results:
            self.counts.update(result["counts"])
        if not self.request.against:  # a check keeps nothing, so its blocks cannot disagree
            again = partial(self._map, "Reconciling", matching.match_share)
            results = reconciled(self.job, first, results, again)
        return [result["verdicts"] for result in results if result["verdicts"]]

    def match(self) -> None:
        for kind in sorted(
            {result["part"]["kind"] for result in self._indexed if result["entries"]}
        ):
            waiting = [r for r in self._indexed if r["entries"] and r["part"]["kind"] == kind]
            self._verdicts[kind] = self._match_kind(kind, waiting)

    def write(self) -> None:
        before = {part.number: part for part in self._base.parts}
        other_curves = self._base.settings.get("densities") != self.job.settings.densities
        tasks = []
        for part in self.parts():
            curves = (
                other_curves
                or part.number not in before
                or before[part.number].records != part.records
            )
            if curves or before[part.number] != part:
                tasks.append(
                    writing.WriteTask(part, tuple(self._verdicts.get(part.kind, ())), curves)
                )
        results = self._map("Writing", writing.write_part, tasks)
        self._parts |= {result["part"]["number"]: Part(**result["part"]) for result in results}
        task = writing.RejectsTask(
            self._base.rejects, self._origins, tuple(filter(None, self._rejects))
        )
        [self._rejected] = self._map("Listing rejects", writing.write_rejects, [task])
        self._staged = [pair for result in (*results, self._rejected) for pair in result["staged"]]

    def _run_row(self) -> dict[str, list[Any]]:
        row = {
            "run": self.job.run,
            "command": self.request.command,
            "started": self._started,
            "format_version": FORMAT_VERSION,
            "versions": json.dumps(
                {"psi-pipeline": __version__} | {m.__name__: m.__version__ for m in (np, numba, pa)}
            ),
            "inputs": [
                without_secrets(name).encode(errors="replace").decode()
                for name in self.request.inputs[:100]
            ],
            "settings": json.dumps(self.job.settings.as_config()),
            **{name: self.counts[name] for name in RUN_COUNTS},
            **{f"{stage}_seconds": self.seconds[stage] for stage in STAGES},
        }
        return {name: [value] for name, value in row.items()}

    def publish(self) -> Summary:
        request, plan, parts, counts = self.request, self._plan, self.parts(), self.counts
        counts["records"], counts["rejected"] = sum(p.size for p in parts), self._rejected["count"]
        counts["duplicates"], counts["warned"] = (
            sum(p.duplicates for p in parts),
            sum(p.warned for p in parts),
        )
        counts["kept"] = counts["records"] - counts["duplicates"]
        failure = None
        if not counts["read"] and not (counts["sources_unchanged"] and parts):
            failure = "nothing could be read"
        elif request.strict and counts["rejected"]:
            failure = f"{counts['rejected']:,} rejected, and --strict is on"
        summary = Summary(
            request.command,
            str(self.folder),
            {n: counts[n] for n in RUN_COUNTS},
            self._rejected["first"],
            next((part.warning for part in reversed(parts) if part.warning), ""),
            self.folder.exists("report.html"),
            failure,
        )
        if request.rebuild and self._before.parts and (plan.listing.unreachable or not parts):
            reasons = [line for line in summary.lines() if line.startswith("  ")]
            raise PsiError(
                "\n".join(
                    ["not rebuilt, as inputs could not be read; the old tables stand", *reasons]
                )
            )

        origins = self._base.origins | plan.stamps | dict.fromkeys(self._failed, "")
        for name in (*plan.pruned, *self._unrelated):
            del origins[name]
        gone = {part.number for part in self._before.parts} - {part.number for part in parts}
        tables = [table for table in tables_of(request.command) if table not in ("rejects", "runs")]
        run_file = manifests.write_parquet(
            self.folder, f"{WORK}/run.parquet", SCHEMAS["runs"], [self._run_row()]
        )
        after = Manifest(
            request.command,
            runs=self.job.run,
            last_part=self._base.last_part + len(self._new),
            settings=self.job.settings.as_config(),
            origins=origins,
            parts=parts,
            rejects=self._rejected["state"],
            against=request.against and str(self._kept_in),
            obsolete=[part_name(table, number) for number in sorted(gone) for table in tables],
            staged=[*self._staged, (run_file, part_name("runs", self.job.run))],
        )
        self._verify_lock()
        manifests.publish(self.folder, self._before, after)
        return summary

    def stage(self, name: str) -> None:
        start = time.perf_counter()
        getattr(self, name)()
        self.seconds[name] = time.perf_counter() - start


@contextmanager
def open_run(request: Request, allow_cluster: bool = True) -> Iterator[Run]:
    """Holds the folder's lock and the cluster, and lets go of both whatever happens."""
    with ExitStack() as stack:
        yield Run(request, stack, allow_cluster)


def execute(request: Request, allow_cluster: bool = True) -> Summary:
    with open_run(request, allow_cluster) as run:
        for name in STAGES:
            run.stage(name)
        return run.publish()
