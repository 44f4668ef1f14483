"""How firm each district's choice is: the whole plan is chosen again in each of many draws.

Only the chosen option, its closest rivals and nothing new are run at the draws.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxmal.planning.appraisal import BURDENS, Drawn, Shortlist
from jaxmal.planning.knapsack import Choice, Effort
from jaxmal.planning.purchase import Purchase

_DRAWS = 50
_RIVALS = 2
_SECONDS_A_DRAW = 2.0


def shortlist_of(purchase: Purchase, choice: Choice) -> Shortlist:
    """List the choice, the rivals that gain most beyond what their money would elsewhere, and nothing new."""
    knapsack = purchase.knapsack
    costs = knapsack.costs
    gain_of_a_dollar = np.full(len(choice), knapsack.marginal_gain(purchase.budget))
    if purchase.most_per_daly:
        gains, dalys = (np.nansum(values, axis=1) for values in (knapsack.gains, purchase.dalys))
        least_gain = gains / np.maximum(dalys, 1e-9) / purchase.most_per_daly
        gain_of_a_dollar = np.maximum(gain_of_a_dollar, least_gain)
    surplus = np.nan_to_num(knapsack.gains - gain_of_a_dollar[:, None] * costs, nan=-np.inf)
    surplus[(costs > purchase.budget) | ~np.asarray(knapsack.allowed)] = -np.inf
    surplus[np.arange(len(choice)), choice] = np.inf
    best = np.argsort(-surplus, kind="stable")[:, : 1 + _RIVALS]
    best[np.take_along_axis(surplus, best, 1) == -np.inf] = -1
    return np.column_stack([best, np.zeros_like(choice)])


def drawn_choices(
    purchase: Purchase, shortlist: Shortlist, drawn: Drawn, objective: str
) -> Int[np.ndarray, "draws districts"]:
    """Choose the plan in each draw. One in which the rules cannot be met is left out."""
    districts, positions = np.nonzero(shortlist >= 0)
    effort = Effort(purchase.tolerance, _SECONDS_A_DRAW)
    choices = []
    for draw in drawn[:_DRAWS]:
        averted = np.full((*purchase.dalys.shape, len(BURDENS)), np.nan)
        averted[districts, shortlist[districts, positions]] = draw[districts, positions]
        by_burden = dict(zip(BURDENS, np.moveaxis(averted, -1, 0), strict=True))
        knapsack = dataclasses.replace(purchase.knapsack, gains=by_burden[objective])
        in_draw = dataclasses.replace(purchase, knapsack=knapsack, dalys=by_burden["dalys"])
        if solution := in_draw.worthwhile.best(purchase.budget, effort):
            choices.append(solution.choice)
    return np.array(choices, dtype=int).reshape(-1, len(shortlist))


def firmness_and_runner_up(
    choices: Int[np.ndarray, "draws districts"], choice: Choice, names: np.ndarray
) -> tuple[Float[np.ndarray, " districts"], np.ndarray]:
    """Give the share of draws in which each district keeps its option, and its likeliest other."""
    districts = np.arange(len(choice))
    shares = (choices[..., None] == np.arange(len(names))).sum(0) / (len(choices) or np.nan)
    firmness = shares[districts, choice]
    shares[districts, choice] = 0
    return firmness, np.where(shares.max(1) > 0, names[shares.argmax(1)], "").astype(object)
