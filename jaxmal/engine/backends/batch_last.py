"""`jax.vmap` with the batch axis last, where it stays through loops.

`vmap` moves the batch axis to the front of a loop's state, and wherever operands differ in rank,
and a CPU cannot vectorise over it there. So the jaxpr of one point is mapped here, an operation at
a time. What is the same at every point is computed once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Shaped

from jaxmal.tracing.jaxprs import (
    ELEMENTWISE,
    Closure,
    Equation,
    Params,
    Value,
    apply,
    called,
    depends_on,
    interpret,
    operations,
    scan_sizes,
)

#: Operations whose parameters name only leading axes, so that one more at the end changes nothing.
_BY_AXIS = frozenset(
    """concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum rev split squeeze stack
    unstack""".split()  # noqa: SIM905
)
#: The most multiplications for which a matrix product is rewritten as a product and a sum.
#: It is enough for contacts by age, or for a small neural network.
_MOST_TERMS = 1024


class Batched(NamedTuple):
    array: Shaped[Array, "... points"]


def _is_array_of_points(value: Value) -> bool:
    return isinstance(value, Batched)


def is_batched(value: Value) -> bool:
    return any(map(_is_array_of_points, jax.tree.leaves(value, _is_array_of_points)))


def _arrays(values: Sequence[Value]) -> list[Value]:
    return [value.array if is_batched(value) else value for value in values]


def through_vmap(equation: Equation, operands: Sequence[Value]) -> list[Batched]:
    axes = [-1 if is_batched(operand) else None for operand in operands]
    results = jax.vmap(functools.partial(apply, equation), axes, -1)(*_arrays(operands))
    return list(map(Batched, results))


class Mapper:
    """Evaluates a jaxpr on values that are shared, or `Batched` over `width` points."""

    def __init__(self, width: int) -> None:
        self.width = width

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """Broadcast `value` to `shape`, by default its own, with a last axis of points."""
        (array,) = _arrays([value])
        point_shape = jnp.shape(array)[: -1 if is_batched(value) else None]
        shape = point_shape if shape is None else shape
        kept_axes = tuple(range(len(point_shape)))
        if is_batched(value):
            kept_axes = (*kept_axes, len(shape))
        return jax.lax.broadcast_in_dim(array, (*shape, self.width), kept_axes)

    def whole(self, value: Value, is_varied: bool) -> Value:
        """Give `value` as one array, which has an axis of points if it `is_varied`."""
        return Batched(self.spread(value)) if is_varied else value

    def carried(self, value: Value, is_varied: bool) -> Value:
        """Give `value` the one layout that it keeps from turn to turn of a loop."""
        return self.whole(value, is_varied)

    def scan(
        self, turn: Callable[..., PyTree], carry: PyTree, rows: PyTree, params: Params
    ) -> PyTree:
        return jax.lax.scan(turn, carry, rows, params["length"], params["reverse"])

    def control(self, equation: Equation, operands: list[Value]) -> list[Value]:
        """Map a `scan`, a `while` or a `cond`, by `_scan`, `_while` or `_cond`."""
        varied = depends_on(equation, list(map(is_batched, operands)))
        return getattr(self, f"_{equation.primitive.name}")(equation.params, operands, varied)

    def run(self, jaxpr: Any, operands: Sequence[Value]) -> list[Value]:
        return interpret(jaxpr, operands, self.rule)

    def rule(self, equation: Equation, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        flags = list(map(is_batched, operands))
        if inner := called(equation):
            return self.run(inner, operands)
        if name == "dot_general" and _is_small(equation):
            written = functools.partial(_product, equation.params["dimension_numbers"])
            return self.run(jax.make_jaxpr(written)(*(x.aval for x in equation.invars)), operands)
        if name in ("scan", "while", "cond") and (any(flags) or _has_small_product(equation)):
            return self.control(equation, operands)
        if not any(flags):
            return apply(equation, *operands)
        if name in ELEMENTWISE:
            shape = equation.outvars[0].aval.shape
            arrays = apply(equation, *(self.spread(operand, shape) for operand in operands))
        elif name in _BY_AXIS:
            arrays = apply(equation, *map(self.spread, operands))
        elif name == "dynamic_update_slice" and sum(flags[2:]) <= 1:
            arrays = [
                self._updated(self.spread(operands[0]), self.spread(operands[1]), operands[2:])
            ]
        elif any(flags[1:]):
            return through_vmap(equation, operands)
        else:
            arrays = self._reshaping(equation, *_arrays(operands))
            if not arrays:
                return through_vmap(equation, operands)
        return list(map(Batched, arrays))

    def _reshaping(self, equation: Equation, array: Array, *rest: Value) -> list[Array]:
        """Map an operation whose parameters have an entry for each axis. Return [] for any other."""
        params = equation.params
        shape = (*equation.outvars[0].aval.shape, self.width)
        match equation.primitive.name:
            case "broadcast_in_dim":
                kept = (*params["broadcast_dimensions"], len(shape) - 1)
                return [jax.lax.broadcast_in_dim(array, shape, kept)]
            case "reshape" if params["dimensions"] is None:
                return [array.reshape(shape)]
            case "transpose":
                return [array.transpose(*params["permutation"], array.ndim - 1)]
            case "slice":
                ends = (*params["start_indices"], 0), (*params["limit_indices"], self.width)
                return [jax.lax.slice(array, *ends, params["strides"] and (*params["strides"], 1))]
            case "pad":
                return [jax.lax.pad(array, rest[0], (*params["padding_config"], (0, 0, 0)))]
            case "dynamic_slice":
                return [_slice(array, rest, shape)]
        return []

    def _updated(self, array: Array, update: Array, starts: list[Value]) -> Array:
        """Write `update` at each point's own start index, by one masked write for each index.

        That beats a scatter, since the points' indices are seldom far apart.
        """
        axis = next((at for at, start in enumerate(starts) if is_batched(start)), None)
        if axis is None:
            return _update(array, update, starts)
        places = jnp.clip(starts[axis].array, 0, array.shape[axis] - update.shape[axis])

        def write(place: Array, array: Array) -> Array:
            here = [*starts[:axis], place, *starts[axis + 1 :]]
            is_here = jnp.broadcast_to(places == place, update.shape)
            return _update(
                array, jnp.where(is_here, update, _slice(array, here, update.shape)), here
            )

        return jax.lax.fori_loop(places.min(), places.max() + 1, write, array)

    def _carried(self, values: Sequence[Value], varied: Sequence[bool]) -> list[Value]:
        return [self.carried(*pair) for pair in zip(values, varied, strict=True)]

    def _scan(self, params: Params, operands: list[Value], varied: list[bool]) -> list[Value]:
        first, size = scan_sizes(params)

        def turn(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            results = self.run(params["jaxpr"], [*operands[:first], *carry, *row])
            saved = map(self.whole, results[size:], varied[size:])
            return self._carried(results[:size], varied[:size]), list(saved)

        carry = self._carried(operands[first : first + size], varied[:size])
        carry, stacked = self.scan(turn, carry, operands[first + size :], params)
        return [*carry, *stacked]

    def _while(self, params: Params, operands: list[Value], varied: list[bool]) -> list[Value]:
        # The operands are the constants of the condition, those of the body, and the carry.
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def goes_on(carry: list[Value]) -> Value:
            return self.run(params["cond_jaxpr"], [*operands[:first], *carry])[0]

        def turn(carry: list[Value]) -> list[Value]:
            results = self.run(params["body_jaxpr"], [*operands[first:last], *carry])
            new = self._carried(results, varied)
            going = goes_on(carry)
            return _chosen(going.array, new, carry) if is_batched(going) else new

        carry = self._carried(operands[last:], varied)
        return jax.lax.while_loop(lambda carry: jnp.any(*_arrays([goes_on(carry)])), turn, carry)

    def _cond(self, params: Params, operands: list[Value], varied: list[bool]) -> list[Value]:
        index, *arguments = operands
        ways = [
            lambda branch=branch: self._carried(self.run(branch, arguments), varied)
            for branch in params["branches"]
        ]
        if not is_batched(index):
            return jax.lax.switch(index, ways)
        results = ways[0]()
        for number, way in enumerate(ways[1:], 1):
            takes = index.array == number
            # The first branch always runs. A later one is skipped if no point takes it.
            results = jax.lax.cond(
                takes.any(),
                lambda old, t=takes, way=way: _chosen(t, way(), old),
                lambda old: old,
                results,
            )
        return results


def _is_small(product: Equation) -> bool:
    summed, _ = product.params["dimension_numbers"][0]
    left, right = (operand.aval for operand in product.invars)
    result = product.outvars[0].aval
    terms = result.size * math.prod(left.shape[at] for at in summed)
    return terms <= _MOST_TERMS and left.dtype == right.dtype == result.dtype


def _has_small_product(loop: Equation) -> bool:
    products = (x for x in operations([loop]) if x.primitive.name == "dot_general")
    return any(map(_is_small, products))


def _product(dimensions: jax.lax.DotDimensionNumbers, *factors: Array) -> Array:
    """Write `dot_general` as a product and a sum, which fuse into a loop as a library's call cannot."""
    summed, batch = dimensions
    free_axes = [
        [at for at in range(x.ndim) if at not in (*summed[k], *batch[k])]
        for k, x in enumerate(factors)
    ]
    left, right = (x.transpose(*summed[k], *batch[k], *free_axes[k]) for k, x in enumerate(factors))
    shared = len(summed[0]) + len(batch[0])
    wide_left = jnp.expand_dims(left, range(left.ndim, left.ndim + len(free_axes[1])))
    wide_right = jnp.expand_dims(right, range(shared, left.ndim))
    terms = wide_left * wide_right
    return terms.sum(range(len(summed[0])))


