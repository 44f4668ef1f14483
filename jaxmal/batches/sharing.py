"""From when a parameter matters, so that the years before can be solved once for many points.

The rule reads the model's own code. A parameter acts from the start if it reaches the initial
state, a flow, a lag or a trigger directly, or the opening value of a schedule. Otherwise it acts
from the first switch of the schedules and transfers that it reaches. "Reaches" is JAX's own record
of which arrays depend on which, so the rule can be too cautious but never too bold.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmal import cache
from jaxmal.core.dependence import depends
from jaxmal.core.derived import (
    as_now,
    as_y,
    events_of,
    initial_states,
    lags_of,
    present_inputs,
    schedules_of,
)
from jaxmal.core.editing import Form, blank, form_of, with_point, with_room_for
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.model import Model
from jaxmal.core.paths import first_path, resolve
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import integrator_of
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.engine.system import System

Values = Float[np.ndarray, "points paths"]


@dataclasses.dataclass(frozen=True)
class Reach:
    """What one parameter acts through."""

    from_start: bool
    #: The names of schedules and transfers.
    through: tuple[str, ...]
    moves_switches: bool


def reach(model: Model, path: str) -> Reach:
    # The elements of an array all reach the same, so its first stands for any.
    address = resolve(model, path)
    whole = path if address.is_whole else first_path(model, address.parameter)
    form = form_of(with_room_for(model, path, 0))
    from_start, through, moves_switches = cache.remembered(_reach, form, whole)
    return Reach(from_start, tuple(through), moves_switches)


def _reach(form: Form, path: str) -> tuple[bool, tuple[str, ...], bool]:
    def uses(value: Array, held: Model) -> Any:
        # States and inputs come from `held`, so that only direct uses show in the flows.
        model, states, t = held.set({path: value}), initial_states(held), jnp.asarray(held.start)
        y, now = as_y(held, states), as_now(t, present_inputs(held, states, t))
        schedules, transfers = schedules_of(model), events_of(model, Transfer)
        lags = lags_of(model, states, now).values()
        direct = (
            initial_states(model),
            [(flow.rate, flow.route) for flow in model.flows(y, now)],
            [(lag.value, lag.delay) for lag in lags],
            [trigger.condition(y) for trigger in events_of(model, Trigger).values()],
            [schedule.opening() for schedule in schedules.values()],
        )
        later = schedules | {name: (each.time, each.share) for name, each in transfers.items()}
        switches = (
            [each.switches() for each in schedules.values()],
            [each.time for each in transfers.values()],
            [lag.delay for lag in lags],
        )
        return direct, later, switches

    direct, later, switches = depends(uses, 1.0, blank(form))
    through = tuple(name for name, each in later.items() if any(jax.tree.leaves(each)))
    return any(jax.tree.leaves(direct)), through, any(jax.tree.leaves(switches))


def onset(model: Model, how: Reach) -> Float[Array, ""]:
    """The earliest time at which the parameter acts."""
    if how.from_start:
        return jnp.asarray(-jnp.inf)
    switches = System(model).switches()
    return jnp.array(
        [jnp.inf, *(switches[name].min(initial=jnp.inf) for name in how.through)]
    ).min()


def intervals_before(
    reaches: Sequence[Reach], readout: Readout, method: Method, model: Model
) -> Int[Array, " reaches"]:
    """How many intervals of the mesh are over before each parameter acts; and last, all of them."""
    mesh = integrator_of(model, readout, method).mesh
    return jnp.array([*(mesh.intervals_before(onset(model, how)) for how in reaches), mesh.size])


def _at_point(paths: tuple[str, ...], count: Partial, model: Model, point: Array) -> Array:
    return count(with_point(model, paths, point))


def shared_intervals(
    model: Model, paths: tuple[str, ...], values: Values, readout: Readout, method: Method
) -> Int[np.ndarray, " paths"]:
    """`intervals_before` for `paths`, at the point where each is least."""
    reaches = tuple(reach(model, path) for path in paths)
    count = Partial(_at_point, (paths, Partial(intervals_before, (reaches, readout, method))))
    kernel = compiled(count, model, mapped=1)
    # Batches of one size, so that this compiles once.
    width, end = (1024, len(values)) if any(how.moves_switches for how in reaches) else (1, 1)
    batches = (
        np.resize(values[at : at + width], (width, len(paths))).T for at in range(0, end, width)
    )
    return np.min([np.min(kernel(batch), axis=1) for batch in batches], axis=0)


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Points with the same `history` number have the same solution over the first `intervals`."""

    intervals: int
    history: Int[np.ndarray, " points"]


def find_sharing(
    model: Model, paths: tuple[str, ...], values: Values, readout: Readout, method: Method
) -> Sharing | None:
    """The split that saves the most work, or None if none saves a fifth of it."""
    if len(values) == 1 or all(reach(model, path).from_start for path in paths):
        return None
    onsets, (total,) = np.split(shared_intervals(model, paths, values, readout, method), [-1])
    best, least = None, 0.8 * len(values) * total
    for shared in np.unique(onsets[onsets > 0]):
        history = np.zeros(len(values), dtype=np.int64)
        for column in values.T[onsets < shared]:
            codes, distinct = pd.factorize(column)
            history = pd.factorize(history * len(distinct) + codes)[0]
        work = (history.max() + 1) * shared + len(values) * (total - shared)
        if work < least:
            best, least = Sharing(int(shared), history), work
    return best
