"""One number, duration, clock time or timestamp, as people write it."""

import datetime as dt
import re
from fractions import Fraction
from typing import NamedTuple

from psi_pipeline.errors import BadInput
from psi_pipeline.settings import TIME_UNITS, UNIT_NAMES

NUMBER, DURATION, CLOCK, STAMP, ZONED, EMPTY, BAD = range(7)  # ZONED is a STAMP in UTC

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}

GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"  # 1,234 or 1.234: a decimal, or thousands?
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")
_RATIO = re.compile(r"([+-]?)(?:(\d+) +)?(\d+) */ *(0*[1-9]\d*)")
_CLOCK = r"(\d{1,4})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? *(?:([ap])\.?m\.?)?"
_ZONE = r" *(z|utc|gmt)? *(?:([+-])(\d\d?)(?::?(\d\d))?)?"
_TIME = re.compile(_CLOCK + _ZONE)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([./ -]) *(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[.,/ -] *(\d{1,4})(?:(?:t|,? +(?:at +)?)(.+))?"
)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = re.compile(rf"({'|'.join(_WEEKDAYS)})(?:day|s|sday|nesday|rs?|rsday|urday)?\.?,? (.+)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(.*)")
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?(?:/[1-9]\d*)?|\.\d+) *([a-zµμ]+)[, ]*")
_HHMM = re.compile(r"(\S+ )?(\d{1,4})(?:\.0)?")
_ISO_DURATION = re.compile(r"p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")


class Dialect(NamedTuple):
    """What an option, or the rest of the file, settles."""

    decimal: str | None = None  # "point", "comma", or "unsure" if even 1.234 is in doubt
    date_order: str | None = None  # "dmy" or "mdy"
    weekdays: tuple[tuple[str, int], ...] = ()  # in other words than English ones; Monday is 0
    is_hhmm: bool = False  # 845 is 08:45


def _number(text: str, decimal: str | None) -> Fraction | float | None:
    """A float where the digits are those of one, so that its rounding is allowed for."""
    if match := _RATIO.fullmatch(text):
        sign, whole, above, below = match.groups()
        return (int(whole or 0) + Fraction(int(above), int(below))) * (-1 if sign == "-" else 1)
    if re.fullmatch(GROUPED % "[ '’]" + r"([.,]\d+)?", text):
        text = re.sub("[ '’]", "", text)
    for mark, other, name in ((",", ".", "comma"), (".", ",", "point")):
        if re.fullmatch(GROUPED % re.escape(mark), text) and text.count(mark) == 1:
            if decimal == "unsure" or (decimal is None and mark == ","):
                raise BadInput(
                    "may hold a decimal or a thousands mark; set --decimal point or comma"
                )
            text = text if (decimal or "point") == name else text.replace(mark, "")
            break
        if re.fullmatch(GROUPED % re.escape(mark) + f"({re.escape(other)}\\d*)?", text):
            text = text.replace(mark, "")
            break
    match = _PLAIN.fullmatch(text := text.replace(",", "."))
    if not match:
        return None
    value = Fraction(text)
    if abs(value) > 1e300:
        raise BadInput("is too large")
    digits = len(match[1].replace(".", "").strip("0"))
    exact = 10**6 % value.denominator == 0 or (digits > 17 and 10**9 % value.denominator == 0)
    return value if exact else float(value)


def _clock(match: re.Match[str]) -> Fraction | None:
    hours, minutes, seconds, half = match.groups()[:4]
    if minutes is None and half is None:
        return None
    hour, second = int(hours), Fraction((seconds or "0").replace(",", "."))
    if int(minutes or 0) > 59 or second >= 61 or (half and not 0 < hour <= 12):
        raise BadInput("is not a time of day")
    return (
        3600 * (hour % 12 + 12 * (half == "p") if half else hour) + 60 * int(minutes or 0) + second
    )


def _duration(text: str) -> Fraction | None:
    if (match := _ISO_DURATION.fullmatch(text)) and any(match.groups()):
        text = match[1] + (match[2] or "")
    text = re.sub(r"^(\d+ ?h) ?([0-5]\d)$", r"\1\2m", text)
    total, at = Fraction(0), 0
    while match := _AMOUNT.match(text, at):
        if match[2] not in UNIT_NAMES or re.fullmatch(GROUPED % ",", match[1]):
            return None
        total += Fraction(match[1].replace(",", ".")) * TIME_UNITS[UNIT_NAMES[match[2]]]
        at = match.end()
    if at and (match := re.fullmatch(_CLOCK, text[at:])) and (rest := _clock(match)) is not None:
        return total + rest  # as in `1 day, 2:30:00`
    return total if 0 < at == len(text) else None


