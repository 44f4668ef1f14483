"""Minimise a loss from many starts at once: an Optax optimiser, then L-BFGS.

L-BFGS works in coordinates that the information matrix has whitened, and starts again as that
changes. Epidemic likelihoods are long, narrow valleys, in which it would otherwise crawl.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from jaxmal.inference.objective import Objective, Points, Sets
from jaxmal.inference.unknowns import REACH

#: A search has converged when a Newton step would gain less log-likelihood than this.
TOLERANCE = 1e-3
#: Rounds are short, since a new information matrix costs about as much as one gradient.
_TRIALS_A_ROUND, _LONGEST_STEP = 4, 2.0
_LBFGS = optax.scale_by_lbfgs(_TRIALS_A_ROUND, scale_init_precond=False)
Flags = Bool[np.ndarray, "points ..."]


def inverse(information: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    """The inverse, in which a direction with no information gets a vast variance, not none."""
    size = np.sqrt(np.maximum(np.diagonal(information, axis1=-2, axis2=-1), 1e-30))
    outer = size[..., None] * size[..., None, :]
    values, vectors = np.linalg.eigh(information / outer)
    return (
        (vectors / np.maximum(values, 1e-12)[..., None, :]) @ np.swapaxes(vectors, -1, -2) / outer
    )


@dataclasses.dataclass
class Searches:
    """Where each search stands. `movable` says which of its unknowns it may change."""

    objective: Objective
    free: Points
    sets: Sets
    movable: Flags

    def __post_init__(self) -> None:
        self.free = np.clip(self.free, -REACH, REACH)
        self.loss, self.gradient = self.objective.gradient(self.free, self.sets)
        self.gain = np.full(len(self.free), np.inf)

    @property
    def converged(self) -> Flags:
        return self.gain < TOLERANCE

    def _keep(self, rows: np.ndarray, free: Points, loss: np.ndarray, gradient: Points) -> None:
        self.free[rows], self.loss[rows], self.gradient[rows] = free, loss, gradient

    def descend(
        self, optimiser: optax.GradientTransformation, steps: int, report: Callable[[int], Any]
    ) -> None:
        """Run any Optax optimiser, and keep the best point that each search passes."""
        optimiser, problem = optax.with_extra_args_support(optimiser), self.objective.problem

        @jax.jit
        @jax.vmap
        def update(free: Any, state: Any, loss: Any, gradient: Any, data: Any) -> Any:
            extra = {
                "value": loss,
                "grad": gradient,
                "value_fn": functools.partial(problem.loss, data=data),
            }
            change, state = optimiser.update(gradient, state, free, **extra)
            return jnp.clip(free + change, -REACH, REACH), state

        free, loss, gradient = self.free.copy(), self.loss.copy(), self.gradient.copy()
        state = jax.jit(jax.vmap(optimiser.init))(free)
        for _ in range(steps):
            free, state = update(free, state, loss, gradient, self.objective.data[self.sets])
            free = np.where(np.isfinite(free), free, self.free)
            loss, gradient = self.objective.gradient(free, self.sets)
            better = loss < self.loss
            self._keep(better, free[better], loss[better], gradient[better])
            lost = ~np.isfinite(loss)
            free[lost], loss[lost], gradient[lost] = (
                self.free[lost],
                self.loss[lost],
                self.gradient[lost],
            )
            report(1)

    def _whitening(self, rows: np.ndarray) -> Float[np.ndarray, "rows n n"]:
        """Note what a Newton step would gain, and give the basis in which to go on."""
        free, gradient = self.free[rows], self.gradient[rows]
        information = self.objective.curvature(free, self.sets[rows]).information
        variance = 1 / np.maximum(np.diagonal(information, axis1=1, axis2=2), 1e-300)
        pressed = self.objective.problem.unknowns.at_edge(free, variance) & (gradient * free < 0)
        moves, identity = self.movable[rows] & ~pressed, np.eye(free.shape[1])
        gradient, both = gradient * moves, moves[:, None] & moves[..., None]
        information = np.where(both, information, identity)
        self.gain[rows] = np.einsum("pi,pij,pj->p", gradient, inverse(information), gradient) / 2
        # Damping by the gradient keeps steps short far from the optimum, and fades near it.
        damping = (
            np.abs(gradient) * np.minimum(1, np.sqrt(self.gain[rows, None])) / _LONGEST_STEP + 1e-9
        )
        values, vectors = np.linalg.eigh(inverse(information + damping[:, None] * identity))
        return vectors * np.sqrt(np.maximum(values, 0))[:, None] * moves[..., None]

    def _round(self, active: Flags, basis: Float[np.ndarray, "points n n"]) -> None:
        """L-BFGS with backtracking. Each call of the kernel tries one step of every search."""
        place, length, active = np.zeros_like(self.free), np.ones(len(self.free)), active.copy()
        state, direction, arrived = _lbfgs_start(place), place, active.copy()
        for _ in range(_TRIALS_A_ROUND):
            slope = np.einsum("pij,pi->pj", basis, self.gradient)
            state, direction = jax.device_get(_lbfgs_step(state, direction, place, slope, arrived))
            move = np.einsum("pij,pj->pi", basis, direction)
            length = np.minimum(length, _LONGEST_STEP / np.maximum(np.abs(move).max(1), 1e-12))
            promised = -length * (direction * slope).sum(1)
            active &= promised > 1e-3 * TOLERANCE
            if not (rows := np.flatnonzero(active)).size:
                return
            trial = np.clip(self.free + length[:, None] * move, -REACH, REACH)[rows]
            loss, gradient = self.objective.gradient(trial, self.sets[rows])
            arrived = np.zeros_like(active)
            arrived[rows] = good = loss < self.loss[rows] - 1e-4 * promised[rows]
            self._keep(rows[good], trial[good], loss[good], gradient[good])
            place = place + (arrived * length)[:, None] * direction
            length = np.where(arrived, 1.0, length / 4)

    def polish(self, rounds: int, rivals: Sets, report: Callable[[int], Any]) -> None:
        """Go on until each search converges, stalls, or cannot catch one with the same `rivals` number."""
        active = np.isfinite(self.loss)
        for done in range(rounds + 1):
            if not (rows := np.flatnonzero(active)).size:
                break
            basis = np.zeros((*self.free.shape, self.free.shape[1]))
            basis[rows] = self._whitening(rows)
            best = np.full(rivals.max() + 1, np.inf)
            np.minimum.at(best, rivals[self.converged], self.loss[self.converged])
            active &= ~self.converged & ~(
                self.loss - 10 * np.minimum(self.gain, 1e300) > best[rivals]
            )
            if done == rounds:
                break
            before = self.loss.copy()
            self._round(active, basis)
            active &= self.loss < before
            report(1)


_lbfgs_start = jax.jit(jax.vmap(_LBFGS.init))


@jax.jit
@jax.vmap
def _lbfgs_step(state: Any, direction: Any, place: Any, slope: Any, arrived: Any) -> Any:
    """A new memory and direction for a search that has moved. Any other is backtracking."""
    uphill, updated = _LBFGS.update(slope, state, place)
    downhill = jnp.where(uphill @ slope > 0, -uphill, -slope)
    return jax.tree.map(
        lambda new, old: jnp.where(arrived, new, old), (updated, downhill), (state, direction)
    )
