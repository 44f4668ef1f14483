"""Binomial counts from one uniform number each, with no rejection loop.

`jax.random.binomial` draws afresh for a whole array until its slowest element is accepted, and a
stochastic run needs millions of counts.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

#: Below this mean the distribution is inverted exactly.
_SMALL_MEAN = 12.0
#: The terms of that inversion. The tail past them is under 1e-7.
_TERMS = 36


def binomial(
    uniform: Float[Array, "..."], trials: Float[Array, "..."], chance: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Return the binomial quantile at `uniform`. From a mean of 12, it is the Cornish-Fisher expansion."""
    chance = jnp.clip(chance, 0, 1)
    rarer = jnp.minimum(chance, 1 - chance)
    mean = trials * rarer
    odds = rarer / (1 - rarer)

    def term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, count = state
        return k + 1, mass * odds * (trials - k) * (1 / (k + 1)), left - mass, count + (left > mass)

    is_small = mean < _SMALL_MEAN
    left = jnp.where(is_small, uniform, 0.0)
    zeros = jnp.zeros_like(left)
    first: tuple[Array, ...] = (
        jnp.zeros(()),
        zeros + jnp.exp(trials * jnp.log1p(-rarer)),
        left,
        zeros,
    )
    exact = jax.lax.while_loop(lambda s: (s[0] < _TERMS) & (s[2] > s[1]).any(), term, first)[3]
    z = ndtri(jnp.clip(uniform, 1e-15, 1 - 1e-15))
    # Rounding adds a variance of 1/12, which is taken out first.
    spread = jnp.sqrt(jnp.maximum(mean * (1 - rarer) - 1 / 12, 0))
    skew = 1 - 2 * rarer
    kurtosis = 1 - 6 * rarer * (1 - rarer)
    tails = (kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36) / jnp.maximum(
        spread, 1
    )
    near_normal = jnp.round(mean + spread * z + skew * (z**2 - 1) / 6 + tails)
    count = jnp.clip(jnp.where(is_small, exact, near_normal), 0, trials)
    return jnp.where(chance > 0.5, trials - count, count)


def poisson(uniform: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    return binomial(uniform, jnp.full_like(mean, 1e15), mean / 1e15)


def multinomial(
    key: Array, trials: Float[Array, "..."], chances: Float[Array, "ways ..."]
) -> Float[Array, "ways ..."]:
    """Draw how many of `trials` take each way. Where the chances sum to less than 1, some take none."""

    def one_way(
        left: tuple[Array, Array], way: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        people, chance_left = left
        chance, uniform = way
        # The last way of a full set takes all that are left, whatever the rounding.
        given_left = jnp.where(
            chance > chance_left - 1e-12, 1.0 * (chance > 0), chance / chance_left
        )
        taken = binomial(uniform, people, given_left)
        return (people - taken, chance_left - chance), taken

    uniforms = jax.random.uniform(key, (len(chances), *trials.shape))
    return jax.lax.scan(one_way, (trials, jnp.ones(chances.shape[1:])), (chances, uniforms))[1]
