"""Pure functions of one model, which compose with `jit`, `vmap` and `grad`."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.engine.backends.cpu import Kernel, essentials, kernel
from jaxmal.engine.check import climb, ladder, solve_checked, solve_or_nan
from jaxmal.engine.entry import admit
from jaxmal.engine.integrate import shapes
from jaxmal.engine.mesh import SAME_TIME
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes, Readout, Trajectory
from jaxmal.errors import InputError

MOST_SAVED_TIMES = 100_000


@functools.partial(jax.jit, static_argnames="readout")
def read_or_nan(model: Model, readout: Readout) -> Arrays:
    method = next(ladder(model, readout.refinement))
    return solve_or_nan(model, readout=readout, method=method)


def evaluate(model: Model, outcome: str | None = None) -> Any:
    """The value of an outcome: a scalar for ``incidence.patch2``, a vector for ``incidence``.

    With no name, a dictionary of them all. A solve that fails its error check gives NaN, and so does
    its derivative; mask it with ``jnp.where`` and it adds nothing to a gradient. To mend it, raise
    ``solver.steps_per_year``, or set ``solver.method``.
    """
    model = admit(model, may_be_traced=True)
    names = model.outcome_names(outcome)
    values = read_or_nan(essentials(model), Outcomes(tuple(names)))["values"]
    if outcome is None:
        return dict(zip(names, values, strict=True))
    return values[0] if names[0].lower() == outcome.lower() else values


def saved_times(model: Model, times: ArrayLike | None) -> tuple[float, ...]:
    """`times`, checked; by default each month from the model's start, and its end."""
    if times is None:
        months = math.ceil(12 * (model.end - model.start) - 1e-5)
        if months > MOST_SAVED_TIMES:
            raise InputError(
                f"A run from {model.start:g} to {model.end:g} has over {MOST_SAVED_TIMES:,} "
                "months. Times are in years: check start and end, or list the times to save."
            )
        return (*(model.start + np.arange(months) / 12).tolist(), model.end)
    listed = np.atleast_1d(np.asarray(times, dtype=float))
    if listed.ndim > 1 or not 0 < listed.size <= MOST_SAVED_TIMES:
        raise InputError(f"times has shape {listed.shape}. List 1 to {MOST_SAVED_TIMES:,} times.")
    if not np.isfinite(listed).all() or (np.diff(listed) <= SAME_TIME).any():
        raise InputError("times has to be finite and rising, with none repeated.")
    if listed[0] < model.start:
        raise InputError(f"times begins at {listed[0]:g}, before the start, {model.start:g}.")
    return tuple(listed.tolist())


def trajectory_readout(model: Model, times: ArrayLike | None) -> Trajectory:
    return Trajectory(saved_times(model, times), tuple(shapes(essentials(model))[1]))


def solve(model: Model, times: ArrayLike | None = None) -> Arrays:
    """Every state, output and counter at `times`, with time as the first axis.

    A counter holds what it counted since the time before, or since the start for the first.
    Failure is marked with NaN, as in `evaluate`.
    """
    model = admit(model, may_be_traced=True)
    return read_or_nan(essentials(model), trajectory_readout(model, times))


@functools.lru_cache(maxsize=64)
def single_kernel(readout: Readout, method: Method) -> Kernel:
    return kernel(lambda model: solve_checked(model, readout, method))


def solve_surely(model: Model, readout: Readout) -> dict[str, np.ndarray]:
    """One concrete model's values, by the first method that passes its check."""
    plain = essentials(model)
    values = climb(model, lambda method: single_kernel(readout, method)(plain), readout.refinement)
    return jax.device_get(values)
