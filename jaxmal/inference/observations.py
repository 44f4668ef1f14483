"""Line up rows of data with what a model predicts.

Rows are laid on a grid of saved times by series, so that a kernel reads its predictions with no
indexing. A row's cell is at the end of its period.
"""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.flows import Arrays, align
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.schedules import SAME_TIME
from jaxmal.dates import ROUNDING, Days, add_days, are_last_days, to_years
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.readouts import Outcomes, Readout
from jaxmal.engine.system import outline
from jaxmal.errors import InputError, suggest


def _days(times: pd.Series) -> Days:
    """The dates among `times`, and NaT for each number, which is a decimal year already."""
    is_number = times.map(lambda time: isinstance(time, numbers.Real)).to_numpy(bool)
    try:
        dates = pd.to_datetime(times.astype(object).mask(is_number), format="ISO8601")
    except (TypeError, ValueError):
        raise InputError(
            f"{times.iloc[0]!r} and the like are not decimal years or ISO dates."
        ) from None
    return dates.dt.tz_localize(None).to_numpy().astype("M8[D]")


def decimal_years(times: Any) -> Float[np.ndarray, " times"]:
    times = pd.Series(times)
    days = _days(times)
    years = pd.to_numeric(times.astype(object).where(np.isnat(days))).to_numpy(float, copy=True)
    years[~np.isnat(days)] = to_years(days[~np.isnat(days)])
    return years


def _periods(data: pd.DataFrame) -> pd.DataFrame:
    """Starts and ends in decimal years. Ends that are plainly last days are included, as in a file."""
    rows = pd.DataFrame({end: decimal_years(data[end]) for end in ("start", "end")})
    start, end = _days(data["start"]), _days(data["end"])
    # A survey on one day is an instant.
    by_date = ~np.isnat(start) & ~np.isnat(end) & pd.isna(data.get("tested", np.nan))
    if by_date.any() and are_last_days(start[by_date], end[by_date]):
        rows.loc[by_date, "end"] = to_years(add_days(end[by_date], 1))
    for name in ("start", "end"):
        # The decimal years of `read_cases` are finer than its dates, unless the dates were edited.
        finer = data.get(f"{name}_year", rows[name])
        rows[name] = finer.where(abs(finer - rows[name]) < ROUNDING, rows[name])
    return rows


def tidy(data: Any, series: str, places: Mapping[str, str] | None) -> pd.DataFrame:
    """Rows of start, end, place, series, count and tested, checked. Missing counts are dropped."""
    if not isinstance(data, pd.DataFrame) or not {"start", "end", "count"} <= set(data.columns):
        raise InputError(
            "The data have to be a DataFrame with the columns start, end and count, and perhaps "
            "place. For a file, or a table in another layout saved as one, use read_cases."
        )
    data = data[data["count"].notna()].reset_index(drop=True)
    rows = _periods(data)
    rows["place"] = data["place"].fillna("").astype(str) if "place" in data else ""
    try:
        rows["count"], rows["tested"] = data["count"].astype(float), data.get("tested", np.nan)
        rows["tested"] = rows["tested"].astype(float)
    except ValueError as error:
        raise InputError(f"count and tested have to be numbers: {error}.") from None
    usual = pd.Series(np.where(rows["tested"].notna(), "prevalence", series))
    rows["series"] = data["series"].fillna(usual) if "series" in data else usual
    if places:
        renamed, folded = (
            {old.casefold(): new for old, new in places.items()},
            rows["place"].str.casefold(),
        )
        for old in places:
            if not (folded == old.casefold()).any():
                raise InputError(
                    f"The data have no place '{old}'. {suggest(old, rows['place'].unique())}"
                )
        rows = rows.assign(place=folded.map(renamed)).dropna(subset="place")
    if rows.empty:
        raise InputError("The data hold no counts.")
    is_survey = rows["tested"].notna()
    for complaint, wrong in {
        "a count that is negative or not finite": ~np.isfinite(rows["count"]) | (rows["count"] < 0),
        "more positive than tested, or nobody tested": (rows["count"] > rows["tested"])
        | (rows["tested"] <= 0),
        "a period that does not run forwards": ~(
            rows["end"] - rows["start"] > np.where(is_survey, -1e-12, 1e-6)
        ),
        "a period twice": rows.duplicated(["start", "end", "place", "series"]),
    }.items():
        if wrong.any():
            row = rows[wrong].iloc[0]
            raise InputError(
                f"The data have {complaint}: '{row['place']}' from {row['start']:.3f}."
            )
    return rows.reset_index(drop=True)


