"""Quantities that change with time, and that say where they break.

The solver ends a step on every breakpoint, and asks a schedule for the smooth piece that holds
within each step. It says which switches lie behind the step, rather than have the schedule
compare times, so that switches which coincide still get their own derivatives.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxmal.core.copies import replaced
from jaxmal.dates import YEARS, Clock

#: Times closer than this are one time.
SAME_TIME = 1e-9
Piece = Callable[[Float[Array, ""]], Any]


class Schedule(eqx.Module):
    """The base class of a function of time that is smooth between the breakpoints that it declares.

    A model names its schedules in `Model.schedules`, and the solver ends a step on each breakpoint.
    `Steady`, `Step`, `Ramp`, `Pulse`, `Season` and `Table` serve most needs. Call a schedule with one
    time to see its value.

    A subclass of your own is an Equinox module that gives `piece`. It declares its breakpoints through
    `knots` if they are fixed, and through `switches` if parameters move them.

    Example:
        Protection that starts at a given time, and then wanes:

        >>> import jaxmal as jm
        >>> import jax.numpy as jnp
        >>> from jax.tree_util import Partial
        >>> def waning(start, has_started, t):
        ...     return jnp.where(has_started, jnp.exp(start - t), 0.0)
        >>> class Protection(jm.Schedule):
        ...     start: float
        ...
        ...     def switches(self):
        ...         return jnp.asarray(self.start)
        ...
        ...     def piece(self, within, passed):
        ...         return Partial(waning, self.start, passed)
        >>> [round(float(Protection(2.0)(t)), 2) for t in (1.0, 2.0, 3.0)]
        [0.0, 1.0, 0.37]
    """

    def knots(self, start: float, end: float) -> Float[np.ndarray, " knots"]:
        """List the breakpoints that no parameter moves.

        Args:
            start, end: The span of the run.

        Returns:
            The breakpoints within it, as a NumPy array. By default there are none.
        """
        return np.empty(0)

    def switches(self) -> Float[Array, "..."]:
        """List the breakpoints that may depend on parameters.

        Returns:
            Their times, as a JAX array of any shape. By default there are none.
        """
        return jnp.zeros(0)

    def opening(self) -> PyTree:
        """Say what decides the value before the first switch.

        Runs that differ only in the schedule's other leaves can share their history until then.

        Returns:
            A PyTree of those leaves. The default, the whole schedule, is always safe.
        """
        return self

    def _rules(self) -> dict[str, Any]:
        """Say whether each condition on its values holds, under a clause that states the condition."""
        return {}

    def _on(self, clock: Clock) -> "Schedule":
        """Copy it with its dates and seasons, and those of any schedule within it, on a model's `clock`."""
        return self._with_parts(lambda part: part._on(clock))

    def _yearly_mean(self) -> "Schedule":
        """Copy it with each season at its mean."""
        return self._with_parts(lambda part: part._yearly_mean())

    def _with_parts(self, changed: Callable[["Schedule"], "Schedule"]) -> "Schedule":
        """Copy it with `changed` applied to each schedule that it holds."""

        def is_part(node: object) -> bool:
            return isinstance(node, Schedule) and node is not self

        return jax.tree.map(lambda x: changed(x) if is_part(x) else x, self, is_leaf=is_part)

    @abc.abstractmethod
    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        """Give the smooth function that holds between two neighbouring breakpoints.

        Args:
            within: A time between the two, which tells the knots that lie on either side.
            passed: Whether each switch has happened, in the shape of ``switches()``.

        Returns:
            A function of time that is also a PyTree, such as an Equinox module.
        """

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Return the value at the one time `t`. At a breakpoint, it is the value just after."""
        time = jnp.asarray(t, dtype=float)
        return jnp.asarray(self.piece(time, self.switches() <= time)(time))


class Constant(eqx.Module):
    """A piece of a schedule that is flat."""

    value: Any

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        return self.value


class Line(eqx.Module):
    """A piece of a schedule that is straight, and has `value` at the time `origin`."""

    value: Any
    slope: Any
    origin: Any

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        return self.value + self.slope * (t - self.origin)


class Cosine(eqx.Module):
    """The piece of a `Season` in one calendar `year`."""

    amplitude: Any
    peak: Any
    year: Any
    clock: Clock = eqx.field(static=True)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        phase = self.clock.years(t) - self.year - self.peak
        return 1 + self.amplitude * jnp.cos(2 * jnp.pi * phase)


class Steady(Schedule):
    """A schedule whose value never changes.

    As a schedule, a costly function of parameters is computed once, and not at every step.

    Args:
        value: A number or an array.

    Example:
        >>> import jaxmal as jm
        >>> float(jm.Steady(0.3)(2030.0))
        0.3
    """

    value: Any

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        return Constant(self.value)


class Step(Schedule):
    """A schedule that jumps from one value to another.

    Each argument may be an array, such as one with a value for each patch.

    Args:
        time: When it jumps.
        before: The value until then.
        after: The value from then on.

    Example:
        >>> import jaxmal as jm
        >>> treated = jm.Step(2027.0, before=0.4, after=0.8)
        >>> [float(treated(t)) for t in (2026.0, 2027.0, 2028.0)]
        [0.4, 0.8, 0.8]
    """

    time: Any
    before: Any
    after: Any

    def switches(self) -> Float[Array, "..."]:
        return jnp.asarray(self.time, dtype=float)

    def opening(self) -> PyTree:
        return self.before

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        return Constant(jnp.where(passed, self.after, self.before))


class Ramp(Schedule):
    """A schedule that moves from one value to another in a straight line.

    Args:
        start: When it begins to move.
        duration: How long it takes. With 0, it is a step.
        before: The value until `start`.
        after: The value from ``start + duration`` on.

    Example:
        >>> import jaxmal as jm
        >>> net_use = jm.Ramp(2027.0, duration=2.0, before=0.2, after=0.8)
        >>> [round(float(net_use(t)), 2) for t in (2026.0, 2028.0, 2030.0)]
        [0.2, 0.5, 0.8]
    """

    start: Any
    duration: Any
    before: Any
    after: Any

    def _rules(self) -> dict[str, Any]:
        return {"the duration cannot be negative": jnp.asarray(self.duration) >= 0}

    def switches(self) -> Float[Array, "2 ..."]:
        return jnp.stack(jnp.broadcast_arrays(self.start, self.start + self.duration))

    def opening(self) -> PyTree:
        return self.before

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "2 ..."]) -> Piece:
        slope = (self.after - self.before) / jnp.where(self.duration > 0, self.duration, 1.0)
        return Line(
            jnp.where(passed[1], self.after, self.before),
            jnp.where(passed[0] & ~passed[1], slope, 0.0),
            self.start,
        )


class Pulse(Schedule):
    """A schedule that is zero except during one or more rounds. Rounds that overlap add up.

    Args:
        start: When the first round begins.
        duration: How long each round lasts.
        height: The value during a round.
        count: How many rounds there are.
        every: The time from the start of one round to that of the next.
        most: A plain integer that bounds `count`. Where `count` is a parameter, give
            ``most=model.most(path)``. Otherwise leave it out.

    Example:
        >>> import jaxmal as jm
        >>> dosing = jm.Pulse(2027.0, duration=0.25, height=4.0, count=2, every=1.0)
        >>> [float(dosing(t)) for t in (2027.1, 2027.5, 2028.1, 2029.1)]
        [4.0, 0.0, 4.0, 0.0]
    """

    start: Any
    duration: Any
    height: Any
    count: Any = 1
    every: Any = 1.0
    most: int = eqx.field(static=True, default=0)

    def __post_init__(self) -> None:
        self.most = self.most or max(int(np.max(self.count)), 1)

    def _rules(self) -> dict[str, Any]:
        count, duration, every = map(jnp.asarray, (self.count, self.duration, self.every))
        return {
            "duration and every cannot be negative": (duration >= 0) & (every >= 0),
            "count has to be a whole number from 0 to most": (count == jnp.floor(count))
            & (count >= 0)
            & (count <= self.most),
        }

    def switches(self) -> Float[Array, "2 most ..."]:
        start, duration, every = jnp.broadcast_arrays(self.start, self.duration, self.every)
        starts = jnp.stack([start, *(start + k * every for k in range(1, self.most))])
        return jnp.stack([starts, starts + duration[None]]).astype(float)

    def opening(self) -> PyTree:
        return ()

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "2 most ..."]) -> Piece:
        running = passed[0] & ~passed[1]
        active = [running[k] & (k < self.count) for k in range(self.most)]
        return Constant(sum(jnp.where(on, self.height, 0.0) for on in active))


class Season(Schedule):
    """A schedule that is a yearly wave about 1: ``1 + amplitude * cos(2 pi (t - peak))``.

    Here t is in years, also in a model that counts days or weeks.

    Args:
        amplitude: How far it rises above 1 and falls below, at most 1.
        peak: When it is highest, as a fraction of the year: 0.5 for 1 July.

    Example:
        >>> import jaxmal as jm
        >>> biting = jm.Season(amplitude=0.6, peak=0.25)
        >>> [round(float(biting(t)), 2) for t in (2027.25, 2027.5, 2027.75)]
        [1.6, 1.0, 0.4]
    """

    amplitude: Any
    peak: Any = 0.0
    _clock: Clock = eqx.field(static=True, default=YEARS, kw_only=True, repr=False)

    def _on(self, clock: Clock) -> Schedule:
        return replaced(self, _clock=clock)

    def _yearly_mean(self) -> Schedule:
        return replaced(self, amplitude=0 * self.amplitude)

    def _rules(self) -> dict[str, Any]:
        amplitude, peak = map(jnp.asarray, (self.amplitude, self.peak))
        return {
            "an amplitude above 1 would make the season negative": abs(amplitude) <= 1,
            "the peak is a fraction of the year, as 0.5 for 1 July": abs(peak) <= 1,
        }

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        year = jnp.floor(self._clock.years(within))
        return Cosine(self.amplitude, self.peak, year, self._clock)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        return self.piece(jnp.asarray(t), jnp.zeros(0, bool))(jnp.asarray(t))
