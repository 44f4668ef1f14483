"""A small model of one district's transmission, made to be fitted to its reported cases.

It is no paper's model, and every value is assumed. Districts are not linked to each other.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal.core.abilities import Abilities, Transmission
from jaxmal.core.declarations import setting
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Flow, Named
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome, Total
from jaxmal.core.schedules import Pulse, Schedule, Step
from jaxmal.models.kinds import ASSUMED, ByPatch, Scalar, date, days, number, rate, share

DAYS = 365.0
#: The share of untreated infections that `matching` takes to come from outside the model's own cycle.
IMPORTED_SHARE = 0.75


class District(Model):
    """People are susceptible, infected and untreated, or protected by a drug."""

    name = "district"
    _before_format_3: ClassVar = {"vector_control.cuts_imports": False}
    compartments = ("S", "I", "P")

    # fmt: off
    start: float = setting(2020.0, "When the run starts, in decimal years")
    end: float = setting(2030.0, "When a simulation ends, and outcomes are read")
    patches: tuple[str, ...] = setting(("district",), "The places that people live in")
    solver_steps_per_year: int = setting(
        44, "Fixed steps a year to try first", path="solver.steps_per_year", range="[2, 1e5]")

    population: ByPatch = number(100_000, "People", ASSUMED, unit="people", range="(0, inf)", by="patch")
    contact_rate: ByPatch = rate(
        2.4, "Infections that one infected person causes where all are susceptible", ASSUMED,
        range="(0, inf)", by="patch")
    imports: ByPatch = rate(
        0.03, "Infections a head that are caught elsewhere", ASSUMED, range="(0, inf)", by="patch")
    infection_days: Scalar = days(180, "How long an untreated infection lasts", ASSUMED)
    clinical: ByPatch = share(0.5, "Local infections that bring illness", ASSUMED, by="patch")
    treatment: ByPatch = share(
        0.6, "Clinical cases that are treated, and so cured", ASSUMED, path="treatment.coverage", by="patch")
    protection_days: Scalar = days(
        25, "How long a course of drugs protects", ASSUMED, path="treatment.protection_days")

    control_coverage: ByPatch = share(
        0, "People reached by new nets or spraying, beyond what the contact rate holds", ASSUMED,
        path="vector_control.coverage", by="patch")
    control_effect: Scalar = share(
        0.5, "The share of their contacts averted", ASSUMED, path="vector_control.effect")
    control_cuts_imports: bool = setting(
        True, "Whether it averts the same share of imported infections",
        path="vector_control.cuts_imports")
    control_start: ByPatch = date(
        2027.0, "When that starts", ASSUMED, path="vector_control.start", by="patch")

    mda_coverage: ByPatch = share(
        0, "The share reached by one campaign, at the rate -ln(1 - coverage) / duration", ASSUMED,
        path="mda.coverage", by="patch", range="[0, 1)")
    mda_start: ByPatch = date(2027.0, "When the first campaign starts", ASSUMED, path="mda.start", by="patch")
    mda_duration: ByPatch = number(
        0.25, "How long a campaign lasts", ASSUMED, unit="years", range="(0, inf)",
        path="mda.duration", by="patch")
    mda_campaigns: ByPatch = number(
        1, "How many campaigns there are", ASSUMED, unit="campaigns", range="[0, 100]",
        path="mda.campaigns", by="patch", whole=True)
    mda_interval: ByPatch = number(
        1, "From the start of one campaign to the next", ASSUMED, unit="years", range="(0, inf)",
        path="mda.interval", by="patch")
    # fmt: on

    def constraints(self) -> dict[str, bool]:
        return {"patches is empty. Name at least one.": bool(self.patches)}

    def initial(self) -> dict[str, ByPatch]:
        """Start at the steady state, ignoring the few who are protected. It is the root of a quadratic."""
        cured = self.clinical * self.treatment
        contact = self.contact_rate
        linear = DAYS / self.infection_days + self.imports - contact * (1 - cured)
        infected = 2 * self.imports / (linear + jnp.sqrt(linear**2 + 4 * contact * self.imports))
        return {"S": self.population * (1 - infected), "I": self.population * infected}

    def schedules(self) -> dict[str, Schedule]:
        dosing = -jnp.log1p(-self.mda_coverage) / self.mda_duration
        campaigns = self.mda_campaigns, self.mda_interval, self.most("mda.campaigns")
        return {
            "averted": Step(self.control_start, 0.0, self.control_effect * self.control_coverage),
            "mda": Pulse(self.mda_start, self.mda_duration, dosing, *campaigns),
        }

    def flows(self, y: Named, now: Named) -> list[Flow]:
        force = self.contact_rate * (1 - now.averted) * y.I / y.population
        ill = force * self.clinical
        imports = self.imports * (1 - now.averted) if self.control_cuts_imports else self.imports
        # The infected can be infected again, and fall ill of it.
        return [
            Flow(("S", "I"), "P", ill * self.treatment, ("clinical", "treated")),
            Flow(("S", "I"), "I", ill * (1 - self.treatment), "clinical"),
            Flow("S", "I", force - ill + imports),
            Flow("I", "S", DAYS / self.infection_days),
            Flow(("S", "I"), "P", now.mda),
            Flow("P", "S", DAYS / self.protection_days),
        ]

    def abilities(self) -> Abilities:
        return Abilities(
            transmission=Transmission("contact_rate", self.matching),
            infected=("I",),
            interventions=self._interventions,
            caveat="The effects of campaigns in `district` are assumed. For ones that were fitted to "
            "trials, with intervals, use jaxmal project.",
        )

    def matching(self, incidence: Float[np.ndarray, " places"]) -> dict[str, np.ndarray]:
        """Find values, by path, whose steady state has about `incidence` treated cases a head a year."""
        cured = np.mean(self.clinical * self.treatment)
        force = incidence / cured
        imports = force * (1 - cured) * IMPORTED_SHARE / (1 - IMPORTED_SHARE)
        gained = force * (1 - cured) + imports
        infected = gained / (gained + incidence + DAYS / float(self.infection_days))
        return {"contact_rate": force / infected, "imports": imports}

    def outputs(self, y: Named, now: Named) -> dict[str, ByPatch]:
        return {"prevalence": y.I / y.population}

    def _interventions(self) -> list[Intervention]:
        control = Intervention(
            "new vector control",
            self.control_coverage,
            self.control_start,
            needs=("vector_control.coverage",),
            terms=("vector_control.",),
        )
        mda = Intervention(
            "MDA",
            self.mda_coverage,
            self.mda_start,
            self.mda_duration,
            count=self.mda_campaigns,
            every=self.mda_interval,
            needs=("mda.coverage",),
            terms=("mda.",),
        )
        return [control, mda]

    def units(self) -> dict[str, str]:
        return {"prevalence": "proportion"}

    def campaign(self) -> Campaign:
        return Campaign("mda.coverage", "mda.start", self.population * self.mda_campaigns, "cases")

    def outcomes(self) -> dict[str, Outcome]:
        last_year = max(self.end - 1, self.start), self.end
        unit = "clinical cases per 1,000 in the last year"
        return {
            "incidence": Incidence("clinical", *last_year, yearly=True, unit=unit, elimination=1.0),
            "cases": Total("clinical", *last_year, unit="clinical cases"),
            "prevalence": Level("prevalence", self.end, unit="proportion"),
        }
