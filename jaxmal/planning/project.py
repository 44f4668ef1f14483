"""Project each district with its campaigns and with a baseline, from paired draws."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmal.batches.workers import worker_devices
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, SolveError, warn
from jaxmal.inference.problem import Problem
from jaxmal.inference.unknowns import REPORTING
from jaxmal.models.imperial_family import is_zero
from jaxmal.models.programme import SIZES, Programme
from jaxmal.names import name_key, some
from jaxmal.planning.campaigns import calendar_time, most_rounds, rounds_of
from jaxmal.planning.district_fit import DistrictFit, Setup, fitted, posterior_of, predictor_of
from jaxmal.planning.evidence import Evidence, evidence_of
from jaxmal.planning.impact import impacts
from jaxmal.planning.projected import Projected, as_result, summarised
from jaxmal.planning.timeline import Timeline
from jaxmal.progress import progress_bar

#: The shares of positive fevers that can be believed to be reported.
_LEAST_REPORTING, _MOST_REPORTING = 0.01, 1.1
#: In standard errors, how far the fit may miss a survey.
_LARGEST_MISS = 3.0
District = TypeVar("District")
Result = TypeVar("Result")


class Conflict(NamedTuple):
    """Why a district's data cannot all be right."""

    message: str
    #: Whether no values of the model give the survey's prevalence.
    is_out_of_reach: bool = False


def is_programme(model: Model) -> bool:
    return isinstance(model, Programme)


def checked_programme(model: Model) -> Programme:
    """Refuse any model but a `programme` with no rounds or weather of its own."""
    model = prepare(model)
    if not isinstance(model, Programme):
        raise InputError(
            f"A projection needs `programme`, or a scenario of it, and not {model.name}."
        )
    for path in SIZES.values():
        if not is_zero(model.get(path)):
            raise InputError(
                f"The scenario sets {path}. List every round among the campaigns instead."
            )
    if not is_zero(model.weather.values):
        raise InputError("The scenario sets weather, which a projection estimates. Leave it at 0.")
    return model


def baseline_of(
    plan: pd.DataFrame, instead: pd.DataFrame, districts: Sequence[Evidence]
) -> pd.DataFrame:
    """Join the plan's rounds up to each district's last data to those of `instead` from then on."""
    lasts = {district.name: district.last for district in districts}

    def is_past(rounds: pd.DataFrame) -> pd.Series:
        return rounds["date"] < rounds["district"].map(lasts).astype(float)

    past = plan[is_past(plan)]
    if len(instead[is_past(instead)].merge(past)) < is_past(instead).sum():
        warn(
            "The baseline has rounds before the last data that the campaigns lack. They were not "
            "used, since both share one past.",
            stacklevel=2,
        )
    return pd.concat([past, instead[~is_past(instead)]], ignore_index=True)


def _with_nets_kept_up(district: Evidence, rounds: pd.DataFrame, latest: float) -> Evidence:
    """Keep existing nets up until the district's first nets or spraying, or until `latest`."""
    is_first = (rounds["district"] == district.name) & rounds["measure"].isin(["nets", "spraying"])
    until = min([*rounds["date"][is_first], latest])
    return dataclasses.replace(district, values={"existing_nets.until": until, **district.values})


def set_up(
    model: Programme,
    districts: Sequence[Evidence],
    tables: Sequence[pd.DataFrame],
    until: float,
    plan_begins: float = np.inf,
    planned: Sequence[str] = (),
) -> tuple[Setup, list[Evidence]]:
    """Give what the districts share, and each district.

    `tables` hold the rounds that may be run. An allocation adds rounds of its own, of the `planned`
    measures, from `plan_begins`.
    """
    rounds = pd.concat(tables)
    timeline = Timeline.of(districts, rounds["date"], until)
    model = model.set(timeline.values)
    setup = Setup(model, timeline, most_rounds(tables), tuple(planned))
    if model.existing_until is not None:
        return setup, list(districts)
    latest = min(plan_begins, model.end)
    return setup, [_with_nets_kept_up(district, rounds, latest) for district in districts]


def seed_of(district: Evidence, seed: int) -> int:
    """Derive a seed from the district's name, so that its draws do not depend on the other districts."""
    return seed + zlib.crc32(name_key(district.name).encode())


