"""Flows between compartments, and the vector field that follows from them."""

import dataclasses
import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmal.errors import InputError, suggest

Arrays = dict[str, Float[Array, "..."]]


class Named:
    """Arrays by name, as ``y.S`` or ``y["S"]``."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.__dict__.update(arrays)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The model has no '{name}' here. {suggest(name, self.__dict__)}")


@dataclasses.dataclass(frozen=True)
class Flow:
    """People moving from `source` to `destination`.

    Args:
        source: A compartment, several that share the rate, or None for births and imports.
        destination: A compartment, or None for deaths and exits.
        rate: Per head of the source, a year; with no source, people a year. Its axes are the
            model's first ones, so a rate by patch applies to all the groups of a patch.
        count: Counters that this flow adds to, in the stratum where people arrive.
        route: For a move between strata: by axis, a matrix whose row i holds the shares of
            those leaving i who arrive in each j. Rows sum to 1.
    """

    source: str | Sequence[str] | None
    destination: str | None
    rate: Any
    count: str | Sequence[str] = ()
    route: Mapping[str, Any] | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        return _names(self.source)

    @property
    def counters(self) -> tuple[str, ...]:
        return _names(self.count)


@dataclasses.dataclass(frozen=True)
class Lag:
    """`value` as it was `delay` years ago. Before the run starts, it has its starting value.

    `longest` is a plain number that bounds the delay, and sizes the history that is kept.
    """

    value: Any
    delay: Any
    longest: float


def _names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def add_up(terms: Iterable[Any]) -> Any:
    """Like `sum`, without the addition of zero that floating point cannot drop."""
    return functools.reduce(operator.add, terms)


def align(value: ArrayLike, like: tuple[int, ...], what: str) -> Float[Array, "..."]:
    """Give `value` trailing axes of length 1, so that it broadcasts along the first of `like`."""
    array = jnp.asarray(value)
    if array.ndim > len(like) or any(
        size not in (1, full) for size, full in zip(array.shape, like, strict=False)
    ):
        raise InputError(f"{what} has shape {array.shape}, which does not fit strata of {like}.")
    return array.reshape(array.shape + (1,) * (len(like) - array.ndim)) if array.ndim else array


def aligned_rate(flow: Flow, states: Arrays) -> Float[Array, "..."]:
    """The flow's rate, in the precision of the states and ready to broadcast against them."""
    ends = flow.sources + _names(flow.destination)
    if not ends:
        raise InputError("A flow has neither a source nor a destination.")
    for name in ends:
        if name not in states:
            raise InputError(f"A flow names '{name}', which is no state. {suggest(name, states)}")
    like = states[ends[0]]
    what = f"The rate from {flow.source} to {flow.destination}"
    return align(flow.rate, like.shape, what).astype(like.dtype)


def route_axis(axes: Sequence[str], axis: str) -> int:
    if axis not in axes:
        raise InputError(f"A flow is routed along '{axis}'. {suggest(axis, axes)}")
    return list(axes).index(axis)


def _routed(leaving: Float[Array, "..."], shares: ArrayLike, axis: int) -> Float[Array, "..."]:
    # A product and a sum, since a matrix product would stop the CPU loop from being fused.
    matrix = jnp.asarray(shares, dtype=leaving.dtype)
    others = [other for other in range(leaving.ndim + 1) if other not in (axis, axis + 1)]
    return (jnp.expand_dims(leaving, axis + 1) * jnp.expand_dims(matrix, others)).sum(axis)


def rates_of_change(
    flows: Sequence[Flow], states: Arrays, axes: Sequence[str]
) -> tuple[Arrays, Arrays]:
    """The time derivative of each state, and of each counter."""
    exit_rates, gains, counted = defaultdict(list), defaultdict(list), defaultdict(list)
    for flow in flows:
        moving = rate = aligned_rate(flow, states)
        for source in flow.sources:
            exit_rates[source].append(rate)
        if flow.sources:
            moving = rate * add_up(states[source] for source in flow.sources)
        for axis, shares in (flow.route or {}).items():
            moving = _routed(moving, shares, route_axis(axes, axis))
        if flow.destination is not None:
            moving = jnp.broadcast_to(moving, states[flow.destination].shape)
            gains[flow.destination].append(moving)
        for counter in flow.counters:
            counted[counter].append(moving)

    def change(name: str) -> Float[Array, "..."]:
        gain = add_up(gains[name] or [jnp.zeros_like(states[name])])
        # Smallest first, so that scalar rates are added up before they are broadcast.
        rates = sorted(exit_rates[name], key=jnp.size)
        return gain - add_up(rates) * states[name] if rates else gain

    return {name: change(name) for name in states}, {
        name: add_up(terms) for name, terms in counted.items()
    }
