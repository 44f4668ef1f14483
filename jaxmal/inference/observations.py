"""Line up rows of data with what a model predicts.

Rows are laid on a grid of saved times by series, so that a kernel reads its predictions with no
indexing. A row's cell is at the end of its period.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.as_data import DATA_SIZE
from jaxmal.core.flows import Arrays, align
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.readouts import Outcomes, Readout
from jaxmal.errors import InputError, suggest
from jaxmal.tracing.outline import outline


def _strata_by_name(model: Model) -> dict[str, tuple[int, ...]]:
    """Map each name such as ``patch`` or ``patch.group`` to its index among the strata."""
    known: dict[str, tuple[int, ...]] = {}
    stems: dict[str, tuple[int, ...]] = {"": ()}
    for labels in model.axes().values():
        stems = {
            f"{s}.{label}" if s else label: (*at, i)
            for s, at in stems.items()
            for i, label in enumerate(labels)
        }
        known |= stems
    return known


def names_a_stratum(model: Model, place: str) -> bool:
    folded = {name.casefold() for name in _strata_by_name(model)}
    return any(part.strip().casefold() in folded for part in (place, *place.split("+")))


def strata_of(model: Model, place: str, alone: bool) -> Bool[np.ndarray, "*strata"]:
    """Flag the strata that a place names: ``patch``, ``patch.group``, a sum ``a+b``, or all if empty.

    A place that is `alone` in the data may have any name, if the model has no more than one patch.
    """
    known = _strata_by_name(model)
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
                f"--only '{part}=PATCH', or only={{'{part}': 'PATCH'}}. If it is no place, name the "
                "column of counts with --count."
            )
    return mask


def _counts_people(model: Model, series: str) -> bool:
    return series in (*model.compartments, "population") or model.units().get(series) == "people"


@dataclasses.dataclass(frozen=True)
class Column:
    """Periods of one series and place that do not overlap, by the rows where they open and close."""

    series: str
    #: ``"count"``, ``"level"`` or ``"survey"``.
    kind: str
    strata: tuple[bool, ...]
    periods: tuple[tuple[int, int], ...]
    #: Whether what is observed are whole people, whose noise the solver's error may be judged by.
    is_whole: bool = True


@dataclasses.dataclass(frozen=True)
class Observed(Readout):
    """A readout of the flattened grid and then any outcomes, all under ``"values"``."""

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
        counted = {column.series for column in self.columns if column.kind == "count"}
        return tuple(sorted(counted | set(Outcomes(self.outcomes).counters(model))))

    def _per_cell(
        self, of_columns: Sequence[float], of_outcomes: float
    ) -> Float[np.ndarray, " cells"]:
        return np.append(np.tile(of_columns, len(self.times)), [of_outcomes] * len(self.outcomes))

    def is_of(self, series: str) -> Bool[np.ndarray, " cells"]:
        return (
            self._per_cell([c.series == series and c.kind != "survey" for c in self.columns], 0) > 0
        )

    @property
    def is_survey(self) -> Bool[np.ndarray, " cells"]:
        return self._per_cell([column.kind == "survey" for column in self.columns], False) > 0

    @property
    def is_reported(self) -> Bool[np.ndarray, " cells"]:
        """Flag the cells that the share reported applies to: counts, or levels where there are none."""
        kinds = [column.kind for column in self.columns]
        reported_kind = "count" if "count" in kinds else "level"
        return self._per_cell([kind == reported_kind for kind in kinds], 0) > 0

    @property
    def is_outcome(self) -> Bool[np.ndarray, " cells"]:
        return self._per_cell([False] * len(self.columns), True) > 0

    def check_chances(self, values: Float[np.ndarray, " cells"]) -> None:
        """Refuse predictions for a survey that are no probabilities."""
        grid = values[: len(self.times) * len(self.columns)].reshape(len(self.times), -1)
        for column, chances in zip(self.columns, grid.T, strict=True):
            if column.kind != "survey":
                continue
            wrong = chances[abs(chances - 0.5) > 0.5 + 1e-6]
            if wrong.size:
                raise InputError(
                    f"The surveys observe '{column.series}', which is {wrong[0]:g} at the time of "
                    "one. That is no probability: give an output from 0 to 1, and not a percentage."
                )

    def _series(self, run: Run, series: str, kind: str, strata: np.ndarray) -> Array:
        """Read one series in each place, where `strata` has a row that flags each place's strata."""

        def over_places(values: Array) -> Float[Array, "times places"]:
            return (values.reshape(len(values), 1, -1) * strata[None]).sum(-1)

        if kind == "count":
            return over_places(run.counts[series])
        people = run.level("population")
        values = align(run.level(series), people.shape, series)
        if kind == "level" and _counts_people(run.model, series):
            # An output with fewer axes is shared among the strata that it covers.
            return over_places(jnp.broadcast_to(values, people.shape)) * (values.size / people.size)
        if series in run.model.compartments:
            return over_places(values) / over_places(people)
        return over_places(values * people) / over_places(people)

    def read(self, run: Run) -> Arrays:
        kinds = dict.fromkeys((column.series, column.kind) for column in self.columns)
        parts = [
            self._series(
                run,
                *kind,
                np.array([c.strata for c in self.columns if (c.series, c.kind) == kind]),
            )
            for kind in kinds
        ]
        carries, used = np.zeros((2, len(self.times), len(self.columns)), dtype=bool)
        for at, column in enumerate(self.columns):
            for opens, closes in column.periods:
                carries[opens + 2 : closes + 1, at] = True
                used[closes, at] = True

        def running(total: Array, row: tuple[Array, Array | np.ndarray]) -> tuple[Array, Array]:
            increment, is_carried = row
            total = jnp.where(is_carried, total, 0) + increment
            return total, total

        grid = jnp.concatenate(parts, axis=1)
        if carries.any():
            grid = jax.lax.scan(running, jnp.zeros(len(self.columns)), (grid, carries))[1]
        outcomes = [Outcomes(self.outcomes).read(run)["values"]] if self.outcomes else []
        return {"values": jnp.concatenate([jnp.where(used, grid, 0).ravel(), *outcomes])}

    def scale(self, values: Float[Array, " cells"]) -> Float[Array, " cells"]:
        # At the usual tolerance, a hundredth of the noise in a count, or in a survey of 10,000.
        noise = [1 if c.kind == "survey" else 100 * c.is_whole for c in self.columns]
        scale = jnp.abs(values) + self._per_cell(noise, 0) * jnp.sqrt(jnp.abs(values))
        for series in {column.series for column in self.columns if not column.is_whole}:
            # A series that passes through zero has no relative error there.
            cells = self.is_of(series)
            scale = jnp.maximum(scale, 1e-3 * cells * jnp.abs(values * cells).max())
        return scale


