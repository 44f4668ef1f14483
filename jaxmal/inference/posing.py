"""From a user's model, table and options to a `Problem`, and to the posterior of each data set."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal.analysis.arguments import Time
from jaxmal.analysis.threshold import target_level
from jaxmal.core.declarations import Parameter
from jaxmal.core.derived import people_by_patch
from jaxmal.core.model import Model
from jaxmal.core.paths import find_declared
from jaxmal.core.values import listed
from jaxmal.engine.entry import prepare
from jaxmal.engine.solve import solve_surely
from jaxmal.errors import InputError, SolveError
from jaxmal.inference import unknowns as u
from jaxmal.inference.effects import Effects, Span, Varying, with_effects
from jaxmal.inference.families import Observations
from jaxmal.inference.likelihood import Choice, Data, likelihood_of
from jaxmal.inference.observations import lay_out
from jaxmal.inference.places import for_places, matched_paths, monthly, renamed
from jaxmal.inference.prior import Prior
from jaxmal.inference.problem import Posterior, Problem
from jaxmal.inference.rows import SeriesNames, as_times, in_years, tidy

Paths = str | Sequence[str]
_MOST_KNOTS = 2500
#: Beside time-varying effects, every unknown has a normal prior about its start. On the unconstrained scale,
#: it is this wide; or narrower for what a model matches by itself, which is an assumption.
_WIDE_PRIOR_SD = 2.0
_NARROW_PRIOR_SD = 0.5


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `fit` that say what is unknown and what the data observe."""

    free: Paths = ()
    seasonal: Paths = ()
    drift: Paths = ()
    covariates: Mapping[str, str] | None = None
    pooled: Paths = ()
    likelihood: Choice | None = None
    series: SeriesNames = None
    only: Paths | Mapping[str, str] = ()
    reporting: float | None = None
    priors: Mapping[str, u.UserPrior] | None = None
    reached: Paths = ()
    missed: Paths = ()
    width: float = 0.1
    holdout: Time | None = None

    def __post_init__(self) -> None:
        if isinstance(self.free, Mapping):
            raise InputError("free is a list of paths. Give their intervals as priors.")
        if not 0 < self.width < np.inf:
            raise InputError(f"width is {self.width}. Give a number above 0.")
        if self.reporting is not None and not 0 < self.reporting <= 1:
            raise InputError(f"reporting is {self.reporting}. Give a proportion in (0, 1].")

    @property
    def varies_in_time(self) -> bool:
        return bool(self.seasonal or self.drift or self.covariates)


class Posed(NamedTuple):
    """One table of data, as tidy rows and as a posterior."""

    rows: pd.DataFrame
    posterior: Posterior
    #: A sentence on what was assumed in setting it up, or none.
    assumed: str = ""


