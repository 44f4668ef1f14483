"""Malaria across the Mpumalanga-Maputo border (Silal et al. 2015, PLoS ONE 10:e0144990).

Symbols are those of the paper's supplement. A year is 52 weeks.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmal.core.abilities import Abilities
from jaxmal.core.declarations import setting
from jaxmal.core.equations import Campaign
from jaxmal.core.flows import Flow, Lag, Named, add_up
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Outcome, Total
from jaxmal.core.paths import match_label
from jaxmal.core.schedules import Pulse, Schedule, Steady, Step
from jaxmal.core.table import Table
from jaxmal.models import border_movement as movement
from jaxmal.models.kinds import ASSUMED, ByPatch, Scalar, date, days, number, rate, share, weeks

TABLE = "Silal et al. 2015, supplement Table 2"
TEXT = "Silal et al. 2015, supplement"
WEEKS = 52.0

PATCHES = ("thaba_chweu", "mbombela", "umjindi", "nkomazi", "bushbuckridge", "maputo")
GROUPS = ("resident", "returned", "visitor")
#: B is the blood stage before it is infectious, and I after. T will be treated, and U will not.
BASE = ("S", "BT", "IT", "BU", "IU")
#: Those who were dosed in MDA, or after screening at the border.
DOSED = ("Smda", "Bmda", "Imda", "Sfsat", "Bfsat", "Ifsat")
#: Those who were infected again within an MDA cycle.
REINFECTED = ("BTmda", "ITmda", "BUmda", "IUmda")
BETA_INTERVALS = (
    (0.244, 0.425),
    (2.056, 2.3),
    (0.7, 0.91),
    (1.31, 1.35),
    (7.903, 8.705),
    (93.327, 96.671),
)
#: Mid-month values with a mean of 1, high from September to May, peaking in October, January and May.
SEASON = Table(
    (np.arange(12) + 0.5) / 12,
    [1.7, 1.35, 1.15, 1.1, 1.3, 0.55, 0.3, 0.35, 0.8, 1.25, 1.0, 1.15],
    yearly=True,
)


class Mpumalanga(Model):
    """Patches on two sides of a border, each with residents, returned travellers and visitors."""

    name = "mpumalanga"

    # fmt: off
    start: float = setting(1990.0, "When the run starts, in decimal years")
    end: float = setting(2018.0, "When a simulation ends")
    patches: tuple[str, ...] = setting(PATCHES, "The places that people live in")
    solver_steps_per_year: int = setting(
        72, "Fixed steps a year to try first", path="solver.steps_per_year", range="[2, 1e5]")
    foreign: tuple[str, ...] = setting(("maputo",), "The patches across the border")
    interventions: bool = setting(
        True, "Keep the ten compartments of MDA and screening; a run is faster without them")
    movement_rule: str = setting(
        "balanced", "Flows that keep each patch's size, or the paper's equal rates per head",
        path="movement.rule", choices=("balanced", "printed"))
    movement_scale: str = setting(
        "printed", "Whether the paper's weights divide each time between moves, or it is the mean "
        "person's", path="movement.scale", choices=("printed", "per_person"))
    window_start: float = setting(2013.0, "When outcomes begin to count", path="window.start")
    window_end: float = setting(2018.0, "When outcomes are read", path="window.end")

    population: ByPatch = number(
        [98_387, 588_794, 69_577, 390_610, 541_248, 1_205_709], "N: people at the start",
        "the censuses of 2011, and of 2007 for Maputo, at second hand", unit="people",
        range="(0, inf)", by="patch")
    latitude: ByPatch = number(
        [-25.065, -25.330, -25.749, -25.502, -24.557, -25.5], "y: a patch's centre",
        "approximate", unit="degrees", range="[-90, 90]", by="patch")
    longitude: ByPatch = number(
        [30.572, 31.128, 31.001, 31.730, 31.525, 32.333], "x: a patch's centre",
        "approximate", unit="degrees", range="[-180, 180]", by="patch")
    initial_prevalence: ByPatch = share(0.01, "Residents in IU at the start", ASSUMED, by="patch")
    beta: ByPatch = rate(
        [0.334, 2.178, 0.805, 1.330, 8.304, 94.999], "beta: the contact rate", TABLE, by="patch",
        interval=dict(zip(PATCHES, BETA_INTERVALS, strict=True)))
    season: Table = number(SEASON, "seas: the factor on beta", ASSUMED, by="patch", timed=True)
    birth_rate: Scalar = rate(0.0105, "mu: births, and deaths", TABLE)
    mosquito_weeks: Scalar = weeks(
        4, "The lag of prevalence in lambda", TEXT, path="delay.mosquito_weeks", range="[0, 6]")
    liver_days: Scalar = days(
        7, "sigma_1: the liver stage", TABLE, path="delay.liver_days", range="[0, 14]", interval=(5, 10))
    blood_weeks: Scalar = weeks(2, "sigma_2: until infectious", TABLE, interval=(1.8, 2.2))
    recovery_weeks: Scalar = weeks(26, "delta: until natural recovery", TABLE, interval=(24, 28))
    drug_days: Scalar = days(6, "r: the drug's action", TABLE, path="treatment.drug_days", interval=(4, 8))
    seeking_weeks: Scalar = weeks(
        0.5, "tau: until treatment is sought", TABLE, path="treatment.seeking_weeks", range="[0, inf)")
    treated_local: Scalar = share(0.95, "p: locals' infections treated", TABLE, path="treatment.local")
    treated_abroad: Scalar = share(
        None, "Locals' infections treated across the border, in place of p", ASSUMED, path="treatment.abroad")
    treated_before: Scalar = share(
        0.5655, "pf_1: visitors' infections treated, before the change", TABLE,
        path="treatment.visitors_before", interval=(0.5652, 0.5658))
    treated_after: Scalar = share(
        0.55, "pf_2: after the change", TABLE, path="treatment.visitors_after", interval=(0.5494, 0.5506))

    change: Scalar = date(2005.25, "When v and pf change", TABLE, path="movement.change")
    local_weeks: Scalar = weeks(
        48.603, "k: between moves on one side", TABLE, path="movement.local_weeks", interval=(45.787, 51.328))
    outbound_weeks: Scalar = weeks(765.19, "z: between trips abroad", TABLE, path="movement.outbound_weeks")
    inbound_before: Scalar = weeks(
        1258.828, "v_1: between foreigners' trips, before the change", TABLE,
        path="movement.inbound_weeks_before", interval=(1256.407, 1261.249))
    inbound_after: Scalar = weeks(
        319.042, "v_2: after the change", TABLE, path="movement.inbound_weeks_after",
        interval=(315.333, 322.796))
    border_factor: Scalar = number(1, "A factor on border crossings", TEXT, path="movement.border_factor")
    trip_weeks: Scalar = weeks(1, "A trip, under the balanced rule", ASSUMED, path="movement.trip_weeks")
    returned_weeks: Scalar = weeks(
        2, "alpha: until the returned are residents", TABLE, path="movement.returned_weeks",
        interval=(1.75, 2.25))
    local_power: Scalar = number(
        2.613, "lwgt: how distance deters local moves", TABLE, path="movement.local_power",
        interval=(2.607, 2.618))
    border_power: Scalar = number(
        8.385, "fwgt: how it deters crossings", TABLE, path="movement.border_power", interval=(8.232, 8.537))
    travel: Float[Array, "patches patches"] = number(
        None, "Relative numbers of trips from a row's patch to a column's, in place of the distance "
        "weights; with the printed scale, relative rates a head",
        "the user's survey", path="movement.travel", by=("patch", "patch"))

    spraying: Table = share(
        [0.6, 0.6, 0.6, 0.6, 0.6, 0.78], "vccov: homes sprayed", ASSUMED, path="spraying.coverage",
        by="patch", timed=True)
    spraying_effect: Scalar = share(
        0.9, "vef: its effectiveness", TABLE, path="spraying.effect", interval=(0.897, 0.903))
    spraying_change: Scalar = date(2013.0, "When spraying is changed", ASSUMED, path="spraying.change")
    spraying_extra: ByPatch = share(
        0, "vcadd: a further cut in contact from then", TEXT, path="spraying.extra", by="patch")
    spraying_withdrawn: ByPatch = share(
        0, "The share of spraying that stops then", TEXT, path="spraying.withdrawn", by="patch")

    mda_coverage: ByPatch = share(
        0, "mcov: people reached by a round; the paper tries 0.8", TEXT, path="mda.coverage",
        range="[0, 1)", by="patch")
    mda_start: Scalar = date(2013.0, "When the first round starts", ASSUMED, path="mda.start")
    mda_weeks: Scalar = weeks(8, "mdur: a round", TABLE, path="mda.round_weeks")
    mda_rounds: Scalar = number(3, "Rounds in a row", TEXT, path="mda.rounds", range="[0, 100]", whole=True)
    mda_protection_weeks: Scalar = weeks(8, "pro_MDA: time as dosed", TABLE, path="mda.protection_weeks")
    mda_protection: Scalar = share(0.5, "Infections averted meanwhile", ASSUMED, path="mda.protection")

    screening: Scalar = share(
        0, "mscov: infected people caught entering the home side; the paper tries 0.7", TEXT,
        path="screening.coverage")
    screening_outbound: Scalar = share(0, "The same on leaving it", ASSUMED, path="screening.outbound")
    screening_start: Scalar = date(2013.0, "When screening starts", ASSUMED, path="screening.start")
    screening_weeks: Scalar = weeks(
        52, "Weeks of screening in each year", TEXT, path="screening.weeks", range="[0, 52]")
    screening_opens: Scalar = number(
        None, "When in each year they begin; on the day of screening.start if not given", ASSUMED,
        path="screening.opens", unit="years after 1 January", range="[0, 1]")
    screening_years: Scalar = number(
        5, "Years of screening", ASSUMED, path="screening.years", range="[0, 100]", whole=True)
    screening_protection_weeks: Scalar = weeks(
        8, "pro_FSAT: time protected", TABLE, path="screening.protection_weeks")
    # fmt: on

    @property
    def compartments(self) -> tuple[str, ...]:  # type: ignore[override]
        return BASE + DOSED + REINFECTED if self.interventions else BASE

    @property
    def is_foreign(self) -> Bool[np.ndarray, " patches"]:
        named = [match_label(name, self.patches, "foreign") for name in self.foreign]
        return np.isin(np.arange(len(self.patches)), named)

    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"patch": self.patches, "group": GROUPS}

    def constraints(self) -> dict[str, ArrayLike]:
        dosing = self.mda_coverage.sum() + self.screening + self.screening_outbound
        return {
            "foreign has to leave at least one patch on the home side.": not self.is_foreign.all(),
            "MDA and screening need the setting interventions = true.": self.interventions
            or dosing == 0,
        }

    def initial(self) -> dict[str, Array]:
        residents = self.population[:, None] * np.array([[1.0, 0, 0]])
        infected = self.initial_prevalence[:, None]
        return {"S": residents * (1 - infected), "IU": residents * infected}

    def _closeness(self, power: Scalar) -> movement.Matrix:
        """Weight each pair of patches by the user's trips, or else by a power of their distance."""
        if self.travel is not None:
            return self.travel
        return (1 + movement.distances(self.latitude, self.longitude)) ** -power

    def _weights(self) -> tuple[movement.Matrix, movement.Matrix]:
        """Weight local moves and crossings. Each weight is a rate a head, times its weeks between moves."""
        people = self.population
        is_foreign = self.is_foreign
        local = movement.local_weights(self._closeness(self.local_power), is_foreign)
        local = movement.balanced(local, people) if self.movement_rule == "balanced" else local
        across = self._closeness(self.border_power)
        if self.movement_scale == "printed":
            return local, movement.border_weights(across, is_foreign)
        if self.travel is not None:
            trips = self.travel * ~np.eye(len(people), dtype=bool)
            both_ways = trips + trips.T if self.movement_rule == "balanced" else trips
            local = both_ways / people[:, None]
            across = trips / people[:, None]
        same_side = is_foreign[:, None] == is_foreign
        return (
            movement.per_person(local * same_side, people, is_foreign),
            movement.per_person(across * ~same_side, people, is_foreign),
        )

    def _movement(self) -> dict[str, Schedule]:
        """Schedule each kind of move: its rate from each patch, and the shares of where it leads."""
        is_balanced = self.movement_rule == "balanced"
        is_foreign = self.is_foreign
        local, weights = self._weights()
        local = WEEKS / self.local_weeks * local
        weights = WEEKS * weights

        def crossings(inbound_weeks: Scalar) -> tuple[Array, Array]:
            out = weights / jnp.where(is_foreign, inbound_weeks, self.outbound_weeks)[:, None]
            # Visitors go home as often as they came, or else after a trip, to where they came from.
            back = out.T
            returning = self.border_factor * out.sum(0)
            if is_balanced:
                back = movement.shares(back * self.population[None])
                returning = back.sum(1) * WEEKS / self.trip_weeks
            rates = jnp.stack([self.border_factor * out.sum(1), returning])
            return rates, jnp.stack([movement.route(out), movement.route(back)])

        rates_before, _ = crossings(self.inbound_before)
        rates_after, routes = crossings(self.inbound_after)
        movers = np.array([[1.0, 1.0, 0.0 if is_balanced else 1.0]])
        return {
            "moving": Steady(local.sum(1, keepdims=True) * movers),
            "moving_to": Steady(movement.route(local)),
            "crossing": Step(self.change, rates_before, rates_after),
            # All rates from a patch change by one factor, so where they lead does not.
            "crossing_to": Steady(routes),
        }

    def schedules(self) -> dict[str, Schedule]:
        def by_group(visitors: Scalar) -> Array:
            local = self.treated_local
            if self.treated_abroad is not None:
                local = jnp.where(self.is_foreign[:, None], self.treated_abroad, local)
            return jnp.where(np.array([[False, False, True]]), visitors, local)

        changed = jnp.stack([self.spraying_extra, self.spraying_withdrawn])
        always = {
            **self._movement(),
            "season": self.season,
            "spraying": self.spraying,
            "spraying_change": Step(self.spraying_change, jnp.zeros_like(changed), changed),
            "treated": Step(
                self.change, by_group(self.treated_before), by_group(self.treated_after)
            ),
        }
        if not self.interventions:
            return always
        length = self.mda_weeks / WEEKS
        return always | {
            "mda": Pulse(
                self.mda_start, self.mda_rounds * length, -jnp.log1p(-self.mda_coverage) / length
            ),
            **self._screening(),
        }

    def _screening(self) -> dict[str, Schedule]:
        """Schedule the share caught at the border, and the part of each year when screening is open."""
        caught = jnp.where(self.is_foreign, self.screening, self.screening_outbound)
        start = self.screening_start
        years = self.screening_years
        most = self.most("screening.years")
        length = self.screening_weeks / WEEKS
        opens = self.screening_opens
        if opens is None:
            return {"caught": Pulse(start, length, caught, years, 1.0, most), "open": Steady(1.0)}
        # The season that is under way at the start counts from then.
        seasons = Pulse(opens + jnp.floor(start - opens), length, 1.0, most + 1)
        return {"caught": Pulse(start, years, caught), "open": seasons}

    def _total(self, y: Named, prefixes: str) -> Float[Array, "patches groups"]:
        """Sum the compartments whose names begin with one of the letters in `prefixes`."""
        return add_up(y[name] for name in self.compartments if name[0] in prefixes)

    def lags(self, y: Named) -> dict[str, Lag]:
        infectious = self._total(y, "I").sum(1) / y.population.sum(1)
        return {
            "infectious": Lag(
                infectious, (self.mosquito_weeks + self.liver_days / 7) / WEEKS, 8 / WEEKS
            )
        }

    def _infection(self, force: ByPatch, treated: Array, suffix: str) -> list[Flow]:
        """List the flows of infection and recovery, for the undosed (no suffix) or within an MDA cycle."""
        s, bt, it, bu, iu = (name + suffix for name in BASE)
        # A returned traveller who is infected at home is a resident's case.
        home = {"group": np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 1]])}
        return [
            Flow(s, bt, force[:, None] * treated, "local", home),
            Flow(s, bu, force[:, None] * (1 - treated), "local", home),
            Flow(bt, it, WEEKS / self.blood_weeks),
            Flow(bu, iu, WEEKS / self.blood_weeks),
            Flow((bt, it), s, WEEKS / (self.drug_days / 7 + self.seeking_weeks), "treated"),
            Flow(iu, s, WEEKS / self.recovery_weeks),
        ]

    def _dosing(self, now: Named) -> list[Flow]:
        """List the flows into MDA, of cure among the dosed, and out of their protection."""
        flows = [
            Flow("S", "Smda", now.mda, "doses"),
            Flow(("BT", "BU"), "Bmda", now.mda, "doses"),
            Flow(("IT", "IU"), "Imda", now.mda, "doses"),
        ]
        for suffix in ("mda", "fsat"):
            flows.append(Flow(f"B{suffix}", f"I{suffix}", WEEKS / self.blood_weeks))
            flows.append(
                Flow((f"B{suffix}", f"I{suffix}"), f"S{suffix}", 7 * WEEKS / self.drug_days)
            )
        flows += [Flow(f"{name}mda", name, WEEKS / self.mda_protection_weeks) for name in BASE]
        return [*flows, Flow("Sfsat", "S", WEEKS / self.screening_protection_weeks)]

    def _moves(self, now: Named) -> list[Flow]:
        """List the flows between patches and groups: on one side of the border, and then across it."""
        settling = WEEKS / self.returned_weeks
        flows = []
        for name in self.compartments:
            flows.append(Flow(name, name, now.moving, route={"patch": now.moving_to}))
            flows.append(Flow(name, name, settling, across={"group": ("returned", "resident")}))
        return flows + self._crossings(now)

    def _crossings(self, now: Named) -> list[Flow]:
        """List the flows across the border, out and back. Screening catches a share of the infected."""
        flows = []
        untreated = [name for name in self.compartments if name not in (*DOSED, "S")]
        for way, groups in enumerate((("resident", "visitor"), ("visitor", "returned"))):
            crossing = now.crossing[way]
            caught = now.caught * now.open if self.interventions else 0.0
            route = {"patch": now.crossing_to[way]}
            across = {"group": groups}
            missed = crossing * (1 - caught)
            found = crossing * caught
            for name in self.compartments:
                if name in untreated:
                    flows.append(Flow(name, name, missed, "imported", route, across))
                else:
                    flows.append(Flow(name, name, crossing, route=route, across=across))
            if self.interventions:
                for stage in ("B", "I"):
                    sources = [name for name in untreated if name.startswith(stage)]
                    flows.append(Flow(sources, f"{stage}fsat", found, route=route, across=across))
        return flows

    def flows(self, y: Named, now: Named) -> list[Flow]:
        extra, withdrawn = now.spraying_change
        contact = (
            self.beta * (1 - self.spraying_effect * now.spraying * (1 - withdrawn)) * (1 - extra)
        )
        force = contact * now.season * now.infectious
        births = (
            self.birth_rate * y.population.sum(1, keepdims=True) * np.array([[True, False, False]])
        )
        flows = [Flow(None, "S", births), Flow(self.compartments, None, self.birth_rate)]
        flows += self._infection(force, now.treated, "") + self._moves(now)
        if self.interventions:
            flows += self._infection(force * (1 - self.mda_protection), now.treated, "mda")
            flows += self._dosing(now)
            # The share caught stands for the share tested, so tests that miss would add to these.
            crossing = (now.crossing.T * y.population[:, ::2]).sum(1)
            flows.append(Flow(None, None, crossing * now.caught * now.open, "tests"))
        sprayed = now.spraying * (1 - withdrawn) * y.population.sum(1)
        return [*flows, Flow(None, None, sprayed, "sprayed")]

    def outputs(self, y: Named, now: Named) -> dict[str, Array]:
        return {"prevalence": self._total(y, "BI") / jnp.where(y.population > 0, y.population, 1)}

    def units(self) -> dict[str, str]:
        return {"prevalence": "proportion", **self._counts()}

    def abilities(self) -> Abilities:
        return Abilities(
            infected=[name for name in self.compartments if name[0] in "BI"],
            interventions=self._interventions,
            idle=self._idle,
        )

    def _interventions(self) -> list[Intervention]:
        changed = np.add(self.spraying_extra, self.spraying_withdrawn)
        screened = np.add(self.screening, self.screening_outbound)
        dosing = np.multiply(self.mda_rounds, self.mda_weeks) / WEEKS
        return [
            Intervention(
                "change in spraying",
                changed,
                self.spraying_change,
                needs=("spraying.extra", "spraying.withdrawn"),
                terms=("spraying.change",),
            ),
            Intervention(
                "screening at the border",
                screened,
                self.screening_start,
                self.screening_years,
                needs=("screening.coverage", "screening.outbound"),
                terms=("screening.",),
            ),
            Intervention(
                "MDA",
                self.mda_coverage,
                self.mda_start,
                dosing,
                needs=("mda.coverage",),
                terms=("mda.",),
            ),
        ]

    def _idle(self, varied: Collection[str], is_steady: bool) -> dict[str, str]:
        reasons = {}
        if self.movement_rule == "printed":
            reasons["movement.trip_weeks"] = "it needs movement.rule = 'balanced'"
        if self.travel is not None:
            powers = "movement.local_power", "movement.border_power"
            reasons |= dict.fromkeys(powers, "movement.travel takes the place of distances")
        return reasons

    def _counts(self) -> dict[str, str]:
        """Name the counters of what is handed out. Homes are taken to be sprayed once a year."""
        dosing = {"doses": "doses", "tests": "tests"} if self.interventions else {}
        return dosing | {"sprayed": "people sprayed"}

    def campaign(self) -> Campaign:
        counters = {
            "mda.coverage": "doses",
            "screening.coverage": "tests",
            "screening.outbound": "tests",
        }
        return Campaign(
            "mda.coverage", "mda.start", self.population * self.mda_rounds, "local", counters
        )

    def outcomes(self) -> dict[str, Outcome]:
        window = self.window_start, self.window_end
        yearly = "local infections per 1,000 a year"
        return {
            "incidence": Incidence("local", *window, yearly=True, unit=yearly, elimination=1.0),
            "local": Total("local", *window, unit="infections"),
            "imported": Total("imported", *window, unit="infections"),
            "treated": Total("treated", *window, unit="treated cases"),
            **{
                name: Total(name, *window, unit=unit, on_request=name != "doses")
                for name, unit in self._counts().items()
            },
        }
