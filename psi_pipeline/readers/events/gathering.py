"""The steps from the rows of an event table to records, which share their rejects."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import folded, numbers, offsets_of, single
from psi_pipeline.events import ticks as tick_grid
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.base import Reject
from psi_pipeline.readers.events import series, splitting
from psi_pipeline.readers.events.grouping import Groups, Observed
from psi_pipeline.readers.events.logs import Logs
from psi_pipeline.readers.events.own_cycles import own_cycles, shorter_cycles
from psi_pipeline.readers.events.remarks import Doubts
from psi_pipeline.readers.events.rows import interpret
from psi_pipeline.readers.events.spellings import STAMP, amount
from psi_pipeline.readers.events.survey import Survey
from psi_pipeline.readers.events.values import read_values
from psi_pipeline.readers.events.window import Window
from psi_pipeline.readers.tables.columns import key_role
from psi_pipeline.readers.tables.rows import as_text, trimmed
from psi_pipeline.settings import Settings

_KIND_NAMES = ("a bare number", "a duration", "a clock time", "a timestamp")
_SPELLED_TWICE = (
    "another id of this table differs from it only in letter case or Unicode form; "
    "they were read as two records"
)
_OUTSIDE = "events that start outside --since and --until were left out"
_PARTIAL = "this period was observed only in part"
_ENTERED = "no event starts in this period, but an earlier one runs into it"
_CLIPPED = "its first or last event is shorter than in its cycle, and was taken as cut off"


class Gatherer:
    """`records.gather_records` calls these in order."""

    def __init__(self, table: pa.Table, survey: Survey, settings: Settings) -> None:
        self.table, self.survey, self.settings = table, survey, settings
        self.rows, self.groups = interpret(table, survey, settings), Groups.of(table)
        self.window, self.lines = Window.of(settings), numbers(table["line"])
        self.observed = Observed.unknown(len(self.groups.ids))
        self.day_start = float(settings.seconds(settings.day_start)) if settings.day_start else 0.0
        self.rejects: list[Reject] = []

    def reject(self, logs: Logs, records: Ints, rows: Ints, reasons: list[str]) -> Flags:
        """Returns the records that are left."""
        names = logs.ids.take(records).to_pylist()
        self.rejects += map(Reject, names, self.lines[rows].tolist(), reasons)
        return ~np.isin(np.arange(len(logs.ids)), records)

    def reject_flawed(self, logs: Logs, is_flawed: Flags) -> Flags:
        """Each record for the first of its flawed marks."""
        records, first = np.unique(logs.owners[is_flawed], return_index=True)
        rows = logs.rows[is_flawed][first]
        reasons = [self.rows.flaws.explain(self.table, row, self.survey.dialect) for row in rows]
        return self.reject(logs, records, rows, reasons)

    def check_rows(self) -> None:
        rows, groups = self.rows, self.groups
        usual, timed = np.zeros(len(groups.ids), np.int8), (rows.flaws.codes == 0) & rows.is_placed
        usual[groups.codes[timed][::-1]] = rows.kinds[timed][::-1]
        differs = (
            (rows.kinds != usual[groups.codes]) & rows.is_placed & groups.any(timed)[groups.codes]
        )
        for kind in np.unique(usual[groups.codes[differs]]):
            text = f"the record's first start is {_KIND_NAMES[kind]}, and this is not"
            rows.flaws.add(differs & (usual[groups.codes] == kind), text)
        rows.is_placed[differs] = False
        if not (plain := folded(groups.ids)).equals(groups.ids):
            classes = numbers(plain.dictionary_encode().indices)
            rows.doubts.add((np.bincount(classes)[classes] > 1)[groups.codes], _SPELLED_TWICE)

    def turns(self, rows: Ints) -> np.ndarray:
        """Roughly, which period of --split each row lies in."""
        periods = tick_grid.floats_of_pairs(self.rows.periods[rows])
        lead = splitting.leads(periods, self.rows.kinds[rows] == STAMP, self.day_start)
        return (self.rows.times[rows] - lead) // periods

    def place_lost_rows(self) -> None:
        """With --split, a row without a usable time lies in the period of both its neighbours."""
        rows, order, codes = self.rows, self.groups.order, self.groups.codes
        is_placed = rows.is_placed[order]
        lost, known = np.flatnonzero(~is_placed & (rows.flaws.codes[order] > 0)), order[is_placed]
        if len(lost) and len(known):
            after = np.cumsum(is_placed)[lost]
            row, left, right = order[lost], known[after - 1], known[after % len(known)]
            is_between = (codes[left] == codes[row]) & (codes[right] == codes[row]) & (left < right)
            is_between &= self.turns(left) == self.turns(right)
            for column in (rows.starts, rows.times, rows.periods, rows.kinds, rows.is_placed):
                column[row[is_between]] = column[left[is_between]]

    def apply_condition(self) -> None:
        readings = read_values(
            single(self.table["value"]), self.survey.dialect.decimal, self.settings
        )
        if self.rows.form != tick_grid.POINTS:  # rows that have their own ends
            self.rows.is_event[:] &= readings.meets
            self.rows.is_marker[:] |= ~readings.meets
            return
        self.rows = self.rows._replace(form=tick_grid.ENDS)
        self.groups = series.in_time_order(self.rows, self.groups)
        self.observed = series.to_events(self.rows, self.groups, readings, self.window)
        if self.settings.split:  # a sample says that its period was observed
            order = self.groups.order
            is_new = np.diff(self.turns(order), prepend=np.nan) != 0
            self.rows.is_marker[order[is_new]] = True

    def apply_window(self) -> None:
        """Times of a day or a week have no date, so the window says nothing of them."""
        rows, groups, window = self.rows, self.groups, self.window
        is_dated = rows.is_placed & ~rows.is_undated
        outside = is_dated & ~window.holds(rows.times)
        if not self.settings.split and "value" not in self.table.column_names:
            rows.doubts.add(groups.any(outside & rows.is_event)[groups.codes], _OUTSIDE)
        rows.is_event[outside] = rows.is_marker[outside] = False
        rows.flaws.codes[outside] = 0
        has_dates = groups.any(is_dated)
        for known, given in ((self.observed.low, window.since), (self.observed.high, window.until)):
            if np.isfinite(float(given)):
                known[has_dates] = float(given)
        self.observed.has_gaps[has_dates & (self.observed.step == 0)] = False

    def logs(self) -> Logs:
        """The records that have no fatal row, and whose times fit on a grid of ticks."""
        rows, (ids, codes, order, offsets) = self.rows, self.groups
        is_flawed = rows.flaws.codes > 0
        is_mark = rows.is_event | is_flawed | (rows.is_marker & rows.is_placed)
        if not is_mark.all():
            is_mark[order[offsets[:-1]][~self.groups.any(is_mark)]] = True
            order = order[is_mark[order]]
            offsets = offsets_of(np.bincount(codes[is_mark]))
            rows.make_points(is_mark & ~rows.is_event)
        is_fatal = is_flawed & ~rows.is_placed if self.settings.split else is_flawed
        rows.make_points(is_flawed)
        rows.starts[is_fatal] = rows.seconds[is_fatal] = 0, 1
        starts, seconds, periods = (
            np.take(pairs, order, axis=0) for pairs in (rows.starts, rows.seconds, rows.periods)
        )
        ticks = tick_grid.to_ticks(offsets, starts, seconds, periods, rows.form)
        logs = Logs(
            ids, offsets, order, (rows.is_event | is_flawed)[order], order[offsets[:-1]], ticks
        )
        culprits = order[ticks.culprits]
        if is_fatal.any():
            alive = self.reject_flawed(logs, is_fatal[order])
            logs, culprits = logs.only(alive), culprits[alive]
        bad = np.flatnonzero(logs.ticks.problems)
        reasons = [tick_grid.PROBLEMS[problem] for problem in logs.ticks.problems[bad]]
        return logs.only(self.reject(logs, bad, culprits[bad], reasons)) if len(bad) else logs

    def observed_for(self, logs: Logs) -> Observed:
        return self.observed.take(self.groups.codes[logs.leaders])

    def reject_endless(self, logs: Logs, is_endless: Flags) -> Flags:
        records = np.flatnonzero(is_endless)
        reasons = ["it was observed for too many periods; narrow --since and --until"] * len(
            records
        )
        return self.reject(logs, records, logs.leaders[records], reasons)

    def split(self, logs: Logs) -> tuple[Logs, Doubts, int]:
        """A flawed row costs only its own period, if that is known."""

        def leads(logs: Logs) -> np.ndarray:
            is_stamp = self.rows.kinds[logs.leaders] == STAMP
            return splitting.leads(logs.ticks.periods / logs.ticks.scales, is_stamp, self.day_start)

        if len(logs.ids):
            counts = splitting.periods_observed(logs, leads(logs), self.observed_for(logs))
            logs = logs.only(self.reject_endless(logs, counts > splitting.MOST_PERIODS))
        if not len(logs.ids):
            return logs, Doubts.none(0), 0
        is_stamp = self.rows.kinds[logs.leaders] == STAMP
        logs, is_partial, is_entered, silent = splitting.split(
            logs, leads(logs), is_stamp, self.observed_for(logs)
        )
        doubts = self.rows.doubts.by_record(logs.rows, logs.offsets)
        is_sampled = self.observed_for(logs).has_gaps
        doubts.add(is_partial & (is_sampled | self.window.is_set), _PARTIAL)
        doubts.add(is_entered, _ENTERED)
        alive = self.reject_flawed(logs, (logs.rows >= 0) & (self.rows.flaws.codes[logs.rows] > 0))
        return logs.only(alive), doubts.only(alive), silent

    def check_keys(self, logs: Logs) -> Flags:
        """--within needs one value for each record."""
        alive, owners = np.ones(len(logs.ids), bool), logs.owners
        for name in self.settings.within:
            if (role := key_role(name)) in self.table.column_names:
                text = trimmed(as_text(single(self.table[role])).fill_null(""))
                values = numbers(text.dictionary_encode().indices)
                differs = (logs.rows >= 0) & (values[logs.rows] != values[logs.leaders][owners])
                records, first = np.unique(owners[differs & alive[owners]], return_index=True)
                reason = (
                    f"its rows have different values of {name!r}; to make a record of each, "
                    f"add that to the id, as in --column id=id+{name}"
                )
                rows = logs.rows[differs & alive[owners]][first]
                alive &= self.reject(logs, records, rows, [reason] * len(records))
        return alive

    def find_cycles(self, logs: Logs, doubts: Doubts) -> tuple[Logs, Ints, Flags]:
        rows, leaders = self.rows, logs.leaders
        logs, counts, is_clipped, failures = own_cycles(
            logs,
            rows.is_log[leaders],
            rows.labels,
            rows.in_seconds[leaders],
            self.settings.event_tolerance,
        )
        doubts.add(is_clipped, _CLIPPED)
        records, culprits = (np.array([each[i] for each in failures], np.int64) for i in range(2))
        return (
            logs,
            counts,
            self.reject(logs, records, culprits, [each.reason for each in failures]),
        )

    def suggest_cycles(self, logs: Logs, is_log: Flags) -> pa.Array | None:
        rows = self.rows
        is_dated = is_log & ~rows.is_undated[logs.leaders]
        found = shorter_cycles(logs, is_dated, rows.labels, self.settings.event_tolerance)
        if not found.any():
            return None
        units = np.where(rows.in_seconds[logs.leaders], "s", "")
        text = "its events repeat every {}, which does not divide --period; try --period auto"
        return pa.array(
            [text.format(amount(p, unit)) if p else "" for p, unit in zip(found, units)]
        )
