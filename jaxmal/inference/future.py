"""Carry the uncertainty in the sizes of a fit's effects into what they do after its data.

Draws are made at the fitted sizes. The data hold the past in place whatever the sizes are, but how
far a drift goes on to wander rests on them alone. So each draw keeps its past, and takes a new
future from the prior at sizes that are drawn too.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmal.inference.draws import Draws
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.prior import Prior
from jaxmal.inference.search import Search

#: Draws share this many sets of sizes, since each set costs a factoring of the prior.
_SETS_OF_SIZES = 64


def _unseen_directions(mode: Search) -> Float[np.ndarray, "effects directions"]:
    """Find the ways in which a drift can move and leave every fitted row as it is."""
    assert mode.prediction is not None
    problem = mode.posterior.problem
    effects = problem.effects
    by_knot = mode.prediction.jacobian[mode.posterior.data.is_fitted, len(problem.unknowns.paths) :]
    seen_knots = effects.basis[np.array(effects.reaches_data)][by_knot.any(0)]
    # A covariate's effect could trade off with the past drift, but its draws have been checked.
    of_covariates = [np.eye(len(effects))[columns] for columns in effects.covariates.values()]
    return linalg.null_space(np.vstack([seen_knots, *of_covariates]))


def _drawn_priors(mode: Search, random: np.random.Generator) -> Iterator[Prior]:
    """Draw sizes from the normal approximation to their marginal posterior, in opposite pairs."""
    prior = mode.posterior.prior
    count = len(prior.sizes.logs)
    covariance = mode.marginal.covariance[-count:, -count:]
    shifts = random.multivariate_normal(np.zeros(count), covariance, _SETS_OF_SIZES // 2)
    # One at a time, since each keeps its large matrices.
    for shift in (*shifts, *-shifts):
        yield dataclasses.replace(prior, sizes=prior.sizes._replace(logs=prior.sizes.logs + shift))


def _drawn_along(
    directions: Float[np.ndarray, "effects directions"],
    effects: Float[np.ndarray, "points effects"],
    prior: Prior,
    random: np.random.Generator,
) -> Float[np.ndarray, "points effects"]:
    """Draw from the normal `prior` along `directions`, given where the `effects` lie along all others."""
    pull = prior.effects_precision @ directions
    covariance = inverse(directions.T @ pull)
    to_the_mean = -effects @ pull @ covariance
    noise = random.standard_normal(to_the_mean.shape) @ np.linalg.cholesky(covariance).T
    return effects + (to_the_mean + noise) @ directions.T


def with_uncertain_sizes(draws: Draws, predictor: Predictor, mode: Search, seed: int) -> Draws:
    """Draw again the effects that no fitted row sees, given those that one does."""
    problem = predictor.problem
    if not len(problem.effects):
        return draws
    unseen = _unseen_directions(mode)
    if not unseen.size:
        return draws
    random = np.random.default_rng([seed, 1])
    points = draws.points.copy()
    for number, prior in enumerate(_drawn_priors(mode, random)):
        share = np.s_[number::_SETS_OF_SIZES, len(problem.unknowns) :]
        points[share] = _drawn_along(unseen, points[share], prior, random)
    if mode.posterior.data.is_fitted.all():
        return draws._replace(points=points)
    # Rows that were held out lie in that future.
    expected = mode.posterior.expected(points, predictor.checked_readings(points)[0])
    # A draw whose new future cannot be solved keeps the one at the fitted sizes.
    is_solved = np.isfinite(expected).all(1, keepdims=True)
    return draws._replace(
        points=np.where(is_solved, points, draws.points),
        expected=np.where(is_solved, expected, draws.expected),
    )
