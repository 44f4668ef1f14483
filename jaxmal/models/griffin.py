"""Malaria by age, exposure and immunity (Griffin 2016, doi:10.1186/s12936-016-1437-9)."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.abilities import Abilities, Equilibrium
from jaxmal.core.declarations import setting
from jaxmal.core.flows import Arrays, Flow, Lag, Named
from jaxmal.core.interventions import Intervention
from jaxmal.core.outcomes import Level, Outcome, Run
from jaxmal.core.schedules import Schedule, Steady, Step
from jaxmal.core.table import Table
from jaxmal.models.griffin_equilibrium import (
    PeopleAtEquilibrium,
    onward_infectiousness,
    steady_state,
)
from jaxmal.models.griffin_people import INFECTED, LONGEST_LAG_DAYS, PACKAGE, States
from jaxmal.models.griffin_strata import DAYS, Strata
from jaxmal.models.kinds import ASSUMED, Scalar, daily, date, number, share

_CHANGES = ("change.density", "change.treated")


@dataclasses.dataclass(frozen=True)
class SurveyPrevalence(Level):
    """Prevalence within the model's survey ages."""

    def read(self, run: Run) -> Float[Array, ""]:
        model: Any = run.model
        row = int(run.rows(self.time))
        people = run.level("population")[row]
        return model.within_ages((run.level(self.name)[row] * people).sum(1), people.sum(1))


