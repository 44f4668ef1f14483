"""Pure functions of one model, which compose with `jit`, `vmap` and `grad`."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmal.core.editing import kernel_model
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.schedules import SAME_TIME
from jaxmal.core.values import is_traced
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import FAULTS, solve_checked, unsolved
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.reading import read_or_nan
from jaxmal.engine.readouts import OneTable, Outcomes, Readout, Trajectory
from jaxmal.errors import InputError, warn
from jaxmal.tracing.outline import outline

MOST_SAVED_TIMES = 100_000


def checked_values(
    readout: Readout, method: Method, model: Model
) -> tuple[Arrays, Float[Array, ""]]:
    """Solve, and return the values, which are NaN if the check fails, with the fault's number."""
    solution = solve_checked(model, readout, method)
    return solution.values_or_nan, solution.fault.astype(float)


def _read_and_explain(model: Model, readout: Readout) -> Arrays:
    values, fault = read_or_nan(kernel_model(model), readout)
    if not is_traced(fault) and fault:
        message = f"The result is NaN: {FAULTS[fault]}. "
        if fault > 1:
            message += (
                "More steps did not mend it. Look for an extreme rate, or set "
                "solver.method to 'stiff'."
            )
        warn(message, stacklevel=3)
    return values


def evaluate(model: Model, outcome: str | None = None) -> Any:
    """Compute a model's outcomes. It composes with `jit`, `vmap` and `grad`.

    A value or a derivative that fails its error check is solved again with more steps. If it still
    fails it is NaN, and outside `jit` and `vmap` a warning says why a value did. Mask a failed
    value with ``jnp.where`` and it adds nothing to a gradient.

    Args:
        model: The model, whose values may be traced.
        outcome: An outcome's name. By default, all of them.

    Returns:
        A scalar for a name such as ``incidence.patch2``, a vector by patch for ``incidence``, or
        with no name a dictionary of scalars.

    Example:
        >>> import jax
        >>> import jaxmal as jm
        >>> def incidence(coverage):
        ...     model = jm.load("assembly").set({"mda.coverage.patch2": coverage})
        ...     return jm.evaluate(model, "incidence.patch2")
        >>> value, slope = jax.value_and_grad(incidence)(0.5)
        >>> print(f"{value:.1f} {slope:.1f}")
        1.3 -0.7
    """
    model = prepare(model, may_be_traced=True)
    names = model.outcome_names(outcome)
    values = _read_and_explain(model, Outcomes(tuple(names)))["values"]
    if outcome is None:
        return dict(zip(names, values, strict=True))
    return values[0] if names[0].lower() == outcome.lower() else values


def saved_times(model: Model, times: ArrayLike | None) -> tuple[float, ...]:
    """Check `times`. By default give each month, week or day from the model's start, and its end."""
    if times is None:
        rows_per_unit = round(1 / model._clock.period)
        count = math.ceil(rows_per_unit * (model.end - model.start) - 1e-5)
        if count > MOST_SAVED_TIMES:
            raise InputError(
                f"A run from {model.start:g} to {model.end:g} has over {MOST_SAVED_TIMES:,} rows. "
                f"Times are in {model._clock.unit}s: check start and end, or list the times to save."
            )
        return (*(model.start + np.arange(count) / rows_per_unit).tolist(), model.end)
    listed = np.atleast_1d(np.asarray(times, dtype=float))
    if listed.ndim > 1 or not 0 < listed.size <= MOST_SAVED_TIMES:
        raise InputError(f"times has shape {listed.shape}. List 1 to {MOST_SAVED_TIMES:,} times.")
    if not np.isfinite(listed).all() or (np.diff(listed) <= SAME_TIME).any():
        raise InputError("times has to be finite and rising, with none repeated.")
    if listed[0] < model.start:
        raise InputError(f"times begins at {listed[0]:g}, before the start, {model.start:g}.")
    return tuple(listed.tolist())


def trajectory_readout(model: Model, times: ArrayLike | None) -> Trajectory:
    return Trajectory(saved_times(model, times), tuple(outline(model).counters))


def solve(model: Model, times: ArrayLike | None = None) -> Arrays:
    """Solve a model through time. It composes with `jit`, `vmap` and `grad`.

    Args:
        model: The model, whose values may be traced.
        times: When to save, in rising order. By default each month, or a daily model's each day.

    Returns:
        Every state, output and counter by name, with time as the first axis. A counter holds what
        it counted since the time before, or since the start for the first. A solve that fails is
        NaN, as in `evaluate`.

    Example:
        >>> import jaxmal as jm
        >>> run = jm.solve(jm.load("assembly"), times=[2018.0, 2019.0, 2020.0])
        >>> run["prevalence"].shape
        (3, 2)
    """
    model = prepare(model, may_be_traced=True)
    return _read_and_explain(model, trajectory_readout(model, times))


def by_methods_in_turn(
    function: Partial, model: Model, methods: Iterable[Method], wanted: np.ndarray | bool = True
) -> PyTree:
    """Compute one concrete model's numbers, each by the first method that passes its check.

    Args:
        function: From a method and the model, a PyTree with NaN where its check fails, and a fault.
        model: The model.
        methods: Those to try.
        wanted: Which numbers, flattened, are worth another method. One that none gives stays NaN.
    """
    numbers = None
    is_solved = False
    for method in methods:
        kernel = compiled(Partial(function.function, (*function.arguments, method)), model, method)
        new, fault = jax.device_get(kernel())
        numbers = jax.tree.map(lambda a, b: np.where(np.isnan(a), b, a), numbers or new, new)
        is_solved |= not fault
        if is_solved and not (np.isnan(_flattened(numbers)) & wanted).any():
            break
    if not is_solved:
        raise unsolved(model.solver_tolerance, int(fault))
    return numbers


def _flattened(numbers: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(numbers)])


def solve_surely(model: Model, readout: Readout) -> dict[str, np.ndarray]:
    """Solve one concrete model, by the first method that passes its check."""
    solve = Partial(checked_values, (readout,))
    return by_methods_in_turn(solve, model, fallback_methods(model, readout.refinement))


def solve_trajectory(model: Model, readout: Trajectory) -> dict[str, np.ndarray]:
    """Solve as `solve_surely` does, by a kernel that also serves other times."""
    whole = OneTable.of(model, readout)
    table = solve_surely(model, whole)["table"]
    return whole.taken_apart(model, table[: len(readout.times)])
