"""The loss of a fit over many points at once: its gradient, and its curvature."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.batches.retries import Execution, Readings, map_points
from jaxmal.core.editing import is_valid, with_point
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import OK, solve_once, status_of
from jaxmal.engine.derivatives import Variation, differentiate, large_changes_at
from jaxmal.engine.methods import Method
from jaxmal.inference.problem import Problem, Terms

Points = Float[np.ndarray, "points unknowns"]
Sets = Int[np.ndarray, " points"]


def loss(
    terms: Terms, method: Method, model: Model, values: Array, data: Array
) -> Float[Array, ""]:
    """Minus the log-likelihood. A search goes unchecked; its end is checked."""
    model = with_point(model, terms.paths, values)
    read = solve_once(model, terms.likelihood.readout, method)[0]["values"]
    return jnp.where(
        is_valid(model), -terms.at(read, values, data.reshape(2, -1))[1].sum(), jnp.nan
    )


def loss_gradient(terms: Terms, method: Method, model: Model, row: Array) -> tuple[Array, Array]:
    """`row` holds the unknowns, then the data. It reads the loss, then its gradient."""
    values, data = jnp.split(row, [len(terms.names)])
    found = jax.value_and_grad(loss, argnums=3)(terms, method, model, values, data)
    return jnp.append(*found), jnp.asarray(OK)


def _predictions(terms: Terms, method: Method, model: Model, row: Array) -> tuple[Array, Array]:
    """`row` holds the unknowns, a direction among them, then the data.

    It reads whether the slopes pass their check; then for each cell the prediction, its
    log-likelihood, and the slopes of both in that direction.
    """
    values, direction, data = jnp.split(row, [len(terms.names), 2 * len(terms.names)])

    data = data.reshape(2, -1)
    count = len(terms.paths)

    def model_at(changes: Array) -> Model:
        return with_point(model, terms.paths, values[:count] + changes)

    sizes = large_changes_at(model_at(jnp.zeros(count)), terms.paths)
    readout = terms.likelihood.readout
    found = differentiate(Variation(model_at, sizes), readout, method, [direction[:count]])
    cells, slopes = jax.jvp(
        lambda read, values: jnp.concatenate(terms.at(read, values, data)),
        (found.values, values),
        (found.unchecked, direction),
    )
    is_resolved = found.is_right.all(keepdims=True)
    return jnp.concatenate([is_resolved, cells, slopes]), status_of(found.fault)


@functools.partial(jax.jit, static_argnames="terms")
def _bends(terms: Terms, *point: Array) -> Float[Array, "unknowns unknowns"]:
    """Minus the Hessian of the log-likelihood, if predictions were linear in the free unknowns."""
    expected, slopes, values, stretch, data = point

    def total(change: Array) -> Array:
        own = terms.own(values + stretch * change)
        return terms.likelihood.log_terms(expected + change @ slopes, data, own).sum()

    return -jax.hessian(total)(jnp.zeros_like(values))


@dataclasses.dataclass(frozen=True)
class Curvature:
    """On the free scale: the information of data and priors, and the slopes of the predictions."""

    information: Float[np.ndarray, "points unknowns unknowns"]
    slopes: Float[np.ndarray, "points unknowns cells"]
    #: Whether those slopes pass their error check.
    is_resolved: Bool[np.ndarray, " points"]


class Objective:
    """The loss for several data sets of one design. Each point says which set is its own."""

    def __init__(
        self,
        problem: Problem,
        data: Float[np.ndarray, "sets 2 cells"],
        method: Method,
        execution: Execution,
    ) -> None:
        self.problem, self.data, self.method, self.execution = problem, data, method, execution
        unknowns = problem.unknowns

        def prior(free: Array) -> tuple[Array, Array, Array]:
            # Priors are independent, so one product gives the diagonal of their Hessian.
            (value, slope), (_, bend) = jax.jvp(
                jax.value_and_grad(unknowns.log_prior), (free,), (jnp.ones_like(free),)
            )
            return -value, -slope, jnp.maximum(-bend, 0)

        self._prior = jax.jit(jax.vmap(prior))

    def prior(self, free: Points) -> list[np.ndarray]:
        # Padded to a power of two, so that few shapes are compiled.
        rows = np.resize(free, (max(8, 1 << (len(free) - 1).bit_length()), free.shape[1]))
        if not any(self.problem.unknowns.priors):
            return [np.zeros(len(free)), np.zeros_like(free), np.zeros_like(free)]
        return [np.asarray(part)[: len(free)] for part in self._prior(rows)]

    def _map(
        self,
        function: Any,
        method: Method,
        first: Points,
        sets: Sets,
        execution: Execution,
        model: Model | None = None,
    ) -> Readings:
        columns = np.concatenate([first, self.data[sets].reshape(len(sets), -1)], axis=1)
        task = Partial(function, (self.problem.terms,))
        return map_points(task, model or self.problem.model, (), columns, [method], execution)

    def gradient(self, free: Points, sets: Sets) -> tuple[Float[np.ndarray, " points"], Points]:
        """The loss, which is infinite where it cannot be had, and its gradient on the free scale."""
        unknowns = self.problem.unknowns
        values, prior = unknowns.natural(free), self.prior(free)
        read = self._map(loss_gradient, self.method, values, sets, self.execution)[0]
        usable = np.isfinite(read).all(1) & np.isfinite(prior[0])
        gradient = np.where(usable[:, None], read[:, 1:], 0) * unknowns.slopes(values) + prior[1]
        return np.where(usable, read[:, 0] + prior[0], np.inf), np.nan_to_num(gradient)

    def _along(
        self, values: Points, directions: Points, sets: Sets, model: Model | None = None
    ) -> Readings:
        # Each start has a point for each unknown, and is asked about once a round.
        width = max(self.execution.on_cpu or 0, min(4 * values.shape[1], 16))
        repeats = math.ceil(self.execution.repeats / 4)
        wide = dataclasses.replace(self.execution, on_cpu=width, repeats=repeats)
        forward = dataclasses.replace(self.method, derivatives="forward")
        return self._map(_predictions, forward, np.hstack([values, directions]), sets, wide, model)

    def predict(
        self, values: Points, sets: Sets, model: Model | None = None
    ) -> tuple[Bool[np.ndarray, " points"], np.ndarray, np.ndarray]:
        """For natural values: whether the error check passes, and each cell's prediction and term."""
        read, status = self._along(values, np.zeros_like(values), sets, model)
        expected, terms, *_ = np.split(read[:, 1:], 4, axis=1)
        return status == OK, expected, terms

    def curvature(self, free: Points, sets: Sets) -> Curvature:
        """Fisher's information, from the derivatives of the predictions in one batch."""
        unknowns, count = self.problem.unknowns, free.shape[1]
        values, likelihood = unknowns.natural(free), self.problem.terms.likelihood
        directions = (np.eye(count) * unknowns.slopes(values)[:, None]).reshape(-1, count)
        read = self._along(np.repeat(values, count, axis=0), directions, np.repeat(sets, count))[0]
        read = read.reshape(len(free), count, -1)
        expected, _, slopes, scores = np.split(read[..., 1:], 4, axis=-1)
        terms, data, expected = self.problem.terms, self.data[sets], expected[:, 0]
        with np.errstate(all="ignore"):
            weights = likelihood.information(expected, data, terms.own(values.T[..., None]))
            information = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
            for family, cells in likelihood.parts("negative_binomial", "normal", "lognormal"):
                at, seen = (
                    unknowns.names.index(family.estimated[0][1]),
                    ~np.isnan(data[:, 0, cells]),
                )
                # Each observation tells 2 about the logarithm of a standard deviation.
                each = scores[:, at, cells] ** 2 if family.name == "negative_binomial" else 2 * seen
                information[:, at, at] += each.sum(1)
        information += self.prior(free)[2][:, None] * np.eye(count)
        if (is_own := sum((cells for _, cells in likelihood.parts("own")), np.zeros(1)) > 0).any():
            given = (
                expected,
                slopes,
                values,
                unknowns.slopes(values),
                np.where(is_own, data, np.nan),
            )
            for at, point in enumerate(zip(*given, strict=True)):
                bent, own = (
                    np.nan_to_num(information[at] + _bends(terms, *point)),
                    scores[at][:, is_own],
                )
                # Far from the fit, or for a density with a corner, the scores say more.
                is_sound = np.linalg.eigvalsh(bent).min() > 1e-12 * abs(bent).max()
                information[at] = bent if is_sound else information[at] + own @ own.T
        return Curvature(
            np.nan_to_num(information, posinf=0, neginf=0), slopes, np.asarray(read[..., 0].all(1))
        )
