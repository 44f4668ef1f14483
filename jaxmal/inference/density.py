"""A fit's log-density, for Bayesian samplers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.model import Model
from jaxmal.errors import InputError
from jaxmal.inference.posing import Options, pose
from jaxmal.inference.search import Settings
from jaxmal.inference.starts import searched


class LogDensity:
    """The log-posterior of a fit, as a JAX function of one unconstrained vector.

    Hand it to BlackJAX as the ``logdensity_fn``, or use `log_likelihood` in a NumPyro model. A
    parameter with no prior has a flat one over its range. Where a solve fails its check
    even with more steps, the density is minus infinity. With a season, a drift or a covariate, a fit
    is run first to choose the sizes of their priors, and the vector goes on past `names`.

    Args:
        model, data, free: As in `fit`.
        **observation: The options of `fit` from `seasonal` to `holdout`.

    Example:
        >>> import jaxmal as jm
        >>> import jax
        >>> import pandas as pd
        >>> class Village(jm.Model):
        ...     compartments = ("S", "I")
        ...     end = 4
        ...     contacts: float = jm.parameter(3.0, unit="per year")
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...     def flows(self, y, now):
        ...         force = self.contacts * y.I / y.population
        ...         return [jm.Flow("S", "I", force, count="cases"), jm.Flow("I", "S", 2.0)]
        >>> data = pd.DataFrame({"start": [0, 1, 2], "end": [1, 2, 3], "count": [115, 560, 900]})
        >>> density = jm.LogDensity(Village(), data, "contacts")
        >>> print(f"{density.constrain(density.initial)['contacts']:.1f}")
        3.0
        >>> bool(jax.grad(density)(density.initial)[0] > 0)  # the data call for more contacts
        True
    """

    def __init__(
        self, model: Model, data: pd.DataFrame, free: str | Sequence[str] = (), **observation: Any
    ) -> None:
        posterior = pose(model, [data], Options(free, **observation))[0][0].posterior
        self._problem = posterior.problem
        self._initial = self._problem.start
        if len(self._problem.effects):
            best = searched([posterior], self._initial[None], Settings())[0][0]
            posterior = best.posterior
            self._initial = best.point
        prior = dataclasses.replace(posterior.prior, has_jacobian=True)
        self._posterior = dataclasses.replace(posterior, prior=prior)

    @property
    def names(self) -> tuple[str, ...]:
        """The unknowns, in the order of the vector."""
        return self._problem.unknowns.names

    @property
    def initial(self) -> Float[np.ndarray, " entries"]:
        """The model's own values, as an unconstrained vector; with a season or a drift, the fitted ones."""
        return self._initial.copy()

    def constrain(self, free: Float[Array, "... entries"]) -> dict[str, Array]:
        """Turn unconstrained vectors into the values that the model takes.

        Args:
            free: An unconstrained vector, or an array with one along its last axis.

        Returns:
            The natural value of each of `names`, and by path that of each knot of a season or a drift.
        """
        problem = self._problem
        named = problem.unknowns.natural(free)
        at_paths = problem.values(free)
        values = {name: named[..., at] for at, name in enumerate(self.names)}
        return values | {path: at_paths[..., at] for at, path in enumerate(problem.paths)}

    def log_likelihood(self, values: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """Compute the log-likelihood of the data, with no prior and no Jacobian.

        Args:
            values: Natural values by name, as `constrain` gives them.

        Returns:
            The log-likelihood, which is minus infinity where the solve fails its check.
        """
        paths = self._problem.paths
        if missing := [name for name in (*self.names, *paths) if name not in values]:
            raise InputError(f"values has no '{missing[0]}'. Give: {', '.join(self.names)}.")
        return self._posterior.pure_log_likelihood(
            jnp.array([values[name] for name in self.names], dtype=float),
            jnp.array([values[path] for path in paths], dtype=float),
        )

    def __call__(self, free: Float[Array, " entries"]) -> Float[Array, ""]:
        """Compute the log-posterior at the unconstrained vector `free`, but for a constant."""
        return -self._posterior.pure_loss(jnp.asarray(free, dtype=float))
