"""One option for each district within a budget and further limits: a multiple-choice knapsack."""

import contextlib
import ctypes
import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, sparse

from jaxmal.errors import SolveError

#: Option 0 costs and gains nothing. One that is NaN cannot be chosen.
ByOption = Float[np.ndarray, "districts options"]
Allowed = Bool[np.ndarray, "districts options"]
Choice = Int[np.ndarray, " districts"]

#: A problem with no more candidates than this is first given so many nodes to be solved exactly.
_FEW_CANDIDATES = 400
_NODES_FOR_EXACTNESS = 200
#: HiGHS lets a limit be broken by a millionth. After that, the limit is lowered by twice as much.
_MARGIN = 2e-6
_INFEASIBLE = 2


class Limit(NamedTuple):
    """The chosen options may use no more than `most`, plus the budget if it `is_on_the_budget`."""

    use: ByOption
    most: float
    is_on_the_budget: bool = False


class Solution(NamedTuple):
    choice: Choice
    #: No other choice gains more than this share above it.
    gap: float


class Effort(NamedTuple):
    """A search ends once it has proved this gap, or after so many seconds."""

    gap: float = 0.0
    seconds: float = 60.0
    #: Whether to try for the very best, however many candidates there are.
    tries_exactly: bool = False


def total(values: ByOption, choice: Choice) -> float:
    """Sum the chosen options' values, leaving out NaN."""
    return float(np.nansum(values[np.arange(len(choice)), choice]))


@contextlib.contextmanager
def _without_output() -> Iterator[None]:
    """Silence standard output. Some releases of HiGHS print a line from C, whatever their options say."""
    if os.name != "posix":
        yield
        return
    flush = ctypes.CDLL(None).fflush
    standard_output = os.dup(1)
    flush(None)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(standard_output, 1)
        os.close(standard_output)


def _minimise(
    losses: Float[np.ndarray, " variables"],
    constraints: list[optimize.LinearConstraint],
    binaries: int,
    effort: Effort,
) -> optimize.OptimizeResult:
    """Run SciPy's `milp`. The first `binaries` variables are 0 or 1, and the rest 0 or more."""
    is_binary = np.arange(len(losses)) < binaries
    solve = functools.partial(
        optimize.milp,
        # HiGHS stops within an absolute gap of 1e-6, which this scale puts far below rounding.
        1e6 * losses / (abs(losses).max() or 1),
        constraints=constraints,
        integrality=is_binary,
        bounds=optimize.Bounds(0, np.where(is_binary, 1, np.inf)),
    )
    with _without_output():
        if effort.tries_exactly or binaries <= _FEW_CANDIDATES:
            limits = {"node_limit": _NODES_FOR_EXACTNESS, "time_limit": effort.seconds}
            result = solve(options={"mip_rel_gap": 0, **limits})
            if result.status == _INFEASIBLE or (
                result.x is not None and result.mip_gap <= effort.gap
            ):
                return result
        result = solve(options={"mip_rel_gap": effort.gap, "time_limit": effort.seconds})
    if result.x is None and result.status != _INFEASIBLE:
        raise SolveError(f"SciPy's milp found no plan: {result.message}")
    return result


def _undominated(losses: Float[np.ndarray, "criteria options"]) -> Bool[np.ndarray, " options"]:
    """Find the options that no other equals or beats on every criterion. Of equals, the first stays."""
    is_no_worse = (losses[:, :, None] <= losses[:, None, :]).all(0)
    is_earlier = np.triu(np.ones_like(is_no_worse), 1)
    beats = is_no_worse & (is_earlier | ~is_no_worse.T)
    return np.asarray(~beats.any(0))


