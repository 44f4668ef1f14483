"""The cheapest plan that meets a target, or the best one within a budget."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmal.analysis.cautions import caution
from jaxmal.analysis.decision import check_not_estimated, check_probability, required_draws
from jaxmal.analysis.labels import provenance
from jaxmal.analysis.sweep import chosen_outcomes
from jaxmal.analysis.threshold import continuous, earliest_date, search_interval, target_level
from jaxmal.batches.gradients import batch_slopes
from jaxmal.batches.sweeping import solve_batch
from jaxmal.batches.workers import Workers, worker_devices
from jaxmal.core.as_data import as_data
from jaxmal.core.derived import last_read, outcome_period
from jaxmal.core.editing import in_float64
from jaxmal.core.equations import dotted
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.table import Table
from jaxmal.engine.backends.choice import backend
from jaxmal.engine.backends.kernel import default_device
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import solve_surely
from jaxmal.errors import InputError, SolveError, warn
from jaxmal.planning.costing import Costing, OutcomesAndCounts, campaigns_end
from jaxmal.planning.plan_search import ROUNDS, Lever, lever_values, resumed_run, searcher
from jaxmal.progress import progress_bar

Point = Float[np.ndarray, " levers"]


@dataclasses.dataclass(frozen=True)
class _Problem:
    """A choice is a point of the unit box: the coverages first, then any start times."""

    model: Model
    levers: list[Lever]
    names: tuple[str, ...]
    costing: Costing
    #: One for each of `names`, unless there is a budget.
    levels: Float[np.ndarray, " names"] | None
    budget: float | None
    #: The share of a fit's draws that have to meet the level, and those draws.
    assurance: tuple[float, pd.DataFrame] | None = None
    runs: dict[bytes, dict[str, Any]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def readout(self) -> OutcomesAndCounts:
        until = campaigns_end(self.model, self.levers)
        return OutcomesAndCounts(self.names, tuple(self.costing.prices), until)

    @property
    def is_coverage(self) -> np.ndarray:
        return np.arange(sum(lever.lower.size for lever in self.levers)) < self.levers[0].lower.size

    def planned(self, choice: Point) -> Model:
        return self.model.set(lever_values(self.levers, choice))

    def run(self, choice: Point) -> tuple[Float[np.ndarray, " names"], Any]:
        """Solve a choice once, and return its outcomes and the cost in each patch."""
        if (key := choice.tobytes()) not in self.runs:
            self.runs[key] = solve_surely(self.planned(choice), self.readout)
        return self.runs[key]["values"], self.costs(choice, self.runs[key])

    def costs(self, choice: Any, read: Arrays) -> Any:
        return self.costing(lever_values(self.levers, choice)[self.levers[0].path], read)

    def cost(self, choice: Point) -> float:
        return float(self.run(choice)[1].sum())

    def outcomes(self, choice: Point) -> Float[np.ndarray, " names"]:
        return self.run(choice)[0]

    def is_allowed(self, choice: Point) -> bool:
        """Check a choice against the budget or the levels, with a margin for the solver's error."""
        if self.budget is not None:
            return self.cost(choice) <= self.budget
        if self.assurance is not None:
            probability, draws = self.assurance
            outcomes = solve_batch(
                self.planned(choice), tuple(draws), draws.to_numpy(), Outcomes(self.names)
            )[0]
            return bool(self._meets(outcomes).mean() >= probability)
        return bool(self._meets(self.outcomes(choice)))

    def _meets(self, outcomes: Float[np.ndarray, "*draws names"]) -> np.ndarray:
        return (outcomes * (1 + 2 * self.model.solver_tolerance) < self.levels).all(-1)

    def merit(self, choice: Point) -> float:
        return self.cost(choice) if self.budget is None else float(self.outcomes(choice).sum())

    def at_coverage(self, choice: Point, share: float) -> Point:
        return np.where(self.is_coverage, share, choice)

    def repaired(self, choice: Point) -> Point | None:
        """Find the nearest allowed choice towards full coverage, or towards none under a budget."""
        if self.is_allowed(choice):
            return choice
        safest = self.at_coverage(choice, 1.0 if self.budget is None else 0.0)
        # Patches that the search left untreated stay so, if the others can make up for them.
        for goal in (np.where(choice > 0, safest, choice), safest):
            if self.is_allowed(goal):
                short, enough = 0.0, 1.0
                for _ in range(16):
                    half = (short + enough) / 2
                    if self.is_allowed(choice + half * (goal - choice)):
                        enough = half
                    else:
                        short = half
                return choice + enough * (goal - choice)
        return None

    def is_resolved(self, choice: Point, method: Method) -> bool:
        """Whether the outcomes and their derivatives by the levers pass their checks by `method`."""
        paths = [
            dotted(lever.path, [self.model.patches] * lever.lower.ndim) for lever in self.levers
        ]
        flat_paths = tuple(itertools.chain(*paths))
        forward = dataclasses.replace(method, derivatives="forward")
        slopes = batch_slopes(self.planned(choice), self.readout, flat_paths, [forward])[1]
        return not np.isnan(slopes).any()

    def smooth(self, first: Point, method: Method) -> Callable[[Model, Any], Any]:
        """Build the objective and constraints that gradients work on."""
        full_coverage = self.at_coverage(first, 1.0)
        run = resumed_run(self.model, self.levers, self.readout, method)
        full_cost = self.cost(full_coverage)
        at_stake = max(
            abs(self.merit(self.at_coverage(first, 0.0)) - self.merit(full_coverage)), 1e-12
        )

        def problem(model: Model, choice: Any) -> Any:
            # As data, so that the kernel serves the same question with other values.
            costing = jax.tree.map(as_data, self.costing)
            readings = run(model, choice)
            coverage = lever_values(self.levers, choice)[self.levers[0].path]
            cost = costing(coverage, readings).sum()
            outcomes = readings["values"]
            if self.levels is None:
                assert self.budget is not None
                excess = (cost - as_data(self.budget)) / as_data(full_cost + 1e-12)
                return outcomes.sum() / as_data(at_stake), excess[None]
            aim = as_data(self.levels / (1 + 3 * model.solver_tolerance))
            return cost / as_data(at_stake), jnp.log(jnp.maximum(outcomes / aim, 1e-9))

        return problem


