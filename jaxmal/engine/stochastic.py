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
from jaxtyping import Array, Bool, Float

from jaxmal.batches.retries import Layout, stack_rows, unpack
from jaxmal.batches.sharing import with_lanes
from jaxmal.core.editing import is_valid
from jaxmal.core.flows import (
    Arrays,
    Flow,
    add_up,
    aligned_rate,
    crossings,
    rates_of_change,
    route_axis,
)
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import Lane, bare, each
from jaxmal.engine.backends.cpu import Kernel
from jaxmal.engine.binomial import multinomial, poisson
from jaxmal.engine.check import FAILED, INVALID, OK
from jaxmal.engine.history import Echo, Ring
from jaxmal.engine.integrate import March, Progress, Setup
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes, Trajectory

Moved = list[tuple[Flow, Float[Array, "..."]]]


def _departures(
    model: Model, flows: Sequence[Flow], states: Arrays, step: Array, key: Array
) -> tuple[Arrays, Moved, Bool[Array, ""]]:
    """Who leaves each compartment, who takes each flow, and whether all chances were chances."""
    exits = defaultdict(list)
    for number, flow in enumerate(flows):
        chance = aligned_rate(flow, states) * step
        for _, left, _ in crossings(flow, model.axes()):
            chance = chance * left
        for source in flow.sources:
            exits[source].append((number, jnp.broadcast_to(chance, model.shape)))
    if not exits:
        return {}, [], jnp.asarray(True)
    # All compartments are drawn together, so that the sampler is compiled once.
    ways, nobody = max(map(len, exits.values())), jnp.zeros(model.shape)
    chances = jnp.stack(
        [jnp.stack([c for _, c in own] + [nobody] * (ways - len(own))) for own in exits.values()],
        axis=1,
    )
    taken = multinomial(key, jnp.stack([states[name] for name in exits]), chances)
    by_flow = defaultdict(list)
    for column, own in enumerate(exits.values()):
        for way, (number, _) in enumerate(own):
            by_flow[number].append(taken[way, column])
    moved = [(flows[number], add_up(counts)) for number, counts in by_flow.items()]
    sound = jnp.all(chances >= -1e-9) & jnp.all(chances.sum(0) <= 1)
    return dict(zip(exits, taken.sum(0), strict=True)), moved, sound


def _arrivals(model: Model, moved: Moved, key: Array) -> Moved:
    """Send the people of each flow along its routes. Alike routes are drawn together."""
    axes, counts = model.axes(), []
    for flow, people in moved:
        for at, left, _ in crossings(flow, axes):
            people = jax.lax.index_in_dim(people, int(left.argmax()), at)
        counts.append(people)
    for axis in axes:
        at, alike = route_axis(axes, axis), defaultdict(list)
        for number, (flow, _) in enumerate(moved):
            if axis in (flow.route or {}):
                alike[counts[number].shape].append(number)
        for numbers in alike.values():
            key, own = jax.random.split(key)
            # Axes of the chances: destination, flow, then the strata with the origin at `at`.
            shares = jnp.stack(
                [jnp.asarray((moved[n][0].route or {})[axis], float).T for n in numbers], axis=1
            )
            shares = jnp.expand_dims(
                shares, [2 + other for other in range(len(axes)) if other != at]
            )
            sent = multinomial(own, jnp.stack([counts[n] for n in numbers]), shares).sum(2 + at)
            for column, number in enumerate(numbers):
                counts[number] = jnp.moveaxis(sent[:, column], 0, at)
    return [
        (flow, functools.reduce(lambda x, masks: x * masks[2], crossings(flow, axes), people))
        for (flow, _), people in zip(moved, counts, strict=True)
    ]


