"""Where a fit's searches begin, and the best of them at its end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxmal.errors import InputError, SolveError
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.problem import Positions, Posterior, Problem
from jaxmal.inference.search import Search, Settings, is_solved, minimised
from jaxmal.inference.unknowns import Role

Starts: TypeAlias = int | pd.DataFrame | None
#: Noise is begun at the best of these shifts in its logarithm.
_NOISE_SHIFTS = np.linspace(-10, 6, 161)


def _from_table(problem: Problem, table: pd.DataFrame) -> Positions:
    unknowns = problem.unknowns
    if table.empty or not set(table.columns) <= set(unknowns.names):
        raise InputError(f"starts needs rows, and columns from: {', '.join(unknowns.names)}.")
    usual = pd.DataFrame(
        [unknowns.natural(unknowns.start)] * len(table), table.index, unknowns.names
    )
    values = usual.assign(**table).to_numpy(float)
    if not ((unknowns.bounds[0] <= values) & (values <= unknowns.bounds[1])).all():
        raise InputError("starts holds a value outside its parameter's range.")
    return unknowns.unconstrained(values)


def first_points(problem: Problem, starts: Starts, seed: int) -> Positions:
    """Choose starts: the model's values, then others within a factor of two, or of two in the odds."""
    unknowns = problem.unknowns
    if isinstance(starts, pd.DataFrame):
        return problem.padded(_from_table(problem, starts))
    if starts is None:
        starts = 1 if len(problem.effects) or unknowns.has_role(Role.WEIGHT).any() else 4
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(f"starts is {starts}. Give 1 or more.")
    shifts = np.log(2) * np.random.default_rng(seed).uniform(-1, 1, (starts, len(unknowns)))
    shifts[0] = 0
    points = unknowns.start + shifts
    # A value on a bound is searched from a little way in. It is kept too, in case it is the best.
    model_point = unknowns.unconstrained(
        np.array([unknown.initial_value for unknown in unknowns.entries])
    )
    if not np.allclose(model_point, unknowns.start):
        points = np.vstack([points, model_point])
    return problem.padded(points)


def _with_best_noise(posterior: Posterior, point: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Tune the noise first, so that no search ends at parameters that fit worse than its start."""
    problem = posterior.problem
    is_noise = problem.padded(problem.unknowns.has_role(Role.NOISE)) & ~problem.is_variance
    for direction in np.eye(problem.size)[is_noise]:
        tried = problem.within_limits(point + np.append(0, _NOISE_SHIFTS)[:, None] * direction)
        point = tried[posterior.loss(tried, np.tile(readings, (len(tried), 1))).argmin()]
    return point


def searched(
    posteriors: Sequence[Posterior], points: Positions, settings: Settings
) -> list[list[Search]]:
    """Search each posterior from each point, and sort its searches with the best first."""
    problem = posteriors[0].problem
    readings = np.zeros((len(points), 0))
    if problem.unknowns.has_role(Role.NOISE).any() and not problem.is_variance.any():
        readings = Predictor(problem, methods_for(problem)[0], settings.devices).readings(points)
    starts = [
        Search(posterior, _with_best_noise(posterior, point, read), group)
        for group, posterior in enumerate(posteriors)
        for point, read in zip(points, readings, strict=True)
    ]
    ends = minimised(starts, settings)
    groups = [ends[first : first + len(points)] for first in range(0, len(ends), len(points))]
    groups = [sorted(group, key=lambda search: search.merit) for group in groups]
    if not all(is_solved(group[0]) for group in groups):
        raise SolveError(
            "The model cannot be solved within tolerance at the starts, or at the best fit."
        )
    return groups
