"""One cell that names a time: a date, a week, a month, a quarter or a year."""

import datetime
import re
from contextlib import suppress
from typing import NamedTuple

from jaxmal.io.tables.headers import fold

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
)
# Any start of a name will do, except "jui", which is both juin and juillet.
MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_EPOCH = datetime.date(1970, 1, 1)
_YEAR = r"(?:19|20|21)\d\d"
_CLOCK = re.compile(
    r"[t ](\d\d?):\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:(z|utc|\+00:?00)|[-+]\d\d:?\d\d)?$"
)
_MARKERS = {
    **dict.fromkeys(["w", "wk", "week", "sem", "semana", "semaine"], "w"),
    **dict.fromkeys(["q", "t", "quarter", "trimestre"], "q"),
    "m": "m",
}
_FILLERS = {"de", "of", "st", "nd", "rd", "th", "er", "o"}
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
        "quarter": [f"{_Y} q (?P<q>[1-4])", f"q (?P<q>[1-4]) {_Y}"],
        "month": [f"{_Y} (?:m |@)?{_M}", rf"{_Y}(?P<m>\d\d)", f"{_M} {_Y}", f"{_NAME} {_SHORT}"],
        "name": [_NAME],
    }.items()
    for pattern in patterns
]


class Label(NamedTuple):
    unit: str
    """"day", "week", "month", "quarter", "year", "decimal", or "name" for a month of any year."""
    value: float
    """The first day, counted from 1970; but a year for "year" and "decimal", 1-12 for "name"."""


def parse_label(cell: str, *, month_first: bool = False, weeks: bool = False) -> Label | None:
    """What the cell names, or None. With `weeks`, 201503 and 2015-03 are week 3, not March."""
    text = fold(cell)
    if number := re.fullmatch(r"(19|2[, ']?[01]|1[, ']9)(\d\d)(?:[.,](\d+))?", text):
        year = float(re.sub(r"\D", "", number[1]) + f"{number[2]}.{number[3] or 0}")
        return Label("year" if year.is_integer() else "decimal", year)
    if clock := _CLOCK.search(text):
        if clock[2] and int(clock[1]) > 12:
            return None  # Probably a local midnight, on the day after the one written.
        text = text[: clock.start()]
    if not re.fullmatch(r"\w[\w\s/.,\u2013-]*", text):
        return None
    if weeks:
        text = re.sub(rf"^({_YEAR})[-/ ]*s?(\d\d?)$", r"\1w\2", text)
    text = re.sub(r"^(\d{6}|\d{8})[.,]0+$", r"\1", text)
    text = " ".join(
        f"@{MONTHS[part]}" if part in MONTHS else _MARKERS.get(part, part)
        for part in re.findall(r"[^\W\d_]+|\d+", text)
        if part not in _FILLERS
    )
    for unit, form in _FORMS:
        if match := form.fullmatch(text):
            parts = {name: int(digits) for name, digits in match.groupdict().items()}
            if unit == "name":
                return Label(unit, parts["m"])
            if unit == "either" and month_first:
                parts["d"], parts["m"] = parts["m"], parts["d"]
            with suppress(ValueError):
                return Label(unit.replace("either", "day"), (_first_day(**parts) - _EPOCH).days)
    return None


def _first_day(y: int, m: int = 1, d: int = 1, w: int | None = None, q: int = 0) -> datetime.date:
    if y < 100:
        y += 2000 if y < 69 else 1900
    if w is not None:
        return datetime.date.fromisocalendar(y, w, d)
    return datetime.date(y, 3 * q - 2 if q else m, d)
