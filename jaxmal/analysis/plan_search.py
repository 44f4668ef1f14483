"""The search for a plan: Adam on an augmented Lagrangian, within the unit box."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxmal.batches.sharing import onset, reach
from jaxmal.core.model import Model
from jaxmal.engine.backends.cpu import kernel
from jaxmal.engine.check import Checked
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes

Choice = Float[Array, " levers"]
ROUNDS, STEPS_A_ROUND = 40, 25
_PENALTY = 30.0


@dataclasses.dataclass(frozen=True)
class Lever:
    """A path whose numbers are chosen between two ends."""

    path: str
    lower: Float[np.ndarray, "*patches"]
    upper: Float[np.ndarray, "*patches"]


def lever_values(levers: list[Lever], choice: Any) -> dict[str, Any]:
    """The values that a point of the unit box stands for."""
    values, used = {}, 0
    for lever in levers:
        share = choice[used : used + lever.lower.size].reshape(lever.lower.shape)
        spread = lever.lower + share * (lever.upper - lever.lower)
        values[lever.path] = (
            spread if isinstance(choice, jax.Array) else np.minimum(spread, lever.upper)
        )
        used += lever.lower.size
    return values


def resumed_outcomes(
    model: Model, levers: list[Lever], names: tuple[str, ...], method: Method
) -> Callable[[Choice], Float[Array, " names"]]:
    """The outcomes of a choice, with the years before any lever acts solved once, here."""
    earliest = model.set({lever.path: lever.lower for lever in levers})
    reaches = [reach(model, lever.path) for lever in levers]

    def history(model: Model) -> Any:
        march = Checked(model, Outcomes(names), method).marches[0]
        until = jnp.min(jnp.stack([onset(model, how) for how in reaches]))
        return march.part(march.begin(), -jnp.inf, until), march.mesh.steps_before(
            until, march.switches
        )

    progress, steps = jax.device_get(kernel(history)(earliest))

    def outcomes(choice: Choice) -> Float[Array, " names"]:
        checked = Checked(model.set(lever_values(levers, choice)), Outcomes(names), method)
        resumed = jax.tree.map(jnp.asarray, progress) if steps else None
        return checked.read(checked.marches[0].whole(resumed, int(steps)))["values"]

    return outcomes


def searcher(
    problem: Callable[[Choice], tuple[Float[Array, ""], Float[Array, " constraints"]]],
    report: Callable[[int], Any],
) -> Callable[[np.ndarray, Any], np.ndarray]:
    """A search, from a first choice, for the least objective whose constraints are 0 or less.

    `problem` gives both, each scaled to be about 1.
    """
    optimiser = optax.adam(optax.exponential_decay(0.04, ROUNDS * STEPS_A_ROUND, 0.002), 0.8, 0.95)

    def lagrangian(choice: Choice, prices: Array) -> tuple[Array, Array]:
        objective, excess = problem(choice)
        pushed = jnp.maximum(prices + _PENALTY * excess, 0.0)
        return objective + jnp.mean(pushed**2) / (2 * _PENALTY), pushed

    def step(prices: Array, carry: Any, _: None) -> Any:
        choice, state = carry
        gradient, pushed = jax.grad(lagrangian, has_aux=True)(choice, prices)
        change, state = optimiser.update(gradient, state)
        return (optax.projections.projection_hypercube(choice + change), state), pushed

    @functools.partial(kernel, reverses=True)
    def one_round(choice: Choice, state: Any, prices: Array) -> Any:
        moved, pushed = jax.lax.scan(
            functools.partial(step, prices), (choice, state), length=STEPS_A_ROUND
        )
        return *moved, pushed[STEPS_A_ROUND // 2 :].mean(0)

    def search(first: np.ndarray, device: Any) -> np.ndarray:
        carry = first, optimiser.init(first), np.zeros(jax.eval_shape(problem, first)[1].shape)
        for _ in range(ROUNDS):
            carry = jax.device_get(one_round(*carry, device=device))
            report(1)
        return np.asarray(carry[0])

    return search
