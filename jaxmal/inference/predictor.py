"""A problem's model, solved at many points as one batch: its readings, and their Jacobians."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.batches.retries import Execution, Readings, map_points
from jaxmal.core.derived import state_size
from jaxmal.core.editing import in_float64, with_point
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import INVALID, OK, status_of
from jaxmal.engine.derivatives import Derivative, Variation, differentiate, large_changes_at
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.inference.observations import Observed
from jaxmal.inference.problem import Positions, Prediction, Problem
from jaxmal.inference.spare_knots import Lengthened, lengthened

#: The most derivatives that share one solve.
_MOST_DIRECTIONS = 160
#: About how many rounds a search takes.
_ROUNDS = 10
#: About how many points a check of its posterior solves.
_CHECKED_POINTS = 2000


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a problem that its kernels depend on. The data and the likelihood are no part of it."""

    readout: Observed
    parameters: tuple[str, ...]
    knots: tuple[str, ...]

    def variation(self, model: Model, values: Float[Array, " paths"]) -> Variation:
        paths = (*self.parameters, *self.knots)
        of_parameters = large_changes_at(with_point(model, paths, values), self.parameters)
        of_knots = jnp.maximum(abs(values[len(self.parameters) :]), 0.1)
        sizes = jnp.concatenate([of_parameters, of_knots])
        return Variation(lambda changes: with_point(model, paths, values + changes), sizes)


def readings_at(layout: Layout, method: Method, model: Model, row: Array) -> tuple[Array, Array]:
    """Solve at one row of values, for the readings and a status."""
    solved = differentiate(layout.variation(model, row), layout.readout, method)
    return solved.values, status_of(solved.fault)


def derivatives_at(
    layout: Layout, ranks: tuple[int, ...], count: int, method: Method, model: Model, row: Array
) -> tuple[Array, Array]:
    """Pack whether the derivatives pass their check, the readings, and the derivatives by `count` paths.

    `row` holds the values, and then the rank of the first of those paths.
    """
    variation = layout.variation(model, row[:-1])
    directions = 1.0 * (np.array(ranks)[None] == row[-1] + np.arange(count)[:, None])
    solved = jax.vmap(
        lambda direction: differentiate(variation, layout.readout, method, [direction]),
        out_axes=Derivative(None, None, 0, 0),  # type: ignore[arg-type]
    )(directions)
    parts = solved.is_right.all()[None], solved.values, solved.unchecked.ravel()
    return jnp.concatenate(parts), status_of(solved.fault)


def methods_for(problem: Problem) -> list[Method]:
    return list(fallback_methods(in_float64(problem.model), derivatives="forward"))


@dataclasses.dataclass(frozen=True)
class Predictor:
    """A solver of a problem's points. It keeps to one method, so that a search sees a smooth loss."""

    problem: Problem
    method: Method
    devices: Sequence[jax.Device] | int | None = None
    #: How many points' Jacobians fill a batch on a CPU, where there are knots and one place.
    searches_together: int = 8

    @functools.cached_property
    def _lengthened(self) -> Lengthened:
        return lengthened(self.problem)

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self.problem.readout, self.problem.unknowns.paths, self._lengthened.knots)

    @property
    def work(self) -> float:
        """Estimate the cost of one checked solve, in steps times numbers of the state."""
        model = self.problem.model
        # An adaptive method takes steps of its own within each of ours.
        steps = self.method.steps_in_a_run(model) * (1 if self.method.solver == "fixed" else 50)
        return steps * max(state_size(model), 4)

    def _solve(self, points: Positions, methods: Sequence[Method]) -> Readings:
        task = Partial(readings_at, (self._layout,))
        repeats = math.ceil(_CHECKED_POINTS / len(points))
        width = 64 if state_size(self.problem.model) <= 64 else 16
        execution = Execution(devices=self.devices, on_cpu=width, repeats=repeats)
        rows = self._lengthened.rows(self.problem.values(points))
        cells, status = map_points(task, self._lengthened.model, (), rows, methods, execution)
        return cells[:, self.problem.cells], status

    def readings(self, points: Positions) -> Float[np.ndarray, "points rows"]:
        """Return unchecked readings, with NaN where a point breaks the model's constraints."""
        readings, status = self._solve(points, [self.method])
        return np.where(status[:, None] == INVALID, np.nan, readings)

    def checked_readings(self, points: Positions) -> Readings:
        """Return readings and statuses. A failed check gets more steps, and NaN if it still fails."""
        methods = methods_for(self.problem)
        later = methods[methods.index(self.method) :]
        readings, status = self._solve(points, [m for m in later if m.solver == self.method.solver])
        return np.where(status[:, None] == OK, readings, np.nan), status

    def predictions(self, points: Positions) -> list[Prediction]:
        """Compute readings and forward derivatives. A point takes a batch row per block of directions."""
        problem = self.problem
        ranks = self._lengthened.ranks
        directions = int((ranks >= 0).sum())
        # A few parameters each get a row, which fills the vector units. Many knots share their solve.
        blocks = math.ceil(directions / _MOST_DIRECTIONS) if len(problem.effects) else directions
        blocks = max(blocks, 1)
        count = max(math.ceil(directions / blocks), 1)
        task = Partial(derivatives_at, (self._layout, tuple(ranks.tolist()), count))
        first_ranks = np.tile(count * np.arange(blocks), len(points))
        values = self._lengthened.rows(problem.values(points))
        rows = np.column_stack([np.repeat(values, blocks, axis=0), first_ranks])
        together = self.searches_together if len(problem.model.patches) <= 1 else 1
        width = min(4 * blocks, 16) if count == 1 else together
        execution = Execution(devices=self.devices, on_cpu=width, repeats=_ROUNDS)
        outputs, status = map_points(
            task, self._lengthened.model, (), rows, [self.method], execution, solves=count
        )
        is_resolved = outputs[:, 0].reshape(len(points), blocks).min(1) == 1
        cells = outputs[:, 1:].reshape(len(points), blocks, count + 1, -1)[..., problem.cells]
        wanted = ranks[self._lengthened.columns[problem.differentiated]]
        jacobians = cells[:, :, 1:].reshape(len(points), blocks * count, -1)[:, wanted]
        status = status[::blocks]
        readings = np.where(status[:, None] == INVALID, np.nan, cells[:, 0, 0])
        return [
            Prediction(readings[at], jacobians[at].T, status[at] == OK, is_resolved[at])
            for at in range(len(points))
        ]
