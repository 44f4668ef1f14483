"""Fit a model to data."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax
import pandas as pd

from jaxmal.batches.retries import Execution
from jaxmal.batches.workers import chunk_width, worker_devices
from jaxmal.core.copies import replaced
from jaxmal.core.editing import in_float64
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.engine.methods import ladder
from jaxmal.errors import InputError, ResultWarning, SolveError
from jaxmal.inference.checks import compare, compare_measured, misfit_concerns
from jaxmal.inference.conclusion import Uncertainty, concluded
from jaxmal.inference.course_fit import fit_courses
from jaxmal.inference.families import OF_COUNTS
from jaxmal.inference.fitted import Fit
from jaxmal.inference.objective import Objective, Points
from jaxmal.inference.problem import Problem
from jaxmal.inference.profile import profile
from jaxmal.inference.rows import Series
from jaxmal.inference.search import TOLERANCE, Searches, inverse
from jaxmal.inference.uncertainty import Laplace, widening
from jaxmal.progress import progress_bar

_BAND_DRAWS = 1000
#: A second optimum matters if its log-likelihood is within this of the best.
_LIKE_HEIGHT = 3.0

#: About how many BFGS asks for.
_GRADIENTS_AN_UNKNOWN = 5


def _first_points(problem: Problem, starts: int | pd.DataFrame | None, seed: int) -> Points:
    """The model's own values, then others within a factor of two, or of two in the odds."""
    unknowns = problem.unknowns
    if isinstance(starts, pd.DataFrame):
        if starts.empty or not set(starts.columns) <= set(unknowns.names):
            raise InputError(f"starts needs rows, and columns from: {', '.join(unknowns.names)}.")
        own = pd.DataFrame(
            [unknowns.natural(unknowns.start)] * len(starts), starts.index, unknowns.names
        )
        values = own.assign(**starts).to_numpy(float)
        if not ((unknowns.ends[0] <= values) & (values <= unknowns.ends[1])).all():
            raise InputError("starts holds a value outside its parameter's range.")
        return unknowns.free(values)
    if starts is None:
        starts = 1 if unknowns.weights else 4
    if starts < 1:
        raise InputError(f"starts is {starts}. Give 1 or more.")
    spread = np.log(2) * np.random.default_rng(seed).uniform(-1, 1, (starts, len(unknowns.names)))
    return unknowns.start + spread * (np.arange(starts) > 0)[:, None]


