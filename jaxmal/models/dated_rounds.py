"""Rounds on any dates, as schedules."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmal.core.schedules import Constant, Piece, Schedule
from jaxmal.models.kinds import Scalar
from jaxmal.models.products import ByRound
from jaxmal.models.vector_control import Elapsed

#: The rows of the value of `LatestRound`.
REACHED, YEARS_SINCE = range(2)


def is_later(dates: ByRound) -> Bool[Array, "rounds others"]:
    """Say at [i, j] whether round j is after round i. On one date, the one listed last is later."""
    is_listed_later = np.triu(np.ones((len(dates), len(dates)), bool), 1)
    return (dates[None] > dates[:, None]) | (dates[None] == dates[:, None]) & is_listed_later


class LatestRound(Schedule):
    """Each round reaches people at random, and takes the place of what those had.

    Its value has two rows: by round, the share of people whose latest it is, and the years since.
    """

    dates: ByRound
    coverages: ByRound

    def switches(self) -> ByRound:
        return jnp.asarray(self.dates)

    def opening(self) -> tuple[()]:
        return ()

    def piece(self, within: Scalar, passed: Bool[Array, " rounds"]) -> Piece:
        reached = jnp.where(passed, self.coverages, 0)
        missed_since = jnp.where(is_later(self.dates), 1 - reached[None], 1).prod(1)
        zeros = jnp.zeros_like(reached)
        return Elapsed(
            jnp.stack([reached * missed_since, zeros]),
            jnp.stack([zeros, 1.0 * passed]),
            jnp.stack([self.dates, self.dates]),
        )


class DatedPulses(Schedule):
    """Each of `heights` for `duration` from its date. Pulses that overlap add up."""

    dates: ByRound
    heights: ByRound
    duration: float

    def switches(self) -> Float[Array, "2 rounds"]:
        return jnp.stack([self.dates, self.dates + self.duration])

    def opening(self) -> tuple[()]:
        return ()

    def piece(self, within: Scalar, passed: Bool[Array, "2 rounds"]) -> Piece:
        return Constant(jnp.where(passed[0] & ~passed[1], self.heights, 0).sum())
