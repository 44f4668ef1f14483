"""Stochastic runs: in each short step, every flow of people is a random count.

Those in a compartment leave by each flow with the chance rate times step, so nobody leaves twice
and the mean follows Euler's method. Births and imports are Poisson counts.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.changes import rates_of_change
from jaxmal.core.editing import is_valid
from jaxmal.core.flows import (
    Arrays,
    Flow,
    add_up,
    aligned_rate,
    crossings,
    route_axis,
    routed,
)
from jaxmal.core.model import Model
from jaxmal.engine.binomial import multinomial, poisson
from jaxmal.engine.check import FAILED, INVALID, OK, integrator_of, saved_run
from jaxmal.engine.integrate import Integrator, Progress
from jaxmal.engine.mesh import Index
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes, Trajectory
from jaxmal.engine.system import Inputs, System, SystemState, Time

Moved = list[tuple[Flow, Float[Array, "..."]]]


def _departures(
    system: System, flows: Sequence[Flow], states: Arrays, step: Array, key: Array
) -> tuple[Arrays, Moved, Bool[Array, ""]]:
    """Draw who leaves each compartment and by which flow, and say if all probabilities were valid."""
    exits = defaultdict(list)
    for number, flow in enumerate(flows):
        chance = aligned_rate(flow, states) * step
        for _, left, _ in crossings(flow, system.axes):
            chance = chance * left
        for source in flow.sources:
            exits[source].append((number, jnp.broadcast_to(chance, system.shape)))
    if not exits:
        return {}, [], jnp.asarray(True)
    # All compartments are drawn together, so that the sampler is compiled once.
    most_exits = max(map(len, exits.values()))
    nobody = jnp.zeros(system.shape)
    by_compartment = []
    for ways_out in exits.values():
        padding = [nobody] * (most_exits - len(ways_out))
        by_compartment.append(jnp.stack([chance for _, chance in ways_out] + padding))
    chances = jnp.stack(by_compartment, axis=1)
    taken = multinomial(key, jnp.stack([states[name] for name in exits]), chances)
    by_flow = defaultdict(list)
    for column, ways_out in enumerate(exits.values()):
        for way, (number, _) in enumerate(ways_out):
            by_flow[number].append(taken[way, column])
    moved = [(flows[number], add_up(counts)) for number, counts in by_flow.items()]
    sound = jnp.all(chances >= -1e-9) & jnp.all(chances.sum(0) <= 1)
    return dict(zip(exits, taken.sum(0), strict=True)), moved, sound


def _arrivals(system: System, moved: Moved, key: Array) -> Moved:
    """Send the people of each flow along its routes. Alike routes are drawn together."""
    axes = system.axes
    counts = []
    for flow, people in moved:
        for at, left, _ in crossings(flow, axes):
            people = jax.lax.index_in_dim(people, int(left.argmax()), at)
        counts.append(people)
    for axis in axes:
        at = route_axis(axes, axis)
        flows_by_shape = defaultdict(list)
        for number, (flow, _) in enumerate(moved):
            shares = (flow.route or {}).get(axis)
            if isinstance(shares, np.ndarray) and np.isin(shares, (0, 1)).all():
                # All go one way, as in ageing, so there is nothing to draw.
                counts[number] = routed(counts[number], shares, at)
            elif shares is not None:
                flows_by_shape[counts[number].shape].append(number)
        for numbers in flows_by_shape.values():
            key, subkey = jax.random.split(key)
            # Axes of the chances: destination, flow, then the strata with the origin at `at`.
            shares = jnp.stack(
                [jnp.asarray((moved[n][0].route or {})[axis], float).T for n in numbers], axis=1
            )
            shares = jnp.expand_dims(
                shares, [2 + other for other in range(len(axes)) if other != at]
            )
            sent = multinomial(subkey, jnp.stack([counts[n] for n in numbers]), shares).sum(2 + at)
            for column, number in enumerate(numbers):
                counts[number] = jnp.moveaxis(sent[:, column], 0, at)
    return [
        (flow, functools.reduce(lambda x, masks: x * masks[2], crossings(flow, axes), people))
        for (flow, _), people in zip(moved, counts, strict=True)
    ]


def random_change(
    system: System, flows: Sequence[Flow], states: Arrays, step: Array, key: Array
) -> tuple[Arrays, Arrays, Bool[Array, ""]]:
    """Draw one step's change in each state and counter. States that are not people take Euler's step."""
    of_people: list[Flow] = []
    others: list[Flow] = []
    for flow in flows:
        moves_people = not {flow.destination, *flow.sources}.isdisjoint(system.compartments)
        (of_people if moves_people else others).append(flow)
    changes, counted = jax.tree.map(
        lambda x: step * x, rates_of_change(others, states, system.axes)
    )
    keys = jax.random.split(key, 3)
    leaving, moved, sound = _departures(system, of_people, states, step, keys[0])
    moved = _arrivals(system, moved, keys[1])
    inflows = [flow for flow in of_people if not flow.sources]
    if inflows:
        means = jnp.stack(
            [jnp.broadcast_to(aligned_rate(f, states) * step, system.shape) for f in inflows]
        )
        moved += zip(inflows, poisson(jax.random.uniform(keys[2], means.shape), means), strict=True)
        sound &= jnp.all(means >= 0)
    for name, people in leaving.items():
        changes[name] -= people
    for flow, people in moved:
        if flow.destination is not None:
            changes[flow.destination] += people
        for counter in flow.counters:
            counted[counter] = counted.get(counter, 0) + people
    return changes, counted, sound


@dataclasses.dataclass(frozen=True)
class Euler(Method):
    """Euler's method, or with a `key` the random counts whose mean it follows."""

    key: Array | None = None
    locates_triggers = False

    def _change(
        self, system: System, flows: Sequence[Flow], states: Arrays, step: Array, seed: Index
    ) -> tuple[Arrays, Arrays, Bool[Array, ""]]:
        if self.key is None:
            changes, counted = jax.tree.map(lambda x: step * x, system.changes(flows, states))
            return changes, counted, jnp.asarray(True)
        key = jax.random.fold_in(self.key, seed)
        changes, counted, is_sound = random_change(system, flows, states, step, key)
        return changes, system.kept(counted), is_sound

    def step(
        self,
        system: System,
        inputs: Inputs,
        span: tuple[Time, Time],
        y: SystemState,
        steps: int | Index,
        seed: Index,
    ) -> tuple[SystemState, Bool[Array, ""]]:
        def bounded(past: Any, t: Time, present: Array) -> Array:
            # Whole people jump, and a parabola through a jump from zero would dip below it.
            return jnp.maximum(past(t, present), jnp.minimum(past.least, present))

        pasts = {name: functools.partial(bounded, past) for name, past in inputs.pasts.items()}
        length = jnp.maximum(span[1] - span[0], 0)
        flows = system.flows(inputs._replace(pasts=pasts), span[0] + length / 2, y[0])
        *added, is_sound = self._change(system, flows, y[0], length, 2 * seed)
        lagged = system.lagged(y[0], inputs.pieces, span[0] + length / 2)
        integrals = {name: length * value for name, value in lagged.items()}
        states, *others = jax.tree.map(jnp.add, y, (*added, integrals))
        stiff = self.stiff_parabolas(system, inputs, span, y[0])
        states |= {
            name: parabola.closing.astype(states[name].dtype) for name, parabola in stiff.items()
        }
        return (states, *others), is_sound

    def transferred(
        self, system: System, flows: Sequence[Flow], states: Arrays, seed: Index
    ) -> tuple[Arrays, Arrays]:
        return self._change(system, flows, states, jnp.ones(()), 2 * seed + 1)[:2]


