"""Fit a model to data."""

from collections.abc import Mapping, Sequence
from typing import Any

import optax
import pandas as pd
from threadpoolctl import threadpool_limits

from jaxmal.analysis.arguments import Devices, Time
from jaxmal.analysis.labels import with_its_warnings
from jaxmal.core.model import Model
from jaxmal.errors import InputError, warn
from jaxmal.inference.conclusion import Findings
from jaxmal.inference.convergence import convergence, rival_doubts
from jaxmal.inference.curvature import Curvature
from jaxmal.inference.draws import checked_draws, posterior_mode, usual_count
from jaxmal.inference.estimates import checked_intervals, estimates_table
from jaxmal.inference.fitted import Fit
from jaxmal.inference.future import with_uncertain_sizes
from jaxmal.inference.likelihood import Choice
from jaxmal.inference.posing import Options, Posed, pose
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.rows import SeriesNames
from jaxmal.inference.search import Search, Settings
from jaxmal.inference.starts import Starts, first_points, searched
from jaxmal.inference.unknowns import UserPrior
from jaxmal.progress import progress_bar

_USUAL_STEPS = 10
#: Smaller matrices are slower on several threads.
_LARGE_PROBLEM = 500


def _findings(posed: Posed, searches: list[Search], settings: Settings, seed: int) -> Findings:
    """Make the draws and the estimates from finished `searches`, which have the best first."""
    optimum = searches[0]
    problem = posed.posterior.problem
    assert optimum.method is not None
    predictor = Predictor(problem, optimum.method, settings.devices)
    mode = posterior_mode(predictor, optimum)
    draws = checked_draws(predictor, mode, usual_count(predictor), seed, settings.report)
    draws = with_uncertain_sizes(draws, predictor, mode, seed)
    draws = draws._replace(doubts=rival_doubts(searches) + draws.doubts)
    intervals = checked_intervals(Curvature(optimum), draws.points)
    estimates = estimates_table(problem, optimum.point, intervals, draws.points)
    return Findings(
        posed=posed,
        predictor=predictor,
        optimum=optimum,
        mode=mode,
        estimate=optimum,
        estimates=estimates,
        draws=draws,
        convergence=convergence(searches),
        seed=seed,
    )


def _fits(batch: list[Posed], starts: Starts, settings: Settings, seed: int) -> list[Fit]:
    """Fit data sets that share one problem, with their searches as one batch."""
    problem = batch[0].posterior.problem
    points = first_points(problem, starts, seed)
    with threadpool_limits(1 if problem.size < _LARGE_PROBLEM else None):
        groups = searched([posed.posterior for posed in batch], points, settings)
        return [
            Fit._of(_findings(posed, searches, settings, seed))
            for posed, searches in zip(batch, groups, strict=True)
        ]


@with_its_warnings
def fit(
    model: Model,
    data: pd.DataFrame | Sequence[pd.DataFrame],
    free: str | Sequence[str] = (),
    *,
    seasonal: str | Sequence[str] = (),
    drift: str | Sequence[str] = (),
    covariates: Mapping[str, str] | None = None,
    pooled: str | Sequence[str] = (),
    likelihood: Choice | None = None,
    series: SeriesNames = None,
    only: str | Sequence[str] | Mapping[str, str] = (),
    reporting: float | None = None,
    priors: Mapping[str, UserPrior] | None = None,
    reached: str | Sequence[str] = (),
    missed: str | Sequence[str] = (),
    width: float = 0.1,
    holdout: Time | None = None,
    starts: Starts = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    rounds: int = 100,
    seed: int = 0,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Estimate the most likely values of `free`, or with priors the most probable, and their uncertainty.

    Args:
        model: The model, whose values are the first start.
        data: From `read_cases`, or any DataFrame with ``start``, ``end`` (dates, or the model's
            times), ``count`` and optionally ``place``. An end is exclusive, unless ends are plainly
            last days. One column ``time``, ``day`` or ``week`` serves too: a count then ends at its
            time. Rows with ``tested`` are prevalence surveys, and a ``series`` column names what a
            row observes. A list of data sets with the same periods and places is fitted as one
            batch, and gives a list of fits.
        free: Paths to estimate. A path with no patch is one value for all patches, ``beta.*``
            is one for each, and ``reporting`` is the share of cases that are reported. The
            path of an Equinox module frees its weights, each with a normal prior about its start.
        seasonal: Paths that get a yearly curve in each place.
        drift: Paths that get a random drift through time, whose roughness the data choose.
        covariates: By path, a column of `data` that acts on it, with a fitted effect and lag. With
            any of these three, the level of each such path is free, and places take their people
            from a ``population`` column.
        pooled: Paths that get a value in each place, with a shared prior whose mean and spread
            are fitted.
        likelihood: ``"poisson"``; ``"negative_binomial"``, which estimates ``dispersion`` too and is
            the default with `drift`; ``"normal"`` or ``"lognormal"``, which estimate ``noise_sd``;
            or a function ``(observed, expected)`` that gives log-densities, whose further arguments
            may be `free`. A mapping gives one for each series. With ``dispersion.*`` or the like
            among `free`, each series and place has a noise of its own.
        series: What the data observe: a counter, by default ``treated`` or the model's only one;
            or a state or an output, read at each row's time. Several each have a column of their
            name, or the one that a mapping gives.
        only: The places of the data to keep, or a mapping from each to its patch.
        reporting: The share of cases that are reported, or its starting value if it is free.
        priors: By path, a log-density or a 95% interval. An interval gives a prior that is normal in
            the logit of a value with two bounds, the logarithm of one with one, or else the value.
        reached: Outcomes that were seen to reach their level of elimination.
        missed: Outcomes that were seen to miss it.
        width: The width of the smooth score behind those two; see `elimination_score`.
        holdout: A time or a date. Periods that end after it are predicted but not fitted.
        starts: How many searches to run side by side, or a table of where they begin. By default
            four, or one with a module, a season, a drift or a covariate.
        optimiser: An Optax optimiser for the first `steps` steps; by default Adam.
        steps: How many steps it takes; by default 10 if an optimiser is given, and else none.
        rounds: The most rounds of Gauss-Newton that follow.
        seed: For the starts, the draws and the prediction bands.
        devices, progress: As in `sweep`.

    Returns:
        A `Fit`, or a list of them for a list of data sets. Anything that makes one doubtful, such as
        not converging, is also a warning.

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
        >>> print(f"{fitted.model.contacts:.1f}", fitted.converged)
        4.1 True
    """
    is_batch = isinstance(data, list | tuple)
    tables = list(data) if is_batch else [data]
    if steps is None:
        steps = 0 if optimiser is None else _USUAL_STEPS
    if not tables or min(steps, rounds) < 0:
        raise InputError("A fit needs data, and steps and rounds of 0 or more.")
    options = Options(
        free=free,
        seasonal=seasonal,
        drift=drift,
        covariates=covariates,
        pooled=pooled,
        likelihood=likelihood,
        series=series,
        only=only,
        reporting=reporting,
        priors=priors,
        reached=reached,
        missed=missed,
        width=width,
        holdout=holdout,
    )
    batches = pose(model, tables, options)
    with progress_bar(None, "rounds", progress) as report:
        settings = Settings(
            rounds, optimiser=optimiser, steps=steps, devices=devices, report=report
        )
        fits = [fitted for batch in batches for fitted in _fits(batch, starts, settings, seed)]
    for number, fitted in enumerate(fits):
        for concern in fitted.concerns:
            message = concern if len(fits) == 1 else f"Data set {number}: {concern}"
            warn(message, stacklevel=2)
    return fits if is_batch else fits[0]
