"""Severe cases, deaths and DALYs, as in mrc-ide's malariasimulation (5f63ccd) and postie (fbcc31f)."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.flows import Arrays, Flow, Named
from jaxmal.models.griffin_equilibrium import Strata, steady_immunity
from jaxmal.models.griffin_people import by_band, waning
from jaxmal.models.griffin_strata import DAYS

#: The share of cases that were treated where severe disease was measured.
_TREATED_THEN = 0.1
#: Disability weights (Global Burden of Disease 2017), and the years that an episode lasts.
_YOUNG, _OLD, _SEVERE = 0.051, 0.006, 0.133
_CLINICAL_YEARS, _SEVERE_YEARS = 0.01375, 0.04795
#: Years of life left by age, in sub-Saharan Africa in 2022 (UN). The last two are assumed: they
#: go on halving every 20 years.
_LIFE_LEFT = {0: 60.2, 2: 61.7, 5: 59.7, 10: 55.5, 20: 46.6, 40: 30.1, 60: 15.4, 80: 7.9, 100: 4.0}


def steady_severe_immunity(model: Any, force: Strata) -> Arrays:
    m = model
    acquired = steady_immunity(m, m.boost(force, m.severe_gap), m.severe_days)
    at_birth = m.severe_maternal_share * m.at_mothers_age(acquired)
    return {"IVA": acquired, "IVM": steady_immunity(m, 0 * force, m.severe_maternal_days, at_birth)}


def burden_flows(
    model: Any, y: Named, force: Strata, clinical: Strata, treated: ArrayLike
) -> list[Flow]:
    """List the flows of severe disease, from the daily Lambda, phi and f_T. None acts on transmission."""
    m, infected = model, DAYS * force * (y.S + y.A + y.U)
    maturity = m.maturity(m.severe_at_birth, m.severe_age, m.severe_age_steepness)
    chance = waning(y.IVA + y.IVM, m.severe_half, m.severe_steepness, m.severe_floor, maturity)
    untreated = (1 - m.treatment_averts * treated) / (1 - m.treatment_averts * _TREATED_THEN)
    severe: Float[Array, " ages"] = m.severe_most * untreated * by_band(chance * infected)
    ages = m.bands.middle_days / DAYS
    life_left = np.interp(ages, list(_LIFE_LEFT), list(_LIFE_LEFT.values()))
    ill = np.where(ages < 5.5, _YOUNG, _OLD) * _CLINICAL_YEARS * by_band(clinical * infected)
    lost = ill + severe * (_SEVERE * _SEVERE_YEARS + m.fatality * life_left)
    at_birth = m.severe_maternal_share * m.at_mothers_age(y.IVA)[None]
    return [
        *m.immunity_flows(y, "IVA", m.boost(force, m.severe_gap), m.severe_days),
        *m.immunity_flows(y, "IVM", 0.0, m.severe_maternal_days, at_birth),
        Flow(None, None, severe, "severe"),
        Flow(None, None, m.fatality * severe, "deaths"),
        Flow(None, None, lost, "dalys"),
    ]
