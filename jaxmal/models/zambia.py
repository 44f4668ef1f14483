"""Reactive case detection (RCD) in a Zambia-like catchment.

The structure and symbols are those of the supplement of Chiziba et al. Its main paper, with the
parameter table and the formula for the RCD rate, was not at hand, so most values are assumed.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmal.core.abilities import Abilities
from jaxmal.core.as_data import as_data
from jaxmal.core.declarations import setting
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Flow, Named
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome, Total
from jaxmal.core.schedules import Schedule, Season, Steady, Step
from jaxmal.core.table import Table
from jaxmal.models.kinds import ASSUMED, Scalar, daily, date, days, number, share

PAPER = "Chiziba et al., supplement"
FIELD = "Searle et al. 2016, doi:10.1186/s12936-016-1460-x"
DAYS = 365.0
RAIN = Table(
    (np.arange(12) + 0.5) / 12,
    [1.0, 0.823, 0.511, 0.19, 0.012, 0.0, 0.029, 0.012, 0.003, 0.159, 0.551, 0.909],
    yearly=True,
)
#: The radius, in metres, within which the field study tested neighbours.
FIELD_RADIUS = 140.0


def smooth_minimum(a: Array, b: Array) -> Array:
    """Return a smooth minimum: 16% below equal values, and 1.5% below if one is twice the other."""
    return a * b / jnp.sqrt(jnp.sqrt(a**4 + b**4 + 1e-40))


class Zambia(Model):
    """One catchment, with mosquitoes at their equilibrium or followed explicitly."""

    name = "zambia"

    # fmt: off
    start: float = setting(2019.0, "When the run starts, in decimal years")
    end: float = setting(2025.0, "When a simulation ends, and outcomes are read")
    mosquitoes: str = setting(
        "equilibrium", "Equation 18, or equations 5 to 7", choices=("equilibrium", "explicit"))
    shares: str = setting(
        "of_rates", "Whether ga and da multiply rates, as printed, or are shares of people",
        choices=("of_rates", "of_people"))

    population: Scalar = number(
        8000, "P: people in the catchment", ASSUMED, unit="people", range="(0, inf)")
    initial_asymptomatic: Scalar = share(
        0.06, "The share in A at the start", ASSUMED, path="initial.asymptomatic")
    initial_immune: Scalar = share(0.18, "The share in R at the start", ASSUMED, path="initial.immune")

    feeding: Scalar = daily(0.33, "a: bites by a mosquito", ASSUMED, path="mosquito.feeding_rate")
    to_human: Scalar = share(0.3, "b: bites that infect a person", ASSUMED, path="mosquito.to_human")
    to_mosquito: Scalar = share(
        0.3, "c: bites that infect a mosquito", ASSUMED, path="mosquito.to_mosquito")
    density: Scalar = number(2.25 / 4.9, "m: mosquitoes a person", PAPER, path="mosquito.density")
    mosquito_death: Scalar = daily(0.1, "mu_m: mosquito deaths", ASSUMED, path="mosquito.death_rate")
    mosquito_incubation: Scalar = daily(
        0.1, "gamma_m: mosquitoes becoming infectious", ASSUMED, path="mosquito.incubation_rate")
    mosquito_speed: Scalar = number(
        1, "A factor on all rates of explicit mosquitoes", ASSUMED, path="mosquito.speed", range="(0, inf)")
    rain: Table = number(
        RAIN, "Rain in any unit; it is scaled to run from 0 to 1",
        "assumed, from the Zambian seasonality of mrc-ide/deterministic-malaria-model", timed=True)
    season_amplitude: Scalar = share(
        0.8, "a: how much of transmission follows the rain", ASSUMED, path="season.amplitude")
    season_peak: Scalar = number(
        0.25, "phi in equation 19: the cosine's peak", ASSUMED, path="season.peak",
        unit="years after 1 January", range="[-1, 1]")
    season_lag: Scalar = days(
        None, "How long transmission lags the rain on average, in place of equation 19", ASSUMED,
        path="season.lag_days", range="[1, inf)")

    incubation: Scalar = daily(1 / 12, "gamma: E to A or C", ASSUMED, path="incubation_rate")
    asymptomatic: Scalar = share(0.7, "pa: infections with no symptoms", ASSUMED)
    natural_recovery: Scalar = daily(1 / 130, "delta: recovery with no treatment", ASSUMED)
    immunity_loss: Scalar = daily(1 / 365, "rho: R to S", ASSUMED)
    infectivity_asymptomatic: Scalar = share(
        0.5, "theta: infectivity of A against C", ASSUMED, path="infectivity.asymptomatic")
    infectivity_treated: Scalar = share(
        0.2, "zeta: infectivity of X and V against C", ASSUMED, path="infectivity.treated")
    attending: Scalar = share(
        0.7, "ga: clinical cases that go to a facility", ASSUMED, path="treatment.coverage")
    seeking: Scalar = daily(1 / 3, "tau: how soon they go", ASSUMED, path="treatment.seeking_rate")
    cure: Scalar = daily(1 / 7, "r: recovery under treatment", ASSUMED, path="treatment.recovery_rate")

    workers: Scalar = number(20, "Community health workers", PAPER, path="rcd.workers", unit="workers")
    radius: Scalar = number(
        140, "How far from a case people are tested", PAPER, path="rcd.radius", unit="metres")
    reaction_days: Scalar = days(
        3, "From a case to its follow-up", PAPER, path="rcd.reaction_days", range="[0, inf)")
    sensitivity: Scalar = share(0.84, "The rapid test's sensitivity", PAPER, path="rcd.sensitivity")
    tests: Scalar = share(1, "The share of the tests needed that are in stock", ASSUMED, path="rcd.tests")
    reachable: Scalar = share(
        0.3, "da: people whom a visit finds at home", ASSUMED, path="rcd.reachable")
    follow_ups: Scalar = number(
        7.5, "Cases that a worker can follow up", f"assumed, to follow about 32% of cases, as in {FIELD}",
        path="rcd.follow_ups", unit="per year")
    household: Scalar = number(
        4.9, "A household's size", PAPER, path="rcd.household", unit="people", range="[1, inf)")
    neighbours: Scalar = number(
        300, "People around a case", ASSUMED, path="rcd.neighbours", unit="per square km")
    positive_household: Scalar = share(
        0.22, "Positive tests in a case's home", FIELD, path="rcd.positive.household")
    positive_neighbours: Scalar = share(
        0.05, "Positive tests within 140 m", FIELD, path="rcd.positive.neighbours")
    positive_elsewhere: Scalar = share(
        0.03, "Positive tests far from a case", ASSUMED, path="rcd.positive.elsewhere", range="(0, 1]")
    cluster_days: Scalar = days(14, "How long infections stay clustered", ASSUMED, path="rcd.cluster_days")

    focal_coverage: Scalar = share(
        0, "Households that focal MDA covers; the trial had 0.63 to 0.79", PAPER, path="focal_mda.coverage")
    focal_acceptance: Scalar = share(
        0.905, "People who accept it: the middle of 0.87 to 0.94", PAPER, path="focal_mda.acceptance")
    focal_effect: Scalar = share(0.872, "Its effectiveness", PAPER, path="focal_mda.effect")
    focal_start: Scalar = date(2019.0, "When it starts", ASSUMED, path="focal_mda.start")
    focal_rounds: Scalar = number(
        None, "Rounds that keep up that effect, 2 if not given; they change only its doses", ASSUMED,
        path="focal_mda.rounds", unit="per year")
    # fmt: on

    @property
    def is_as_printed(self) -> bool:
        return self.shares == "of_rates"

    @property
    def compartments(self) -> tuple[str, ...]:  # type: ignore[override]
        printed = ("S", "E", "A", "C", "X", "V", "R")
        return printed if self.is_as_printed else (*printed, "U")

    def constraints(self) -> dict[str, ArrayLike]:
        return {
            "As printed, nobody leaves A where rcd.reachable is 1. Give less.": (
                not self.is_as_printed or self.reachable < 1
            ),
            "This model is one catchment, so patches has to be empty.": not self.patches,
            "initial.asymptomatic and initial.immune cannot add up to more than 1.": (
                self.initial_asymptomatic + self.initial_immune <= 1
            ),
            "rcd.positive.neighbours cannot be below rcd.positive.elsewhere.": (
                self.positive_neighbours >= self.positive_elsewhere
            ),
        }

    def _settled_mosquitoes(self, infectious: Scalar) -> tuple[Scalar, Scalar]:
        """Compute the shares that are exposed and infectious, at a steady share of infectious people."""
        force = self.feeding * self.to_mosquito * infectious
        infected = (
            force / (self.mosquito_death + force) / (self.mosquito_incubation + self.mosquito_death)
        )
        return infected * self.mosquito_death, infected * self.mosquito_incubation

    def initial(self) -> dict[str, Scalar]:
        shares = {"A": self.initial_asymptomatic, "R": self.initial_immune}
        shares["S"] = 1 - shares["A"] - shares["R"]
        states = {name: self.population * value for name, value in shares.items()}
        if self.mosquitoes == "explicit":
            states["Em"], states["Im"] = self._settled_mosquitoes(
                self.infectivity_asymptomatic * shares["A"]
            )
        if self.season_lag is not None:
            states["wetness"] = self._scaled_rain()(as_data(self.start))
        return states

    def _scaled_rain(self) -> Table:
        """Scale the rain from 0 to 1 for equation 19, and otherwise from 0 with a mean of 1."""
        above = self.rain.values - self.rain.values.min()
        scale, flat = (above.max(), 0) if self.season_lag is None else (above.mean(), 1)
        return self.rain.with_values(
            jnp.where(scale > 0, above / jnp.where(scale > 0, scale, 1), flat)
        )

    def _people_around(self) -> Scalar:
        """Count the others in a case's household, and the neighbours within the radius."""
        return self.household - 1 + self.neighbours * np.pi * (self.radius / 1000) ** 2

    def _reach_of_a_follow_up(self) -> Scalar:
        """Compute the infections that one follow-up finds, for each unit of prevalence.

        It is the people tested, times how much likelier they are to be infected, times the share found.
        """
        in_field_radius = self.neighbours * np.pi * (FIELD_RADIUS / 1000) ** 2
        area = (self.radius / FIELD_RADIUS) ** 2
        # The neighbours' excess falls off as a bell curve, and is the field study's at its radius.
        clustered = jnp.expm1(-area) / np.expm1(-1.0)
        near = (
            (self.positive_neighbours / self.positive_elsewhere - 1) * in_field_radius * clustered
        )
        home = (self.positive_household / self.positive_elsewhere - 1) * (self.household - 1)
        excess = (home + near) * jnp.exp(-self.reaction_days / self.cluster_days)
        return (self._people_around() + excess) * self.sensitivity * self.tests

    def schedules(self) -> dict[str, Schedule]:
        dosed = self.focal_coverage * self.focal_acceptance
        rounds = 2.0 if self.focal_rounds is None else self.focal_rounds
        focal = jnp.stack([self.focal_effect * dosed, rounds * dosed])
        return {
            "rain": self._scaled_rain(),
            "wave": Season(1.0, self.season_peak),
            "focal": Step(self.focal_start, jnp.zeros(2), focal),
            "reach": Steady(self._reach_of_a_follow_up()),
        }

    def _follow_ups(self, y: Named) -> Scalar:
        """Compute the cases followed up in a year: those reported, as far as the workers can."""
        reported = DAYS * self.seeking * y.C * (self.attending if self.is_as_printed else 1)
        return smooth_minimum(self.workers * self.follow_ups, reported)

    def _ill(self, y: Named) -> Scalar:
        return y.C if self.is_as_printed else y.C + y.U

    def _care(self, detection: Scalar) -> list[Flow]:
        """List the flows by which infections end. `detection` is RCD's rate for someone who is at home."""
        onset = DAYS * (1 - self.asymptomatic) * self.incubation
        recovery = DAYS * self.natural_recovery
        if self.is_as_printed:
            return [
                Flow("E", "C", onset, "clinical"),
                Flow("A", "R", (1 - self.reachable) * recovery),
                Flow("A", "V", self.reachable * detection, "detected"),
                Flow("C", "X", DAYS * self.attending * self.seeking, "treated"),
                Flow("C", "V", (1 - self.attending) * detection, "detected"),
                # Not in the supplement, which leaves untreated cases no way out without RCD.
                Flow("C", "R", (1 - self.attending) * recovery),
            ]
        return [
            Flow("E", "C", self.attending * onset, "clinical"),
            Flow("E", "U", (1 - self.attending) * onset, "clinical"),
            Flow(("A", "U"), "R", recovery),
            Flow(("A", "U"), "V", self.reachable * detection, "detected"),
            Flow("C", "X", DAYS * self.seeking, "treated"),
        ]

    def flows(self, y: Named, now: Named) -> list[Flow]:
        infectious = (
            self._ill(y)
            + self.infectivity_asymptomatic * y.A
            + self.infectivity_treated * (y.X + y.V)
        )
        infectious = infectious / y.population
        biting = y.Im if self.mosquitoes == "explicit" else self._settled_mosquitoes(infectious)[1]
        follow_ups = self._follow_ups(y)
        averted, dosing = now.focal
        swing = now.rain * (now.wave - 1) if self.season_lag is None else y.wetness - 1
        season = 1 + self.season_amplitude * swing
        force = (1 - averted) * season * DAYS * self.feeding * self.to_human * self.density * biting
        at_home = 1 if self.is_as_printed else self.reachable
        flows = [
            Flow("S", "E", force),
            Flow("E", "A", DAYS * self.asymptomatic * self.incubation),
            *self._care(follow_ups * now.reach / y.population),
            Flow(("X", "V"), "R", DAYS * self.cure),
            Flow("R", "S", DAYS * self.immunity_loss),
            Flow(None, None, dosing * y.population, "doses"),
            Flow(None, None, follow_ups * self._people_around() * at_home * self.tests, "tests"),
        ]
        if self.season_lag is not None:
            flows.append(Flow(None, "wetness", DAYS / self.season_lag * now.rain))
            flows.append(Flow("wetness", None, DAYS / self.season_lag))
        if self.mosquitoes == "explicit":
            flows += self._mosquito_flows(y, infectious)
        return flows

    def _mosquito_flows(self, y: Named, infectious: Scalar) -> list[Flow]:
        """List the flows of equations 5 to 7, from the share of people who are `infectious`."""
        pace = DAYS * self.mosquito_speed
        infection = pace * self.feeding * self.to_mosquito * infectious * (1 - y.Em - y.Im)
        return [
            Flow(None, "Em", infection),
            Flow("Em", "Im", pace * self.mosquito_incubation),
            Flow(("Em", "Im"), None, pace * self.mosquito_death),
        ]

    def reproduction_number(self) -> Scalar:
        """Compute R0 with no season or focal MDA. RCD does not enter, since it needs cases to follow up."""
        attending = self.attending
        recovery = self.natural_recovery
        if self.is_as_printed:
            days_ill = 1 / (attending * self.seeking + (1 - attending) * recovery)
            treated = days_ill * attending * self.seeking
            days_asymptomatic = 1 / ((1 - self.reachable) * recovery)
        else:
            days_ill = attending / self.seeking + (1 - attending) / recovery
            treated = attending
            days_asymptomatic = 1 / recovery
        # The days of full infectiousness that follow each kind of infection.
        clinical = days_ill + treated * self.infectivity_treated / self.cure
        silent = self.infectivity_asymptomatic * days_asymptomatic
        survival = self.mosquito_incubation / (self.mosquito_incubation + self.mosquito_death)
        capacity = self.density * self.feeding**2 * survival / self.mosquito_death
        infectious_days = self.asymptomatic * silent + (1 - self.asymptomatic) * clinical
        return capacity * self.to_human * self.to_mosquito * infectious_days

    def outputs(self, y: Named, now: Named) -> dict[str, Scalar]:
        return {
            "prevalence": (y.A + self._ill(y) + y.X + y.V) / y.population,
            "follow_ups": self._follow_ups(y),
        }

    def units(self) -> dict[str, str]:
        counts = {"doses": "doses", "tests": "tests"}
        mosquitoes = dict.fromkeys(("Em", "Im"), "share of mosquitoes")
        levels = {"prevalence": "proportion", "follow_ups": "cases a year"}
        return {**levels, "wetness": "against its mean", **mosquitoes, **counts}

    def abilities(self) -> Abilities:
        return Abilities(
            infected=[name for name in self.compartments if name not in ("S", "R")],
            interventions=self._interventions,
            idle=self._idle,
        )

    def _interventions(self) -> list[Intervention]:
        return [
            Intervention(
                "focal MDA",
                self.focal_coverage,
                self.focal_start,
                needs=("focal_mda.coverage",),
                terms=("focal_mda.",),
            )
        ]

    def _idle(self, varied: Collection[str], is_steady: bool) -> dict[str, str]:
        reasons = {}
        if self.season_lag is not None:
            reasons["season.peak"] = "transmission follows the rain, by season.lag_days"
        if self.mosquitoes == "equilibrium":
            reasons["mosquito.speed"] = "it needs mosquitoes = 'explicit'"
        return reasons

    def campaign(self) -> Campaign:
        counters = dict.fromkeys(("rcd.workers", "rcd.radius", "rcd.tests"), "tests")
        counters["focal_mda.coverage"] = "doses"
        return Campaign("focal_mda.coverage", "focal_mda.start", self.population, "cases", counters)

    def outcomes(self) -> dict[str, Outcome]:
        last_year = max(self.end - 1, self.start), self.end
        yearly = "clinical cases per 1,000 in the last year"
        return {
            "cases": Total("clinical", self.start, self.end, unit="clinical cases"),
            "incidence": Incidence(
                "clinical", *last_year, yearly=True, unit=yearly, elimination=1.0
            ),
            "prevalence": Level("prevalence", self.end, unit="proportion"),
            **{name: Total(name, self.start, self.end, unit=name) for name in ("doses", "tests")},
        }
