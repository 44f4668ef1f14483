"""Imperial College's model, made small enough to fit, with a district's own rounds of each measure.

People are as in `imperial`, but everyone in a stratum gets the mean protection. The mosquitoes are
five states that each follow their steady value at a short lag, all against their values at the start.
"""

import math
from collections.abc import Collection
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.abilities import Abilities, Equilibrium
from jaxmal.core.as_data import as_data
from jaxmal.core.copies import replaced
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Arrays, Flow, Named, once
from jaxmal.core.interventions import Intervention
from jaxmal.core.schedules import SAME_TIME, Schedule, Steady
from jaxmal.core.values import is_traced
from jaxmal.models import burden, larvae, products
from jaxmal.models.dated_rounds import REACHED, YEARS_SINCE, DatedPulses, LatestRound, is_later
from jaxmal.models.griffin_equilibrium import steady_state
from jaxmal.models.griffin_people import INFECTED, States
from jaxmal.models.griffin_strata import DAYS, Strata
from jaxmal.models.imperial_family import is_zero
from jaxmal.models.kinds import Scalar
from jaxmal.models.products import DRUGS, PRODUCTS, SPRAYS, ByRound, of_products
from jaxmal.models.programme_values import ProgrammeValues
from jaxmal.models.vector_control import Effect, Feeding, feeding_cycle, net_table, nets_at

ByAge = Float[Array, " ages"]
_NO_EFFECT = Effect(0.0, 0.0)
#: By measure, the parameter that is 0 in a round that does nothing.
SIZES = {
    measure: f"{measure}.change" if measure == "treatment" else f"{measure}.coverage"
    for measure in PRODUCTS
}
_LABELS = {
    "nets": "net campaign",
    "spraying": "spraying",
    "smc": "SMC",
    "mda": "MDA",
    "vaccine": "vaccine",
    "treatment": "change in treatment",
}
_MOSQUITOES = ("emerging", "gametocytes", "incubating", "biting", "infecting")
#: Assumed: the days over which a round of drugs clears infections.
_CLEARING_DAYS = 10
#: The daily rate that infections without illness are kept below. At that rate nearly all are
#: infected already, so a higher one would only shorten the solver's steps.
_SATURATION = 70 / DAYS
#: How widely the kink in breeding is smoothed where the rain gives out.
_DRY = 0.02


