"""Mass drug administration in connected patches (Tun et al. 2021, Malaria Journal 20).

doi:10.1186/s12936-021-03726-x. Symbols are those of its supplement.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.abilities import Abilities, Transmission
from jaxmal.core.declarations import parameter, setting
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Flow, Named
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome, Total
from jaxmal.core.schedules import Pulse, Ramp, Schedule, Season, Step
from jaxmal.core.table import Table
from jaxmal.models.kinds import ByPatch, Scalar, date, days, rate, share

TABLE = "Tun et al. 2021, supplement Table 1"
RUN = "the run of Tun et al. 2021"
DAYS = 365.0
PAST_DURATION = 0.25
#: The chance of surviving incubation, g / (g + d), at the authors' rates.
_AUTHORS_SURVIVAL = 14 / 24
#: 1.8 people a net and a campaign every three years, as MINT has them.
_PERSON_YEARS_A_NET = 1.8 * 3
_HANDED_OUT = {"doses": "doses", "nets": "nets", "tests": "tests of infected travellers"}
#: The rows of the schedule ``coverages``.
_TREATMENT, _NETS, _SCREENING = range(3)


def _dosing(rate: ByPatch, count: str | tuple[()] = ()) -> list[Flow]:
    """List the flows of a campaign, which protects the uninfected and treats the infected."""
    return [
        Flow("S", "SD", rate, count),
        Flow("R", "RD", rate, count),
        Flow(("IC", "IA", "IU"), "T", rate, count),
    ]


class Assembly(Model):
    """Eight compartments in each of N patches, linked through the force of infection."""

    name = "assembly"
    compartments = ("S", "IC", "IA", "IU", "R", "T", "SD", "RD")

    # fmt: off
    start: float = setting(2007.0, "When the run starts, in decimal years")
    end: float = setting(2023.0, "When a simulation ends")
    patches: tuple[str, ...] = setting(("patch1", "patch2"), "The places that people live in")
    coupling: str = setting(
        "pooled", "How patches mix: by the paper's Equation 1, or by the matrix time_at_risk",
        choices=("pooled", "time_at_risk"))
    connectedness_scale: float = setting(
        1.0, "The share of connectedness that is used as C", range="[0, 1]")
    survival: str = setting(
        "inverse", "How a mosquito's chance of surviving incubation enters the contact rate",
        path="mosquito.survival", choices=("inverse", "usual"))
    window_start: float = setting(2019.0, "When outcomes begin to count", path="window.start")
    window_end: float = setting(2020.0, "When outcomes are read", path="window.end")

    population: ByPatch = parameter(
        5000, "People at the start", unit="people", range="(0, inf)", source=RUN, by="patch")
    initial_prevalence: ByPatch = share(0.0025, "The share in IA at the start", RUN, by="patch")
    connectedness: Scalar = share(
        1.0, "C: 0 isolates the patches, and 1 applies the coupling in full", "Tun et al. 2021")
    time_at_risk: Float[Array, "patches patches"] = share(
        None, "The share of nights that residents of a row's patch spend in a column's",
        "the user's survey", by=("patch", "patch"))
    biting_rate: ByPatch = parameter(
        16, "h at the seasonal peak", unit="bites a person", source=RUN, by="patch")
    season_amplitude: Scalar = share(
        0.7, "The seasonal swing of beta, down from the peak that biting_rate fixes", RUN,
        path="season.amplitude")
    season_peak: Scalar = parameter(
        0.0, "When in the year transmission peaks", unit="years after 1 January", range="[-1, 1]",
        source=RUN, path="season.peak")

    feeding: Scalar = rate(DAYS / 3, "b: feeds of a mosquito", RUN, path="mosquito.feeding_rate")
    mosquito_death: Scalar = rate(
        DAYS / 14, "d: mosquito deaths", RUN, path="mosquito.death_rate", range="(0, inf)")
    incubation: Scalar = rate(
        DAYS / 10, "g: mosquitoes becoming infectious", RUN, path="mosquito.incubation_rate",
        range="(0, inf)")
    to_human: Scalar = share(0.23, "e_h: bites that infect a person", RUN, path="mosquito.to_human")
    to_mosquito: Scalar = share(
        0.5, "e_m: bites that infect a mosquito", RUN, path="mosquito.to_mosquito")

    birth_rate: Scalar = rate(1 / 50, "mu: births, and deaths", RUN)
    clinical_naive: Scalar = share(
        0.9, "p_S: infections of the non-immune that are clinical", TABLE, path="clinical.naive")
    clinical_immune: Scalar = share(
        0.2, "p_R: infections of the immune that are clinical", TABLE, path="clinical.immune")
    recovery_clinical: Scalar = rate(DAYS / 3, "nu_C: IC to IA", TABLE, path="recovery.clinical")
    recovery_patent: Scalar = rate(DAYS / 60, "nu_A: IA to IU", TABLE, path="recovery.patent")
    recovery_subpatent: Scalar = rate(DAYS / 100, "nu_U: IU to R", TABLE, path="recovery.subpatent")
    immunity_loss: Scalar = rate(0.5, "omega: loss of immunity", TABLE)
    infectivity_patent: Scalar = share(
        0.55, "rho_A: infectivity of IA against IC", TABLE, path="infectivity.patent")
    infectivity_subpatent: Scalar = share(
        0.17, "rho_U: infectivity of IU against IC", TABLE, path="infectivity.subpatent")

    imports_clinical: Scalar = rate(0.001, "mu_C: imports a head", TABLE, path="imports.clinical")
    imports_patent: Scalar = rate(0.001, "mu_A: imports a head", TABLE, path="imports.patent")
    imports_subpatent: Scalar = rate(0.001, "mu_U: imports a head", TABLE, path="imports.subpatent")

    scale_up_start: Scalar = date(
        2018.0, "When treatment, nets and screening begin to rise", RUN, path="scale_up.start")
    scale_up_duration: Scalar = parameter(
        1.0, "How long the scale-up takes", unit="years", source=RUN, path="scale_up.duration")
    nets_effect: Scalar = share(0.3, "zeta_ITN: infections a net averts", TABLE, path="nets.effect")
    nets_before: ByPatch = share(
        0.7, "kappa_ITN before the scale-up", TABLE, path="nets.baseline", by="patch")
    nets_after: ByPatch = share(
        0.9, "kappa_ITN after the scale-up", RUN, path="nets.coverage", by="patch")
    screening: ByPatch = share(
        0.9, "kappa_MSAT: imports screened after the scale-up", TABLE, path="screening.coverage",
        by="patch")
    detects_clinical: Scalar = share(
        0.99, "xi_C: screening's sensitivity", TABLE, path="screening.sensitivity.clinical")
    detects_patent: Scalar = share(
        0.87, "xi_A: screening's sensitivity", TABLE, path="screening.sensitivity.patent")
    detects_subpatent: Scalar = share(
        0.44, "xi_U: screening's sensitivity", TABLE, path="screening.sensitivity.subpatent")

    treatment_effect: Scalar = share(
        0.9, "tau over coverage: covered cases that are treated", RUN, path="treatment.effect")
    treatment_before: ByPatch = share(
        0.25, "Clinical cases covered before the scale-up", RUN, path="treatment.baseline",
        by="patch")
    treatment_after: ByPatch = share(
        0.7, "Clinical cases covered after the scale-up", RUN, path="treatment.coverage",
        by="patch")
    clearance_days: Scalar = days(
        14, "1 / nu_T: time to clear an infection", TABLE, path="treatment.clearance_days")
    protection_days: Scalar = days(
        30, "1 / nu_T + 1 / omega_D: how long a course protects the infected; the uninfected, who skip "
        "the clearance, have that much less", RUN, path="treatment.protection_days")
    prophylaxis_days: Scalar = days(
        None, "1 / omega_D: how long a course protects the uninfected, replacing protection_days",
        TABLE, path="treatment.prophylaxis_days")
    failure: Table = share(
        Table([2018, 2019, 2020], [0.05, 0.15, 0.30], hold=True), "f: treatments that fail",
        f"{RUN}, made continuous", path="treatment.failure", timed=True)
    primaquine_start: Scalar = date(2018.0, "When treatment gains primaquine", RUN, path="primaquine.start")
    primaquine_days: Scalar = days(
        7, "1 / nu_T with primaquine", RUN, path="primaquine.clearance_days")

    mda_coverage: ByPatch = share(
        0.8, "kappa_m: the share reached by one campaign, at the rate -ln(1 - coverage) / duration",
        "Tun et al. 2021", path="mda.coverage", by="patch", range="[0, 1)")
    mda_start: ByPatch = date(2018.75, "When the first campaign starts", RUN, path="mda.start", by="patch")
    mda_duration: ByPatch = parameter(
        0.25, "How long a campaign lasts", unit="years", range="(0, inf)",
        source="Tun et al. 2021", path="mda.duration", by="patch")
    mda_campaigns: ByPatch = parameter(
        1, "How many campaigns there are", unit="campaigns", range="[0, 100]",
        source="Tun et al. 2021", path="mda.campaigns", by="patch", whole=True)
    mda_interval: ByPatch = parameter(
        1.0, "From the start of one campaign to the next", unit="years", range="(0, inf)",
        path="mda.interval", by="patch")

    # None by default, since each start and end of a campaign adds a solver step.
    past_coverage: ByPatch = share(
        None, "The share reached by a campaign that is over, and that no plan changes or pays for",
        "the user's records", path="past_mda.coverage", by="patch", range="[0, 1)")
    past_start: ByPatch = date(
        None, "When it started; it lasted three months", "the user's records",
        path="past_mda.start", by="patch")
    past_campaigns: ByPatch = parameter(
        None, "How many there were, a year apart; 1 if not given", unit="campaigns",
        range="[0, 100]", source="the user's records", path="past_mda.campaigns", by="patch",
        whole=True)
    # fmt: on

    def constraints(self) -> dict[str, ArrayLike]:
        matrix = self.time_at_risk
        return {
            "patches is empty. Name at least one.": bool(self.patches),
            "treatment.protection_days includes the time to clear an infection, so it has to "
            "exceed treatment.clearance_days and primaquine.clearance_days.": (
                self.prophylaxis_days is not None
                or (self.protection_days > self.clearance_days)
                & (self.protection_days > self.primaquine_days)
            ),
            "Give both the matrix time_at_risk and coupling = 'time_at_risk', or neither.": (
                (matrix is None) == (self.coupling == "pooled")
            ),
            "A past campaign needs both past_mda.start and past_mda.coverage.": (
                (self.past_start is None) == (self.past_coverage is None)
                and (self.past_campaigns is None or self.past_start is not None)
            ),
            "Each row of time_at_risk holds the shares of one patch's nights, so it has to sum "
            "to 1, within 0.02.": matrix is None or abs(matrix.sum(1) - 1) <= 0.02 + 1e-12,
        }

    def initial(self) -> dict[str, ByPatch]:
        uninfected = self.population * (1 - self.initial_prevalence) / 2
        return {"S": uninfected, "R": uninfected, "IA": self.population * self.initial_prevalence}

    def schedules(self) -> dict[str, Schedule]:
        def drug(clearance: Scalar) -> Array:
            """Give nu_T and omega_D, the yearly rates of clearance and of losing protection."""
            prophylaxis = self.prophylaxis_days
            waning = self.protection_days - clearance if prophylaxis is None else prophylaxis
            return DAYS / jnp.stack([clearance, waning])

        # Quantities that switch together share a schedule: each switch costs a step.
        before = jnp.stack(
            [self.treatment_before, self.nets_before, jnp.zeros_like(self.screening)]
        )
        after = jnp.stack([self.treatment_after, self.nets_after, self.screening])
        return {
            "season": Season(self.season_amplitude, self.season_peak),
            "coverages": Ramp(self.scale_up_start, self.scale_up_duration, before, after),
            "drug": Step(
                self.primaquine_start, drug(self.clearance_days), drug(self.primaquine_days)
            ),
            "failure": self.failure,
            "mda": Pulse(
                self.mda_start,
                self.mda_duration,
                -jnp.log1p(-self.mda_coverage) / self.mda_duration,
                self.mda_campaigns,
                self.mda_interval,
                self.most("mda.campaigns"),
            ),
            **self._past_campaigns(),
        }

    def _past_campaigns(self) -> dict[str, Schedule]:
        if self.past_start is None:
            return {}
        dosing = -jnp.log1p(-self.past_coverage) / PAST_DURATION
        if self.past_campaigns is None:
            return {"past_mda": Pulse(self.past_start, PAST_DURATION, dosing)}
        count = self.past_campaigns
        most = self.most("past_mda.campaigns")
        return {"past_mda": Pulse(self.past_start, PAST_DURATION, dosing, count, most=most)}

    def contact_rate(self) -> ByPatch:
        """Compute beta, the contact rate, before season and nets.

        The authors divide by the chance that a mosquito survives incubation, and their biting
        rates go with that. So the usual form is scaled to agree with theirs at their rates.
        """
        bites = self.biting_rate / (1 + self.season_amplitude)
        infecting = self.feeding * self.to_human * self.to_mosquito * bites
        survival = self.incubation / (self.incubation + self.mosquito_death)
        factor = survival / _AUTHORS_SURVIVAL**2 if self.survival == "usual" else 1 / survival
        return infecting / (bites * self.to_human + self.mosquito_death) * factor

    def force_of_infection(self, y: Named, now: Named) -> ByPatch:
        """Compute Lambda, the force of infection. People under treatment still transmit."""
        beta = self.contact_rate() * (now.season * (1 - self.nets_effect * now.coverages[_NETS]))
        infectious = y.IC + y.T + self.infectivity_patent * y.IA + self.infectivity_subpatent * y.IU
        mixing = self.connectedness_scale * self.connectedness
        if self.time_at_risk is None:
            pooled = beta.mean() * infectious.sum() / y.population.sum()
            # Dividing last has XLA compute this once, and not again in each flow that uses it.
            mixed = (1 - mixing) * beta * infectious + mixing * pooled * y.population
            return mixed / y.population
        shares = self.time_at_risk / self.time_at_risk.sum(1, keepdims=True)
        nights = (1 - mixing) * jnp.eye(len(beta), dtype=beta.dtype) + mixing * shares
        present = (nights * y.population[:, None]).sum(0)
        risk = beta * (nights * infectious[:, None]).sum(0) / jnp.where(present > 0, present, 1)
        return (nights * risk[None]).sum(1)

    def flows(self, y: Named, now: Named) -> list[Flow]:
        force = self.force_of_infection(y, now)
        people = y.population
        treated = self.treatment_effect * now.coverages[_TREATMENT]
        screened = now.coverages[_SCREENING]
        clearing, waning = now.drug
        naive = self.clinical_naive
        immune = self.clinical_immune
        # Exits balance the imports before screening, so screening shrinks a patch slightly.
        imports = self.imports_clinical + self.imports_patent + self.imports_subpatent
        return [
            # Births, deaths and imports.
            Flow(None, "S", self.birth_rate * people),
            Flow(self.compartments, None, self.birth_rate + imports),
            Flow(
                None, "IC", self.imports_clinical * (1 - self.detects_clinical * screened) * people
            ),
            Flow(None, "IA", self.imports_patent * (1 - self.detects_patent * screened) * people),
            Flow(
                None,
                "IU",
                self.imports_subpatent * (1 - self.detects_subpatent * screened) * people,
            ),
            # Infection.
            Flow("S", "T", force * (naive * treated), ("clinical", "treated")),
            Flow("S", "IC", force * (naive * (1 - treated)), "clinical"),
            Flow("S", "IA", force * (1 - naive)),
            Flow(("R", "IU", "IA"), "T", force * (immune * treated), ("clinical", "treated")),
            Flow(("R", "IU", "IA"), "IC", force * (immune * (1 - treated)), "clinical"),
            Flow(("R", "IU"), "IA", force * (1 - immune)),
            # Recovery, and loss of immunity.
            Flow("IC", "IA", self.recovery_clinical),
            Flow("IA", "IU", self.recovery_patent),
            Flow("IU", "R", self.recovery_subpatent),
            Flow("R", "S", self.immunity_loss),
            Flow("RD", "SD", self.immunity_loss),
            # Treatment, and the protection that follows it.
            Flow("T", "IA", now.failure * clearing),
            Flow("T", "RD", (1 - now.failure) * clearing),
            Flow("SD", "S", waning),
            Flow("RD", "R", waning),
            # People are dosed again once their protection has waned, so doses exceed the coverage.
            *_dosing(now.mda, "doses"),
            *(() if self.past_start is None else _dosing(now.past_mda)),
            Flow(None, None, now.coverages[_NETS] * people / _PERSON_YEARS_A_NET, "nets"),
            # The model has no travellers but the infected ones.
            Flow(None, None, imports * screened * people, "tests"),
        ]

    def outputs(self, y: Named, now: Named) -> dict[str, ByPatch]:
        return {"prevalence": (y.IC + y.IA + y.IU + y.T) / y.population}

    def campaign(self) -> Campaign:
        counters = {"mda.coverage": "doses", "nets.coverage": "nets", "screening.coverage": "tests"}
        return Campaign(
            "mda.coverage", "mda.start", self.population * self.mda_campaigns, "cases", counters
        )

    def abilities(self) -> Abilities:
        return Abilities(
            transmission=Transmission("biting_rate"),
            infected=("IC", "IA", "IU", "T"),
            interventions=self._interventions,
            idle=self._idle,
        )

    def _interventions(self) -> list[Intervention]:
        changes_treatment = np.not_equal(self.treatment_after, self.treatment_before)
        changes_nets = np.not_equal(self.nets_after, self.nets_before)
        rise = np.array(self.screening) + sum([changes_treatment, changes_nets])
        interventions = [
            Intervention(
                "scale-up of treatment, nets and screening",
                rise,
                self.scale_up_start,
                self.scale_up_duration,
            ),
            Intervention(
                "MDA",
                self.mda_coverage,
                self.mda_start,
                self.mda_duration,
                count=self.mda_campaigns,
                every=self.mda_interval,
                needs=("mda.coverage",),
                terms=("mda.",),
            ),
        ]
        if self.past_start is not None:
            count = 1 if self.past_campaigns is None else self.past_campaigns
            interventions.append(
                Intervention("MDA", self.past_coverage, self.past_start, PAST_DURATION, count)
            )
        return interventions

    def _idle(self, varied: Collection[str], is_steady: bool) -> dict[str, str]:
        if self.prophylaxis_days is None and "treatment.prophylaxis_days" not in varied:
            return {}
        return {"treatment.protection_days": "treatment.prophylaxis_days takes its place"}

    def units(self) -> dict[str, str]:
        return {"prevalence": "proportion", **_HANDED_OUT}

    def outcomes(self) -> dict[str, Outcome]:
        window = self.window_start, self.window_end
        months = max(round(12 * (self.window_end - self.window_start)), 1)
        unit = f"clinical cases per 1,000 in {months} months"
        # The paper's level is for 12 or 13 months. A shorter window would meet it too easily.
        level = 1.0 if months in (12, 13) else None
        return {
            "incidence": Incidence(
                "clinical", *window, periods=months, unit=unit, elimination=level
            ),
            "cases": Total("clinical", *window, unit="clinical cases"),
            "prevalence": Level("prevalence", self.window_end, unit="proportion"),
            **{
                name: Total(
                    name, self.start, self.window_end, unit=unit, on_request=name != "doses"
                )
                for name, unit in _HANDED_OUT.items()
            },
        }
