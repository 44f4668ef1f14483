"""Trace all that a model states, once, and follow facts about its arrays through that trace.

The trace has three stages, as a step of the solver has. The setup gives the initial states and the
schedules. The watched quantities, lags and triggers, depend on those. The dynamics depend on both.
Each stage takes the results of the earlier ones as inputs, so a reader can say what is known of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmal.core.changes import rates_of_change
from jaxmal.core.derived import (
    abilities_of,
    as_now,
    as_y,
    events_of,
    horizon,
    initial_states,
    lags_of,
    schedules_of,
    transfer_flows,
)
from jaxmal.core.editing import Structure, abstract_model, structure_of
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.fallback import or_plainly
from jaxmal.core.flows import Arrays
from jaxmal.core.outcomes import Run
from jaxmal.core.schedules import Schedule
from jaxmal.tracing import checks
from jaxmal.tracing.abilities import check_declared, check_kinds

Time = Float[Array, ""]
Results = TypeVar("Results")
Fact = TypeVar("Fact")
#: From a jaxpr and what is known of each of its arguments, what is known of each result.
Reader = Callable[[Any, list[Fact]], Sequence[Fact]]
_MOST_KEPT = 64


class Setup(NamedTuple):
    """The results of the first stage: what follows from the model's values and the time alone.

    Each field is a dictionary by name. A reader gets one of these with a fact in place of each array.
    """

    states: PyTree
    scheduled: PyTree
    #: Each schedule whole; its breakpoints; and what decides its value before the first of them.
    schedules: PyTree
    switches: PyTree
    openings: PyTree
    transfer_times: PyTree
    transfer_shares: PyTree
    #: 1 for a transfer that has happened, and else 0.
    transferred: PyTree


class Watched(NamedTuple):
    """The results of the second stage, by name: each lag's value and delay, and each trigger's condition."""

    lagged: PyTree
    delays: PyTree
    conditions: PyTree


class Dynamics(NamedTuple):
    """The results of the third stage: the flows, and all that follows from them."""

    #: For each flow and then each transfer.
    rates: list[PyTree]
    routes: list[PyTree]
    #: By name.
    changes: PyTree
    counts: PyTree
    handed_out: PyTree
    outputs: PyTree
    constraints: PyTree


class FlowEnds(NamedTuple):
    """The fields of a `Flow` that are names, and so leave no mark in a jaxpr."""

    source: Any
    destination: str | None
    count: Any
    across: Any


@dataclasses.dataclass(frozen=True)
class Stage(Generic[Results]):
    """One traced function, with the shapes of its arguments and results."""

    function: Callable[..., Results]
    #: With shapes in place of arrays.
    arguments: tuple[PyTree, ...]
    results: Results
    #: None where this version of JAX gives none.
    jaxpr: Any

    @classmethod
    def of(cls, function: Callable[..., Results], *arguments: PyTree) -> "Stage[Results]":
        """Trace `function` at `arguments`, which may be shapes."""

        # Through a new function, since JAX would keep the trace of an old one, and miss a changed global.
        def traced(*inputs: PyTree) -> Results:
            return function(*inputs)

        jaxpr, results = or_plainly(
            lambda: jax.make_jaxpr(traced, return_shape=True)(*arguments),
            lambda: (None, jax.eval_shape(traced, *arguments)),
        )
        return cls(traced, arguments, results, jaxpr)

    def follow(self, reader: Reader[Fact], *facts: PyTree) -> Results:
        """Carry `facts`, which are shaped like the arguments, to the results. No fact may be a PyTree."""
        known = reader(self.jaxpr, jax.tree.leaves(facts))
        return jax.tree.unflatten(jax.tree.structure(self.results), known)


@dataclasses.dataclass(frozen=True)
class Trace:
    """A model's statements, traced in three stages.

    Attributes:
        model: With shapes in place of values.
        setup: Takes the model, a time within the present piece of each schedule, and the time.
        watched: Takes the model, the states, the scheduled values and the time.
        dynamics: Takes the model, the states, the scheduled values, the events, the lags and the time.
    """

    model: Equations
    setup: Stage[Setup]
    watched: Stage[Watched]
    dynamics: Stage[Dynamics]
    flows: tuple[FlowEnds, ...]
    stiff: tuple[str, ...]
    #: Those of each schedule.
    knots: list[list[float]]
    #: All else in the statements that is no array.
    names: str

    def reading(self, times: np.ndarray, read: Callable[[Run], Results]) -> Stage[Results]:
        """Trace a further stage, which applies `read` to a run that was saved at `times`."""

        def of_rows(model: Equations, states: Arrays, counts: Arrays, outputs: Arrays) -> Results:
            levels = {**states, "population": as_y(model, states).population, **outputs}
            return read(Run(model, times, states, counts, levels))

        dynamics = self.dynamics.results
        rows = jax.tree.map(
            lambda row: jax.ShapeDtypeStruct((len(times), *row.shape), float),
            (self.setup.results.states, dynamics.counts | dynamics.handed_out, dynamics.outputs),
        )
        return Stage.of(of_rows, self.model, *rows)


def everywhere(tree: PyTree, fact: Fact) -> PyTree:
    """Put `fact` in place of each leaf of `tree`."""
    return jax.tree.map(lambda _: fact, tree)


def _as_arrays(values: Any) -> Arrays:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def _setup(model: Equations, schedules: dict[str, Schedule], within: Time, t: Time) -> Setup:
    checks.check_schedules(schedules)
    checks.check_events(model.events() if callable(model.events) else {})
    switches = {name: schedule.switches() for name, schedule in schedules.items()}
    pieces = {
        name: schedule.piece(within, switches[name] <= within)
        for name, schedule in schedules.items()
    }
    transfers = events_of(model, Transfer)
    times = _as_arrays({name: transfer.time for name, transfer in transfers.items()})
    return Setup(
        states=initial_states(model),
        scheduled=_as_arrays({name: piece(t) for name, piece in pieces.items()}),
        schedules={name: _numbers_in(schedule) for name, schedule in schedules.items()},
        switches=switches,
        openings={name: _numbers_in(schedule.opening()) for name, schedule in schedules.items()},
        transfer_times=times,
        transfer_shares=_as_arrays({name: transfer.share for name, transfer in transfers.items()}),
        transferred={name: 1.0 * (time < within) for name, time in times.items()},
    )


def _numbers_in(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


class _Stages:
    """The three functions that are traced. As they run, they note what leaves no mark in a jaxpr."""

    def __init__(self) -> None:
        self.flows: list[FlowEnds] = []
        self.stiff: tuple[str, ...] = ()
        self.knots: list[list[float]] = []
        self.names: dict[str, object] = {}

    def setup(self, model: Equations, within: Time, t: Time) -> Setup:
        schedules = schedules_of(model)
        stated = _setup(model, schedules, within, t)
        self.knots = [
            schedule.knots(model.start, horizon(model)).tolist() for schedule in schedules.values()
        ]
        return stated

    def watched(self, model: Equations, states: Arrays, scheduled: Arrays, t: Time) -> Watched:
        lags = lags_of(model, states, as_now(t, scheduled))
        y = as_y(model, states)
        triggers = events_of(model, Trigger)
        conditions = {name: trigger.condition(y) for name, trigger in triggers.items()}
        checks.check_watched(scheduled, lags, events_of(model), conditions)
        self.names["lags"] = {name: lag.longest for name, lag in lags.items()}
        return Watched(
            _as_arrays({name: lag.value for name, lag in lags.items()}),
            _as_arrays({name: lag.delay for name, lag in lags.items()}),
            _as_arrays(conditions),
        )

    def dynamics(
        self,
        model: Equations,
        states: Arrays,
        scheduled: Arrays,
        happened: Arrays,
        lagged: Arrays,
        t: Time,
    ) -> Dynamics:
        y = as_y(model, states)
        abilities = abilities_of(model)
        check_kinds(abilities)
        check_declared(model, abilities, states)
        flows = model.flows(y, as_now(t, scheduled | happened | lagged))
        transfers = transfer_flows(events_of(model, Transfer), states, happened)
        checks.check_flows(model, flows, transfers, states)
        flows = [*flows, *transfers]
        # It refuses a flow whose names or shapes do not fit.
        changes, counts = rates_of_change(flows, states, model.axes())
        outputs = model.outputs(y, as_now(t, scheduled | happened))
        handed_out = abilities.handed_out(t)
        checks.check_columns(model, states, outputs, {*counts, *handed_out})
        self.flows = [FlowEnds(f.source, f.destination, f.count, f.across) for f in flows]
        self.names["stiff"] = abilities.stiff
        self.stiff = tuple(abilities.stiff.states)
        return Dynamics(
            [jnp.asarray(flow.rate) for flow in flows],
            [_as_arrays(flow.route or {}) for flow in flows],
            *map(_as_arrays, (changes, counts, handed_out, outputs, model.constraints())),
        )


def trace_anew(model: Equations) -> Trace:
    """Trace `model`, and refuse the slips that show meanwhile. It may hold shapes in place of values."""
    stages = _Stages()
    t = jax.ShapeDtypeStruct((), float)
    setup = Stage.of(stages.setup, model, t, t)
    states = setup.results.states
    scheduled = setup.results.scheduled
    watched = Stage.of(stages.watched, model, states, scheduled, t)
    happened = setup.results.transferred | watched.results.conditions
    lagged = watched.results.lagged
    dynamics = Stage.of(stages.dynamics, model, states, scheduled, happened, lagged, t)
    return Trace(
        model,
        setup,
        watched,
        dynamics,
        flows=tuple(stages.flows),
        stiff=stages.stiff,
        knots=stages.knots,
        names=repr(stages.names),
    )


@functools.lru_cache(maxsize=_MOST_KEPT)
def _holder(structure: Structure) -> list[Trace]:
    """Return the list that holds a structure's trace, which is empty until one is made."""
    return []


def remember(model: Equations, trace: Trace) -> None:
    """Let `trace` serve all models of this structure."""
    _holder(structure_of(model))[:] = [trace]


def trace_of(structure: Structure) -> Trace:
    """Return the trace of a structure, and make it if none is kept."""
    holder = _holder(structure)
    if not holder:
        holder.append(trace_anew(abstract_model(structure)))
    return holder[0]
