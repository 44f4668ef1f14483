"""The rounds by which `programme` gives a measure, timed by a district's season."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmal.dates import add_days, add_months, to_days, to_years
from jaxmal.errors import InputError, suggest
from jaxmal.planning.campaigns import product_named
from jaxmal.planning.options import Measure

#: By measure that an option can give: the counter that it is priced by, and its product if none is named.
_COUNTER_AND_PRODUCT = {
    "nets": ("nets", "pyrethroid"),
    "spraying": ("sprayed", "actellic"),
    "smc": ("doses", "sp-aq"),
    "vaccine": ("vaccines", "r21"),
}
#: How `imperial` chooses a net, which files of options may still say.
_NET_FLAGS = {"nets.pbo": "pbo", "nets.pyrrole": "pyrrole"}
_ROUNDS_A_YEAR = "spraying.rounds_a_year"
PATHS = (
    *(f"{name}.{key}" for name in _COUNTER_AND_PRODUCT for key in ("coverage", "product")),
    _ROUNDS_A_YEAR,
    *_NET_FLAGS,
)
#: The months of the peak, which are also those of SMC.
PEAK_MONTHS = 4
#: Assumed: the years between net campaigns. Homes are sprayed a month before the peak, or if the
#: plan begins after that, up to so many months late.
_NET_YEARS = 3
_MONTHS_LATE = 2
#: A peak with less than this share of the year's cases is too slight to time anything by.
_SLIGHTEST_PEAK = 0.36


class Season(NamedTuple):
    """The peak of a district's cases."""

    #: When the peak begins, in any year; and its share of the year's cases.
    peak_start: float
    peak_share: float

    @classmethod
    def of(cls, starts: Float[np.ndarray, "12"], cases: Float[np.ndarray, "12"]) -> "Season":
        """Find the peak among twelve months in a row."""
        sums = sum(np.roll(cases, -month) for month in range(PEAK_MONTHS))
        return cls(float(starts[np.argmax(sums)]), float(np.max(sums) / cases.sum()))

    @property
    def is_marked(self) -> bool:
        return self.peak_share >= _SLIGHTEST_PEAK


NO_SEASON = Season(0.0, PEAK_MONTHS / 12)


@dataclasses.dataclass(frozen=True)
class Delivery:
    """One of `programme`'s measures, as a measure of the options gives it."""

    measure: str
    product: str
    coverage: float
    rounds_a_year: int = 1

    def _months(self, season: Season, begin: float, years: float) -> Int[np.ndarray, " rounds"]:
        """Count the months from `begin` to each round."""
        if self.measure == "vaccine":
            return np.zeros(1, int)
        if self.measure == "nets":
            return 12 * np.arange(0, years, _NET_YEARS).astype(int)
        peak = round(12 * (season.peak_start - begin))
        if self.measure == "smc":
            first = peak if season.is_marked else 0
            in_a_year = np.sort((first + np.arange(PEAK_MONTHS)) % 12)
        else:
            # A plan that begins early in the peak sprays at once, and does not wait for the next.
            first = (peak - 1 + _MONTHS_LATE) % 12 - _MONTHS_LATE if season.is_marked else 0
            spacing = 12 // self.rounds_a_year
            in_a_year = min(first, first % spacing) + spacing * np.arange(self.rounds_a_year)
        months = (12 * np.arange(math.ceil(years))[:, None] + in_a_year).ravel()
        return np.unique(np.maximum(months[months < 12 * years], 0))

    def dates(self, season: Season, begin: float, years: float) -> Float[np.ndarray, " rounds"]:
        """Date the rounds of a plan that lasts `years` from `begin`."""
        days = to_days(np.array(begin))
        months = self._months(season, begin, years)
        day_of_month = min((days - add_months(days, 0)).astype(int), 27)
        return np.maximum(to_years(add_days(add_months(days, months), day_of_month)), begin)


def delivery_of(measure: Measure) -> Delivery:
    """Check what a measure of the options sets, and what it is priced by."""
    values = measure.values
    for path in values:
        if path not in PATHS:
            raise InputError(
                f"'{measure.name}' sets {path}, which an option of `programme` cannot. "
                f"{suggest(path, PATHS)} For options of `imperial`, name that scenario."
            )
    stem = path.partition(".")[0]
    coverage = float(values.get(f"{stem}.coverage", np.nan))
    if any(not path.startswith(stem) for path in values) or np.isnan(coverage):
        raise InputError(
            f"'{measure.name}' has to set the coverage of one measure, and no other's."
        )
    counter, product = _COUNTER_AND_PRODUCT[stem]
    ranges = dict.fromkeys((f"{stem}.coverage", *_NET_FLAGS), (0, 1)) | {_ROUNDS_A_YEAR: (1, 4)}
    for path in values.keys() & ranges.keys():
        value = float(values[path])
        lowest, highest = ranges[path]
        is_whole_enough = path.endswith(".coverage") or value.is_integer()
        if not (lowest <= value <= highest and is_whole_enough):
            raise InputError(
                f"{path} of '{measure.name}' is {value:g}, outside its range of {lowest} to {highest}."
            )
        if path in _NET_FLAGS and value:
            product = _NET_FLAGS[path]
    try:
        product = product_named(str(values.get(f"{stem}.product", product)), stem)
    except InputError as error:
        raise InputError(f"In '{measure.name}', {error}") from None
    if wrong := dict(measure.prices).keys() - {counter}:
        raise InputError(f"'{measure.name}' has a price per {min(wrong)}. Price it per {counter}.")
    return Delivery(stem, product, coverage, int(values.get(_ROUNDS_A_YEAR, 1)))