def _rows(model: Model, table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Tidy the table, and flag the rows that are held out."""
    rows = tidy(model, table, options.series, options.only, model._clock)
    if options.holdout is None:
        return rows.assign(held_out=False)
    holdout = as_times([options.holdout], model._clock)[0]
    rows["held_out"] = rows["end"] > holdout + 1e-6
    if rows["held_out"].nunique() == 1:
        raise InputError(
            f"holdout is {holdout:g}, but the data run from {rows['start'].min():.3f} to "
            f"{rows['end'].max():.3f}. Give a time that leaves some on each side."
        )
    return rows


def _observed_outcomes(model: Model, options: Options) -> dict[str, bool]:
    """Map each observed outcome's name to whether it reached elimination."""
    reached = [name for stem in listed(options.reached) for name in model.outcome_names(stem)]
    missed = [name for stem in listed(options.missed) for name in model.outcome_names(stem)]
    if both := set(reached) & set(missed):
        raise InputError(f"{min(both)} is given as both reached and missed. Keep one.")
    return dict.fromkeys(reached, True) | dict.fromkeys(missed, False)


def _levels(model: Model, free: list[str], varying: Varying) -> list[u.Unknown]:
    """Make unknowns of each place's level of what varies or is matched, unless it is `free` already."""
    named = {find_declared(model, path.removesuffix(".*")).path for path in free}
    varied = {find_declared(model, path).path for path in varying.paths}
    declared = [find_declared(model, path) for path in (*varying.paths, *matched_paths(model))]
    paths = [
        declaration.path
        for declaration in declared
        if isinstance(declaration, Parameter) and not declaration.timed
    ]
    return [
        dataclasses.replace(level, is_added=True).near_its_start(
            _WIDE_PRIOR_SD if path in varied else _NARROW_PRIOR_SD
        )
        for path in dict.fromkeys(paths)
        if path not in named
        for level in u.of_model(model, [f"{path}.*"])
    ]


def _unknowns(
    model: Model, noise_starts: Mapping[str, float], varying: Varying, options: Options
) -> u.Unknowns:
    """List a fit's unknowns with their priors: those that the user freed, and those that options imply."""
    pooled = [find_declared(model, path.removesuffix(".*")).path for path in listed(options.pooled)]
    free = [path for path in listed(options.free) if path.removesuffix(".*") not in pooled]
    of_data = [u.of_noise(name, start) for name, start in noise_starts.items()]
    if u.REPORTING in free:
        of_data.insert(0, u.of_reporting(options.reporting or 0.5))
    stems = {unknown.name.partition(".")[0] for unknown in of_data}
    paths = [path for path in free if path.partition(".")[0] not in stems]
    paths += [f"{path}.*" for path in pooled]
    estimated = u.of_model(model, paths) + of_data
    if varying.paths:
        estimated = _levels(model, paths, varying) + estimated
    if len(estimated) + len(varying.paths) == 0:
        raise InputError("Nothing is free. Name the parameters to fit.")
    if varying.paths or pooled:
        estimated = [
            unknown.near_its_start(_WIDE_PRIOR_SD)
            if varying.paths or unknown.role is u.Role.NOISE
            else unknown
            for unknown in estimated
        ]
    unknowns = u.Unknowns(tuple(estimated))
    for path in pooled:
        unknowns = u.with_pool(unknowns, path)
    return u.with_priors(unknowns, options.priors or {})


def problem_of(
    model: Model, rows: pd.DataFrame, options: Options, varying: Varying, effects: Effects
) -> Problem:
    """Build the problem for `rows`. `model` must have the tables of `effects` already."""
    outcomes = tuple(_observed_outcomes(model, options))
    choice = options.likelihood or ("negative_binomial" if varying.drift else "poisson")
    likelihood = likelihood_of(rows, choice, listed(options.free), len(outcomes), options.width)
    measured = [group.series for group in likelihood.groups if not group.family.is_of_counts]
    readout, cells = lay_out(model, rows, outcomes, measured)
    unknowns = _unknowns(model, likelihood.noise_starts, varying, options)
    cells = np.append(cells, np.flatnonzero(readout.is_outcome))
    return Problem(model, unknowns, effects, readout, cells, likelihood)


def _posterior(problem: Problem, rows: pd.DataFrame, options: Options) -> Posterior:
    """Join `problem` with the values in `rows`, any observed outcomes, and its prior."""
    outcomes = _observed_outcomes(problem.model, options)
    levels = [float(target_level(problem.model, name, None)) for name in outcomes]
    if not all(level > 0 for level in levels):
        raise InputError(
            "An outcome that was reached or missed needs a level of elimination above 0."
        )
    values = np.append(rows["count"], list(outcomes.values()))
    problem.likelihood.check(values)
    observed = Observations(values, np.append(rows["tested"], levels), np.zeros(len(values)))
    is_fitted = np.append(~rows["held_out"], np.ones(len(outcomes), bool))
    is_known = u.REPORTING not in problem.unknowns.names
    exposure = np.where(problem.is_reported & is_known, options.reporting or 1.0, 1.0)
    return Posterior(
        problem, Data(observed, is_fitted, exposure), Prior.of(problem.unknowns, problem.effects)
    )


def _with_time_varying_effects(model: Model, table: pd.DataFrame, options: Options) -> Posed:
    """Pose one table's fit, with the model set to its places and given tables for the effects."""
    rows = _rows(model, table, options)
    clock = model._clock
    table = renamed(table, options.only)
    people = people_by_patch(model)
    model = for_places(model, table, in_years(rows, clock))
    columns = options.covariates or {}
    places = model.patches or [""]
    covariates = {
        path: (name, monthly(clock, places, table, name)) for path, name in columns.items()
    }
    varying = Varying(listed(options.seasonal), listed(options.drift), covariates)
    ends = rows["start"].min(), rows["end"][~rows["held_out"]].max(), rows["end"].max()
    model, effects = with_effects(model, varying, Span(*map(clock.years, ends)))
    if len(effects.paths) > _MOST_KNOTS:
        raise InputError(
            f"These effects have {len(effects.paths):,} knots, and a fit takes {_MOST_KNOTS:,}. Fit fewer "
            "places with --only, or set an earlier end. jaxmal forecast takes any number of places."
        )
    problem = problem_of(prepare(model), rows, options, varying, effects)
    is_assumed = "population" not in table and not np.isin(people_by_patch(model), people).all()
    assumed = "The data give no population, so those people are assumed." if is_assumed else ""
    return Posed(rows, _posterior(problem, rows, options), assumed)


def _with_one_design(model: Model, tables: Sequence[pd.DataFrame], options: Options) -> list[Posed]:
    """Pose the fits of tables that have the same periods and places, and so share one problem."""
    all_rows = [_rows(model, table, options) for table in tables]
    design = ["start", "end", "place", "series"]
    if not all(rows[design].equals(all_rows[0][design]) for rows in all_rows):
        raise InputError(
            "Data sets that are fitted together need the same periods and places, in one order."
        )
    problem = problem_of(model, all_rows[0], options, Varying(), Effects())
    return [Posed(rows, _posterior(problem, rows, options)) for rows in all_rows]


def pose(model: Model, tables: Sequence[pd.DataFrame], options: Options) -> list[list[Posed]]:
    """Set up each table's posterior, in batches that share one problem."""
    model = prepare(model)
    if options.varies_in_time:
        # The model takes its places, its people and its level from each table.
        batches = [[_with_time_varying_effects(model, table, options)] for table in tables]
    else:
        batches = [_with_one_design(model, tables, options)]
    for problem in (batch[0].posterior.problem for batch in batches):
        if problem.readout.is_survey.any():
            # Before the search, which would find values at which a percentage is below 1.
            with contextlib.suppress(SolveError):
                problem.readout.check_chances(
                    solve_surely(problem.model, problem.readout)["values"]
                )
    return batches
