"""The result of a fit, and the questions that can be put to it."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmal.analysis.arguments import Interval
from jaxmal.analysis.decision import check_not_estimated, decision, warn_of_doubts
from jaxmal.analysis.labels import provenance
from jaxmal.core.declarations import parameters_of
from jaxmal.core.editing import with_modules
from jaxmal.core.model import Model
from jaxmal.core.weights import unpacked
from jaxmal.errors import InputError, warn
from jaxmal.inference import nuts
from jaxmal.inference.conclusion import Findings, as_table, conclude
from jaxmal.inference.draws import checked_draws
from jaxmal.inference.future import with_uncertain_sizes
from jaxmal.inference.profile import profile
from jaxmal.inference.sampling import as_arviz_takes_them, for_arviz, sampled


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`: estimates with their uncertainty.

    `jaxmal.plot` and `jaxmal.save` take one as it is.

    Attributes:
        model: The model at the estimates.
        result: The estimates, the draws and the fitted data, as a dataset.
        converged: Whether a Newton step would gain less than 0.001 in log-likelihood.
        concerns: The warnings that the fit gave.

    Example:
        >>> import jaxmal as jm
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
        >>> fitted = jm.fit(Village(), data, "contacts")
        >>> fitted.estimates.loc["contacts"].round(1).to_dict()
        {'estimate': 4.1, 'lower': 4.0, 'upper': 4.1}
        >>> sweep_points = fitted.draws(200)
        >>> sweep_points.shape
        (200, 1)
    """

    model: Model
    result: xr.Dataset
    converged: bool
    concerns: tuple[str, ...]
    _findings: Findings
    _chains: nuts.Sample | None = None

    @classmethod
    def _of(cls, findings: Findings, chains: nuts.Sample | None = None) -> "Fit":
        model, result, concerns = conclude(findings)
        converged = findings.optimum.converged
        return cls(with_modules(model, unpacked), result, converged, concerns, findings, chains)

    @property
    def aic(self) -> float:
        """Akaike's criterion. A season, a drift or a network counts for its effective parameters."""
        return float(self.result.attrs["aic"])

    @property
    def posterior(self) -> Any:
        """The draws as ArviZ takes them, with each row's log-likelihood and the posterior predictive.

        ``arviz.loo(fit.posterior)`` is leave-one-out cross-validation. It is an `xarray.DataTree`,
        or with ArviZ from before 1.0 an ``InferenceData``.
        """
        warn_of_doubts(self._findings.draws.doubts)
        return as_arviz_takes_them(self._groups())

    def _groups(self) -> dict[str, xr.Dataset]:
        return for_arviz(self._findings, self._chains)

    @property
    def estimates(self) -> pd.DataFrame:
        """``estimate``, and ``lower`` and ``upper`` of a 95% interval, by parameter."""
        return self.result[["estimate", "lower", "upper"]].to_dataframe()

    def __repr__(self) -> str:
        attrs = self.result.attrs
        modules = tuple(
            f"{parameter.path}." for parameter in parameters_of(self.model) if parameter.is_module
        )
        table = self._findings.estimates.drop(columns="unit")
        shown = table[~table.index.str.startswith(modules)].rename_axis("parameter")
        lines = [shown.to_string(float_format="{:.6g}".format)] if len(shown) else []
        if "weights" in attrs:
            lines.append(f"{attrs['weights']:,} weights were fitted, and are in the fitted model.")
        lines.append(f"{attrs['convergence']} AIC {self.aic:,.1f}. Draws by {attrs['draws_by']}.")
        lines.append(textwrap.fill(attrs["assumed"], 100))
        if "holdout_log_score" in attrs:
            lines.append(
                f"Held out: mean absolute error {attrs['holdout_mean_absolute_error']:.4g}, mean log score "
                f"{attrs['holdout_log_score']:.3f}, {attrs['holdout_within_band']:.0%} within the 95% band."
            )
        return "\n".join(lines)

    def draws(self, count: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Draw values of the model's free parameters from the checked posterior.

        A season or a drift has a column for each knot. A sampled fit repeats draws once it has
        given all those of its chains.

        Args:
            count: How many draws.
            seed: The same seed gives the same draws.

        Returns:
            A table with a column for each path and a row for each draw, as `sweep` takes for `points`.
        """
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"count is {count}. Give a whole number of draws.")
        findings = self._findings
        draws = self._findings.draws
        if count > len(draws.points) and self._chains is None:
            with threadpool_limits(1):
                more = checked_draws(findings.predictor, findings.mode, count, seed)
                more = with_uncertain_sizes(more, findings.predictor, findings.mode, seed)
            draws = more._replace(doubts=tuple(dict.fromkeys(draws.doubts + more.doubts)))
        warn_of_doubts(draws.doubts)
        order = np.random.default_rng(seed).permutation(len(draws.points))
        return as_table(findings.problem, draws.points[np.resize(order, count)])

    def sample(
        self, chains: int = 4, draws: int = 1000, seed: int = 0, progress: bool | None = None
    ) -> "Fit":
        """Sample the exact posterior by NUTS. It needs the extra ``jaxmal[bayes]``.

        Args:
            chains: How many, which run as one batch.
            draws: How many in each, after a warm-up of 300.
            seed: The same seed gives the same chains.
            progress: As in `sweep`.

        Returns:
            A fit whose estimates are the posterior's medians, and whose intervals, bands, draws,
            decisions and scenario come from the chains. It warns of a high R-hat, of too few
            effective draws and of divergences.
        """
        fit = Fit._of(*sampled(self._findings, chains, draws, seed, progress))
        for concern in fit.concerns:
            if concern not in self.concerns or concern in fit._findings.draws.doubts:
                warn(concern, stacklevel=2)
        return fit

    def profile(self, parameters: str | Sequence[str] | None = None) -> xr.Dataset:
        """Refit with each parameter held at a range of values, for intervals that assume no shape.

        Args:
            parameters: The names of those to profile; by default all but the variances of random
                effects, which stay at their estimates.

        Returns:
            By ``parameter``, the ``estimate``, and ``lower`` and ``upper`` of its 95% interval. By
            parameter and ``step``, the ``value`` held, its ``deviance``, and whether it ``converged``.
        """
        with threadpool_limits(1):
            result = profile(self._findings.predictor, self._findings.optimum, parameters)
        return result.assign_attrs(provenance(self.model, "profile"))

    def threshold(
        self,
        solve_for: str,
        outcome: str,
        level: float | None = None,
        *,
        probability: float = 0.9,
        changes: Mapping[str, object] | None = None,
        between: Interval | None = None,
        goal: str = "below",
        draws: int | pd.DataFrame = 1000,
        seed: int = 0,
    ) -> xr.Dataset:
        """Find a threshold, with the uncertainty of the estimates carried through.

        Args:
            solve_for, outcome, level, between, goal: As in `jaxmal.threshold`.
            probability: How sure ``assured`` has to be of meeting the level.
            changes: Values to set first, such as the date of a future campaign.
            draws: How many to take from the posterior, or a table of your own.
            seed: The seed of the draws.

        Returns:
            ``threshold`` at the estimates; ``lower`` and ``upper`` of its 95% interval;
            ``assured``, the value that meets the level with `probability`; and the share of draws
            that are ``unreachable``. A value that is out of reach is infinite.
        """
        points = draws if isinstance(draws, pd.DataFrame) else self.draws(draws, seed)
        estimate = as_table(self._findings.problem, self._findings.estimate.point[None])
        check_not_estimated(list(changes or {}), list(estimate.columns))
        table = pd.concat([estimate, points])[estimate.columns]
        return decision(
            self.model.set(changes or {}),
            solve_for,
            outcome,
            level,
            probability=probability,
            between=between,
            goal=goal,
            draws=table,
        )
