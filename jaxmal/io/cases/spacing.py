"""The periods that dates or decimal years start, with their length taken from the spacing."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.dates import ROUNDING, Days, add_days, add_months, is_month_end, month_start
from jaxmal.errors import InputError, warn
from jaxmal.io.cases.dates import FIRST_DAYS
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.periods import MONTHS_IN, Times, elapsed_times
from jaxmal.io.tables.headers import option

DAYS_IN = {"day": 1, "week": 7}
_LENGTHS = {
    "day": (1, 1),
    "week": (7, 7),
    "month": (28, 31),
    "quarter": (89, 92),
    "year": (365, 366),
}
Integers = NDArray[np.intp]


def to_periods(times: Times, options: Options, places: Integers) -> Times:
    """Give each time its period. `places` tells the separate series apart."""
    period = options.period
    if period == "instant":
        period = "day" if times.kind in ("dates", "decimals") else None
    if times.kind == "elapsed":
        return times
    if times.kind == "yearly":
        raise InputError(f"{times.cell(0)} is a month without a year. Add a column called year.")
    if times.kind == "years":
        times = times.between(times.start, add_months(times.start, 12))
    if times.kind == "periods":
        length = (times.end - times.start).astype(int)
        if period and (other := length != length.clip(*_LENGTHS[period])).any():
            raise InputError(
                f"{times.cell(int(other.argmax()))} names a period that is not a {period}. Leave "
                "out the period option, which is for dates and decimal years."
            )
        return times
    unit = period or _spacing(times, places)
    # Dates that keep step start their weeks. Others, to be added up, fall in the calendar's.
    if (
        unit == "week"
        and options.repeats
        and times.kind == "dates"
        and np.ptp(times.start.astype(int) % 7)
    ):
        times = replace(times, start=_week_starts(times.start, options), ending=False)
    periods = _days(times, DAYS_IN[unit]) if unit in DAYS_IN else _months(times, MONTHS_IN[unit])
    if not period:
        _warn_of_sparse_places(periods, unit, places)
    return periods


def _week_starts(days: Days, options: Options) -> Days:
    # Day 0 was a Thursday.
    return add_days(days, -((days.astype(int) + 3 - FIRST_DAYS[options.weeks or "iso"]) % 7))


def to_bins(times: Times, options: Options) -> tuple[Times, Integers]:
    """List every period from the first time to the last, by default days, and find each time's period."""
    if times.kind == "elapsed":
        if (times.start_year % 1).any() or np.ptp(times.start_year) > 100_000:
            raise InputError(
                f"{times.cell(0)} and the rest have to be whole, to count rows by them."
            )
        numbers = np.arange(times.start_year.min(), times.start_year.max() + 1)
        bins = elapsed_times(numbers[:, None], times.unit, times.cell)
        return bins, (times.start_year - numbers[0]).astype(int)
    written_unit = "day"
    if times.kind not in ("dates", "decimals"):
        times = to_periods(times, Options(), np.zeros(0, int))
        length = (times.end - times.start).astype(int)
        written_unit = next(
            (k for k, ends in _LENGTHS.items() if (length == length.clip(*ends)).all()), ""
        )
    unit = options.period if options.period in _LENGTHS else written_unit
    if not written_unit or _LENGTHS[unit] < _LENGTHS[written_unit]:
        raise InputError(f"{times.cell(0)} does not say in which {unit or 'period'} its case fell.")
    if unit in DAYS_IN:
        starts = _week_starts(times.start, options) if unit != written_unit else times.start
        edges = add_days(
            starts.min(),
            np.arange(0, np.ptp(starts).astype(int) + 2 * DAYS_IN[unit], DAYS_IN[unit]),
        )
    else:
        months = times.start.astype("M8[M]").astype(int) + 1970 * 12
        months -= months % MONTHS_IN[unit]
        edges = month_start(
            np.arange(months.min(), months.max() + 2 * MONTHS_IN[unit], MONTHS_IN[unit])
        )
    return times.between(edges[:-1], edges[1:]), np.searchsorted(edges, times.start, "right") - 1


def _gaps(values: NDArray[np.generic], places: Integers) -> "pd.Series[float]":
    """Give the step to each time from the one before it in the same place, by position."""
    frame = pd.DataFrame({"place": places, "value": values.astype(float)}).sort_values("value")
    gaps = frame.groupby("place")["value"].diff()
    return gaps[gaps > 0]


def _twelfths(times: Times) -> Integers:
    """Give the month of each time, counted from January of year 0."""
    if times.kind == "dates":
        return times.start.astype("M8[M]").astype(int) + 1970 * 12
    return np.floor((times.start_year + ROUNDING) * 12).astype(int)


