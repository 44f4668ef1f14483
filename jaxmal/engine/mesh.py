"""The times at which steps have to end, which cut a run into intervals.

Nodes are known before tracing: saved times, the knots of schedules, and equal cells between them.
Switches are the breakpoints that parameters move. They are merged in among the nodes, so the
number of intervals is static while their ends stay differentiable. Nodes are data, in arrays of a
round size, so that one kernel serves runs between any dates.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.as_data import as_data, rounded_up
from jaxmal.core.schedules import SAME_TIME, Pulse
from jaxmal.engine.system import System, Time
from jaxmal.errors import InputError

MOST_CELLS = 2_500_000
#: Parts enough for a campaign of 98% coverage. Each costs its steps in every run, short or not.
_PARTS = 8
_MOST_PULSES_CUT = 16
#: Thirty years at the usual steps.
_LEAST_NODES = 1024
Index = Int[Array, ""]


def distinct_times(times: Float[np.ndarray, " any"]) -> Float[np.ndarray, " times"]:
    ordered = np.sort(np.asarray(times, dtype=float))
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME]


def _nodes(fixed: Float[np.ndarray, " any"], cells_per_unit: float) -> Float[np.ndarray, " nodes"]:
    fixed = distinct_times(fixed)
    if (fixed[-1] - fixed[0]) * cells_per_unit > MOST_CELLS:
        raise InputError(
            f"A run from {fixed[0]:g} to {fixed[-1]:g} needs more than {2 * MOST_CELLS:,} steps. "
            "Check that start and end are in the model's unit of time, or lower solver.steps_per_year."
        )
    parts = [
        np.linspace(a, b, math.ceil((b - a) * cells_per_unit * (1 - 1e-6)) + 1)[1:]
        for a, b in itertools.pairwise(fixed)
    ]
    return np.concatenate([fixed[:1], *parts])


def pick(rows: Array | np.ndarray, index: Index) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def put(rows: Array, row: Array, index: Index) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _within_short_pulses(
    system: System, cells_per_unit: float, parts: int
) -> Float[Array, " times"]:
    """Times that cut each short pulse into equal parts. Those of a long pulse are infinite."""
    pulses = (schedule for schedule in system.schedules.values() if isinstance(schedule, Pulse))
    edges = (pulse.switches().reshape(2, -1) for pulse in pulses)
    opens, closes = jnp.concatenate([jnp.zeros((2, 0)), *edges], 1)
    shares = np.arange(1, parts if opens.size <= _MOST_PULSES_CUT else 0)[:, None] / parts
    is_short = (closes - opens) * cells_per_unit < parts - 1
    return jnp.where(is_short, opens + shares * (closes - opens), jnp.inf).ravel()


class Interval(NamedTuple):
    number: Index
    begin: Time
    end: Time
    #: A time strictly between the knots on either side.
    within: Time
    #: The row of the next saved time; whether the interval begins at the one before, and ends at it.
    row: Index
    opens_period: Bool[Array, ""]
    closes_period: Bool[Array, ""]


class _Tables(NamedTuple):
    """By node, with the last repeated up to a round number."""

    nodes: Float[Array, " nodes"]
    #: Of the cell that follows it: the middle, and the row of the next saved time.
    middles: Float[Array, " nodes"]
    rows: Int[Array, " nodes"]
    is_saved: Bool[Array, " nodes"]
    length: Index

    @classmethod
    def of(cls, nodes: np.ndarray, saved_times: np.ndarray) -> "_Tables":
        middles = (nodes[1:] + nodes[:-1]) / 2
        # Switches from the last node on write to a spare row.
        rows = np.searchsorted(saved_times, np.append(middles, np.inf))
        is_saved = np.diff(rows, prepend=0) > 0
        size = rounded_up(len(nodes), _LEAST_NODES)
        columns = (np.pad(x, (0, size - len(x)), "edge") for x in (nodes, middles, rows, is_saved))
        return cls._make([*map(as_data, columns), as_data(len(nodes))])


class Mesh:
    """Interval k runs from breakpoint k to the next. In a tie, nodes come before switches.

    A mesh that `is_graded` has shorter steps beside each switch, as derivatives need. One that
    `cuts_pulses` has several intervals in each short pulse, which saves a retry.

    Attributes:
        size: The number of intervals. Any after them have no length.
        traced_size: The same, as data.
        places: By schedule and transfer, the number of each switch among all the breakpoints.
        delayed: By lag, those numbers for the start and every switch, now and a delay later.
    """

    def __init__(
        self,
        system: System,
        saved_times: Float[np.ndarray, " times"],
        cells_per_unit: float,
        is_graded: bool = False,
        cuts_pulses: bool = False,
    ) -> None:
        last = max(saved_times[-1], system.start + 10 * SAME_TIME)
        fixed = np.concatenate([[system.start, last], saved_times, system.knots(last)])
        self.nodes = _nodes(fixed, cells_per_unit)
        self.saved_times = saved_times
        self._cells_per_unit = cells_per_unit
        self._tables = _Tables.of(self.nodes, saved_times)
        start, end = self._tables.nodes[0], self._tables.nodes[-1]

        def in_run(times: Array) -> Array:
            # Not jnp.clip, which halves the derivative in a tie.
            return jnp.where(times < start, start, jnp.where(times > end, end, times))

        switches_by_name = system.switches()
        declared = in_run(
            jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, switches_by_name.values())])
        )
        # A lagged quantity has a kink or a jump at the start and at each switch, and is felt later.
        causes = jnp.append(start, declared)
        lagged = [in_run(causes + lag.delay) for lag in system.lags.values()]
        # The derivative by a switch's time carries the error of the steps beside it undiluted.
        beside = [in_run(declared + side / cells_per_unit) for side in (-0.5, 0.5) if is_graded]
        cuts = _PARTS * (2 if is_graded else 1)
        inside = (
            in_run(_within_short_pulses(system, cells_per_unit, cuts))
            if cuts_pulses
            else declared[:0]
        )
        self._switches = times = jnp.concatenate([declared, *lagged, *beside, inside])
        order = np.arange(times.size)
        earlier = jnp.where(order < order[:, None], times <= times[:, None], times < times[:, None])
        self._places = earlier.sum(1) + self._nodes_up_to(times)
        self._margin = 0.5 / cells_per_unit + 2 * SAME_TIME if is_graded else 0.0
        self.size = len(self.nodes) - 1 + times.size
        self.traced_size = self._tables.length - 1 + times.size

        sizes = [group.size for group in (*switches_by_name.values(), *lagged)]
        parts = jnp.split(self._places, np.cumsum(sizes, dtype=int))
        self.places = {
            k: p.reshape(v.shape)
            for (k, v), p in zip(switches_by_name.items(), parts, strict=False)
        }
        cause_places = jnp.append(0, self._places[: declared.size])
        self.delayed = {
            k: (cause_places, p)
            for k, p in zip(system.lags, parts[len(switches_by_name) :], strict=False)
        }

    def _nodes_up_to(self, times: Float[Array, "..."]) -> Int[Array, "..."]:
        reached = jnp.sum(self._tables.nodes <= times[..., None] + SAME_TIME, axis=-1)
        return jnp.minimum(reached, self._tables.length)

    def intervals_before(self, time: Time) -> Index:
        """Count the intervals that are over before a switch at `time` could end one."""
        time -= self._margin
        before = self._nodes_up_to(time) + jnp.sum(self._switches < time) - 1
        return jnp.clip(before, 0, self.traced_size)

    def most_intervals_within(self, span: float) -> int:
        cells = np.searchsorted(self.nodes, self.nodes + span) - np.arange(len(self.nodes))
        # Room for a short last period, which would else call for another kernel.
        usual = min(math.ceil(span * self._cells_per_unit) + 1, len(self.nodes))
        return max(int(cells.max()), usual) + 2 + self._switches.size

    def _breakpoint(self, number: Index) -> tuple[Time, Index, Bool[Array, ""]]:
        """Give a breakpoint's time, the last node that is not after it, and whether it is that node."""
        node = number - jnp.sum(self._places <= number)
        here = self._places == number
        moving = jnp.where(here, self._switches, 0.0).sum()
        return jnp.where(here.any(), moving, pick(self._tables.nodes, node)), node, ~here.any()

    def interval(self, number: Index) -> Interval:
        begin, node, at_node = self._breakpoint(number)
        _, middles, rows, is_saved, _ = self._tables
        end, next_node, at_next_node = self._breakpoint(number + 1)
        opens = at_node & pick(is_saved, node)
        closes = at_next_node & pick(is_saved, next_node)
        return Interval(number, begin, end, pick(middles, node), pick(rows, node), opens, closes)