def usual_series(model: Model, series: str | None) -> str:
    """The counter that counts observe: `series`, or the model's only one, or ``treated``."""
    counters = list(outline(model).counters)
    return series or (counters[0] if len(counters) == 1 else "treated")


def strata_of(model: Model, place: str, alone: bool) -> Bool[np.ndarray, "*strata"]:
    """The strata that a place names: ``patch``, ``patch.group``, a sum ``a+b``, or all if blank."""
    known: dict[str, tuple[int, ...]] = {}
    stems: dict[str, tuple[int, ...]] = {"": ()}
    for labels in model.axes().values():
        stems = {
            f"{s}.{label}" if s else label: (*at, i)
            for s, at in stems.items()
            for i, label in enumerate(labels)
        }
        known |= stems
    folded = {name.casefold(): at for name, at in known.items()}
    mask = np.zeros(model.shape, dtype=bool)
    for part in [place] if place.casefold() in folded else map(str.strip, place.split("+")):
        if part.casefold() in folded:
            mask[folded[part.casefold()]] = True
        elif not place or (alone and len(model.patches) <= 1):
            mask[...] = True
        else:
            raise InputError(
                f"The data's place '{part}' is not a patch. {suggest(part, known)} Set "
                "patches and population to your own places. Or, to choose and rename places, give "
                f"--only '{part}=PATCH', or only={{'{part}': 'PATCH'}}."
            )
    return mask


@dataclasses.dataclass(frozen=True)
class Column:
    """Periods of one series and place that do not overlap, by the rows where they open and close."""

    series: str
    is_survey: bool
    strata: tuple[bool, ...]
    periods: tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Observed(Readout):
    """The grid, flattened, then any outcomes; all under ``"values"``."""

    times: tuple[float, ...]
    columns: tuple[Column, ...]
    outcomes: tuple[str, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.times, self.columns, self.outcomes))

    def __hash__(self) -> int:
        return self._hash

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        return np.array(self.times)

    def counters(self, model: Model) -> tuple[str, ...]:
        own = {column.series for column in self.columns if not column.is_survey}
        return tuple(sorted(own | set(Outcomes(self.outcomes).counters(model))))

    def _per_cell(self, of_columns: list[float], of_outcomes: float) -> Float[np.ndarray, " cells"]:
        return np.append(np.tile(of_columns, len(self.times)), [of_outcomes] * len(self.outcomes))

    @property
    def is_count(self) -> Bool[np.ndarray, " cells"]:
        return self._per_cell([not column.is_survey for column in self.columns], False) > 0

    @property
    def is_outcome(self) -> Bool[np.ndarray, " cells"]:
        return self._per_cell([False] * len(self.columns), True) > 0

    def check_chances(self, values: Float[np.ndarray, " cells"]) -> None:
        """Refuse predictions for a survey that are no probabilities."""
        grid = values[: len(self.times) * len(self.columns)].reshape(len(self.times), -1)
        for column, chances in zip(self.columns, grid.T, strict=True):
            if column.is_survey and (wrong := chances[abs(chances - 0.5) > 0.5 + 1e-6]).size:
                raise InputError(
                    f"The surveys observe '{column.series}', which is {wrong[0]:g} at the time of "
                    "one. That is no probability: give an output from 0 to 1, and not a percentage."
                )

    def _series(self, run: Run, series: str, is_survey: bool, strata: np.ndarray) -> Array:
        def over_places(values: Array) -> Float[Array, "times places"]:
            return (values.reshape(len(values), 1, -1) * strata[None]).sum(-1)

        if not is_survey:
            return over_places(run.counts[series])
        people = run.level("population")
        if series in run.model.compartments:
            return over_places(run.level(series)) / over_places(people)
        return over_places(align(run.level(series), people.shape, series) * people) / over_places(
            people
        )

    def read(self, run: Run) -> Arrays:
        kinds = dict.fromkeys((column.series, column.is_survey) for column in self.columns)
        parts = [
            self._series(
                run,
                *kind,
                np.array([c.strata for c in self.columns if (c.series, c.is_survey) == kind]),
            )
            for kind in kinds
        ]
        carries, used = np.zeros((2, len(self.times), len(self.columns)), dtype=bool)
        for at, column in enumerate(self.columns):
            for opens, closes in column.periods:
                carries[opens + 2 : closes + 1, at], used[closes, at] = True, True

        def running(total: Array, row: Any) -> tuple[Array, Array]:
            total = jnp.where(row[1], total, 0) + row[0]
            return total, total

        grid = jnp.concatenate(parts, axis=1)
        if carries.any():
            grid = jax.lax.scan(running, jnp.zeros(len(self.columns)), (grid, carries))[1]
        outcomes = [Outcomes(self.outcomes).read(run)["values"]] if self.outcomes else []
        return {"values": jnp.concatenate([jnp.where(used, grid, 0).ravel(), *outcomes])}

    def scale(self, values: Float[Array, " cells"]) -> Float[Array, " cells"]:
        # At the usual tolerance, a hundredth of the noise in a count, or in a survey of 10,000.
        noise = self._per_cell([1 if column.is_survey else 100 for column in self.columns], 0)
        return jnp.abs(values) + noise * jnp.sqrt(jnp.abs(values))


