"""Imperial College's deterministic model, with nets and spraying, as the R package ICDMM solves it.

Griffin et al. 2010 (doi:10.1371/journal.pmed.1000324) and 2014 (doi:10.1038/ncomms4136).
Mosquitoes are counted per person: M in all, of which Ev are incubating and Iv infectious.
"""

import itertools
import math
from collections.abc import Collection
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmal.core.abilities import Abilities, Equilibrium, Stiff
from jaxmal.core.as_data import as_data
from jaxmal.core.copies import replaced
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Arrays, Flow, Lag, Named, once
from jaxmal.core.interventions import Intervention
from jaxmal.core.schedules import SAME_TIME, Pulse, Schedule, Steady, Step
from jaxmal.core.values import is_traced
from jaxmal.models import burden, larvae
from jaxmal.models.griffin_equilibrium import steady_state
from jaxmal.models.griffin_people import INFECTED, LONGEST_LAG_DAYS, States
from jaxmal.models.griffin_strata import DAYS, Strata
from jaxmal.models.imperial_family import is_zero
from jaxmal.models.imperial_values import SHORTEST_NETS, SHORTEST_SPRAYING, ImperialValues
from jaxmal.models.kinds import Scalar
from jaxmal.models.vector_control import (
    HAS_BEGUN,
    SINCE_FIRST,
    SINCE_LATEST,
    ByGroup,
    Effect,
    Feeding,
    Rounds,
    feeding_cycle,
    net_table,
    nets_at,
)

_MEASURES = ("nets", "spraying", "smc")
_CYCLE_DAYS = 28
#: Runs of up to 4 years share a kernel, as do those of up to 8, and so on. Each spare round costs steps.
_YEARS_OF_A_KERNEL = 4
#: Assumed: how long after the rain's peak infections have theirs, in years.
_AFTER_THE_RAIN = 1 / 12
#: The value of `Rounds` before the first.
_NOT_BEGUN = np.zeros(3)
#: The rows and the columns of `_net_types`.
_NEW, _EXISTING = range(2)
_KILLS, _REPELS, _HALF_LIFE = range(3)
_MOSQUITO_PATHS = (
    "mu0",
    "tau",
    "tau1",
    "tau2",
    "Q0",
    "beta",
    "dEL",
    "dLL",
    "dPL",
    "muEL",
    "muLL",
    "muPL",
    "gammaL",
)


