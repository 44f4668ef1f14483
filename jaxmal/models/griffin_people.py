"""People by age, exposure and immunity, as `griffin` and `imperial` both have them.

Paths are the symbols of Griffin 2016 as the R package malariaEquilibrium (MIT) spells them, and
the defaults are that package's. Its rates are daily.
"""

import abc

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.declarations import setting
from jaxmal.core.flows import Arrays, Flow, Named
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome
from jaxmal.models.griffin_strata import DAYS, AgeBands, Strata, exposure_classes
from jaxmal.models.kinds import ASSUMED, Scalar, daily, days, kind, number, share

PACKAGE = "the R package malariaEquilibrium"
# fmt: off
AGES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.5, 10.0, 15.0, 19.0, 21.0, 30.0, 40.0,
        50.0, 60.0, 80.0)
# fmt: on
LONGEST_LAG_DAYS = 30
INFECTED = ("T", "D", "A", "U")
#: The states by name: a run's, or those of the steady state.
States = Named | Arrays
positive = kind("", "(0, inf)")
lag_days = kind("days", f"[0, {LONGEST_LAG_DAYS}]")


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    # Several times faster on a CPU than a general power, and finite in its slope at zero.
    return jnp.exp(exponent * jnp.log(jnp.maximum(base, 1e-30)))


def hill_decline(
    immunity: Array, half: Scalar, steepness: Scalar, floor: Scalar, weight: ArrayLike = 1.0
) -> Array:
    """Compute the Hill function that each immunity acts through, which falls from 1 to `floor`."""
    return floor + (1 - floor) / (1 + weight * power(immunity / half, steepness))


def by_band(values: Strata) -> Float[Array, " ages"]:
    """Sum over every axis but the age bands."""
    return values.sum(tuple(range(1, values.ndim)))


