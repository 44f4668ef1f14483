"""A fit's findings as a dataset, and as a scenario that holds its draws."""

import dataclasses
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import provenance
from jaxmal.core.copies import replaced
from jaxmal.core.editing import with_point
from jaxmal.core.model import Model
from jaxmal.dates import Clock
from jaxmal.inference.assumptions import STORED_DRAWS, assumptions, marked_as_fitted
from jaxmal.inference.curvature import Curvature
from jaxmal.inference.draws import Draws
from jaxmal.inference.posing import Posed
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.problem import Positions, Problem
from jaxmal.inference.residuals import beside_the_data, holdout_scores, misfit_concerns
from jaxmal.inference.search import Search
from jaxmal.inference.unknowns import Role


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that is known of one posterior.

    Attributes:
        optimum: The best search, which has the most likely values.
        mode: A search at the mode of the density from which `draws` come.
        estimate: A search at the point that is reported: the optimum, or a sample's centre.
        estimates: The table of that point, with its intervals.
        convergence: A sentence on the searches.
    """

    posed: Posed
    predictor: Predictor
    optimum: Search
    mode: Search
    estimate: Search
    estimates: pd.DataFrame
    draws: Draws
    convergence: str
    seed: int

    @property
    def problem(self) -> Problem:
        return self.predictor.problem


class Conclusion(NamedTuple):
    model: Model
    result: xr.Dataset
    concerns: tuple[str, ...]


def as_table(problem: Problem, points: Positions) -> pd.DataFrame:
    """Tabulate `points` with a column for each path of the model, as a sweep takes them."""
    values = problem.values(points)
    is_time_of_year = problem.unknowns.is_time_of_year[: len(problem.unknowns.paths)]
    values[:, np.flatnonzero(is_time_of_year)] %= 1
    return pd.DataFrame(values, columns=list(problem.paths))


def _fitted_model(findings: Findings, until: float) -> Model:
    """Set the model to the estimates, and store the draws in it. The fitted data end at `until`."""
    problem = findings.problem
    point = findings.estimate.point
    is_fitted = findings.estimate.posterior.data.is_fitted

    def predict(fields: Mapping[str, np.ndarray]) -> np.ndarray:
        changed = dataclasses.replace(problem, model=replaced(problem.model, **fields))
        predictor = dataclasses.replace(findings.predictor, problem=changed)
        return predictor.readings(point[None])[0, is_fitted]

    stored = as_table(problem, np.vstack([point, findings.draws.points[:STORED_DRAWS]]))
    model = with_point(problem.model, problem.paths, stored.to_numpy()[0])
    return marked_as_fitted(model, stored, predict, until, findings.draws.doubts)


def _concerns(findings: Findings, compared: pd.DataFrame) -> list[str]:
    """List every warning that the fit gives. `compared` has the fitted values beside the data."""
    optimum = findings.optimum
    curvature = Curvature(optimum)
    concerns = [] if optimum.converged else [findings.convergence]
    concerns += curvature.concerns()
    if optimum.prediction and not optimum.prediction.is_resolved:
        concerns.append(
            "The derivatives of the predictions fail their error check, so the estimates and their "
            "intervals may be off. Raise solver.steps_per_year."
        )
    # With a drift the residuals are errors of prediction, which fitting has not made smaller.
    has_drift = any(path.startswith("drift.") for path in findings.problem.effects.paths)
    concerns += misfit_concerns(
        compared, findings.problem, 0 if has_drift else curvature.fitted_count
    )
    return [*concerns, *findings.draws.doubts]


def _with_dates(rows: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Add each period as ISO dates, where the model's times are on the calendar."""
    days = clock.days(rows[["start", "end"]].to_numpy())
    if days is None:
        return rows
    dates = pd.DataFrame(days.astype(str), rows.index, ["start_date", "end_date"])
    return pd.concat([dates, rows], axis=1)


def _first_count(rows: pd.DataFrame, clock: Clock) -> str:
    """Say how counts were placed in time, where no calendar makes that plain."""
    counts = rows[rows["tested"].isna() & (rows["end"] > rows["start"])]
    if counts.empty or clock.days(rows["start"].to_numpy()) is not None:
        return ""
    first = counts.loc[counts["start"].idxmin()]
    return f"The first count runs from {clock.unit} {first['start']:g} to {first['end']:g}."


def _array(column: pd.Series) -> np.ndarray:
    return column.to_numpy(None if pd.api.types.is_numeric_dtype(column) else object)


def _dataset(findings: Findings, model: Model, compared: pd.DataFrame) -> xr.Dataset:
    """Gather the estimates, the fitted rows and the draws into one dataset."""
    estimates = findings.estimates
    unknowns = findings.problem.unknowns
    result = xr.Dataset(coords={"parameter": estimates.index.to_numpy(object)})
    for name, column in estimates.items():
        result[name] = "parameter", _array(column)
    for name, column in _with_dates(compared, model._clock).items():
        result[name] = "row", _array(column), {"table": "fitted"}
    units = dict.fromkeys((*model.compartments, "population"), "people") | dict(model.units())
    observed = {name: units[name] for name in compared["series"].unique() if name in units}
    result["series"].attrs["units"] = json.dumps(observed)
    is_shown = ~unknowns.has_role(Role.WEIGHT)
    if is_shown.any():
        values = unknowns.natural(findings.draws.points)
        values -= np.floor(unknowns.natural(findings.estimate.point)) * unknowns.is_time_of_year
        names = np.array(unknowns.names, object)[is_shown]
        labels = {"draw": np.arange(len(values)), "unknown": names}
        result["value"] = xr.DataArray(values[:, is_shown], labels, attrs={"table": "draws"})
    return result


def _scores(findings: Findings) -> dict[str, float]:
    """Compute the log-likelihood and the AIC at the most likely values."""
    optimum = findings.optimum
    unknowns = findings.problem.unknowns
    assert optimum.prediction is not None
    values = unknowns.natural(optimum.point)
    log_likelihood = float(optimum.posterior.log_likelihood(values, optimum.prediction.readings))
    aic = 2 * (Curvature(optimum).fitted_count - log_likelihood)
    return {"log_likelihood": log_likelihood, "aic": aic}


def conclude(findings: Findings) -> Conclusion:
    """Turn a fit's findings into its fitted model, its dataset and its warnings."""
    problem = findings.problem
    rows = findings.posed.rows
    compared = beside_the_data(rows, findings.estimate, findings.draws, findings.seed)
    concerns = _concerns(findings, compared)
    model = _fitted_model(findings, float(rows["end"][~rows["held_out"]].max()))
    assumed = assumptions(model), _first_count(rows, model._clock), findings.posed.assumed
    families = {group.family.name for group in problem.likelihood.groups if group.series}
    weights = int(problem.unknowns.has_role(Role.WEIGHT).sum())
    attributes = provenance(
        model,
        "estimates",
        likelihood=", ".join(sorted(families)) or "binomial",
        convergence=findings.convergence,
        failed=int(not findings.optimum.converged),
        draws_by=findings.draws.method,
        pareto_k=findings.draws.pareto_k,
        assumed=" ".join(filter(None, assumed)),
        concerns="\n".join(concerns),
        **({"weights": weights} if weights else {}),
        **_scores(findings),
        **holdout_scores(compared),
    )
    result = _dataset(findings, model, compared).assign_attrs(attributes)
    return Conclusion(model, result, tuple(concerns))
