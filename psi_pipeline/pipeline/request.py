"""What a run is asked to do, and what it reports."""

from dataclasses import dataclass, field
from typing import Any

from psi_pipeline.errors import printable
from psi_pipeline.settings import Settings

_UPDATE = "Read {read} records: {added} new or changed, {removed} gone or replaced."
_OUTCOMES = {
    "run": "{kept} kept, {duplicates} duplicates, {rejected} rejected.",
    "check": "{kept} new, {duplicates} in the database already, {rejected} rejected.",
    "density": "{records} with densities, {rejected} rejected.",
}


@dataclass(frozen=True)
class Request:
    inputs: tuple[str, ...] = field(repr=False)  # may hold passwords
    out: str = field(repr=False)
    settings: Settings = Settings()
    command: str = "run"  # or "check", or "density"
    against: str | None = field(default=None, repr=False)
    table: str | None = None
    query: str | None = None
    prune: bool = False
    rebuild: bool = False
    strict: bool = False
    workers: int | None = None
    scheduler: str | None = None
    partition_size: int = 20_000


@dataclass(frozen=True)
class Summary:
    command: str
    out: str
    counts: dict[str, int]  # as in the `runs` table
    first_rejects: list[dict[str, Any]]
    example_warning: str
    has_old_report: bool
    failure: str | None  # why the run counts as failed although its tables were written

    def lines(self) -> list[str]:
        c = {name: f"{count:,}" for name, count in self.counts.items()}
        is_update = self.counts["records"] != self.counts["added"] or self.counts["removed"]
        lines = [_UPDATE.format(**c)] if is_update else []
        lead = "The folder holds" if is_update else "Read"
        lines.append(f"{lead} {c['records']} records: {_OUTCOMES[self.command].format(**c)}")
        if self.counts["warned"] and self.command != "density":
            lines.append(
                f"Records with warnings: {c['warned']}; see the `warnings` column of `records`."
            )
            lines.append(f"  for example: {self.example_warning}")
        if self.has_old_report:
            lines.append("report.html is from an earlier run; `psi report` writes it anew.")
        if self.counts["sources_missing"]:
            lines.append(
                f"Files that are gone: {c['sources_missing']}. Their records may be the kept ones; "
                "run with --prune before you delete duplicates."
            )
        if self.counts["passed_over"]:
            lines.append(f"Passed over {c['passed_over']} unrelated files.")
        for reject in self.first_rejects:
            place = "".join(
                f", {name} {reject[name]}" for name in ("id", "line") if reject[name] is not None
            )
            lines.append(f"  rejected: {reject['source']}{place}: {reject['reason']}")
        if (more := self.counts["rejected"] - len(self.first_rejects)) > 0:
            lines.append(f"  and {more:,} more in {self.out}/rejects")
        return [printable(line) for line in (*lines, f"Tables are in {self.out}")]
