"""What is believed of a parameter's courses before the data: Gaussian processes on monthly knots.

Each part of the prior has a few sizes, among which the data choose. Sizes are standard deviations
of the part's effect on the logarithm of the counts, so one set serves any parameter of any model.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmal.core.courses import with_courses
from jaxmal.core.declarations import Parameter
from jaxmal.core.derived import horizon
from jaxmal.core.model import Model
from jaxmal.core.paths import axis_labels, resolve, scalar_paths
from jaxmal.core.table import Table
from jaxmal.errors import InputError

Matrix = Float[np.ndarray, "unknowns unknowns"]
_SIZES = {
    "season": (0.12, 0.35, 1.0),
    "shared season": (0.05, 0.5),
    "month to month": (0.1, 0.25, 0.5),
    "year to year": (0.1, 0.35),
    "trend": (0.15, 0.6),
    "shared drift": (0.02, 0.2),
}
#: The standard deviation of the effect of one standard deviation of a covariate.
_EFFECT = 0.3
LAGS = (0, 1, 2, 3)
#: The drift begins this many months before the data, which leaves the state at their start free.
LEAD = 6
MONTHS = (np.arange(12) + 0.5) / 12


def _season(apart: np.ndarray) -> np.ndarray:
    """Six harmonics, the higher ones weaker."""
    weights = np.arange(1, 7) ** -1.6
    waves = np.cos(2 * np.pi * apart[..., None] * np.arange(1, 7) / 12)
    return waves @ weights / weights.sum()


def _drifts(apart: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "month to month": 0.65**apart,
        "year to year": 0.97**apart,
        # Matern's smooth process over five years, which carries a rise or fall on for a while.
        "trend": (1 + apart / 60) * np.exp(-apart / 60),
    }


class Span(NamedTuple):
    """When the data begin, when those that are fitted end, and when those that are predicted do.

    They are decimal years, whatever the model counts in.
    """

    first: float
    fitted: float
    predicted: float


@dataclasses.dataclass(frozen=True)
class Part:
    """A part of the prior: its covariance under each choice, of which one holds.

    `gauge` is the covariance by which the part's effect on the counts is measured, if it is.
    """

    name: str
    choices: tuple[float, ...]
    covariances: tuple[Matrix, ...]
    gauge: Matrix | None = None


@dataclasses.dataclass(frozen=True)
class Courses:
    """The unknowns are the knots at `paths`, and then the effects of covariates at each lag.

    Attributes:
        model: The model, with tables for the courses.
        basis: From the unknowns to the values at `paths`.
        in_data: Which of `paths` can act on the data.
        effects: By name, where each covariate's effects lie among the unknowns.
    """

    model: Model
    paths: tuple[str, ...]
    basis: Float[np.ndarray, "paths unknowns"]
    in_data: Bool[np.ndarray, " paths"]
    parts: tuple[Part, ...]
    effects: dict[str, slice]

    @property
    def is_seasonal(self) -> Bool[np.ndarray, " unknowns"]:
        return np.array([p.startswith("seasonal.") for p in self.paths]) @ abs(self.basis) > 0


def _whole(model: Model, path: str) -> Parameter:
    address = resolve(model, path)
    if not address.is_whole:
        raise InputError(
            f"{path} names one patch. Give {address.parameter.path}, which varies in each."
        )
    return address.parameter


def _standardised(values: pd.DataFrame, months: np.ndarray) -> Float[np.ndarray, "places months"]:
    """`values` has a row for each month's number. One that is missing takes that month's usual value."""
    spread = float(np.nanstd((values - values.mean()).to_numpy()))
    scaled = (values - values.mean()) / (spread or 1)
    usual = scaled.groupby(scaled.index % 12).mean().reindex(months % 12).fillna(0).to_numpy()
    known = scaled.reindex(months).to_numpy()
    return np.where(np.isnan(known), usual, known).T


def courses_for(
    model: Model,
    seasonal: Sequence[str],
    drift: Sequence[str],
    covariates: Mapping[str, tuple[str, pd.DataFrame]],
    span: Span,
    in_whole_years: bool = False,
) -> Courses:
    """The courses over `span`.

    `covariates` gives, by path, a name and a table with a column a patch and a row a month.
    With `in_whole_years`, a drift gets spare knots after the run, which stay at zero, so that one
    kernel serves a file for a year of its growth.
    """
    seasonal, drift = ([_whole(model, path).path for path in each] for each in (seasonal, drift))
    covariates = {_whole(model, path).path: each for path, each in covariates.items()}
    clock = model._clock
    first = max(math.floor(12 * span.first) - LEAD, math.ceil(12 * clock.years(model.start)))
    months = np.arange(first, math.ceil(12 * max(span.predicted, clock.years(horizon(model)))) + 1)
    times = (months + 0.5) / 12
    observed = (times > span.first - 1 / 24) & (times < span.fitted + 1 / 24)
    if observed.sum() < 3:
        raise InputError("A season, a drift or a covariate acts by month, and needs three of them.")
    # The drift has a mean of zero over the data, so that the parameter itself is their usual level.
    centring = np.eye(len(months)) - observed / observed.sum()
    apart = abs(months - months[:, None])
    drifts = {name: centring @ each @ centring.T for name, each in _drifts(apart).items()}
    drifts = {name: each / each.diagonal()[observed].mean() for name, each in drifts.items()}
    season = {"season": _season(abs(np.arange(12) - np.arange(12)[:, None]))}

    tables = {f"seasonal.{path}": Table(MONTHS, np.zeros(12), yearly=True) for path in seasonal}
    # The first knot's value holds from the start. After the last, a run is refused.
    spare = -len(times) % 12 if in_whole_years else 0
    knots = np.append(times, times[-1] + np.arange(1, spare + 1) / 12)
    dated = Table([model.start, *clock.from_years(knots)], np.zeros(len(knots) + 1))
    is_felt = in_whole_years | (knots < span.predicted + 1 / 12)
    tables |= {f"drift.{path}": dated for path in dict.fromkeys([*drift, *covariates])}
    model = with_courses(model, tables).set(tables)
    paths, bases, kernels, effects = [], [], [], {}
    in_data: list[bool] = []
    for course in tables:
        kind, _, path = course.partition(".")
        declared = resolve(model, course).parameter
        places = math.prod(map(len, axis_labels(model, declared)))
        is_drift = kind == "drift"
        own = np.eye(len(knots), len(times))[[0, *range(len(knots))]] if is_drift else np.eye(12)
        shapes = (drifts if path in drift else {}) if is_drift else season
        paths += scalar_paths(model, declared)
        in_data += [True, *is_felt] * places if is_drift else [True] * 12 * places
        bases.append(np.kron(np.eye(places), own))
        kernels.append({name: np.kron(np.eye(places), each) for name, each in shapes.items()})
        if places > 1 and shapes:
            shared = (
                (drifts["month to month"] + drifts["year to year"]) / 2
                if is_drift
                else season["season"]
            )
            kernels[-1]["shared drift" if is_drift else "shared season"] = np.kron(
                np.ones((places, places)), shared
            )
    basis, sizes = linalg.block_diag(*bases), [each.shape[1] for each in bases]
    for path, (name, values) in covariates.items():
        rows = np.char.startswith(paths, f"drift.{path}.")
        values = values if rows.sum() > len(knots) + 1 else values.mean(axis=1).to_frame()
        columns = np.zeros((len(paths), len(LAGS)))
        of_knots = np.append(months[0], months[0] + np.arange(len(knots)))
        lagged = [_standardised(values, of_knots - lag).ravel() for lag in LAGS]
        columns[rows] = np.transpose(lagged)
        effects[f"{name} on {path}"] = slice(basis.shape[1], basis.shape[1] + len(LAGS))
        basis = np.hstack([basis, columns])
    count, parts = basis.shape[1], []
    for name, choices in _SIZES.items():
        if any(name in each for each in kernels):
            blocks = (
                each.get(name, np.zeros((n, n))) for each, n in zip(kernels, sizes, strict=True)
            )
            shape = np.pad(linalg.block_diag(*blocks), (0, count - sum(sizes)))
            parts.append(Part(name, choices, tuple(size**2 * shape for size in choices), shape))
    for name, at in effects.items():
        only = [np.diag(_EFFECT**2 * (np.arange(count) == at.start + lag)) for lag in LAGS]
        parts.append(Part(name, LAGS, tuple(only)))
    return Courses(model, tuple(paths), basis, np.array(in_data), tuple(parts), effects)
