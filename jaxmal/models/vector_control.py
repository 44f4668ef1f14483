"""Nets and spraying that fade, and what they do to a mosquito's feeding cycle. Rates are daily."""

import functools
from importlib import resources
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmal.core.schedules import SAME_TIME, Line, Piece, Schedule
from jaxmal.errors import InputError
from jaxmal.models.griffin_strata import DAYS
from jaxmal.models.imperial_family import ImperialFamily
from jaxmal.models.kinds import Scalar

ByGroup = Float[Array, " groups"]
NetTable = Float[np.ndarray, "levels types 3"]
NET_TYPES = ("pyrethroid", "pbo", "pyrrole")
#: The entries of the value of `Rounds`.
HAS_BEGUN, SINCE_LATEST, SINCE_FIRST = range(3)


@functools.cache
def net_table(is_whole: bool = True) -> NetTable:
    """Read dN0, rN0 and the half-life in days, at even steps of survival in a bioassay from 0 to 1.

    If it is not whole, it has the six rounded levels that scenarios of formats 1 and 2 ran with.
    """
    with (resources.files("jaxmal") / "models" / "nets_by_resistance.csv").open() as file:
        table = np.loadtxt(file, delimiter=",")[:, 1:].reshape(-1, len(NET_TYPES), 3)
    table[..., 2] *= DAYS * np.log(2)
    if is_whole:
        return table
    return np.concatenate([table[::20, :, :2].round(4), table[::20, :, 2:].round()], axis=-1)


def nets_at(resistance: Scalar, table: NetTable) -> Float[Array, "types 3"]:
    """Interpolate a `net_table` linearly at a level of resistance."""
    position = resistance * (len(table) - 1)
    rows = np.arange(len(table) - 1)[:, None, None]
    # Not jnp.clip, which halves the derivative at both ends.
    below = jnp.minimum(jnp.floor(position), len(table) - 2)
    lines = table[:-1] + (position - rows) * np.diff(table, axis=0)
    return jnp.where(rows == below, lines, 0).sum(0)


class Elapsed(Line):
    """A line that stays flat before its origin, for the time since a round."""

    def __call__(self, t: Scalar) -> Float[Array, "3"]:
        # The solver takes switches after its end at that end, in steps of no length.
        return self.value + self.slope * jnp.maximum(t - self.origin, 0)


class Rounds(Schedule):
    """Campaigns `every` years from `start`, of which `most` can begin before the time `until`.

    Its value is 1 or 0 for whether they have begun, and the years since the latest and the first.
    """

    start: Scalar
    every: Scalar
    most: int = eqx.field(static=True)
    until: float = eqx.field(static=True)

    def knots(self, start: float, end: float) -> Float[np.ndarray, " knots"]:
        if end > self.until + SAME_TIME:
            raise InputError(f"Rounds are held until end, {self.until:g}. Set end to {end:g}.")
        return np.empty(0)

    def switches(self) -> Float[Array, " most"]:
        return self.start + jnp.arange(self.most) * self.every

    def opening(self) -> tuple[()]:
        return ()

    def __call__(self, t: ArrayLike) -> Float[Array, "3"]:
        # A round at `until` changes no state, and so needs no step, but outputs show it.
        passed = self.start + jnp.arange(self.most + 1) * self.every <= t
        return self.piece(jnp.asarray(t), passed)(jnp.asarray(t))

    def held_before(self, t: Scalar) -> Scalar:
        """Count the rounds that were held before `t`."""
        return 1.0 * (self.switches() < t - SAME_TIME).sum()

    def piece(self, within: Scalar, passed: Bool[Array, " most"]) -> Piece:
        begun = 1.0 * passed[0]
        latest = self.start + (passed.sum() - 1) * self.every
        origins = jnp.stack([self.start, latest, self.start])
        return Elapsed(begun * np.array([1, 0, 0]), begun * np.array([0, 1, 1]), origins)


class Effect(NamedTuple):
    """The chances that a net or a spray repels a mosquito, and that it kills one. Each may be by group."""

    repels: Array | float
    kills: Array | float

    def plus(self, other: "Effect") -> "Effect":
        """Add the effect among other people."""
        return Effect(self.repels + other.repels, self.kills + other.kills)


class Feeding(NamedTuple):
    """A mosquito's daily rates under nets and spraying."""

    #: mu.
    death: Scalar
    #: aH and aM: a mosquito's bites on people of each group, and those that it survives.
    biting: ByGroup
    surviving: ByGroup


def feeding_cycle(model: ImperialFamily, shares: ByGroup, net: Effect, spray: Effect) -> Feeding:
    """Compute how often a mosquito bites and dies, among groups with these `shares` of the people."""
    indoors = model.indoors

    # One attempt on a person of each group.
    entering = 1 - spray.repels
    bitten_indoors = entering * (indoors - model.in_bed * (net.repels + net.kills))
    spared_by_spray = 1 - spray.kills
    bitten = 1 - indoors + bitten_indoors * 1
    survived = 1 - indoors + bitten_indoors * spared_by_spray
    repelled = indoors * spray.repels + model.in_bed * entering * net.repels

    # One attempt on any host. A mosquito that is repelled searches again.
    succeeds = 1 - model.on_people + model.on_people * (shares * survived).sum()
    repeats = model.on_people * (shares * repelled).sum()

    # The whole cycle.
    meals = 1 / (model.searching_days / (1 - repeats) + model.resting_days)
    survives_search = jnp.exp(-model.mosquito_death * model.searching_days)
    fed = succeeds * survives_search / (1 - repeats * survives_search)
    attempts = meals * model.on_people / succeeds
    death = meals * (model.mosquito_death * model.resting_days - jnp.log(fed))
    return Feeding(death, attempts * bitten, attempts * survived)
