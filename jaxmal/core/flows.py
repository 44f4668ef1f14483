"""Flows between compartments, and delays."""

import dataclasses
import functools
import operator
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmal.errors import InputError, suggest

Arrays = dict[str, Float[Array, "..."]]
Axes = Mapping[str, tuple[str, ...]]

#: Small routes are a product and a sum, which fuse into the CPU loop. Larger ones are a matrix
#: product, which does not, but whose time to compile is the same at any size.
LARGEST_FUSED_ROUTE = 10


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
    """A movement of people from `source` to `destination`, as `Model.flows` lists them.

    States that are not people, such as immunity, change by flows too.

    Args:
        source: A compartment, several that share the rate, or None for births and imports.
        destination: A compartment, or None for deaths and exits. With no source either, the
            flow moves nobody and only counts, as for tests.
        rate: The rate per head of the source in a unit of time, so do not multiply it by the source.
            With no source, it is the number of people in that time. Its axes are the model's first
            ones, so a rate by patch applies to all of that patch's groups.
        count: One or more counters that this flow adds to, in the stratum where people arrive.
        route: For a move between strata: by axis, a matrix whose row i holds the shares of
            those leaving i who arrive in each j. Rows sum to 1.
        across: For a move from one label of an axis to another: by axis, the two labels.

    Example:
        Births balance deaths, and a counter records the infections.

        >>> import jaxmal as jm
        >>> class Village(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 1000.0}
        ...
        ...     def flows(self, y, now):
        ...         return [
        ...             jm.Flow("S", "I", 0.5, count="infections"),
        ...             jm.Flow("I", "S", 2.0),
        ...             jm.Flow(None, "S", 0.02 * y.population),
        ...             jm.Flow(("S", "I"), None, 0.02),
        ...         ]
        >>> print(f"{jm.evaluate(Village(), 'I'):.0f}")
        198
    """

    source: str | Sequence[str] | None
    destination: str | None
    rate: Any
    count: str | Sequence[str] = ()
    route: Mapping[str, Any] | None = None
    across: Mapping[str, tuple[str, str]] | None = None

    def __post_init__(self) -> None:
        # A slip in a flow shows only later, when no traceback leads to it.
        caller = sys._getframe(2)
        object.__setattr__(self, "_line", (caller.f_code.co_filename, caller.f_lineno))
        if not isinstance(self.destination, str | None):
            raise InputError(
                f"A flow has one destination, not {self.destination!r}. To move everyone, write "
                "[jm.Flow(name, name, rate, route=...) for name in self.compartments]."
            )

    def _slip(self, message: str) -> InputError:
        """Make an error that points to the line where this flow was written."""
        error = InputError(message)
        error.line = vars(self)["_line"]
        return error

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources, as a tuple that may be empty."""
        return _names(self.source)

    @property
    def counters(self) -> tuple[str, ...]:
        """The names of the counters, as a tuple that may be empty."""
        return _names(self.count)


@dataclasses.dataclass(frozen=True)
class Lag:
    """A quantity that acts after a delay, as `Model.lags` declares it.

    In `Model.flows`, ``now.NAME`` is `value` as it was `delay` ago. Before the run starts, it has its
    starting value.

    Args:
        value: The quantity at present, computed from the states.
        delay: One number, in the model's unit of time. It may be a parameter, but may not depend on
            the states or the time.
        longest: A plain number that bounds the delay. It sizes the history that is kept.

    Example:
        Each case causes new ones a month later.

        >>> import jaxmal as jm
        >>> class Incubating(jm.Model):
        ...     compartments = ("I",)
        ...
        ...     def initial(self):
        ...         return {"I": 10.0}
        ...
        ...     def lags(self, y):
        ...         return {"earlier": jm.Lag(y.I, delay=1 / 12, longest=0.1)}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow(None, "I", 6.0 * now.earlier)]
        >>> print(f"{jm.evaluate(Incubating(end=1 / 12), 'I'):.1f}")
        15.0
    """

    value: Any
    delay: Any
    longest: float

    @property
    def _is_kept(self) -> Any:
        """Whether the history reaches as far back as the delay."""
        return (self.delay >= 0) & (self.delay <= self.longest)


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def add_up(terms: Iterable[Any]) -> Any:
    """Sum `terms` without starting from zero, an addition that the compiler may not drop."""
    return functools.reduce(operator.add, terms)


def once(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Make XLA compute `value` only once. It copies cheap arithmetic into each use, but no division."""
    return value / (1 + 0 * jax.lax.stop_gradient(value))