@dataclasses.dataclass(frozen=True)
class Knapsack:
    """The choice of one of each district's `allowed` options, for the most gain within the limits.

    A district with no option that can be chosen gets option 0, and is in no limit.
    """

    costs: ByOption
    gains: ByOption
    allowed: Allowed | bool = True
    further_limits: tuple[Limit, ...] = ()

    @property
    def _limits(self) -> tuple[Limit, ...]:
        return Limit(self.costs, 0.0, is_on_the_budget=True), *self.further_limits

    @functools.cached_property
    def _candidates(self) -> tuple[Int[np.ndarray, " candidates"], Int[np.ndarray, " candidates"]]:
        """The district and the option of each variable."""
        is_candidate = self.allowed & ~np.isnan(self.costs + self.gains)
        losses = np.stack([-self.gains, *(limit.use for limit in self._limits)], axis=1)
        for row, district_losses in zip(is_candidate, losses, strict=True):
            row[row.copy()] = _undominated(district_losses[:, row])
        districts, options = np.nonzero(is_candidate)
        return districts, options

    def _one_option_each(self, variables: int) -> optimize.LinearConstraint:
        """State that each district takes exactly one of its candidates."""
        districts, _ = self._candidates
        _, rows = np.unique(districts, return_inverse=True)
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return optimize.LinearConstraint(sparse.csr_array(entries, (rows[-1] + 1, variables)), 1, 1)

    def _choice(self, result: optimize.OptimizeResult) -> Choice:
        districts, options = self._candidates
        is_taken = result.x[: len(districts)] > 0.5
        choice = np.zeros(len(self.costs), dtype=int)
        choice[districts[is_taken]] = options[is_taken]
        return choice

    def best(self, budget: float, effort: Effort) -> Solution | None:
        """Find the choice that gains most, or None if none keeps within the limits."""
        gains = self.gains[self._candidates]
        if not gains.size:
            return Solution(np.zeros(len(self.costs), dtype=int), 0.0)
        uses = np.array([limit.use[self._candidates] for limit in self._limits])
        ceilings = np.array(
            [limit.most + budget * limit.is_on_the_budget for limit in self._limits]
        )
        scales = np.maximum(abs(ceilings), 1)
        margins = np.zeros(len(ceilings))
        while True:
            within = optimize.LinearConstraint(
                uses / scales[:, None], ub=ceilings / scales - margins
            )
            constraints = [self._one_option_each(gains.size), within]
            result = _minimise(-gains, constraints, gains.size, effort)
            if result.x is None:
                return None
            is_broken = uses @ (result.x > 0.5) > ceilings + 1e-12 * scales
            if not is_broken.any():
                return Solution(self._choice(result), float(result.mip_gap))
            margins += _MARGIN * is_broken

    def least_budget(self) -> float:
        """Find the least budget with which all limits can be kept. It is infinite if there is none."""
        count = len(self._candidates[0])
        if not count:
            return 0.0
        # The budget is one more variable, in units of the dearest option.
        unit = max(self.costs[self._candidates].max(), 1)
        rows = [
            np.append(limit.use[self._candidates], -unit * limit.is_on_the_budget)
            for limit in self._limits
        ]
        scales = np.maximum(abs(np.array(rows)).max(1), 1)
        ceilings = np.array([limit.most for limit in self._limits])
        within = optimize.LinearConstraint(rows / scales[:, None], ub=ceilings / scales)
        losses = np.append(np.zeros(count), 1)
        constraints = [self._one_option_each(count + 1), within]
        result = _minimise(losses, constraints, count, Effort(gap=1e-4))
        if result.x is None:
            return math.inf
        choice = self._choice(result)
        on_the_budget = [limit for limit in self._limits if limit.is_on_the_budget]
        return max(total(limit.use, choice) - limit.most for limit in on_the_budget)

    def marginal_gain(self, budget: float) -> float:
        """Find what the budget's last dollar gains, if districts could get a share of an option."""
        gains = np.where(self.allowed & ~np.isnan(self.gains + self.costs), self.gains, -np.inf)
        costs = np.nan_to_num(self.costs)
        low, high = -40.0, 40.0
        for _ in range(50):
            middle = (low + high) / 2
            if total(costs, (gains - np.exp(middle) * costs).argmax(1)) > budget:
                low = middle
            else:
                high = middle
        return float(np.exp(high))
