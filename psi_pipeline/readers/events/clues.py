"""What a table's values show of its habits: decimal mark, order of dates, weekdays, offsets."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import single, text_bytes
from psi_pipeline.readers.events.spellings import GROUPED, Dialect
from psi_pipeline.readers.tables.columns import TIME_ROLES
from psi_pipeline.readers.tables.weekdays import readings_of
from psi_pipeline.settings import HHMM, Settings

UTC = "+0000"
_ZONED = re.compile(r"\d:\d\d(:[\d.,]+)? ?(Z|[+-]\d\d(:?\d\d)?)$")
_DAY_OVER_12 = r"(1[3-9]|2\d|3[01])"
_YEAR = r"[./ -] ?(\d{4}|\d\d)($|[ ,Tt])"
_WEEKDAY = r"^\s*([A-Za-z]+\.?,? +)?"
# Evidence about a file's habits: (a byte that must occur, a pattern, a pattern that voids it).
_CLUES = {
    "comma": (b",", r"^\s*[+-]?[\d.' ]*,\d+(e[+-]?\d+)?\s*$", rf"^\s*{GROUPED % ','}\s*$"),
    "point": (b".", r"^\s*[+-]?[\d,' ]*\.\d+\s*$", rf"^\s*{GROUPED % '[.]'}\s*$"),
    "dmy": (b"/.-", _WEEKDAY + _DAY_OVER_12 + r"[./-] ?\d\d?" + _YEAR, None),
    "mdy": (b"/.-", _WEEKDAY + r"\d\d?[./-] ?" + _DAY_OVER_12 + _YEAR, None),
}
_DAY_AND_TIME = r"^\s*(?P<day>[^\s\d:]{2,13}|\d(?:\.0)?) +(?:\d{1,2}:\d\d|\d{1,2} ?[apAP][mM.]%s)"


def _find_clues(column: pa.Array, known: set[str]) -> set[str]:
    """What the column shows of the decimal mark and the order of day and month."""
    if column.type not in (pa.string(), pa.large_string()) or len(column) == 0:
        return set()
    offsets, data = text_bytes(column)
    content, found = data[offsets[0] : offsets[-1]].tobytes(), set()
    for clue, (needed, pattern, void) in _CLUES.items():
        if clue not in known and any(byte in content for byte in needed):
            hits = column.filter(pc.match_substring_regex(column, pattern))
            if len(hits) and not (void and pc.all(pc.match_substring_regex(hits, void)).as_py()):
                found.add(clue)
    return found


def _find_offsets(column: pa.Array) -> set[str]:
    """The offsets from UTC that a column of timestamps shows, as +hhmm."""
    if getattr(column.type, "tz", None):
        column = pa.array(_sparse_moments(column), pa.string())
    if column.type not in (pa.string(), pa.large_string()):
        return set()
    if not any(_ZONED.search(text or "") for text in column[:20].to_pylist()):
        return set()
    endings = pc.unique(pc.utf8_slice_codeunits(column.drop_null(), -6)).to_pylist()
    matches = filter(None, (re.search(r"Z$|([+-]\d\d):?(\d\d)?$", text) for text in endings))
    return {(m[1] + (m[2] or "00") if m[1] else UTC).replace("-0000", UTC) for m in matches}


def _sparse_moments(column: pa.Array) -> list[str]:
    known = column.drop_null()
    return [moment.isoformat() for moment in known[:: len(known) // 50 + 1].to_pylist()]


def _find_days(column: pa.Array, is_hhmm: bool) -> set[str]:
    """What stands before the clock times, in values such as `Mo 08:00` and `0 08:00`."""
    if column.type not in (pa.string(), pa.large_string()):
        return set()
    pattern = _DAY_AND_TIME % (r"|\d" * is_hhmm)
    if pc.extract_regex(column[:200], pattern).null_count == len(column[:200]):
        return set()
    days = pc.unique(pc.extract_regex(column, pattern).drop_null().field("day")).to_pylist()
    return {day.lower() for day in days}


class Clues:
    def __init__(self, settings: Settings) -> None:
        self.offsets: set[str] = set()
        self._settings, self._habits, self._days = settings, set[str](), set[str]()

    def look_at(self, batch: pa.Table) -> None:
        if "value" in batch.column_names and not self._settings.active:
            sample = single(batch["value"])[:10_000]
            self._habits |= _find_clues(sample, {"dmy", "mdy", *self._habits})
        for role in set(TIME_ROLES) & set(batch.column_names):
            column = single(batch[role])
            self._habits |= _find_clues(column, self._habits)
            self.offsets |= _find_offsets(column)
            self._days |= _find_days(column, self._settings.time_unit == HHMM)

    def _day_numbers(self) -> set[int]:
        return {int(day[0]) for day in self._days if day[0].isdigit()}

    def guessed_monday(self) -> int | None:
        """Where weekdays are numbered. Only a 7 shows that Monday is 1."""
        numbered = self._day_numbers()
        return None if not numbered or 7 in numbered else int(0 not in numbered)

    def _weekdays(self) -> dict[str, int]:
        monday = 0 if self.guessed_monday() == 0 else 1
        numbered = {d: (int(d[0]) - monday) % 7 for d in self._days if d[0] in "01234567"}
        named = readings_of(day for day in self._days if readings_of([day]))
        return numbered | (named[0] if len(named) == 1 else {})

    def dialect(self, decimal: str | None) -> Dialect:
        """The user's choice, else the table's own evidence if it does not contradict itself."""
        marks, orders = self._habits & {"comma", "point"}, self._habits & {"dmy", "mdy"}
        if marks:
            decimal = marks.pop() if len(marks) == 1 else "unsure"
        return Dialect(
            decimal=self._settings.decimal or decimal,
            date_order=self._settings.date_order or (orders.pop() if len(orders) == 1 else None),
            weekdays=tuple(sorted(self._weekdays().items())),
            is_hhmm=self._settings.time_unit == HHMM,
        )
