"""What follows from a model's statements.

These are functions, and not methods, so that a model's own names stay few and free for its author.
"""

import inspect
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.abilities import Abilities
from jaxmal.core.as_data import as_data
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Arrays, Flow, Lag, Named, add_up, align
from jaxmal.core.outcomes import Outcome, Run
from jaxmal.core.schedules import SAME_TIME, Schedule
from jaxmal.core.values import labelled_array, listed
from jaxmal.dates import month_name
from jaxmal.errors import InputError

M = TypeVar("M", bound=Equations)
#: The `state_size` above which a model is compiled and retried in other ways.
LARGE_STATE = 600


def horizon(model: Equations) -> float:
    """Find the last time that a simulation or an outcome reaches."""
    times = itertools.chain(*(outcome.times() for outcome in model._outcomes().values()))
    return max([model.end, *times])


def abilities_of(model: Equations) -> Abilities:
    # A model may have a parameter called `abilities`.
    return model.abilities() if callable(model.abilities) else Abilities()


def pruned(model: M, varied: Collection[str]) -> M:
    """Return a quicker model with the same outcomes, as long as only the `varied` paths change."""
    prune = abilities_of(model).pruned
    return model if prune is None else prune(varied)


def state_size(model: Equations) -> int:
    """Estimate how many numbers the state holds."""
    return len(model.compartments) * math.prod(model.shape)


def initial_states(model: Equations) -> Arrays:
    """Return the initial states as arrays, with every compartment in the shape of the strata."""

    def as_array(name: str, value: Any) -> Float[Array, "..."]:
        if isinstance(value, Mapping) or hasattr(value, "iloc"):
            labels = list(model.axes().values())[: getattr(value, "ndim", 1)]
            value = labelled_array(value, labels, f"initial()['{name}']")
        return jnp.asarray(value, dtype=float)

    stated = {name: as_array(name, value) for name, value in model.initial().items()}
    people = {
        name: jnp.broadcast_to(align(stated.pop(name, 0.0), model.shape, name), model.shape)
        for name in model.compartments
    }
    return {name: value.astype(float) for name, value in people.items()} | stated


def as_y(model: Equations, states: Arrays, population: Any = None) -> Named:
    """Build the `y` that a model's methods take. By default `population` sums the compartments."""
    if population is None:
        population = add_up(states[name] for name in model.compartments)
    return Named({**states, "population": population})


def people_by_patch(model: Equations) -> Float[np.ndarray, " patches"]:
    """Count the people in each patch at the start. A model with no patches counts as one."""
    people = np.asarray(as_y(model, initial_states(model)).population)
    return people.reshape(max(len(model.patches), 1), -1).sum(1)


def as_now(t: Float[Array, ""], inputs: Arrays) -> Named:
    """Build the `now` that a model's methods take."""
    return Named({"t": t, **inputs})


def schedules_of(model: Equations) -> dict[str, Any]:
    """Return the model's schedules, with their dates and seasons on its clock."""
    clock = model._clock
    schedules = dict(model.schedules())
    if clock.unit == "year":
        return schedules
    return {k: v._on(clock) if isinstance(v, Schedule) else v for k, v in schedules.items()}


def before_start(model: Equations, schedules: Mapping[str, Schedule]) -> Named:
    """Build the `now` that holds `schedules` as they are just before the start."""
    t = as_data(model.start)
    before = {
        name: schedule.piece(t, schedule.switches() < t - SAME_TIME)(t)
        for name, schedule in schedules.items()
    }
    return as_now(t, before)


def lags_read_now(model: Equations) -> bool:
    return "now" in inspect.signature(model.lags).parameters


def lags_of(model: Equations, states: Arrays, now: Named | None = None) -> dict[str, Lag]:
    """Return the model's lags. Without `now`, the schedules are as they are just before the start."""
    y = as_y(model, states)
    if not lags_read_now(model):
        return dict(model.lags(y))
    now = now or before_start(model, schedules_of(model))
    return dict(model.lags(y, now=now))  # type: ignore[call-arg]


def events_of(model: Equations, kind: Any = object) -> dict[str, Any]:
    """Return the model's events by name, or only those of one `kind`."""
    # A model may have a parameter called `events`.
    events = model.events() if callable(model.events) else {}
    return {name: event for name, event in events.items() if isinstance(event, kind)}


