"""A run of cells that name times, read together so that one can settle another."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from jaxmal.dates import (
    ROUNDING,
    Days,
    Years,
    add_days,
    add_months,
    are_last_days,
    month_start,
    to_days,
    to_years,
)
from jaxmal.errors import InputError
from jaxmal.io.cases.dates import FINANCIAL_YEAR, LENGTHS, Label, Reading, parse_label, split_range
from jaxmal.io.cases.options import Options
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.headers import option

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MOST_ELAPSED = 100_000


@dataclass(frozen=True, eq=False)
class Times:
    """A time for each cell. Dates and decimal years are instants, which end where they start."""

    kind: Literal["dates", "decimals", "years", "periods", "yearly", "elapsed"]
    start: Days
    end: Days
    start_year: Years
    end_year: Years
    cell: Callable[[int], str]
    """Where a cell is and what it holds, to start a message with."""
    ending: bool = False
    """The column's name says that its dates are last days."""
    numbers_weeks: bool = False
    unit: str = ""
    """That of "elapsed" times. Their numbers are in the years' place, and their days only order them."""

    def between(self, start: Days, end: Days) -> "Times":
        return Times("periods", start, end, to_years(start), to_years(end), self.cell)


def elapsed_times(numbers: Years, unit: str, cell: Callable[[int], str]) -> Times:
    """Plain numbers from a model's own zero: a column of instants, or starts and ends."""
    if np.isnan(numbers).any():
        raise InputError(f"{cell(int(np.isnan(numbers.T).argmax()))} is blank. Fill it in.")
    start, end = numbers[:, 0], numbers[:, -1]
    if numbers.shape[1] > 1 and (empty := end <= start).any():
        raise InputError(f"{cell(len(start) + int(empty.argmax()))} is not after the start.")
    if len(distinct := np.unique(numbers)) > _MOST_ELAPSED:
        raise InputError(f"{cell(0)} is one of over {_MOST_ELAPSED:,} times. Give fewer.")
    first, last = np.searchsorted(distinct, [start, end])
    days = first.astype("M8[D]"), np.maximum(last, first + 1).astype("M8[D]")
    return Times("elapsed", *days, start, end, cell, unit=unit)


