"""From a chosen plan to the tables of its result."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxmal.analysis.labels import Variables, further_table, provenance
from jaxmal.core.model import Model
from jaxmal.planning.appraisal import BURDENS, Appraisal
from jaxmal.planning.firmness import firmness_and_runner_up
from jaxmal.planning.knapsack import ByOption, Choice, Solution, total
from jaxmal.planning.options import Menu
from jaxmal.planning.purchase import Frontier, Purchase, next_cheaper
from jaxmal.planning.rules import Rule, has_measure

_UNITS = {"cases": "clinical cases", "deaths": "deaths", "dalys": "DALYs"}
_ENDS = {"lower": 0.05, "upper": 0.95}
_UNITS_OF_FACTS = {
    "eir": "bites an adult a year",
    "peak_share": "share of a year's cases",
    "reporting": "share of positive fevers",
    "reported_last_year": "reported cases",
    "modelled_reported_last_year": "reported cases",
    "modelled_clinical_last_year": "clinical cases",
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """The chosen options, with all that they were chosen from."""

    menu: Menu
    objective: str
    rules: Sequence[Rule]
    appraisal: Appraisal
    purchase: Purchase
    solution: Solution

    @property
    def option_names(self) -> np.ndarray:
        return np.array([option.name for option in self.menu.options], dtype=object)

    @property
    def figures(self) -> dict[str, tuple[ByOption, str]]:
        """By column, the cost and the effects of every option, with their units."""
        averted = {f"{k}_averted": (self.appraisal.averted(k), _UNITS[k]) for k in BURDENS}
        return {"cost": (self.appraisal.costs, "dollars"), **averted}

    def chosen(self, values: np.ndarray, choice: Choice | None = None) -> np.ndarray:
        """Pick each district's entry of `values`, for the plan's option or for another `choice`."""
        return values[np.arange(len(values)), self.solution.choice if choice is None else choice]


class Uncertainty(NamedTuple):
    """What the plan averts in each draw."""

    averted: Float[np.ndarray, "draws districts burdens"]
    #: The best plan in each draw, if firmness was asked for.
    choices: Int[np.ndarray, "draws districts"] | None


def _by_district(values: np.ndarray, unit: str = "") -> tuple[str, np.ndarray, dict[str, str]]:
    return "district", values, {"units": unit} if unit else {}


def _choice_columns(plan: Plan, uncertainty: Uncertainty | None) -> Variables:
    """Give the option, its cost and its effects. The columns of earlier releases keep their order."""
    names = plan.option_names
    columns = {"option": _by_district(names[plan.solution.choice])}
    for name, (values, unit) in plan.figures.items():
        columns[name] = _by_district(plan.chosen(values), unit)
    columns["cost"] = _by_district(np.nan_to_num(plan.chosen(plan.appraisal.costs)), "dollars")
    if uncertainty and uncertainty.choices is not None:
        firmness, runner_up = firmness_and_runner_up(
            uncertainty.choices, plan.solution.choice, names
        )
        is_known = (plan.appraisal.status == "ok") & ~np.isnan(uncertainty.averted).any((0, 2))
        columns["firmness"] = _by_district(np.where(is_known, firmness, np.nan), "share of draws")
        columns["runner_up"] = _by_district(runner_up)
    columns["cases_with_nothing_new"] = _by_district(plan.appraisal.at_stake, _UNITS["cases"])
    for name, column in plan.appraisal.facts.items():
        columns[str(name)] = _by_district(column.to_numpy(), _UNITS_OF_FACTS.get(str(name), ""))
    return {**columns, "status": _by_district(plan.appraisal.status)}


def _averted_columns(plan: Plan, uncertainty: Uncertainty | None) -> Variables:
    """Give the intervals, the share of cases averted, and any reported cases averted."""
    appraisal = plan.appraisal
    columns: Variables = {}
    if uncertainty:
        for index, burden in enumerate(BURDENS):
            for end, level in _ENDS.items():
                values = np.quantile(uncertainty.averted[..., index], level, axis=0)
                columns[f"{burden}_averted_{end}"] = _by_district(values, _UNITS[burden])
    share = plan.chosen(appraisal.averted("cases")) / appraisal.at_stake
    columns["share_of_cases_averted"] = _by_district(share, "share of clinical cases")
    if appraisal.reported_averted is not None:
        reported = plan.chosen(appraisal.reported_averted)
        columns["reported_cases_averted"] = _by_district(reported, "reported cases")
    return columns


def _incremental_columns(plan: Plan) -> Variables:
    """Give the next cheaper option, and what the step up from it costs for each burden averted."""
    appraisal = plan.appraisal
    columns: Variables = {}
    # It is one that the rules allow, unless they leave none cheaper.
    gains = appraisal.averted(plan.objective)
    allowed_gains = np.where(plan.purchase.knapsack.allowed, gains, np.nan)
    cheaper = next_cheaper(appraisal.costs, allowed_gains, plan.solution.choice)
    cheaper = np.where(
        cheaper < 0, next_cheaper(appraisal.costs, gains, plan.solution.choice), cheaper
    )
    columns["next_cheaper"] = _by_district(np.where(cheaper < 0, "", plan.option_names[cheaper]))
    extra_cost = plan.chosen(appraisal.costs) - plan.chosen(appraisal.costs, cheaper)
    for burden, name in (("cases", "case"), ("deaths", "death"), ("dalys", "daly")):
        averted = appraisal.averted(burden)
        with np.errstate(divide="ignore", invalid="ignore"):
            price = extra_cost / np.maximum(plan.chosen(averted) - plan.chosen(averted, cheaper), 0)
        columns[f"extra_cost_per_{name}"] = _by_district(
            np.where(cheaper < 0, np.nan, price), "dollars"
        )
    return columns


def _options_table(plan: Plan) -> Variables:
    return {
        f"options.{name}": (("district", "choice"), values, {"units": unit, "table": "options"})
        for name, (values, unit) in plan.figures.items()
    }


def _frontier_table(plan: Plan, frontier: Frontier) -> Variables:
    variables: Variables = {"budget": ("budget", frontier.budgets, {"units": "dollars"})}
    for name, (values, unit) in plan.figures.items():
        totals = np.array([total(values, solution.choice) for solution in frontier.solutions])
        variables[f"frontier.{name}"] = "budget", totals, {"units": unit, "table": "frontier"}
    return variables


def _measures_table(plan: Plan) -> Variables:
    is_given = has_measure(plan.menu)[plan.solution.choice]
    rows = {
        "measure": [measure.name for measure in plan.menu.measures],
        "districts": is_given.sum(0),
        "people": plan.appraisal.facts["population"].to_numpy() @ is_given,
        "cost": np.nansum(plan.chosen(plan.appraisal.measure_costs), axis=0),
    }
    return further_table("measures", pd.DataFrame(rows))


def _totals(plan: Plan, frontier: Frontier, uncertainty: Uncertainty | None) -> dict[str, object]:
    """Give the attributes that the closing sentences are made from."""
    appraisal = plan.appraisal
    bend = plan.purchase.bend(frontier)
    totals: dict[str, object] = {
        "bend_costs": [total(appraisal.costs, choice) for choice in bend],
        "bend_averted": [total(appraisal.averted(plan.objective), choice) for choice in bend],
    }
    if uncertainty:
        for index, burden in enumerate(BURDENS):
            sums = uncertainty.averted[:, appraisal.status == "ok", index].sum(1)
            totals[f"{burden}_averted_interval"] = np.quantile(sums, list(_ENDS.values()))
    if appraisal.start:
        totals["start"] = appraisal.start
    if plan.purchase.most_per_daly is not None:
        totals["most_per_daly"] = float(plan.purchase.most_per_daly)
    return totals


def as_result(
    model: Model,
    plan: Plan,
    uncertainty: Uncertainty | None,
    rounds: pd.DataFrame,
    assumptions: Sequence[str],
) -> xr.Dataset:
    """Make the dataset of `jaxmal.allocate`. This solves the frontier too."""
    frontier = plan.purchase.frontier(plan.solution)
    variables = {
        **_choice_columns(plan, uncertainty),
        **_averted_columns(plan, uncertainty),
        **_incremental_columns(plan),
        **_options_table(plan),
        **_frontier_table(plan, frontier),
        **_measures_table(plan),
        **further_table("rounds", rounds),
        **further_table("listed", plan.appraisal.listed),
    }
    attributes = provenance(
        model,
        "allocation",
        budget=plan.purchase.budget,
        objective=plan.objective,
        years=plan.menu.years,
        failed=int(np.isin(plan.appraisal.status, ("failed", "invalid")).sum()),
        gap=plan.solution.gap,
        rules="\n".join(map(str, plan.rules)),
        assumptions="\n".join(assumptions),
        **_totals(plan, frontier, uncertainty),
    )
    coordinates = {"district": plan.appraisal.districts, "choice": plan.option_names}
    return xr.Dataset(variables, coordinates, attributes)
