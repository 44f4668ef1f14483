"""The steady state of the Griffin model, band by band, and its reproduction number. Rates are daily."""

import abc
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmal.core.flows import Arrays
from jaxmal.models.griffin_people import People, by_band
from jaxmal.models.griffin_strata import Strata
from jaxmal.models.kinds import Scalar

Band = TypeVar("Band")


class PeopleAtEquilibrium(People):
    """People whose run starts at the equilibrium for `eir` and `treated`.

    A subclass adds the mosquitoes.
    """

    @abc.abstractmethod
    def mean_biting(self) -> Scalar:
        """Compute omega, the mean of psi."""

    @abc.abstractmethod
    def cohorts(self) -> Array | np.ndarray:
        """Return the share of newborns in each stratum of a band."""

    @abc.abstractmethod
    def first_bites(self) -> Strata:
        """Return epsilon at the start: infectious bites a day."""

    @abc.abstractmethod
    def first_force(self, state: Arrays) -> Scalar:
        """Return the daily Lambda_M at the start, from the steady `state`."""

    def steady_maternal(self, acquired: Strata) -> Strata:
        """Compute maternal immunity, I_CM, at equilibrium, passed down the bands."""
        at_birth = self.immunity_at_birth(acquired)
        return steady_immunity(self, jnp.zeros_like(acquired), self.maternal_days, at_birth)

    def equilibrium(self) -> Arrays:
        """Give the steady state by age band, as shares of all people.

        ``inc`` and ``FOIM`` are daily. Immunities are means.
        """
        state = steady_state(self)
        people = {name: state[name] for name in self.compartments}
        people["pos_M"], people["pos_PCR"] = self.positives(state)
        return {
            "prop": self.bands.shares(self.death_rate),
            **{name: by_band(value) for name, value in {**people, "inc": state["inc"]}.items()},
            **{
                name: by_band(state[name] * self.cohorts()[None])
                for name in ("ICA", "ICM", "IB", "ID")
            },
            "FOIM": self.first_force(state),
        }

    def equilibrium_prevalence(self, pcr: bool = False) -> Scalar:
        """Compute the steady prevalence between the survey's ages, by microscopy or by PCR."""
        by_microscopy, by_pcr = self.positives(steady_state(self))
        positive = by_band(by_pcr if pcr else by_microscopy)
        return self.within_ages(positive, self.bands.shares(self.death_rate))


def _down_the_bands(
    before_first: Band, solve_band: Callable[[Band, PyTree], Band], inputs: PyTree
) -> Band:
    """Solve each age band from the one before it and its row of `inputs`, and stack the results."""

    def step(younger: Band, row: PyTree) -> tuple[Band, Band]:
        band = solve_band(younger, row)
        return band, band

    _, bands = jax.lax.scan(step, before_first, inputs)
    return bands


def steady_immunity(
    model: People, gain: Strata, duration: Scalar, at_birth: Array | float = 0.0
) -> Strata:
    """Solve for an immunity that rises by `gain` a day and lasts `duration` days."""

    def band(younger: Array, row: tuple[Array, Array]) -> Array:
        gained, turnover = row
        return (gained + turnover * younger) / (1 / duration + turnover)

    newborns = at_birth + jnp.zeros(gain.shape[1:])
    return _down_the_bands(newborns, band, (gain, model.bands.ageing + model.death_rate))


