"""One JAX operation that tries a task at more and more steps, until it passes its check.

It is a primitive because it has to see a whole batch at once. The points then share one number of
steps, each keeps its first result that passes, and the loop ends when none is left. And it is laid
out for its device only as it is compiled, after all of a user's transformations.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmal.core.editing import Structure, abstract_model, kernel_model, structure_of
from jaxmal.core.model import Model
from jaxmal.core.values import array_module
from jaxmal.engine.backends.choice import backend
from jaxmal.engine.backends.kernel import Partial, compiled, default_device, inlined
from jaxmal.engine.mesh import Index, pick
from jaxmal.engine.methods import Method, Tier, tiers

Vector = Float[Array, " numbers"]


class Task(abc.ABC):
    """What is tried. A subclass is a frozen dataclass, since kernels are kept by task."""

    #: How many times the model's usual steps to begin with.
    refinement: int

    @property
    def derivatives(self) -> str:
        """As in `Method`."""
        return ""

    @property
    def solves(self) -> int:
        """About how many an attempt takes."""
        return 1

    @abc.abstractmethod
    def size(self, model: Model) -> int:
        """Count the result's numbers. `model` may hold shapes in place of values."""

    @abc.abstractmethod
    def attempt(
        self, method: Method, model: Model, *vectors: Vector
    ) -> tuple[Vector, Bool[Array, ""]]:
        """Give the result, with NaN for what fails, and whether more steps could change it."""

    def jvp(self, call: "Call", operands: Sequence[Array], tangents: Sequence[Array]) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no derivative.")

    def transpose(self, call: "Call", operands: Sequence[Array], back: Array) -> list[Array | None]:
        raise NotImplementedError(f"{type(self).__name__} has no transpose.")


@dataclasses.dataclass(frozen=True)
class Call:
    """The primitive's static arguments. Its operands are a model's leaves, then the task's vectors.

    Attributes:
        points: The length of the batch, or None for no batch. It is the last axis of the result,
            of each vector, and of each leaf that is `varied`.
    """

    task: Task
    structure: Structure
    varied: tuple[bool, ...]
    points: int | None = None

    def __call__(self, *operands: ArrayLike) -> Array:
        return _REFINE.bind(*operands, call=self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.points is None else (self.points,)

    def are_batched(self, operands: Sequence[Array]) -> list[bool]:
        return [*self.varied, *[self.points is not None] * (len(operands) - len(self.varied))]


def refined(task: Task, model: Model, *vectors: Vector) -> Vector:
    """Run `task` at the fewest steps that pass, or else at the most that are tried."""
    leaves = [_as_float(leaf) for leaf in jax.tree.leaves(kernel_model(model))]
    return Call(task, structure_of(model), (False,) * len(leaves))(*leaves, *vectors)


def _as_float(leaf: ArrayLike) -> ArrayLike:
    """NumPy's arrays stay so, since JAX would compile to convert each."""
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, float)
    return leaf if leaf.dtype == float else leaf.astype(float)


def _attempt(
    task: Task,
    varied: tuple[bool, ...],
    method: Method,
    model: Model,
    refinement: Int[Array, ""],
    *of_point: Array,
) -> tuple[Vector, Bool[Array, ""]]:
    """`of_point` holds the leaves that are `varied`, and then the task's vectors."""
    leaves, structure = jax.tree.flatten(model)
    point_values = iter(of_point)
    leaves = [
        next(point_values) if is_varied else leaf
        for leaf, is_varied in zip(leaves, varied, strict=True)
    ]
    if method.max_refinement:
        method = dataclasses.replace(method, traced_refinement=refinement)
    return task.attempt(method, jax.tree.unflatten(structure, leaves), *point_values)


class _Batch(NamedTuple):
    #: With the first point's values in its varied leaves.
    model: Model
    of_points: list[Array]
    mapped: int

    @classmethod
    def of(cls, call: Call, operands: Sequence[Array]) -> "_Batch":
        pairs = list(zip(operands, call.varied, strict=False))
        model = call.structure.treedef.unflatten(
            leaf[..., 0] if is_varied else leaf for leaf, is_varied in pairs
        )
        of_points = [*(leaf for leaf, is_varied in pairs if is_varied), *operands[len(pairs) :]]
        return cls(model, of_points, 0 if call.points is None else len(of_points))


def _tiers(call: Call, platform: str) -> list[Tier]:
    task = call.task
    return tiers(
        abstract_model(call.structure), task.refinement, task.derivatives, backend(platform).adapted
    )


