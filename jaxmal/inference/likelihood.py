"""The likelihood of all rows of data: which family each has, and which unknowns are its noise."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmal.errors import InputError, suggest
from jaxmal.inference.elementwise import Numbers, array_functions
from jaxmal.inference.families import (
    Binomial,
    Elimination,
    Family,
    Normal,
    Observations,
    Rows,
    UserDefined,
    family_of,
)

#: A family's name or a function; or by series, one of those.
Choice = str | Callable[..., Array] | Mapping[str, str | Callable[..., Array]]
#: By name, the value of each unknown of the noise. Its last axis has length 1.
Noise = Mapping[str, Numbers]
#: Keeps the logarithm of a prediction of zero finite.
LEAST = 1e-30


class Data(NamedTuple):
    """One data set. It has a row for each of the table's, and then for each observed outcome."""

    observed: Observations
    #: False for a row that is held out or missing.
    is_fitted: Bool[np.ndarray, " rows"]
    #: The factor from what the model reads to what is observed, such as a known share reported.
    exposure: Rows


class RowScores(NamedTuple):
    """As `families.Scores`, with the noise by name. Rows that are not fitted have zeros."""

    score: Rows
    weight: Rows
    noise_scores: dict[str, float]
    noise_weights: dict[str, float]


@dataclasses.dataclass(frozen=True)
class Group:
    """Rows with one family and one noise."""

    family: Family
    rows: Int[np.ndarray, " group"]
    series: str = ""
    #: By the name of each unknown of its noise, where the search for it begins.
    noise: Mapping[str, float] = dataclasses.field(default_factory=dict)
    may_be_negative: bool = False


@dataclasses.dataclass(frozen=True)
class Likelihood:
    groups: tuple[Group, ...]

    @property
    def noise_starts(self) -> dict[str, float]:
        return {name: start for group in self.groups for name, start in group.noise.items()}

    @functools.cached_property
    def _order(self) -> Int[np.ndarray, " rows"]:
        return np.argsort(np.concatenate([group.rows for group in self.groups]))

    def by_row(self, value_of: Callable[[Group], object]) -> np.ndarray:
        parts = [np.full(len(group.rows), value_of(group)) for group in self.groups]
        return np.concatenate(parts)[self._order]

    @functools.cached_property
    def has_log_link(self) -> Bool[np.ndarray, " rows"]:
        return self.by_row(lambda group: group.family.has_log_link)

    @functools.cached_property
    def least(self) -> Rows:
        """The lowest prediction that each row can have."""
        return self.by_row(lambda group: -np.inf if group.may_be_negative else LEAST)

    def linked(self, expected: Rows) -> Rows:
        """Put predictions on the scale of each row's link."""
        return np.where(self.has_log_link, np.log(np.maximum(expected, LEAST)), expected)

    def _arguments(
        self, data: Data, expected: Numbers, noise: Noise
    ) -> Iterator[tuple[Group, tuple]]:
        for group in self.groups:
            observed = Observations(*(column[group.rows] for column in data.observed))
            yield (
                group,
                (observed, expected[..., group.rows], *(noise[name] for name in group.noise)),
            )

    def _joined(self, parts: list[Numbers]) -> Numbers:
        return array_functions(*parts).concatenate(parts, axis=-1)[..., self._order]

    def log_densities(self, data: Data, expected: Numbers, noise: Noise) -> Numbers:
        """Return the log-density of each row, fitted or not. Leading axes are a batch."""
        groups = self._arguments(data, expected, noise)
        return self._joined([group.family.log_density(*arguments) for group, arguments in groups])

    def draw(self, random: np.random.Generator, data: Data, expected: Rows, noise: Noise) -> Rows:
        groups = self._arguments(data, expected, noise)
        return np.asarray(
            self._joined([group.family.draw(random, *arguments) for group, arguments in groups])
        )

    def residuals(self, data: Data, expected: Rows, noise: Noise) -> Rows:
        groups = self._arguments(data, expected, noise)
        return np.asarray(
            self._joined([group.family.residuals(*arguments) for group, arguments in groups])
        )

    def scores(self, data: Data, expected: Rows, noise: Noise) -> RowScores:
        score, weight = np.zeros((2, len(expected)))
        noise_scores = dict.fromkeys(noise, 0.0)
        noise_weights = dict.fromkeys(noise, 0.0)
        for group, arguments in self._arguments(data, expected, noise):
            scores = group.family.scores(*arguments)
            is_fitted = data.is_fitted[group.rows]
            score[group.rows] = np.where(is_fitted, scores.score, 0)
            weight[group.rows] = np.where(is_fitted, scores.weight, 0)
            for at, name in enumerate(group.noise):
                noise_scores[name] += scores.noise_scores[at][is_fitted].sum()
                noise_weights[name] += scores.noise_weights[at][is_fitted].sum()
        return RowScores(score, weight, noise_scores, noise_weights)

    def check(self, values: Float[np.ndarray, " rows"]) -> None:
        """Refuse values that their family cannot give."""
        for group in self.groups:
            if fault := group.family.fault_in(values[group.rows]):
                raise InputError(
                    f"The data have {fault}, {values[group.rows].min():g}, for '{group.series}', which "
                    f"a {group.family.name} likelihood cannot give. Correct it, or choose another likelihood."
                )


def _groups_of_series(rows: pd.DataFrame, choice: Choice, free: Collection[str]) -> list[Group]:
    """Group the rows by series, and by place too where each place has its own noise."""
    names = sorted(rows["series"].unique())
    chosen = choice if isinstance(choice, Mapping) else dict.fromkeys(names, choice)
    if unknown := sorted(set(chosen) - set(names)):
        raise InputError(f"There is a likelihood for '{unknown[0]}'. {suggest(unknown[0], names)}")
    stems = {path.removesuffix(".*") for path in free}
    groups = []
    for series in names:
        of_series = rows[rows["series"] == series]
        family = family_of(chosen.get(series, "poisson"), stems)
        is_signed = isinstance(family, UserDefined) and bool((of_series["count"] < 0).any())
        starts = family.noise_starts(of_series["count"].to_numpy())
        is_by_place = any(f"{stem}.*" in free for stem in starts)
        for place, part in of_series.groupby("place") if is_by_place else [("", of_series)]:
            noise = {}
            for stem, start in starts.items():
                is_split = f"{stem}.*" in free
                # Series are in different units, so they never share a standard deviation.
                is_by_series = len(names) > 1 and (is_split or stem == "noise_sd")
                labels = [series if is_by_series else "", str(place) if is_split else ""]
                noise[".".join(filter(None, [stem, *labels]))] = start
            may_be_negative = is_signed or isinstance(family, Normal)
            groups.append(Group(family, part.index.to_numpy(), series, noise, may_be_negative))
    return groups


def likelihood_of(
    rows: pd.DataFrame, choice: Choice, free: Collection[str], outcomes: int = 0, width: float = 0.1
) -> Likelihood:
    """Build the likelihood of tidy `rows`, and of as many `outcomes` after them.

    A noise that `free` names as ``dispersion.*`` has a value for each series and place.
    """
    is_survey = rows["tested"].notna()
    groups = _groups_of_series(rows[~is_survey], choice, free)
    if is_survey.any():
        groups.append(Group(Binomial(), np.flatnonzero(is_survey)))
    if outcomes:
        groups.append(Group(Elimination(width), len(rows) + np.arange(outcomes)))
    return Likelihood(tuple(groups))
