"""Slips in a model's statements that would give wrong numbers, and no error of their own."""

import collections
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmal.core.as_data import as_data
from jaxmal.core.dependence import depends
from jaxmal.core.derived import (
    as_now,
    as_y,
    events_of,
    happened_at_start,
    initial_states,
    lags_of,
    present_flows,
    schedules_of,
    transfer_flows,
)
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Arrays, Flow, rates_of_change, route_axis
from jaxmal.core.schedules import Schedule
from jaxmal.core.values import listed
from jaxmal.dates import holds_date
from jaxmal.errors import InputError, suggest

_BY_LABEL = "Declare it with jm.parameter(..., by=...), which matches labels to patches."


def check_distinct(groups: Mapping[str, Iterable[str]]) -> None:
    """Refuse a name that two things would share, as columns or as members of `y` or `now`."""
    uses = collections.defaultdict(list)
    for what, names in groups.items():
        for name in names:
            uses[name].append(what)
    for name, whats in uses.items():
        if len(whats) > 1:
            raise InputError(f"'{name}' names both {whats[0]} and {whats[1]}. Rename one.")


def _is_labelled(tree: Any) -> bool:
    # pandas is slow to import, and until it is, nothing can be one of its tables.
    kinds = tuple(getattr(sys.modules.get("pandas"), name, ()) for name in ("Series", "DataFrame"))
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def check_schedules(schedules: Mapping[str, Any]) -> None:
    for name, schedule in schedules.items():
        if not isinstance(schedule, Schedule):
            raise InputError(f"schedules() gives '{name}' a plain value. Wrap it in jm.Steady.")
        if _is_labelled(schedule):
            raise InputError(f"The schedule '{name}' holds a pandas object. {_BY_LABEL}")


def check_events(events: Any) -> None:
    if not isinstance(events, Mapping):
        raise InputError("events() has to return a dictionary, with a name for each event.")
    for name, event in events.items():
        if isinstance(event, Trigger) and not callable(event.condition):
            raise InputError(
                f"The trigger '{name}' needs a function of the states, as lambda y: y.I - 100."
            )
        if isinstance(event, Transfer) and not event.source:
            raise InputError(f"The transfer '{name}' has no source to move a share of.")
        if not isinstance(event, Transfer | Trigger):
            raise InputError(f"events() gives '{name}' what is no jm.Transfer or jm.Trigger.")
        if _is_labelled(vars(event)):
            raise InputError(f"The event '{name}' holds a pandas object. {_BY_LABEL}")
        if isinstance(event, Transfer) and holds_date(event.time):
            raise InputError(
                f"The transfer '{name}' has a date as its time. Give a number, or a parameter "
                "whose unit is the model's unit of time, as unit='year', which takes dates."
            )


def check_flows(
    model: Equations, flows: Sequence[Flow], transfers: list[Flow], states: Arrays
) -> None:
    if not isinstance(flows, Sequence) or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError("flows() has to return one flat list of jm.Flow.")
    touched = set(model.compartments)
    for flow in (*flows, *transfers):
        what = f"The flow from {flow.source} to {flow.destination}"
        if _is_labelled((flow.rate, flow.route)):
            raise flow._slip(f"{what} holds a pandas object. {_BY_LABEL}")
        ends = {*flow.sources, flow.destination or ""} & set(states)
        touched |= ends
        if (others := ends - set(model.compartments)) and others != ends:
            raise flow._slip(
                f"{what} mixes people with '{min(others)}', which is no compartment. Add it to "
                "compartments; or, to count those who leave, give no destination and count=."
            )
        for axis, shares in (flow.route or {}).items():
            size = model.shape[route_axis(model.axes(), axis)]
            if jnp.asarray(shares).shape != (size, size):
                raise flow._slip(f"{what} needs a route of {size} by {size} shares.")
    if idle := set(states) - touched:
        raise InputError(
            f"initial() gives '{min(idle)}', which is no compartment, and which no flow changes. "
            f"{suggest(min(idle), model.compartments)}"
        )


