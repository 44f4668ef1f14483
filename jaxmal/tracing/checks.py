"""Slips in a model's statements that would give wrong numbers, and no error of their own."""

import collections
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Arrays, Flow, route_axis
from jaxmal.core.schedules import Schedule
from jaxmal.dates import holds_date
from jaxmal.errors import InputError, suggest

_BY_LABEL = "Declare it with jm.parameter(..., by=...), which matches labels to patches."


def check_distinct(groups: Mapping[str, Iterable[str]]) -> None:
    """Refuse a name that two things would share, as columns or as members of `y` or `now`."""
    uses = collections.defaultdict(list)
    for role, names in groups.items():
        for name in names:
            uses[name].append(role)
    for name, roles in uses.items():
        if len(roles) > 1:
            raise InputError(f"'{name}' names both {roles[0]} and {roles[1]}. Rename one.")


def _is_labelled(tree: Any) -> bool:
    # pandas is slow to import, and until it is, nothing can be one of its tables.
    kinds = tuple(getattr(sys.modules.get("pandas"), name, ()) for name in ("Series", "DataFrame"))
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def check_schedules(schedules: Mapping[str, Any]) -> None:
    """Refuse what is no schedule, and pandas objects, whose labels would be ignored."""
    for name, schedule in schedules.items():
        if not isinstance(schedule, Schedule):
            raise InputError(f"schedules() gives '{name}' a plain value. Wrap it in jm.Steady.")
        if _is_labelled(schedule):
            raise InputError(f"The schedule '{name}' holds a pandas object. {_BY_LABEL}")


def check_events(events: Any) -> None:
    """Refuse what is no event, and an event that is ill-formed."""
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
    """Refuse flows that are ill-formed or mix people with other states, and states that no flow changes."""
    if not isinstance(flows, Sequence) or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError("flows() has to return one flat list of jm.Flow.")
    touched = set(model.compartments)
    for flow in (*flows, *transfers):
        what = f"The flow from {flow.source} to {flow.destination}"
        if _is_labelled((flow.rate, flow.route)):
            raise flow._slip(f"{what} holds a pandas object. {_BY_LABEL}")
        ends = {*flow.sources, flow.destination or ""} & set(states)
        touched |= ends
        others = ends - set(model.compartments)
        if others and others != ends:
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


def check_watched(
    schedules: Iterable[str], lags: Iterable[str], events: Iterable[str], conditions: Arrays
) -> None:
    """Refuse a name that is twice in `now`, and a trigger whose condition is true or false."""
    check_distinct({"the time": ["t"], "a schedule": schedules, "a lag": lags, "an event": events})
    for name, condition in conditions.items():
        if jnp.asarray(condition).dtype == bool:
            raise InputError(
                f"The condition of '{name}' is true or false. Give a number that rises through 0, "
                "as y.I - 100 for y.I > 100."
            )


def check_columns(
    model: Equations, states: Iterable[str], outputs: Iterable[str], counters: Iterable[str]
) -> None:
    """Refuse a name that two columns of a trajectory would share."""
    check_distinct(
        {
            "a column of every trajectory": ["time", "population", *{"patch", *model.axes()}],
            "a compartment": model.compartments,
            "a state": set(states) - set(model.compartments),
            "an output": outputs,
            "a counter": counters,
        }
    )
