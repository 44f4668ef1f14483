"""The cheapest plan that meets a target, or the best one within a budget.

`optimise` checks its arguments and states them as a `PlanProblem`. `plan_search` follows gradients from a
few first choices. Where each search ends is then repaired to meet the target or the budget in a
checked solve, and the best is kept.
"""

import dataclasses
import datetime
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmal.analysis.cautions import caution
from jaxmal.analysis.decision import check_not_estimated, check_probability, required_draws
from jaxmal.analysis.labels import provenance
from jaxmal.analysis.sweep import chosen_outcomes
from jaxmal.analysis.threshold import continuous, earliest_date, search_interval, target_level
from jaxmal.batches.workers import Workers, worker_devices
from jaxmal.core.derived import last_read, outcome_period
from jaxmal.core.editing import in_float64
from jaxmal.core.model import Model
from jaxmal.core.table import Table
from jaxmal.engine.backends.choice import backend
from jaxmal.engine.backends.kernel import default_device
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import fallback_methods
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import solve_surely
from jaxmal.errors import InputError, SolveError, warn
from jaxmal.planning.costing import Costing
from jaxmal.planning.plan_problem import Assurance, PlanProblem
from jaxmal.planning.plan_search import ROUNDS, Lever, Point, lever_values, searcher
from jaxmal.progress import progress_bar

#: Two ends, or text as ``"0:0.9"``.
Between = str | Sequence[float | str | datetime.date] | np.ndarray


def _lever(model: Model, path: str, between: Between | None) -> Lever:
    """Check that `path` can be chosen, and find the ends that it is chosen between."""
    (address,) = continuous(model, path)
    value = model.get(address.path)
    if isinstance(value, Table) or np.shape(value) not in ((), (len(model.patches),)):
        raise InputError(f"{path} has to be one number, or one for each patch, to be chosen.")
    if address.parameter.is_date and between is None:
        ends = np.maximum(value - model._clock.year, earliest_date(model, value)), value
    else:
        ends = search_interval(model, address, between)
    lower, upper = (np.broadcast_to(np.asarray(end, float), np.shape(value)) for end in ends)
    return Lever(address.path, lower, upper)


def _paths_to_choose(
    model: Model, choose: str | None, timing: bool | str
) -> tuple[str, str | None]:
    """Give the paths of the coverage and of any start time, by default those of the model's campaign."""
    campaign = model.campaign()
    if campaign is not None:
        return choose or campaign.coverage, campaign.start if timing is True else timing or None
    if choose is None or timing is True:
        raise InputError(
            "This model names no campaign. Give the path of the coverage as choose= or --choose, "
            "and in Python that of any start time as timing=."
        )
    return choose, timing or None


def _assurance(
    model: Model, levers: list[Lever], probability: float, has_budget: bool
) -> Assurance:
    """Check that a `probability` can be asked of this scenario, and take its fit's draws."""
    if has_budget:
        raise InputError("A probability is of meeting a level. Give it without a budget.")
    check_probability(probability)
    draws = required_draws(model)[1:]
    check_not_estimated([lever.path for lever in levers], list(draws))
    return Assurance(probability, draws)


def _default_outcome(model: Model, has_budget: bool) -> str:
    """Name the campaign's cases under a budget, or else the first outcome with a level of elimination."""
    campaign = model.campaign()
    if has_budget and campaign is not None:
        return campaign.cases
    for name, outcome in model.outcomes().items():
        if outcome.elimination is not None:
            return name
    raise InputError(
        "No outcome of this scenario has a level of elimination. Give an outcome and a level."
    )


def _first_choices(problem: PlanProblem) -> list[Point]:
    """Start from high and low coverage or, where times are chosen, from four times across their interval.

    Seasons give start times several local optima.
    """
    if len(problem.levers) == 1:
        return [np.full(problem.is_coverage.shape, share) for share in (0.9, 0.2)]
    return [np.where(problem.is_coverage, 0.9, time) for time in np.linspace(0, 1, 4)]