def _whole_people(system: System, states: Arrays, key: Array) -> Arrays:
    """Round at random, without bias, and so that a whole number of people stays that number."""
    people = jnp.stack([states[name] for name in system.compartments], axis=-1)
    offset = jax.random.uniform(key, minval=1e-6, maxval=1 - 1e-6)
    running = jnp.floor(jnp.cumsum(jnp.maximum(people, 0).ravel()) + offset)
    whole = jnp.diff(running, prepend=0).reshape(people.shape)
    return states | {name: whole[..., at] for at, name in enumerate(system.compartments)}


def replicate(
    trajectory: Trajectory,
    outcomes: Outcomes,
    since: float,
    method: Method,
    model: Model,
    key: Array | None = None,
) -> tuple[Arrays, Int[Array, ""]]:
    """Draw a run that follows the ODE until `since`, a saved time. Its outcomes are under ``""``.

    With no `key`, it is the mean that runs follow in a large population.
    """
    deterministic = integrator_of(model, trajectory, method)
    system = deterministic.system
    mesh = deterministic.mesh
    rounding_key, stepping_key = (None, None) if key is None else jax.random.split(key)

    def rounded(states: Arrays) -> Arrays:
        return states if rounding_key is None else _whole_people(system, states, rounding_key)

    first = 0
    progress = deterministic.start(rounded(system.initial))
    if since > model.start:
        first = mesh.intervals_before(jnp.asarray(since))  # type: ignore[assignment]
        state, saved = deterministic.advance(
            deterministic.start(), 0, (first + deterministic.firings) * deterministic.steps, first
        )
        progress = Progress(state._replace(states=rounded(state.states)), saved)
    size = deterministic.intervals
    euler = Integrator(system, mesh, Euler(**vars(method), key=stepping_key), deterministic.steps)
    progress = euler.advance(progress, first * euler.steps, (size - first) * euler.steps, size)
    run = saved_run(model, mesh, progress)
    is_finite = jnp.stack([jnp.isfinite(state).all() for state in run.states.values()]).all()
    status = jnp.where(
        is_valid(model), jnp.where(progress.state.is_sound & is_finite, OK, FAILED), INVALID
    )
    return {**trajectory.read(run), "": outcomes.read(run)["values"]}, status