def _spacing(times: Times, places: Integers) -> str:
    """Find the unit that the closest times are apart, if every other step is a multiple of it."""
    dated = times.kind == "dates"
    months = _twelfths(times)
    days = times.start.astype(int) if dated else times.start_year * 365.25
    if _gaps(days, places).empty:
        places = np.zeros_like(places)
    gaps = _gaps(days, places)
    month_gaps = _gaps(months, places).astype(int)
    if gaps.empty:
        raise _unsettled(times, 0, "is the only time, so the length of its period is not known")
    if dated:
        day = (times.start - month_start(months)).astype(int) + 1
        on_month_ends = bool(is_month_end(times.start).all())
        on_month_edges = on_month_ends or (day == 1).all()
        monthly = on_month_edges or np.ptp(day) == 0 or ((day >= 14) & (day <= 16)).all()
    else:
        on_month_ends = False
        monthly = on_month_edges = (abs(times.start_year - months / 12) < ROUNDING).all()
    if monthly and len(month_gaps) == len(gaps):
        step = np.gcd.reduce(month_gaps.to_numpy())
        if step == 1 and (on_month_edges or month_gaps.min() == 1):
            return "month"
        for unit, length in MONTHS_IN.items():
            if (
                on_month_edges
                and step == month_gaps.min() == length
                and not ((months + on_month_ends) % length).any()
            ):
                return unit
    else:
        slack = 0 if dated else 0.5  # Decimals are rounded, and some count 52 weeks to a year.
        for unit, length in DAYS_IN.items():
            tolerance = 2 * slack if unit == "week" else slack
            near = abs(gaps - length) <= tolerance
            # One stray date must not turn a sparse series into days.
            regular = near.mean() >= 0.5 if unit == "day" or slack else not (gaps % 7).any()
            if near.iloc[gaps.argmin()] and regular:
                return unit
    unusual = gaps[abs(gaps - gaps.median()) > 3.5]
    at = int((gaps if unusual.empty else unusual).sort_values(kind="stable").index[0])
    problem = f"is {gaps[at]:.0f} days after the time before it, so the spacing settles no period"
    raise _unsettled(times, at, problem)


def _unsettled(times: Times, at: int, problem: str) -> InputError:
    return InputError(
        f"{times.cell(at)} {problem}. Give it ({option('period', 'month')}; or day, week, quarter "
        "or year), or give columns called start and end."
    )


def _months(times: Times, length: int) -> Times:
    months = _twelfths(times)
    if times.kind == "dates" and (times.ending or is_month_end(times.start).all()):
        if not is_month_end(times.start).all():
            raise InputError(
                f"{times.cell(int(is_month_end(times.start).argmin()))} is not the end of a month. "
                "Correct it, or give columns called start and end."
            )
        months = months + 1 - length if np.ptp(months % length) == 0 else months
    # Times that keep step start their periods, as fiscal years do. Others fall in the calendar's.
    if np.ptp(months % length):
        months = months - months % length
    periods = times.between(month_start(months), month_start(months + length))
    if times.kind == "dates":
        return periods
    return replace(periods, start_year=months / 12, end_year=(months + length) / 12)


def _days(times: Times, length: int) -> Times:
    start = add_days(times.start, 1 - length if times.ending else 0)
    periods = times.between(start, add_days(start, length))
    if times.kind == "dates":
        return periods
    span = periods.end_year - periods.start_year
    years = periods.start_year if times.ending else times.start_year
    # Rounded decimals would leave slivers, so a period ends where the next one starts.
    known, first = np.unique(years, return_index=True)
    after = np.searchsorted(known, years, side="right").clip(max=len(known) - 1)
    meets = abs(known[after] - years - span) < np.minimum(0.6 * span, 1.5 / 365)
    return replace(
        periods,
        end=np.where(meets & (start[first[after]] > start), start[first[after]], periods.end),
        start_year=years,
        end_year=np.where(meets, known[after], years + span),
    )


def _warn_of_sparse_places(periods: Times, unit: str, places: Integers) -> None:
    """Warn of a place that reports by quarter among monthly ones, which would look like gaps."""
    gaps = _gaps(periods.start.astype(int), places)
    by_place = gaps.groupby(places[gaps.index]).agg(["min", "max", "size", "idxmin"])
    regular = (by_place["size"] >= 3) & (by_place["max"] - by_place["min"] <= 3)
    sparse = by_place[regular & (by_place["min"] > 2.5 * _LENGTHS[unit][1])]
    if len(sparse):
        warn(
            f"{periods.cell(int(sparse['idxmin'].iloc[0]))} is read as one {unit}, though this "
            f"place reports every {sparse['min'].iloc[0]:.0f} days or so. If its periods are "
            "longer, give columns called start and end.",
            stacklevel=4,
        )