def _search(problem: PlanProblem, progress: bool | None) -> list[Point]:
    """Search from each first choice, and return where the searches end.

    Searches go unchecked, so their method has to pass at full coverage and where they end.
    """
    first_choices = _first_choices(problem)
    choices = None
    full_coverage = problem.at_coverage(first_choices[0], 1.0)
    adapted = backend(default_device().platform).adapted
    for method in map(adapted, fallback_methods(problem.model, derivatives="reverse")):
        # Costs are read from the saved rows, which running sums would replace.
        method = dataclasses.replace(method, tallies=False)
        if not problem.is_resolved(full_coverage, method):
            continue
        with (
            progress_bar(ROUNDS * len(first_choices), "rounds", progress) as report,
            Workers(worker_devices()) as workers,
        ):
            smooth = problem.smooth(first_choices[0], method)
            constraints = 1 if problem.levels is None else len(problem.names)
            search = searcher(problem.model, smooth, constraints, method, report)
            ends = list(
                workers.results(functools.partial(search, first) for first in first_choices)
            )
        if np.isfinite(ends).all():
            choices = ends
            if all(problem.is_resolved(choice, method) for choice in choices):
                return choices
    if choices is None:
        raise SolveError(
            "The search met values or derivatives that cannot be solved. Raise solver.steps_per_year."
        )
    warn(
        "The derivatives that led to this plan fail their error check, so a better one may exist. "
        "Its outcomes are checked. Raise solver.steps_per_year.",
        stacklevel=3,
    )
    return choices


def _check_arguments(
    level: float | None,
    budget: float | None,
    last_mile: float,
    timing: bool | str,
    start_between: Between | None,
) -> None:
    for name, number in (("budget", budget), ("last_mile", last_mile)):
        if number is not None and not 0 <= number < math.inf:
            raise InputError(f"{name} is {number}. Give a finite number, 0 or more.")
    if budget is not None and level is not None:
        raise InputError("Give either a level to meet or a budget to spend, not both.")
    if start_between is not None and not timing:
        raise InputError("An interval of start times needs --timing, or timing=True.")


def _target_levels(
    model: Model, names: Sequence[str], level: float | None
) -> Float[np.ndarray, " names"]:
    levels = np.array([float(target_level(model, name, level)) for name in names])
    if levels.min() <= 0:
        raise InputError(f"level is {levels.min():g}. Give a level above 0.")
    return levels


def _best_allowed(problem: PlanProblem, candidates: list[Point]) -> Point | None:
    """Repair the candidates and return the best, or None if none can be made allowed."""
    allowed = [choice for choice in map(problem.repaired, candidates) if choice is not None]
    lowest_coverage = problem.at_coverage(candidates[0], 0.0)
    # First, so that it wins a tie: doses that change nothing are not spent.
    if problem.is_allowed(lowest_coverage):
        allowed.insert(0, lowest_coverage)
    return min(allowed, key=problem.merit, default=None)


def _closest_to_target(problem: PlanProblem, candidates: list[Point]) -> Point:
    """Return the candidate that misses the levels least at full coverage, and warn that it misses."""
    levels = problem.levels
    assert levels is not None
    fullest = (problem.at_coverage(choice, 1.0) for choice in candidates)
    closest = min(fullest, key=lambda choice: (problem.outcomes(choice) / levels).max())
    outcomes = problem.outcomes(closest)
    worst = (outcomes / levels).argmax()
    qualifier = "" if problem.assurance is None else " with that probability"
    warn(
        f"No plan meets the target{qualifier}: at the highest "
        f"coverage allowed, {problem.names[worst]} is {outcomes[worst]:.4g}, against a "
        f"level of {levels[worst]:g}. That plan is given, as 'unreachable'.",
        stacklevel=3,
    )
    return closest