def align(value: ArrayLike, strata: tuple[int, ...], what: str) -> Float[Array, "..."]:
    """Give `value` trailing axes of length 1, so that it broadcasts along the first axes of `strata`."""
    array = jnp.asarray(value)
    if array.ndim > len(strata) or any(
        size not in (1, full) for size, full in zip(array.shape, strata, strict=False)
    ):
        raise InputError(f"{what} has shape {array.shape}, which does not fit strata of {strata}.")
    return array.reshape(array.shape + (1,) * (len(strata) - array.ndim)) if array.ndim else array


def check_ends(flow: Flow, states: Arrays) -> None:
    ends = flow.sources + _names(flow.destination)
    if not ends and not flow.count:
        raise flow._slip("A flow has neither a source nor a destination, and counts nothing.")
    for name in ends:
        if name not in states:
            raise flow._slip(f"A flow names '{name}', which is no state. {suggest(name, states)}")


def aligned_rate(flow: Flow, states: Arrays) -> Float[Array, "..."]:
    """Return the flow's rate in the precision of the states, ready to broadcast against them."""
    check_ends(flow, states)
    ends = flow.sources + _names(flow.destination)
    if not ends:
        return jnp.asarray(flow.rate, next(iter(states.values())).dtype)
    state = states[ends[0]]
    what = f"The rate from {flow.source} to {flow.destination}"
    try:
        return align(flow.rate, state.shape, what).astype(state.dtype)
    except InputError as error:
        raise flow._slip(str(error)) from None
    except (TypeError, ValueError):
        raise flow._slip(f"{what} is a {type(flow.rate).__name__}, and no number.") from None


def route_axis(axes: Axes, axis: str) -> int:
    """Find the position of the axis that a flow moves along."""
    if axis not in axes:
        raise InputError(f"A flow is routed along '{axis}'. {suggest(axis, axes)}")
    return list(axes).index(axis)


def crossings(
    flow: Flow, axes: Axes
) -> list[tuple[int, Bool[np.ndarray, "..."], Bool[np.ndarray, "..."]]]:
    """List each axis in `flow.across` as its position, and masks of the label left and the one reached."""
    masks = []
    for axis, ends in (flow.across or {}).items():
        position = route_axis(axes, axis)
        for label in ends:
            if label not in axes[axis]:
                raise flow._slip(f"A flow names the {axis} '{label}'. {suggest(label, axes[axis])}")
        labels = np.array(axes[axis]).reshape(
            *(1,) * position, -1, *(1,) * (len(axes) - position - 1)
        )
        masks.append((position, labels == ends[0], labels == ends[1]))
    return masks


def routed(leaving: Float[Array, "..."], shares: ArrayLike, axis: int) -> Float[Array, "..."]:
    """Share out those `leaving` each label of `axis` among the labels where they arrive."""
    matrix = jnp.asarray(shares, dtype=leaving.dtype)
    if len(matrix) > LARGEST_FUSED_ROUTE:
        return jnp.moveaxis(jnp.tensordot(matrix, leaving, (0, axis), precision="highest"), 0, axis)
    others = [other for other in range(leaving.ndim + 1) if other not in (axis, axis + 1)]
    return (jnp.expand_dims(leaving, axis + 1) * jnp.expand_dims(matrix, others)).sum(axis)
