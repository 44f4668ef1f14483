"""Give a model the places of a table, their people, and their level of cases."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmal.core.declarations import declarations
from jaxmal.core.derived import abilities_of
from jaxmal.core.model import Model
from jaxmal.dates import Clock
from jaxmal.errors import InputError, suggest, warn
from jaxmal.inference.observations import names_a_stratum
from jaxmal.inference.rows import as_times, chosen_places
from jaxmal.names import name_key, some

#: The most treated cases a head a year that are believed.
_MOST_INCIDENCE = 2.5
#: Those that are assumed where there is no population.
ASSUMED_INCIDENCE = 0.1
_MOST_PEOPLE = 2e9


def matched(model: Model, incidence: np.ndarray) -> Mapping[str, np.ndarray]:
    """Give, by path, values that yield about `incidence` in each place; or none, if the model cannot."""
    transmission = abilities_of(model).transmission
    return transmission.matching(incidence) if transmission and transmission.matching else {}


def matched_paths(model: Model) -> list[str]:
    return list(matched(model, np.ones(1)))


def settled(model: Model, first: float) -> Model:
    """Start the run a year before `first`: from a steady state, that is enough to take up the season."""
    start, end = model._clock.from_years(np.array([math.floor(12 * first) / 12 - 1, first + 1]))
    return model.set(start=start, end=max(model.end, end))


def _folded_places(table: pd.DataFrame) -> np.ndarray:
    if "place" not in table:
        return np.full(len(table), "")
    return table["place"].fillna("").astype(str).map(name_key).to_numpy()


def populations(table: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """Give each place of the tidy `rows` the median of its ``population`` in `table`, or an assumed one."""
    counts = rows[rows["tested"].isna()]
    yearly = (counts["count"] + 0.5) / (counts["end"] - counts["start"])
    by_place = yearly.groupby(counts["place"], sort=False)
    # An outbreak has to fit too.
    needed = np.maximum(by_place.mean() / _MOST_INCIDENCE, by_place.max() / (4 * _MOST_INCIDENCE))
    assumed = np.maximum(by_place.mean() / ASSUMED_INCIDENCE, 2 * needed)
    if "population" not in table:
        return assumed
    stated = (
        pd.to_numeric(table["population"], errors="coerce").groupby(_folded_places(table)).median()
    )
    stated = pd.Series(stated.reindex(assumed.index.map(name_key)).to_numpy(), assumed.index)
    is_usable = (stated >= needed) & (stated < _MOST_PEOPLE)
    if wrong := assumed.index[~is_usable].tolist():
        warn(
            f"The population is missing, or cannot hold the cases, for {some(wrong)}. One with "
            f"{1000 * ASSUMED_INCIDENCE:g} cases per 1,000 a year is assumed. That hardly changes a "
            "forecast, but it does change what a campaign would do.",
            stacklevel=3,
        )
    return stated.where(is_usable, assumed)


def regions_of(table: pd.DataFrame, places: np.ndarray) -> np.ndarray | None:
    """Give each place's ``region``, if the table has that column."""
    if "region" not in table:
        return None
    regions = table["region"].fillna("").astype(str)
    first_spellings = regions.groupby(regions.map(name_key).to_numpy()).transform("first")
    by_place = first_spellings[regions != ""].groupby(_folded_places(table)[regions != ""]).unique()
    totals = {name_key(name): [""] for name in table.attrs.get("totals", ())}
    # A total of other places needs no region.
    regions_by_place = [by_place.get(key, totals.get(key, [])) for key in map(name_key, places)]
    for place, names in zip(places, regions_by_place, strict=True):
        if len(names) != 1:
            fault = f"is in the regions {some(list(names))}" if len(names) else "has no region"
            raise InputError(f"The place '{place}' {fault}. Give each place one.")
    return np.array([names[0] for names in regions_by_place], object)


def renamed(table: pd.DataFrame, only: str | Sequence[str] | Mapping[str, str]) -> pd.DataFrame:
    """Keep the places that `only` names, under their new names."""
    if not only or "place" not in table:
        return table
    names = {name_key(old): new for old, new in chosen_places(only).items()}
    places = table["place"].astype(str).map(name_key).map(names)
    return table.assign(place=places).dropna(subset="place")


def for_places(model: Model, table: pd.DataFrame, rows: pd.DataFrame) -> Model:
    """Give `model` the table's places and people, and if it can match that, their level of cases.

    `rows` are tidy, and in years.
    """
    places = [place for place in rows["place"].unique() if place]
    can_take_places = len(model.patches) == 1 or abilities_of(model).transmission
    if places and can_take_places and not any(names_a_stratum(model, place) for place in places):
        model = model.set(patches=places)
    counts = rows[rows["tested"].isna()]
    patches = {name_key(patch): patch for patch in model.patches}
    if len(patches) == 1:
        patches[""] = model.patches[0]
    patch_of_row = counts["place"].map(name_key).map(patches)
    is_one_for_one = bool(patches) and set(patch_of_row) == set(model.patches)
    has_levels = (counts["start"] == counts["end"]).any()
    if not is_one_for_one or has_levels or "population" not in declarations(type(model)):
        return model
    can_match = bool(matched_paths(model))
    if "population" in table or (can_match and _has_its_default_people(model)):
        people = populations(table, rows).rename(
            dict(zip(counts["place"], patch_of_row, strict=True))
        )
        model = model.set(population=people)
    if not can_match:
        return model
    yearly = (counts["count"].clip(lower=0) + 0.5) / (counts["end"] - counts["start"])
    usual = np.exp(np.log(yearly).groupby(patch_of_row).mean())
    last = float(model._clock.from_years(rows["end"].max()))
    model = settled(model, rows["start"].min()).set(end=max(model.end, last))
    return model.set(
        matched(model, usual[list(model.patches)].to_numpy() / model.get("population"))
    )


def _has_its_default_people(model: Model) -> bool:
    return bool(np.all(model.get("population") == np.max(type(model)().get("population"))))


def monthly(clock: Clock, places: Iterable[str], table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Tabulate a covariate with a row for each month's number, and a column for each of `places`."""
    if column not in table:
        raise InputError(
            f"The data have no column '{column}'. {suggest(column, map(str, table.columns))} "
            f"Give read_cases covariates='{column}'."
        )
    if not {"start", "end"} <= {*table}:
        raise InputError("A covariate needs data with dates, or with the columns start and end.")
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float)
    middles = sum(as_times(table[end], clock) for end in ("start", "end")) / 2
    months = np.floor(12 * clock.years(middles)).astype(int)
    by_place = pd.Series(values).groupby([months, _folded_places(table)]).mean().unstack()
    if not by_place.std().max() > 0:
        raise InputError(
            f"The covariate '{column}' does not change through time, or holds no numbers."
        )
    overall = by_place.mean(axis=1)
    return pd.DataFrame({p: by_place.get(name_key(p), overall) for p in places})