def read_times(
    texts: Sequence[str], cell: Callable[[int], str], options: Options, in_weeks: bool = False
) -> Times:
    """Read the times that `texts` name; see `Reading` for `in_weeks`."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    if not parse_label(distinct[0]) and split_range(distinct[0]):
        ranges = [split_range(text) or (text, text) for text in distinct]
        ends = [ranges[code][side] for side in (0, 1) for code in codes]
        return join_ends(read_times(ends, lambda at: cell(at % len(codes)), options), is_range=True)

    def first_cell(code: int) -> str:
        return cell(int((codes == code).argmax()))

    how = Reading(in_weeks=in_weeks, weeks=options.weeks or "iso", is_loose=True)
    labels = labels_of(list(distinct), first_cell, options.dates, how)
    _check_lookalikes(list(distinct), labels, first_cell)
    if _are_financial_years(list(distinct), first_cell, options):
        labels = [label._replace(unit="financial year") for label in labels]
    units = np.array([label.unit for label in labels])
    values = np.array([label.value for label in labels], float)
    _check_one_family(units, distinct[0], first_cell)
    if units[0] == "name":
        months = values[codes]
        start = month_start(months - 1 + 1970 * 12)
        return Times("yearly", start, add_months(start, 1), (months - 1) / 12, months / 12, cell)
    in_years = np.isin(units, ["year", "decimal"])
    start = values.astype(int).astype("M8[D]")
    start[in_years] = to_days(values[in_years])
    if in_years.all():
        start = start[codes]
        years = values[codes]
        return Times(
            "decimals" if "decimal" in units else "years", start, start, years, years, cell
        )
    years = to_years(start)[codes]
    times = Times("dates", start[codes], start[codes], years, years, cell)
    if units[0] == "day":
        return times
    months, days = np.array([LENGTHS[unit] for unit in units]).T
    end = np.where(days > 0, add_days(start, days), add_months(start, months))
    periods = times.between(times.start, end[codes])
    return replace(periods, numbers_weeks="week" in units)


def _check_one_family(units: np.ndarray, first_text: str, cell: Callable[[int], str]) -> None:
    """Refuse a mixture of dates, decimal years, periods and months without a year."""
    families = {"day": "a date", "name": "a month without a year", "decimal": "a decimal year"}
    if "decimal" in units:
        families["year"] = families["decimal"]
    family = [families.get(unit, "a period") for unit in units]
    for at, name in enumerate(family):
        if name != family[0]:
            raise InputError(
                f"{cell(at)} is {name}, but {show(first_text)} is {family[0]}. "
                "Write every time in the same way."
            )


def _are_financial_years(texts: list[str], cell: Callable[[int], str], options: Options) -> bool:
    """Whether labels such as 2018July are years. Beside other months, or if asked, they are months."""
    months = {match[1].casefold() if (match := FINANCIAL_YEAR(text)) else "" for text in texts}
    if len(months) > 1 or "" in months or options.period == "month":
        return False
    if months == {"nov"}:
        # Versions of DHIS2 differ in this.
        raise InputError(
            f"{cell(0)} is a financial year, which may begin or end in that year. Give columns "
            "called start and end."
        )
    return True


def labels_of(
    texts: list[str], cell: Callable[[int], str], dates: str | None, how: Reading
) -> list[Label]:
    """Parse each text, in the one order of day and month that fits them all."""
    orders = [dates] if dates else ["day-first", "month-first"]
    readings = [
        [parse_label(text, how._replace(month_first=order == "month-first")) for text in texts]
        for order in orders
    ]
    for i, options in enumerate(zip(*readings, strict=True)):
        if not any(options):
            raise InputError(f"{cell(i)} {_fault(texts[i], dates, how)}.")
    whole = [list(filter(None, reading)) for reading in readings if all(reading)]
    if not whole:
        month_first, day_first = (reading.index(None) for reading in readings)
        raise InputError(
            f"{cell(month_first)} has the month first, but {show(texts[day_first])} has the day "
            "first. Write every date as year-month-day, such as 2020-04-03."
        )
    for i, (one, other) in enumerate(zip(whole[0], whole[-1], strict=True)):
        if one != other:
            day, month = (np.datetime64(int(label.value), "D") for label in (one, other))
            raise InputError(
                f"{cell(i)} is ambiguous: {day} if the day is first, {month} if the month is. "
                f"Say which: {option('dates', 'day-first')}, or month-first."
            )
    return whole[0]


def _fault(text: str, dates: str | None, how: Reading) -> str:
    if not text:
        return "is blank. Give every row its time; a merged cell fills only its first row"
    if dates and parse_label(text, Reading(month_first=dates == "day-first")):
        return f"is not a {dates} date. Correct it, or the dates option"
    if (label := parse_label(text.replace("53", "52"), how)) and label.unit == "week":
        other, name = ("epi", "ISO") if how.weeks == "iso" else ("iso", "epidemiological")
        remedy = f"If the weeks are not {name} ones, give {option('weeks', other)}"
        if not parse_label(text, how._replace(weeks=other)):
            remedy = f"Nor has it 53 by {option('weeks', other)}. Give each week's first day"
        return f"is not an {name} week: that year has 52. {remedy}"
    if re.fullmatch(r"[2-5]\d{4}", text):
        return "may be a spreadsheet's number for a date. Format the column as dates"
    if re.search(r":\d\d", text):
        return "is not a certain date. Write the local date alone, such as 2020-04-03"
    return (
        "is not a date or a period. Write one such as 2020-04-03, 2020-04, April 2020, 2020W14, "
        "2020Q2 or 2020.25, with a year from 1900 to 2199"
    )


def _check_lookalikes(texts: list[str], labels: list[Label], cell: Callable[[int], str]) -> None:
    """Refuse 2019.01, 2019.02 (months, not decimals) and Jan-01, Jan-02 (days, not years)."""
    if len(texts) < 2:
        return
    dotted = all(re.fullmatch(r"\d{4}[.,](0[1-9]|1[012]?)", text) for text in texts)
    if dotted and len({text[5:] for text in texts}) > 1:
        raise InputError(
            f"{cell(0)} could be a decimal year, or a year and a month. Write months as 2020-04, "
            "and decimal years with three decimals."
        )
    if all(re.fullmatch(r"[^\W\d]+\W*\d\d", text) for text in texts):
        steps = [abs(b.value - a.value) in (365, 366) for a, b in pairwise(labels)]
        if np.mean(steps) > 0.5:
            raise InputError(f"{cell(0)} could end in a day or a year. Write the year in full.")


def join_ends(both: Times, is_range: bool = False) -> Times:
    """Make periods from times that hold all the starts, then all the ends.

    A range in one cell includes its end, and so do months, unless the next period plainly starts
    there. In two columns, a date is exclusive unless it plainly is not.
    """
    if both.kind == "yearly":
        raise InputError(f"{both.cell(0)} is a month without a year. Add a column called year.")
    start, end = both.start.reshape(2, -1)
    meets = (end > start).all() and np.isin(end, start).sum() >= max((end < end.max()).sum(), 1)
    if both.kind == "periods":
        joined = both.between(start, end if meets else both.end.reshape(2, -1)[1])
    elif both.kind == "dates":
        is_last = not meets if is_range else are_last_days(start, end)
        joined = both.between(start, add_days(end, int(is_last)))
    elif both.kind == "years" and (start == end).any():
        joined = both.between(start, add_months(end, 12))
    else:
        years = both.start_year.reshape(2, -1)
        twelfths = np.rint(years * 12)
        if (abs(years - twelfths / 12) < ROUNDING).all() and (twelfths[1] > twelfths[0]).all():
            years = twelfths / 12
            start, end = month_start(twelfths)
        joined = replace(both.between(start, end), start_year=years[0], end_year=years[1])
    if (empty := joined.end <= joined.start).any():
        raise InputError(
            f"{both.cell(len(start) + int(empty.argmax()))} is not after the start. Give the "
            "first day after the period."
        )
    return joined
