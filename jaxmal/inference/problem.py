"""A model, data and unknowns joined into what a fit minimises."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmal.analysis.threshold import target_level
from jaxmal.core.editing import in_float64
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.engine.entry import prepare
from jaxmal.engine.solve import read_or_nan, solve_surely
from jaxmal.errors import InputError, SolveError, suggest
from jaxmal.inference.likelihoods import Likelihood
from jaxmal.inference.observations import decimal_years, lay_out, tidy, usual_series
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


def _eliminated(model: Model, reached: Any, missed: Any) -> dict[str, bool]:
    met, unmet = (
        [name for stem in listed(stems) for name in model.outcome_names(stem)]
        for stems in (reached, missed)
    )
    if both := set(met) & set(unmet):
        raise InputError(f"{min(both)} is given as both reached and missed. Keep one.")
    return dict.fromkeys(met, True) | dict.fromkeys(unmet, False)


class Problem:
    """The arguments are those of `fit`."""

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        free: str | Sequence[str],
        *,
        likelihood: str = "poisson",
        series: str | None = None,
        only: str | Sequence[str] | Mapping[str, str] = (),
        reporting: float | None = None,
        priors: Mapping[str, Any] | None = None,
        reached: str | Sequence[str] = (),
        missed: str | Sequence[str] = (),
        width: float = 0.1,
        holdout: Any = None,
    ) -> None:
        model = prepare(model)
        if likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood is '{likelihood}'. {suggest(likelihood, LIKELIHOODS)}")
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a number above 0.")
        REPORTING.check("reporting", 1 if reporting is None else reporting)
        self.model = model
        self._series = usual_series(model, series)
        self._places = only if isinstance(only, Mapping) else {name: name for name in listed(only)}
        self._holdout = np.inf if holdout is None else decimal_years([holdout])[0]
        self._eliminated = _eliminated(model, reached, missed)
        self.rows = self.tidied(data)
        readout, self.cells = lay_out(model, self.rows, tuple(self._eliminated))

        if isinstance(free, Mapping):
            raise InputError("free is a list of paths. Give their intervals as priors.")
        free = listed(free)
        observation = {REPORTING: reporting or 0.5} if REPORTING.path in free else {}
        if likelihood == "negative_binomial":
            observation[DISPERSION] = 0.05
        of_model = [path for path in free if path not in (each.path for each in observation)]
        self.unknowns = Unknowns.of(model, of_model, observation, priors or {})
        form = Likelihood(readout, DISPERSION in observation, width)
        self.terms = Terms(form, self.unknowns.paths, self.unknowns.names, float(reporting or 1))
        self.data = self.on_grid(self.rows)
        if self.rows["tested"].notna().any():
            # Before the search, which would find values at which a percentage is below 1.
            with contextlib.suppress(SolveError):
                readout.check_chances(solve_surely(model, readout)["values"])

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

    def log_likelihood(self, values: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        model = in_float64(self.model).set(dict(zip(self.unknowns.paths, values, strict=False)))
        read = read_or_nan(model, self.terms.likelihood.readout)[0]["values"]
        failed = jnp.isnan(read).any()
        terms = self.terms.at(jnp.where(failed, 0.5, read), values, jnp.asarray(data))[1]
        return jnp.where(failed, -jnp.inf, terms.sum())

    def loss(self, free: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        """What `fit` minimises. It has no Jacobian, so with no priors it gives the most likely values."""
        return -self.log_likelihood(self.unknowns.natural(free), data) - self.unknowns.log_prior(
            free
        )