def fit(
    model: Model,
    data: pd.DataFrame | Sequence[pd.DataFrame],
    free: str | Sequence[str] = (),
    *,
    seasonal: str | Sequence[str] = (),
    drift: str | Sequence[str] = (),
    covariates: Mapping[str, str] | None = None,
    likelihood: Any = None,
    series: Series = None,
    only: str | Sequence[str] | Mapping[str, str] = (),
    reporting: float | None = None,
    priors: Mapping[str, Any] | None = None,
    reached: str | Sequence[str] = (),
    missed: str | Sequence[str] = (),
    width: float = 0.1,
    holdout: Any = None,
    starts: int | pd.DataFrame | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 10,
    rounds: int = 100,
    seed: int = 0,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
) -> Any:
    """The most likely values of `free`, or with priors the most probable, and their uncertainty.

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
        drift: Paths that get a random course through time, whose roughness the data choose.
        covariates: By path, a column of `data` that acts on it, with a fitted effect and lag. With
            any of these three, the level of each such path is free, places take their people from
            a ``population`` column, and the search is by Gauss-Newton from one start.
        likelihood: ``"poisson"``; ``"negative_binomial"``, which estimates ``dispersion`` too and is
            the default with `drift`; ``"normal"`` or ``"lognormal"``, which estimate ``noise_sd``;
            or a function ``(observed, expected)`` that gives log-densities, whose further arguments
            may be `free`. A mapping gives one for each series.
        series: What the data observe: a counter, by default ``treated`` or the model's only one;
            or a state or an output, read at each row's time. Several each have a column of their
            name, or the one that a mapping gives.
        only: The places of the data to keep, or a mapping from each to its patch.
        reporting: The share of cases that are reported, or its starting value if it is free.
        priors: By path, a 95% interval, which is normal on the free scale, or a log-density.
        reached: Outcomes that were seen to reach their level of elimination.
        missed: Outcomes that were seen to miss it.
        width: The width of the smooth score behind those two; see `elimination_score`.
        holdout: A time or a date. Periods that end after it are predicted but not fitted.
        starts: How many searches to run side by side, or a table of where they begin. By default
            four, or one where a module is free.
        optimiser: The Optax optimiser for the first `steps` steps; by default Adam.
        steps: How many steps it takes.
        rounds: The most rounds of BFGS that follow, of up to four steps each.
        seed: For the starts and the prediction bands.
        devices: As in `sweep`, like `progress`.

    Returns:
        A `Fit`. Anything that makes it doubtful, such as not converging, is also a warning.
    """
    tables: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not tables or min(steps, rounds) < 0:
        raise InputError("A fit needs data, and steps and rounds of 0 or more.")
    observation: dict[str, Any] = {
        "series": series,
        "only": only,
        "reporting": reporting,
        "priors": priors,
        "holdout": holdout,
    }
    likelihood = likelihood or ("negative_binomial" if drift else "poisson")
    if seasonal or drift or covariates:
        if reached or missed:
            raise InputError(
                "A fit with a season, a drift or a covariate takes no reached or missed outcomes."
            )
        varying = listed(seasonal), listed(drift), dict(covariates or {})
        return _warned(
            [
                fit_courses(model, each, listed(free), varying, likelihood, seed, observation)
                for each in tables
            ],
            data,
        )
    problem = Problem(
        model,
        tables[0],
        free,
        likelihood=likelihood,
        reached=reached,
        missed=missed,
        width=width,
        **observation,
    )
    all_rows = [problem.tidied(table) for table in tables]
    design = ["start", "end", "place", "series"]
    if not all(rows[design].equals(problem.rows[design]) for rows in all_rows):
        raise InputError(
            "Data sets that are fitted together need the same periods and places, in one order."
        )
    first = _first_points(problem, starts, seed)
    sets, points = np.repeat(np.arange(len(tables)), len(first)), np.tile(first, (len(tables), 1))
    grids = np.stack([problem.on_grid(rows) for rows in all_rows])
    workers = worker_devices(devices)
    # A few searches go in narrow chunks, so that every core has some.
    narrow = 2 if len(points) <= 2 * len(workers) else 4
    chunk = narrow if len(points) <= 16 else chunk_width(model, len(points), workers[0])
    execution = Execution(
        devices=devices, on_cpu=chunk, repeats=steps + _GRADIENTS_AN_UNKNOWN * points.shape[1]
    )

    ended = None
    with progress_bar(steps + rounds, "steps", progress) as report:
        for method in ladder(in_float64(model), derivatives="reverse"):
            # Derivatives alone are not worth a search by implicit steps.
            if ended and method.solver != ended[0].objective.method.solver:
                break
            objective = Objective(problem, grids, method, execution)
            searches = Searches(objective, points, sets, np.ones_like(points, bool))
            losses = searches.loss.reshape(len(tables), -1)
            if not np.isfinite(losses).any(1).all():
                continue
            searches.descend(optimiser or optax.adam(0.1), steps, report)
            searches.polish(rounds, sets, report)
            # Among searches that end level, one that has converged is preferred.
            merit = losses - 2 * TOLERANCE * searches.converged.reshape(losses.shape)
            best = merit.argmin(1) + len(first) * np.arange(len(tables))
            searches.finish(best)
            ends = searches.free[best]
            sound, expected, terms = objective.predict(problem.unknowns.natural(ends), sets[best])
            if sound.all():
                ended = searches, best, expected, terms
                if objective.curvature(ends, sets[best]).is_resolved.all():
                    break
            points, steps = searches.free, 0
    if ended is None:
        raise SolveError(
            "The model cannot be solved within tolerance at the starts, or at the best fit."
        )
    fits = [
        _conclude(ended[0], at, rows, expected, float(terms.sum()), seed)
        for rows, at, expected, terms in zip(all_rows, *ended[1:], strict=True)
    ]
    return _warned(fits, data)


def _warned(fits: list[Fit], data: Any) -> Any:
    for number, each in enumerate(fits):
        for concern in each.concerns:
            warnings.warn(
                concern if len(fits) == 1 else f"Data set {number}: {concern}",
                ResultWarning,
                stacklevel=3,
            )
    return fits if isinstance(data, list | tuple) else fits[0]


def _apart(searches: Searches, at: int, information: np.ndarray) -> np.ndarray:
    """Which searches of the same data ended over three standard errors from this one."""
    unknowns = searches.objective.problem.unknowns
    values = unknowns.natural(searches.free)
    gaps = searches.free - searches.free[at]
    turned = (values - values[at] + 0.5) % 1 - 0.5
    gaps = np.where(unknowns.is_time_of_year, turned / unknowns.slopes(values[at]), gaps)
    # Each parameter by itself, since two ends of one curved ridge are no separate optima.
    return (gaps**2 > 9 * inverse(information).diagonal()).any(1)


def _rival_optimum(searches: Searches, at: int, information: np.ndarray) -> list[str]:
    is_rival = (
        (searches.sets == searches.sets[at])
        & searches.converged
        & _apart(searches, at, information)
    )
    losses = np.where(is_rival, searches.loss - searches.loss[at], np.inf)
    if losses.min() > _LIKE_HEIGHT:
        return []
    unknowns = searches.objective.problem.unknowns
    values = unknowns.natural(searches.free[[at, int(losses.argmin())]])
    both = [
        ", ".join(f"{name} = {x:.4g}" for name, x in zip(unknowns.names, row, strict=True))
        for row in np.where(unknowns.is_time_of_year, values % 1, values)
    ]
    return [
        f"The data have two optima, only {max(losses.min(), 0):.2g} apart in log-likelihood: {both[0]}; and "
        f"{both[1]}. The estimates and intervals are those of the first. Narrow a prior, or fix a parameter."
    ]