def random_change(
    model: Model, flows: Sequence[Flow], states: Arrays, step: Array, key: Array
) -> tuple[Arrays, Arrays, Bool[Array, ""]]:
    """The change in each state and counter over one step. States that are not people take Euler's."""
    of_people: list[Flow] = []
    others: list[Flow] = []
    for flow in flows:
        moves_people = (flow.destination or flow.sources[0]) in model.compartments
        (of_people if moves_people else others).append(flow)
    changes, counted = jax.tree.map(
        lambda x: step * x, rates_of_change(others, states, model.axes())
    )
    keys = jax.random.split(key, 3)
    leaving, moved, sound = _departures(model, of_people, states, step, keys[0])
    moved = _arrivals(model, moved, keys[1])
    if inflows := [flow for flow in of_people if not flow.sources]:
        means = jnp.stack(
            [jnp.broadcast_to(aligned_rate(f, states) * step, model.shape) for f in inflows]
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


class EulerMarch(March):
    """Euler's method, or with `keys` the random counts whose mean it follows."""

    keys: Any = None

    def recall(self, ring: Ring, echo: Echo, t: Float[Array, ""], present: Array) -> Array:
        # Whole people jump, and a parabola through a jump from zero would dip below it.
        least = jnp.minimum(jnp.minimum(ring.closing, ring.mean).min(0), present)
        return jnp.maximum(echo(t, present), least)

    def cross(self, setup: Setup, rings: dict[str, Ring], y: Any, reversible: bool) -> Any:
        def at_point(model: Model, setup: Setup, rings: dict[str, Ring], y: Any, key: Any) -> Any:
            stride = setup.stride
            step = stride.finish - stride.begin
            flows, present = self.flows(model, setup, rings, stride.begin + step / 2, y[0])
            if key is None:
                slopes = rates_of_change(flows, y[0], model.axes())
                (changes, counted), sound = (
                    jax.tree.map(lambda x: step * x, slopes),
                    jnp.asarray(True),
                )
            else:
                key = jax.random.fold_in(
                    jax.random.wrap_key_data(key), stride.cell + stride.passed.sum()
                )
                changes, counted, sound = random_change(model, flows, y[0], step, key)
            added = (
                changes,
                {name: counted[name] for name in y[1]},
                {k: step * v for k, v in present.items()},
            )
            return jax.tree.map(jnp.add, y, added), sound

        return each(at_point, self.model, setup, rings, y, self.keys, spread=True)


def _whole_people(model: Model, progress: Progress, key: Array, from_start: bool) -> Progress:
    """Round at random, without bias, and so that a whole number of people stays that number."""
    people = jnp.stack([progress.states[name] for name in model.compartments], axis=-1)
    offset = jax.random.uniform(jax.random.wrap_key_data(key), minval=1e-6, maxval=1 - 1e-6)
    running = jnp.floor(jnp.cumsum(jnp.maximum(people, 0).ravel()) + offset)
    whole = jnp.diff(running, prepend=0).reshape(people.shape)
    states = progress.states | {name: whole[..., at] for at, name in enumerate(model.compartments)}
    saved = progress.saved
    if from_start:
        saved = (
            {name: jnp.broadcast_to(states[name], rows.shape) for name, rows in saved[0].items()},
            saved[1],
        )
    return dataclasses.replace(progress, states=states, saved=saved)


@dataclasses.dataclass(frozen=True)
class Replicates:
    """What to keep of each run, and when chance begins. Until then it follows the ODE."""

    trajectory: Trajectory
    since: float

    def solve(self, models: Model, method: Method, keys: Any, fuse: Any) -> tuple[Arrays, Array]:
        arguments = (
            np.array(self.trajectory.times),
            self.trajectory.counted,
            method,
            2 * method.refinement,
        )

        def smooth(models: Model) -> Progress:
            march = March(models, *arguments)
            return march.part(march.begin(), -jnp.inf, self.since)

        march, from_start = EulerMarch(models, *arguments), self.since <= models.start
        march.keys = keys
        progress = march.begin() if from_start else fuse(smooth)(models)
        if keys is not None:
            progress = each(
                functools.partial(_whole_people, from_start=from_start),
                models,
                progress,
                keys,
                spread=True,
            )
        progress = march.part(progress, -jnp.inf if from_start else self.since, jnp.inf)

        def read(model: Model, progress: Progress) -> tuple[Arrays, Array]:
            run = march.run(model, progress)
            values = self.trajectory.read(run)
            finite = jnp.stack([jnp.isfinite(state).all() for state in run.states.values()]).all()
            status = jnp.where(
                is_valid(model), jnp.where(progress.succeeded & finite, OK, FAILED), INVALID
            )
            outcomes = Outcomes(tuple(model.outcome_names())).read(run)["values"]
            return {**values, "": outcomes}, status

        return each(read, models, progress, spread=True)


@functools.lru_cache(maxsize=16)
def mean_kernel(replicates: Replicates, method: Method) -> Kernel:
    return Kernel(lambda fuse: lambda model: replicates.solve(model, method, None, fuse))


@functools.lru_cache(maxsize=16)
def replicate_kernel(
    paths: tuple[str, ...], replicates: Replicates, layout: Layout, method: Method
) -> Kernel:
    """Columns are `paths`, then the seed and the replicate's number. Outcomes are read first."""

    def key_of(numbers: Float[Array, "2"]) -> Array:
        seed, number = numbers.astype(jnp.uint32)
        return jax.random.key_data(jax.random.fold_in(jax.random.key(seed), number))

    def runs(fuse: Any, numbers: Array, values: Float[Array, "columns points"]) -> Any:
        models = with_lanes(unpack(layout, numbers), paths, values)
        read, status = replicates.solve(models, method, each(key_of, Lane(values[-2:])), fuse)
        return stack_rows(read), bare(status)

    return Kernel(lambda fuse: functools.partial(runs, fuse))