def _check_start(model: Model, first: float) -> None:
    """Refuse data whose `first` time is before the model's start, or implausibly long after it."""
    unit = model._clock.unit
    if first < model.start - SAME_TIME:
        remedy = "Set start some years before the data, so that the model can settle."
        if abs(first) < 1000:
            remedy = f"Set start that early. A count at {unit} 1 is of the period that ends then."
        raise InputError(
            f"The data begin at {first:.3f}, before the model's start, {model.start:g}. {remedy}"
        )
    if first > model.start + 1000 * model._clock.year:
        raise InputError(
            f"The data begin at {first:.3f}, and the model at {model.start:g}. "
            "Set start to a calendar year, some years before the data."
        )


def _without_overlaps(
    rows: list[int], opens: np.ndarray, closes: np.ndarray, kind: str
) -> Iterator[list[int]]:
    """Split `rows`, which are in order of time, into lists whose periods do not overlap."""
    # A count may open where the last one closed. Levels and surveys each need a time of their own.
    gap = 0 if kind == "count" else 1
    while rows:
        taken = rows[:1]
        overlapping = []
        for row in rows[1:]:
            if opens[row] >= closes[taken[-1]] + gap:
                taken.append(row)
            else:
                overlapping.append(row)
        yield taken
        rows = overlapping


def _kind_of(model: Model, series: str, is_survey: bool) -> str:
    """Give the `Column.kind` of a series, or refuse one that the model does not have."""
    model_outline = outline(model)
    counters = [name for name, shape in model_outline.counters.items() if shape == model.shape]
    known = model_outline.levels if is_survey else (*counters, *model_outline.levels)
    if series not in known:
        raise InputError(
            f"The model has no {'output' if is_survey else 'counter'} '{series}'. "
            f"{suggest(series, known)} Name it with --series, or series=."
        )
    if is_survey:
        return "survey"
    return "count" if series in counters else "level"


def lay_out(
    model: Model, rows: pd.DataFrame, outcomes: tuple[str, ...], measured: Collection[str] = ()
) -> tuple[Observed, Int[np.ndarray, " rows"]]:
    """Build the readout for `rows`, and find each one's cell. A survey is read at its period's middle.

    The series in `measured` are observed otherwise than by counting people.
    """
    is_survey = rows["tested"].notna().to_numpy()
    middle = (rows["start"] + rows["end"]) / 2
    opens, closes = (np.where(is_survey, middle, rows[end]) for end in ("start", "end"))
    _check_start(model, opens.min())
    outcome_times = Outcomes(outcomes).saved_times(model) if outcomes else np.empty(0)
    times = distinct_times(np.concatenate([opens, closes, outcome_times]))
    opens, closes = (np.searchsorted(times, ends - 2 * SAME_TIME) for ends in (opens, closes))
    columns: list[Column] = []
    cells = np.zeros((2, len(rows)), dtype=int)
    groups = (
        rows.assign(is_survey=is_survey)
        .sort_values("start")
        .groupby(["series", "is_survey", "place"])
    )
    for (series, survey, place), group_rows in groups:
        kind = _kind_of(model, str(series), bool(survey))
        strata = tuple(strata_of(model, str(place), rows["place"].nunique() == 1).ravel().tolist())
        has_known_unit = _counts_people(model, str(series)) or series in model.units()
        if kind == "level" and sum(strata) > 1 and not has_known_unit:
            raise InputError(
                f"The data give '{series}' over several strata. Say in units() whether it counts "
                "'people', who are added up, or has another unit, and is averaged over people."
            )
        for taken in _without_overlaps(group_rows.index.tolist(), opens, closes, kind):
            cells[0, taken] = closes[taken]
            cells[1, taken] = len(columns)
            periods = tuple(zip(opens[taken].tolist(), closes[taken].tolist(), strict=True))
            columns.append(Column(str(series), kind, strata, periods, series not in measured))
    # The last time is repeated in rows that no cell reads, so that a kernel serves a growing file.
    times = np.pad(times, (0, -len(times) % DATA_SIZE), "edge")
    readout = Observed(tuple(times.tolist()), tuple(columns), outcomes)
    return readout, cells[0] * len(columns) + cells[1]