def check_stiff_states(model: Equations, states: Arrays) -> None:
    names = model._stiff()[0]

    def changes(others: Arrays, own: Arrays) -> Arrays:
        flows = present_flows(model, others | own, jnp.asarray(model.start))
        found = rates_of_change(flows, others | own, model.axes())[0]
        return {name: found[name] for name in names}

    own = {name: states[name] for name in names}
    for name, is_coupled in (depends(changes, states, own) if names else {}).items():
        if is_coupled:
            raise InputError(
                f"{', '.join(names)} take short steps by themselves, so no other state can act on "
                f"{name}. Use parameters and schedules in its flows."
            )


def check_statements(model: Equations) -> None:
    """Check all that a model states. It may be traced."""
    states, schedules, t = initial_states(model), schedules_of(model), jnp.asarray(model.start)
    check_schedules(schedules)
    check_events(model.events() if callable(model.events) else {})
    y, lags, events = as_y(model, states), lags_of(model, states), events_of(model)
    check_distinct({"the time": ["t"], "a schedule": schedules, "a lag": lags, "an event": events})
    for name, trigger in events_of(model, Trigger).items():
        if jnp.asarray(trigger.condition(y)).dtype == bool:
            raise InputError(
                f"The condition of '{name}' is true or false. Give a number that rises through 0, "
                "as y.I - 100 for y.I > 100."
            )
    flows, happened = present_flows(model, states, t), happened_at_start(model, states)
    transfers = transfer_flows(events_of(model, Transfer), states, happened)
    check_flows(model, flows, transfers, states)
    # It refuses a flow whose names or shapes do not fit.
    rates_of_change([*flows, *transfers], states, model.axes())
    inputs = {name: schedule(t) for name, schedule in schedules.items()} | happened
    counters = {
        name
        for each in (*flows, *events_of(model, Transfer).values())
        for name in listed(each.count or ())
    }
    check_distinct(
        {
            "a column of every trajectory": ["time", "population", *{"patch", *model.axes()}],
            "a compartment": model.compartments,
            "a state": set(states) - set(model.compartments),
            "an output": model.outputs(y, as_now(t, inputs)),
            "a counter": counters,
        }
    )

    def delays(given: tuple[Arrays, Array], _: None) -> Arrays:
        now = as_now(given[1], {name: each(given[1]) for name, each in schedules.items()})
        return {name: lag.delay for name, lag in lags_of(model, given[0], now).items()}

    check_stiff_states(model, states)
    for name, varies in (depends(delays, (states, t), None) if lags else {}).items():
        if jnp.ndim(jnp.asarray(lags[name].delay)) or varies:
            raise InputError(
                f"The delay of '{name}' has to be one number that no state changes, nor the time. "
                "For several delays, give a lag for each."
            )


def conditions(model: Equations) -> dict[str, Bool[Array, ""]]:
    """What schedules, lags, transfers and routes need of the model's values, by the message for a breach."""
    states, found = initial_states(model), {}
    for name, schedule in schedules_of(model).items():
        for rule, holds in schedule._rules().items():
            found[f"In the schedule '{name}', {rule}."] = holds
        found[f"A time of the schedule '{name}' is NaN."] = ~jnp.isnan(schedule.switches())
    for name, lag in lags_of(model, states).items():
        rule = f"The delay of '{name}' has to be from 0 to longest, which is {lag.longest:g}."
        found[rule] = lag._is_kept
    for name, transfer in events_of(model, Transfer).items():
        share = jnp.asarray(transfer.share)
        found[f"The share of the transfer '{name}' has to be from 0 to 1."] = (share >= 0) & (
            share <= 1
        )
        found[f"The time of the transfer '{name}' is NaN."] = ~jnp.isnan(jnp.asarray(transfer.time))
    for flow in present_flows(model, states, as_data(model.start)):
        for shares in map(jnp.asarray, (flow.route or {}).values()):
            rule = (
                f"In the route from {flow.source} to {flow.destination}, each row holds the shares "
                "of those who leave, so it has to sum to 1. Put how often they leave in the rate."
            )
            holds = (abs(shares.sum(1) - 1) < 1e-9).all() & (shares >= 0).all()
            found[rule] = found.get(rule, True) & holds
    return {rule: jnp.all(holds) for rule, holds in found.items()}
