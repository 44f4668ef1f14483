"""Batches whose batch axis is last, and stays last through loops.

`jax.vmap` moves the batch axis to the front of a loop's state, and wherever operands differ in
rank; a CPU cannot vectorise over it there. So the engine maps only the work inside its loops, one
operation at a time. Arrays that differ between points are wrapped in `Lane`; the rest are shared,
and computed once. With no `Lane` anywhere, the same code solves one model.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Shaped

_ELEMENTWISE = frozenset(
    {"add", "sub", "mul", "div", "pow", "max", "min", "select_n", "and", "or"}
    | {"eq", "ne", "lt", "le", "gt", "ge"}
)


class Lane(eqx.Module):
    values: Shaped[Array, "... points"]


def is_lane(node: Any) -> bool:
    return isinstance(node, Lane)


def first_lane(tree: Any) -> Lane | None:
    return next(filter(is_lane, jax.tree.leaves(tree, is_leaf=is_lane)), None)


def bare(tree: Any) -> Any:
    """The arrays without their wrappers. A shared scalar broadcasts against any of them."""
    return jax.tree.map(lambda node: node.values if is_lane(node) else node, tree, is_leaf=is_lane)


def one_point(tree: Any) -> Any:
    """The first point of a batch, to read its structure from."""
    return jax.tree.map(lambda x: x.values[..., 0] if is_lane(x) else x, tree, is_leaf=is_lane)


def as_lane(scalars: Shaped[Array, "*points"]) -> Any:
    """Undo `bare` for what is one number at each point."""
    return Lane(scalars) if jnp.ndim(scalars) else scalars


def _apply(equation: Any, *operands: Any) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    result = equation.primitive.bind(*operands, **params)
    return list(result) if equation.primitive.multiple_results else [result]


def _map_equation(equation: Any, operands: list[Any]) -> list[Any]:
    lane = first_lane(operands)
    if lane is None:
        return _apply(equation, *operands)
    name, width = equation.primitive.name, lane.values.shape[-1]
    if name == "jit":
        return _map_jaxpr(equation.params["jaxpr"], operands)
    if name in _ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        arrays = [_broadcast(operand, shape) for operand in operands]
        return [Lane(result) for result in _apply(equation, *arrays)]
    if name == "broadcast_in_dim":
        shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
        return [Lane(jax.lax.broadcast_in_dim(lane.values, (*shape, width), (*kept, len(shape))))]
    axes = [-1 if is_lane(operand) else None for operand in operands]
    mapped = jax.vmap(functools.partial(_apply, equation), in_axes=axes, out_axes=-1)
    return [Lane(result) for result in mapped(*bare(operands))]


def _broadcast(operand: Any, shape: tuple[int, ...]) -> Array:
    array = bare(operand)
    own = jnp.ndim(array) - is_lane(operand)
    return jax.lax.broadcast_in_dim(
        array, shape, (*range(own), *[len(shape) - 1] * is_lane(operand))
    )


def _map_jaxpr(closed: Any, operands: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _map_equation(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def each(function: Callable[..., Any], *args: Any, spread: bool = False) -> Any:
    """Apply `function` to each point. Results that vary, or all with `spread`, become lanes."""
    leaves, structure = jax.tree.flatten(args, is_leaf=is_lane)
    lanes = [leaf for leaf in leaves if is_lane(leaf)]
    if not lanes:
        return function(*args)

    def at_point(values: list[Array]) -> Any:
        supply = iter(values)
        point = [next(supply) if is_lane(leaf) else leaf for leaf in leaves]
        return function(*jax.tree.unflatten(structure, point))

    point = [jax.ShapeDtypeStruct(x.values.shape[:-1], x.values.dtype) for x in lanes]
    traced, like = jax.make_jaxpr(at_point, return_shape=True)(point)
    results = [x if is_lane(x) else jnp.asarray(x) for x in _map_jaxpr(traced, lanes)]
    if spread:
        width = lanes[0].values.shape[-1]
        results = [x if is_lane(x) else Lane(_broadcast(x, (*x.shape, width))) for x in results]
    return jax.tree.unflatten(jax.tree.structure(like), results)