def _slice(array: Array, starts: Sequence[Value], shape: Sequence[int]) -> Array:
    last = jnp.zeros((), jnp.result_type(*starts or [int]))
    return jax.lax.dynamic_slice(array, (*starts, last), shape, allow_negative_indices=False)


def _update(array: Array, update: Array, starts: Sequence[Value]) -> Array:
    last = jnp.zeros((), jnp.result_type(*starts or [int]))
    return jax.lax.dynamic_update_slice(
        array, update, (*starts, last), allow_negative_indices=False
    )


def _chosen(takes: Array, new: list[Value], old: list[Value]) -> list[Value]:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(takes, a.shape), a, b), new, old)


@dataclasses.dataclass(frozen=True, eq=False)
class WithData:
    """A function of one point that is traced already. It takes its data first, and gives a flat list."""

    closure: Closure
    #: For each constant, its place among the data, or None if it is compiled in.
    places: list[int | None]

    def with_data(self, data: Sequence[Value]) -> Closure:
        pairs = zip(self.closure.consts, self.places, strict=True)
        return Closure(self.closure.jaxpr, [x if at is None else data[at] for x, at in pairs])

    def __call__(self, data: Sequence[Array], *arguments: PyTree) -> list[Array]:
        return self.with_data(data)(*jax.tree.leaves(arguments))


