"""Choose the best option for each district, within a budget and a programme's rules."""

import dataclasses
import math
import numbers
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxmal.batches.unused_gpu import warn_of_unused_gpu
from jaxmal.core.model import Model
from jaxmal.errors import InputError, suggest, warn
from jaxmal.names import some
from jaxmal.planning.appraisal import BURDENS, Appraiser
from jaxmal.planning.firmness import drawn_choices, shortlist_of
from jaxmal.planning.knapsack import Knapsack
from jaxmal.planning.options import Menu
from jaxmal.planning.plan import Plan, Uncertainty, as_result
from jaxmal.planning.project import is_programme
from jaxmal.planning.projected_appraiser import Inputs, ProjectedAppraiser
from jaxmal.planning.purchase import Purchase
from jaxmal.planning.rules import constraints_of, rules_of
from jaxmal.planning.steady_appraiser import SteadyAppraiser


def _check_dollars(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= value < math.inf:  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}. Give a finite number of dollars, 0 or more.")


@dataclasses.dataclass(frozen=True)
class Request:
    """What a plan is asked for. The fields are arguments of `jaxmal.allocate`."""

    budget: float
    objective: str
    most_per_daly: float | None
    rules: Sequence[object]
    ranges: bool
    progress: bool | None

    def __post_init__(self) -> None:
        _check_dollars("budget", self.budget)
        if self.most_per_daly is not None:
            _check_dollars("most_per_daly", self.most_per_daly)
        if self.objective not in BURDENS:
            raise InputError(f"objective is '{self.objective}'. {suggest(self.objective, BURDENS)}")


def _appraiser(model: Model, inputs: Inputs, menu: Menu, progress: bool | None) -> Appraiser:
    """Choose projections for `programme`, and steady states for any other model."""
    if is_programme(model):
        return ProjectedAppraiser(model, inputs, menu, progress)
    if inputs.data is not None or len(inputs.campaigns) or inputs.start is not None:
        raise InputError(
            f"A plan with {model.name} takes no counts, campaigns or start. Use `programme`."
        )
    return SteadyAppraiser(model, inputs.districts, menu, inputs.pcr, progress)


def _uncertainty(appraiser: Appraiser, plan: Plan, with_firmness: bool) -> Uncertainty:
    """Draw what the plan averts and, for firmness, choose the plan again in each draw."""
    choice = plan.solution.choice
    shortlist = shortlist_of(plan.purchase, choice) if with_firmness else choice[:, None]
    drawn = appraiser.draws(shortlist)
    has_no_draws = (plan.appraisal.status == "ok") & np.isnan(drawn[:, :, 0]).any((0, 2))
    if has_no_draws.any():
        names = some(plan.appraisal.districts[has_no_draws].tolist())
        warn(f"The draws of {names} cannot be solved, so they and the total have no interval.")
    if not with_firmness:
        return Uncertainty(drawn[:, :, 0], None)
    # A district with no draws keeps its most likely effects, so that its money stays with it.
    likeliest = np.take_along_axis(plan.appraisal.burdens_averted, shortlist[..., None], axis=1)
    filled = np.where(has_no_draws[:, None, None], likeliest, drawn)
    choices = drawn_choices(plan.purchase, shortlist, filled, plan.objective)
    return Uncertainty(drawn[:, :, 0], choices)


def allocation(model: Model, inputs: Inputs, menu: Menu, request: Request) -> xr.Dataset:
    """Make the plan of `jaxmal.allocate`, once its files are read."""
    warn_of_unused_gpu()
    appraiser = _appraiser(model, inputs, menu, request.progress)
    rules = rules_of([*menu.rules, *request.rules], menu, appraiser.districts)
    appraisal = appraiser.appraisal()
    gains = appraisal.averted(request.objective)
    purchase = Purchase(
        Knapsack(appraisal.costs, gains, *constraints_of(rules, appraisal)),
        appraisal.averted("dalys"),
        float(request.budget),
        request.most_per_daly,
        appraiser.tolerance,
    )
    solution = purchase.best()
    if solution.gap > appraiser.tolerance:
        warn(
            f"The search ran out of time, so another plan may avert up to {solution.gap:.2%} more."
        )
    plan = Plan(menu, request.objective, rules, appraisal, purchase, solution)
    # From steady states, all the uncertainty is that of the ranges.
    has_draws = request.ranges or is_programme(model)
    uncertainty = _uncertainty(appraiser, plan, request.ranges) if has_draws else None
    rounds = appraiser.rounds(solution.choice)
    return as_result(model, plan, uncertainty, rounds, appraiser.assumptions())
