"""One cell that names a time: a date, a week, a month, a quarter, a year, or a range of those."""

import datetime
import functools
import re
from contextlib import suppress
from typing import NamedTuple

from jaxmal.io.cases.vocabulary import MONTH_NAMES, UNTIL
from jaxmal.names import fold

# Any start of a name will do, except "jui", which is both juin and juillet.
MONTHS = {
    name[:length]: number
    for name, number in MONTH_NAMES.items()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
#: The weekday on which weeks start, from Monday. DHIS2 writes others as in 2020SunW3.
FIRST_DAYS = {"iso": 0, "epi": 6}
_DHIS2_DAYS = {"mon": 0, "tue": 1, "wed": 2, "thu": 3, "fri": 4, "sat": 5, "sun": 6}
#: By a label's unit, the months and the days that it lasts.
LENGTHS = {
    "week": (0, 7),
    "fortnight": (0, 14),
    "month": (1, 0),
    "two months": (2, 0),
    "quarter": (3, 0),
    "half year": (6, 0),
    "year": (12, 0),
    "financial year": (12, 0),
}
#: DHIS2 names a financial year by its first month, as 2018July.
FINANCIAL_YEAR = re.compile(
    r"(?:19|20|21)\d\d(Feb|April|July|Aug|Sep|Oct|Nov)", re.IGNORECASE
).fullmatch
BUDDHIST = re.compile(r"(?<![\d.])25\d\d(?=(\d\d){0,2}(?!\d))")
_EPOCH = datetime.date(1970, 1, 1)
_YEAR = r"(?:19|20|21)\d\d"
_CLOCK = re.compile(
    r"[t ](\d\d?):\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:(z|utc|\+00:?00)|[-+]\d\d:?\d\d)?$"
)
MARKERS = {
    **dict.fromkeys(["w", "wk", "week", "sem", "semana", "semaine", "se", "ew", "epiweek"], "w"),
    **dict.fromkeys(["q", "t", "qtr", "quarter", "trim", "trimestre"], "q"),
    "m": "m",
}
FILLERS = {"de", "del", "du", "of", "st", "nd", "rd", "th", "er", "o", "epi", "epidemiologica"}
# Patterns apply to a cell's words and numbers, joined by spaces. "@3" stands for March.
_Y, _SHORT = rf"(?P<y>{_YEAR})", rf"(?P<y>{_YEAR}|\d\d)"
_M, _D, _NAME = r"(?P<m>\d\d?)", r"(?P<d>\d\d?)", r"@(?P<m>\d+)"
_FORMS = [
    (unit, re.compile(pattern))
    for unit, patterns in {
        "day": [
            f"{_Y} @?{_M} {_D}",
            rf"{_Y}(?P<m>\d\d)(?P<d>\d\d)",
            f"{_D} {_NAME} {_SHORT}",
            f"{_NAME} {_D} {_SHORT}",
            rf"{_Y} w (?P<w>\d\d?) (?P<d>\d)",
        ],
        "either": [f"{_D} {_M} {_SHORT}"],
        "week": [rf"{_Y} w (?P<w>\d\d?)", rf"w (?P<w>\d\d?) {_Y}"],
        "quarter": [f"{_Y} q (?P<q>[1-4])", f"q (?P<q>[1-4]) {_Y}", f"(?P<q>[1-4]) q {_Y}"],
        "month": [f"{_Y} (?:m |@)?{_M}", rf"{_Y}(?P<m>\d\d)", f"{_M} {_Y}", f"{_NAME} {_SHORT}"],
        "name": [_NAME],
    }.items()
    for pattern in patterns
]
_BETWEEN = re.compile(rf"\s+(?:{'|'.join(UNTIL)})\s+|\s*[-/_~\u2013\u2014]+\s*")


class Label(NamedTuple):
    unit: str
    """"day", "decimal", "name" for a month of any year, or a key of `LENGTHS`."""
    value: float
    """The first day, counted from 1970; but a year for "year" and "decimal", 1-12 for "name"."""


class Reading(NamedTuple):
    """How cells are to be read, where they do not show it."""

    month_first: bool = False
    #: Whether 201503 and 2015-03 are week 3, and not March.
    in_weeks: bool = False
    weeks: str = "iso"
    #: Whether any abbreviation of one month will do, as Jly. Not where a cell may name a place.
    is_loose: bool = False


def _month(word: str, is_loose: bool) -> int | None:
    if word in MONTHS or not is_loose or not 3 <= len(word) <= 10 or word in MARKERS:
        return MONTHS.get(word)
    pattern = re.compile(".*".join(word))
    months = {number for name, number in MONTH_NAMES.items() if pattern.match(name)}
    return months.pop() if len(months) == 1 else None


def _label(unit: str, first: datetime.date) -> Label:
    return Label(unit, (first - _EPOCH).days)


def _dhis2_label(text: str, how: Reading) -> Label | None:
    """Read DHIS2's fortnights, and its parts of a year such as 202101B, 2018S1 and 2018AprilS2."""
    if parts := re.fullmatch(rf"({_YEAR})biw(\d\d?)", text):
        with suppress(ValueError):
            first = _first_day(0, int(parts[1]), w=2 * int(parts[2]) - 1)
            # In a year of 53 weeks, the last is left over.
            return _label("week" if parts[2] == "27" else "fortnight", first)
    if parts := re.fullmatch(rf"({_YEAR})0([1-6])b", text):
        unit = "two months"
        first_month = 2 * int(parts[2]) - 2
    elif not how.in_weeks and (parts := re.fullmatch(rf"({_YEAR})[ -]?(april)?[sh]([12])", text)):
        unit = "half year"
        first_month = (3 if parts[2] else 0) + 6 * int(parts[3]) - 6
    else:
        return None
    years, months = divmod(12 * int(parts[1]) + first_month, 12)
    return _label(unit, datetime.date(years, months + 1, 1))


@functools.lru_cache(maxsize=65_536)
def parse_label(cell: str, how: Reading = Reading()) -> Label | None:  # noqa: B008
    """Parse the time that a cell names, or give None. Buddhist years become Gregorian ones."""
    if len(cell) > 80:
        return None
    text = BUDDHIST.sub(lambda year: str(int(year[0]) - 543), fold(cell).rstrip("*\u2020 "))
    if number := re.fullmatch(r"(19|2[, ']?[01]|1[, ']9)(\d\d)(?:[.,](\d+))?", text, re.ASCII):
        year = float(re.sub(r"\D", "", number[1]) + f"{number[2]}.{number[3] or 0}")
        return Label("year" if year.is_integer() else "decimal", year)
    if clock := _CLOCK.search(text):
        if clock[2] and int(clock[1]) > 12:
            return None  # Probably a local midnight, on the day after the one written.
        text = text[: clock.start()]
    if not re.fullmatch(r"\w[\w\s/.,\u2013-]*", text):
        return None
    if label := _dhis2_label(text, how):
        return label
    first_day = FIRST_DAYS[how.weeks]
    if named := re.fullmatch(rf"({_YEAR})({'|'.join(_DHIS2_DAYS)})(w\d\d?)", text):
        text = named[1] + named[3]
        first_day = _DHIS2_DAYS[named[2]]
    text = re.sub(r"^(\d{6}|\d{8})[.,]0+$", r"\1", text)
    if how.in_weeks:
        text = re.sub(rf"^({_YEAR})[-/_ ]*s?(\d\d?)$", r"\1w\2", text)
        text = re.sub(rf"^s? ?(\d\d?)[-/_ ]+({_YEAR})$", r"\2w\1", text)
    text = " ".join(
        f"@{month}" if (month := _month(part, how.is_loose)) else MARKERS.get(part, part)
        for part in re.findall(r"[^\W\d_]+|\d+", text)
        if part not in FILLERS
    )
    for unit, form in _FORMS:
        if match := form.fullmatch(text):
            parts = {name: int(digits) for name, digits in match.groupdict().items()}
            if unit == "name":
                return Label(unit, parts["m"])
            if unit == "either" and how.month_first:
                parts["d"], parts["m"] = parts["m"], parts["d"]
            with suppress(ValueError):
                return _label(unit.replace("either", "day"), _first_day(first_day, **parts))
    return None


def _first_day(
    weekday: int, y: int, m: int = 1, d: int = 1, w: int | None = None, q: int = 0
) -> datetime.date:
    if y < 100:
        y += 2000 if y < 69 else 1900
    if w is None:
        return datetime.date(y, 3 * q - 2 if q else m, d)
    # Week 1 is the first with four days in its year, so it holds 4 January.
    fourth = datetime.date(y, 1, 4)
    first = fourth + datetime.timedelta(7 * (w - 1) - (fourth.weekday() - weekday) % 7)
    if (first + datetime.timedelta(3)).year != y or not 1 <= d <= 7:
        raise ValueError
    return first + datetime.timedelta(d - 1)


def unit_of(cell: str) -> str:
    """Give the unit of a cell's time in either order of day and month, or "range", or else a blank."""
    if label := parse_label(cell) or parse_label(cell, Reading(month_first=True)):
        return label.unit
    return "range" if split_range(cell) else ""


def is_time(cell: str) -> bool:
    return bool(unit_of(cell))


def part_of_year(cell: str) -> tuple[str, int] | None:
    """Parse a month, week or quarter with no year, as Jan, Semana 01 or Q3. A plain number has no unit."""
    text = fold(cell).rstrip(".")
    if text in MONTHS:
        return "month", MONTHS[text]
    if not (
        match := re.fullmatch(r"(?:epi\w*\W*)?([a-z]*)[\W_]*(\d\d?)(?:[.,]0+)?", text, re.ASCII)
    ):
        return None
    marker = MARKERS.get(match[1], match[1])
    units = {"": "", "w": "week", "s": "week", "q": "quarter", "m": "month"}
    is_plain = marker or text[0].isdigit()
    return (units[marker], int(match[2])) if marker in units and is_plain else None


def _words_of_a_time(text: str) -> list[str]:
    return [word for word in re.findall(r"[^\W\d_]+|\d+", text) if word not in FILLERS]


@functools.lru_cache(maxsize=65_536)
def split_range(cell: str) -> tuple[str, str] | None:
    """Split "6/1/2020 a 12/1/2020", "6-12 Jan 2020" or "Jan - Mar 2020" into its first and last."""
    if len(cell) > 80:
        return None
    text = re.sub(r"^(from|desde|(w|week|semana|semaine) ?\d\d?[ :(]+)\s*|\)$", "", fold(cell))

    def unit(part: str) -> str:
        label = parse_label(part) or parse_label(part, Reading(month_first=True))
        has_year = re.search(r"\d{4}|\d[-/.]\w+[-/.]\d\d", part)
        return label.unit if label and has_year and label.unit in ("day", "month") else ""

    cuts = [(text[: at.start()], text[at.end() :]) for at in _BETWEEN.finditer(text)]
    for first, last in cuts:
        if unit(first) and unit(first) == unit(last):
            return first, last
    for first, last in cuts:
        # The first may leave its month and year to the last.
        first_words = _words_of_a_time(first)
        last_words = _words_of_a_time(last)
        shared = len(first_words)
        whole = " ".join([*first_words, *last_words[shared:]])
        is_alike = list(map(str.isdigit, first_words)) == list(
            map(str.isdigit, last_words[:shared])
        )
        has_name = any(word in MONTHS for word in last_words)
        if first_words and is_alike and has_name and unit(last) and unit(whole) == unit(last):
            return whole, last
    return None