def conflict_of(setup: Setup, district: Evidence, fit: DistrictFit) -> Conflict | None:
    """Say why the district's data cannot all be right, if that is so."""
    posterior = fit.mode.posterior
    surveys = setup.timeline.prevalence
    seen = posterior.data.observed
    expected = fit.mode.expansion.expected[surveys]
    errors = np.sqrt(np.maximum(seen.reference[surveys] * expected * (1 - expected), 1))
    miss = (abs(seen.value[surveys] - seen.reference[surveys] * expected) / errors).max()
    reporting = np.median(fit.drawn(REPORTING))
    is_unlikely = reporting < _LEAST_REPORTING or reporting > _MOST_REPORTING
    if is_unlikely or (miss > _LARGEST_MISS and not district.counts.empty):
        other = "population" if district.surveys.empty else "survey"
        return Conflict(
            f"In {district.name}, the {other} and the counts cannot both be right: the counts would "
            f"be {reporting:.1%} of all fevers with a positive test. Check the population, the "
            "ages and date of any survey, and whether the cases were caught there."
        )
    if miss > _LARGEST_MISS:
        message = f"In {district.name}, the model cannot reach the survey's prevalence. Check it."
        return Conflict(message, is_out_of_reach=True)
    return None


def _projected(
    setup: Setup, plan: pd.DataFrame, baseline: pd.DataFrame, seed: int, district: Evidence
) -> Projected | str:
    """Fit one district and run it with the plan and the baseline, or say why that cannot be done."""
    if district.rows.empty:
        return "it has neither a survey nor counts"
    plan = plan[plan["district"] == district.name]
    baseline = baseline[baseline["district"] == district.name]
    seed = seed_of(district, seed)
    try:
        fit = fitted(setup, district, plan, seed)
        is_same = plan.to_numpy().tolist() == baseline.to_numpy().tolist()
        without = fit.readings(None if is_same else setup.model_of(district, baseline))
        if np.isnan(without).mean() > 0.1:
            return "its baseline cannot be solved"
        past = impacts(setup, district, plan, seed)
    except (InputError, SolveError) as error:
        return str(error).rstrip(".")
    conflict = conflict_of(setup, district, fit)
    message = conflict.message if conflict else ""
    return summarised(setup.timeline, district, fit, without, past, message, seed)


def compile_readings(setup: Setup, district: Evidence, plan: pd.DataFrame) -> Problem:
    """Compile the kernel of the readings, on one core while another compiles the Jacobian.

    Any error here is met again in the district's own fit, which reports it.
    """
    problem = posterior_of(setup, district, plan[plan["district"] == district.name]).problem
    predictor_of(problem).readings(problem.start[None])
    return problem


def warn_of_doubts(districts: Sequence[str]) -> None:
    if districts:
        warn(
            f"The draws for {some(districts)} could not be wholly corrected to the posterior, so "
            "those intervals are approximate."
        )


def _warn_of(districts: Sequence[Evidence], results: Sequence[Projected | str]) -> None:
    doubted = []
    for district, result in zip(districts, results, strict=True):
        if isinstance(result, str):
            warn(f"{district.name} has no projection, and is in no total: {result}.")
            continue
        if result.conflict:
            warn(result.conflict)
        if result.is_doubted:
            doubted.append(district.name)
    warn_of_doubts(doubted)


def for_each_district(
    work: Callable[[District], Result],
    districts: Sequence[District],
    unit: str,
    progress: bool | None,
    meanwhile: Callable[[], object] | None = None,
) -> list[Result]:
    """Do `work` on several districts at once, since each keeps one core busy. `meanwhile` goes first."""
    results = []
    with (
        # Their matrices are small.
        threadpool_limits(1),
        progress_bar(len(districts), unit, progress, is_logged=True) as report,
    ):
        pool = ThreadPoolExecutor(len(worker_devices(None)))
        try:
            if meanwhile:
                pool.submit(meanwhile)
            for result in pool.map(work, districts):
                results.append(result)
                report(1)
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def projection(
    model: Model,
    table: pd.DataFrame,
    campaigns: pd.DataFrame,
    until: object,
    data: pd.DataFrame | None,
    baseline_campaigns: pd.DataFrame,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    """Make the projection of `jaxmal.project`, once its files are read."""
    model = checked_programme(model)
    end = calendar_time(until, "until")
    districts = evidence_of(model, table, data)
    names = [district.name for district in districts]
    plan = rounds_of(campaigns, names, "The campaigns").query("date < @end")
    later = rounds_of(baseline_campaigns, names, "The baseline").query("date < @end")
    baseline = baseline_of(plan, later, districts)
    setup, districts = set_up(model, districts, [plan, baseline], end)
    project_one = functools.partial(_projected, setup, plan, baseline, seed)
    compiling = functools.partial(compile_readings, setup, districts[0], plan)
    results = for_each_district(project_one, districts, "districts", progress, compiling)
    _warn_of(districts, results)
    rounds = {"campaigns": plan, "baseline_campaigns": later}
    return as_result(model, setup.timeline, districts, results, rounds, seed)
