"""What `imperial` and `programme` share: the values of people, mosquitoes, nets and severe disease.

Paths are the names of ICDMM's inputs where it has them.
"""

# A plain number in a class body is a new default, which becomes an array.
# mypy: disable-error-code="assignment"

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.as_data import as_data
from jaxmal.core.declarations import setting
from jaxmal.core.flows import Arrays, Named
from jaxmal.core.outcomes import Level, Outcome, Total
from jaxmal.core.values import is_traced
from jaxmal.models import larvae
from jaxmal.models.griffin_equilibrium import PeopleAtEquilibrium, steady_immunity
from jaxmal.models.griffin_people import by_band, positive
from jaxmal.models.griffin_strata import DAYS, Strata
from jaxmal.models.kinds import ASSUMED, Scalar, daily, days, kind, number, share

ICDMM = "the R package ICDMM"
SEVERE = "the R package malariasimulation"
POSTIE = "the R package postie"
SMC = "Cairns et al. 2021, doi:10.1371/journal.pmed.1003727"
coefficient = kind("", "(-inf, inf)")
_COUNTS = {
    "severe": "severe cases",
    "deaths": "deaths",
    "dalys": "DALYs",
    "nets": "nets",
    "sprayed": "people sprayed",
    "doses": "courses of SMC",
}