def _shared_and_mapped(
    arguments: Sequence[PyTree], mapped: int
) -> tuple[Sequence[PyTree], Sequence[Array]]:
    shared_count = len(arguments) - mapped
    return arguments[:shared_count], arguments[shared_count:]


def traced_for_a_point(
    function: Callable[..., PyTree], mapped: int, arguments: Sequence[PyTree]
) -> tuple[Closure, PyTree]:
    """Trace `function` at one point. Return its jaxpr, and the shapes of its results."""
    shared, batches = _shared_and_mapped(arguments, mapped)
    points = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in batches]
    # Through a lambda, since JAX would keep the trace of a function, and miss a changed global.
    trace = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
    closed, result_shapes = trace(*shared, *points)
    return Closure(closed.jaxpr, closed.consts), result_shapes


def map_last(
    function: Callable[..., PyTree], mapped: int, mapper_of: Callable[[int], Mapper] = Mapper
) -> Callable[..., PyTree]:
    """Map `function` over the last axis of its last `mapped` arguments, and of all its results."""

    def over_points(*arguments: PyTree) -> PyTree:
        shared, batches = _shared_and_mapped(arguments, mapped)
        if isinstance(function, WithData):
            closure = function.with_data(shared[0])
            template = [0] * len(closure.jaxpr.outvars)
            operands = jax.tree.leaves(shared[1:])
        else:
            closure, template = traced_for_a_point(function, mapped, arguments)
            operands = jax.tree.leaves(shared)
        names = (equation.primitive.name for equation in operations(closure.jaxpr.eqns))
        # Diffrax's loops rely on being mapped whole, by JAX's own rules.
        if any(name.startswith("unvmap") for name in names):
            whole = functools.partial(closure, *operands)
            results = jax.vmap(whole, -1, -1)(*batches) if mapped else whole()
        else:
            mapper = mapper_of(batches[0].shape[-1] if mapped else 0)
            results = mapper.run(closure, [*operands, *map(Batched, batches)])
            results = _arrays([mapper.whole(result, mapped > 0) for result in results])
        return jax.tree.unflatten(jax.tree.structure(template), results)

    return over_points
