"""The last stage: commit the new manifest, and move the staged tables into place."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numba
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline import __version__
from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.context import Run
from psi_pipeline.pipeline.stages.enrol import Enrolled
from psi_pipeline.pipeline.stages.fingerprint import Fingerprinted
from psi_pipeline.pipeline.stages.index import Indexed
from psi_pipeline.pipeline.stages.match import Matched
from psi_pipeline.pipeline.stages.plan import Plan
from psi_pipeline.pipeline.stages.read import Read
from psi_pipeline.pipeline.stages.write import Written
from psi_pipeline.pipeline.summary import Summary
from psi_pipeline.readers.sources.urls import without_secrets
from psi_pipeline.store import manifest
from psi_pipeline.store.folder import WORK
from psi_pipeline.store.manifest import Manifest, Part, Staged
from psi_pipeline.store.schemas import (
    FORMAT_VERSION,
    SCHEMAS,
    STAGES,
    WHOLE_TABLES,
    Counts,
    Rates,
    part_name,
)
from psi_pipeline.store.tables import read_public


class Outcomes(NamedTuple):
    plan: Plan
    read: Read
    fingerprinted: Fingerprinted
    enrolled: Enrolled
    indexed: Indexed
    matched: Matched
    written: Written


def _counts(outcomes: Outcomes) -> Counts:
    plan, parts = outcomes.plan, outcomes.written.parts
    records, duplicates = sum(p.size for p in parts), sum(p.duplicates for p in parts)
    return Counts(
        sources_read=len(plan.changed) - len(outcomes.read.unrelated),
        sources_unchanged=len(plan.listing.origins) - len(plan.changed),
        sources_missing=len({*plan.gone} - {*plan.pruned, *outcomes.enrolled.moved}),
        passed_over=outcomes.written.rejects.passed_over.count,
        read=sum(part.size for part in outcomes.fingerprinted.parts),
        added=outcomes.indexed.added,
        removed=outcomes.indexed.removed,
        records=records,
        kept=records - duplicates,
        duplicates=duplicates,
        shifted=sum(part.shifted for part in parts),
        isolated=sum(part.isolated for part in parts),
        empty_periods=outcomes.fingerprinted.empty_periods,
        rejected=outcomes.written.rejects.rejects.count,
        warned=sum(part.warned for part in parts),
        **outcomes.matched.counts._asdict(),
    )


def _rates(run: Run, counts: Counts, parts: list[Part]) -> Rates:
    if not counts.records or not run.job.command.gives_verdicts:
        return Rates()
    unique = counts.records - sum(part.repeats for part in parts)
    if not run.database:
        return Rates(unique / counts.records)
    both = counts.kept - sum(part.novel_repeats for part in parts)
    return Rates(*(count / counts.records for count in (unique, counts.kept, both)))


def _summary(run: Run, outcomes: Outcomes) -> Summary:
    counts, parts, failure = _counts(outcomes), outcomes.written.parts, None
    if not counts.read and not (counts.sources_unchanged and parts):
        failure = "nothing could be read"
    elif run.request.strict and counts.rejected:
        failure = f"{counts.rejected:,} rejected, and --strict is on"
    return Summary(
        command=run.job.command,
        out=str(run.job.folder),
        counts=counts,
        rates=_rates(run, counts, parts),
        first_rejects=outcomes.written.rejects.rejects.first,
        first_passed_over=outcomes.written.rejects.passed_over.first,
        moved=len(outcomes.enrolled.moved),
        example_warning=next((part.warning for part in reversed(parts) if part.warning), ""),
        has_old_report=run.job.folder.exists("report.html"),
        limits_shift=run.job.settings.max_shift is not None,
        failure=failure,
    )


def _stage_run_row(run: Run, summary: Summary, seconds: Mapping[str, float]) -> Staged:
    versions = {"psi-pipeline": __version__} | {m.__name__: m.__version__ for m in (np, numba, pa)}
    inputs = map(without_secrets, run.request.inputs[:100])
    row = {
        "run": run.job.run,
        "command": run.job.command.name,
        "started": run.started,
        "format_version": FORMAT_VERSION,
        "versions": json.dumps(versions),
        "inputs": [name.encode(errors="replace").decode() for name in inputs],
        "settings": json.dumps(run.job.settings.as_config()),
        **summary.counts._asdict(),
        **summary.rates._asdict(),
        **{f"{stage}_seconds": seconds[stage] for stage in STAGES},
        "search_seconds": seconds.get("search"),
    }
    columns = {name: [value] for name, value in row.items()}
    file = manifest.write_parquet(run.job.folder, f"{WORK}/run.parquet", SCHEMAS["runs"], [columns])
    return Staged(file, part_name("runs", run.job.run))


def _stage_upgrades(run: Run) -> Iterator[Staged]:
    """In an outdated folder, the files that belong to no part get the present columns too."""
    if not run.published.is_outdated:
        return
    folder = run.job.folder
    for table in (table for table in run.job.command.tables if table not in WHOLE_TABLES):
        file = manifest.write_parquet(folder, f"{WORK}/empty-{table}.parquet", SCHEMAS[table])
        yield Staged(file, part_name(table, 0))
    runs = read_public(folder, "runs")
    for number in range(run.job.run):
        rows = runs.filter(pc.equal(runs["run"], number))
        columns = dict(zip(rows.column_names, rows.columns))
        file = manifest.write_parquet(
            folder, f"{WORK}/run-{number}.parquet", runs.schema, [columns]
        )
        yield Staged(file, part_name("runs", number))


def _next_manifest(run: Run, outcomes: Outcomes, run_row: Staged) -> Manifest:
    plan, read, written = outcomes.plan, outcomes.read, outcomes.written
    origins = run.base.origins | plan.stamps | dict.fromkeys(read.failed, "")
    for name in {*plan.pruned, *read.unrelated, *outcomes.enrolled.moved}:
        del origins[name]
    gone = {part.number for part in run.published.parts} - {part.number for part in written.parts}
    by_part = [table for table in run.job.command.tables if table not in WHOLE_TABLES]
    return Manifest(
        run.job.command.name,
        runs=run.job.run,
        last_part=run.base.last_part + len(outcomes.fingerprinted.parts),
        settings=run.job.settings.as_config(),
        origins=origins,
        absent={} if run.database else outcomes.enrolled.absent,
        names=outcomes.fingerprinted.names,
        parts=written.parts,
        rejects=written.rejects.state,
        against=str(run.database.folder) if run.database else None,
        cited=written.cited,
        obsolete=[part_name(table, number) for number in sorted(gone) for table in by_part],
        staged=[*_stage_upgrades(run), *written.staged, run_row],
    )


def publish(run: Run, outcomes: Outcomes, seconds: Mapping[str, float]) -> Summary:
    summary = _summary(run, outcomes)
    would_lose_records = outcomes.read.unreachable or not outcomes.written.parts
    if run.request.rebuild and run.published.parts and would_lose_records:
        refusal = "not rebuilt, as inputs could not be read; the old tables stand"
        raise PsiError("\n".join([refusal, *summary.reject_lines()]))
    after = _next_manifest(run, outcomes, _stage_run_row(run, summary, seconds))
    run.verify_lock()
    manifest.publish(run.job.folder, run.published, after)
    return summary