class Griffin(PeopleAtEquilibrium):
    """Griffin's people, with mosquitoes that emerge at a given rate and feed and die at fixed ones."""

    name = "griffin"

    # fmt: off
    start: float = setting(2020.0, "When the run starts, in decimal years")
    end: float = setting(2030.0, "When a simulation ends, and outcomes are read")
    solver_steps_per_year: int = setting(
        384, "Fixed steps a year to try first", path="solver.steps_per_year", range="[2, 1e5]")
    maternal: str = setting(
        "averaged", "Maternal immunity over each band as in the R package, or passed down the bands "
        "as in the supplement", choices=("averaged", "passed"))

    change_start: Scalar = date(2020.0, "When the changes below begin", ASSUMED, path="change.start")
    density: Table = number(
        1, "Mosquitoes emerging, against the start", ASSUMED, path="change.density", timed=True)
    treated_later: Table = share(None, "f_T from then", ASSUMED, path="change.treated", timed=True)
    mosquito_death: Scalar = daily(0.132, "Mosquito deaths", PACKAGE, path="mu")
    feeding: Scalar = daily(0.33333333, "A mosquito's feeds", PACKAGE, path="f")
    # fmt: on

    @property
    def band_days(self) -> Float[np.ndarray, " ages"]:
        return self.bands.middle_days

    def cohorts(self) -> Float[np.ndarray, " classes"]:
        return self.exposure()[1]

    def first_bites(self) -> Strata:
        return self.eir / DAYS * self.relative_biting()

    def first_force(self, state: Arrays) -> Scalar:
        return self.force_on_mosquitoes(state)

    def mean_biting(self) -> Scalar:
        """Compute omega, the mean of psi over all ages."""
        return 1 - self.biting_deficit * self.death_rate / (self.death_rate + 1 / self.biting_days)

    def at_mothers_age(self, immunity: Strata) -> Float[Array, " classes"]:
        return immunity[self.bands.mothers]

    def averaged_maternal(self, acquired: Strata) -> Strata:
        """Compute I_CM as the mean over each band of an immunity that decays from birth."""
        left = jnp.exp(-self.bands.lower_days / self.maternal_days)
        mean = self.maternal_days * self.bands.ageing * (left - jnp.roll(left, -1))
        return mean[:, None] * self.immunity_at_birth(acquired)[None]

    def steady_maternal(self, acquired: Strata) -> Strata:
        if self.maternal == "averaged":
            return self.averaged_maternal(acquired)
        return super().steady_maternal(acquired)

    def force_on_mosquitoes(self, y: States, people: Scalar | float = 1.0) -> Scalar:
        """Compute Lambda_M, the daily force of infection on mosquitoes."""
        biting = self.feeding * self.on_people / self.mean_biting()
        return biting * self.infectivity(y).sum() / people

    def reproduction_number(self, exact: bool = True) -> Scalar:
        """Compute R0 for the mosquito density that sustains `eir`.

        `exact` lets people age while infected.
        """
        force = self.force_on_mosquitoes(steady_state(self))
        biting, weights = self.exposure()
        # The bites that mosquitoes would give if all were infected, from the share that is.
        capacity = self.eir / DAYS * self.mean_biting() * (1 / force + 1 / self.mosquito_death)
        spread = (weights * biting**2).sum()
        return (
            capacity
            * self.feeding
            * self.on_people
            * self.infection_most
            * spread
            * onward_infectiousness(self, exact)
        )

    # The dynamic model. Sv and Iv are susceptible and infectious mosquitoes, against the start.

    def initial(self) -> dict[str, ArrayLike]:
        state = steady_state(self)
        immunities = ["IB", "ICA", "ID"]
        if self.maternal == "passed":
            immunities.append("ICM")
        people = {name: self.population * state[name] for name in self.compartments}
        return {**people, **{name: state[name] for name in immunities}, "Sv": 1.0, "Iv": 1.0}

    def schedules(self) -> dict[str, Schedule]:
        return {
            "changed": Step(self.change_start, 0.0, 1.0),
            "density": self.density,
            "treated": Steady(self.treated) if self.treated_later is None else self.treated_later,
            "first_force": Steady(self.force_on_mosquitoes(steady_state(self))),
        }

    def lags(self, y: Named) -> dict[str, Lag]:
        force = self.force_on_mosquitoes(y, y.population.sum())
        longest = LONGEST_LAG_DAYS / DAYS
        return {
            "biting": Lag(y.Iv, self.latent_days / DAYS, longest),
            "force": Lag(force, self.gametocyte_days / DAYS, longest),
            "incubated_force": Lag(
                force, (self.gametocyte_days + self.incubation_days) / DAYS, 2 * longest
            ),
            "incubated": Lag(y.Sv, self.incubation_days / DAYS, longest),
        }

    def _mosquito_flows(self, now: Named) -> list[Flow]:
        death = self.mosquito_death
        emerging = 1 + now.changed * (now.density - 1)
        return [
            Flow(None, "Sv", DAYS * emerging * (death + now.first_force)),
            Flow("Sv", None, DAYS * (death + now.force)),
            Flow(None, "Iv", DAYS * death * now.incubated * now.incubated_force / now.first_force),
            Flow("Iv", None, DAYS * death),
        ]

    def flows(self, y: Named, now: Named) -> list[Flow]:
        bites = self.eir / DAYS * now.biting * self.relative_biting()
        force = bites * self.infection_chance(y.IB)
        maternal = self.averaged_maternal(y.ICA) if self.maternal == "averaged" else y.ICM
        clinical = self.clinical_chance(y.ICA + maternal)
        treated = self.treated + now.changed * (now.treated - self.treated)
        return [
            *self.people_flows(y, bites, force, clinical, treated),
            *self._mosquito_flows(now),
            *(self.maternal_flows(y) if self.maternal == "passed" else ()),
        ]

    def outputs(self, y: Named, now: Named) -> Arrays:
        microscopy, pcr = (
            positives / jnp.where(y.population > 0, y.population, 1)
            for positives in self.positives(y)
        )
        return {"prevalence": microscopy, "prevalence_pcr": pcr, "EIR": self.eir * y.Iv}

    def abilities(self) -> Abilities:
        equilibrium = Equilibrium(self.equilibrium, self.equilibrium_prevalence)
        return Abilities(
            equilibrium=equilibrium,
            infected=INFECTED,
            interventions=self._interventions,
            idle=self._idle,
        )

    def _interventions(self) -> list[Intervention]:
        later = self.treated if self.treated_later is None else self.treated_later.values
        changes = (
            np.not_equal(self.density.values, 1).any() or np.not_equal(later, self.treated).any()
        )
        return [
            Intervention(
                "change in mosquitoes or treatment",
                changes,
                self.change_start,
                needs=_CHANGES,
                terms=("change.start",),
            )
        ]

    def _idle(self, varied: Collection[str], is_steady: bool) -> dict[str, str]:
        reason = "eir is given, and the number of mosquitoes follows from it"
        if is_steady:
            return (
                dict.fromkeys(("mu", "tau", "dE", "tl"), reason)
                | dict.fromkeys(("f", "Q0"), f"{reason}; only FOIM and R0 move")
                | dict.fromkeys(_CHANGES, "this is the steady state before change.start")
            )
        moved = any(path.startswith(_CHANGES) for path in varied)
        if (
            moved
            or self._interventions()[0].size
            or (self.treated_later is not None and "treated" in varied)
        ):
            return {}
        reason += ". It shapes only R0, and the response to change.density or change.treated"
        return dict.fromkeys(("mu", "tau", "dE", "tl", "f", "Q0"), reason)

    def units(self) -> dict[str, str]:
        relative = dict.fromkeys(("Sv", "Iv"), "against the start")
        return {
            "prevalence": "proportion",
            "prevalence_pcr": "proportion",
            "EIR": "bites an adult a year",
            **relative,
        }

    def outcomes(self) -> dict[str, Outcome]:
        prevalence = SurveyPrevalence(
            "prevalence", self.end, unit="proportion in the survey's ages"
        )
        return {"prevalence": prevalence, **super().outcomes()}
