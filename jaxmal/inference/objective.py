"""The loss of a fit over many points at once: its gradient, and its curvature."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.batches.retries import Execution, Layout, map_batch, unpack
from jaxmal.batches.sharing import with_lanes
from jaxmal.core.editing import is_valid
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import Lane, bare, each
from jaxmal.engine.backends.cpu import Kernel, kernel
from jaxmal.engine.check import OK, Checked, solve_checked
from jaxmal.engine.methods import Method
from jaxmal.inference.problem import Problem, Terms
from jaxmal.inference.unknowns import DISPERSION

Points = Float[np.ndarray, "points unknowns"]
Sets = Int[np.ndarray, " points"]
_DIFFERENCE_STEP = 1e-6


def _split(terms: Terms, columns: Float[Array, "columns points"]) -> tuple[Array, Lane]:
    values, data = jnp.split(columns, [len(terms.names)])
    return values, Lane(data.reshape(2, -1, columns.shape[-1]))


def lane_losses(
    terms: Terms, layout: Layout, method: Method, numbers: Array, values: Array, data: Lane
) -> Array:
    """Minus the log-likelihood of each point. A search goes unchecked; its end is checked."""
    models = with_lanes(unpack(layout, numbers), terms.paths, values)
    read = Checked(models, terms.likelihood.readout, method).answer()[0]["values"]

    def loss(model: Any, read: Array, values: Array, data: Array) -> Array:
        return jnp.where(is_valid(model), -terms.at(read, values, data)[1].sum(), jnp.nan)

    return bare(each(loss, models, read, Lane(values), data))


@functools.lru_cache(maxsize=16)
def gradient_kernel(terms: Terms, layout: Layout, method: Method) -> Kernel:
    """Columns are the unknowns, then the data. It reads the loss, then its gradient."""

    def gradients(numbers: Array, columns: Float[Array, "columns points"]) -> tuple[Array, Array]:
        values, data = _split(terms, columns)
        losses, pull = jax.vjp(
            lambda x: lane_losses(terms, layout, method, numbers, x, data), values
        )
        return jnp.concatenate([losses[None], *pull(jnp.ones_like(losses))]), jnp.full(
            losses.shape, OK
        )

    return kernel(gradients, reverses=True)


@functools.lru_cache(maxsize=16)
def _prediction_kernel(terms: Terms, layout: Layout, method: Method) -> Kernel:
    """It reads the status of the error check, the predictions, then their log-likelihoods."""

    def predictions(numbers: Array, columns: Float[Array, "columns points"]) -> tuple[Array, Array]:
        values, data = _split(terms, columns)
        models = with_lanes(unpack(layout, numbers), terms.paths, values)
        read, status = solve_checked(models, terms.likelihood.readout, method)
        expected, log_terms = bare(each(terms.at, read["values"], Lane(values), data, spread=True))
        verdict = jnp.broadcast_to(bare(status), (1, values.shape[1]))
        return jnp.concatenate([verdict, expected, log_terms]), jnp.full(values.shape[1], OK)

    return kernel(predictions)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """On the free scale: the information of data and priors, and the slopes of the predictions."""

    information: Float[np.ndarray, "points unknowns unknowns"]
    slopes: Float[np.ndarray, "points unknowns cells"]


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
        kernels: Any,
        values: Points,
        sets: Sets,
        execution: Execution,
        model: Model | None = None,
    ) -> np.ndarray:
        terms, columns = (
            self.problem.terms,
            np.concatenate([values, self.data[sets].reshape(len(sets), -1)], axis=1),
        )
        return map_batch(
            model or self.problem.model,
            terms.paths,
            columns,
            lambda layout, _: kernels(terms, layout, self.method),
            1,
            execution,
        )[0]

    def gradient(self, free: Points, sets: Sets) -> tuple[Float[np.ndarray, " points"], Points]:
        """The loss, which is infinite where it cannot be had, and its gradient on the free scale."""
        unknowns = self.problem.unknowns
        values, prior = unknowns.natural(free), self.prior(free)
        read = self._map(gradient_kernel, values, sets, self.execution)
        usable = np.isfinite(read).all(1) & np.isfinite(prior[0])
        gradient = np.where(usable[:, None], read[:, 1:], 0) * unknowns.slopes(values) + prior[1]
        return np.where(usable, read[:, 0] + prior[0], np.inf), np.nan_to_num(gradient)

    def predict(
        self, values: Points, sets: Sets, model: Model | None = None
    ) -> tuple[Bool[np.ndarray, " points"], np.ndarray, np.ndarray]:
        """For natural values: whether the error check passes, and each cell's prediction and term."""
        wide = dataclasses.replace(
            self.execution, chunk_size=max(self.execution.chunk_size or 0, 16)
        )
        read = self._map(_prediction_kernel, values, sets, wide, model)
        expected, terms = np.split(read[:, 1:], 2, axis=1)
        return read[:, 0] == OK, expected, terms

    def curvature(self, free: Points, sets: Sets) -> Curvature:
        """Fisher's information, from differences of the predictions in one batch."""
        unknowns, count = self.problem.unknowns, free.shape[1]
        values = unknowns.natural(free)
        # Steps are taken on the natural scale, which stays well-conditioned at a range's end.
        near_centre = unknowns.natural(
            np.clip(free, -3, np.where(np.isfinite(unknowns.ends).all(0), 3, np.inf))
        )
        steps = _DIFFERENCE_STEP * np.abs(unknowns.slopes(near_centre))
        nudged = values[:, None] + np.eye(count + 1, count, -1) * steps[:, None]
        _, expected, terms = self.predict(nudged.reshape(-1, count), np.repeat(sets, count + 1))
        expected, terms = (part.reshape(len(free), count + 1, -1) for part in (expected, terms))
        per_step = (unknowns.slopes(values) / steps)[..., None]
        with np.errstate(all="ignore"):
            slopes, scores = ((part[:, 1:] - part[:, :1]) * per_step for part in (expected, terms))
            likelihood = self.problem.terms.likelihood
            dispersion = values[:, -1:] if likelihood.overdispersed else 0.0
            weights = likelihood.information(expected[:, 0], self.data[sets], dispersion)
            information = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
            if DISPERSION.path in unknowns.names[len(unknowns.paths) :]:
                information[:, -1, -1] = (scores[:, -1] ** 2).sum(1)
        information += self.prior(free)[2][:, None] * np.eye(count)
        return Curvature(np.nan_to_num(information, posinf=0, neginf=0), slopes)
