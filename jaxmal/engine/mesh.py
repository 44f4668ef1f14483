"""Where the solver's steps end.

The fixed nodes are known before tracing: saved times, the knots of schedules, and equal steps
between them. Switches that parameters move are slotted in among them as the loop runs, so the
number of steps is static while their times stay differentiable.
"""

import dataclasses
import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.errors import InputError

#: Times closer than this many years are one time.
SAME_TIME = 1e-9
MOST_STEPS = 5_000_000


def distinct_times(times: Float[np.ndarray, " any"]) -> Float[np.ndarray, " times"]:
    ordered = np.sort(np.asarray(times, dtype=float))
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME]


class Switches(eqx.Module):
    """The moving breakpoints, and the place of each among all the nodes."""

    times: Float[Array, " switches"]
    places: Int[Array, " switches"]


class Stride(eqx.Module):
    """One step. Its cell is the gap between two fixed nodes that it lies in."""

    begin: Float[Array, ""]
    finish: Float[Array, ""]
    cell: Int[Array, ""]
    opens_cell: Bool[Array, ""]
    passed: Bool[Array, " switches"]


@dataclasses.dataclass(frozen=True)
class Mesh:
    nodes: Float[np.ndarray, " nodes"]
    saved_times: Float[np.ndarray, " times"]

    @classmethod
    def build(
        cls,
        start: float,
        saved_times: Float[np.ndarray, " times"],
        knots: Float[np.ndarray, " knots"],
        cells_per_year: float,
        splits: int,
    ) -> "Mesh":
        """Cut the run into cells, and each into `splits` parts: doubling that halves every step."""
        end = max(saved_times[-1], start + 10 * SAME_TIME)
        if (end - start) * cells_per_year * splits > MOST_STEPS:
            raise InputError(
                f"A run from {start:g} to {end:g} needs more than {MOST_STEPS:,} steps. "
                "Times are in years: check start and end, or lower solver.steps_per_year."
            )
        fixed = distinct_times(np.concatenate([[start, end], saved_times, knots]))
        parts = [
            np.linspace(a, b, splits * math.ceil((b - a) * cells_per_year * (1 - 1e-6)) + 1)[1:]
            for a, b in itertools.pairwise(fixed)
        ]
        return cls(np.concatenate([fixed[:1], *parts]), saved_times)

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    def slot(self, cell: Int[Array, ""]) -> Int[Array, ""]:
        """The next saved time after `cell` opens. Every step writes there; the last one stays."""
        return jnp.asarray(self._slots())[cell]

    def slots_spanned(self, cells_apart: int) -> int:
        """The most slots that cells so far apart, and those between, can write to."""
        slots = self._slots()
        return (
            int(
                (
                    slots[np.minimum(np.arange(self.cells) + cells_apart, self.cells - 1)] - slots
                ).max()
            )
            + 1
        )

    def opens_period(self, stride: Stride) -> Bool[Array, ""]:
        """Whether the step begins at a saved time, so that the counters start again."""
        fresh = np.diff(self._slots(), prepend=0) > 0
        return stride.opens_cell & jnp.asarray(fresh)[stride.cell]

    def _slots(self) -> Int[np.ndarray, " cells"]:
        slots = np.searchsorted(self.saved_times, self.nodes[1:] - SAME_TIME)
        return np.minimum(slots, len(self.saved_times) - 1)

    def middle(self, cell: Int[Array, ""]) -> Float[Array, ""]:
        return jnp.asarray((self.nodes[1:] + self.nodes[:-1]) / 2)[cell]

    def place(self, times: Float[Array, " switches"]) -> Switches:
        """Order the switches among the nodes. In a tie, fixed nodes come first."""
        times = jnp.clip(times, self.nodes[0], self.nodes[-1])
        order = jnp.arange(times.size)
        earlier = (times[None] < times[:, None]) | (
            (times[None] == times[:, None]) & (order[None] < order[:, None])
        )
        return Switches(times, earlier.sum(1) + self._nodes_up_to(times))

    def _nodes_up_to(self, times: Float[Array, "..."]) -> Int[Array, "..."]:
        return jnp.sum(self.nodes.reshape(-1, *(1,) * times.ndim) <= times[None], axis=0)

    def steps_before(self, time: Float[Array, ""], switches: Switches) -> Int[Array, ""]:
        """How many steps lead to the last fixed node at or before `time`."""
        node = jnp.maximum(self._nodes_up_to(time) - 1, 0)
        steps = node + jnp.sum(switches.times < jnp.asarray(self.nodes)[node])
        return jnp.where(node == self.cells, self.cells + switches.times.size, steps)

    def stride(self, step: Int[Array, ""], switches: Switches) -> Stride:
        def node(place: Int[Array, ""]) -> tuple[Array, Array, Array]:
            fixed = place - jnp.sum(switches.places <= place)
            here = switches.places == place
            moving = jnp.where(here, switches.times, 0.0).sum()
            return jnp.where(here.any(), moving, jnp.asarray(self.nodes)[fixed]), fixed, ~here.any()

        begin, fixed, is_fixed = node(step)
        return Stride(
            begin,
            node(step + 1)[0],
            jnp.minimum(fixed, self.cells - 1),
            is_fixed & (fixed < self.cells),
            switches.places <= step,
        )
