"""The recent past of lagged quantities, which turns an ODE solver into a delay solver.

For each step, a ring keeps a quantity's value at both ends and its mean. The parabola through
those three has the exact integral, and needs no extra call of the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmal.core.flows import Arrays
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.mesh import Index, pick, put
from jaxmal.engine.system import Time

ByRow = Float[Array, "rows ..."]


class Parabola(NamedTuple):
    """A quantity from `begin` to `end`. Over an instant it is constant."""

    begin: Time
    end: Time
    opening: Float[Array, "..."]
    mean: Float[Array, "..."]
    closing: Float[Array, "..."]

    @classmethod
    def through(
        cls, begin: Time, end: Time, opening: Array, integral: Array, closing: Array
    ) -> "Parabola":
        is_instant = end - begin < SAME_TIME
        mean = jnp.where(is_instant, opening, integral / jnp.where(is_instant, 1, end - begin))
        return cls(begin, end, opening.astype(float), mean, closing.astype(float))

    def at(self, t: Time) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Compute its value, and its integral from `begin`."""
        is_instant = self.end - self.begin < SAME_TIME
        since = t - self.begin
        x = jnp.where(is_instant, 0, since / jnp.where(is_instant, 1, self.end - self.begin))
        linear = x * (6 * self.mean - 4 * self.opening - 2 * self.closing)
        square = x * x * (3 * (self.opening + self.closing) - 6 * self.mean)
        return self.opening + linear + square, since * (self.opening + linear / 2 + square / 3)


class Past(NamedTuple):
    """A lagged quantity during the step that opens at `now`, when its own value was `latest`."""

    parabola: Parabola
    delay: Time
    now: Time
    latest: Float[Array, "..."]
    #: The least value in the ring.
    least: Float[Array, "..."]

    def __call__(self, t: Time, present: Float[Array, "..."]) -> Float[Array, "..."]:
        # A delay shorter than the step so far lands between the step's opening and the present.
        is_recent = t - self.now > self.delay + SAME_TIME
        recent = present + self.delay / jnp.where(is_recent, t - self.now, 1) * (
            self.latest - present
        )
        return jnp.where(is_recent, recent, self.parabola.at(t - self.delay)[0])


class History(NamedTuple):
    """Step k is kept in row k modulo the number of rows. Before the start, nothing changes."""

    steps: Index
    #: The interval of the mesh that each row's step was in.
    intervals: Int[Array, " rows"]
    #: The times of each row's parabolas, and by lag their three values. Reverse mode is quicker
    #: with these apart, since it adds to the whole of an array wherever a part was read.
    span: tuple[Float[Array, " rows"], Float[Array, " rows"]]
    values: dict[str, tuple[ByRow, ByRow, ByRow]]

    @classmethod
    def before(cls, start: Time, values: Arrays, rows: int) -> "History":
        still = {
            k: (jnp.broadcast_to(x.astype(float), (rows, *x.shape)),) * 3 for k, x in values.items()
        }
        times = jnp.full(rows, start, float)
        return cls(jnp.zeros((), int), jnp.full(rows, -1, int), (times, times), still)

    def extended(
        self, interval: Index, span: tuple[Time, Time], step: dict[str, Parabola]
    ) -> "History":
        row = self.steps % len(self.intervals)
        new = interval, span, {name: parabola[2:] for name, parabola in step.items()}
        return History(self.steps + 1, *jax.tree.map(lambda a, b: put(a, b, row), self[1:], new))

    def about_to_go(self) -> "History":
        """Keep only the row that the next step writes over."""
        row = self.steps % len(self.intervals)
        return History(self.steps, *jax.tree.map(lambda rows: pick(rows, row), self[1:]))

    def rewound(self, gone: "History") -> "History":
        """Undo the last step, given what `about_to_go` returned before it."""
        row = gone.steps % len(self.intervals)
        return History(gone.steps, *jax.tree.map(lambda a, b: put(a, b, row), self[1:], gone[1:]))

    def past(
        self,
        name: str,
        delay: Time,
        step: tuple[Time, Time],
        side: tuple[Index, Index],
        latest: Array,
    ) -> Past:
        """Read the past for `step` from the intervals in `side`, among which it is smooth.

        It is one parabola with the record's exact mean, so a kink there counts in full wherever it
        falls. Sampling the record at each stage would leave derivatives only first-order.
        """
        ring = Parabola(*self.span, *self.values[name])
        begins, ends = self.span
        size = len(self.intervals)
        early = step[0] - delay
        late = jnp.where(step[1] - delay <= step[0], step[1] - delay, step[0])
        newest = (self.steps - 1) % size
        ages = newest - jnp.arange(size)
        ages = jnp.where(ages < 0, ages + size, ages)
        allowed = (side[0] <= self.intervals) & (self.intervals < side[1])
        youngest = jnp.where(allowed, ages, size - 1).min()
        first, last = (
            jnp.where(allowed & reaches, ages, youngest).max()
            for reaches in (ends > early, ends >= late)
        )

        def recorded(age: Index, t: Time) -> tuple[Array, Array]:
            row = jnp.where(age > newest, newest - age + size, newest - age)
            return jax.tree.map(lambda rows: pick(rows, row), ring).at(t)

        opening, before = recorded(first, early)
        closing, after = recorded(jnp.minimum(first, last), late)
        lengths = jnp.where((last < ages) & (ages <= first), ends - begins, 0)
        whole = (jnp.expand_dims(lengths, range(1, ring.mean.ndim)) * ring.mean).sum(0)
        parabola = Parabola.through(early, late, opening, whole + after - before, closing)
        least = jax.lax.stop_gradient(jnp.minimum(ring.mean, ring.closing)).min(0)
        return Past(parabola, delay, step[0], latest, least)
