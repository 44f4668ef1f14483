"""Which calendar a table's years and weeks are in, as far as the table shows it."""

import re
from collections.abc import Iterable, Sequence

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.dates import BUDDHIST
from jaxmal.io.cases.vocabulary import OTHER_CALENDARS, senses, tokens
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import option
from jaxmal.names import fold

_ETHIOPIAN = re.compile(
    r"(?<![a-z])efy(?![a-z])|\d{4} ?\(?e\.? ?c\b|\be\.c\b|ethiopi[ae]n\w* (calendar|fiscal|year)"
    r"|calend\w+ (ethiopien|etiope)|\u12d3\.? ?\u121d"
)


def other_calendar(names: Iterable[str], cells: Iterable[str]) -> str:
    """Name a calendar whose years look Gregorian, if these `names` of times or `cells` show one."""
    header = " ".join(names)
    if "ethiopian" in senses(header) or _ETHIOPIAN.search(fold(header)):
        return "Ethiopian"
    for cell in cells:
        if _ETHIOPIAN.search(fold(cell)):
            return "Ethiopian"
        for calendar, months in OTHER_CALENDARS.items():
            if not months.isdisjoint(tokens(cell)):
                return calendar
    return "Nepali" if {"bs", "bikram"} & {*tokens(header)} else ""


def title_year(table: Grid) -> str:
    """Find the one year that the title gives, apart from any date such as that of the export."""
    lines = [line for line in table.title if "stamp" not in senses(line)]
    text = re.sub(r"\d+([-/.])\d\d?\1\d+", " ", " ".join(lines))
    years = set(re.findall(r"(?<!\d)(?:19|20|25)\d\d(?:[-/]\d\d)?(?!\d)", text))
    return years.pop() if len(years) == 1 and min(years).isdigit() else ""


def refuse_other_calendar(table: Grid, names: Sequence[str], texts: Sequence[str]) -> None:
    is_gregorian = any("gc" in tokens(name) for name in names)
    title = [] if is_gregorian else table.title
    calendar = other_calendar(names, [*texts, *title])
    months = {match[1] for text in texts if (match := re.fullmatch(r"\d{4}\W+M?(\d\d?)", text))}
    if {*map(int, months)} == {*range(1, 14)} and "week" not in senses(" ".join(names)):
        calendar = "Ethiopian"  # It has a thirteenth month.
    if calendar:
        raise InputError(
            f"{table.name} has its times in the {calendar} calendar, whose years and months are not "
            f"the Gregorian ones. Add a column of Gregorian dates, and name it: {option('time')}."
        )


def check_calendar(table: Grid, names: Sequence[str], texts: Sequence[str]) -> None:
    """Refuse times of another calendar, and say which are converted. `names` head their columns."""
    sample = list(dict.fromkeys(texts))[:2000]
    refuse_other_calendar(table, names, sample)
    if sample and all(re.fullmatch(r"\d\d?([-/.])\w+\1(5\d|6[0-8])", text) for text in sample):
        raise InputError(
            f"{table.name} has dates such as {sample[0]}, whose years may be of the Buddhist era. "
            "Write each year in full."
        )
    if year := next(filter(None, map(BUDDHIST.search, sample)), None):
        message = (
            f"{year[0]} is taken as a year of the Buddhist era, which is {int(year[0]) - 543}."
        )
        warn(f"{table.name}: {message}", stacklevel=2)
    if "fiscal" in senses(" ".join(names)):
        warn(
            f"{table.name}: its fiscal years are read as years from January. If they begin in "
            "another month, give columns called start and end.",
            stacklevel=2,
        )


def warn_of_weeks(table: Grid, names: Sequence[str], first: str) -> None:
    """Warn if weeks read as ISO's by default seem epidemiological. `first` is one as it is written."""
    if "epi" in senses(" ".join([*names, first])) or any("epi" in senses(t) for t in table.title):
        warn(
            f"{table.name}: the weeks are read as ISO weeks, from Monday, but seem to be "
            f"epidemiological ones. If they run from Sunday, give {option('weeks', 'epi')}; "
            "or else iso, to say that Monday is right.",
            stacklevel=2,
        )
