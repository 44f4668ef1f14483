"""From when a parameter matters, so that the years before can be solved once for many points.

The rule reads the model's own code. A parameter acts from the start if it reaches the initial
state, a flow or a lag directly, or the opening value of a schedule. Otherwise it acts from the
first switch of the schedules that it reaches. "Reaches" is JAX's own record of which arrays
depend on which, so the rule can be too cautious but never too bold.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmal.core.derived import as_y, initial_states, present_inputs
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import Lane, bare, each, first_lane


def with_lanes(model: Model, paths: Sequence[str], values: Float[Array, "paths points"]) -> Model:
    """A batch of models that differ at `paths`."""
    return each(
        lambda model, point: model.set({path: point[at] for at, path in enumerate(paths)}),
        model,
        Lane(values),
    )


@dataclasses.dataclass(frozen=True)
class Reach:
    """What one parameter acts through."""

    from_start: bool
    schedules: tuple[str, ...]
    moves_switches: bool


def reach(model: Model, path: str) -> Reach:
    return _reach(jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model))), path)


@functools.lru_cache(maxsize=1024)
def _reach(structure: Any, leaf_shapes: tuple[tuple[int, ...], ...], path: str) -> Reach:
    def uses(model: Model, held: Model) -> Any:
        # States and schedules come from `held`, so that only direct uses show in the flows.
        states = initial_states(held)
        y, now = (
            as_y(held, states),
            present_inputs(held, states, jnp.asarray(held.start), with_lags=True),
        )
        flows = [(flow.rate, flow.route) for flow in model.flows(y, now)]
        lags = [(lag.value, lag.delay) for lag in model.lags(y).values()]
        schedules = dict(model.schedules())
        openings = [schedule.opening() for schedule in schedules.values()]
        switches = (
            [schedule.switches() for schedule in schedules.values()],
            [delay for _, delay in lags],
        )
        return (initial_states(model), flows, lags, openings), schedules, switches

    direct, schedules, switches = jax.eval_shape(
        lambda model: each(uses, with_lanes(model, [path], jnp.ones((1, 2))), model),
        structure.unflatten([jax.ShapeDtypeStruct(shape, float) for shape in leaf_shapes]),
    )
    reached = tuple(name for name, each in schedules.items() if first_lane(each) is not None)
    return Reach(first_lane(direct) is not None, reached, first_lane(switches) is not None)


def onset(models: Model, how: Reach) -> Float[Array, ""]:
    """The earliest time at which the parameter acts, in one model or any of a batch."""

    def at_point(model: Model) -> Float[Array, ""]:
        schedules = model.schedules()
        times = [jnp.min(schedules[name].switches(), initial=jnp.inf) for name in how.schedules]
        return jnp.min(jnp.array([jnp.inf, *times]))

    return jnp.asarray(-jnp.inf) if how.from_start else jnp.min(bare(each(at_point, models)))


@functools.partial(jax.jit, static_argnames=("paths", "reaches"))
def _onsets(
    model: Model, values: Float[Array, "paths points"], paths: tuple, reaches: tuple
) -> Float[Array, " paths"]:
    models = with_lanes(model, paths, values)
    return jnp.stack([onset(models, how) for how in reaches])


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Points with the same `history` number have the same solution until `until`."""

    until: float
    history: Int[np.ndarray, " points"]


def find_sharing(
    model: Model, paths: tuple[str, ...], values: Float[np.ndarray, "points paths"], end: float
) -> Sharing | None:
    """The split that saves the most work, or None if none saves a fifth of it."""
    reaches = tuple(reach(model, path) for path in paths)
    if all(how.from_start for how in reaches):
        return None
    moves = np.array([how.moves_switches for how in reaches])
    # Batches of one size, so that this compiles once.
    width = 4096 if moves.any() else 1
    firsts = range(0, len(values) if moves.any() else 1, width)
    batches = (np.resize(values[at : at + width], (width, len(paths))).T for at in firsts)
    found = np.min([_onsets(model, batch, paths, reaches) for batch in batches], axis=0)
    onsets = np.clip(found, model.start, end)
    # The points of a batch take their steps together, so a moved switch ends the sharing.
    latest = onsets[moves].min(initial=end)
    best, least = None, 0.8 * len(values) * (end - model.start)
    for until in np.unique(onsets[(onsets > model.start) & (onsets <= latest)]):
        history = np.zeros(len(values), dtype=np.int64)
        for column in values.T[onsets < until]:
            codes, distinct = pd.factorize(column)
            history = pd.factorize(history * len(distinct) + codes)[0]
        work = (history.max() + 1) * (until - model.start) + len(values) * (end - until)
        if work < least:
            best, least = Sharing(float(until), history), work
    return best
