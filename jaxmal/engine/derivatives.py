"""Derivatives of a solve, in either mode and to any order, with the check of their error.

The answer and its check are both differentiated, and a derivative on which they differ is NaN.
One near zero has no relative error, so they may also differ in proportion to the size of its
directions. A size of zero, as from a point that a loss has masked, gives exactly zero, whatever
NaNs the solve made.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.copies import replaced
from jaxmal.core.declarations import Parameter, parameters_of
from jaxmal.core.model import Model
from jaxmal.core.paths import numbers_of, resolve
from jaxmal.engine.check import (
    ABSOLUTE_TOLERANCE,
    FAILED,
    OK,
    Leg,
    fault_of,
    solve_leg,
    status_of,
)
from jaxmal.engine.mesh import Index
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.tracing.outline import outline

Changes = Float[Array, " changes"]
Readings = Float[Array, " readings"]
#: A derivative may be off by this many times solver.tolerance.
LOOSENESS = 10


class Variation(NamedTuple):
    """What to differentiate by."""

    #: The model after some changes, which are zero where the derivative is taken.
    model_at: Callable[[Changes], Model]
    #: For each, a change that is large.
    sizes: Changes


class Derivative(NamedTuple):
    #: The readings, as one vector and unchecked, and the fault of their solve.
    values: Readings
    fault: Int[Array, ""]
    unchecked: Float[Array, " entries"]
    is_right: Bool[Array, " entries"]

    @property
    def checked(self) -> Float[Array, " entries"]:
        return jnp.where(self.is_right, self.unchecked, jnp.nan)

    @property
    def values_or_nan(self) -> Readings:
        return jnp.where(self.fault == 0, self.values, jnp.nan)

    @property
    def status(self) -> Int[Array, ""]:
        """Of the values and the derivative together."""
        status = status_of(self.fault)
        return jnp.where((status == OK) & ~self.is_right.all(), FAILED, status)


def differentiate(
    variation: Variation,
    readout: Readout,
    method: Method,
    directions: Sequence[Changes] = (),
    weights: Readings | None = None,
) -> Derivative:
    """Differentiate the readings once along each of `directions`, in forward mode.

    With `weights`, give the gradient of the weighted sum of that, in reverse mode.
    """
    method = dataclasses.replace(method, derivatives="forward" if weights is None else "reverse")
    origin = jnp.zeros_like(variation.sizes)

    def leg(steps: Index) -> tuple[Array, Leg]:
        def read(changes: Changes) -> tuple[Readings, Leg]:
            solved = solve_leg(variation.model_at(changes), readout, method, steps)
            return ravel_pytree(solved.values)[0], solved

        def gradient(changes: Changes) -> tuple[Changes, Leg]:
            assert weights is not None
            _, pull_back, solved = jax.vjp(read, changes, has_aux=True)
            return pull_back(jnp.nan_to_num(weights, posinf=0, neginf=0))[0], solved

        function: Callable[[Changes], tuple[Array, Leg]] = read if weights is None else gradient
        for direction in directions:
            function = _along(function, direction)
        return function(origin)

    # As turns of one loop, the two have the model compiled once.
    legs = jax.lax.map(leg, method.present_refinement * jnp.array([2, 1]))
    fine, answer = jax.tree.map(lambda x: x[0], legs)
    coarse, check = jax.tree.map(lambda x: x[1], legs)
    model = variation.model_at(origin)
    fault = fault_of(model, readout, method, answer, check)

    # A delay leaves derivatives by times second-order.
    gain = min(method.gain, 2) if outline(model).has_lags else method.gain
    rtol = gain * LOOSENESS * method.tolerance
    scales = ravel_pytree(readout.scales(answer.values))[0]
    least = readout.least_elasticity * scales * rtol + ABSOLUTE_TOLERANCE
    size = jnp.prod(jnp.array([(abs(v) / variation.sizes).sum() for v in directions]))
    is_masked = size == 0
    if weights is not None:
        least = (abs(weights) * least).sum() / variation.sizes
        # A NaN that is sent back to a failed solve is a mask's, and counts as zero.
        # Weights that are not finite are kept out of the solve, and so have to spoil it here.
        fine = jnp.where(jnp.isfinite(weights).all(), fine, jnp.nan)
        is_masked |= ((weights == 0) | (jnp.isnan(weights) & (fault != 0))).all()
    agrees = jnp.isfinite(fine) & (abs(fine - coarse) <= rtol * abs(fine) + size * least)
    return Derivative(
        ravel_pytree(answer.values)[0],
        fault,
        jnp.where(is_masked, 0, fine),
        is_masked | (agrees & (fault == 0)),
    )


def _along(
    function: Callable[[Changes], tuple[Array, Leg]], direction: Changes
) -> Callable[[Changes], tuple[Array, Leg]]:
    return lambda changes: jax.jvp(function, (changes,), (direction,), has_aux=True)[1:]


def large_changes(model: Model) -> Model:
    """Give a large change of each number: its value but at least 0.01, or for a date one unit of time."""
    # A network's kinks, as of ReLU, leave derivatives first-order. One NaN would end a training
    # that such an error does not harm.
    has_kinks = not model._is_smooth and any(
        declared.is_module for declared in parameters_of(model)
    )
    share = 0.01 if has_kinks else 1

    def large(parameter: Parameter, x: Array) -> Array:
        return jnp.ones_like(x) if parameter.is_date else share * jnp.fmax(abs(x), 0.01)

    return replaced(
        model,
        **{
            p.name: jax.tree.map(functools.partial(large, p), getattr(model, p.name))
            for p in parameters_of(model)
        },
    )


def large_changes_at(model: Model, paths: Sequence[str]) -> Float[Array, " paths"]:
    large = large_changes(model)
    addresses = [resolve(model, path) for path in paths]
    names = {address.parameter.name for address in addresses}
    numbers = {name: numbers_of(getattr(large, name)) for name in names}
    return jnp.array([1.0, *(jnp.max(numbers[a.parameter.name][a.slices]) for a in addresses)])[1:]