def happened_at_start(model: Equations, states: Arrays) -> Arrays:
    """Give each event the value 1 where it lies before the run, and else 0."""
    y = as_y(model, states)
    return {
        name: jnp.zeros(jnp.shape(event.condition(y)))
        if isinstance(event, Trigger)
        else 1.0 * (jnp.asarray(event.time) < as_data(model.start) - SAME_TIME)
        for name, event in events_of(model).items()
    }


def present_inputs(model: Equations, states: Arrays, t: Float[Array, ""]) -> Arrays:
    """Compute the inputs in `now` outside a solve: lags have their present value, and no event fires."""
    scheduled = {name: schedule(t) for name, schedule in schedules_of(model).items()}
    lags = lags_of(model, states, as_now(t, scheduled))
    return {
        **scheduled,
        **{name: jnp.asarray(lag.value) for name, lag in lags.items()},
        **happened_at_start(model, states),
    }


def present_flows(model: Equations, states: Arrays, t: Float[Array, ""]) -> Sequence[Flow]:
    """Return the flows at `states` and `t`, with the inputs of `present_inputs`."""
    return model.flows(as_y(model, states), as_now(t, present_inputs(model, states, t)))


def transfer_flows(transfers: Mapping[str, Transfer], states: Arrays, due: Arrays) -> list[Flow]:
    """Make the flows that move the shares of `transfers` in one unit of time, where they are `due`."""
    flows = []
    for name, transfer in transfers.items():
        # An unknown source is named when the flow is applied.
        source = next(iter(listed(transfer.source or ())), "")
        flows.append(transfer._flow(due[name], jnp.shape(states.get(source, transfer.share))))
    return flows


def run_of(
    model: Equations,
    times: Float[np.ndarray, " times"],
    states: Arrays,
    counts: Arrays,
    happened: Arrays,
) -> Run:
    """Build the `Run` that outcomes read, from values whose first axis is time."""
    so_far = jax.vmap(abilities_of(model).handed_out)(as_data(times))
    counts = counts | {name: jnp.diff(total, axis=0, prepend=0) for name, total in so_far.items()}

    def levels(t: Float[Array, ""], states: Arrays, happened: Arrays) -> Arrays:
        y = as_y(model, states)
        inputs = {name: schedule(t) for name, schedule in schedules_of(model).items()}
        outputs = model.outputs(y, as_now(t, inputs | happened))
        return {
            **states,
            "population": y.population,
            **{k: jnp.asarray(v) for k, v in outputs.items()},
        }

    return Run(model, times, states, counts, jax.vmap(levels)(as_data(times), states, happened))


def one_outcome(model: Equations, name: str) -> str:
    """Return the full name of an outcome, and refuse one that is not a single number."""
    names = model.outcome_names(name)
    if len(names) > 1:
        raise InputError(
            f"'{name}' has a value for each patch. Name one, such as {names[0]}, or {name}.total."
        )
    return names[0]


def declared_outcome(model: Equations, name: str) -> Outcome:
    """Find the `Outcome` behind a name such as ``incidence.patch1``."""
    first = model.outcome_names(name)[0]
    outcomes = model._outcomes(with_totals=True)
    return next(outcome for stem, outcome in outcomes.items() if first in model.outcome_names(stem))


def outcome_period(model: Equations, name: str) -> str:
    """Put into words the time that an outcome covers, such as ``2019.0 to 2020.0``."""
    times = declared_outcome(model, name).times()
    unit = model._clock.unit
    if unit != "year":
        labels = [f"{unit} {t:g}" for t in times]
    elif any(t > 1000 and t % 1 for t in times):
        labels = [month_name(t) if t % 1 == 0 else model._clock.text(t) for t in times]
    else:
        # With a decimal point, so that 2019.0 to 2020.0 is not read as two years.
        labels = [str(round(float(t), 2)) for t in times]
    if len(labels) > 1:
        return f"{labels[0]} to {labels[-1]}"
    return f"at {labels[0]}" if labels else ""


def outcome_meaning(model: Equations, name: str) -> str:
    """Describe an outcome by its unit and the time that it covers."""
    return ", ".join(
        filter(None, (declared_outcome(model, name).unit, outcome_period(model, name)))
    )


def last_read(model: Equations, names: Sequence[str]) -> float:
    """Find the last time that any of the named outcomes reads."""
    return max(max(declared_outcome(model, name).times() or [horizon(model)]) for name in names)


def axes_of(model: Equations, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name the axes of a state or output of this `shape`. They are the model's first ones."""
    if shape != model.shape[: len(shape)]:
        raise InputError(f"{name} has shape {shape}, which does not fit strata of {model.shape}.")
    return tuple(model.axes())[: len(shape)]
