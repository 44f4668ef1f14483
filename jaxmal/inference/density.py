"""A fit's log-density, for Bayesian samplers."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmal.core.model import Model
from jaxmal.errors import InputError
from jaxmal.inference.problem import Problem


class LogDensity:
    """The log-posterior of a fit, as a JAX function of one unconstrained vector.

    Hand it to BlackJAX as the ``logdensity_fn``, or use `log_likelihood` in a NumPyro model. A
    parameter with no prior has a flat one over its range. Where a solve fails its check
    even with more steps, the density is minus infinity.

    Args:
        model: As in `fit`, like `data` and `free`.
        **observation: The options of `fit` from `likelihood` to `holdout`.
    """

    def __init__(
        self, model: Model, data: pd.DataFrame, free: str | Sequence[str], **observation: Any
    ) -> None:
        self._problem = Problem(model, data, free, **observation)

    @property
    def names(self) -> tuple[str, ...]:
        """The unknowns, in the order of the vector."""
        return self._problem.unknowns.names

    @property
    def initial(self) -> Float[np.ndarray, " unknowns"]:
        """The model's own values, as an unconstrained vector."""
        return self._problem.unknowns.start

    def constrain(self, free: Float[Array, "... unknowns"]) -> dict[str, Any]:
        """The natural values, by name, of a vector or of an array of them."""
        values = self._problem.unknowns.natural(free)
        return {name: values[..., at] for at, name in enumerate(self.names)}

    def log_likelihood(self, values: Mapping[str, Any]) -> Float[Array, ""]:
        """The log-likelihood of natural values, given by name."""
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"values has no '{missing[0]}'. Give: {', '.join(self.names)}.")
        vector = jnp.array([values[name] for name in self.names], dtype=float)
        return self._problem.log_likelihood(vector, self._problem.data)

    def __call__(self, free: Float[Array, " unknowns"]) -> Float[Array, ""]:
        free, problem = jnp.asarray(free, dtype=float), self._problem
        return problem.unknowns.log_jacobian(free) - problem.loss(free, problem.data)
