"""Profile likelihoods, with every held value of every parameter refitted in one batch."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmal.core.values import listed
from jaxmal.errors import InputError, suggest, warn
from jaxmal.inference.curvature import Curvature
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.problem import Positions, Problem
from jaxmal.inference.search import TOLERANCE, Search, Settings, by_gauss_newton
from jaxmal.inference.unknowns import EDGE, Z95

#: In standard deviations, closest together around the usual ends of the interval.
_OFFSETS = np.array([0.5, 1, 1.5, 1.9, 2.3, 3, 4, 6, 10, 20])
_STEPS = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS])


def _interval(held: np.ndarray, deviance: np.ndarray) -> Float[np.ndarray, "2"]:
    """Find the outermost unconstrained crossings of the 95% level, or infinity where there is none."""
    root = np.sqrt(np.clip(deviance - deviance.min(), 0, 1e6))
    inside = np.flatnonzero(root <= Z95)
    ends = []
    for last, outward in ((inside[0], -1), (inside[-1], 1)):
        pair = [last, last + outward]
        ends.append(
            np.interp(Z95, root[pair], held[pair]) if 0 <= pair[1] < len(held) else outward * np.inf
        )
    return np.array(ends)


def _columns(problem: Problem, parameters: str | Sequence[str] | None) -> list[int]:
    """Give the position of each unknown to profile; by default all but the variances of random effects."""
    names = problem.unknowns.names
    if parameters is None:
        return np.flatnonzero(~problem.is_variance[: len(names)]).tolist()
    for name in listed(parameters):
        if name not in names:
            raise InputError(f"'{name}' was not estimated. {suggest(name, names)}")
        if problem.is_variance[names.index(name)]:
            raise InputError(f"{name} is a variance beside random effects, so it has no profile.")
    return [names.index(name) for name in listed(parameters)]


def _starts(curvature: Curvature, column: int) -> Positions:
    """Make starts with one unknown at each value to hold, and the others where the curvature expects."""
    problem = curvature.search.posterior.problem
    estimate = curvature.search.point
    held = estimate[column] + _STEPS * min(curvature.deviation[column], 1.0)
    if curvature.at_edge[column]:
        held = np.sort(np.append(np.linspace(-EDGE, EDGE, len(_STEPS) - 1), estimate[column]))
    regression = curvature.covariance[column] / curvature.covariance[column, column]
    follows = ~problem.padded(curvature.at_edge) & ~problem.is_variance
    starts = estimate + np.clip(np.outer(held - estimate[column], regression * follows), -3, 3)
    starts[:, column] = held
    return problem.within_limits(starts)


def profile(
    predictor: Predictor, optimum: Search, parameters: str | Sequence[str] | None
) -> xr.Dataset:
    """Profile the likelihood of `parameters`. Variances of random effects stay at their estimates."""
    unknowns = predictor.problem.unknowns
    curvature = Curvature(optimum)
    columns = _columns(predictor.problem, parameters)
    starts = [
        dataclasses.replace(optimum.at(point), held=(column,), fits_variances=False, last_step=0.0)
        for column in columns
        for point in _starts(curvature, column)
    ]
    starts = [dataclasses.replace(search, group=group) for group, search in enumerate(starts)]
    ends = by_gauss_newton(predictor, starts, Settings(rounds=30, gain=TOLERANCE))
    shape = len(columns), len(_STEPS)
    losses = np.reshape([search.loss for search in ends], shape)
    if losses.min() < optimum.loss - 0.05:
        message = "The profile found a better fit than the estimate. Fit again, with more starts."
        warn(message, stacklevel=3)
    deviance = 2 * (losses - min(losses.min(), optimum.loss)) / curvature.widening**2
    held = np.reshape([search.point[search.held[0]] for search in ends], shape)
    values = []
    intervals = []
    for column, unconstrained, curve in zip(columns, held, deviance, strict=True):
        scale = unknowns.entries[column].scale
        ends_of_interval = _interval(unconstrained, curve)
        values.append(scale.natural(unconstrained))
        intervals.append(
            np.where(
                np.isinf(ends_of_interval),
                (scale.lower, scale.upper),
                scale.natural(ends_of_interval),
            )
        )
    lower, upper = np.transpose(intervals)
    axes = ("parameter", "step")
    table = {"table": "curves"}
    variables = {
        "estimate": ("parameter", unknowns.natural(optimum.point)[columns]),
        "lower": ("parameter", lower),
        "upper": ("parameter", upper),
        "value": (axes, np.array(values), table),
        "deviance": (axes, deviance, table),
        "converged": (axes, np.reshape([search.converged for search in ends], shape), table),
    }
    return xr.Dataset(variables, {"parameter": np.array(unknowns.names, object)[columns]})
