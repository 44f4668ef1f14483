"""The vector field that follows from a list of flows."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.flows import (
    LARGEST_FUSED_ROUTE,
    Arrays,
    Axes,
    Flow,
    add_up,
    aligned_rate,
    check_ends,
    crossings,
    route_axis,
    routed,
)

#: Flows that have one rate and go one way, as when a loop moves every compartment. They share work.
Group = list[Flow]


def _identity(rate: ArrayLike) -> Hashable:
    """Give a key that two rates share only if they are equal, even while they are traced."""
    return (rate,) if isinstance(rate, int | float) else id(rate)


def _route_key(flow: Flow) -> Hashable:
    return tuple((axis, id(shares)) for axis, shares in (flow.route or {}).items())


def _grouped(flows: Sequence[Flow], states: Arrays, stacks_routes: bool) -> list[Group]:
    groups: dict[Hashable, Group] = defaultdict(list)
    for number, flow in enumerate(flows):
        check_ends(flow, states)
        if not flow.sources and (flow.route or flow.across):
            raise flow._slip(f"The flow into {flow.destination} has no source to move people from.")
        if not flow.sources or (flow.route and not stacks_routes):
            groups[number].append(flow)
        else:
            shapes = tuple(dict.fromkeys(states[source].shape for source in flow.sources))
            groups[_identity(flow.rate), _route_key(flow), repr(flow.across), shapes].append(flow)
    return list(groups.values())


def _leaving(group: Group, rate: Array, states: Arrays, axes: Axes) -> list[Array]:
    """Compute how many leave by each flow. For flows with a route, give one stack of them all."""
    first = group[0]
    if not first.sources:
        return [rate]
    people = [add_up(states[source] for source in flow.sources) for flow in group]
    if first.route:
        people = [jnp.stack(people)]
        rate = rate[None] if rate.ndim else rate
    leaving = [rate * each for each in people]
    # Only the label that is left goes through the routes.
    for at, left, _ in crossings(first, axes):
        axis = at + 1 if first.route else at
        leaving = [jax.lax.index_in_dim(each, int(left.argmax()), axis) for each in leaving]
    return leaving


def _arriving(groups: Sequence[Group], leaving: list[list[Array]], axes: Axes) -> list[list[Array]]:
    """Send each group along its route, and unstack it. Those that share a large one go together."""
    together = defaultdict(list)
    for index, (flow, *_) in enumerate(groups):
        if flow.route:
            is_large = any(len(shares) > LARGEST_FUSED_ROUTE for shares in flow.route.values())
            shape = leaving[index][0].shape[1:]
            together[_route_key(flow) if is_large else index, shape].append(index)
    arriving = list(leaving)
    for indices in together.values():
        stacked = jnp.concatenate([leaving[index][0] for index in indices])
        for axis, shares in (groups[indices[0]][0].route or {}).items():
            stacked = routed(stacked, shares, 1 + route_axis(axes, axis))
        arrived = iter(jnp.unstack(stacked))
        for index in indices:
            arriving[index] = list(itertools.islice(arrived, len(groups[index])))
    return arriving


def _smallest_first(rates: Iterable[Array]) -> Array:
    """Add up rates, so that scalar ones are summed before they are broadcast."""
    return add_up(sorted(rates, key=jnp.size))


def _exit_rates(groups: Sequence[Group], rates: Sequence[Array], axes: Axes) -> Arrays:
    """Add up the rates a head at which each state is left. Those of the same states are added once."""
    by_sources = defaultdict(list)
    for group, rate in zip(groups, rates, strict=True):
        for _, left, _ in crossings(group[0], axes):
            rate = rate * left.astype(rate.dtype)
        if sources := sorted(source for flow in group for source in flow.sources):
            by_sources[tuple(sources)].append(rate)
    by_state = defaultdict(list)
    for names, shared in by_sources.items():
        total = _smallest_first(shared)
        for name in names:
            by_state[name].append(total)
    return {name: _smallest_first(totals) for name, totals in by_state.items()}


def rates_of_change(
    flows: Sequence[Flow], states: Arrays, axes: Axes, stacks_routes: bool = True
) -> tuple[Arrays, Arrays]:
    """Compute the time derivative of each state, and of each counter.

    With `stacks_routes`, the flows of a group go along their route as one array. A CPU then has
    far less to compile, but a GPU would launch more kernels.
    """
    groups = _grouped(flows, states, stacks_routes)
    rates = [aligned_rate(group[0], states) for group in groups]
    leaving = [_leaving(*pair, states, axes) for pair in zip(groups, rates, strict=True)]

    gains = defaultdict(list)
    counted = defaultdict(list)
    for group, arriving in zip(groups, _arriving(groups, leaving, axes), strict=True):
        for _, _, reached in crossings(group[0], axes):
            mask = reached.astype(arriving[0].dtype)
            arriving = [moving * mask for moving in arriving]
        for flow, moving in zip(group, arriving, strict=True):
            if flow.destination is not None:
                moving = jnp.broadcast_to(moving, states[flow.destination].shape)
                gains[flow.destination].append(moving)
            for counter in flow.counters:
                counted[counter].append(moving)

    exit_rates = _exit_rates(groups, rates, axes)

    def change(name: str) -> Float[Array, "..."]:
        gain = add_up(gains[name] or [jnp.zeros_like(states[name])])
        return gain - exit_rates[name] * states[name] if name in exit_rates else gain

    changes = {name: change(name) for name in states}
    counts = {name: add_up(terms) for name, terms in counted.items()}
    return changes, counts
