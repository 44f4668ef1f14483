"""What `optimise` solves: the cost and outcomes of a choice, and whether it is allowed."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmal.batches.gradients import batch_slopes
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.as_data import as_data
from jaxmal.core.equations import dotted
from jaxmal.core.model import Model
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import solve_surely
from jaxmal.planning.costing import Costing, OutcomesAndCounts, campaigns_end
from jaxmal.planning.plan_search import (
    Choice,
    Lever,
    Point,
    SmoothProblem,
    lever_values,
    resumed_run,
)

_BISECTIONS = 16


@dataclasses.dataclass(frozen=True)
class Assurance:
    """The share of a fit's `draws` that have to meet the level."""

    probability: float
    draws: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class PlanProblem:
    """The least cost that keeps the outcomes `names` below `levels`, or their least sum for a `budget`.

    A choice is a point of the unit box: the coverages first, then any start times.
    """

    model: Model
    levers: list[Lever]
    names: tuple[str, ...]
    costing: Costing
    #: One for each of `names`, unless there is a budget.
    levels: Float[np.ndarray, " names"] | None
    budget: float | None
    assurance: Assurance | None = None
    #: The readings of each choice that has been solved.
    runs: dict[bytes, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def readout(self) -> OutcomesAndCounts:
        until = campaigns_end(self.model, self.levers)
        return OutcomesAndCounts(self.names, tuple(self.costing.prices), until)

    @property
    def is_coverage(self) -> np.ndarray:
        """Which entries of a choice are coverages."""
        return np.arange(sum(lever.lower.size for lever in self.levers)) < self.levers[0].lower.size

    def planned(self, choice: Point) -> Model:
        return self.model.set(lever_values(self.levers, choice))

    def _coverage(self, choice: Choice | Point) -> Array | np.ndarray:
        return lever_values(self.levers, choice)[self.levers[0].path]

    def _readings(self, choice: Point) -> dict[str, np.ndarray]:
        """Solve a choice with its error checked, unless that has been done."""
        key = choice.tobytes()
        if key not in self.runs:
            self.runs[key] = solve_surely(self.planned(choice), self.readout)
        return self.runs[key]

    def costs(self, choice: Point) -> Array | np.ndarray:
        """Give the cost in each patch, or in all if one coverage is chosen."""
        return self.costing(self._coverage(choice), self._readings(choice))

    def cost(self, choice: Point) -> float:
        return float(self.costs(choice).sum())

    def outcomes(self, choice: Point) -> Float[np.ndarray, " names"]:
        return self._readings(choice)["values"]

    def is_allowed(self, choice: Point) -> bool:
        """Check a choice against the budget or the levels, with a margin for the solver's error."""
        if self.budget is not None:
            return self.cost(choice) <= self.budget
        if self.assurance is not None:
            draws = self.assurance.draws
            outcomes, _ = solve_batch(
                self.planned(choice), tuple(draws), draws.to_numpy(), Outcomes(self.names)
            )
            return bool(self._meets(outcomes).mean() >= self.assurance.probability)
        return bool(self._meets(self.outcomes(choice)))

    def _meets(self, outcomes: Float[np.ndarray, "*draws names"]) -> np.ndarray:
        return (outcomes * (1 + 2 * self.model.solver_tolerance) < self.levels).all(-1)

    def merit(self, choice: Point) -> float:
        """Give what is to be least: the cost, or under a budget the sum of the outcomes."""
        return self.cost(choice) if self.budget is None else float(self.outcomes(choice).sum())

    def at_coverage(self, choice: Point, share: float) -> Point:
        """Put every coverage at `share` of its interval, and keep the start times."""
        return np.where(self.is_coverage, share, choice)

    def repaired(self, choice: Point) -> Point | None:
        """Find the nearest allowed choice towards full coverage, or towards none under a budget."""
        if self.is_allowed(choice):
            return choice
        safest = self.at_coverage(choice, 1.0 if self.budget is None else 0.0)
        # Patches that the search left untreated stay so, if the others can make up for them.
        for goal in (np.where(choice > 0, safest, choice), safest):
            if self.is_allowed(goal):
                return self._first_allowed_between(choice, goal)
        return None

    def _first_allowed_between(self, choice: Point, goal: Point) -> Point:
        """Bisect the line from a `choice` that is not allowed to a `goal` that is."""
        short, enough = 0.0, 1.0
        for _ in range(_BISECTIONS):
            half = (short + enough) / 2
            if self.is_allowed(choice + half * (goal - choice)):
                enough = half
            else:
                short = half
        return choice + enough * (goal - choice)

    def is_resolved(self, choice: Point, method: Method) -> bool:
        """Say whether the outcomes and their derivatives by the levers pass their checks by `method`."""
        paths = [
            dotted(lever.path, [self.model.patches] * lever.lower.ndim) for lever in self.levers
        ]
        flat_paths = tuple(itertools.chain(*paths))
        forward = dataclasses.replace(method, derivatives="forward")
        slopes = batch_slopes(self.planned(choice), self.readout, flat_paths, [forward])[1]
        return not np.isnan(slopes).any()

    def smooth(self, first: Point, method: Method) -> SmoothProblem:
        """Build the objective and constraints that gradients work on, each scaled to be about 1."""
        full_coverage = self.at_coverage(first, 1.0)
        run = resumed_run(self.model, self.levers, self.readout, method)
        full_cost = self.cost(full_coverage)
        merit_range = max(
            abs(self.merit(self.at_coverage(first, 0.0)) - self.merit(full_coverage)), 1e-12
        )

        def problem(model: Model, choice: Choice) -> tuple[Array, Array]:
            # As data, so that the kernel serves the same question with other values.
            costing = jax.tree.map(as_data, self.costing)
            readings = run(model, choice)
            cost = costing(self._coverage(choice), readings).sum()
            outcomes = readings["values"]
            if self.levels is None:
                assert self.budget is not None
                excess = (cost - as_data(self.budget)) / as_data(full_cost + 1e-12)
                return outcomes.sum() / as_data(merit_range), excess[None]
            aim = as_data(self.levels / (1 + 3 * model.solver_tolerance))
            return cost / as_data(merit_range), jnp.log(jnp.maximum(outcomes / aim, 1e-9))

        return problem
