"""Days, decimal years, and a model's own time. Readers use these too, so nothing here imports JAX."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxmal.errors import InputError

Days = NDArray[np.datetime64]
Years = NDArray[np.float64]
# A month's first day, written to two decimals, is within this many years of a twelfth.
ROUNDING = 0.008
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
#: The days in each unit that a model can count time in.
DAYS_IN = {"day": 1, "week": 7, "year": 365}


def to_years(days: Days) -> Years:
    """Convert to decimal years: the year, plus the days elapsed over the days in that year."""
    year = days.astype("M8[Y]")
    first = year.astype("M8[D]")
    return 1970 + year.astype(int) + (days - first) / (add_months(first, 12) - first)


def to_days(years: Years) -> Days:
    """Find the nearest midnight to each decimal year."""
    first = (np.floor(years).astype(int) - 1970).astype("M8[Y]").astype("M8[D]")
    length = (add_months(first, 12) - first).astype(int)
    return add_days(first, np.rint(years % 1 * length).astype(int))


def iso_dates(years: ArrayLike) -> NDArray[np.object_]:
    """Decimal years as text such as 2027-07-31, which is how results hold dates."""
    return to_days(np.asarray(years, float)).astype(str).astype(object)


def month_name(year: float) -> str:
    """Write the month that begins nearest to a decimal year, as Apr 2025."""
    whole, month = divmod(round(12 * year), 12)
    return f"{_MONTHS[month]} {whole}"


def add_days(days: Days, count: Any) -> Days:
    return (days.astype(int) + count).astype("M8[D]")


def add_months(days: Days, count: int | NDArray[np.integer]) -> Days:
    """Find the first day of the month that is `count` months on."""
    return (days.astype("M8[M]").astype(int) + count).astype("M8[M]").astype("M8[D]")


def month_start(twelfths: NDArray[np.number]) -> Days:
    return (twelfths.astype(int) - 1970 * 12).astype("M8[M]").astype("M8[D]")


def is_month_end(days: Days) -> NDArray[np.bool_]:
    return add_days(days, 1) == add_months(days, 1)


def are_last_days(start: Days, end: Days) -> bool:
    """Whether the ends of these periods are plainly their last days, and not the days after."""
    length = (end - start).astype(int)
    # Most periods decide, since a real series has a gap or a slip.
    ends_on_a_start = np.isin(end[length > 0], start).sum()
    ends_before_a_start = np.isin(add_days(end, 1), start).sum()
    if (length == 1).all() or (ends_on_a_start and ends_on_a_start >= ends_before_a_start):
        return False
    is_regular = ((start == add_months(start, 0)) & is_month_end(end)) | (length == 6)
    is_followed = 2 * ends_before_a_start > (end < end.max()).sum() > 0
    return bool(is_followed or (length == 0).any() or is_regular.mean() > 0.5)


def is_date(value: object) -> bool:
    """Whether it is a date, an array of them, or text such as 2027-07-31."""
    if isinstance(value, str):
        return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", value))
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind == "M" or isinstance(value, datetime.date)


@dataclasses.dataclass(frozen=True)
class Clock:
    """How a model counts time: in decimal years, or in days or weeks from an `origin`, if it has one."""

    unit: str = "year"
    origin: str = ""

    @property
    def year(self) -> float:
        """The length of a year. On the calendar it counts leap days."""
        return 1 if self.unit == "year" else (365.25 if self.origin else 365) / DAYS_IN[self.unit]

    @property
    def period(self) -> float:
        """The usual time between saved rows: a month, or else the unit."""
        return 1 / 12 if self.unit == "year" else 1

    def text(self, time: float) -> str:
        """Write a time for a sentence. One within a calendar year is a date, and never 2025.25."""
        if self.unit != "year" or not 1000 < time < 9000 or time % 1 == 0:
            return f"{round(float(time), 2):g}"
        is_a_month = abs(12 * time - round(12 * time)) < 12 * ROUNDING
        return month_name(time) if is_a_month else str(to_days(np.array(time)))

    @property
    def label(self) -> str:
        return f"{self.unit}s since {self.origin}" if self.origin else self.unit

    @property
    def _zero(self) -> float:
        return float(to_years(np.asarray(self.origin, "M8[D]"))) if self.origin else 0.0

    def years(self, times: Any) -> Any:
        """Convert times to decimal years, to within a day."""
        return times if self.unit == "year" else self._zero + times / self.year

    def from_years(self, years: Any) -> Any:
        return years if self.unit == "year" else (years - self._zero) * self.year

    def from_days(self, days: Days) -> Years:
        if self.unit == "year":
            return to_years(days)
        if not self.origin:
            raise InputError(
                f"The model counts {self.unit}s, and cannot place a date among them. Say which date "
                f'is its {self.unit} 0, as origin = "2020-01-06" in its class or --set '
                "origin=2020-01-06."
            )
        return (days - np.datetime64(self.origin)) / np.timedelta64(DAYS_IN[self.unit], "D")

    def from_calendar(self, years: Any) -> Years:
        """Convert decimal years that stand for dates to the model's times, to the day."""
        return years if self.unit == "year" else self.from_days(to_days(np.asarray(years, float)))

    def days(self, times: Years) -> Days | None:
        """Find the nearest midnights, or None where the times are not on the calendar."""
        if self.origin:
            days = np.rint(times * DAYS_IN[self.unit]).astype(int)
            return add_days(np.asarray(self.origin, "M8[D]"), days)
        return to_days(times) if self.unit == "year" and np.all(abs(times - 5000) <= 4000) else None


YEARS = Clock()


def as_days(value: Any) -> Days:
    try:
        return np.asarray(value.date() if isinstance(value, datetime.datetime) else value, "M8[D]")
    except (TypeError, ValueError):
        raise InputError(f"'{value}' is not a date. Write one as 2027-07-31.") from None


def dated(value: Any, clock: Clock = YEARS) -> Any:
    """Replace each date or ISO date in `value` with its time on the `clock`."""
    if isinstance(value, Mapping):
        return {key: dated(item, clock) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [dated(item, clock) for item in value]
    if not is_date(value):
        return value
    times = clock.from_days(as_days(value))
    # A Series keeps its labels.
    return dict(zip(value.index, times, strict=True)) if hasattr(value, "iloc") else times.tolist()


def holds_date(value: Any) -> bool:
    """Whether there is a date in `value`: a list, an array, or text such as ``"a,b"`` or ``"a:b"``."""
    if isinstance(value, str):
        return any(map(is_date, re.split(r"[\s,:\[\]]+", value)))
    if getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U"):
        value = np.ravel(value).tolist()
    return any(map(holds_date, value)) if isinstance(value, list | tuple) else is_date(value)


def read_number(text: str, clock: Clock = YEARS) -> float:
    """Read the number that `text` gives, or the time of its ISO date."""
    return float(dated(text.strip(), clock))


def read_interval(name: str, text: str, clock: Clock = YEARS) -> tuple[float, float]:
    try:
        lower, upper = (read_number(end, clock) for end in text.split(":"))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name} is '{text}'. Give LOW:HIGH, as 0:0.9.") from None
    return lower, upper
