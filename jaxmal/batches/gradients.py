"""Checked derivatives over many points. One that no method can vouch for is NaN."""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.batches.retries import USUAL, Columns, Execution, Readings, Report, map_points
from jaxmal.core.editing import shifted
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.derivatives import LOOSENESS, Variation, differentiate, large_changes_at
from jaxmal.engine.methods import Method, fine_fallback_methods
from jaxmal.engine.readouts import Outcomes, Readout
from jaxmal.errors import warn


def gradient_methods(model: Model) -> list[Method]:
    """List the methods, with long steps halved: a start time's derivative has a step's full error."""
    return fine_fallback_methods(model, 1 if model.solver_steps_per_year >= 256 else 2, "reverse")


def variation_of_paths(model: Model, by: tuple[str, ...]) -> Variation:
    return Variation(functools.partial(shifted, model, by), large_changes_at(model, by))


def _gradient(
    name: str, by: tuple[str, ...], method: Method, model: Model, _: Array
) -> tuple[Array, Array]:
    variation = variation_of_paths(model, by)
    derivatives = differentiate(variation, Outcomes((name,)), method, weights=jnp.ones(1))
    return jnp.append(derivatives.values_or_nan, derivatives.checked), derivatives.status


def batch_gradients(
    model: Model,
    paths: tuple[str, ...],
    values: Columns,
    name: str,
    by: tuple[str, ...],
    execution: Execution = USUAL,
    report: Report | None = None,
) -> Readings:
    """Compute each point's outcome, and then its derivative by each path in `by`, in reverse mode."""
    methods = gradient_methods(model)
    return map_points(
        Partial(_gradient, (name, by)), model, paths, values, methods, execution, report
    )


def _slopes(
    readout: Readout, by: tuple[str, ...], method: Method, model: Model, direction: Array
) -> tuple[Array, Array]:
    derivatives = differentiate(variation_of_paths(model, by), readout, method, [direction])
    return jnp.concatenate([derivatives.values_or_nan, derivatives.checked]), derivatives.status


def batch_slopes(
    model: Model, readout: Readout, by: tuple[str, ...], methods: Iterable[Method]
) -> tuple[Float[np.ndarray, " readings"], Float[np.ndarray, "by readings"]]:
    """Compute one model's readings, and their derivatives by each path in `by`, in forward mode."""
    execution = Execution(on_cpu=min(len(by), 8))
    read = map_points(
        Partial(_slopes, (readout, by)), model, (), np.eye(len(by)), methods, execution
    )[0]
    values, slopes = np.split(read, 2, axis=1)
    return values[0], slopes


def warn_of_derivatives(
    model: Model, paths: Sequence[str], derivatives: Float[np.ndarray, "rows paths"]
) -> None:
    if names := np.array(paths)[np.isnan(derivatives).any(0)].tolist():
        more = ", ..." if len(names) > 8 else ""
        warn(
            f"Derivatives by {', '.join(names[:8])}{more} hold NaN, since no "
            f"method brought them within {LOOSENESS * model.solver_tolerance:g}. The result may "
            "jump or bend there. Raise solver.steps_per_year, or sweep these parameters.",
            stacklevel=3,
        )
