"""The periods that follow those of a file, at its own rhythm."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.dates import Days, add_days, add_months, to_days, to_years

#: How many of the last periods show the rhythm.
_RECENT = 12
_DAYS_A_MONTH = 365.25 / 12


def _day_of_month(days: Days) -> np.ndarray:
    """Count from 0."""
    return (days - add_months(days, 0)).astype(int)


def _following_days(starts: Days, ends: Days, horizon: int) -> Days:
    lengths = (ends - starts).astype(int)
    usual = int(np.median(lengths))
    months = round(usual / _DAYS_A_MONTH)
    steps = np.arange(1, horizon + 1)
    last = np.full(horizon, ends[-1])
    days_of_month = np.unique(_day_of_month(ends))
    is_on_set_days = len(days_of_month) <= 3 < len(ends) and days_of_month.max() < 28
    if is_on_set_days and not months and abs(usual * len(days_of_month) - _DAYS_A_MONTH) < 2:
        # Halves or thirds of a month.
        firsts = add_months(last[:1], np.arange(horizon + 1))
        candidates = add_days(firsts[:, None], days_of_month).ravel()
        return candidates[candidates > ends[-1]][:horizon]
    if months and len(days_of_month) == 1 and days_of_month[0] < 28:
        return add_days(add_months(last, months * steps), days_of_month[0])
    # Calendar months differ in length, which sets them apart from periods of 28 or 30 days.
    is_in_days = len(lengths) > 3 and len(set(lengths[-4:])) == 1
    if months and abs(usual / _DAYS_A_MONTH - months) < 0.12 and not is_in_days:
        # Twelfths of a year begin within days of a month.
        return add_months(add_days(last, 3), months * steps)
    return add_days(last, (lengths[-1] if is_in_days else usual) * steps)


def following(periods: pd.DataFrame, horizon: int) -> Float[np.ndarray, " edges"]:
    """Give the edges of the `horizon` periods that come next, in decimal years."""
    recent = periods[-_RECENT:]
    starts, ends = (to_days(recent[name].to_numpy(float)) for name in ("start", "end"))
    return np.append(periods["end"].iloc[-1], to_years(_following_days(starts, ends, horizon)))
