"""Log-likelihoods of counts, surveys and elimination, and the information that each carries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmal.analysis.threshold import log_margin
from jaxmal.inference.observations import Observed

Cells = Float[Array, " cells"]
#: Keeps the logarithm of a prediction of zero finite.
LEAST = 1e-30


def poisson(count: Array, mean: Array) -> Array:
    return count * jnp.log(mean) - mean - gammaln(count + 1)


def negative_binomial(count: Array, mean: Array, dispersion: Array) -> Array:
    """The variance is ``mean + dispersion * mean**2``."""
    size = 1 / dispersion
    ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return ways + count * jnp.log(mean * dispersion) - (count + size) * jnp.log1p(mean * dispersion)


def binomial(positive: Array, tested: Array, chance: Array) -> Array:
    ways = gammaln(tested + 1) - gammaln(positive + 1) - gammaln(tested - positive + 1)
    return ways + positive * jnp.log(chance) + (tested - positive) * jnp.log1p(-chance)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """How the cells of `readout` are observed.

    Data are two rows over the cells. The first holds the count, or 1 if an outcome reached
    elimination, and NaN where nothing was seen. The second holds the people tested, or the level.
    """

    readout: Observed
    overdispersed: bool
    width: float

    def expected(self, read: Cells, reporting: Any) -> Cells:
        return jnp.maximum(read * jnp.where(self.readout.is_count, reporting, 1.0), LEAST)

    def log_terms(self, expected: Cells, data: Float[Array, "2 cells"], dispersion: Any) -> Cells:
        is_count, is_outcome, seen = (
            self.readout.is_count,
            self.readout.is_outcome,
            ~jnp.isnan(data[0]),
        )
        count, mean = jnp.where(seen, data[0], 0.0), jnp.where(seen, expected, 0.5)
        terms = (
            negative_binomial(count, mean, dispersion)
            if self.overdispersed
            else poisson(count, mean)
        )
        # Other cells get harmless inputs, since a NaN would reach the gradient even if masked.
        if (is_survey := ~is_count & ~is_outcome).any():
            tested = jnp.where(is_survey & seen, data[1], count)
            chance = jnp.where(is_survey, jnp.minimum(mean, 1 - 1e-12), 0.5)
            terms = jnp.where(is_survey, binomial(count, tested, chance), terms)
        if is_outcome.any():
            odds = log_margin(mean, jnp.where(is_outcome, data[1], 1.0), self.width)
            terms = jnp.where(is_outcome, jax.nn.log_sigmoid((2 * count - 1) * odds), terms)
        return jnp.where(seen, terms, 0.0)

    def information(self, expected: np.ndarray, data: np.ndarray, dispersion: Any) -> np.ndarray:
        """Fisher's information about each prediction. Leading axes are a batch."""
        size = data[..., 1, :]
        with np.errstate(all="ignore"):
            of_count = 1 / (expected + self.overdispersed * dispersion * expected**2)
            of_survey = size / (expected * np.maximum(1 - expected, 1e-12))
            score = 1 / (1 + (expected / size) ** (1 / self.width))
            of_outcome = score * (1 - score) / (self.width * expected) ** 2
        kinds = np.where(
            self.readout.is_count,
            of_count,
            np.where(self.readout.is_outcome, of_outcome, of_survey),
        )
        return np.where(np.isnan(data[..., 0, :]), 0.0, kinds)
