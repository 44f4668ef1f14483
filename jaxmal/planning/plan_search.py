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

from jaxmal.batches.sharing import intervals_before
from jaxmal.core.as_data import as_data
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import WHOLE, Resume, solve_once
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes
from jaxmal.tracing.reach import Reach, reach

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
        if isinstance(choice, jax.Array):
            values[lever.path] = as_data(lever.lower) + share * as_data(lever.upper - lever.lower)
        else:
            spread = lever.lower + share * (lever.upper - lever.lower)
            values[lever.path] = np.minimum(spread, lever.upper)
        used += lever.lower.size
    return values


def _history(reaches: tuple[Reach, ...], readout: Outcomes, method: Method, model: Model) -> Any:
    shared = intervals_before(reaches, readout, method, model).min()
    return shared, solve_once(model, readout, method, Resume(0, shared))[1]


def resumed_run(
    model: Model, levers: list[Lever], readout: Outcomes, method: Method
) -> Callable[[Model, Choice], Arrays]:
    """The readings of a choice, unchecked, with the years before any lever acts solved once, here."""
    earliest = model.set({lever.path: lever.lower for lever in levers})
    reaches, resume = tuple(reach(model, lever.path) for lever in levers), WHOLE
    # Only for a date is the earliest switch sure to be at the lever's lower end.
    if not any(
        how.from_start or (how.moves_switches and not resolve(model, lever.path).parameter.is_date)
        for how, lever in zip(reaches, levers, strict=True)
    ):
        forward = dataclasses.replace(method, derivatives="forward", known_lengths=False)
        history = Partial(_history, (reaches, readout, forward))
        shared, progress = jax.device_get(compiled(history, earliest, forward)())
        resume = Resume(int(shared), None, progress)

    def run(model: Model, choice: Choice) -> Arrays:
        earlier = jax.tree.map(as_data, resume.earlier)
        first = resume.first if method.known_lengths else as_data(resume.first)
        planned = model.set(lever_values(levers, choice))
        return solve_once(planned, readout, method, Resume(first, None, earlier))[0]

    return run


def searcher(
    model: Model,
    problem: Callable[[Model, Choice], tuple[Float[Array, ""], Float[Array, " constraints"]]],
    constraints: int,
    method: Method,
    report: Callable[[int], Any],
) -> Callable[[np.ndarray, Any], np.ndarray]:
    """A search, from a first choice, for the least objective whose constraints are 0 or less.

    `problem` gives both, each scaled to be about 1.
    """
    optimiser = optax.adam(optax.exponential_decay(0.04, ROUNDS * STEPS_A_ROUND, 0.002), 0.8, 0.95)

    def lagrangian(choice: Choice, model: Model, prices: Array) -> tuple[Array, Array]:
        objective, excess = problem(model, choice)
        pushed = jnp.maximum(prices + _PENALTY * excess, 0.0)
        return objective + jnp.mean(pushed**2) / (2 * _PENALTY), pushed

    def step(model: Model, prices: Array, carry: Any, _: None) -> Any:
        choice, state = carry
        gradient, pushed = jax.grad(lagrangian, has_aux=True)(choice, model, prices)
        change, state = optimiser.update(gradient, state)
        return (optax.projections.projection_hypercube(choice + change), state), pushed

    def one_round(model: Model, choice: Choice, state: Any, prices: Array) -> Any:
        moved, pushed = jax.lax.scan(
            functools.partial(step, model, prices), (choice, state), length=STEPS_A_ROUND
        )
        return *moved, pushed[STEPS_A_ROUND // 2 :].mean(0)

    kernel = compiled(one_round, model, method, runs=ROUNDS * STEPS_A_ROUND)

    def search(first: np.ndarray, device: Any) -> np.ndarray:
        carry = first, optimiser.init(first), np.zeros(constraints)
        for _ in range(ROUNDS):
            carry = jax.device_get(kernel(*carry, device=device))
            report(1)
        return np.asarray(carry[0])

    return search