def lay_out(
    model: Model, rows: pd.DataFrame, outcomes: tuple[str, ...]
) -> tuple[Observed, Int[np.ndarray, " rows"]]:
    """The readout for `rows`, and the cell of each. A survey is read at the middle of its period."""
    is_survey, middle = rows["tested"].notna().to_numpy(), (rows["start"] + rows["end"]) / 2
    opens, closes = (np.where(is_survey, middle, rows[end]) for end in ("start", "end"))
    if opens.min() < model.start - SAME_TIME:
        raise InputError(
            f"The data begin at {opens.min():.3f}, before the model's start, {model.start:g}. "
            "Set start some years before the data, so that the model can settle."
        )
    if opens.min() > model.start + 1000:
        raise InputError(
            f"The data begin at {opens.min():.3f}, and the model at {model.start:g}. "
            "Set start to a calendar year, some years before the data."
        )
    read: Any = Outcomes(outcomes).saved_times(model) if outcomes else []
    times = distinct_times(np.concatenate([opens, closes, read]))
    opens, closes = (np.searchsorted(times, ends - 2 * SAME_TIME) for ends in (opens, closes))
    has = outline(model)
    counters = [name for name, shape in has.counters.items() if shape == model.shape]
    columns: list[Column] = []
    cells = np.zeros((2, len(rows)), dtype=int)
    groups = (
        rows.assign(is_survey=is_survey)
        .sort_values("start")
        .groupby(["series", "is_survey", "place"])
    )
    for (series, survey, place), own in groups:
        known = has.levels if survey else counters
        if series not in known:
            raise InputError(
                f"The model has no {'output' if survey else 'counter'} '{series}'. "
                f"{suggest(str(series), known)} Name it with --series, or series=."
            )
        strata = tuple(strata_of(model, str(place), rows["place"].nunique() == 1).ravel().tolist())
        left = own.index.tolist()
        while left:
            taken, overlapping = left[:1], left[:0]
            for row in left[1:]:
                (taken if opens[row] >= closes[taken[-1]] + survey else overlapping).append(row)
            cells[0, taken], cells[1, taken] = closes[taken], len(columns)
            periods = tuple(zip(opens[taken].tolist(), closes[taken].tolist(), strict=True))
            columns.append(Column(str(series), bool(survey), strata, periods))
            left = overlapping
    return Observed(tuple(times.tolist()), tuple(columns), outcomes), cells[0] * len(
        columns
    ) + cells[1]
