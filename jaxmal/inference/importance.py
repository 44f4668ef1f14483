"""Importance weights: how many draws they are worth, and Pareto smoothing (PSIS)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special, stats

Weights = Float[np.ndarray, " draws"]
#: Above this shape of the weights' tail, an importance sample cannot be relied on.
LARGEST_SHAPE = 0.7


class Smoothed(NamedTuple):
    log_weights: Weights
    #: Pareto's k. It is infinite where too few draws have any weight.
    shape: float


def effective_share(log_weights: Weights) -> float:
    """Give the effective sample size, as a share of the draws."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (special.softmax(log_weights) ** 2).sum() / len(log_weights))


def pareto_smoothed(log_weights: Weights) -> Smoothed:
    """Replace the largest weights by the quantiles of a generalised Pareto fitted to them."""
    size = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    order = np.argsort(log_weights)[-size - 1 :]
    if not np.isfinite(log_weights[order]).all():
        return Smoothed(log_weights, np.inf)
    highest = log_weights.max()
    threshold, *tail = np.exp(log_weights[order] - highest)
    excess = np.array(tail) - threshold
    if not excess.mean() > 1e-9:
        return Smoothed(log_weights, -np.inf)
    shape, _, scale = stats.genpareto.fit(excess / excess.mean(), 0.1, floc=0, scale=1)
    quantiles = stats.genpareto.ppf((np.arange(size) + 0.5) / size, shape, 0, scale * excess.mean())
    smoothed = log_weights.copy()
    smoothed[order[1:]] = highest + np.log(np.minimum(threshold + quantiles, 1))
    return Smoothed(smoothed, float(shape))


def resampled(
    log_weights: Weights, random: np.random.Generator, count: int | None = None
) -> Int[np.ndarray, " chosen"]:
    """Choose `count` draws, or as many as there are, by systematic resampling and in random order."""
    count = count or len(log_weights)
    positions = (np.arange(count) + random.random()) / count
    chosen = np.searchsorted(special.softmax(log_weights).cumsum(), positions * (1 - 1e-12))
    return random.permutation(chosen)
