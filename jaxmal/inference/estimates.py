"""The table of a fit's estimates and their 95% intervals."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.inference.curvature import Curvature
from jaxmal.inference.effects import LAGS
from jaxmal.inference.problem import Positions, Problem

Interval = Float[np.ndarray, "2"]
#: An interval from the curvature is kept if each of its tails holds this share of the draws.
_LEAST_TAIL, _MOST_TAIL = 0.01, 0.045
#: Where the density reaches a bound, the 0.5% quantile is a fifth as far from it as the 2.5% one.
_REACHES_THE_BOUND = 0.4


def interval_of(values: Float[np.ndarray, " draws"], bounds: Interval) -> Interval:
    """Give the central 95% of the draws; or the 95% next to a bound, where they pile up against it."""
    central = np.quantile(values, [0.025, 0.975])
    for bound, shares in zip(bounds, ([0.005, 0.025, 0.95], [0.995, 0.975, 0.05]), strict=True):
        nearest, near, far = np.quantile(values, shares)
        is_shorter = abs(far - bound) < central[1] - central[0]
        if is_shorter and abs(nearest - bound) < _REACHES_THE_BOUND * abs(near - bound):
            return np.sort([bound, far])
    return central


def checked_intervals(curvature: Curvature, points: Positions) -> Float[np.ndarray, "2 unknowns"]:
    """Keep the curvature's intervals, which have no sampling error, wherever the draws bear them out."""
    unknowns = curvature.unknowns
    intervals = curvature.intervals()
    values = unknowns.natural(points)
    estimates = unknowns.natural(curvature.point)
    tails = np.array([(values < intervals[0]).mean(0), (values > intervals[1]).mean(0)])
    is_wide = (tails.min(0) < _LEAST_TAIL) & ~curvature.at_edge & ~curvature.is_unbounded
    for at in np.flatnonzero(is_wide | (tails.max(0) > _MOST_TAIL)):
        lower, upper = interval_of(values[:, at], unknowns.bounds[:, at])
        intervals[:, at] = min(lower, estimates[at]), max(upper, estimates[at])
    return intervals


def _of_covariates(problem: Problem, points: Positions) -> dict[str, tuple]:
    """Summarise the draws of each covariate's total effect, and of its strongest lag."""
    rows = {}
    shares = [0.5, 0.025, 0.975]
    for name, columns in problem.effects.covariates.items():
        effects = points[:, len(problem.unknowns) :][:, columns]
        lags = np.array(LAGS)[abs(effects).argmax(1)]
        rows[f"effect of {name}"] = (
            *np.quantile(effects.sum(1), shares),
            "shift a standard deviation",
        )
        rows[f"lag of {name}"] = *np.quantile(lags, shares, method="inverted_cdf"), "months"
    return rows


def estimates_table(
    problem: Problem,
    estimate: Float[np.ndarray, " entries"],
    intervals: Float[np.ndarray, "2 unknowns"],
    points: Positions,
) -> pd.DataFrame:
    """Tabulate each unknown and covariate, with its estimate, its interval and its unit."""
    unknowns = problem.unknowns
    values = unknowns.natural(estimate)
    # A time of year is given within the year, whichever turn of it the search found.
    numbers = np.vstack([values, intervals]) - np.floor(values) * unknowns.is_time_of_year
    rows = {u.name: (*row, u.unit) for u, row in zip(unknowns.entries, numbers.T, strict=True)}
    columns = ["estimate", "lower", "upper", "unit"]
    table = pd.DataFrame.from_dict(rows | _of_covariates(problem, points), "index", columns=columns)
    return table.astype(dict.fromkeys(columns[:3], float))
