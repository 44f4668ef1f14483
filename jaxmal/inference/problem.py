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
from jaxmal.core.editing import in_float64, with_point
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.engine.entry import prepare
from jaxmal.engine.reading import read_or_nan
from jaxmal.engine.solve import solve_surely
from jaxmal.errors import InputError, SolveError
from jaxmal.inference.families import OF_COUNTS, families_of
from jaxmal.inference.likelihoods import Likelihood
from jaxmal.inference.observations import lay_out
from jaxmal.inference.rows import Series, as_times, tidy
from jaxmal.inference.unknowns import REPORTING, Unknowns, of_observation


@dataclasses.dataclass(frozen=True)
class Terms:
    """What kernels are compiled for. The counts are not part of it."""

    likelihood: Likelihood
    paths: tuple[str, ...]
    names: tuple[str, ...]
    reporting: float

    def own(self, values: Any) -> dict[str, Any]:
        """The unknowns that are not the model's, from values with unknowns as their first axis."""
        return {name: values[at] for at, name in enumerate(self.names) if at >= len(self.paths)}

    def at(
        self, read: Array, values: Float[Array, " unknowns"], data: Float[Array, "2 cells"]
    ) -> tuple[Array, Array]:
        """The prediction for each cell, and its log-likelihood."""
        own = self.own(values)
        expected = self.likelihood.expected(read, own.get(REPORTING.path, self.reporting))
        return expected, self.likelihood.log_terms(expected, data, own)


def _eliminated(model: Model, reached: Any, missed: Any) -> dict[str, bool]:
    met, unmet = (
        [name for stem in listed(stems) for name in model.outcome_names(stem)]
        for stems in (reached, missed)
    )
    if both := set(met) & set(unmet):
        raise InputError(f"{min(both)} is given as both reached and missed. Keep one.")
    return dict.fromkeys(met, True) | dict.fromkeys(unmet, False)


def _values_by_series(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    groups = rows[rows["tested"].isna()].groupby("series")["count"]
    return {str(series): values.to_numpy() for series, values in groups}


class Problem:
    """The arguments are those of `fit`."""

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        free: str | Sequence[str],
        *,
        likelihood: Any = "poisson",
        series: Series = None,
        only: str | Sequence[str] | Mapping[str, str] = (),
        reporting: float | None = None,
        priors: Mapping[str, Any] | None = None,
        reached: str | Sequence[str] = (),
        missed: str | Sequence[str] = (),
        width: float = 0.1,
        holdout: Any = None,
    ) -> None:
        model = prepare(model)
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a number above 0.")
        REPORTING.check("reporting", 1 if reporting is None else reporting)
        self.model, self._series, self._only = model, series, only
        self._holdout = np.inf if holdout is None else as_times([holdout], model._clock)[0]
        self._eliminated = _eliminated(model, reached, missed)
        self.rows = self.tidied(data)
        if isinstance(free, Mapping):
            raise InputError("free is a list of paths. Give their intervals as priors.")
        free = listed(free)
        self._likelihood = likelihood
        families, starts = families_of(likelihood, _values_by_series(self.rows), free)
        measured = [series for series, each in families.items() if each.name not in OF_COUNTS]
        readout, self.cells = lay_out(model, self.rows, tuple(self._eliminated), measured)
        observation = {REPORTING: reporting or 0.5} if REPORTING.path in free else {}
        observation |= {of_observation(name): start for name, start in starts.items()}
        of_model = [path for path in free if path not in (each.path for each in observation)]
        self.unknowns = Unknowns.of(model, of_model, observation, priors or {})
        form = Likelihood(readout, tuple(families.items()), width)
        self.terms = Terms(form, self.unknowns.paths, self.unknowns.names, float(reporting or 1))
        self.data = self.on_grid(self.rows)
        if self.rows["tested"].notna().any():
            # Before the search, which would find values at which a percentage is below 1.
            with contextlib.suppress(SolveError):
                readout.check_chances(solve_surely(model, readout)["values"])

    def tidied(self, data: pd.DataFrame) -> pd.DataFrame:
        rows = tidy(self.model, data, self._series, self._only, self.model._clock)
        rows["held_out"] = rows["end"] > self._holdout + 1e-6
        if rows["held_out"].all() or (self._holdout != np.inf and not rows["held_out"].any()):
            raise InputError(
                f"holdout is {self._holdout:g}, but the data run from {rows['start'].min():.3f} to "
                f"{rows['end'].max():.3f}. Give a time that leaves some on each side."
            )
        return rows

    def on_grid(self, rows: pd.DataFrame) -> Float[np.ndarray, "2 cells"]:
        """What the likelihood reads: the rows that are fitted, and the outcomes that were seen."""
        families_of(self._likelihood, _values_by_series(rows))  # It refuses values out of range.
        is_outcome = self.terms.likelihood.readout.is_outcome
        grid = np.full((2, len(is_outcome)), np.nan)
        grid[:, self.cells] = rows["count"].mask(rows["held_out"]), rows["tested"]
        levels = [target_level(self.model, name, None) for name in self._eliminated]
        grid[:, is_outcome] = list(self._eliminated.values()), levels
        return grid

    def log_likelihood(self, values: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        model = with_point(in_float64(self.model), self.unknowns.paths, values)
        read = read_or_nan(model, self.terms.likelihood.readout)[0]["values"]
        failed = jnp.isnan(read).any()
        terms = self.terms.at(jnp.where(failed, 0.5, read), values, jnp.asarray(data))[1]
        return jnp.where(failed, -jnp.inf, terms.sum())

    def loss(self, free: Float[Array, " unknowns"], data: Any) -> Float[Array, ""]:
        """What `fit` minimises. It has no Jacobian, so with no priors it gives the most likely values."""
        return -self.log_likelihood(self.unknowns.natural(free), data) - self.unknowns.log_prior(
            free
        )
