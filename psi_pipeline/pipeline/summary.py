"""What a run says when it ends."""

import os
from dataclasses import dataclass

from psi_pipeline.errors import printable
from psi_pipeline.pipeline.commands import Command
from psi_pipeline.pipeline.records import PlacedReject
from psi_pipeline.store.schemas import Counts, Rates

_UPDATE = "Read {read} records: {added} new or changed, {removed} gone or replaced."


@dataclass(frozen=True)
class Summary:
    command: Command
    out: str
    counts: Counts
    rates: Rates
    first_rejects: list[PlacedReject]
    first_passed_over: list[PlacedReject]
    moved: int  # files
    example_warning: str
    has_old_report: bool
    limits_shift: bool
    failure: str | None  # why the run counts as failed although its tables were written

    def _totals(self) -> list[str]:
        counts = self.counts
        shown = {name: f"{count:,}" for name, count in counts._asdict().items()}
        total = f"{counts.records:,} records: {self.command.outcome.format(**shown)}"
        if counts.records == counts.added and not counts.removed:
            return [f"Read {total}"]
        return [_UPDATE.format(**shown), f"The folder holds {total}"]

    def _rates(self) -> list[str]:
        if self.rates.novel_rate is None:
            return []
        names = "Unique", "novel", "unique and novel"
        shown = (
            f"{name}: {rate:.1%} ({round(rate * self.counts.records):,})"
            for name, rate in zip(names, self.rates)
            if rate is not None
        )
        return ["; ".join(shown) + "."]

    def _cautions(self) -> list[str]:
        counts, lines = self.counts, []
        if counts.shifted:
            advice = (
                "as --max-shift allows" if self.limits_shift else "--max-shift 0 keeps those apart"
            )
            lines.append(
                f"Duplicates that are shifted or reversed in time: {counts.shifted:,}; {advice}."
            )
        if counts.empty_periods:
            lines.append(
                f"Periods without an event, which are not records: {counts.empty_periods:,}. "
                "If they were observed, give --since and --until."
            )
        if counts.warned and self.command.gives_verdicts:
            lines.append(
                f"Records with warnings: {counts.warned:,}; see the `warnings` column of `records`."
            )
            lines.append(f"  for example: {self.example_warning}")
        if self.has_old_report:
            lines.append("report.html is from an earlier run; `psi report` writes it anew.")
        if self.moved:
            lines.append(f"Files that moved: {self.moved:,}. Their records keep their verdicts.")
        if counts.sources_missing:
            lines.append(
                f"Files that are gone: {counts.sources_missing:,}. Their records may be the kept "
                "ones; run with --prune before you delete duplicates."
            )
        if counts.passed_over:
            names = ", ".join(os.path.basename(row.source) for row in self.first_passed_over)
            more = ", …" * (counts.passed_over > len(self.first_passed_over))
            lines.append(
                f"Passed over {counts.passed_over:,} unrelated files ({names}{more}); "
                "the table `passed_over` says why."
            )
        return lines

    def reject_lines(self) -> list[str]:
        lines = []
        for reject in self.first_rejects:
            known = (("id", reject.id), ("line", reject.line))
            place = "".join(f", {name} {value}" for name, value in known if value is not None)
            lines.append(printable(f"  rejected: {reject.source}{place}: {reject.reason}"))
        if (more := self.counts.rejected - len(self.first_rejects)) > 0:
            lines.append(f"  and {more:,} more in {self.out}/rejects")
        return lines

    def lines(self) -> list[str]:
        lines = (*self._totals(), *self._rates(), *self._cautions(), *self.reject_lines())
        return [printable(line) for line in (*lines, f"Tables are in {self.out}")]