def _lever(model: Model, path: str, between: Any) -> Lever:
    (address,) = continuous(model, path)
    value = model.get(address.path)
    if isinstance(value, Table) or np.shape(value) not in ((), (len(model.patches),)):
        raise InputError(f"{path} has to be one number, or one for each patch, to be chosen.")
    if address.parameter.is_date and between is None:
        ends = np.maximum(value - model._clock.year, earliest_date(model, value)), value
    else:
        ends = search_interval(model, address, between)
    return Lever(
        address.path, *(np.broadcast_to(np.asarray(e, float), np.shape(value)) for e in ends)
    )


def _default_outcome(model: Model, has_budget: bool) -> str:
    campaign = model.campaign()
    if has_budget and campaign is not None:
        return campaign.cases
    for name, outcome in model.outcomes().items():
        if outcome.elimination is not None:
            return name
    raise InputError(
        "No outcome of this scenario has a level of elimination. Give an outcome and a level."
    )


def _first_choices(problem: _Problem) -> list[Point]:
    """Start from high and low coverage or, where times are chosen, from four times across their interval.

    Seasons give start times several local optima.
    """
    if len(problem.levers) == 1:
        return [np.full(problem.is_coverage.shape, share) for share in (0.9, 0.2)]
    return [np.where(problem.is_coverage, 0.9, time) for time in np.linspace(0, 1, 4)]


def _search(problem: _Problem, progress: bool | None) -> list[Point]:
    """Search from each first choice, and return where the searches end.

    Searches go unchecked, so their method has to pass at full coverage and where they end.
    """
    first_choices = _first_choices(problem)
    choices = None
    hardest = problem.at_coverage(first_choices[0], 1.0)
    adapted = backend(default_device().platform).adapted
    for method in map(adapted, fallback_methods(problem.model, derivatives="reverse")):
        # Costs are read from the saved rows, which running sums would replace.
        method = dataclasses.replace(method, tallies=False)
        if not problem.is_resolved(hardest, method):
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
    start_between: Any,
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


def _best_allowed(problem: _Problem, candidates: list[Point]) -> Point | None:
    """Repair the candidates and return the best, or None if none can be made allowed."""
    allowed = [choice for choice in map(problem.repaired, candidates) if choice is not None]
    lowest_coverage = problem.at_coverage(candidates[0], 0.0)
    # First, so that it wins a tie: doses that change nothing are not spent.
    if problem.is_allowed(lowest_coverage):
        allowed.insert(0, lowest_coverage)
    return min(allowed, key=problem.merit, default=None)


def _closest_to_target(problem: _Problem, candidates: list[Point]) -> Point:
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
    between: Any = None,
    timing: bool | str = False,
    start_between: Any = None,
    last_mile: float = 0.0,
    prices: Mapping[str, float] | None = None,
    probability: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Choose coverages, and start times if asked, across patches.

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
    """
    model = prepare(model)
    campaign = model.campaign()
    if campaign is None and (choose is None or timing is True):
        raise InputError(
            "This model names no campaign. Give the path of the coverage as choose= or --choose, "
            "and in Python that of any start time as timing=."
        )
    _check_arguments(level, budget, last_mile, timing, start_between)
    names = chosen_outcomes(model, outcomes or _default_outcome(model, budget is not None))
    levels = _target_levels(model, names, level) if budget is None else None
    levers = [_lever(model, choose or campaign.coverage, between)]  # type: ignore[union-attr]
    if timing:
        levers.append(_lever(model, campaign.start if timing is True else timing, start_between))  # type: ignore[union-attr]
    caution(model, {lever.path: lever.lower.min() for lever in levers}, last_read(model, names))
    assurance = None
    if probability is not None:
        if budget is not None:
            raise InputError("A probability is of meeting a level. Give it without a budget.")
        check_probability(probability)
        assurance = probability, required_draws(model)[1:]
        check_not_estimated([lever.path for lever in levers], list(assurance[1]))
    problem = _Problem(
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
        return _labelled(model, problem, best, "met" if budget is None else "within_budget")
    if budget is not None:
        raise InputError(
            f"The budget of {budget:g} is less than the lowest coverage allowed costs."
        )
    return _labelled(model, problem, _closest_to_target(problem, candidates), "unreachable")


def _labelled(model: Model, problem: _Problem, choice: Point, status: str) -> xr.Dataset:
    """Make the dataset of a plan: the chosen values, the cost and the outcomes."""
    values = lever_values(problem.levers, choice)
    costs = problem.run(choice)[1]
    planned = model.set(values)
    variables: dict[str, Any] = {}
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
