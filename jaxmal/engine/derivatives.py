"""Derivatives of a solve, in either mode and to any order, with the check of their error.

The answer and its check are both differentiated, and a derivative on which they differ is NaN.
One near zero has no relative error, so they may also differ in proportion to the size of its
directions. A size of zero, as from a point that a loss has masked, gives exactly zero, whatever
NaNs the solve made.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmal.core.copies import replaced
from jaxmal.core.declarations import parameters_of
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
from jaxmal.tracing.trace import everywhere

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


def _large_changes(model: Model, numbers: Array, are_dates: ArrayLike) -> Array:
    """Give a large change of each number: its value but at least 0.01, or for a date one unit of time."""
    # A network's kinks, as of ReLU, leave derivatives first-order. One NaN would end a training
    # that such an error does not harm.
    has_kinks = not model._is_smooth and any(
        declared.is_module for declared in parameters_of(model)
    )
    share = 0.01 if has_kinks else 1
    return jnp.where(are_dates, 1.0, share * jnp.fmax(abs(numbers), 0.01))


def large_changes_at(model: Model, paths: Sequence[str]) -> Float[Array, " paths"]:
    def largest(path: str) -> Float[Array, ""]:
        address = resolve(model, path)
        numbers = numbers_of(getattr(model, address.parameter.name))[address.slices]
        return _large_changes(model, numbers, address.parameter.is_date).max()

    return jnp.array([1.0, *map(largest, paths)])[1:]


def variation_of_leaves(model: Model, moving: Sequence[int]) -> Variation:
    """Make the variation of every number in the leaves with these positions."""
    leaves, structure = jax.tree.flatten(model)
    # As one vector, since XLA would compile code for each leaf.
    numbers, unravel = ravel_pytree([leaves[at] for at in moving])
    flags = {
        declared.name: everywhere(getattr(model, declared.name), declared.is_date)
        for declared in parameters_of(model)
    }
    is_date = jax.tree.leaves(replaced(model, **flags))
    are_dates = np.repeat([is_date[at] for at in moving], [np.size(leaves[at]) for at in moving])

    def model_at(changes: Changes) -> Model:
        moved = dict(zip(moving, unravel(changes), strict=True))
        return jax.tree.unflatten(
            structure, (x + moved[at] if at in moved else x for at, x in enumerate(leaves))
        )

    return Variation(model_at, _large_changes(model, numbers, are_dates))