class Programme(ProgrammeValues):
    """Griffin's people under dated rounds of nets, spraying, drugs, vaccines and treatment."""

    name = "programme"

    # Strata.

    def cohorts(self) -> Float[np.ndarray, " classes"]:
        return self.exposure()[1]

    @property
    def band_days(self) -> Float[np.ndarray, " ages"]:
        return self.bands.middle_days

    def asymptomatic_force(self, force: Strata, clinical: Strata) -> Strata:
        """Compute the daily rate of infections that bring no illness, kept smoothly below `_SATURATION`."""
        unlimited = (1 - clinical) * force
        return unlimited / jnp.sqrt(1 + (unlimited / _SATURATION) ** 2)

    def _size(self, measure: str) -> ByRound:
        """Return the size of each of a measure's rounds, or None if it has been pruned."""
        return getattr(self, SIZES[measure].replace(".", "_"))

    def _dates(self, measure: str) -> ByRound:
        return self._not_before_the_run(getattr(self, f"{measure}_date"))

    def _measures(self) -> list[str]:
        return [measure for measure in PRODUCTS if self._size(measure) is not None]

    def constraints(self) -> dict[str, ArrayLike]:
        is_plain = self.nets_coverage is None or (self.nets_product == 1)
        rules = super().constraints()
        rules |= {
            "PBO and pyrrole nets are known by the resistance that they meet. Set resistance.": (
                self.resistance is not None or is_plain
            ),
            "dE, tl and tau have to be 3 days or more in this model.": (
                (self.latent_days >= 3) & (self.gametocyte_days >= 3) & (self.incubation_days >= 3)
            ),
        }
        if self.treatment_change is not None:
            treated = self.treated + self.treatment_change
            rules["treated + treatment.change has to be from 0 to 1."] = (
                abs(treated - 0.5) < 0.5 + 1e-12
            )
        for measure in self._measures():
            is_in_run = getattr(self, f"{measure}_date") >= as_data(self.start)
            rule = f"{measure}.date cannot be before start, {self.start:g}, which has no measures."
            rules[rule] = (self._size(measure) == 0) | is_in_run
        return rules

    # Nets and spraying.

    def _net_types(self) -> Float[Array, "types 3"]:
        """Give dN0, rN0 and the half-life in days of each type of net."""
        if self.resistance is None:
            return jnp.array([[self.net_kills, self.net_repels, self.net_half_life]] * 3)
        kills, repels, half_life = nets_at(self.resistance, net_table()).T
        odds = jnp.where(np.arange(3) > 0, self.net_upgrade, 1)
        # The chances of each other fate keep their ratio.
        total = 1 + (odds - 1) * kills
        return jnp.stack([odds * kills / total, repels / total, half_life], axis=1)

    def _worn(self, net: Array, users: ByRound, years: ByRound) -> Effect:
        """Sum the effect of each round's nets, which the share `users` have had for `years`."""
        kills, repels, half_life = net
        left = jnp.exp(-np.log(2) * DAYS / (half_life * self.net_life) * years)
        repels = self.worn_net_repels + (repels - self.worn_net_repels) * left
        return Effect(
            self.net_use * (users * repels).sum(), self.net_use * (users * kills * left).sum()
        )

    def _kept(self, years: ByRound) -> ByRound:
        """Compute the share of nets that are still in use after `years`."""
        return jnp.exp(-years / (self.net_kept_years * self.net_life))

    def _existing_nets(self, plain: Array, years: Scalar, without_new: Scalar | float) -> Effect:
        """Compute the effect of existing nets, `years` after they were last kept up.

        They act only among the share of people who are `without_new` ones.
        """
        if self.existing_coverage is None:
            return _NO_EFFECT
        users = self.existing_coverage * without_new * self._kept(years)
        return self._worn(plain, users, self.existing_age + years)

    def _nets(self, now: Named) -> Effect:
        if self.nets_coverage is None:
            return self._existing_nets(now.plain_net, now.existing_nets[YEARS_SINCE, 0], 1.0)
        reached, years = now.net_rounds
        new = self._worn(now.new_nets, reached * self._kept(years), years)
        old = self._existing_nets(
            now.plain_net, now.existing_nets[YEARS_SINCE, 0], 1 - reached.sum()
        )
        return new.plus(old)

    def _spray(self, now: Named) -> Effect:
        """Sum the effect of each round of spraying. Its chance to kill is among those not repelled."""
        if self.spraying_coverage is None:
            return _NO_EFFECT
        reached, years = now.spraying_rounds
        repels, kills = products.spray_effects(now.sprays, DAYS * years / self.spray_life)
        repelled = self.spray_reach * (reached * repels).sum()
        killed = self.spray_reach * (reached * (1 - repels) * kills).sum()
        return Effect(repelled, killed / (1 - repelled))

    def _feeding(self, nets: Effect, spray: Effect) -> Feeding:
        return feeding_cycle(self, jnp.ones(()), nets, spray)

    def _first_feeding(self) -> Feeding:
        nets = self._existing_nets(self._net_types()[0], jnp.zeros(()), 1.0)
        return self._feeding(nets, spray=Effect(0, 0))

    # Drugs, vaccines and treatment.

    def _drugs(self, measure: str) -> Float[Array, "3 rounds"]:
        """Give the row of `DRUGS` for each round of SMC or MDA."""
        table = np.array([DRUGS[name] for name in PRODUCTS[measure]])
        return of_products(self.mda_product, table) if measure == "mda" else jnp.asarray(table.T)

    def _eligible(self, measure: str) -> ByAge:
        """Give the share of each band that SMC or MDA is for."""
        if measure == "mda":
            return jnp.ones(len(self.ages))
        return self.bands.overlap(self.smc_from, self.smc_to, self.death_rate)

    def _vaccine_efficacies(self) -> Float[Array, "vaccine_ages rounds"]:
        alone, boosted = products.vaccine_efficacies().swapaxes(0, 1)
        return of_products(self.vaccine_product, alone + self.booster * (boosted - alone))

    def _vaccine_shares(self) -> Float[Array, "ages vaccine_ages"]:
        """Compute the share of each band's people who are between each two of `VACCINE_AGES`."""
        edges = products.VACCINE_AGES
        return self.bands.overlap(edges[:-1, None], edges[1:, None], self.death_rate).T

    def _vaccinated(self, now: Named) -> ByAge:
        """Compute the share of infections that vaccines avert in each band."""
        edges = products.VACCINE_AGES
        years = now.vaccine_rounds[YEARS_SINCE]
        # Of each span of ages, the share whose first dose was due after each round's date.
        oldest = products.FIRST_DOSE + years[None]
        since = jnp.clip((oldest - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        since_next = jnp.where(is_later(self._dates("vaccine"))[None], since[:, None], 0).max(2)
        efficacy = (self.vaccine_coverage[None] * (since - since_next) * now.vaccines).sum(1)
        return self.vaccine_reach * (now.vaccine_shares * efficacy[None]).sum(1)

    def _unprotected_and_cleared(self, now: Named) -> tuple[ByAge, ByAge]:
        """Compute the share of infections that are not averted, and the yearly rate of clearing by drugs."""
        unprotected = jnp.ones(len(self.ages))
        cleared = jnp.zeros(len(self.ages))
        for measure in sorted({"smc", "mda"}.intersection(self._measures())):
            reached, years = now[f"{measure}_rounds"]
            protection = products.drug_protection(now[f"{measure}_drugs"], DAYS * years)
            unprotected *= 1 - now[f"{measure}_ages"] * (reached * protection).sum()
            cleared += now[f"{measure}_ages"] * now[f"{measure}_clearing"]
        if self.vaccine_coverage is not None:
            unprotected *= 1 - self._vaccinated(now)
        return unprotected, cleared

    def _treated(self, now: Named) -> Scalar:
        if self.treatment_change is None:
            return self.treated
        return self.treated + (now.treatment_rounds[REACHED] * self.treatment_change).sum()

    # The start.

    def first_bites(self) -> Strata:
        return self.eir / DAYS * self.relative_biting()

    def _infectivity(self, y: States) -> Scalar:
        """Compute the chance that a bite infects a mosquito, times the number of people."""
        return self.infectivity(y).sum() / self.mean_biting()

    def first_force(self, state: Arrays) -> Scalar:
        return self._first_feeding().surviving * self._infectivity(state)

    def _infectious_bites(self, feeding: Feeding, infectivity: Scalar) -> Scalar:
        """Compute the steady EIR for each unit of the larvae's carrying capacity, over `infectivity`."""
        death, _, surviving = feeding
        adults = 1 / larvae.steady_larvae(self, jnp.ones(()), death)[1]
        outliving = jnp.exp(-death * self.incubation_days)
        return adults * surviving**2 * outliving / (surviving * infectivity + death)

    def initial(self) -> dict[str, ArrayLike]:
        return {**self._first_people(steady_state(self)), **dict.fromkeys(_MOSQUITOES, 1.0)}

    def is_steady_until(self, time: float) -> bool:
        """Say whether a run is sure to stay at its equilibrium until `time`."""
        shifts = self.shift_g1, self.shift_h1, self.shift_g2, self.shift_h2, self.weather.values
        ends = [getattr(self, f"{m}_date") for m in PRODUCTS if not is_zero(self._size(m))]
        if not is_zero(self.existing_coverage):
            ends.append(self.nets_date if self.existing_until is None else self.existing_until)
        is_still = self._season() is None and all(map(is_zero, shifts)) and not is_traced(ends)
        return is_still and min(map(np.min, ends), default=time) >= time

    # Through time.

    def _measure_schedules(self, measure: str) -> dict[str, Schedule]:
        """Schedule one measure's rounds, and the properties of their products."""
        dates = self._dates(measure)
        size = self._size(measure)
        if measure == "nets":
            new_nets = Steady(of_products(self.nets_product, self._net_types()))
            return {"net_rounds": LatestRound(dates, size), "new_nets": new_nets}
        if measure == "spraying":
            sprays = Steady(of_products(self.spraying_product, np.array([*SPRAYS.values()])))
            return {"spraying_rounds": LatestRound(dates, size), "sprays": sprays}
        if measure == "treatment":
            return {"treatment_rounds": LatestRound(dates, jnp.ones_like(size))}
        if measure == "vaccine":
            return {
                "vaccine_rounds": LatestRound(dates, jnp.ones_like(size)),
                "vaccines": Steady(self._vaccine_efficacies()),
                "vaccine_shares": Steady(self._vaccine_shares()),
            }
        reached = self.drug_reach * size
        drugs = self._drugs(measure)
        duration = _CLEARING_DAYS / DAYS
        clearing = -jnp.log1p(-reached * drugs[0]) / duration
        return {
            f"{measure}_rounds": LatestRound(dates, reached),
            f"{measure}_clearing": DatedPulses(dates, clearing, duration),
            f"{measure}_drugs": Steady(drugs),
            f"{measure}_ages": Steady(self._eligible(measure)),
        }

    def schedules(self) -> dict[str, Schedule]:
        season = self._season()
        shift = larvae.Harmonics([self.shift_g1, self.shift_g2], [self.shift_h1, self.shift_h2])
        until = self._dates("nets").min() if self.existing_until is None else self.existing_until
        infectivity = self._infectivity(steady_state(self))
        schedules: dict[str, Schedule] = {
            "rain": Steady(1.0) if season is None else larvae.Rain(season),
            "shift": larvae.Rain(shift),
            "weather": self.weather,
            "plain_net": Steady(self._net_types()[0]),
            "existing_nets": LatestRound(
                jnp.maximum(until, as_data(self.start))[None], jnp.ones(1)
            ),
            "first_infectivity": Steady(infectivity),
            "first_bites": Steady(self._infectious_bites(self._first_feeding(), infectivity)),
        }
        for measure in self._measures():
            schedules |= self._measure_schedules(measure)
        return schedules

    def _mosquito_flows(self, y: Named, now: Named) -> list[Flow]:
        """List the flows by which each mosquito state follows its steady value at a lag."""
        rain = 1 + self.rain * (now.rain - 1)
        breeding = (rain + jnp.sqrt(rain**2 + _DRY**2)) / (1 + math.sqrt(1 + _DRY**2))
        breeding *= jnp.exp(now.weather + now.shift - 1)
        feeding = self._feeding(self._nets(now), self._spray(now))
        bites = self._infectious_bites(feeding, y.gametocytes * now.first_infectivity)
        local = y.incubating * bites / now.first_bites
        lifetime = 1 / self.mosquito_death
        steady_and_lag = {
            "emerging": (breeding, lifetime),
            "gametocytes": (
                self._infectivity(y) / (self.population * now.first_infectivity),
                self.gametocyte_days,
            ),
            "incubating": (y.emerging * y.gametocytes, self.incubation_days),
            "biting": (self.local * local + (1 - self.local) * y.emerging, lifetime),
            "infecting": (y.biting, self.latent_days),
        }
        flows = []
        for name, (steady, lag) in steady_and_lag.items():
            flows.append(Flow(None, name, DAYS / lag * steady))
            flows.append(Flow(name, None, DAYS / lag))
        return flows

    def flows(self, y: Named, now: Named) -> list[Flow]:
        unprotected, cleared = self._unprotected_and_cleared(now)
        bites = once(y.infecting) * self.first_bites()
        force = once(bites * self.infection_chance(y.IB) * self.by_age(once(unprotected)))
        clinical = self.clinical_chance(y.ICA + y.ICM)
        treated = self._treated(now)
        ill = DAYS * clinical * force * (y.S + y.A + y.U)
        return [
            *self.people_flows(y, bites, force, clinical, treated),
            *self.maternal_flows(y),
            *burden.burden_flows(self, y, force, clinical, treated),
            *self._mosquito_flows(y, now),
            Flow(None, None, ill + self.fevers * self.positives(y)[0], "positive_fevers"),
            # Those in D come to A within days.
            Flow(("A", "U"), "S", cleared),
        ]

    # What is read.

    def outputs(self, y: Named, now: Named) -> Arrays:
        return self._prevalences(y) | {"EIR": self.eir * y.biting}

    def units(self) -> dict[str, str]:
        mosquito_units = dict.fromkeys(_MOSQUITOES, "against the start")
        counters = {
            "positive_fevers": "fevers with a positive test",
            "vaccines": "doses of vaccine",
        }
        return mosquito_units | counters | super().units()

    def _vaccine_doses(self, t: Scalar) -> Scalar:
        """Count the doses given by `t`. A course and its booster are counted at the first dose."""
        if self.vaccine_coverage is None:
            return jnp.zeros(())
        dates = self._dates("vaccine")
        ends = jnp.where(is_later(dates), dates[None], t).min(1)
        covered_years = (self.vaccine_coverage * jnp.maximum(jnp.minimum(ends, t) - dates, 0)).sum()
        yearly_deaths = DAYS * self.death_rate
        infants = self.population * yearly_deaths * jnp.exp(-yearly_deaths * products.FIRST_DOSE)
        return infants * covered_years * (3 + self.booster)

    def _handed_out(self, t: Scalar) -> Arrays:
        """Count the nets, people sprayed, courses of SMC and doses of vaccine before `t`."""

        def people(measure: str) -> Scalar:
            size = 0.0 if self._size(measure) is None else self._size(measure)
            return self.population * (size * (self._dates(measure) < t - SAME_TIME)).sum()

        children = (self._eligible("smc") * self.bands.shares(self.death_rate)).sum()
        return {
            "nets": people("nets") / self.people_per_net,
            "sprayed": people("spraying"),
            "doses": children * people("smc"),
            "vaccines": self._vaccine_doses(t),
        }

    def _interventions(self) -> list[Intervention]:
        return [
            Intervention(
                _LABELS[measure],
                self._size(measure),
                getattr(self, f"{measure}_date"),
                needs=(SIZES[measure],),
                terms=(f"{measure}.date", f"{measure}.product"),
            )
            for measure in self._measures()
        ]

    def _pruned(self, varied: Collection[str]) -> Self:
        """Drop the unused measures, so that runs are quicker."""
        unused = [
            path.replace(".", "_")
            for measure, path in SIZES.items()
            if is_zero(self._size(measure)) and not any(p.startswith(measure) for p in varied)
        ]
        return replaced(self, **dict.fromkeys(unused))

    def abilities(self) -> Abilities:
        return Abilities(
            equilibrium=Equilibrium(
                self.equilibrium, self.equilibrium_prevalence, self.is_steady_until
            ),
            infected=INFECTED,
            interventions=self._interventions,
            handed_out=self._handed_out,
            pruned=self._pruned,
        )

    def campaign(self) -> Campaign:
        counters = {
            "nets.coverage": "nets",
            "spraying.coverage": "sprayed",
            "smc.coverage": "doses",
            "vaccine.coverage": "vaccines",
        }
        return Campaign("nets.coverage", "nets.date", self.population, "cases", counters)
