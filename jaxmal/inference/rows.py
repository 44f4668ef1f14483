"""A table of data as rows that a fit can use: a series, a place, a period or an instant, and a value."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.analysis.arguments import Time
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.dates import DAYS_IN, ROUNDING, YEARS, Clock, Days, add_days, are_last_days
from jaxmal.errors import InputError, suggest
from jaxmal.names import name_key
from jaxmal.tracing.outline import outline

#: One series; several, each with a column of its name; or by series, its column.
SeriesNames = str | Sequence[str] | Mapping[str, str] | None
#: The places to keep, or a mapping from each to its patch.
PlaceChoice = str | Sequence[str] | Mapping[str, str]
_INSTANTS = ("time", *DAYS_IN, "date")


def _days(times: pd.Series) -> Days:
    """Return the dates among `times`, and NaT for each number, which is a time already."""
    is_number = times.map(lambda time: isinstance(time, numbers.Real)).to_numpy(bool)
    try:
        dates = pd.to_datetime(times.astype(object).mask(is_number), format="ISO8601")
    except (TypeError, ValueError):
        raise InputError(f"{times.iloc[0]!r} and the like are not numbers or ISO dates.") from None
    return dates.dt.tz_localize(None).to_numpy().astype("M8[D]")


def as_times(
    times: pd.Series | Sequence[Time] | np.ndarray, clock: Clock = YEARS
) -> Float[np.ndarray, " times"]:
    """Put numbers, dates and ISO dates on the clock."""
    times = pd.Series(times)
    days = _days(times)
    on_clock = pd.to_numeric(times.astype(object).where(np.isnat(days))).to_numpy(float, copy=True)
    is_date = ~np.isnat(days)
    if is_date.any():
        on_clock[is_date] = clock.from_days(days[is_date])
    return on_clock


def in_years(rows: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    return rows.assign(start=clock.years(rows["start"]), end=clock.years(rows["end"]))


def _periods(data: pd.DataFrame, is_level: np.ndarray, clock: Clock) -> pd.DataFrame:
    """Put starts and ends on the clock. Ends that are plainly last days are included, as in a file."""
    rows = pd.DataFrame({end: as_times(data[end], clock) for end in ("start", "end")})
    start = _days(data["start"])
    end = _days(data["end"])
    # A survey on one day is an instant.
    by_date = ~np.isnat(start) & ~np.isnat(end) & pd.isna(data.get("tested", np.nan)) & ~is_level
    if by_date.any() and are_last_days(start[by_date], end[by_date]):
        rows.loc[by_date, "end"] = clock.from_days(add_days(end[by_date], 1))
    if clock == YEARS:
        for name in ("start", "end"):
            # The decimal years of `read_cases` are finer than its dates, unless the dates were edited.
            finer = data.get(f"{name}_year", rows[name])
            rows[name] = finer.where(abs(finer - rows[name]) < ROUNDING, rows[name])
    written = rows["end" if data.attrs.get("written") == "end" else "start"].to_numpy()
    if data.attrs.get("written") == "last day":
        written = clock.from_days(add_days(end, -1))
    return pd.DataFrame({name: np.where(is_level, written, rows[name]) for name in rows})


def _from_instants(data: pd.DataFrame, is_count: np.ndarray, clock: Clock) -> pd.DataFrame:
    """Give periods to rows with one time each.

    A count runs up to a number, or from a date, and lasts as long as the closest spacing.
    """
    column = next(name for name in _INSTANTS if name in data)
    is_dated = not np.isnat(_days(data[column])).all()
    times = as_times(data[column], clock)
    if column in DAYS_IN and not is_dated:
        times = times * (DAYS_IN[column] / DAYS_IN[clock.unit])
    rows = pd.DataFrame({"start": times, "end": times})
    for _, series_rows in rows[is_count].groupby(data["series"][is_count].to_numpy()):
        gaps = np.diff(np.unique(series_rows["end"]))
        slack = 0.01 if clock == YEARS else 1e-6
        if not gaps.size or abs(gaps / gaps.min() - np.rint(gaps / gaps.min())).max() > slack:
            raise InputError(
                f"The counts are not evenly spaced by {column}, so their periods are not known. "
                "Give the columns start and end."
            )
        if is_dated:
            rows.loc[series_rows.index, "end"] += gaps.min()
        else:
            rows.loc[series_rows.index, "start"] -= gaps.min()
    return rows


def _is_survey(data: pd.DataFrame) -> np.ndarray:
    return np.broadcast_to(pd.notna(data.get("tested", np.nan)), len(data))


def _by_series(data: pd.DataFrame, series: SeriesNames, model: Model) -> pd.DataFrame:
    """Reshape `data` to have a `count` and a `series` in each row."""
    has_times = isinstance(data, pd.DataFrame) and (
        {"start", "end"} <= {*data} or {*_INSTANTS} & {*data}
    )
    model_outline = outline(model)
    if has_times and "count" not in data:
        named = [
            name
            for name in (*model_outline.counters, *model_outline.levels)
            if name in data and name != "population"
        ]
        columns = series if isinstance(series, Mapping) else {n: n for n in listed(series or named)}
        if columns and {*columns.values()} <= {*data}:
            parts = (data.assign(count=data[column], series=k) for k, column in columns.items())
            return pd.concat(parts)
    if not has_times or "count" not in data:
        raise InputError(
            "The data have to be a DataFrame with the columns start, end and count, and perhaps "
            "place. A column time, day or week can stand for the first two, and one named after "
            "each series for the count. For a file, use read_cases."
        )
    names = listed(series or ())
    if len(names) > 1:
        missing = set(names) - set(data.get("series", ()))
        if missing:
            name = next(iter(missing))
            raise InputError(
                f"The data have no rows of '{name}'. Give a column for each series, or name each "
                "row's in a column called series."
            )
        return data[data["series"].isin(names)]
    return _with_default_series(data, names, model)


def _with_default_series(data: pd.DataFrame, names: list[str], model: Model) -> pd.DataFrame:
    """Fill in the `series` of rows that name none. `names` has the one that the user chose, if any."""
    model_outline = outline(model)
    if names:
        default_series = names[0]
    elif len(model_outline.counters) == 1:
        default_series = next(iter(model_outline.counters))
    else:
        default_series = "treated"
    is_survey = _is_survey(data)
    survey_series = (
        default_series
        if names and default_series in model_outline.levels and is_survey.all()
        else "prevalence"
    )
    data = data.reset_index(drop=True)
    defaults = pd.Series(np.where(is_survey, survey_series, default_series))
    return data.assign(series=data["series"].fillna(defaults) if "series" in data else defaults)


def chosen_places(only: PlaceChoice) -> Mapping[str, str]:
    return only if isinstance(only, Mapping) else {name: name for name in listed(only)}


def _place_names(data: pd.DataFrame) -> pd.Series | str:
    """Give each row's place. Names that differ only in how they are written take their first spelling."""
    if "place" not in data:
        return ""
    places = data["place"].fillna("").astype(str)
    spellings: dict[str, str] = {}
    first_spelling = {
        place: spellings.setdefault(name_key(place), place) for place in places.unique()
    }
    return places.map(first_spelling)


