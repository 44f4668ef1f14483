"""Fit a model to data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax
import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import provenance
from jaxmal.batches.progress import progress_bar
from jaxmal.batches.retries import Execution
from jaxmal.batches.workers import chunk_width, worker_devices
from jaxmal.core.editing import in_float64
from jaxmal.core.model import Model
from jaxmal.dates import to_days
from jaxmal.engine.methods import ladder
from jaxmal.errors import InputError, ResultWarning, SolveError
from jaxmal.inference.assumptions import assumptions, marked_as_fitted
from jaxmal.inference.checks import compare, holdout_scores, misfit_concerns
from jaxmal.inference.fitted import Fit
from jaxmal.inference.objective import Objective, Points
from jaxmal.inference.problem import Problem
from jaxmal.inference.search import TOLERANCE, Searches
from jaxmal.inference.uncertainty import Laplace, widening

_BAND_DRAWS = 1000


def _first_points(problem: Problem, starts: int | pd.DataFrame, seed: int) -> Points:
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
    if starts < 1:
        raise InputError(f"starts is {starts}. Give 1 or more.")
    spread = np.log(2) * np.random.default_rng(seed).uniform(-1, 1, (starts, len(unknowns.names)))
    return unknowns.start + spread * (np.arange(starts) > 0)[:, None]


def fit(
    model: Model,
    data: pd.DataFrame | Sequence[pd.DataFrame],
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
    starts: int | pd.DataFrame = 4,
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
        data: From `read_cases`, or any DataFrame with ``start``, ``end`` (dates or decimal years),
            ``count`` and optionally ``place``. An end is exclusive, unless ends are plainly last
            days. Rows with ``tested`` are prevalence surveys, and a ``series`` column names the
            counter or output that a row observes. A list of data sets with the same periods and
            places is fitted as one batch, and gives a list of fits.
        free: Paths to estimate. A path with no patch is one value for all patches, ``beta.*``
            is one for each, and ``reporting`` is the share of cases that are reported.
        likelihood: ``"poisson"``, or ``"negative_binomial"``, which estimates ``dispersion`` too.
        series: The counter that counts observe; by default ``treated``, or the model's only one.
        only: The places of the data to keep, or a mapping from each to its patch.
        reporting: The share of cases that are reported, or its starting value if it is free.
        priors: By path, a 95% interval, which is normal on the free scale, or a log-density.
        reached: Outcomes that were seen to reach their level of elimination.
        missed: Outcomes that were seen to miss it.
        width: The width of the smooth score behind those two; see `elimination_score`.
        holdout: A decimal year or date. Periods that end after it are predicted but not fitted.
        starts: How many searches to run side by side, or a table of where they begin.
        optimiser: The Optax optimiser for the first `steps` steps; by default Adam.
        steps: How many steps it takes.
        rounds: The most rounds of L-BFGS that follow, of up to four steps each.
        seed: For the starts and the prediction bands.
        devices: As in `sweep`, like `progress`.

    Returns:
        A `Fit`. Anything that makes it doubtful, such as not converging, is also a warning.
    """
    tables: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not tables or min(steps, rounds) < 0:
        raise InputError("A fit needs data, and steps and rounds of 0 or more.")
    problem = Problem(
        model,
        tables[0],
        free,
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
    execution = Execution(chunk, devices)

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
    for number, each in enumerate(fits):
        for concern in each.concerns:
            warnings.warn(
                concern if len(fits) == 1 else f"Data set {number}: {concern}",
                ResultWarning,
                stacklevel=2,
            )
    return fits if isinstance(data, list | tuple) else fits[0]


def _convergence(searches: Searches, at: int) -> str:
    own = searches.loss[searches.sets == searches.sets[at]]
    agreeing = f"{int((own < searches.loss[at] + 0.5).sum())} of {len(own)} starts reached this fit"
    if searches.converged[at]:
        return f"Converged; {agreeing}."
    return (
        f"The fit did not converge: another step might gain {searches.gain[at]:.3g} in log-likelihood, and "
        f"{agreeing}. Try more rounds or starts, fewer free parameters, or priors."
    )


def _with_dates(rows: pd.DataFrame) -> pd.DataFrame:
    """Each period as ISO dates too, where the model's years are those of the calendar."""
    if not rows["start"].between(1000, 9000).all():
        return rows
    dates = {f"{end}_date": to_days(rows[end].to_numpy()).astype(str) for end in ("start", "end")}
    return pd.concat([pd.DataFrame(dates, rows.index), rows], axis=1)


def _conclude(
    searches: Searches,
    at: int,
    rows: pd.DataFrame,
    expected: np.ndarray,
    log_likelihood: float,
    seed: int,
) -> Fit:
    objective, problem = searches.objective, searches.objective.problem
    unknowns, overdispersed = problem.unknowns, problem.terms.likelihood.overdispersed
    problem.terms.likelihood.readout.check_chances(expected)
    curvature = objective.curvature(searches.free[[at]], searches.sets[[at]])
    counts = int((rows["tested"].isna() & ~rows["held_out"]).sum())
    wider = widening(counts, len(unknowns.names) - 1) if overdispersed else 1.0
    laplace = Laplace(unknowns, searches.free[at], curvature.information[0], wider)
    changes = laplace.shifts(_BAND_DRAWS, seed) @ np.nan_to_num(
        curvature.slopes[0][:, problem.cells]
    )
    compared = compare(
        rows, expected[problem.cells], changes, laplace.values[-1] * overdispersed, seed
    )
    converged, convergence = bool(searches.converged[at]), _convergence(searches, at)
    concerns = [convergence] * (not converged) + laplace.concerns()
    if not curvature.is_resolved[0]:
        concerns.append(
            "The derivatives of the predictions fail their error check, so the estimates and their "
            "intervals may be off. Raise solver.steps_per_year."
        )
    concerns += misfit_concerns(compared, len(unknowns.names), overdispersed)

    model = problem.model.set(dict(zip(unknowns.paths, laplace.values.tolist(), strict=False)))
    until = float(rows["end"][~rows["held_out"]].max())
    model = marked_as_fitted(model, objective, laplace.values, int(searches.sets[at]), until)
    columns = dict(
        zip(("estimate", "lower", "upper"), (laplace.values, *laplace.intervals()), strict=True)
    )
    columns["unit"] = np.array(unknowns.units, dtype=object)
    variables: dict[str, Any] = {name: ("parameter", column) for name, column in columns.items()}
    for name, column in _with_dates(compared).items():
        values = column.to_numpy(None if pd.api.types.is_numeric_dtype(column) else object)
        variables[str(name)] = "row", values, {"table": "fitted"}
    attributes = provenance(
        model,
        "estimates",
        log_likelihood=log_likelihood,
        likelihood="negative_binomial" if overdispersed else "poisson",
        convergence=convergence,
        assumed=assumptions(model),
        failed=int(not converged),
        concerns="\n".join(concerns),
        **holdout_scores(compared),
    )
    result = xr.Dataset(
        variables, {"parameter": np.array(unknowns.names, dtype=object)}, attributes
    )
    return Fit(
        model, result, converged, tuple(concerns), objective, int(searches.sets[at]), laplace
    )