class People(Model):
    """Six infection states and four immunities, by age band, exposure class and any further axis.

    `PeopleAtEquilibrium` adds their steady state, and its subclasses the mosquitoes.
    """

    compartments = ("S", "T", "D", "A", "U", "P")

    # fmt: off
    ages: tuple[float, ...] = setting(AGES, "The lower edge of each age band, in years")
    classes: int = setting(10, "Gauss-Hermite nodes for exposure", path="exposure_classes", range="[1, 60]")

    eir: Scalar = positive(10, "Infectious bites an adult gets, at the start", ASSUMED, unit="per year")
    treated: Scalar = share(0, "f_T: clinical cases that are treated, at the start", ASSUMED)
    population: Scalar = positive(10_000, "People in a run", ASSUMED, unit="people")
    survey_from: Scalar = number(
        2, "The youngest age of a prevalence", ASSUMED, path="survey.age_from", unit="years")
    survey_to: Scalar = positive(
        10, "The age that it stops at", ASSUMED, path="survey.age_to", unit="years")

    death_rate: Scalar = daily(0.0001304631, "Deaths, and births", PACKAGE, path="eta")
    biting_deficit: Scalar = share(
        0.85, "How much less a newborn is bitten", PACKAGE, path="rho", range="[0, 1)")
    biting_days: Scalar = days(2920, "The age scale of biting", PACKAGE, path="a0")
    exposure_variance: Scalar = positive(1.67, "The variance of log zeta", PACKAGE, path="s2")
    patent_rate: Scalar = daily(0.005, "A to U", PACKAGE, path="rA")
    treated_rate: Scalar = daily(0.2, "T to P", PACKAGE, path="rT")
    disease_rate: Scalar = daily(0.2, "D to A", PACKAGE, path="rD")
    subpatent_rate: Scalar = daily(0.009090909, "U to S", PACKAGE, path="rU")
    protected_rate: Scalar = daily(0.04, "P to S", PACKAGE, path="rP")
    latent_days: Scalar = lag_days(12, "From a bite to the blood stage", PACKAGE, path="dE")
    gametocyte_days: Scalar = lag_days(12.5, "From there to infectiousness", PACKAGE, path="tl")
    infectivity_disease: Scalar = share(0.068, "Infectivity of D", PACKAGE, path="cD", range="(0, 1]")
    infectivity_treated: Scalar = share(0.02176, "Infectivity of T", PACKAGE, path="cT")
    infectivity_subpatent: Scalar = share(0.0062, "Infectivity of U", PACKAGE, path="cU")
    infectivity_power: Scalar = number(
        1.82, "How A's infectivity follows q; 0 for not at all", PACKAGE, path="g_inf")

    detection_floor: Scalar = share(0.161, "The least chance of detection q", PACKAGE, path="d1")
    detection_days: Scalar = days(3650, "How long I_D lasts", PACKAGE, path="dd")
    detection_half: Scalar = positive(1.58, "The scale of I_D", PACKAGE, path="ID0")
    detection_steepness: Scalar = positive(0.477, "The steepness of q", PACKAGE, path="kd")
    detection_gap: Scalar = days(9.45, "The least time between boosts of I_D", PACKAGE, path="ud")
    detection_age: Scalar = days(7993.5, "The age scale of f_D", PACKAGE, path="ad0")
    detection_at_birth: Scalar = share(0.0071, "f_D at birth", PACKAGE, path="fd0")
    detection_age_steepness: Scalar = positive(4.81, "The steepness of f_D", PACKAGE, path="gd")
    pcr_patent: Scalar = number(0.757, "The power of q at which PCR finds A", PACKAGE, path="aA")
    pcr_subpatent: Scalar = number(0.186, "The power of q at which PCR finds U", PACKAGE, path="aU")

    infection_most: Scalar = share(
        0.59, "Bites that infect, with no immunity", PACKAGE, path="b0", range="(0, 1]")
    infection_floor: Scalar = share(0.5, "The least that b falls to, against b0", PACKAGE, path="b1")
    infection_days: Scalar = days(3650, "How long I_B lasts", PACKAGE, path="db")
    infection_half: Scalar = positive(43.9, "The scale of I_B", PACKAGE, path="IB0")
    infection_steepness: Scalar = positive(2.16, "The steepness of b", PACKAGE, path="kb")
    infection_gap: Scalar = days(7.2, "The least time between boosts of I_B", PACKAGE, path="ub")

    clinical_most: Scalar = share(
        0.792, "Infections that are clinical, with no immunity", PACKAGE, path="phi0")
    clinical_floor: Scalar = share(
        0.00074, "The least that phi falls to, against phi0", PACKAGE, path="phi1")
    clinical_days: Scalar = days(10950, "How long I_CA lasts", PACKAGE, path="dc")
    clinical_half: Scalar = positive(18, "The scale of I_CA", PACKAGE, path="IC0")
    clinical_steepness: Scalar = positive(2.37, "The steepness of phi", PACKAGE, path="kc")
    clinical_gap: Scalar = days(6.06, "The least time between boosts of I_CA", PACKAGE, path="uc")
    maternal_share: Scalar = share(0.774, "A newborn's immunity against its mother's", PACKAGE, path="PM")
    maternal_days: Scalar = days(67.7, "How long it lasts", PACKAGE, path="dm")

    incubation_days: Scalar = lag_days(10, "Incubation in a mosquito", PACKAGE, path="tau")
    on_people: Scalar = share(0.92, "Feeds that are on people", PACKAGE, path="Q0", range="(0, 1]")
    # fmt: on

    @property
    @abc.abstractmethod
    def band_days(self) -> Float[np.ndarray, " ages"]:
        """The age at which functions of age are read in each band."""

    @abc.abstractmethod
    def at_mothers_age(self, immunity: Strata) -> Array:
        """Read an immunity at the age of mothers, 20 years. Newborns get a share of it."""

    @property
    def bands(self) -> AgeBands:
        return AgeBands(self.ages)

    def axes(self) -> dict[str, tuple[str, ...]]:
        return {
            "age": self.bands.labels,
            "exposure": tuple(f"class{k + 1}" for k in range(self.classes)),
        }

    def constraints(self) -> dict[str, ArrayLike]:
        return {
            "This model is one population, so patches has to be empty.": not self.patches,
            "survey.age_to has to be above survey.age_from.": self.survey_to > self.survey_from,
        }

    # Exposure and immunity.

    def exposure(self) -> tuple[Float[Array, " classes"], Float[np.ndarray, " classes"]]:
        """Return zeta, the relative biting rate of each exposure class, and the class's share of people."""
        return exposure_classes(self.classes, self.exposure_variance)

    def by_age(self, values: Array | np.ndarray) -> Array | np.ndarray:
        """Cast values by band to the model's precision, in a shape that broadcasts over the strata."""
        return values.reshape(-1, *(1,) * (len(self.shape) - 1)).astype(jnp.result_type(self.eir))

    def age_biting(self) -> Float[Array, " ages"]:
        """Compute psi, the relative biting rate by age."""
        return 1 - self.biting_deficit * jnp.exp(-self.band_days / self.biting_days)

    def relative_biting(self) -> Strata:
        """Compute psi times zeta, the relative biting rate by age and exposure class."""
        psi = self.by_age(self.age_biting())
        zeta = self.exposure()[0]
        return psi * jnp.expand_dims(zeta, [0, *range(2, psi.ndim)]).astype(psi.dtype)

    def boost(self, exposure: Strata, gap: Scalar) -> Strata:
        """Compute the daily boosts of an immunity, which are at least `gap` days apart."""
        return exposure / (exposure * gap + 1)

    def infection_chance(self, immunity: Strata) -> Strata:
        """Compute b, the chance that an infectious bite infects."""
        return self.infection_most * hill_decline(
            immunity, self.infection_half, self.infection_steepness, self.infection_floor
        )

    def clinical_chance(self, immunity: Strata) -> Strata:
        """Compute phi, the chance that an infection brings illness."""
        return self.clinical_most * hill_decline(
            immunity, self.clinical_half, self.clinical_steepness, self.clinical_floor
        )

    def asymptomatic_force(self, force: Strata, clinical: Strata) -> Strata:
        """Compute the daily rate of infections that bring no illness, from Lambda and phi."""
        return (1 - clinical) * force

    def maturity(self, at_birth: Scalar, scale: Scalar, steepness: Scalar) -> Array | np.ndarray:
        """Compute how much of an immunity acts at each age, as in f_D."""
        return self.by_age(1 - (1 - at_birth) / (1 + power(self.band_days / scale, steepness)))

    def detection_chance(self, immunity: Strata) -> Strata:
        """Compute q, the chance that microscopy detects an asymptomatic infection."""
        by_age = self.maturity(
            self.detection_at_birth, self.detection_age, self.detection_age_steepness
        )
        return hill_decline(
            immunity, self.detection_half, self.detection_steepness, self.detection_floor, by_age
        )

    def immunity_at_birth(self, acquired: Strata) -> Array:
        return self.maternal_share * self.at_mothers_age(acquired)

    # What is seen of a state, whose people may be counted in any unit.

    def positives(self, y: States) -> tuple[Strata, Strata]:
        """Count those who test positive by microscopy, and by PCR."""
        detected = self.detection_chance(y["ID"])
        ill = y["D"] + y["T"]
        by_pcr = (
            power(detected, self.pcr_patent) * y["A"] + power(detected, self.pcr_subpatent) * y["U"]
        )
        return ill + detected * y["A"], ill + by_pcr

    def infectivity(self, y: States) -> Strata:
        """Weight the people of each stratum by how often they are bitten and infect a mosquito."""
        weight = power(self.detection_chance(y["ID"]), self.infectivity_power)
        infectious = (
            self.infectivity_disease * (y["D"] + weight * y["A"])
            + self.infectivity_treated * y["T"]
        )
        infectious += self.infectivity_subpatent * (y["U"] + (1 - weight) * y["A"])
        return self.relative_biting() * infectious

    def within_ages(self, positive: Float[Array, " ages"], people: Float[Array, " ages"]) -> Scalar:
        """Compute the prevalence between the survey's ages, from counts by band."""
        weights = self.bands.overlap(self.survey_from, self.survey_to, self.death_rate)
        return (weights * positive).sum() / (weights * people).sum()

    # Through time.

    def immunity_flows(
        self,
        y: Named,
        name: str,
        gain: Array | float,
        duration: Scalar,
        at_birth: Array | float = 0.0,
    ) -> list[Flow]:
        """List the flows of one immunity: its daily `gain`, its decay, and its ageing through the bands."""
        turnover = self.by_age(self.bands.ageing + self.death_rate)
        younger = jnp.concatenate([at_birth + jnp.zeros_like(y[name][:1]), y[name][:-1]])
        return [
            Flow(None, name, DAYS * (gain + turnover * younger)),
            Flow(name, None, DAYS * (1 / duration + turnover)),
        ]

    def maternal_flows(self, y: Named) -> list[Flow]:
        """List the flows of maternal immunity, I_CM, passed down the bands."""
        at_birth = self.immunity_at_birth(y.ICA)[None]
        return self.immunity_flows(y, "ICM", 0.0, self.maternal_days, at_birth)

    def people_flows(
        self, y: Named, bites: Strata, force: Strata, clinical: Strata, treated: Array | float
    ) -> list[Flow]:
        """List the flows of people, from the daily epsilon and Lambda, phi and f_T."""
        first_band = self.by_age(np.arange(len(self.ages)) == 0)
        ageing = DAYS * self.bands.ageing
        next_band = np.eye(len(self.ages), k=1) + np.diag(self.bands.ageing == 0)
        return [
            Flow(("S", "A", "U"), "T", DAYS * treated * clinical * force, ("clinical", "treated")),
            Flow(("S", "A", "U"), "D", DAYS * (1 - treated) * clinical * force, "clinical"),
            Flow(("S", "U"), "A", DAYS * self.asymptomatic_force(force, clinical)),
            Flow("T", "P", DAYS * self.treated_rate),
            Flow("P", "S", DAYS * self.protected_rate),
            Flow("D", "A", DAYS * self.disease_rate),
            Flow("A", "U", DAYS * self.patent_rate),
            Flow("U", "S", DAYS * self.subpatent_rate),
            Flow(
                None, "S", DAYS * self.death_rate * first_band * y.population.sum(0, keepdims=True)
            ),
            Flow(self.compartments, None, DAYS * self.death_rate),
            *(Flow(name, name, ageing, route={"age": next_band}) for name in self.compartments),
            *self.immunity_flows(
                y, "IB", self.boost(bites, self.infection_gap), self.infection_days
            ),
            *self.immunity_flows(
                y, "ICA", self.boost(force, self.clinical_gap), self.clinical_days
            ),
            *self.immunity_flows(
                y, "ID", self.boost(force, self.detection_gap), self.detection_days
            ),
        ]

    def outcomes(self) -> dict[str, Outcome]:
        last_year = max(self.end - 1, self.start), self.end
        yearly = "clinical cases per 1,000 in the last year"
        return {
            "incidence": Incidence(
                "clinical", *last_year, yearly=True, unit=yearly, elimination=1.0
            ),
            "final_eir": Level("EIR", self.end, unit="bites an adult a year"),
        }
