"""Who moves where in a region that a border cuts in two. Rates are per head, a year."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "patches patches"]


def distances(latitude: Float[Array, " patches"], longitude: Float[Array, " patches"]) -> Matrix:
    """Compute distances between patches in degrees, as the paper has them."""
    squared = (latitude[:, None] - latitude[None]) ** 2 + (
        longitude[:, None] - longitude[None]
    ) ** 2
    # The square root has no derivative at zero.
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def shares(weights: Matrix) -> Matrix:
    """Scale each row to sum to 1. A row of zeros stays so."""
    totals = weights.sum(1, keepdims=True)
    return weights / jnp.where(totals > 0, totals, 1)


def route(weights: Matrix) -> Matrix:
    """Share out where those who leave each patch go. A patch that nobody leaves leads to itself."""
    return shares(weights) + np.eye(len(weights)) * (weights.sum(1, keepdims=True) <= 0)


def local_weights(closeness: Matrix, is_foreign: Bool[np.ndarray, " patches"]) -> Matrix:
    """Weight moves on one side of the border: normalised for each patch, then made symmetric."""
    neighbours = (is_foreign[:, None] == is_foreign) & ~np.eye(len(is_foreign), dtype=bool)
    normalised = shares(closeness * neighbours)
    return (normalised + normalised.T) / 2


def border_weights(closeness: Matrix, is_foreign: Bool[np.ndarray, " patches"]) -> Matrix:
    """Weight moves across the border.

    The weights sum to 1 for each foreign patch, and over all the home ones together.
    """
    leaving = closeness * (~is_foreign[:, None] & is_foreign)
    outbound = shares(leaving.reshape(1, -1)).reshape(leaving.shape)
    return outbound + shares(closeness * (is_foreign[:, None] & ~is_foreign))


def balanced(rates: Matrix, people: Float[Array, " patches"]) -> Matrix:
    """Scale symmetric rates so that as many go one way as the other. Equal patches keep theirs."""
    return rates * 2 * people[None] / (people[:, None] + people[None])


def per_person(
    weights: Matrix, people: Float[Array, " patches"], is_foreign: Bool[np.ndarray, " patches"]
) -> Matrix:
    """Scale rates so that the mean person on each side of the border moves at the rate 1."""
    side = (is_foreign[:, None] == is_foreign) * people[None]
    mean = (side * weights.sum(1)[None]).sum(1) / side.sum(1)
    return weights / jnp.where(mean > 0, mean, 1)[:, None]
