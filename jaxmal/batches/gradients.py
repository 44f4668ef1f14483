"""Checked derivatives of an outcome: for all of one model's parameters, or over a batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.batches.retries import USUAL, Execution, Layout, Readings, Report, map_batch, unpack
from jaxmal.batches.sharing import with_lanes
from jaxmal.core.editing import shifted
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import Lane, bare, each
from jaxmal.engine.backends.cpu import Kernel, essentials, kernel
from jaxmal.engine.check import Checked, climb
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes

#: The derivative of a start time carries the error of one step undiluted, so steps are halved.
REFINEMENT = 2


def _with_status(build: Any, at: Any, name: str, method: Method) -> tuple[Any, Any, Any]:
    """The outcome of the model or lanes ``build(at)``, its gradient in `at`, and its status."""

    def total(at: Any) -> tuple[Array, Any]:
        values, progress = Checked(build(at), Outcomes((name,)), method).answer()
        return bare(values)["values"].sum(), (values, progress)

    gradient, (values, progress) = jax.grad(total, has_aux=True)(at)
    status = Checked(build(at), Outcomes((name,)), method).judge(values, progress)
    return bare(values)["values"], gradient, bare(status)


@functools.lru_cache(maxsize=32)
def model_gradient_kernel(name: str, method: Method) -> Kernel:
    return kernel(lambda model: _with_status(lambda same: same, model, name, method), reverses=True)


def model_gradient(model: Model, name: str, factor: int = 1) -> tuple[float, Model]:
    """An outcome, and its derivatives as a model of the same shape, from one reverse pass."""

    def attempt(method: Method) -> Any:
        value, gradient, status = model_gradient_kernel(name, method)(essentials(model))
        return (float(np.asarray(value)[0]), jax.device_get(gradient)), status

    return climb(model, attempt, REFINEMENT * factor)


@functools.lru_cache(maxsize=32)
def _batch_kernel(
    paths: tuple[str, ...], name: str, by: tuple[str, ...], layout: Layout, method: Method
) -> Kernel:
    def gradients(numbers: Array, values: Float[Array, "paths points"]) -> tuple[Array, Array]:
        models = with_lanes(unpack(layout, numbers), paths, values)

        def moved(changes: Float[Array, "by points"]) -> Model:
            return each(lambda model, change: shifted(model, by, change), models, Lane(changes))

        # Points are independent, so the gradient of their sum holds the gradient of each.
        unmoved = jnp.zeros((len(by), values.shape[1]))
        value, gradient, status = _with_status(moved, unmoved, name, method)
        return jnp.concatenate([value, gradient]), status

    return kernel(gradients, reverses=True)


def batch_gradients(
    model: Model,
    paths: tuple[str, ...],
    values: Float[np.ndarray, "points paths"],
    name: str,
    by: tuple[str, ...],
    execution: Execution = USUAL,
    report: Report | None = None,
    factor: int = 1,
) -> Readings:
    """For each point, the outcome and then its derivative by each path in `by`."""
    kernel_for = functools.partial(_batch_kernel, paths, name, by)
    return map_batch(model, paths, values, kernel_for, REFINEMENT * factor, execution, report)