def optimise(
    model: Model,
    outcomes: str | Sequence[str] | None = None,
    level: float | None = None,
    *,
    budget: float | None = None,
    choose: str | None = None,
    between: Between | None = None,
    timing: bool | str = False,
    start_between: Between | None = None,
    last_mile: float = 0.0,
    prices: Mapping[str, float] | None = None,
    probability: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Choose coverages, and start times if asked, across patches.

    It finds the cheapest plan that meets a level, or the best one within a budget. The search follows
    gradients from a few starts, so its optimum may be local. The plan's outcomes are from a checked solve.

    Args:
        model: The model.
        outcomes: Those that all have to be below `level`; with a budget, those whose sum
            is to be least. By default the model's elimination outcome, or its cases.
        level: By default each outcome's own level of elimination.
        budget: The most that may be spent: in dollars with `prices`, and else in doses, or
            whatever the chosen coverage hands out.
        choose: The path of the coverage; by default that of the model's campaign.
        between: The coverages allowed; by default the whole range.
        timing: Choose start times too: True for the campaign's, or a path.
        start_between: The start times allowed; by default the year up to the scenario's own.
        last_mile: How much more than usual the last person costs. At a coverage c the cost is
            raised by the share ``last_mile * c**19 / 20``, which matters above about 85%.
        prices: Dollars for one of what each counter counts, as ``{"doses": 1.5}``.
        probability: For a fitted scenario, how sure the plan has to be of meeting the level. The
            plan for the estimates is raised until that share of the fit's draws meet it.
        progress: As in `sweep`.

    Returns:
        The chosen values, ``cost`` and outcomes by patch, and ``status``: ``met``,
        ``within_budget`` or ``unreachable``. The ``scenario`` attribute holds the plan.

    Example:
        Share 4,000 doses between two like patches, for the fewest cases.

        >>> import jaxmal as jm
        >>> plan = jm.optimise(jm.load("assembly"), budget=4000, progress=False)
        >>> plan["status"].item()
        'within_budget'
        >>> plan["mda.coverage"].values.round(2).tolist()
        [0.35, 0.35]
        >>> print(f"{plan['cases'].values.sum():.1f} cases")
        17.5 cases
    """
    model = prepare(model)
    coverage_path, start_path = _paths_to_choose(model, choose, timing)
    _check_arguments(level, budget, last_mile, timing, start_between)
    names = chosen_outcomes(model, outcomes or _default_outcome(model, budget is not None))
    levels = _target_levels(model, names, level) if budget is None else None
    levers = [_lever(model, coverage_path, between)]
    if start_path:
        levers.append(_lever(model, start_path, start_between))
    caution(model, {lever.path: lever.lower.min() for lever in levers}, last_read(model, names))
    assurance = None
    if probability is not None:
        assurance = _assurance(model, levers, probability, budget is not None)
    problem = PlanProblem(
        in_float64(model),
        levers,
        names,
        Costing.of(model, levers[0], prices, last_mile),
        levels,
        budget,
        assurance,
    )

    candidates = _search(problem, progress)
    best = _best_allowed(problem, candidates)
    if best is not None:
        return _as_result(model, problem, best, "met" if budget is None else "within_budget")
    if budget is not None:
        raise InputError(
            f"The budget of {budget:g} is less than the lowest coverage allowed costs."
        )
    return _as_result(model, problem, _closest_to_target(problem, candidates), "unreachable")


def _as_result(model: Model, problem: PlanProblem, choice: Point, status: str) -> xr.Dataset:
    """Make the dataset of a plan: the chosen values, the cost and the outcomes."""
    values = lever_values(problem.levers, choice)
    costs = problem.costs(choice)
    planned = model.set(values)
    variables: dict[str, object] = {}
    dims = ("patch",) if model.patches else ()
    for address in continuous(model, list(values)):
        value = values[address.path]
        variables[address.path] = (
            dims[: value.ndim],
            value,
            {"units": address.parameter.unit, "role": "chosen"},
        )
    variables["cost"] = dims[: costs.ndim], costs, {"units": problem.costing.unit}
    for stem, outcome in model._outcomes(with_totals=True).items():
        names = model.outcome_names(stem)
        asked = [problem.names.index(name) for name in names if name in problem.names]
        if not asked:
            continue
        readings = solve_surely(planned, Outcomes(tuple(names)))["values"]
        attrs = {"units": outcome.unit, "period": outcome_period(model, stem), "role": "outcome"}
        if problem.levels is not None:
            attrs["level"] = problem.levels[asked[0]]
        if dims and outcome._is_by_patch:
            variables[stem] = dims, readings, attrs
        else:
            variables[stem] = (), readings[0], attrs
    variables["status"] = (), np.array(status, dtype=object)
    goal = {"budget": problem.budget} if problem.levels is None else {"level": problem.levels[0]}
    attributes = provenance(
        planned, "plan", cost=float(costs.sum()), failed=int(status == "unreachable"), **goal
    )
    return xr.Dataset(
        variables, {dim: np.array(model.patches, dtype=object) for dim in dims}, attributes
    )
