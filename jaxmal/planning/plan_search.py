"""The search for a plan: Adam on an augmented Lagrangian, within the unit box."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxmal.batches.sharing import intervals_before
from jaxmal.core.as_data import as_data
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import WHOLE, Resume, solve_once
from jaxmal.engine.integrate import Progress
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes
from jaxmal.tracing.reach import Reach, reach

#: A point of the unit box, with an entry for each number of each lever: traced, or in NumPy.
Choice = Float[Array, " levers"]
Point = Float[np.ndarray, " levers"]
#: Gives a choice's objective, and by how much it exceeds each constraint.
SmoothProblem = Callable[[Model, Choice], tuple[Float[Array, ""], Float[Array, " constraints"]]]
#: The multipliers of the constraints are updated after each round of Adam's steps.
ROUNDS = 40
STEPS_A_ROUND = 25
_PENALTY = 30.0


@dataclasses.dataclass(frozen=True)
class Lever:
    """A path whose numbers are chosen between two ends."""

    path: str
    lower: Float[np.ndarray, "*patches"]
    upper: Float[np.ndarray, "*patches"]


def lever_values(levers: list[Lever], choice: Choice | Point) -> dict[str, Array | np.ndarray]:
    """Map a point of the unit box to the value of each lever's path."""
    values: dict[str, Array | np.ndarray] = {}
    offset = 0
    for lever in levers:
        share = choice[offset : offset + lever.lower.size].reshape(lever.lower.shape)
        if isinstance(choice, jax.Array):
            values[lever.path] = as_data(lever.lower) + share * as_data(lever.upper - lever.lower)
        else:
            value = lever.lower + share * (lever.upper - lever.lower)
            values[lever.path] = np.minimum(value, lever.upper)
        offset += lever.lower.size
    return values


def _history(
    reaches: tuple[Reach, ...], readout: Outcomes, method: Method, model: Model
) -> tuple[Int[Array, ""], Progress]:
    """Solve the intervals before any lever acts, and return their count and the solver's progress."""
    shared = intervals_before(reaches, readout, method, model).min()
    _, progress = solve_once(model, readout, method, Resume(0, shared))
    return shared, progress


def resumed_run(
    model: Model, levers: list[Lever], readout: Outcomes, method: Method
) -> Callable[[Model, Choice], Arrays]:
    """Build a function that gives a choice's readings, unchecked.

    The years before any lever acts are solved once, here.
    """
    earliest = model.set({lever.path: lever.lower for lever in levers})
    reaches = tuple(reach(model, lever.path) for lever in levers)
    resume = WHOLE
    # Only for a date is the earliest switch sure to be at the lever's lower end.
    if not any(
        lever_reach.from_start
        or (lever_reach.moves_switches and not resolve(model, lever.path).parameter.is_date)
        for lever_reach, lever in zip(reaches, levers, strict=True)
    ):
        forward = dataclasses.replace(method, derivatives="forward", known_lengths=False)
        history = Partial(_history, (reaches, readout, forward))
        shared, progress = jax.device_get(compiled(history, earliest, forward)())
        resume = Resume(int(shared), None, progress)

    def run(model: Model, choice: Choice) -> Arrays:
        earlier = jax.tree.map(as_data, resume.earlier)
        first = resume.first if method.known_lengths else as_data(resume.first)
        planned = model.set(lever_values(levers, choice))
        readings, _ = solve_once(planned, readout, method, Resume(first, None, earlier))
        return readings

    return run


def searcher(
    model: Model,
    problem: SmoothProblem,
    constraints: int,
    method: Method,
    report: Callable[[int], object],
) -> Callable[[Point, jax.Device], Point]:
    """Build a search, from a first choice, for the least objective whose constraints are 0 or less.

    `problem` gives both, each scaled to be about 1.
    """
    learning_rate = optax.exponential_decay(0.04, ROUNDS * STEPS_A_ROUND, decay_rate=0.002)
    optimiser = optax.adam(learning_rate, b1=0.8, b2=0.95)

    def lagrangian(choice: Choice, model: Model, multipliers: Array) -> tuple[Array, Array]:
        objective, excess = problem(model, choice)
        next_multipliers = jnp.maximum(multipliers + _PENALTY * excess, 0.0)
        return objective + jnp.mean(next_multipliers**2) / (2 * _PENALTY), next_multipliers

    def step(
        model: Model, multipliers: Array, carry: tuple[Choice, optax.OptState], _: None
    ) -> tuple[tuple[Choice, optax.OptState], Array]:
        choice, state = carry
        gradient, next_multipliers = jax.grad(lagrangian, has_aux=True)(choice, model, multipliers)
        change, state = optimiser.update(gradient, state)
        return (optax.projections.projection_hypercube(choice + change), state), next_multipliers

    def one_round(
        model: Model, choice: Choice, state: optax.OptState, multipliers: Array
    ) -> tuple[Choice, optax.OptState, Array]:
        (choice, state), next_multipliers = jax.lax.scan(
            functools.partial(step, model, multipliers), (choice, state), length=STEPS_A_ROUND
        )
        return choice, state, next_multipliers[STEPS_A_ROUND // 2 :].mean(0)

    kernel = compiled(one_round, model, method, runs=ROUNDS * STEPS_A_ROUND)

    def search(first: Point, device: jax.Device) -> Point:
        choice = first
        state = optimiser.init(first)
        multipliers = np.zeros(constraints)
        for _ in range(ROUNDS):
            after_round = kernel(choice, state, multipliers, device=device)
            choice, state, multipliers = jax.device_get(after_round)
            report(1)
        return np.asarray(choice)

    return search