def _convergence(searches: Searches, at: int, information: np.ndarray) -> str:
    is_own = searches.sets == searches.sets[at]
    same = is_own & (searches.loss < searches.loss[at] + 0.5) & ~_apart(searches, at, information)
    agreeing = f"{same.sum()} of {is_own.sum()} starts reached this fit"
    if searches.converged[at]:
        return f"Converged; {agreeing}."
    problem, remedy = (
        searches.objective.problem,
        "more rounds or starts, fewer free parameters, or priors",
    )
    if problem.unknowns.weights and not problem.model._is_smooth:
        remedy = "a smooth activation such as jnp.tanh, since the corners of ReLU stall a search"
    return (
        f"The fit did not converge: another step might gain {searches.gain[at]:.3g} in log-likelihood, and "
        f"{agreeing}. Try {remedy}."
    )


def _compared(
    problem: Problem,
    rows: pd.DataFrame,
    expected: np.ndarray,
    changes: np.ndarray,
    values: np.ndarray,
    seed: int,
) -> pd.DataFrame:
    own, parts = problem.terms.own(values), []
    is_survey = rows["tested"].notna().to_numpy()
    if is_survey.any():
        parts.append(compare(rows[is_survey], expected[is_survey], changes[:, is_survey], 0, seed))
    for series, family in problem.terms.likelihood.families:
        at = ~is_survey & (rows["series"] == series).to_numpy()
        given = rows[at], expected[at], changes[:, at]
        if family.name in OF_COUNTS:
            parts.append(compare(*given, family.spread(own), seed))
        else:
            parts.append(compare_measured(*given, family, own, seed))
    return pd.concat(parts).sort_index()


def _conclude(
    searches: Searches,
    at: int,
    rows: pd.DataFrame,
    expected: np.ndarray,
    log_likelihood: float,
    seed: int,
) -> Fit:
    objective, problem = searches.objective, searches.objective.problem
    unknowns, families = problem.unknowns, dict(problem.terms.likelihood.families)
    problem.terms.likelihood.readout.check_chances(expected)
    curvature = objective.curvature(searches.free[[at]], searches.sets[[at]])
    counts = int((rows["tested"].isna() & ~rows["held_out"]).sum())
    laplace = Laplace(unknowns, searches.free[at], curvature.information[0])
    if spreads := {name for each in families.values() for _, name in each.estimated}:
        wider = widening(counts, round(laplace.fitted_count) - len(spreads))
        laplace = dataclasses.replace(laplace, widened=wider)
    changes = laplace.shifts(_BAND_DRAWS, seed) @ np.nan_to_num(
        curvature.slopes[0][:, problem.cells]
    )
    compared = _compared(problem, rows, expected[problem.cells], changes, laplace.values, seed)
    converged, convergence = (
        bool(searches.converged[at]),
        _convergence(searches, at, curvature.information[0]),
    )
    concerns = [convergence] * (not converged) + laplace.concerns()
    if not curvature.is_resolved[0]:
        concerns.append(
            "The derivatives of the predictions fail their error check, so the estimates and their "
            "intervals may be off. Raise solver.steps_per_year."
        )
    poisson = [series for series, each in families.items() if each.name == "poisson"]
    measured = [series for series, each in families.items() if each.name not in OF_COUNTS]
    clock = problem.model._clock
    concerns += misfit_concerns(compared, laplace.fitted_count, poisson, clock, measured)
    if not unknowns.weights:
        concerns += _rival_optimum(searches, at, curvature.information[0])
    own_set, paths = int(searches.sets[at]), list(unknowns.paths)
    # A time of year is given within the year, whichever turn of it the search found.
    turns = np.floor(laplace.values) * unknowns.is_time_of_year
    estimates = pd.DataFrame(
        np.column_stack([laplace.values, *laplace.intervals()]) - turns[:, None],
        list(unknowns.names),
        ["estimate", "lower", "upper"],
    ).assign(unit=unknowns.units)

    def draws(count: int, seed: int) -> pd.DataFrame:
        values = laplace.draws(count, seed)
        return pd.DataFrame(
            np.where(unknowns.is_time_of_year, values % 1, values), columns=unknowns.names
        )[paths]

    def predict(fields: dict[str, np.ndarray]) -> np.ndarray:
        found = objective.predict(
            laplace.values[None], np.array([own_set]), replaced(problem.model, **fields)
        )
        return found[1][0, problem.cells[~rows["held_out"]]]

    return concluded(
        problem.model,
        estimates,
        estimates.loc[paths, ["estimate"]].T,
        compared,
        Uncertainty(draws, predict, functools.partial(profile, objective, own_set, laplace), seed),
        concerns,
        log_likelihood=log_likelihood,
        likelihood=", ".join(sorted({each.name for each in families.values()})) or "poisson",
        **({"weights": unknowns.weights} if unknowns.weights else {}),
        convergence=convergence,
        failed=int(not converged),
    )
