"""Appraise options by projections: each district is fitted to its data, and run on under each option."""

import dataclasses
import datetime
import logging
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.core.model import Model
from jaxmal.dates import add_days, add_months, iso_dates, to_days, to_years
from jaxmal.errors import InputError, SolveError, warn
from jaxmal.inference.unknowns import REPORTING
from jaxmal.planning.appraisal import (
    BURDENS,
    Appraisal,
    Drawn,
    Shortlist,
    Totals,
    first_alike,
    measure_costs,
)
from jaxmal.planning.campaigns import COLUMNS, calendar_time, rounds_of
from jaxmal.planning.district_fit import DistrictFit, fitted
from jaxmal.planning.evidence import Evidence, evidence_of
from jaxmal.planning.knapsack import Choice
from jaxmal.planning.option_rounds import PEAK_MONTHS, Season, delivery_of
from jaxmal.planning.option_runs import Horizon, OptionRuns, season_of
from jaxmal.planning.options import Menu
from jaxmal.planning.project import (
    Conflict,
    checked_programme,
    compile_readings,
    conflict_of,
    for_each_district,
    seed_of,
    set_up,
    warn_of_doubts,
)
from jaxmal.planning.projected import paired_ranks

#: How many of a district's draws its options are run at, and how often each is paired with other districts'.
_DRAWS = 96
_PAIRINGS = 8
_READ = (*BURDENS.values(), "positive_fevers")
_HALF_A_MONTH = 1 / 24


class Inputs(NamedTuple):
    """What a plan is made from, beside the model and the options."""

    districts: pd.DataFrame
    campaigns: pd.DataFrame
    data: pd.DataFrame | None
    #: When the plan begins, as a date or a decimal year; or None.
    start: object
    pcr: bool
    seed: int


class _Appraised(NamedTuple):
    fit: DistrictFit
    runs: OptionRuns
    #: At the most likely values. An option that is not offered is NaN.
    readings: Float[np.ndarray, "options readings"]
    conflict: Conflict | None


def _first_free_month(districts: list[Evidence], listed: pd.DataFrame) -> float:
    """Find the first month after all data and campaigns. With no dated data, they end this year."""
    ends = [district.counts["end"].max() for district in districts]
    surveys = [district.surveys["end"].max() for district in districts]
    last_days = [add_days(to_days(np.array(end)), -1) for end in ends if not math.isnan(end)]
    last_days += [to_days(np.array(time)) for time in surveys if not math.isnan(time)]
    if not last_days:
        last_days = [np.array(f"{datetime.date.today().year}-12-31", "M8[D]")]
    last_days += [to_days(np.array(time)) for time in listed["date"]]
    return float(to_years(add_months(np.array(max(last_days)), 1)))


def _with_surveys_dated(district: Evidence, begin: float) -> Evidence:
    """Date any undated survey half a month before the plan begins."""
    time = begin - _HALF_A_MONTH
    return dataclasses.replace(district, rows=district.rows.fillna({"start": time, "end": time}))


def _likeness(district: Evidence, listed: pd.DataFrame) -> Hashable:
    """Give a key that is equal for districts that differ only in how many people they have."""
    if not district.counts.empty or not district.values["population"] > 0:
        return district.name
    values = tuple(item for item in district.values.items() if item[0] != "population")
    rounds = tuple(listed.drop(columns="district").itertuples(index=False, name=None))
    return values, district.rows.to_numpy().tobytes(), district.resistance_range, rounds


def _last_year(runs: OptionRuns, fit: DistrictFit) -> dict[str, float]:
    """Set the last year of counts beside the fitted model's, and beside all its clinical cases."""
    counts = runs.district.counts
    counts = counts[counts["start"] > counts["end"].max() - 1.01]
    timeline = runs.horizon.setup.timeline
    reported = fit.mode.expansion.expected
    clinical = reported[timeline.cases] / _most_likely(fit, REPORTING)
    months = np.clip(timeline.edges, counts[["start"]].to_numpy(), counts[["end"]].to_numpy())
    share_of_each_month = np.diff(months).sum(0) / np.diff(timeline.edges)
    return {
        "reported_last_year": counts["count"].sum(),
        "modelled_reported_last_year": reported[timeline.rows_of(counts)].sum(),
        "modelled_clinical_last_year": clinical @ share_of_each_month,
    }


