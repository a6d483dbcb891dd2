"""Names of weekdays, and columns that hold days, whatever their headings."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

# From Monday on. A day may be cut short to two letters or more.
_NAMES = {
    "en": "monday tuesday wednesday thursday friday saturday sunday",
    "de": "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "fr": "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "es": "lunes martes miercoles jueves viernes sabado domingo",
    "it": "lunedi martedi mercoledi giovedi venerdi sabato domenica",
    "pt": "segundafeira tercafeira quartafeira quintafeira sextafeira sabado domingo",
    "nl": "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
    "sv": "mandag tisdag onsdag torsdag fredag lordag sondag",
    "da": "mandag tirsdag onsdag torsdag fredag lørdag søndag",
    "pl": "poniedziałek wtorek sroda czwartek piatek sobota niedziela",
    "ru": "понедельник вторник среда четверг пятница суббота воскресенье",
    "ru, short": "пн вт ср чт пт сб вс",
}
_MONTH = r"(\d\d?|[^\W\d]{3,9}\.?)"
_DATE = re.compile(
    r"([^\W\d]{2,10}\.?,? )?"
    rf"(\d{{4}}[./-]{_MONTH}[./-]\d\d?|\d\d?(?P<mark>[./ -]) ?{_MONTH}(?P=mark) ?(\d\d|\d{{4}})"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d)"
    r"([T ]00:00(:00(\.0+)?)?Z?)?"
)
_DAY_HEADING = re.compile(r"(?<!up)dat[eu]|day|dow\b")
_DAY_IN_OTHER_TONGUES = re.compile(r"tag\b|dag\b|jour|\bd[ií]a\b|giorno|dzie[nń]|день|\bwd\b")


def _letters(word: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", word.casefold()) if c.isalpha())


def _day_in(language: str, word: str) -> int | None:
    letters = _letters(word)
    days = [i for i, name in enumerate(_NAMES[language].split()) if name.startswith(letters)]
    is_word = len(letters) >= 2 and not any(map(str.isdigit, word))
    return days[0] if len(days) == 1 and is_word else None


def readings_of(words: Iterable[str]) -> list[dict[str, int]]:
    """The different ways in which one language makes weekdays of all the words; Monday is 0."""
    words, found = set(words), list[dict[str, int]]()
    for language in _NAMES:
        days = {word: day for word in words if (day := _day_in(language, word)) is not None}
        if len(days) == len(words) and days not in found:
            found.append(days)
    return found


def weekday_columns(header: Sequence[str]) -> dict[int, int]:
    """Columns by weekday, if three headings are weekdays, or two that follow each other."""
    best: dict[int, int] = {}
    for language in _NAMES:
        days = reversed(list(enumerate(_day_in(language, heading) for heading in header)))
        found = {day: column for column, day in days if day is not None}
        follow = any(found.get((day + 1) % 7) == column + 1 for day, column in found.items())
        if follow or len(found) > 2:
            best = max(best, found, key=len)
    return best


def _holds_days(heading: str, values: Sequence[str]) -> bool:
    distinct = set(values)
    if 10 * sum(bool(_DATE.fullmatch(value)) for value in values) >= 9 * len(values):
        return True
    if distinct <= set("01234567"):
        return bool(_DAY_IN_OTHER_TONGUES.search(heading.casefold()))
    days = max(sum(_day_in(tongue, value) is not None for value in values) for tongue in _NAMES)
    # One short word alone, such as DE or MA, is more often something else.
    return 10 * days >= 9 * len(values) and (len(distinct) > 1 or len(values[0]) > 2)


def find_day_column(sample: Mapping[str, Sequence[str]]) -> str | None:
    """The first column whose values are dates or weekdays; else one whose heading says so."""
    by_values = (name for name, values in sample.items() if values and _holds_days(name, values))
    by_heading = (name for name in sample if _DAY_HEADING.search(name.lower()))
    return next(by_values, None) or next(by_heading, None)