class _Attempts(NamedTuple):
    """What has been found so far, and which points more steps could still change."""

    result: Float[ArrayLike, "numbers ..."]
    is_open: Bool[ArrayLike, "*points"]

    @classmethod
    def none(cls, call: Call) -> "_Attempts":
        return cls(np.full(_shape(call=call).shape, np.nan), np.ones(call.batch_shape, bool))

    def followed_by(self, new: Vector, stays_open: Bool[Array, "*points"]) -> "_Attempts":
        xp = array_module((self, new))
        is_open = xp.broadcast_to(self.is_open, xp.shape(new))
        # In a gradient, an entry that passed at fewer steps stays if it fails at more.
        is_kept = xp.isnan(new) & ~xp.isnan(self.result)
        return _Attempts(xp.where(is_open & ~is_kept, new, self.result), self.is_open & stays_open)


def _eagerly(*operands: Array, call: Call) -> Array:
    """Refine outside `jit`, with cached kernels that are each compiled when first needed."""
    attempts = _Attempts.none(call)
    if call.points == 0:
        return jax.device_put(attempts.result)
    batch = _Batch.of(call, jax.device_get(operands))
    for method, refinements in _tiers(call, default_device().platform):
        function = Partial(_attempt, (call.task, call.varied, method))
        for refinement in refinements:
            if not np.any(attempts.is_open):
                break
            runs = call.task.solves * (call.points or 1) * refinement / method.refinement
            kernel = compiled(function, batch.model, method, batch.mapped, runs)
            new = jax.device_get(kernel(np.array(refinement), *batch.of_points))
            attempts = attempts.followed_by(*new)
    return jax.device_put(attempts.result)


def _traced(platform: str, *operands: Array, call: Call) -> ArrayLike:
    attempts = _Attempts.none(call)
    if call.points == 0:
        return attempts.result
    batch = _Batch.of(call, operands)
    for tier in _tiers(call, platform):
        attempts = _through_tier(platform, call, batch, tier, attempts)
    return attempts.result


def _through_tier(
    platform: str, call: Call, batch: _Batch, tier: Tier, earlier: _Attempts
) -> _Attempts:
    function = Partial(_attempt, (call.task, call.varied, tier.method))
    attempt = inlined(function, batch.model, tier.method, batch.mapped, platform)

    def goes_on(progress: tuple[Index, _Attempts]) -> Bool[Array, ""]:
        tried, attempts = progress
        return (tried < len(tier.refinements)) & jnp.any(attempts.is_open)

    def try_next(progress: tuple[Index, _Attempts]) -> tuple[Index, _Attempts]:
        tried, attempts = progress
        new = attempt(pick(np.array(tier.refinements), tried), *batch.of_points)
        return tried + 1, attempts.followed_by(*new)

    return jax.lax.while_loop(goes_on, try_next, (jnp.zeros((), int), earlier))[1]


@functools.lru_cache(maxsize=256)
def _size(task: Task, structure: Structure) -> int:
    return task.size(abstract_model(structure))


def _shape(*_: object, call: Call) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(
        (_size(call.task, call.structure), *call.batch_shape), np.dtype(float)
    )


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, call: Call
) -> tuple[Array, int]:
    """Map the refinement under `vmap`. A further `vmap` multiplies the points of the one batch axis."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    points = *call.batch_shape, size

    def with_points(x: Array, axis: int | None, has_points: bool) -> Array:
        x = x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)
        if call.points is not None and not has_points:
            x = x[..., None, :]
        of_one = x.shape[: -len(points)]
        return jnp.broadcast_to(x, (*of_one, *points)).reshape(*of_one, math.prod(points))

    had_points = call.are_batched(operands)
    varied = tuple(flag or axis is not None for flag, axis in zip(call.varied, axes, strict=False))
    wider = dataclasses.replace(call, varied=varied, points=math.prod(points))
    described = zip(operands, axes, had_points, wider.are_batched(operands), strict=True)
    result = wider(*(with_points(x, axis, had) if has else x for x, axis, had, has in described))
    return result.reshape(len(result), *points), len(points)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array], *, call: Call
) -> tuple[Array, Array]:
    return call(*operands), call.task.jvp(call, operands, tangents)


def _transpose(back: Array, *operands: Array, call: Call) -> list[Array | None]:
    return call.task.transpose(call, operands, ad.instantiate_zeros(back))


def _lowering(platform: str) -> Any:
    return mlir.lower_fun(functools.partial(_traced, platform), multiple_results=False)


_REFINE = jax.extend.core.Primitive("refine")
_REFINE.def_impl(_eagerly)
_REFINE.def_abstract_eval(_shape)
mlir.register_lowering(_REFINE, _lowering("gpu"))
mlir.register_lowering(_REFINE, _lowering("cpu"), platform="cpu")
batching.primitive_batchers[_REFINE] = _batched
ad.primitive_jvps[_REFINE] = _jvp
ad.primitive_transposes[_REFINE] = _transpose
