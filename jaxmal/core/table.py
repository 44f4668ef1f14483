"""A schedule given as values at listed times."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmal.core.as_data import as_data
from jaxmal.core.copies import replaced
from jaxmal.core.schedules import Constant, Line, Piece, Schedule, Steady
from jaxmal.dates import YEARS, Clock, dated, holds_date
from jaxmal.errors import InputError


class Table(Schedule):
    """A schedule given as values at listed times, such as spraying by year or rain by month.

    It is also the value to give a parameter that was declared with ``timed=True``.

    Args:
        times: The model's times or dates, in rising order. A time given twice is a jump.
        values: A value for each time (along the last axis). For a parameter, it may also be a mapping
            from patch to those.
        between: ``"linear"``, or ``"step"`` to keep a value until the next time. The last step
            lasts as long as the one before it.
        yearly: Whether to repeat each year. `times` are then fractions of a year, from 0 to below 1.
        hold: Whether to keep the first and last values outside `times`. Otherwise a run that a
            parameter's table does not cover is refused.
        unchecked: Whether to allow values outside the parameter's range, as to reproduce a mistake in
            a publication.

    Example:
        >>> import jaxmal as jm
        >>> spraying = jm.Table([2020, 2022, 2024], [0.2, 0.6, 0.5])
        >>> print(f"{spraying(2021.0):.2f}")
        0.40
        >>> rain = jm.Table([0.0, 0.5], [120.0, 10.0], between="step", yearly=True)
        >>> float(rain(2031.75))
        10.0
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: Any
    between: str = eqx.field(static=True)
    yearly: bool = eqx.field(static=True)
    hold: bool = eqx.field(static=True)
    unchecked: bool = eqx.field(static=True)
    #: Whether `times` are the decimal years of dates, which a model puts on its own clock.
    _is_dated: bool = eqx.field(static=True)
    _clock: Clock = eqx.field(static=True)

    def __init__(
        self,
        times: Any,
        values: Any,
        between: str = "linear",
        yearly: bool = False,
        hold: bool = False,
        unchecked: bool = False,
    ) -> None:
        try:
            times = list(times)
            self.times = tuple(float(dated(time)) for time in times)
        except (TypeError, ValueError):
            raise InputError(f"A table's times are {times!r}. Give a list of times.") from None
        if not self.times or not np.isfinite(self.times).all() or (np.diff(self.times) < 0).any():
            raise InputError(f"A table's times are {list(self.times)}. Give them in rising order.")
        if between not in ("linear", "step"):
            raise InputError(f"A table's 'between' is {between!r}. Give 'linear' or 'step'.")
        if not all(isinstance(flag, bool) for flag in (yearly, hold, unchecked)):
            raise InputError("A table's 'yearly', 'hold' and 'unchecked' are true or false.")
        if yearly and not 0 <= self.times[0] <= self.times[-1] < 1:
            raise InputError(
                f"A yearly table has times from {self.times[0]:g} to {self.times[-1]:g}. "
                "Give fractions of a year, from 0 to below 1."
            )
        self.values = np.asarray(values) if isinstance(values, list | tuple) else values
        self.between = between
        self.yearly = yearly
        self.hold = hold
        self.unchecked = unchecked
        self._is_dated = holds_date(times)
        self._clock = YEARS

    @classmethod
    def constant(cls, value: Any) -> "Table":
        """Make a table that has one value at all times.

        Args:
            value: A NumPy or JAX array, which may have no axes.

        Returns:
            A table of one time, whose value is held.
        """
        return cls([0.0], value[..., None], "step", hold=True)

    @property
    def is_constant(self) -> bool:
        """Whether the table has only one time, and so never changes."""
        return len(self.times) == 1

    def with_values(self, values: Any) -> "Table":
        """Copy the table with other values.

        Args:
            values: A value for each time, along the last axis. They are not checked.

        Returns:
            A table with the same times and options.
        """
        return replaced(self, values=np.asarray(values) if isinstance(values, list) else values)

    def _on(self, clock: Clock) -> "Table":
        times = clock.from_calendar(np.array(self.times)) if self._is_dated else self.times
        return replaced(self, times=tuple(map(float, times)), _is_dated=False, _clock=clock)

    def _yearly_mean(self) -> Schedule:
        if not self.yearly:
            return self
        widths = np.diff([*self.times, self.times[0] + 1])
        weights = widths if self.between == "step" else (widths + np.roll(widths, 1)) / 2
        return Steady((jnp.asarray(self.values, float) * weights).sum(-1))

    def check_covers(self, name: str, start: float, end: float) -> None:
        """Refuse a run that reaches outside the table, unless the table is yearly or held.

        Args:
            name: What to call the table in the message.
            start, end: The span of the run.

        Raises:
            InputError: If the table does not cover that span.
        """
        if self.yearly or self.hold:
            return
        first, last = self.times[0], self.times[-1]
        if self.between == "step" and not self.is_constant:
            last += last - self.times[-2]
        if first > start + 1e-9 or last < end - 1e-9:
            raise InputError(
                f"The table for {name} covers {first:g} to {last:g}, but the run goes from "
                f"{start:g} to {end:g}. Extend the table, or give it hold = true to keep its "
                "first and last values."
            )

    def knots(self, start: float, end: float) -> Float[np.ndarray, " knots"]:
        times = np.array([] if self.is_constant else self.times)
        if self.yearly:
            years = np.arange(math.floor(self._clock.years(start)), self._clock.years(end))
            times = self._clock.from_years(np.add.outer(years, times).ravel())
        return times[(times > start) & (times < end)]

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        values = jnp.asarray(self.values, dtype=float)
        if self.is_constant:
            return Constant(values[..., 0])
        # One more row at each end wraps the year round, or holds the value.
        clock = self._clock if self.yearly else YEARS
        within = clock.years(within)
        if self.yearly:
            year = jnp.floor(within)
            times = jnp.array([self.times[-1] - 1, *self.times, self.times[0] + 1])
            values = jnp.concatenate([values[..., -1:], values, values[..., :1]], axis=-1)
        else:
            year = jnp.zeros(())
            times = as_data([self.times[0] - 1, *self.times, self.times[-1] + 1])
            values = jnp.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
        row = jnp.sum(times[1:-1] <= within - year)
        ends = jax.lax.dynamic_slice_in_dim(values, row, 2, axis=-1)
        if self.between == "step":
            return Constant(ends[..., 0])
        left, right = jax.lax.dynamic_slice_in_dim(times, row, 2)
        slope = (ends[..., 1] - ends[..., 0]) / ((right - left) * clock.year)
        return Line(ends[..., 0], slope, clock.from_years(year + left))
