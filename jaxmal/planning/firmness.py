"""How firm each district's choice is, given ranges for its prevalence and resistance.

Measures do least at the low end of prevalence and the high end of resistance, and most at the other
two ends. The chosen option and its closest rivals are run at both corners. Then each district is
drawn between its own corners, apart from the others, and the whole plan is chosen again.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import stats

from jaxmal.errors import InputError
from jaxmal.planning.knapsack import ByOption, Choice, best_choice, marginal_gain

RANGES = ("prevalence_low", "prevalence_high", "resistance_low", "resistance_high")
#: Assumed, where a district has no range: a factor on the odds of prevalence, and a step in resistance.
ODDS, STEP = 1.3, 0.15
DRAWS, RIVALS = 50, 2


def corners(table: pd.DataFrame) -> pd.DataFrame:
    """The districts at their least favourable corner, and under them at the most."""
    ends = {}
    for name in {"prevalence", "resistance"} & set(table):
        middle = table[name]
        for end, sign in (("low", -1), ("high", 1)):
            raised = middle * ODDS**sign
            usual = raised / (1 - middle + raised) if name == "prevalence" else middle + sign * STEP
            values = table.get(column := f"{name}_{end}", usual).fillna(usual).clip(0, 1)
            for district in table.index[sign * (values - middle) < 0][:1]:
                raise InputError(f"{district}: {column} is on the wrong side of its {name}.")
            ends[name, (sign > 0) == (name == "prevalence")] = values
    plain = table.drop(columns=list(RANGES), errors="ignore")
    return pd.concat(
        plain.assign(**{name: each for (name, most), each in ends.items() if most == favourable})
        for favourable in (False, True)
    )


def contenders(
    costs: ByOption, gains: ByOption, budget: float, choice: Choice
) -> Bool[np.ndarray, "districts options"]:
    """The choice, nothing new, and the rivals that gain most beyond what their money would elsewhere."""
    rows = np.arange(len(choice))
    surplus = np.nan_to_num(gains - marginal_gain(costs, gains, budget) * costs, nan=-np.inf)
    surplus[costs > budget] = -np.inf
    surplus[rows, choice] = np.inf
    wanted = (np.argsort(np.argsort(-surplus)) <= RIVALS) & (surplus > -np.inf)
    wanted[:, 0] = True
    return wanted


def drawn_choices(
    costs: ByOption, gains: Float[np.ndarray, "3 districts options"], budget: float
) -> np.ndarray:
    """A choice for each draw. `gains` are at the least corner, the estimate and the most."""
    least, middle, most = gains
    # A corner that cannot be reached adds no spread.
    least, most = (np.where(np.isnan(each[:, :1]), middle, each) for each in (least, most))
    draws = 2 * stats.qmc.LatinHypercube(len(costs), rng=0).random(DRAWS)[..., None] - 1
    at_draws = middle + abs(draws) * np.where(draws < 0, least - middle, most - middle)
    return np.array([best_choice(costs, each, budget) for each in at_draws])
