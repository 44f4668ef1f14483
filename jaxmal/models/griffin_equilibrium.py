"""The steady state of the Griffin model, band by band, and its reproduction number. Rates are daily."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmal.core.flows import Arrays

#: The model, whose module imports this one.
Griffin = Any
Strata = Float[Array, "ages classes *groups"]


def _down_the_bands(first: Any, step: Any, rows: Any) -> Any:
    def twice(before: Any, row: Any) -> tuple[Any, Any]:
        here = step(before, row)
        return here, here

    return jax.lax.scan(twice, first, rows)[1]


def steady_immunity(model: Griffin, gain: Strata, duration: Any, at_birth: Any = 0.0) -> Strata:
    def band(before: Array, row: tuple[Array, Array]) -> Array:
        gained, turnover = row
        return (gained + turnover * before) / (1 / duration + turnover)

    return _down_the_bands(
        at_birth + jnp.zeros(gain.shape[1:]), band, (gain, model.bands.ageing + model.death_rate)
    )


def _infection_states(model: Griffin, force: Strata, clinical: Strata) -> Arrays:
    """Shares of each cohort's people. S, A and U are solved as their sum Y first."""
    m = model

    def band(before: Arrays, row: Any) -> Arrays:
        force, clinical, share, entering, ageing = row
        aged, leaving = (
            {name: entering * value for name, value in before.items()},
            ageing + m.death_rate,
        )
        # T, D and P are each a Y + b.
        a_t, b_t = (
            m.treated * clinical * force / (m.treated_rate + leaving),
            aged["T"] / (m.treated_rate + leaving),
        )
        a_d, b_d = (
            (1 - m.treated) * clinical * force / (m.disease_rate + leaving),
            aged["D"] / (m.disease_rate + leaving),
        )
        a_p = m.treated_rate * a_t / (m.protected_rate + leaving)
        b_p = (m.treated_rate * b_t + aged["P"]) / (m.protected_rate + leaving)
        y = (share - b_t - b_d - b_p) / (1 + a_t + a_d + a_p)
        disease = a_d * y + b_d
        silent = m.asymptomatic_force(force, clinical)
        infected = silent + clinical * force
        patent = (aged["A"] + silent * y + m.disease_rate * disease) / (
            infected + m.patent_rate + leaving
        )
        subpatent = (m.patent_rate * patent + aged["U"]) / (infected + m.subpatent_rate + leaving)
        return {
            "S": y - patent - subpatent,
            "T": a_t * y + b_t,
            "D": disease,
            "A": patent,
            "U": subpatent,
            "P": a_p * y + b_p,
        }

    ageing = jnp.asarray(m.bands.ageing)
    rows = force, clinical, m.bands.shares(m.death_rate), jnp.roll(ageing, 1), ageing
    return _down_the_bands(dict.fromkeys(m.compartments, jnp.zeros(force.shape[1:])), band, rows)


def steady_state(model: Griffin) -> Arrays:
    """Immunities, infection states as shares of all people, and clinical incidence, by stratum."""
    m, bites = model, model.first_bites()
    state = {"IB": steady_immunity(m, m.boost(bites, m.infection_gap), m.infection_days)}
    force = bites * m.infection_chance(state["IB"])
    state["ICA"] = steady_immunity(m, m.boost(force, m.clinical_gap), m.clinical_days)
    state["ID"] = steady_immunity(m, m.boost(force, m.detection_gap), m.detection_days)
    state["ICM"] = m.steady_maternal(state["ICA"])
    clinical = m.clinical_chance(state["ICA"] + state["ICM"])
    state |= {
        name: m.cohorts()[None] * share
        for name, share in _infection_states(m, force, clinical).items()
    }
    return state | {"inc": clinical * force * (state["S"] + state["A"] + state["U"])}


def infectiousness_transform(model: Griffin, s: Any) -> Float[Array, ""]:
    """The integral of c(t) exp(-s t): infectiousness after an infection, with no immunity.

    As a product of the chances of passing through each state, it has none of the differences of
    rates that the supplement's sum of exponentials divides by, so it holds where rates are equal.
    """
    m, loss = model, s + model.death_rate
    subpatent = m.infectivity_subpatent / (m.subpatent_rate + loss)
    patent = (m.infectivity_disease + m.patent_rate * subpatent) / (m.patent_rate + loss)
    disease = (m.infectivity_disease + m.disease_rate * patent) / (m.disease_rate + loss)
    treated = m.infectivity_treated / (m.treated_rate + loss)
    return (
        m.clinical_most * (m.treated * treated + (1 - m.treated) * disease)
        + (1 - m.clinical_most) * patent
    )


def onward_infectiousness(model: Griffin, exact: bool) -> Float[Array, ""]:
    """B: the days of infectiousness that follow an infection, weighted by biting at both ends."""
    m, growth = model, 1 / model.biting_days
    once, twice = (m.death_rate / (m.death_rate + k * growth) for k in (1, 2))
    by_age, mean = m.biting_deficit * (once - m.biting_deficit * twice), m.mean_biting()
    if not exact:
        return (mean - by_age) / mean**2 * infectiousness_transform(m, 0.0)
    wait = m.latent_days + m.gametocyte_days
    grown = by_age * jnp.exp(-wait * growth) * infectiousness_transform(m, growth)
    return (
        jnp.exp(-wait * m.death_rate) * (mean * infectiousness_transform(m, 0.0) - grown) / mean**2
    )
