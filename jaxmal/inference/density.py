"""A model, data and unknowns joined into one log-density."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmal.analysis.threshold import target_level
from jaxmal.core.model import Model
from jaxmal.engine.compiling import in_float64
from jaxmal.engine.solve import read_or_nan
from jaxmal.errors import InputError, suggest
from jaxmal.inference.likelihoods import Likelihood
from jaxmal.inference.observations import decimal_years, lay_out, tidy
from jaxmal.inference.unknowns import DISPERSION, REPORTING, Unknowns

LIKELIHOODS = ("poisson", "negative_binomial")


@dataclasses.dataclass(frozen=True)
class Terms:
    """What kernels are compiled for. The counts are not part of it."""

    likelihood: Likelihood
    paths: tuple[str, ...]
    names: tuple[str, ...]
    reporting: float

    def at(
        self, read: Array, values: Float[Array, " unknowns"], data: Float[Array, "2 cells"]
    ) -> tuple[Array, Array]:
        """The prediction for each cell, and its log-likelihood."""
        own = dict(zip(self.names[len(self.paths) :], values[len(self.paths) :], strict=True))
        expected = self.likelihood.expected(read, own.get(REPORTING.path, self.reporting))
        return expected, self.likelihood.log_terms(expected, data, own.get(DISPERSION.path))


class LogDensity:
    """The log-posterior of a fit, as a JAX function of one unconstrained vector.

    Hand it to BlackJAX as the ``logdensity_fn``, or use `log_likelihood` in a NumPyro model. A
    parameter with no prior has a flat one over its range. Where a solve fails its check, the
    density is minus infinity.

    Args:
        model: The model, whose values are also where a fit begins.
        data: From `read_cases`, or any DataFrame with ``start``, ``end`` (dates or decimal years),
            ``count`` and optionally ``place``. Rows with ``tested`` are prevalence surveys, and a
            ``series`` column names the counter or output that a row observes.
        free: Paths to estimate. A path with no patch is one value for all patches, ``beta.*``
            is one for each, and ``reporting`` is the share of cases that are reported.
        likelihood: ``"poisson"``, or ``"negative_binomial"``, which estimates ``dispersion`` too.
        series: The counter that counts observe.
        places: Keep only these places of the data, under these names.
        reporting: The share of cases that are reported, or its starting value if it is free.
        priors: By path, a 95% interval, which is normal on the free scale, or a log-density.
        eliminated: By outcome, whether it was seen to reach its level of elimination.
        width: The width of the smooth score behind `eliminated`; see `elimination_score`.
        holdout: A decimal year or date. Periods that end after it are predicted but not fitted.
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        free: str | Sequence[str],
        *,
        likelihood: str = "poisson",
        series: str = "treated",
        places: Mapping[str, str] | None = None,
        reporting: float | None = None,
        priors: Mapping[str, Any] | None = None,
        eliminated: Mapping[str, bool] | None = None,
        width: float = 0.1,
        holdout: Any = None,
    ) -> None:
        if likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood is '{likelihood}'. {suggest(likelihood, LIKELIHOODS)}")
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a number above 0.")
        REPORTING.check("reporting", 1 if reporting is None else reporting)
        self.model, self._series, self._places = model, series, places
        self._holdout = np.inf if holdout is None else decimal_years([holdout])[0]
        self._eliminated = {
            name: bool(seen)
            for stem, seen in (eliminated or {}).items()
            for name in model.outcome_names(stem)
        }
        self.rows = self.tidied(data)
        readout, self.cells = lay_out(model, self.rows, tuple(self._eliminated))

        free = [free] if isinstance(free, str) else list(free)
        observation = {REPORTING: reporting or 0.5} if REPORTING.path in free else {}
        if likelihood == "negative_binomial":
            observation[DISPERSION] = 0.05
        of_model = [path for path in free if path not in (each.path for each in observation)]
        self.unknowns = Unknowns.of(model, of_model, observation, priors or {})
        form = Likelihood(readout, DISPERSION in observation, width)
        self.terms = Terms(form, self.unknowns.paths, self.names, float(reporting or 1))
        self.data = self.on_grid(self.rows)

    def tidied(self, data: pd.DataFrame) -> pd.DataFrame:
        rows = tidy(data, self._series, self._places)
        rows["held_out"] = rows["end"] > self._holdout + 1e-6
        if rows["held_out"].all() or (self._holdout != np.inf and not rows["held_out"].any()):
            raise InputError(
                f"holdout is {self._holdout:g}, but the data run from {rows['start'].min():.3f} to "
                f"{rows['end'].max():.3f}. Give a time that leaves some on each side."
            )
        return rows

    def on_grid(self, rows: pd.DataFrame) -> Float[np.ndarray, "2 cells"]:
        """What the likelihood reads: the rows that are fitted, and the outcomes that were seen."""
        is_outcome = self.terms.likelihood.readout.is_outcome
        grid = np.full((2, len(is_outcome)), np.nan)
        grid[:, self.cells] = rows["count"].mask(rows["held_out"]), rows["tested"]
        levels = [target_level(self.model, name, None) for name in self._eliminated]
        grid[:, is_outcome] = list(self._eliminated.values()), levels
        return grid

    @property
    def names(self) -> tuple[str, ...]:
        """The unknowns, in the order of the vector."""
        return self.unknowns.names

    @property
    def initial(self) -> Float[np.ndarray, " unknowns"]:
        """The model's own values, as an unconstrained vector."""
        return self.unknowns.start

    def constrain(self, free: Float[Array, "... unknowns"]) -> dict[str, Any]:
        """The natural values, by name, of a vector or of an array of them."""
        values = self.unknowns.natural(free)
        return {name: values[..., at] for at, name in enumerate(self.names)}

    def log_likelihood(self, values: Mapping[str, Any]) -> Float[Array, ""]:
        """The log-likelihood of natural values, given by name."""
        return self._log_likelihood(
            jnp.array([values[name] for name in self.names], dtype=float), self.data
        )

    def _log_likelihood(self, values: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        model = in_float64(self.model).set(dict(zip(self.unknowns.paths, values, strict=False)))
        read = read_or_nan(model, self.terms.likelihood.readout)["values"]
        failed = jnp.isnan(read).any()
        terms = self.terms.at(jnp.where(failed, 0.5, read), values, jnp.asarray(data))[1]
        return jnp.where(failed, -jnp.inf, terms.sum())

    def loss(self, free: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        """What `fit` minimises. It has no Jacobian, so with no priors it gives the most likely values."""
        return -self._log_likelihood(self.unknowns.natural(free), data) - self.unknowns.log_prior(
            free
        )

    def __call__(self, free: Float[Array, " unknowns"]) -> Float[Array, ""]:
        free = jax.numpy.asarray(free, dtype=float)
        return self.unknowns.log_jacobian(free) - self.loss(free, self.data)
