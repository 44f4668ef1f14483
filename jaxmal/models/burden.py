"""Severe cases, deaths and DALYs, as in mrc-ide's malariasimulation (5f63ccd) and postie (fbcc31f)."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.flows import Flow, Named
from jaxmal.models.griffin_people import by_band, hill_decline
from jaxmal.models.griffin_strata import DAYS, Strata
from jaxmal.models.imperial_family import ImperialFamily

#: The share of cases that were treated where severe disease was measured.
_TREATED_THEN = 0.1
#: Disability weights (Global Burden of Disease 2017).
_WEIGHT_YOUNG = 0.051
_WEIGHT_OLD = 0.006
_WEIGHT_SEVERE = 0.133
#: The years that an episode lasts.
_CLINICAL_YEARS = 0.01375
_SEVERE_YEARS = 0.04795
#: Years of life left by age, in sub-Saharan Africa in 2022 (UN). The last two are assumed: they
#: go on halving every 20 years.
_LIFE_LEFT = {0: 60.2, 2: 61.7, 5: 59.7, 10: 55.5, 20: 46.6, 40: 30.1, 60: 15.4, 80: 7.9, 100: 4.0}


def burden_flows(
    model: ImperialFamily, y: Named, force: Strata, clinical: Strata, treated: ArrayLike
) -> list[Flow]:
    """List the flows of severe disease, from the daily Lambda, phi and f_T. None acts on transmission."""
    infected = DAYS * force * (y.S + y.A + y.U)
    maturity = model.maturity(model.severe_at_birth, model.severe_age, model.severe_age_steepness)
    chance = hill_decline(
        y.IVA + y.IVM, model.severe_half, model.severe_steepness, model.severe_floor, maturity
    )
    untreated = (1 - model.treatment_averts * treated) / (
        1 - model.treatment_averts * _TREATED_THEN
    )
    severe: Float[Array, " ages"] = model.severe_most * untreated * by_band(chance * infected)
    ages = model.bands.middle_days / DAYS
    life_left = np.interp(ages, list(_LIFE_LEFT), list(_LIFE_LEFT.values()))
    weight = np.where(ages < 5.5, _WEIGHT_YOUNG, _WEIGHT_OLD)
    years_ill = weight * _CLINICAL_YEARS * by_band(clinical * infected)
    dalys = years_ill + severe * (_WEIGHT_SEVERE * _SEVERE_YEARS + model.fatality * life_left)
    at_birth = model.severe_maternal_share * model.at_mothers_age(y.IVA)[None]
    return [
        *model.immunity_flows(y, "IVA", model.boost(force, model.severe_gap), model.severe_days),
        *model.immunity_flows(y, "IVM", 0.0, model.severe_maternal_days, at_birth),
        Flow(None, None, severe, "severe"),
        Flow(None, None, model.fatality * severe, "deaths"),
        Flow(None, None, dalys, "dalys"),
    ]
