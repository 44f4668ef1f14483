"""Time-varying effects on a parameter: a season, a drift and covariates, as Gaussian processes.

Their prior is a sum of components, each with a size that the data choose. A size is the standard
deviation of a component's effect on the logarithm of the predictions, so one prior serves any model.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmal.core.derived import horizon
from jaxmal.core.model import Model
from jaxmal.core.paths import axis_labels, resolve, scalar_paths
from jaxmal.core.table import Table
from jaxmal.core.time_varying import with_time_varying
from jaxmal.errors import InputError

Matrix = Float[np.ndarray, "effects effects"]
#: Each size's prior is log-normal: its median, and the standard deviation of its logarithm.
_SIZES = {
    "season": (0.35, 0.9),
    "shared season": (0.15, 1.1),
    "month to month": (0.22, 0.6),
    "year to year": (0.19, 0.6),
    "trend": (0.3, 0.7),
    "shared drift": (0.06, 1.1),
}
#: The prior for the size of the effect of one standard deviation of a covariate, at one lag.
_COVARIATE_SIZE = (0.08, 1.2)
LAGS = (0, 1, 2, 3)
#: The drift begins this many months before the data, which leaves the state at their start free.
_LEAD = 6
_MONTHS = (np.arange(12) + 0.5) / 12


class Varying(NamedTuple):
    """What varies in time."""

    seasonal: Sequence[str] = ()
    drift: Sequence[str] = ()
    #: By path, a covariate's name, and its values with a row a month and a column a patch.
    covariates: Mapping[str, tuple[str, pd.DataFrame]] = {}

    @property
    def paths(self) -> list[str]:
        return list(dict.fromkeys([*self.seasonal, *self.drift, *self.covariates]))


class Span(NamedTuple):
    """When the data begin, when those that are fitted end, and when those that are predicted do.

    They are decimal years, whatever the model counts in.
    """

    first: float
    fitted: float
    predicted: float


@dataclasses.dataclass(frozen=True)
class Component:
    name: str
    #: At a size of 1.
    covariance: Matrix
    usual_size: float
    log_size_sd: float
    #: Whether its size is measured on the predictions, and not on the parameter.
    is_relative: bool = True


@dataclasses.dataclass(frozen=True)
class Effects:
    """A block of unknowns, which set the knots of tables in the model.

    Attributes:
        paths: The path of each knot.
        basis: From the unknowns to the values at `paths`.
        reaches_data: Which of `paths` can act on a prediction.
        covariates: By name, where each covariate's effects at its `LAGS` lie among the unknowns.
        drifts: The paths of the tables that have a knot each month.
    """

    paths: tuple[str, ...] = ()
    basis: Float[np.ndarray, "paths effects"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0))
    )
    reaches_data: tuple[bool, ...] = ()
    components: tuple[Component, ...] = ()
    covariates: Mapping[str, slice] = dataclasses.field(default_factory=dict)
    drifts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.basis.shape[1]

    @property
    def is_seasonal(self) -> Bool[np.ndarray, " effects"]:
        return np.array([path.startswith("seasonal.") for path in self.paths]) @ abs(self.basis) > 0


class _Process(NamedTuple):
    """One place's unknowns: the knots that they give, and their covariance in each component."""

    basis: Float[np.ndarray, "knots effects"]
    covariances: dict[str, Matrix]
    #: The component that all places have in common.
    shared: dict[str, Matrix]

    def in_places(self, count: int) -> "_Process":
        covariances = {k: np.kron(np.eye(count), v) for k, v in self.covariances.items()}
        if count > 1:
            covariances |= {k: np.kron(np.ones((count, count)), v) for k, v in self.shared.items()}
        return _Process(np.kron(np.eye(count), self.basis), covariances, {})


