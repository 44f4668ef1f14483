"""What money buys: the best plan within a budget, the frontier of other budgets, and where that flattens."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmal.errors import InputError
from jaxmal.planning.knapsack import ByOption, Choice, Effort, Knapsack, Limit, Solution, total

_SECONDS_FOR_THE_PLAN = 30.0
_SECONDS_A_BUDGET = 3.0
_BUDGETS = 31
_A_CENT = 0.01


class Frontier(NamedTuple):
    """The best plan at each of a range of budgets."""

    budgets: Float[np.ndarray, " budgets"]
    solutions: list[Solution]


class Bend(NamedTuple):
    """Three plans on the frontier. Returns flatten at the one furthest above the line through the others."""

    cheapest: Choice
    flattening: Choice
    fullest: Choice


@dataclasses.dataclass(frozen=True)
class Purchase:
    """A knapsack with the budget to spend on it.

    Attributes:
        knapsack: With the rules.
        dalys: Those that each option averts.
        most_per_daly: The most that a further DALY averted may cost, if there is such a limit.
        tolerance: The runs' relative error. No search proves a plan more closely than that.
    """

    knapsack: Knapsack
    dalys: ByOption
    budget: float
    most_per_daly: float | None
    tolerance: float

    @functools.cached_property
    def worthwhile(self) -> Knapsack:
        """Drop each option whose further DALYs cost too much, over a cheaper one that it could have."""
        knapsack = self.knapsack
        if self.most_per_daly is None:
            return knapsack
        costs = knapsack.costs
        benefits = self.most_per_daly * self.dalys - costs
        allowed = knapsack.allowed & ~np.isnan(benefits)
        # These run over districts, options, and the other options that might replace them.
        replaces = (
            allowed[:, None]
            & (costs[:, None] <= costs[..., None])
            & (benefits[:, None] > benefits[..., None])
        )
        if knapsack.further_limits:
            # A cap may withhold the cheaper option. So it has to use no more of any limit than the
            # dearer one, or than the district does in the plan with the most net benefit.
            by_benefit = dataclasses.replace(knapsack, gains=benefits)
            solution = by_benefit.best(self.budget, Effort(self.tolerance, _SECONDS_A_BUDGET))
            if solution is None:
                return knapsack
            for limit in knapsack.further_limits:
                granted = np.take_along_axis(limit.use, solution.choice[:, None], axis=1)
                replaces &= limit.use[:, None] <= np.maximum(limit.use, granted)[..., None]
            # Nor is it worth paying more than for that plan, to move a capped measure elsewhere.
            spending = Limit(costs, total(costs, solution.choice) + _A_CENT)
            knapsack = dataclasses.replace(
                knapsack, further_limits=(*knapsack.further_limits, spending)
            )
        return dataclasses.replace(knapsack, allowed=allowed & ~replaces.any(-1))

    @functools.cached_property
    def least_budget(self) -> float:
        return self.knapsack.least_budget()

    def _refusal(self) -> InputError:
        least = self.least_budget
        if math.isinf(least):
            return InputError(
                "No budget can meet the rules, since the caps conflict with what is required or "
                "fixed. Ease one."
            )
        return InputError(
            f"The rules cannot be met with ${self.budget:,.0f}. The least budget that meets them "
            f"is ${math.ceil(least):,}."
        )

    def best(self) -> Solution:
        """Find the best plan within the budget, or say what budget the rules need."""
        effort = Effort(self.tolerance, _SECONDS_FOR_THE_PLAN, tries_exactly=True)
        solution = self.worthwhile.best(self.budget, effort)
        if solution is None:
            raise self._refusal()
        return solution

    def frontier(self, plan: Solution) -> Frontier:
        """Solve budgets from the least to enough for everything, closer together at the low end.

        They keep the rules, but spend all that they can, whatever a DALY costs.
        """
        knapsack = self.knapsack
        least = self.least_budget
        everything = max(np.nan_to_num(knapsack.costs).max(1).sum(), least)
        spread = np.ceil(least + (everything - least) * np.linspace(0, 1, _BUDGETS) ** 2)
        budgets = np.unique([*spread, self.budget])
        effort = Effort(self.tolerance, _SECONDS_A_BUDGET)
        solutions: list[Solution] = []
        for budget in budgets:
            is_the_plan = budget == self.budget and self.most_per_daly is None
            if is_the_plan:
                solutions.append(plan)
                continue
            # Each is only proved within a gap, so a smaller budget's plan may be the better.
            candidates = filter(None, [knapsack.best(budget, effort), *solutions[-1:]])
            solutions.append(max(candidates, key=lambda s: total(knapsack.gains, s.choice)))
        return Frontier(budgets, solutions)

    def bend(self, frontier: Frontier) -> Bend:
        """Find the plan at which returns flatten, between the two ends of the frontier."""
        knapsack = self.knapsack
        cheapest = frontier.solutions[0].choice
        fullest = frontier.solutions[-1].choice
        extra_cost = total(knapsack.costs, fullest) - total(knapsack.costs, cheapest)
        if extra_cost <= 0:
            return Bend(cheapest, cheapest, fullest)
        slope = (total(knapsack.gains, fullest) - total(knapsack.gains, cheapest)) / extra_cost
        above_the_line = dataclasses.replace(
            knapsack, gains=knapsack.gains - slope * knapsack.costs
        )
        solution = above_the_line.best(
            frontier.budgets[-1], Effort(self.tolerance, _SECONDS_A_BUDGET)
        )
        return Bend(cheapest, solution.choice if solution else cheapest, fullest)


def next_cheaper(costs: ByOption, gains: ByOption, choice: Choice) -> Choice:
    """Find the efficient option just below each district's choice, or -1 where that costs nothing.

    It is the cheaper one over which the choice gains least for each further dollar. Options that a
    mix of others would beat are thereby passed over, as they would flatter the choice.
    """
    chosen = np.arange(len(choice))[:, None], choice[:, None]
    extra_costs = costs[chosen] - costs
    is_cheaper = (extra_costs > 0) & ~np.isnan(gains)
    slopes = np.full(costs.shape, np.inf)
    np.divide(gains[chosen] - gains, extra_costs, slopes, where=is_cheaper)
    return np.where(is_cheaper.any(1), slopes.argmin(1), -1)