def _in_chosen_places(rows: pd.DataFrame, only: PlaceChoice) -> pd.DataFrame:
    """Keep the rows of the places that `only` names, under their new names; or all, if it names none."""
    places = chosen_places(only)
    if not places:
        return rows
    renamed = {name_key(old): new for old, new in places.items()}
    keys = rows["place"].map(name_key)
    for old in places:
        if not (keys == name_key(old)).any():
            raise InputError(
                f"The data have no place '{old}'. {suggest(old, rows['place'].unique())}"
            )
    return rows.assign(place=keys.map(renamed)).dropna(subset="place")


def _check_rows(rows: pd.DataFrame, is_survey: np.ndarray, is_instant: np.ndarray) -> None:
    """Refuse the first row that has an impossible count or period."""
    count = rows["count"]
    tested = rows["tested"]
    runs_forwards = rows["end"] - rows["start"] > np.where(is_instant, -1e-12, 1e-6)
    faults = {
        "a count that is negative or not finite": ~np.isfinite(count) | ((count < 0) & is_survey),
        "more positive than tested, or nobody tested": (count > tested) | (tested <= 0),
        "a period that does not run forwards": ~runs_forwards,
        "a period twice": rows.duplicated(["start", "end", "place", "series"]),
    }
    for complaint, is_wrong in faults.items():
        if is_wrong.any():
            row = rows[is_wrong].iloc[0]
            raise InputError(
                f"The data have {complaint}: '{row['place']}' from {row['start']:.3f}."
            )


def tidy(
    model: Model, data: pd.DataFrame, series: SeriesNames, only: PlaceChoice, clock: Clock
) -> pd.DataFrame:
    """Return checked rows of start, end, place, count, tested and series. Missing counts are dropped.

    A level, which is a state or an output, ends when it starts.
    """
    data = _by_series(data, series, model)
    data = data[data["count"].notna()].reset_index(drop=True)
    is_survey = _is_survey(data)
    is_level = data["series"].isin(outline(model).levels).to_numpy() & ~is_survey
    is_instant = is_survey | is_level
    if {"start", "end"} <= {*data}:
        rows = _periods(data, is_level, clock)
    else:
        rows = _from_instants(data, ~is_instant, clock)
    rows["place"] = _place_names(data)
    try:
        rows["count"] = data["count"].astype(float)
        rows["tested"] = data["tested"].astype(float) if "tested" in data else np.nan
    except ValueError as error:
        raise InputError(f"count and tested have to be numbers: {error}.") from None
    rows["series"] = data["series"]
    # A trajectory's first row has counted nothing yet.
    rows = rows[is_instant | (rows["count"] != 0) | (rows["end"] != model.start)]
    rows = _in_chosen_places(rows, only)
    if rows.empty:
        raise InputError("The data hold no counts.")
    _check_rows(rows, is_survey[rows.index], is_instant[rows.index])
    return rows.reset_index(drop=True)
