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

    def _terms(self, t: Time) -> tuple[Array, Array]:
        is_instant = self.end - self.begin < SAME_TIME
        x = jnp.where(
            is_instant, 0, (t - self.begin) / jnp.where(is_instant, 1, self.end - self.begin)
        )
        linear = 6 * self.mean - 4 * self.opening - 2 * self.closing
        return x * linear, x * x * (3 * (self.opening + self.closing) - 6 * self.mean)

    def value(self, t: Time) -> Float[Array, "..."]:
        linear, square = self._terms(t)
        return self.opening + linear + square

    def integral(self, t: Time) -> Float[Array, "..."]:
        linear, square = self._terms(t)
        return (t - self.begin) * (self.opening + linear / 2 + square / 3)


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
        return jnp.where(is_recent, recent, self.parabola.value(t - self.delay))


class History(NamedTuple):
    """Step k is kept in row k modulo the number of rows. Before the start, nothing changes."""

    steps: Index
    #: The interval of the mesh that each row's step was in.
    intervals: Int[Array, " rows"]
    parabolas: dict[str, Parabola]

    @classmethod
    def before(cls, start: float, values: Arrays, rows: int) -> "History":
        time = jnp.asarray(start, float)
        still = {name: Parabola.through(time, time, x, x, x) for name, x in values.items()}
        ring = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), still)
        return cls(jnp.zeros((), int), jnp.full(rows, -1, int), ring)

    def extended(self, interval: Index, step: dict[str, Parabola]) -> "History":
        row = self.steps % len(self.intervals)
        ring = jax.tree.map(lambda rows, new: put(rows, new, row), self[1:], (interval, step))
        return History(self.steps + 1, *ring)

    def past(
        self,
        name: str,
        delay: Time,
        step: tuple[Time, Time],
        side: tuple[Index, Index],
        latest: Array,
    ) -> Past:
        """The past that `step` feels, from the intervals in `side`, among which it is smooth.

        It is one parabola with the record's exact mean, so a bend there counts in full wherever it
        falls. Sampling the record at each stage would leave derivatives only first-order.
        """
        ring, size = self.parabolas[name], len(self.intervals)
        early, late = (
            step[0] - delay,
            jnp.where(step[1] - delay <= step[0], step[1] - delay, step[0]),
        )
        newest = (self.steps - 1) % size
        ages = newest - jnp.arange(size)
        ages = jnp.where(ages < 0, ages + size, ages)
        allowed = (side[0] <= self.intervals) & (self.intervals < side[1])
        youngest = jnp.where(allowed, ages, size - 1).min()
        first, last = (
            jnp.where(allowed & reaches, ages, youngest).max()
            for reaches in (ring.end > early, ring.end >= late)
        )
        opening, closing = (
            jax.tree.map(lambda rows, age=age: pick(rows, (newest - age) % size), ring)
            for age in (first, jnp.minimum(first, last))
        )
        lengths = jnp.where((last < ages) & (ages <= first), ring.end - ring.begin, 0)
        whole = (jnp.expand_dims(lengths, range(1, ring.mean.ndim)) * ring.mean).sum(0)
        integral = whole + closing.integral(late) - opening.integral(early)
        parabola = Parabola.through(
            early, late, opening.value(early), integral, closing.value(late)
        )
        return Past(parabola, delay, step[0], latest, jnp.minimum(ring.closing, ring.mean).min(0))
