"""One option for each district within a budget: the multiple-choice knapsack, solved exactly."""

import ctypes
import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, sparse

from jaxmal.errors import SolveError

#: Option 0 costs and gains nothing. One that is NaN cannot be chosen.
ByOption = Float[np.ndarray, "districts options"]
Choice = Int[np.ndarray, " districts"]


def undominated(costs: ByOption, gains: ByOption) -> Bool[np.ndarray, "districts options"]:
    """The options that gain more than every cheaper one."""
    gains = np.where(np.isnan(gains + costs), -np.inf, gains)
    order = np.lexsort((-gains, costs))
    best = np.maximum.accumulate(np.take_along_axis(gains, order, 1), axis=1)
    rises = best > np.column_stack([np.full(len(best), -np.inf), best[:, :-1]])
    return np.take_along_axis(rises, np.argsort(order), 1)


def total(values: ByOption, choice: Choice) -> float:
    return float(np.nansum(values[np.arange(len(choice)), choice]))


def _quiet_milp(*arguments: Any, **options: Any) -> Any:
    """Some releases of HiGHS print a line for debugging, from C and whatever its options say."""
    if os.name != "posix":
        return optimize.milp(*arguments, **options)
    flush, kept = ctypes.CDLL(None).fflush, os.dup(1)
    flush(None)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        return optimize.milp(*arguments, **options)
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)


def best_choice(costs: ByOption, gains: ByOption, budget: float) -> Choice:
    """The choice that gains most. It spends nothing on what gains nothing."""
    choice = np.zeros(len(costs), dtype=int)
    districts, options = np.nonzero(undominated(costs, gains) & (costs <= budget) & (gains > 0))
    if not districts.size:
        return choice
    price, gain = costs[districts, options], gains[districts, options]
    at_most_one = sparse.csr_array((np.ones(price.size), (districts, np.arange(price.size))))
    limits = [
        optimize.LinearConstraint(at_most_one, ub=1),
        optimize.LinearConstraint(price / (budget or 1), ub=1),
    ]
    while True:
        found = _quiet_milp(
            # HiGHS stops within an absolute gap of 1e-6, which this scale puts far below rounding.
            -1e6 * gain / gain.max(),
            constraints=limits,
            integrality=1,
            bounds=optimize.Bounds(0, 1),
            options={"mip_rel_gap": 0},
        )
        if not found.success:
            raise SolveError(f"SciPy's milp found no plan: {found.message}")
        taken = found.x > 0.5
        if price[taken].sum() <= budget * (1 + 1e-12):
            choice[districts[taken]] = options[taken]
            return choice
        # It lets a constraint be broken by a millionth, so such a plan is ruled out.
        limits.append(optimize.LinearConstraint(1.0 * taken, ub=taken.sum() - 1))


def marginal_gain(costs: ByOption, gains: ByOption, budget: float) -> float:
    """What the budget's last dollar gains, if districts could get a share of an option."""
    rows, gains = np.arange(len(costs)), np.where(np.isnan(gains + costs), -np.inf, gains)
    costs, low, high = np.nan_to_num(costs), -40.0, 40.0
    for _ in range(50):
        middle = (low + high) / 2
        spent = costs[rows, (gains - np.exp(middle) * costs).argmax(1)].sum()
        low, high = (middle, high) if spent > budget else (low, middle)
    return float(np.exp(high))
