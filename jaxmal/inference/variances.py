"""Estimate the variances of a problem with random effects: its noise, its spreads and its sizes.

Their most likely values, jointly with the effects, would be too small, since the effects follow the
noise. So the effects are integrated out by Laplace's method, and the variances take steps of Fisher
scoring on that marginal likelihood, as in restricted maximum likelihood (REML).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmal.inference.families import Rows
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.prior import Vector
from jaxmal.inference.problem import Expansion, Posterior, Square
from jaxmal.inference.unknowns import Role

#: In the logarithm of a variance.
_NUDGE = 1e-3
#: A parameter that hardly acts on the data is not let vary without bound.
_GAINS = (1e-3, 9.0)


class Marginal(NamedTuple):
    """Minus the marginal log-posterior near the present variances.

    These are the unknowns that are `Problem.is_variance`, and then the logarithms of the sizes.
    """

    gradient: Float[np.ndarray, " variances"]
    covariance: Float[np.ndarray, "variances variances"]

    @property
    def step(self) -> Float[np.ndarray, " variances"]:
        return -self.covariance @ self.gradient

    @property
    def gain(self) -> float:
        return float(-self.gradient @ self.step / 2)


def _half_widening(posterior: Posterior, point: Vector, expansion: Expansion, at: int) -> Rows:
    """Give half the elasticity of each row's variance to the unknown of the noise at `at`."""
    nudged = posterior.noise(point + _NUDGE * (np.arange(len(point)) == at))
    weight = posterior.problem.likelihood.scores(posterior.data, expansion.expected, nudged).weight
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(expansion.scores.weight / weight), posinf=0, neginf=0) / (
            2 * _NUDGE
        )


def _prior_parts(posterior: Posterior, point: Vector) -> dict[int, Square]:
    """Map the number of each variance to the part of the prior's covariance that it scales."""
    problem = posterior.problem
    parts = {}
    numbers = np.cumsum(problem.is_variance) - 1
    for pool in problem.unknowns.pools:
        spread = problem.unknowns.entries[pool.spread].scale.natural(point[pool.spread])
        is_member = np.isin(np.arange(len(point)), pool.members)
        parts[int(numbers[pool.spread])] = np.diag(spread**2 * is_member)
    for number, covariance in enumerate(posterior.prior.component_covariances, numbers[-1] + 1):
        parts[number] = np.pad(covariance, (len(problem.unknowns), 0))
    return parts


def marginal(posterior: Posterior, point: Vector, expansion: Expansion) -> Marginal:
    """Expand the marginal posterior of the variances. `point` has to be near the mode for them."""
    problem = posterior.problem
    sizes = posterior.prior.sizes
    named = np.flatnonzero(problem.is_variance)
    others = ~problem.is_variance
    covariance = np.zeros_like(expansion.information)
    covariance[np.ix_(others, others)] = inverse(expansion.information[np.ix_(others, others)])
    precision = expansion.prior_precision * np.outer(others, others)
    design = np.sqrt(expansion.scores.weight)[:, None] * expansion.slopes
    leverage = ((design @ covariance) * design).sum(1)
    # The share of the prior's precision that is left, and that which the data have replaced.
    shrinkage = covariance @ precision
    replaced = precision - precision @ shrinkage
    pull = precision @ (point - posterior.prior.mean)

    size_precision = sizes.deviations**-2
    gradient = np.append(expansion.gradient[named], size_precision * (sizes.logs - sizes.means))
    information = np.diag(np.append(expansion.prior_precision.diagonal()[named], size_precision))

    parts = _prior_parts(posterior, point)
    informed = {number: replaced @ part for number, part in parts.items()}
    for number, part in parts.items():
        if number < len(named):
            gradient[number] -= np.sum(precision @ shrinkage * part)
        else:
            gradient[number] += np.trace(informed[number]) - pull @ part @ pull
        for other in parts:
            information[number, other] += 2 * np.sum(informed[number] * informed[other].T)

    is_noise = problem.padded(problem.unknowns.has_role(Role.NOISE))
    widenings = {
        number: _half_widening(posterior, point, expansion, at)
        for number, at in enumerate(named.tolist())
        if is_noise[at]
    }
    absorbed = {k: covariance @ (design.T * widening) @ design for k, widening in widenings.items()}
    for number, widening in widenings.items():
        gradient[number] -= leverage @ widening
        for other in widenings:
            overlap = np.sum(absorbed[number] * absorbed[other].T)
            information[number, other] += 2 * (
                (1 - 2 * leverage) * widening @ widenings[other] + overlap
            )
        confounding = precision @ absorbed[number] @ shrinkage
        for other, part in parts.items():
            information[number, other] = information[other, number] = 2 * np.sum(confounding * part)
    return Marginal(gradient, inverse(information))


def moved(posterior: Posterior, point: Vector, step: np.ndarray) -> tuple[Posterior, Vector]:
    """Return the posterior and the point after a step in the variances."""
    problem = posterior.problem
    sizes = posterior.prior.sizes
    of_unknowns, of_sizes = np.split(step, [problem.is_variance.sum()])
    point = point.copy()
    point[problem.is_variance] += of_unknowns
    prior = dataclasses.replace(posterior.prior, sizes=sizes._replace(logs=sizes.logs + of_sizes))
    return dataclasses.replace(posterior, prior=prior), problem.within_limits(point)


def rescaled(posterior: Posterior, expansion: Expansion) -> Posterior:
    """Scale each component so that its size is that of its effect on the predictions."""
    problem = posterior.problem
    is_fitted = posterior.data.is_fitted
    if not len(problem.effects):
        return posterior
    has_log_link = problem.likelihood.has_log_link
    level = abs(expansion.expected[~has_log_link]).mean() if not has_log_link.all() else 1.0
    relative = (
        expansion.slopes[:, len(problem.unknowns) :] / np.where(has_log_link, 1, level)[:, None]
    )
    sensitivity = relative[is_fitted].T @ relative[is_fitted] / is_fitted.sum()
    gains = [
        np.clip(1 / max(np.sum(sensitivity * component.covariance), 1e-9), *_GAINS)
        if component.is_relative
        else 1.0
        for component in problem.effects.components
    ]
    sizes = posterior.prior.sizes._replace(gains=np.array(gains))
    return dataclasses.replace(posterior, prior=dataclasses.replace(posterior.prior, sizes=sizes))