def _infection_states(model: People, force: Strata, clinical: Strata) -> Arrays:
    """Solve for the share of each cohort in each state. S, A and U are first solved as their sum Y."""

    def band(younger: Arrays, row: tuple[Array, ...]) -> Arrays:
        force, clinical, share, entering, ageing = row
        aged = {name: entering * value for name, value in younger.items()}
        leaving = ageing + model.death_rate
        # T, D and P are each linear in Y, as a * Y + b.
        a_t = model.treated * clinical * force / (model.treated_rate + leaving)
        b_t = aged["T"] / (model.treated_rate + leaving)
        a_d = (1 - model.treated) * clinical * force / (model.disease_rate + leaving)
        b_d = aged["D"] / (model.disease_rate + leaving)
        a_p = model.treated_rate * a_t / (model.protected_rate + leaving)
        b_p = (model.treated_rate * b_t + aged["P"]) / (model.protected_rate + leaving)
        y = (share - b_t - b_d - b_p) / (1 + a_t + a_d + a_p)
        disease = a_d * y + b_d
        asymptomatic = model.asymptomatic_force(force, clinical)
        infected = asymptomatic + clinical * force
        patent = (aged["A"] + asymptomatic * y + model.disease_rate * disease) / (
            infected + model.patent_rate + leaving
        )
        subpatent = (model.patent_rate * patent + aged["U"]) / (
            infected + model.subpatent_rate + leaving
        )
        return {
            "S": y - patent - subpatent,
            "T": a_t * y + b_t,
            "D": disease,
            "A": patent,
            "U": subpatent,
            "P": a_p * y + b_p,
        }

    ageing = jnp.asarray(model.bands.ageing)
    rows = force, clinical, model.bands.shares(model.death_rate), jnp.roll(ageing, 1), ageing
    return _down_the_bands(
        dict.fromkeys(model.compartments, jnp.zeros(force.shape[1:])), band, rows
    )


def steady_state(model: PeopleAtEquilibrium) -> Arrays:
    """Solve for immunities, infection states as shares of all people, and clinical incidence, by stratum."""
    bites = model.first_bites()
    state = {
        "IB": steady_immunity(model, model.boost(bites, model.infection_gap), model.infection_days)
    }
    force = bites * model.infection_chance(state["IB"])
    state["ICA"] = steady_immunity(
        model, model.boost(force, model.clinical_gap), model.clinical_days
    )
    state["ID"] = steady_immunity(
        model, model.boost(force, model.detection_gap), model.detection_days
    )
    state["ICM"] = model.steady_maternal(state["ICA"])
    clinical = model.clinical_chance(state["ICA"] + state["ICM"])
    state |= {
        name: model.cohorts()[None] * share
        for name, share in _infection_states(model, force, clinical).items()
    }
    return state | {"inc": clinical * force * (state["S"] + state["A"] + state["U"])}


def infectiousness_transform(model: People, s: Scalar | float) -> Float[Array, ""]:
    """Integrate c(t) exp(-s t), where c is infectiousness after an infection, with no immunity.

    As a product of the chances of passing through each state, it has none of the differences of
    rates that the supplement's sum of exponentials divides by, so it holds where rates are equal.
    """
    loss = s + model.death_rate
    subpatent = model.infectivity_subpatent / (model.subpatent_rate + loss)
    patent = (model.infectivity_disease + model.patent_rate * subpatent) / (
        model.patent_rate + loss
    )
    disease = (model.infectivity_disease + model.disease_rate * patent) / (
        model.disease_rate + loss
    )
    treated = model.infectivity_treated / (model.treated_rate + loss)
    return (
        model.clinical_most * (model.treated * treated + (1 - model.treated) * disease)
        + (1 - model.clinical_most) * patent
    )


def onward_infectiousness(model: PeopleAtEquilibrium, exact: bool) -> Float[Array, ""]:
    """Compute B, the days of infectiousness that follow an infection, weighted by biting at both ends."""
    growth = 1 / model.biting_days
    # The means over all ages of exp(-age / a0), and of its square.
    decay = model.death_rate / (model.death_rate + 1 * growth)
    squared_decay = model.death_rate / (model.death_rate + 2 * growth)
    by_age = model.biting_deficit * (decay - model.biting_deficit * squared_decay)
    mean = model.mean_biting()
    if not exact:
        return (mean - by_age) / mean**2 * infectiousness_transform(model, 0.0)
    wait = model.latent_days + model.gametocyte_days
    grown = by_age * jnp.exp(-wait * growth) * infectiousness_transform(model, growth)
    return (
        jnp.exp(-wait * model.death_rate)
        * (mean * infectiousness_transform(model, 0.0) - grown)
        / mean**2
    )