def _season() -> _Process:
    """Build a seasonal process of six harmonics, the higher ones weaker."""
    harmonics = np.arange(1, 7)
    months = np.arange(12)
    waves = np.cos(2 * np.pi * (months - months[:, None])[..., None] * harmonics / 12)
    weights = harmonics**-1.6
    basis = linalg.null_space(np.ones((1, 12)))
    covariance = basis.T @ (waves @ weights / weights.sum()) @ basis
    return _Process(basis, {"season": covariance}, {"shared season": covariance})


def _drift(is_observed: Bool[np.ndarray, " months"]) -> _Process:
    """Build a drift with a mean of zero over the data, so that the parameter is their usual level."""
    months = np.arange(len(is_observed))
    months_apart = abs(months - months[:, None])
    correlations = {
        "month to month": 0.65**months_apart,
        "year to year": 0.97**months_apart,
        # Matern's smooth process over five years, which carries a rise or fall on for a while.
        "trend": (1 + months_apart / 60) * np.exp(-months_apart / 60),
    }
    centring = np.eye(len(months)) - is_observed / is_observed.sum()
    basis = linalg.null_space(1.0 * is_observed[None])
    covariances = {}
    for name, correlation in correlations.items():
        centred = centring @ correlation @ centring.T
        covariances[name] = basis.T @ centred @ basis / centred.diagonal()[is_observed].mean()
    shared = (covariances["month to month"] + covariances["year to year"]) / 2
    # The first month's value holds from the start of the run.
    return _Process(basis[[0, *months]], covariances, {"shared drift": shared})


def _whole_path(model: Model, path: str) -> str:
    address = resolve(model, path)
    if not address.is_whole:
        raise InputError(
            f"{path} names one patch. Give {address.parameter.path}, which varies in each."
        )
    return address.parameter.path


def _standardised(values: pd.DataFrame, months: np.ndarray) -> Float[np.ndarray, "places months"]:
    """Standardise `values`, indexed by month number. A missing month takes its seasonal mean."""
    spread = float(np.nanstd((values - values.mean()).to_numpy()))
    scaled = (values - values.mean()) / (spread or 1)
    usual = scaled.groupby(scaled.index % 12).mean().reindex(months % 12).fillna(0).to_numpy()
    known = scaled.reindex(months).to_numpy()
    return np.where(np.isnan(known), usual, known).T


def _components(processes: Sequence[_Process]) -> tuple[Component, ...]:
    components = []
    for name, size_prior in _SIZES.items():
        if any(name in process.covariances for process in processes):
            blocks = [
                process.covariances.get(name, np.zeros((process.basis.shape[1],) * 2))
                for process in processes
            ]
            components.append(Component(name, linalg.block_diag(*blocks), *size_prior))
    return tuple(components)


def _with_covariate(
    effects: Effects, name: str, path: str, values: pd.DataFrame, months: np.ndarray
) -> Effects:
    """Add an effect at each lag. `months` are the numbers of the knots of one place's drift."""
    is_its_knot = np.char.startswith(effects.paths, f"drift.{path}.")
    if is_its_knot.sum() == len(months):
        values = values.mean(axis=1).to_frame()
    columns = np.zeros((len(effects.paths), len(LAGS)))
    columns[is_its_knot] = np.transpose([_standardised(values, months - k).ravel() for k in LAGS])
    first, last = len(effects), len(effects) + len(LAGS)
    earlier = [
        dataclasses.replace(component, covariance=np.pad(component.covariance, (0, len(LAGS))))
        for component in effects.components
    ]
    # Each lag has a size of its own, so that those which the data do not need fade.
    of_lags = [
        Component(f"{name} at lag {lag}", np.diag(1.0 * only), *_COVARIATE_SIZE, is_relative=False)
        for lag, only in zip(LAGS, np.eye(last)[first:], strict=True)
    ]
    return dataclasses.replace(
        effects,
        basis=np.hstack([effects.basis, columns]),
        components=(*earlier, *of_lags),
        covariates={**effects.covariates, f"{name} on {path}": slice(first, last)},
    )


