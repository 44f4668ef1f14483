"""Small arrays taken apart, so that each of their numbers is a vector of its own over the points.

Sums over patches then become plain additions, and slicing or stacking costs nothing. All that is
left acts on vectors of one shape, which a GPU compiler joins into one kernel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmal.core.values import is_traced
from jaxmal.engine.backends.batch_last import Batched, is_batched
from jaxmal.tracing.jaxprs import ELEMENTWISE, Equation, Value, apply

Numbering = Int[np.ndarray, "..."]
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": jax.lax.bitwise_and,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_or": jax.lax.bitwise_or,
    "reduce_sum": jax.lax.add,
}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["shape"])
@dataclasses.dataclass(frozen=True)
class Scalars:
    """An array's numbers in row order. Each is shared by the points, or `Batched`."""

    numbers: list[Value]
    shape: tuple[int, ...]


def numbers_of(value: Value) -> list[Value]:
    if isinstance(value, Scalars):
        return value.numbers
    if isinstance(value, Batched):
        rows = value.array.reshape(-1, value.array.shape[-1])
        return [value] if value.array.ndim == 1 else list(map(Batched, jnp.unstack(rows)))
    if not is_traced(value):
        return list(np.ravel(value))
    return list(jnp.unstack(value.ravel())) if value.ndim else [value]


def from_numbers(numbers: list[Value], shape: tuple[int, ...]) -> Value:
    return Scalars(numbers, shape) if shape else numbers[0]


def _rearranged(equation: Equation, numberings: list[Numbering]) -> Sequence[Numbering] | None:
    """For an operation that only moves numbers, find which of `numberings` lands in each place."""
    params = equation.params
    first = numberings[0]
    shape = equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "broadcast_in_dim":
            new = [at for at in range(len(shape)) if at not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new), shape)]
        case "reshape" | "squeeze" if (
            equation.primitive.name == "squeeze" or not params["dimensions"]
        ):
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "slice":
            steps = params["strides"] or [1] * first.ndim
            return [first[*map(slice, params["start_indices"], params["limit_indices"], steps)]]
        case "concatenate":
            return [np.concatenate(numberings, params["dimension"])]
        case "stack":
            return [np.stack(numberings, params["axis"])]
        case "unstack":
            return list(np.moveaxis(first, params["axis"], 0))
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "pad" if all(min(a, b) >= 0 and not gap for a, b, gap in params["padding_config"]):
            widths = [config[:2] for config in params["padding_config"]]
            return [np.pad(first, widths, constant_values=numberings[1])]
    return None


def _on_numbers(function: Callable[..., Array], *numbers: Value) -> Value:
    vector = next((number.array for number in numbers if is_batched(number)), None)
    if vector is None:
        return function(*numbers)
    spread = (
        number.array if is_batched(number) else jax.lax.broadcast(number, vector.shape)
        for number in numbers
    )
    return Batched(function(*spread))


def _elementwise(equation: Equation, *numbers: Value) -> Value:
    if equation.primitive.name == "select_n" and not is_traced(numbers[0]):
        # As where one patch's value is set, and the others stay shared.
        return numbers[1 + int(numbers[0])]
    return _on_numbers(lambda *inputs: apply(equation, *inputs)[0], *numbers)


def by_number(equation: Equation, operands: list[Value]) -> list[Value] | None:
    """Apply `equation` number by number, or return None if it has to be done on whole arrays."""
    name = equation.primitive.name
    shape = equation.outvars[0].aval.shape
    avals = [var.aval for var in equation.invars]
    firsts = np.cumsum([0, *(aval.size for aval in avals)])
    numberings = [
        at + np.arange(a.size).reshape(a.shape) for at, a in zip(firsts, avals, strict=False)
    ]
    moved = _rearranged(equation, numberings)
    if moved is None and name not in ELEMENTWISE and name not in _REDUCTIONS:
        return None
    pool = [
        number if is_batched(number) or is_traced(number) else np.asarray(number, aval.dtype)
        for operand, aval in zip(operands, avals, strict=True)
        for number in numbers_of(operand)
    ]
    if moved is not None:
        return [
            from_numbers([pool[at] for at in np.ravel(indices)], np.shape(indices))
            for indices in moved
        ]
    if name in _REDUCTIONS:
        axes = equation.params["axes"]
        combine = functools.partial(_on_numbers, _REDUCTIONS[name])
        groups = np.moveaxis(numberings[0], axes, range(len(axes))).reshape(-1, math.prod(shape)).T
        numbers = [functools.reduce(combine, (pool[at] for at in indices)) for indices in groups]
    else:
        groups = np.stack([np.broadcast_to(indices, shape).ravel() for indices in numberings], 1)
        numbers = [_elementwise(equation, *(pool[at] for at in indices)) for indices in groups]
    return [from_numbers(numbers, shape)]