class ImperialFamily(PeopleAtEquilibrium):
    """People with severe disease, and the parameters of mosquitoes and nets.

    A subclass adds the measures, and the mosquitoes that these act on.
    """

    # fmt: off
    _source = ICDMM
    survey_time: float = setting(
        1.0, "When the prevalence that an EIR is solved from was measured", path="survey.time")

    treated = 0.4
    death_rate = 1 / (21 * 365)
    patent_rate = 1 / 195
    subpatent_rate = 1 / 110.299
    protected_rate = 1 / 15
    infectivity_disease = 0.0676909
    infectivity_treated = 0.0217964698
    infectivity_subpatent = 0.006203
    infectivity_power = 1.82425
    detection_floor = 0.160527
    detection_half = 1.577533
    detection_steepness = 0.476614
    detection_gap = 9.44512
    detection_age = 8001.99
    detection_at_birth = 0.007055
    detection_age_steepness = 4.8183
    infection_most = 0.590076
    infection_half = 43.8787
    infection_steepness = 2.15506
    infection_gap = 7.19919
    clinical_most = 0.791666
    clinical_floor = 0.000737
    clinical_half = 18.02366
    clinical_steepness = 2.36949
    clinical_gap = 6.06349
    maternal_share = 0.774368
    maternal_days = 67.6952

    people_per_net: Scalar = positive(1.8, "People who share a net", "MINT", path="nets.people_per_net")
    net_kills: Scalar = share(0.41, "The chance that a new net kills", ICDMM, path="dN0")
    net_repels: Scalar = share(0.56, "The chance that a new net repels", ICDMM, path="rN0")
    worn_net_repels: Scalar = share(0.24, "The chance that a worn net repels", ICDMM, path="rNmin")
    net_half_life: Scalar = days(963.6, "The half-life of a net's insecticide", ICDMM)
    resistance: Scalar = share(
        None, "Mosquitoes that survive a pyrethroid bioassay; it replaces dN0, rN0 and net_half_life",
        "the user's bioassays")
    existing_coverage: Scalar = share(
        None, "People who have long slept under a pyrethroid-only net", "the user's survey",
        path="existing_nets.coverage")
    existing_age: Scalar = number(
        1.5, "The age at which those nets are kept until the first campaign", ASSUMED,
        path="existing_nets.age", unit="years")
    smc_from: Scalar = number(0.25, "The youngest age that gets it", SMC, path="smc.age_from", unit="years")
    smc_to: Scalar = positive(5, "The age that it stops at", SMC, path="smc.age_to", unit="years")

    g0: Scalar = positive(
        None, "The mean of the rain's Fourier series; 1 if not given", ASSUMED, path="season.g0")
    g1: Scalar = coefficient(None, "Its yearly cosine", ASSUMED, path="season.g1")
    g2: Scalar = coefficient(None, "Its half-yearly cosine", ASSUMED, path="season.g2")
    g3: Scalar = coefficient(None, "Its four-monthly cosine", ASSUMED, path="season.g3")
    h1: Scalar = coefficient(None, "Its yearly sine", ASSUMED, path="season.h1")
    h2: Scalar = coefficient(None, "Its half-yearly sine", ASSUMED, path="season.h2")
    h3: Scalar = coefficient(None, "Its four-monthly sine", ASSUMED, path="season.h3")

    mosquito_death: Scalar = daily(0.132, "Mosquito deaths, with no measures", ICDMM, path="mu0")
    searching_days: Scalar = days(0.69, "A search for a meal", ICDMM, path="tau1")
    resting_days: Scalar = days(2.31, "The rest after one", ICDMM, path="tau2")
    in_bed: Scalar = share(0.89, "Bites that are taken in bed", ICDMM, path="phi_bed")
    indoors: Scalar = share(0.97, "Bites that are taken indoors", ICDMM, path="phi_in")
    eggs: Scalar = daily(21.2, "An adult's eggs", ICDMM, path="beta")
    early_days: Scalar = days(6.64, "The early larval stage", ICDMM, path="dEL")
    late_days: Scalar = days(3.72, "The late larval stage", ICDMM, path="dLL")
    pupa_days: Scalar = days(0.643, "The pupal stage", ICDMM, path="dPL")
    early_death: Scalar = daily(0.0338, "Deaths of early larvae, uncrowded", ICDMM, path="muEL")
    late_death: Scalar = daily(0.0348, "Deaths of late larvae, uncrowded", ICDMM, path="muLL")
    pupa_death: Scalar = daily(0.249, "Deaths of pupae", ICDMM, path="muPL")
    late_crowding: Scalar = positive(13.25, "How much more crowding harms late larvae", ICDMM, path="gammaL")

    severe_most: Scalar = share(
        0.0749886, "Infections that are severe, with no immunity", SEVERE, path="theta0")
    severe_floor: Scalar = share(
        0.0001191, "The least that theta falls to, against theta0", SEVERE, path="theta1")
    severe_half: Scalar = positive(1.09629, "The scale of I_VA", SEVERE, path="IV0")
    severe_steepness: Scalar = positive(2.00048, "The steepness of theta", SEVERE, path="kv")
    severe_at_birth: Scalar = share(0.141195, "f_V at birth", SEVERE, path="fv0")
    severe_age: Scalar = days(2493.41, "The age scale of f_V", SEVERE, path="av")
    severe_age_steepness: Scalar = positive(2.91282, "The steepness of f_V", SEVERE, path="gammav")
    severe_gap: Scalar = days(11.4321, "The least time between boosts of I_VA", SEVERE, path="uv")
    severe_days: Scalar = days(10950, "How long I_VA lasts", SEVERE, path="dv")
    severe_maternal_share: Scalar = share(
        0.195768, "A newborn's I_VM against its mother's I_VA", SEVERE, path="PVM")
    severe_maternal_days: Scalar = days(76.8365, "How long it lasts", SEVERE, path="dvm")
    treatment_averts: Scalar = share(
        0.42, "Severe cases that treatment averts", POSTIE, path="severe.averted_by_treatment",
        interval=(0.281, 0.843))
    fatality: Scalar = share(0.215, "Deaths for each severe case in hospital", POSTIE, path="severe.fatality")
    # fmt: on

    def mean_biting(self) -> Scalar:
        """Compute omega, the mean of psi over the bands."""
        return (self.bands.shares(self.death_rate) * self.age_biting()).sum()

    def at_mothers_age(self, immunity: Strata) -> Array:
        bands = np.arange(len(self.ages))
        position = float(np.interp(20 * DAYS, self.bands.middle_days, bands))
        younger, older = immunity[math.floor(position)], immunity[math.ceil(position)]
        return younger + position % 1 * (older - younger)

    def constraints(self) -> dict[str, ArrayLike]:
        return super().constraints() | {
            "phi_bed cannot exceed phi_in, since bed is indoors.": self.in_bed <= self.indoors,
            "A net cannot both kill and repel: dN0 + rN0 has to be 1 or less.": (
                self.net_kills + self.net_repels <= 1 + 1e-12
            ),
            "smc.age_to has to be above smc.age_from.": self.smc_to > self.smc_from,
        }

    def _not_before_the_run(self, dates: Float[Array, "*rounds"]) -> Float[Array, "*rounds"]:
        """Move to the start any date before it, as an unused one is when only `start` is changed."""
        start = as_data(self.start)
        return jnp.where(dates < start, start, dates)

    def _season(self) -> larvae.Harmonics | None:
        """Return the rain's Fourier series, scaled to a mean of 1, or None if no term is given."""
        coefficients = self.g1, self.g2, self.g3, self.h1, self.h2, self.h3
        if all(value is None for value in coefficients):
            return None
        mean = 1.0 if self.g0 is None else self.g0
        scaled: list[Scalar | float] = [
            0.0 if term is None else term / mean for term in coefficients
        ]
        return larvae.Harmonics(scaled[:3], scaled[3:])

    def _first_people(self, steady: Arrays) -> Arrays:
        """Give the infection states and immunities at the start, from the `steady_state`."""
        force = self.first_bites() * self.infection_chance(steady["IB"])
        return {
            **{name: self.population * steady[name] for name in self.compartments},
            **{name: steady[name] for name in ("IB", "ICA", "ID", "ICM")},
            **self._steady_severe_immunity(force),
        }

    def _steady_severe_immunity(self, force: Strata) -> Arrays:
        """Solve for I_VA and I_VM, the acquired and maternal immunities to severe disease."""
        acquired = steady_immunity(self, self.boost(force, self.severe_gap), self.severe_days)
        at_birth = self.severe_maternal_share * self.at_mothers_age(acquired)
        maternal = steady_immunity(self, 0 * force, self.severe_maternal_days, at_birth)
        return {"IVA": acquired, "IVM": maternal}

    def _prevalences(self, y: Named) -> Arrays:
        people = by_band(y.population)
        microscopy, pcr = map(by_band, self.positives(y))
        return {
            "survey_prevalence": self.within_ages(microscopy, people),
            "survey_prevalence_pcr": self.within_ages(pcr, people),
            "prevalence": microscopy / people,
        }

    def units(self) -> dict[str, str]:
        prevalences = "prevalence", "survey_prevalence", "survey_prevalence_pcr"
        return {
            **dict.fromkeys(prevalences, "proportion"),
            **_COUNTS,
            "EIR": "bites an adult a year",
        }

    def outcomes(self) -> dict[str, Outcome]:
        run = self.start, self.end
        return {
            "prevalence": Level(
                "survey_prevalence", self.end, unit="proportion in the survey's ages"
            ),
            **super().outcomes(),
            "cases": Total("clinical", *run, unit="clinical cases"),
            **{name: Total(name, *run, unit=unit) for name, unit in _COUNTS.items()},
        }


def is_zero(coverage: Scalar | None) -> bool:
    """Say whether a value is absent or known to be 0 throughout. A traced one may not be 0."""
    return coverage is None or (not is_traced(coverage) and not np.any(coverage))
