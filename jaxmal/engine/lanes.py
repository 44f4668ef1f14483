"""Batches whose batch axis is last, and stays last through loops.

`jax.vmap` moves the batch axis of a loop's state to the front, where a CPU cannot vectorise over
it. So the engine keeps its loops outside `vmap`, and maps only the work inside them. Arrays that
differ between points are wrapped in `Lane`; the rest are shared, and computed once. With no
`Lane` anywhere, the same code solves one model.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped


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


def _which_vary(arrays: list[Array], varying: Array) -> list[bool]:
    """Ask the enclosing `vmap` which of `arrays` it maps. It does map `varying`."""
    answers = []

    @jax.custom_batching.custom_vmap
    def probe(*_: Array) -> Array:
        return jnp.zeros(())

    @probe.def_vmap
    def record(size: int, mapped: list[bool], *_: Array) -> tuple[Array, bool]:
        answers.append(mapped[1:])
        return jnp.zeros(()), False

    probe(*jax.lax.stop_gradient([varying, *arrays]))
    return answers[0]


def each(function: Callable[..., Any], *args: Any, spread: bool = False) -> Any:
    """Apply `function` to each point. Results that vary, or all with `spread`, become lanes."""
    leaves, structure = jax.tree.flatten(args, is_leaf=is_lane)
    lanes = [leaf.values for leaf in leaves if is_lane(leaf)]
    if not lanes:
        return function(*args)
    seen: dict[str, Any] = {}

    def at_point(values: list[Array]) -> tuple[list[Array], list[Array]]:
        supply = iter(values)
        point = structure.unflatten([next(supply) if is_lane(leaf) else leaf for leaf in leaves])
        results, seen["structure"] = jax.tree.flatten(function(*point))
        results = [jnp.asarray(result) for result in results]
        seen["vary"] = vary = [True] * len(results) if spread else _which_vary(results, values[0])
        pairs = list(zip(results, vary, strict=True))
        return [r for r, varies in pairs if varies], [r for r, varies in pairs if not varies]

    varying, shared = map(iter, jax.vmap(at_point, in_axes=-1, out_axes=(-1, None))(lanes))
    return seen["structure"].unflatten(
        [Lane(next(varying)) if varies else next(shared) for varies in seen["vary"]]
    )