def with_covariate_in_its_drift(
    model: Model, effects: Effects, path: str, values: pd.DataFrame, place: int
) -> Effects:
    """Let the drift of `path` follow one place's covariate, by a further component of its prior for each lag.

    The unknowns stay as they are, so places with their own covariates still share a batch.
    """
    table = f"drift.{_whole_path(model, path)}"
    basis = effects.basis[np.char.startswith(effects.paths, f"{table}.")][1:]
    knots = model._clock.years(np.array(model.get(table).times[1:]))
    months = np.floor(12 * knots).astype(int)
    to_unknowns = np.linalg.pinv(basis)
    known = values.iloc[:, place].dropna()
    usual = known.groupby(known.index % 12).transform("mean")
    # What is not yet known of it has the spread of its past departures from the season.
    unknown_variance = np.nan_to_num(
        (known - usual).var() / (np.nanvar(values - values.mean()) or 1)
    )
    components = list(effects.components)
    for lag in LAGS:
        lagged_effect = to_unknowns @ _standardised(values, months - lag)[place]
        is_unknown = ~np.isin(months - lag, known.index)
        covariance = (
            np.outer(lagged_effect, lagged_effect)
            + (to_unknowns * unknown_variance * is_unknown) @ to_unknowns.T
        )
        components.append(
            Component(f"{path} at lag {lag}", covariance, *_COVARIATE_SIZE, is_relative=False)
        )
    return dataclasses.replace(effects, components=tuple(components))


def with_effects(model: Model, varying: Varying, span: Span) -> tuple[Model, Effects]:
    """Give `model` tables for what varies over `span`, and return it with the unknowns that fill them."""
    seasonal = [_whole_path(model, path) for path in varying.seasonal]
    drifting = [_whole_path(model, path) for path in varying.drift]
    covariates = {
        _whole_path(model, path): covariate for path, covariate in varying.covariates.items()
    }
    clock = model._clock
    first = max(math.floor(12 * span.first) - _LEAD, math.ceil(12 * clock.years(model.start)))
    last = math.ceil(12 * max(span.predicted, clock.years(horizon(model))))
    months = np.arange(first, last + 1)
    knots = (months + 0.5) / 12
    is_observed = (knots > span.first - 1 / 24) & (knots < span.fitted + 1 / 24)
    if is_observed.sum() < 3:
        raise InputError("A season, a drift or a covariate acts by month, and needs three of them.")

    tables = {f"seasonal.{path}": Table(_MONTHS, np.zeros(12), yearly=True) for path in seasonal}
    # After the last knot, a run is refused.
    dated = Table([model.start, *clock.from_years(knots)], np.zeros(len(knots) + 1))
    drifts = {f"drift.{path}": dated for path in (*drifting, *covariates)}
    tables |= drifts
    model = with_time_varying(model, tables).set(tables)

    paths: list[str] = []
    reaches_data: list[bool] = []
    processes = []
    for table in tables:
        kind, _, path = table.partition(".")
        parameter = resolve(model, table).parameter
        places = math.prod(map(len, axis_labels(model, parameter)))
        paths += scalar_paths(model, parameter)
        if kind == "seasonal":
            reaches_data += [True] * 12 * places
            process = _season()
        else:
            reaches_data += [True, *(knots < span.predicted + 1 / 12)] * places
            process = _Process(np.zeros((len(knots) + 1, 0)), {}, {})
            if path in drifting:
                process = _drift(is_observed)
        processes.append(process.in_places(places))
    basis = linalg.block_diag(*(process.basis for process in processes))
    effects = Effects(
        paths=tuple(paths),
        basis=basis,
        reaches_data=tuple(map(bool, reaches_data)),
        components=_components(processes),
        drifts=tuple(drifts),
    )
    for path, (name, values) in covariates.items():
        effects = _with_covariate(effects, name, path, values, np.append(first, months))
    return model, effects