class Imperial(ImperialValues):
    """Griffin's people, also grouped by what protects them. Nobody changes group.

    IB is held as it was `dE` days ago, since it acts only after that delay.
    """

    name = "imperial"
    _before_format_3: ClassVar = {"nets.whole_table": False}

    # Strata.

    def _coverages(self) -> dict[str, Scalar]:
        coverages = self.nets_coverage, self.spraying_coverage, self.existing_coverage
        named = zip(("net", "spray", "old_net"), coverages, strict=True)
        return {name: coverage for name, coverage in named if coverage is not None}

    def _has(self, product: str) -> Bool[np.ndarray, " groups"]:
        """Say which groups have `product`."""
        return np.array([product in label.split("+") for label in self.axes()["group"]])

    def axes(self) -> dict[str, tuple[str, ...]]:
        products = list(self._coverages())
        mixes = (itertools.combinations(products, size) for size in range(len(products) + 1))
        labels = ("+".join(mix) or "none" for mix in itertools.chain(*mixes))
        return super().axes() | {"group": tuple(labels)}

    def group_shares(self) -> ByGroup:
        """Compute c, the share in each group. People get each product whatever else they have."""
        chances = (
            jnp.where(self._has(product), coverage, 1 - coverage)
            for product, coverage in self._coverages().items()
        )
        return math.prod(chances, start=jnp.ones(self.shape[2]))

    def cohorts(self) -> Float[Array, "classes groups"]:
        return self.exposure()[1][:, None] * self.group_shares()[None]

    @property
    def band_days(self) -> Float[np.ndarray, " ages"]:
        return self.bands.lower_days

    def constraints(self) -> dict[str, ArrayLike]:
        rules = super().constraints()
        rules |= {
            "nets.pbo and nets.pyrrole are shares of the new nets, so they add up to 1 or less.": (
                self.pbo + self.pyrrole <= 1 + 1e-12
            ),
            "PBO and pyrrole nets are known by the resistance that they meet. Set resistance.": (
                self.resistance is not None or self.pbo + self.pyrrole == 0
            ),
        }
        for measure in _MEASURES:
            coverage = self._coverage(measure)
            start = self._start(measure)
            rule = f"{measure}.start cannot be before start, {self.start:g}, which has no measures."
            if measure == "nets":
                rule += " For nets already in use, set existing_nets.coverage."
            rules[rule] = coverage is None or (coverage == 0) | (start >= as_data(self.start))
        return rules

    # Nets, spraying and chemoprevention.

    def _coverage(self, measure: str) -> Scalar | None:
        """Return a measure's coverage, or None if it has been pruned."""
        return getattr(self, f"{measure}_coverage")

    def _start(self, measure: str) -> Scalar:
        return getattr(self, f"{measure}_start")

    def _most_rounds(self, days_apart: float) -> int:
        """Count the rounds that fit in the run, once its length is rounded up."""
        spans = math.ceil((self.end - self.start - SAME_TIME) / _YEARS_OF_A_KERNEL)
        return math.ceil(spans * _YEARS_OF_A_KERNEL * DAYS / days_apart - SAME_TIME)

    def _rounds(self, measure: str) -> Rounds:
        """Schedule the campaigns of nets or of spraying."""
        most = self._most_rounds(SHORTEST_NETS if measure == "nets" else SHORTEST_SPRAYING)
        start = self._not_before_the_run(self._start(measure))
        interval = getattr(self, f"{measure}_interval")
        return Rounds(start, interval / DAYS, dict(self._ceilings).get(measure, most), self.end)

    def _net_types(self) -> Float[Array, "2 3"]:
        """Give dN0, rN0 and the half-life, of the new nets and of the existing ones."""
        if self.resistance is None:
            return jnp.array([[self.net_kills, self.net_repels, self.net_half_life]] * 2)
        plain, pbo, pyrrole = nets_at(self.resistance, net_table(self.whole_net_table))
        return jnp.stack(
            [plain + self.pbo * (pbo - plain) + self.pyrrole * (pyrrole - plain), plain]
        )

    def _feeding(
        self,
        types: Float[Array, "2 3"],
        nets: Array | np.ndarray = _NOT_BEGUN,
        spraying: Array | np.ndarray = _NOT_BEGUN,
    ) -> Feeding:
        """Compute how mosquitoes feed, from `_net_types` and the values of the `Rounds`."""

        def worn(net: Array, years: ArrayLike, users: ByGroup) -> Effect:
            left = jnp.exp(-np.log(2) * DAYS / net[_HALF_LIFE] * years)
            repels = self.worn_net_repels + (net[_REPELS] - self.worn_net_repels) * left
            return Effect(users * repels, users * (net[_KILLS] * left))

        has_new = self._has("net") * nets[HAS_BEGUN]
        net = worn(types[_NEW], nets[SINCE_LATEST], has_new)
        if self.existing_coverage is not None:
            existing = worn(
                types[_EXISTING],
                self.existing_age + nets[SINCE_FIRST],
                self._has("old_net") * (1 - has_new),
            )
            net = net.plus(existing)
        left = spraying[HAS_BEGUN] * jnp.exp(
            -np.log(2) * DAYS / self.spray_half_life * spraying[SINCE_LATEST]
        )
        left = self._has("spray") * left
        spray = Effect(self.spray_repels * left, self.resting_indoors * self.spray_kills * left)
        return feeding_cycle(self, self.group_shares(), net, spray)

    def feeding(self, now: Named) -> Feeding:
        return self._feeding(now.net_types, now.net_rounds, now.spraying_rounds)

    def _smc_schedules(self) -> dict[str, Schedule]:
        """Schedule SMC: its coverage, and a pulse that is 1 during each year's cycles."""
        if self.smc_coverage is None:
            return {"smc_coverage": Steady(0.0), "smc_season": Steady(0.0)}
        length = self.smc_cycles * _CYCLE_DAYS / DAYS
        season = self._season()
        opens = self.smc_opens
        if opens is None and season is not None:
            # The guard keeps the derivative finite where the yearly harmonic is absent.
            peak = jnp.arctan2(season.sines[0], season.cosines[0] + 1e-12) / (2 * jnp.pi)
            opens = peak + _AFTER_THE_RAIN - length / 2
        start = self._not_before_the_run(self.smc_start)
        years = self._most_rounds(DAYS)
        if opens is None:
            coverage: Schedule = Steady(self.smc_coverage)
        else:
            # The season that is under way at the start counts from then.
            coverage = Step(start, 0.0, self.smc_coverage)
            years = years + 1
            start = opens + jnp.floor(start - opens)
        return {"smc_coverage": coverage, "smc_season": Pulse(start, length, 1.0, years)}

    def _handed_out(self, t: Scalar) -> Arrays:
        """Count the nets given out and the people sprayed before `t`."""

        def people(measure: str) -> Scalar:
            coverage = self._coverage(measure)
            rounds = self._rounds(measure).held_before(t)
            return self.population * (0.0 if coverage is None else coverage) * rounds

        return {"nets": people("nets") / self.people_per_net, "sprayed": people("spraying")}

    # The start.

    def first_bites(self) -> Strata:
        biting = self._feeding(self._net_types()).biting
        relative = biting / (self.group_shares() * biting).sum()
        return self.eir / DAYS * self.relative_biting() * relative[None, None]

    def _force_on_mosquitoes(self, y: States, feeding: Feeding) -> Scalar:
        """Compute the daily force of infection on mosquitoes, times the number of people."""
        return (feeding.surviving * self.infectivity(y).sum((0, 1))).sum() / self.mean_biting()

    def first_force(self, state: Arrays) -> Scalar:
        return self._force_on_mosquitoes(state, self._feeding(self._net_types()))

    def _steady_mosquitoes(self, state: Arrays) -> tuple[Arrays, Scalar]:
        """Return the mosquitoes' states, and the carrying capacity K0."""
        death, biting, _ = self._feeding(self._net_types())
        force = self.first_force(state)
        infectious = self.mean_biting() * self.eir / DAYS / (self.group_shares() * biting).sum()
        infected = infectious * jnp.exp(death * self.incubation_days)
        states, capacity = larvae.steady_larvae(self, infected * (force + death) / force, death)
        return states | {"Ev": infected - infectious, "Iv": infectious}, capacity

    def initial(self) -> Arrays:
        state = steady_state(self)
        return self._first_people(state) | self._steady_mosquitoes(state)[0]

    def is_steady_until(self, time: float) -> bool:
        """Say whether a run is sure to stay at its equilibrium until `time`."""
        ends = [
            self._start(measure)
            for measure in _MEASURES
            if not is_zero(self._coverage(measure))
            or (measure == "nets" and self.existing_coverage is not None)
        ]
        if self._season() is not None or is_traced(ends):
            return False
        return bool(min(ends, default=time) >= time)

    # Through time.

    def schedules(self) -> dict[str, Schedule]:
        has_nets = self.nets_coverage is not None or self.existing_coverage is not None
        season = self._season()
        no_rounds = Steady(_NOT_BEGUN)
        return {
            "net_types": Steady(self._net_types()),
            "net_rounds": self._rounds("nets") if has_nets else no_rounds,
            "spraying_rounds": no_rounds
            if self.spraying_coverage is None
            else self._rounds("spraying"),
            **self._smc_schedules(),
            "capacity": Steady(self._steady_mosquitoes(steady_state(self))[1]),
            "rain": Steady(1.0) if season is None else larvae.Rain(season),
        }

    def lags(self, y: Named, now: Named) -> dict[str, Lag]:  # type: ignore[override]
        feeding = self.feeding(now)
        longest = LONGEST_LAG_DAYS / DAYS
        force = self._force_on_mosquitoes(y, feeding) / self.population
        outliving = (y.M - y.Ev - y.Iv) * jnp.exp(-feeding.death * self.incubation_days)
        whole_delay = self.gametocyte_days + self.incubation_days
        return {
            "biting": Lag(
                feeding.biting * y.Iv / self.mean_biting(), self.latent_days / DAYS, longest
            ),
            "force": Lag(force, self.gametocyte_days / DAYS, longest),
            "incubated_force": Lag(force, whole_delay / DAYS, 2 * longest),
            "outliving": Lag(outliving, self.incubation_days / DAYS, longest),
        }

    def flows(self, y: Named, now: Named) -> list[Flow]:
        bites = once(now.biting)[None, None] * self.relative_biting()
        eligible = self.bands.overlap(self.smc_from, self.smc_to, self.death_rate)
        dosed = now.smc_coverage * now.smc_season * eligible
        unprotected = self.by_age(once(1 - self.smc_effect * dosed))
        death = self.feeding(now).death
        force = once(bites * self.infection_chance(y.IB) * unprotected)
        clinical = self.clinical_chance(y.ICA + y.ICM)
        incubated = now.incubated_force * now.outliving
        capacity = now.capacity * jnp.maximum(now.rain, larvae.DRIEST)
        by_age = self.population * self.bands.shares(self.death_rate)
        return [
            *self.people_flows(y, bites, force, clinical, self.treated),
            *self.maternal_flows(y),
            *burden.burden_flows(self, y, force, clinical, self.treated),
            *larvae.larval_flows(self, y, capacity, death),
            Flow(None, "Ev", DAYS * (now.force * (y.M - y.Ev - y.Iv) - incubated)),
            Flow(None, "Iv", DAYS * incubated),
            Flow(("Ev", "Iv"), None, DAYS * death),
            Flow(None, None, DAYS / _CYCLE_DAYS * dosed * by_age, "doses"),
        ]

    def abilities(self) -> Abilities:
        fastest = larvae.FASTEST if self._season() is None else larvae.FASTEST_WHEN_DRY
        return Abilities(
            equilibrium=Equilibrium(
                self.equilibrium, self.equilibrium_prevalence, self.is_steady_until
            ),
            infected=INFECTED,
            interventions=self._interventions,
            idle=self._idle,
            handed_out=self._handed_out,
            stiff=Stiff(larvae.STATES, DAYS * fastest),
            pruned=self._pruned,
        )

    def _pruned(self, varied: Collection[str]) -> Self:
        """Drop the groups and rounds of unused measures, so that runs are quicker."""
        if type(self) is not Imperial:
            return self
        unused = {
            f"{measure}_coverage": None
            for measure in _MEASURES
            if f"{measure}.coverage" not in varied and is_zero(self._coverage(measure))
        }
        ceilings = dict(self._ceilings)
        for measure, path in (("nets", "net_interval"), ("spraying", "spray_interval")):
            if path not in varied:
                ceilings[measure] = self._most_rounds(self.get(path))
        return replaced(self, **unused, _ceilings=tuple(ceilings.items()))

    # What is read.

    def outputs(self, y: Named, now: Named) -> Arrays:
        biting = (self.group_shares() * self.feeding(now).biting).sum()
        return self._prevalences(y) | {"EIR": DAYS * biting * y.Iv / self.mean_biting()}

    def units(self) -> dict[str, str]:
        return dict.fromkeys((*larvae.STATES, "Ev", "Iv"), "per person") | super().units()

    def _interventions(self) -> list[Intervention]:
        def rounds(label: str, measure: str, *terms: str) -> Intervention:
            coverage = self._coverage(measure)
            start = self._start(measure)
            every = float(getattr(self, f"{measure}_interval", DAYS)) / DAYS
            count = 1 if measure == "smc" else math.ceil((self.end - float(start)) / every)
            return Intervention(
                label,
                not is_zero(coverage),
                start,
                duration=0,
                count=count,
                every=every,
                needs=(f"{measure}.coverage",),
                terms=terms,
            )

        nets: tuple[str, ...] = ("nets.pbo", "nets.pyrrole", "net_interval")
        if self.existing_coverage is None:
            nets += ("nets.start", "resistance", "dN0", "rN0", "rNmin", "net_half_life")
        return [
            rounds("net campaign", "nets", *nets),
            rounds("spraying", "spraying", "spray", "dS0", "rS0", "chi"),
            rounds("chemoprevention", "smc", "smc."),
        ]

    def _idle(self, varied: Collection[str], is_steady: bool) -> dict[str, str]:
        reasons = {}
        moves = any(p.startswith((*_MEASURES, "season.", "existing_nets.")) for p in varied)
        if self.resistance is not None or "resistance" in varied:
            reasons = dict.fromkeys(("dN0", "rN0", "net_half_life"), "resistance takes its place")
        # A survey can be read from a run, so a steady state is no sign that all is still.
        is_still = self.is_steady_until(self.end)
        if is_still and not moves and self.existing_coverage is None:
            prefix = "eir is given, so it shapes only the mosquitoes, "
            reasons |= dict.fromkeys(
                _MOSQUITO_PATHS, prefix + "and a run's response to measures or a season"
            )
        return reasons

    def campaign(self) -> Campaign:
        counters = {
            "nets.coverage": "nets",
            "spraying.coverage": "sprayed",
            "smc.coverage": "doses",
        }
        return Campaign("nets.coverage", "nets.start", self.population, "cases", counters)
