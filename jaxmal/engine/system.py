"""One point of a model, lowered to what a solver needs: arrays, and functions of arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.as_data import as_data
from jaxmal.core.changes import rates_of_change
from jaxmal.core.derived import (
    abilities_of,
    as_now,
    as_y,
    before_start,
    events_of,
    horizon,
    initial_states,
    lags_of,
    lags_read_now,
    schedules_of,
)
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Arrays, Flow, Named
from jaxmal.core.schedules import Piece
from jaxmal.core.table import Table
from jaxmal.errors import InputError, suggest
from jaxmal.tracing.outline import outline

Time = Float[Array, ""]
#: What a step integrates: the states, the counters, and each lagged quantity.
SystemState = tuple[Arrays, Arrays, Arrays]


class Inputs(NamedTuple):
    """What `now` holds during one step, in which each input is smooth."""

    pieces: dict[str, Piece]
    #: For each lag, its past value, from the time and its present value.
    pasts: Mapping[str, Callable[[Time, Array], Array]]
    happened: Arrays


class System:
    """The equations of `model` that keep `counters`, with states of `dtype`.

    `stacks_routes` is as in `rates_of_change`.
    """

    def __init__(
        self,
        model: Equations,
        counters: Sequence[str] = (),
        dtype: Any = float,
        stacks_routes: bool = True,
    ) -> None:
        known = outline(model).counters
        for name in counters:
            if name not in known:
                raise InputError(f"No flow counts '{name}'. {suggest(name, known)}")
        self.start = model.start
        self.axes = model.axes()
        self.compartments = model.compartments
        self.shape = model.shape
        self.traced_start = as_data(model.start)
        self.initial = {name: state.astype(dtype) for name, state in initial_states(model).items()}
        self.no_counts = {name: jnp.zeros(known[name], dtype) for name in counters}
        self.schedules = schedules_of(model)
        self.transfers: dict[str, Transfer] = events_of(model, Transfer)
        self.triggers: dict[str, Trigger] = events_of(model, Trigger)
        self._before = before_start(model, self.schedules) if lags_read_now(model) else None
        self.lags = lags_of(model, self.initial, self._before)
        stiff = abilities_of(model).stiff
        self.stiff = tuple(stiff.states)
        self.stiffest_rate = stiff.rate
        self._model = jax.tree.map(lambda x: jnp.asarray(x, dtype), model)
        self._dtype = dtype
        self._stacks_routes = stacks_routes

    def knots(self, end: float | None = None) -> Float[np.ndarray, " knots"]:
        """List the breakpoints that no parameter moves."""
        end = horizon(self._model) if end is None else end
        for name, schedule in self.schedules.items():
            if isinstance(schedule, Table):
                schedule.check_covers(name, self.start, end)
        knots = (schedule.knots(self.start, end) for schedule in self.schedules.values())
        return np.concatenate([np.empty(0), *knots])

    def switches(self) -> Arrays:
        """List the breakpoints that parameters may move, by schedule and then by transfer."""
        return {
            **{name: schedule.switches() for name, schedule in self.schedules.items()},
            **{
                name: jnp.asarray(transfer.time, float) for name, transfer in self.transfers.items()
            },
        }

    def _now(self, t: Time, values: Arrays) -> Named:
        return as_now(t, {name: jnp.asarray(value, self._dtype) for name, value in values.items()})

    def lagged(
        self, states: Arrays, pieces: Mapping[str, Piece] | None = None, t: Any = None
    ) -> Arrays:
        """Compute each lagged quantity at `t`, or else before the start."""
        now = self._before
        if pieces is not None:
            now = self._now(t, {name: piece(t) for name, piece in pieces.items()})
        lags = lags_of(self._model, states, now)
        return {name: jnp.asarray(lag.value, self._dtype) for name, lag in lags.items()}

    def conditions(self, states: Arrays) -> Arrays:
        y = as_y(self._model, states)
        return {
            name: jnp.asarray(trigger.condition(y), float)
            for name, trigger in self.triggers.items()
        }

    def population(self, states: Arrays) -> Float[Array, "*strata"]:
        return as_y(self._model, states).population

    def flows(
        self,
        inputs: Inputs,
        t: Time,
        states: Arrays,
        population: Array | None = None,
        present: Arrays | None = None,
    ) -> Sequence[Flow]:
        """`population` and the `present` lagged quantities can be given, if they are at hand."""
        present = present or self.lagged(states, inputs.pieces, t)
        values = {name: piece(t) for name, piece in inputs.pieces.items()} | inputs.happened
        values |= {name: past(t, present[name]) for name, past in inputs.pasts.items()}
        return self._model.flows(as_y(self._model, states, population), self._now(t, values))

    def changes(self, flows: Sequence[Flow], states: Arrays) -> tuple[Arrays, Arrays]:
        """Compute how fast `flows` change the states, and the counters that are kept."""
        changes, counted = rates_of_change(flows, states, self.axes, self._stacks_routes)
        return changes, self.kept(counted)

    def kept(self, counted: Arrays) -> Arrays:
        return {k: jnp.broadcast_to(counted.get(k, v), v.shape) for k, v in self.no_counts.items()}

    def vector_field(
        self, inputs: Inputs, t: Time, y: SystemState, population: Array | None = None
    ) -> SystemState:
        present = self.lagged(y[0], inputs.pieces, t)
        return *self.changes(self.flows(inputs, t, y[0], population, present), y[0]), present