def _day(first: str, mark: str, second: str, third: str, order: str | None) -> dt.date:
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or second.isalpha():
        year, (month, day) = third, (first, second) if first.isalpha() else (second, first)
    else:
        order = order or ("dmy" if mark == "." or first == second else None)
        if order is None:
            raise BadInput("could have the day or the month first; set --date-order dmy or mdy")
        year, (month, day) = third, (second, first) if order == "dmy" else (first, second)
    try:
        century = {2: 2000 if int(year) < 69 else 1900, 4: 0}[len(year)]
        return dt.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (KeyError, ValueError):
        raise BadInput(f"is not a date{f' in the order {order}' if order else ''}") from None


def _timestamp(text: str, order: str | None) -> tuple[int, Fraction] | None:
    if match := _COMPACT.fullmatch(text):
        text = "{}-{}-{}t{}:{}:{}{}".format(*match.groups()[:5], match[6] or "00", match[7])
    if (match := _WEEKDAY.fullmatch(text)) and re.fullmatch(_CLOCK, match[2]):
        text = f"1970-01-{5 + _WEEKDAYS.index(match[1])} {match[2]}"  # the first whole week
    if not (match := _DATE.fullmatch(text)):
        return None
    day = _day(match[1], match[2], match[3], match[4], order)
    seconds, kind = Fraction((day - dt.date(1970, 1, 1)).days * 86400), STAMP
    if match[5]:
        time = _TIME.fullmatch(match[5] + ":00" * (len(match[5]) == 2 and match[5].isdigit()))
        if not time or (clock := _clock(time)) is None:
            raise BadInput("has a time or a zone that is not understood; write zones as +01:00")
        seconds += clock
        utc, sign, hours, minutes = time.groups()[4:]
        if sign and (int(hours) > 23 or int(minutes or 0) > 59):
            raise BadInput("has an impossible offset")
        if utc or sign:
            offset = 3600 * int(hours or 0) + 60 * int(minutes or 0)
            seconds, kind = seconds + (offset if sign == "-" else -offset), ZONED
    if abs(seconds) > 9.1e9:
        raise BadInput("is outside the years 1682 to 2257")
    return kind, seconds


def _with_english_weekday(text: str, dialect: Dialect) -> str:
    word, _, rest = text.partition(" ")
    day = dict(dialect.weekdays).get(word)
    return (
        f"{_WEEKDAYS[day]} {rest}" if day is not None and re.search(r":|[ap]\.?m", rest) else text
    )


def parse_time(text: str, dialect: Dialect) -> tuple[int, Fraction | float]:
    """The kind of value, and the value: in seconds, unless it is a bare number."""
    text = " ".join(text.lower().replace("−", "-").split())
    if not text:
        return EMPTY, 0.0
    if len(text) <= 100:
        if dialect.is_hhmm and (match := _HHMM.fullmatch(text)):
            text = f"{match[1] or ''}{int(match[2]) // 100}:{int(match[2]) % 100:02}"
        text = _with_english_weekday(text, dialect)
        if (number := _number(text, dialect.decimal)) is not None:
            return NUMBER, number
        if (match := re.fullmatch(_CLOCK, text)) and (clock := _clock(match)) is not None:
            return CLOCK, clock
        if (duration := _duration(text)) is not None:
            return DURATION, duration
        if stamp := _timestamp(text, dialect.date_order):
            return stamp
    raise BadInput("is not a number, a duration, a clock time or a timestamp")


def amount(value: float, unit: str) -> str:
    """The way back: a length in words."""
    if unit == "s" and value >= 60:
        minutes, seconds = divmod(round(value, 6), 60)
        parts = zip(
            (minutes // 1440, minutes // 60 % 24, minutes % 60, seconds), ("d", "h", "min", "s")
        )
        return " ".join(f"{number:g} {name}" for number, name in parts if number)
    return f"{round(value, 4) if unit == 'Å' else value:.6g} {unit}".strip()
