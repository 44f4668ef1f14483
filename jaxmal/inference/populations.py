"""The people of each place, from a file's own figures where those can be believed."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmal.core.model import Model
from jaxmal.errors import ResultWarning

#: Treated cases a head a year: the most that is believed, and what is assumed with no population.
_MOST_INCIDENCE, ASSUMED_INCIDENCE = 2.5, 0.1
_MOST_PEOPLE = 2e9


def some(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(name or "all places" for name in names[:most]) + ", ..." * (len(names) > most)


def settled(model: Model, first: float) -> Model:
    """For a model that starts at its steady state, a year before the data is enough to take up the season."""
    return model.set(start=math.floor(12 * first) / 12 - 1, end=max(model.end, first + 1))


def populations(data: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """By place of the tidy `rows`: the median of its ``population`` in `data`, or an assumed one."""
    counts = rows[rows["tested"].isna()]
    yearly = (counts["count"] + 0.5) / (counts["end"] - counts["start"])
    by_place = yearly.groupby(counts["place"], sort=False)
    # An outbreak has to fit too.
    needed = np.maximum(by_place.mean() / _MOST_INCIDENCE, by_place.max() / (4 * _MOST_INCIDENCE))
    assumed = np.maximum(by_place.mean() / ASSUMED_INCIDENCE, 2 * needed)
    if "population" not in data:
        return assumed
    places = data["place"].fillna("").astype(str) if "place" in data else np.full(len(data), "")
    given = (
        pd.to_numeric(data["population"], errors="coerce")
        .groupby(pd.Series(places, data.index).str.casefold())
        .median()
    )
    given = pd.Series(given.reindex(assumed.index.str.casefold()).to_numpy(), assumed.index)
    is_usable = (given >= needed) & (given < _MOST_PEOPLE)
    if wrong := assumed.index[~is_usable].tolist():
        warnings.warn(
            f"The population is missing, or cannot hold the cases, for {some(wrong)}. One with "
            f"{1000 * ASSUMED_INCIDENCE:g} cases per 1,000 a year is assumed. That hardly changes a "
            "forecast, but it does change what a campaign would do.",
            ResultWarning,
            stacklevel=3,
        )
    return given.where(is_usable, assumed)
