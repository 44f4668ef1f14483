"""The recent past of lagged quantities, which turns the ODE solvers into delay solvers.

For each cell of the mesh, a ring keeps a quantity's value at both ends and its mean. The
parabola through those three has the exact integral, and needs no extra call of the model.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmal.core.flows import Lag
from jaxmal.engine.mesh import Mesh


class Ring(eqx.Module):
    """Cell k of the mesh is kept in row k modulo the ring's length."""

    closing: Float[Array, "ring ..."]
    mean: Float[Array, "ring ..."]

    @classmethod
    def filled(cls, lag: Lag, mesh: Mesh, dtype: np.dtype) -> "Ring":
        reach = np.searchsorted(mesh.nodes, mesh.nodes + lag.longest) - np.arange(mesh.cells + 1)
        value = jnp.asarray(lag.value, dtype=dtype)
        rows = jnp.broadcast_to(value, (int(reach.max()) + 3, *value.shape))
        return cls(rows, rows)

    def written(
        self, mesh: Mesh, cell: Int[Array, ""], value: Float[Array, "..."], integral: Array
    ) -> "Ring":
        length = jnp.asarray(np.diff(mesh.nodes), dtype=integral.dtype)[cell]
        here = _rows(jnp.arange(len(self.mean)) == cell % len(self.mean), self.mean)
        return Ring(
            jnp.where(here, jnp.asarray(value, integral.dtype)[None], self.closing),
            jnp.where(here, (integral / length)[None], self.mean),
        )


class Window(eqx.Module):
    """The ring's times as seen from one cell: fixed while the solver crosses that cell."""

    begins: Float[Array, " ring"]
    ends: Float[Array, " ring"]
    now: Float[Array, ""]

    @classmethod
    def at(cls, mesh: Mesh, cell: Int[Array, ""], length: int) -> "Window":
        kept = cell - 1 - (cell - 1 - jnp.arange(length)) % length
        # Cells before the run hold the starting value, and reach back beyond any delay.
        nodes = jnp.asarray(np.append(mesh.nodes[0] - 1e3 * np.arange(length, 0, -1), mesh.nodes))
        return cls(nodes[kept + length], nodes[kept + length + 1], nodes[cell + length])


def _rows(weights: Array, like: Array) -> Array:
    return weights.reshape(-1, *(1,) * (like.ndim - 1))


def recall(ring: Ring, window: Window, lag: Lag, t: Float[Array, ""]) -> Float[Array, "..."]:
    """The lagged quantity at ``t - lag.delay``.

    Weights over the whole ring, rather than an index into it, keep derivatives and batches of
    delays free of scatters.
    """
    then = t - lag.delay
    inside = (window.begins <= then) & (then < window.ends)
    share = jnp.where(inside, (then - window.begins) / (window.ends - window.begins), 0.0)
    of_opening = inside * (1 - share) * (1 - 3 * share)
    of_closing, of_mean = share * (3 * share - 2), 6 * share * (1 - share)
    # A delay shorter than the step so far lands between the last node and the present.
    recent = then >= window.now
    elapsed = jnp.where(t > window.now, t - window.now, 1.0)
    of_last = jnp.where(recent, lag.delay / elapsed, 0.0)
    of_closing += jnp.roll(of_opening, -1) + of_last * (window.ends == window.now)
    dtype = ring.mean.dtype
    past = (
        _rows(of_closing.astype(dtype), ring.mean) * ring.closing
        + _rows(of_mean.astype(dtype), ring.mean) * ring.mean
    ).sum(0)
    value = past + (recent - of_last).astype(dtype) * lag.value
    return jnp.where((lag.delay >= 0) & (lag.delay <= lag.longest), value, jnp.nan)
