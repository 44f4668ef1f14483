"""Larvae that compete for what the rain gives (White et al. 2011, doi:10.1186/1756-3305-4-153).

EL and LL are early and late larvae, PL pupae and M adult females, all per person. Rates are daily.
"""

from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmal.core.flows import Arrays, Flow, Named
from jaxmal.core.schedules import Piece, Schedule
from jaxmal.models.griffin_strata import DAYS
from jaxmal.models.kinds import Scalar

STATES = ("EL", "LL", "PL", "M")
#: The least that the carrying capacity falls to, against its mean.
DRIEST = 0.001
#: Bounds on their fastest daily rate: with no season, and with one that dries up.
FASTEST = 6.0
FASTEST_WHEN_DRY = 100.0


class LarvalParameters(Protocol):
    """The parameters of a model that the larval equations read."""

    eggs: Scalar
    early_days: Scalar
    late_days: Scalar
    pupa_days: Scalar
    early_death: Scalar
    late_death: Scalar
    pupa_death: Scalar
    late_crowding: Scalar


class Harmonics(eqx.Module):
    """One, plus cosines and sines with periods of a year, half a year and so on."""

    cosines: list[Scalar | float]
    sines: list[Scalar | float]
    year: Scalar | float = 0.0

    def __call__(self, t: Scalar) -> Scalar:
        angle = 2 * jnp.pi * (t - self.year)
        cos_1, sin_1 = jnp.cos(angle), jnp.sin(angle)
        cos, sin = cos_1, sin_1
        total = jnp.ones(())
        for g, h in zip(self.cosines, self.sines, strict=True):
            total += g * cos + h * sin
            # The next harmonic, by the formulas for a sum of angles.
            cos, sin = cos * cos_1 - sin * sin_1, sin * cos_1 + cos * sin_1
        return total


class Rain(Schedule):
    """A Fourier series as a schedule, with its angle counted from the start of the present year."""

    harmonics: Harmonics

    def piece(self, within: Scalar, passed: Bool[Array, "..."]) -> Piece:
        return Harmonics(self.harmonics.cosines, self.harmonics.sines, jnp.floor(within))


def steady_larvae(model: LarvalParameters, adults: Scalar, death: Scalar) -> tuple[Arrays, Scalar]:
    """Solve for the states that keep up `adults` who die at the rate `death`, and the capacity K0."""
    pupae = 2 * model.pupa_days * death * adults
    late = model.late_days * (model.pupa_death + 1 / model.pupa_days) * pupae
    crowding = model.late_crowding * model.late_death / model.early_death
    linear = (
        crowding
        - model.early_days / model.late_days
        + (model.late_crowding - 1) * model.late_death * model.early_days
    )
    # EL / LL is the root of a quadratic.
    ratio = -linear / 2 + jnp.sqrt(
        linear**2 / 4 + crowding * model.early_days * model.eggs * adults / late
    )
    excess = (ratio / model.early_days - 1 / model.late_days) / model.late_death - 1
    states = {"EL": ratio * late, "LL": late, "PL": pupae, "M": adults}
    return states, model.late_crowding * (ratio + 1) * late / excess


def larval_flows(model: LarvalParameters, y: Named, capacity: Scalar, death: Scalar) -> list[Flow]:
    """List the flows from eggs to adults, who die at the rate `death`."""
    density = (y.EL + y.LL) / capacity
    return [
        Flow(None, "EL", DAYS * model.eggs * y.M),
        Flow("EL", None, DAYS * model.early_death * (1 + density)),
        Flow("EL", "LL", DAYS / model.early_days),
        Flow("LL", None, DAYS * model.late_death * (1 + model.late_crowding * density)),
        Flow("LL", "PL", DAYS / model.late_days),
        # Half of those that emerge are male.
        Flow("PL", None, DAYS * (model.pupa_death + 0.5 / model.pupa_days)),
        Flow("PL", "M", DAYS * 0.5 / model.pupa_days),
        Flow("M", None, DAYS * death),
    ]