def _most_likely(fit: DistrictFit, name: str) -> float:
    unknowns = fit.mode.posterior.problem.unknowns
    values = dict(zip(unknowns.names, unknowns.natural(fit.mode.point), strict=True))
    return float(values.get(name, np.nan))


def _fitted_facts(runs: OptionRuns, fit: DistrictFit) -> dict[str, float]:
    """Give the plan's columns that come from a district's fit."""
    facts = {
        "eir": _most_likely(fit, "eir"),
        "peak_month": round(12 * runs.season.peak_start) % 12 + 1,
        "peak_share": runs.season.peak_share,
    }
    if not runs.season.is_marked:
        facts["peak_month"] = np.nan
    if not runs.district.counts.empty:
        facts |= {"reporting": _most_likely(fit, REPORTING), **_last_year(runs, fit)}
    return facts


def _input_facts(district: Evidence) -> dict[str, float]:
    """Give the plan's columns that repeat a district's inputs."""
    surveys = district.surveys
    facts = {"population": district.values["population"]}
    if not surveys.empty:
        facts["prevalence"] = surveys["count"].sum() / surveys["tested"].sum()
    return facts | {k: v for k, v in district.values.items() if k != "existing_nets.until"}


class ProjectedAppraiser:
    """The `Appraiser` for the model `programme`. It fits each district, and projects each option."""

    def __init__(self, model: Model, inputs: Inputs, menu: Menu, progress: bool | None) -> None:
        model = checked_programme(model)
        deliveries = {measure.name: delivery_of(measure) for measure in menu.measures}
        districts = evidence_of(model, inputs.districts, inputs.data, may_be_undated=True)
        self.districts = [district.name for district in districts]
        self.tolerance = model.solver_tolerance
        listed = rounds_of(inputs.campaigns, self.districts, "The campaigns")
        begin = self._begin(inputs.start, districts, listed)
        end = begin + menu.years
        listed = listed[listed["date"] < end]
        districts = [_with_surveys_dated(district, begin) for district in districts]
        planned = [delivery.measure for delivery in deliveries.values()]
        setup, self._evidence = set_up(model, districts, [listed], end, begin, planned)
        timeline = setup.timeline.until_last_data(inputs.pcr)
        readout = Totals(begin, menu.priced_counters, _READ, months=12)
        setup = dataclasses.replace(setup, timeline=timeline)
        self._horizon = Horizon(setup, begin, menu.years, tuple(deliveries.values()), readout)
        self._packages = [[deliveries[m.name] for m in option.measures] for option in menu.options]
        self._listed = [listed[listed["district"] == name] for name in self.districts]
        # Districts that differ only in their people are run once, as the first of them, and scaled.
        self._firsts = first_alike(list(map(_likeness, self._evidence, self._listed)))
        people = np.array([district.values["population"] for district in districts], float)
        self._scales = np.ones(len(people))
        np.divide(people, people[self._firsts], self._scales, where=people[self._firsts] > 0)
        self._has_undated_surveys = "survey_date" not in inputs.districts
        self._menu = menu
        self._seed = inputs.seed
        self._progress = progress
        #: By each index in `_firsts`: that district's appraisal, or the reason that it is left out.
        self._appraised: dict[int, _Appraised | str] = {}

    @staticmethod
    def _begin(start: object, districts: list[Evidence], listed: pd.DataFrame) -> float:
        """Check the date on which the plan begins, or choose the first month after the data and campaigns."""
        if start is None:
            begin = _first_free_month(districts, listed)
            date = iso_dates([begin])[0]
            if date < datetime.date.today().isoformat():
                logging.getLogger("jaxmal").info(
                    f"The plan begins on {date}, just after the data. That is past: for a later "
                    "date, give --start."
                )
            return begin
        begin = calendar_time(start, "start")
        last = pd.concat([district.rows["end"] for district in districts]).max()
        if begin < last - 1 / 730:
            raise InputError(
                f"start is {iso_dates([begin])[0]}, but the data go on until {iso_dates([last])[0]}. "
                "A plan has to begin after them."
            )
        return begin

    def _withheld(self, listed: pd.DataFrame, season: Season) -> set[str]:
        """Name the measures that a district is not offered: SMC in a long season, or a second vaccine."""
        withheld = set()
        if season.peak_share < self._menu.smc_season:
            withheld.add("smc")
        vaccines = listed[listed["measure"] == "vaccine"]
        if len(vaccines) and vaccines["coverage"].iloc[-1] > 0:
            withheld.add("vaccine")
        return withheld

    def _appraise(self, index: int) -> _Appraised | str:
        """Fit one district and run the options that it is offered, or say why it is left out."""
        district = self._evidence[index]
        listed = self._listed[index]
        horizon = self._horizon
        if district.rows.empty:
            return "it has neither a survey nor counts"
        try:
            fit = fitted(horizon.setup, district, listed, seed_of(district, self._seed))
            problem = fit.mode.posterior.problem
            season = season_of(horizon, district, listed, problem, fit.mode.point)
        except (InputError, SolveError) as error:
            return str(error).rstrip(".")
        conflict = conflict_of(horizon.setup, district, fit)
        if conflict and conflict.is_out_of_reach:
            return "the model cannot reach its survey's prevalence"
        withheld = self._withheld(listed, season)
        if "smc" in withheld:
            horizon = horizon.without_smc
        is_offered = np.array(
            [
                all(delivery.measure not in withheld for delivery in package)
                for package in self._packages
            ]
        )
        runs = OptionRuns(horizon, district, listed, problem, season)
        packages = [self._packages[option] for option in np.flatnonzero(is_offered)]
        (offered,) = runs.readings(fit.mode.point[None], packages)
        if np.isnan(offered).any():
            return "a run could not be solved within tolerance"
        readings = np.full((len(is_offered), offered.shape[1]), np.nan)
        readings[is_offered] = offered
        return _Appraised(fit, runs, readings, conflict)

    def _compile(self) -> None:
        """Compile the later kernels on one core, while another compiles the first fit's Jacobian."""
        district = self._evidence[0]
        listed = self._listed[0]
        problem = compile_readings(self._horizon.setup, district, listed)
        season_of(self._horizon, district, listed, problem, problem.start)

    def _status(self, index: int) -> str:
        result = self._appraised[self._firsts[index]]
        if not isinstance(result, str):
            return "ok"
        if self._evidence[index].rows.empty:
            return "missing"
        return "unreachable" if "cannot reach" in result else "failed"

    def appraisal(self) -> Appraisal:
        firsts = np.unique(self._firsts).tolist()
        results = for_each_district(self._appraise, firsts, "fits", self._progress, self._compile)
        self._appraised = dict(zip(firsts, results, strict=True))
        readout = self._horizon.readout
        size = len(readout.burdens) + readout.months + len(readout.handed_out)
        readings = np.full((len(self.districts), len(self._packages), size), np.nan)
        facts = [_input_facts(district) for district in self._evidence]
        doubted = []
        for index, name in enumerate(self.districts):
            result = self._appraised[self._firsts[index]]
            if isinstance(result, str):
                warn(f"{name} is left out of the plan: {result}.")
                continue
            if result.conflict:
                warn(result.conflict.message)
            if result.fit.draws.doubts:
                doubted.append(name)
            readings[index] = result.readings[:, :size] * self._scales[index]
            facts[index] |= _fitted_facts(result.runs, result.fit)
        warn_of_doubts(doubted)
        burdens, _, handed_out = readout.split(readings)
        averted = burdens[:, :1] - burdens
        table = pd.DataFrame(facts, self.districts)
        reporting = table.get("reporting")
        listed = pd.concat(self._listed)
        reported_averted = None
        if reporting is not None:
            reported_averted = averted[..., -1] * reporting.to_numpy()[:, None]
        return Appraisal(
            districts=np.array(self.districts, object),
            status=np.array([self._status(index) for index in range(len(table))], object),
            measure_costs=measure_costs(self._menu, handed_out - handed_out[:, :1]),
            burdens_averted=averted[..., : len(BURDENS)],
            at_stake=burdens[:, 0, 0],
            facts=table,
            reported_averted=reported_averted,
            listed=listed.assign(date=iso_dates(listed["date"])),
            start=str(iso_dates([self._horizon.begin])[0]),
        )

    def _drawn(
        self, first: int, shortlist: Shortlist
    ) -> Float[np.ndarray, "draws options burdens"]:
        """Run the options shortlisted for district `first`, or for any that is scaled from it."""
        averted = np.full((_DRAWS, len(self._packages), len(BURDENS)), np.nan)
        result = self._appraised[first]
        options = np.setdiff1d(shortlist[self._firsts == first], [-1, 0])
        if isinstance(result, str):
            return averted
        averted[:, 0] = 0
        if options.size:
            packages = [self._packages[option] for option in (0, *options)]
            readings = result.runs.readings(result.fit.draws.points[:_DRAWS], packages)
            burdens = readings[..., : len(BURDENS)]
            is_solved = ~np.isnan(burdens).any((1, 2))
            if is_solved.mean() >= 0.9:
                burdens = burdens[np.resize(np.flatnonzero(is_solved), _DRAWS)]
                averted[:, options] = burdens[:, :1] - burdens[:, 1:]
        return averted

    def draws(self, shortlist: Shortlist) -> Drawn:
        firsts = list(self._appraised)
        results = for_each_district(
            lambda first: self._drawn(first, shortlist), firsts, "intervals", self._progress
        )
        by_first = dict(zip(firsts, results, strict=True))
        ranks = paired_ranks(len(shortlist), _PAIRINGS * _DRAWS, self._seed) // _PAIRINGS
        drawn = np.empty((_PAIRINGS * _DRAWS, *shortlist.shape, len(BURDENS)))
        for index, options in enumerate(shortlist):
            averted = by_first[self._firsts[index]][:, options] * self._scales[index]
            averted[:, options < 0] = np.nan
            by_effect = np.nansum(averted[..., 0], axis=1).argsort(kind="stable")
            drawn[:, index] = averted[by_effect[ranks[index]]]
        return drawn

    def assumptions(self) -> list[str]:
        sentences = [
            f"The plan begins on {iso_dates([self._horizon.begin])[0]}. With nothing new, nets in "
            "use are lost and worn from then on, and listed campaigns take place as they are.",
            "Nets go out at the start, and vaccines from then on. Homes are sprayed a month before "
            f"the peak of cases. SMC covers the {PEAK_MONTHS} months of the peak, and is offered only "
            f"where those hold {self._menu.smc_season:.0%} of a year's cases or more.",
            "Estimates are at each district's most likely values. Intervals and firmness come from "
            f"{_DRAWS} draws of its transmission, season, weather and effects in the field.",
            "The effects of nets and spraying are fitted to trials and programmes in East Africa. "
            "Those of SMC, vaccines and DDT were never tested against the field, nor were deaths.",
        ]
        if self._has_undated_surveys:
            sentences.append(
                "The surveys have no date, so they are taken to be just before the plan."
            )
        return sentences

    def rounds(self, choice: Choice) -> pd.DataFrame:
        horizon = self._horizon
        rows = []
        for name, first, option in zip(self.districts, self._firsts, choice, strict=True):
            result = self._appraised[first]
            for delivery in self._packages[option]:
                assert not isinstance(result, str)
                dates = iso_dates(delivery.dates(result.runs.season, horizon.begin, horizon.years))
                details = delivery.measure, delivery.product, delivery.coverage
                rows += [(name, date, *details) for date in dates]
        return pd.DataFrame(rows, columns=list(COLUMNS))
