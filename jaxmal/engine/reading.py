"""A model's readings and their derivatives, as tasks that refine themselves.

The derivative of any order is linear in each of its directions, and in the weights that reverse
mode puts on the readings. So differentiating it adds a direction, and transposing it swaps a
direction with the weights. Each is again a task, with a check and a refinement of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.editing import Structure
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.engine.check import FAILED, solve_checked, status_of
from jaxmal.engine.derivatives import differentiate, variation_of_leaves
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.engine.refining import Call, Task, Vector, refined
from jaxmal.tracing.outline import reading_shapes


def _reading_count(readout: Readout, model: Model) -> int:
    return sum(map(math.prod, reading_shapes(model, readout).values()))


def _is_given(tangent: Array | ad.Zero) -> bool:
    return not isinstance(tangent, ad.Zero)


def _stacked(call: Call, tangents: Sequence[Array], leaves: tuple[int, ...]) -> Vector:
    """Stack the tangents of these leaves as one vector, with the batch's axis whether they vary or not."""
    parts = [jnp.zeros((0, *call.batch_shape))]
    for leaf in leaves:
        size = math.prod(call.structure.shapes[leaf])
        tangent = ad.instantiate_zeros(tangents[leaf])
        batch = call.batch_shape if call.varied[leaf] else (1,) * len(call.batch_shape)
        parts.append(jnp.broadcast_to(tangent.reshape(size, *batch), (size, *call.batch_shape)))
    return jnp.concatenate(parts)


def _places(
    structure: Structure, leaves: tuple[int, ...], among: tuple[int, ...]
) -> Int[np.ndarray, " n"]:
    """Find where the numbers of `leaves` lie in a vector of those of `among`."""
    owners = np.repeat(among, [math.prod(structure.shapes[leaf]) for leaf in among])
    return np.flatnonzero(np.isin(owners, leaves))


@dataclasses.dataclass(frozen=True)
class _Values(Task):
    """The readings, or NaN, and then their fault."""

    readout: Readout
    refinement: int

    def size(self, model: Model) -> int:
        return _reading_count(self.readout, model) + 1

    def attempt(self, method: Method, model: Model, *_: Vector) -> tuple[Vector, Bool[Array, ""]]:
        solution = solve_checked(model, self.readout, method)
        readings = ravel_pytree(solution.values_or_nan)[0]
        return jnp.append(readings, solution.fault), solution.status == FAILED

    def jvp(self, call: Call, operands: Sequence[Array], tangents: Sequence[Array]) -> Array:
        moving = tuple(leaf for leaf, tangent in enumerate(tangents) if _is_given(tangent))
        task = _Derivative(self.readout, self.refinement, moving, is_gradient=False)
        slopes = dataclasses.replace(call, task=task)(*operands, _stacked(call, tangents, moving))
        return jnp.concatenate([slopes, jnp.zeros((1, *call.batch_shape))])


@dataclasses.dataclass(frozen=True)
class _Derivative(Task):
    """Its vectors are directions in the `moving` leaves; for a gradient, the last is the weights."""

    readout: Readout
    refinement: int
    moving: tuple[int, ...]
    is_gradient: bool

    @property
    def derivatives(self) -> str:
        return "reverse" if self.is_gradient else "forward"

    def size(self, model: Model) -> int:
        if self.is_gradient:
            return sum(jax.tree.leaves(model)[leaf].size for leaf in self.moving)
        return _reading_count(self.readout, model)

    def attempt(
        self, method: Method, model: Model, *vectors: Vector
    ) -> tuple[Vector, Bool[Array, ""]]:
        directions = vectors[:-1] if self.is_gradient else vectors
        weights = vectors[-1] if self.is_gradient else None
        variation = variation_of_leaves(model, self.moving)
        derivative = differentiate(variation, self.readout, method, directions, weights)
        # No step mends a NaN that came from outside.
        is_given_nan = (derivative.fault == 0) & jnp.isnan(jnp.concatenate(vectors)).any()
        is_valid = status_of(derivative.fault) <= FAILED
        return derivative.checked, ~derivative.is_right.all() & is_valid & ~is_given_nan

    def jvp(self, call: Call, operands: Sequence[Array], tangents: Sequence[Array]) -> Array:
        leaves = len(call.varied)
        terms = [
            call(*operands[:at], tangents[at], *operands[at + 1 :])
            for at in range(leaves, len(operands))
            if _is_given(tangents[at])
        ]
        if any(map(_is_given, tangents[:leaves])):
            terms.append(self._with_further_direction(call, operands, tangents[:leaves]))
        return functools.reduce(jnp.add, terms)

    def _with_further_direction(
        self, call: Call, operands: Sequence[Array], tangents: Sequence[Array]
    ) -> Array:
        leaves, vectors = operands[: len(tangents)], operands[len(tangents) :]
        further = (leaf for leaf, tangent in enumerate(tangents) if _is_given(tangent))
        moving = tuple(sorted({*self.moving, *further}))
        direction = _stacked(call, tangents, moving)
        places = _places(call.structure, self.moving, moving)
        count = len(vectors) - self.is_gradient
        widened = [
            jnp.zeros(direction.shape).at[places].set(vector, unique_indices=True)
            for vector in vectors[:count]
        ]
        higher = dataclasses.replace(call, task=dataclasses.replace(self, moving=moving))
        result = higher(*leaves, *widened, direction, *vectors[count:])
        return result[places] if self.is_gradient else result

    def transpose(self, call: Call, operands: Sequence[Array], back: Array) -> list[Array | None]:
        (at,) = (at for at, x in enumerate(operands) if ad.is_undefined_primal(x))
        others = [*operands[:at], *operands[at + 1 :]]
        is_of_weights = self.is_gradient and at == len(operands) - 1
        if self.is_gradient and not is_of_weights:
            # Mixed derivatives are symmetric, so one direction just takes the place of another.
            result = call(*operands[:at], back, *operands[at + 1 :])
        else:
            task = dataclasses.replace(self, is_gradient=not self.is_gradient)
            result = dataclasses.replace(call, task=task)(*others, back)
        return [result if position == at else None for position in range(len(operands))]


@functools.partial(jax.jit, static_argnames="shapes")
def _unstacked(
    vector: Float[Array, " readings"], shapes: tuple[tuple[str, tuple[int, ...]], ...]
) -> tuple[Arrays, Int[Array, ""]]:
    *pieces, fault = jnp.split(vector, np.cumsum([math.prod(shape) for _, shape in shapes]))
    values = {name: x.reshape(shape) for (name, shape), x in zip(shapes, pieces, strict=True)}
    return values, fault[0].astype(int)


def read_or_nan(
    model: Model, readout: Readout, refinement: int = 1
) -> tuple[Arrays, Int[Array, ""]]:
    """Solve for the readings, or NaN, and the fault. It composes with every transformation of JAX."""
    vector = refined(_Values(readout, refinement * readout.refinement), model)
    return _unstacked(vector, tuple(sorted(reading_shapes(model, readout).items())))
