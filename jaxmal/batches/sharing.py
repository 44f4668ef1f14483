"""From when a parameter matters, so that the years before can be solved once for many points."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmal.core.editing import with_point
from jaxmal.core.model import Model
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import integrator_of
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.engine.system import System
from jaxmal.tracing.reach import Reach, reach

Values = Float[np.ndarray, "points paths"]


def onset(model: Model, parameter_reach: Reach) -> Float[Array, ""]:
    """Find the earliest time at which the parameter acts."""
    if parameter_reach.from_start:
        return jnp.asarray(-jnp.inf)
    switches = System(model).switches()
    return jnp.array(
        [jnp.inf, *(switches[name].min(initial=jnp.inf) for name in parameter_reach.through)]
    ).min()


def intervals_before(
    reaches: Sequence[Reach], readout: Readout, method: Method, model: Model
) -> Int[Array, " reaches"]:
    """Count the mesh's intervals that are over before each parameter acts; and last, all of them."""
    mesh = integrator_of(model, readout, method).mesh
    counts = [mesh.intervals_before(onset(model, parameter_reach)) for parameter_reach in reaches]
    return jnp.array([*counts, mesh.size])


def _at_point(paths: tuple[str, ...], count: Partial, model: Model, point: Array) -> Array:
    return count(with_point(model, paths, point))


def shared_intervals(
    model: Model, paths: tuple[str, ...], values: Values, readout: Readout, method: Method
) -> Int[np.ndarray, " paths"]:
    """Count `intervals_before` for `paths`, at the point where each is least."""
    reaches = tuple(reach(model, path) for path in paths)
    count = Partial(_at_point, (paths, Partial(intervals_before, (reaches, readout, method))))
    kernel = compiled(count, model, mapped=1)
    if any(parameter_reach.moves_switches for parameter_reach in reaches):
        # Batches of one size, so that this compiles once.
        width = 1024
        end = len(values)
    else:
        # No point moves a switch, so the first stands for all.
        width = 1
        end = 1
    batches = (
        np.resize(values[at : at + width], (width, len(paths))).T for at in range(0, end, width)
    )
    return np.min([np.min(kernel(batch), axis=1) for batch in batches], axis=0)


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Points with the same `history` number have the same solution over the first `intervals`."""

    intervals: int
    history: Int[np.ndarray, " points"]


class Branching(NamedTuple):
    """The caller's promise that points which agree in their first `columns` are the same until `time`."""

    time: float
    columns: int


def _histories(values: Values) -> Int[np.ndarray, " points"]:
    """Number the distinct rows."""
    history = np.zeros(len(values), dtype=np.int64)
    for column in values.T:
        codes, distinct = pd.factorize(column)
        history = pd.factorize(history * len(distinct) + codes)[0]
    return history


def _intervals_until(readout: Readout, method: Method, model: Model, time: Array) -> Array:
    return integrator_of(model, readout, method).mesh.intervals_before(time)


def given_sharing(
    model: Model, values: Values, readout: Readout, method: Method, branching: Branching
) -> Sharing | None:
    """Share what `branching` allows. No point may move a switch that comes before its time."""
    history = _histories(values[:, : branching.columns])
    if history.max() + 1 == len(values):
        return None
    count = compiled(Partial(_intervals_until, (readout, method)), model)
    # Just short of it, since a switch at that very time belongs to the branches.
    return Sharing(int(count(np.array(branching.time - 10 * SAME_TIME))), history)


def find_sharing(
    model: Model, paths: tuple[str, ...], values: Values, readout: Readout, method: Method
) -> Sharing | None:
    """Find the split that saves the most work, or None if none saves a fifth of it."""
    if len(values) == 1 or all(reach(model, path).from_start for path in paths):
        return None
    onsets, (total,) = np.split(shared_intervals(model, paths, values, readout, method), [-1])
    best = None
    least_work = 0.8 * len(values) * total
    for shared in np.unique(onsets[onsets > 0]):
        history = _histories(values[:, onsets < shared])
        work = (history.max() + 1) * shared + len(values) * (total - shared)
        if work < least_work:
            best = Sharing(int(shared), history)
            least_work = work
    return best
