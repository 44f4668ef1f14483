"""Which results of a function depend on an argument, as `jax.vmap` tells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def depends(function: Callable[[PyTree, PyTree], PyTree], marked: PyTree, other: PyTree) -> PyTree:
    """Say for each array of ``function(marked, other)`` whether it may depend on `marked`.

    When the function is mapped over `marked`, just those arrays get a batch axis. Nothing is computed,
    so `other` may hold shapes in place of values.
    """
    verdicts = []

    def mapped(marked: PyTree, other: PyTree, probe: jax.Array) -> None:
        results, structure = jax.tree.flatten(function(marked, other))
        watched = jax.custom_batching.custom_vmap(lambda probe, results: probe)

        # `probe` always has a batch axis, so that this rule is always called.
        @watched.def_vmap
        def note(_: int, are_batched: PyTree, probe: jax.Array, results: PyTree) -> PyTree:
            verdicts.append(jax.tree.unflatten(structure, are_batched[1]))
            return probe, True

        watched(probe, results)

    def trace(marked: PyTree, other: PyTree) -> None:
        batch = jax.tree.map(lambda x: x[None], marked)
        jax.vmap(mapped, (0, None, 0))(batch, other, jnp.zeros(1))

    jax.eval_shape(trace, marked, other)
    return verdicts[0]
