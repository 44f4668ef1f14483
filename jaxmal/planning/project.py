"""Project each district with its campaigns and with a baseline, from paired draws."""

import dataclasses
import functools
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmal.batches.workers import worker_devices
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, SolveError, warn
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
_BELIEVED_REPORTING = 0.01, 1.1
#: In standard errors, how far the fit may miss a survey.
_LARGEST_MISS = 3.0


def _checked(model: Model) -> Programme:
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
    """The plan's rounds up to each district's last data, and those of `instead` from then on."""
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


def _with_nets_kept_up(district: Evidence, rounds: pd.DataFrame, model: Programme) -> Evidence:
    """Existing nets last until the first nets or spraying of either the plan or the baseline."""
    if model.existing_until is not None:
        return district
    own = rounds[rounds["district"] == district.name]
    until = min(own["date"][own["measure"].isin(["nets", "spraying"])], default=model.end)
    return dataclasses.replace(district, values={"existing_nets.until": until, **district.values})


def set_up(
    model: Programme, districts: Sequence[Evidence], tables: Sequence[pd.DataFrame], until: float
) -> tuple[Setup, list[Evidence]]:
    """What the districts share, and each district. `tables` hold the rounds that may be run."""
    rounds = pd.concat(tables)
    timeline = Timeline.of(districts, rounds["date"], until)
    model = model.set(timeline.values)
    setup = Setup(model, timeline, most_rounds(tables))
    return setup, [_with_nets_kept_up(district, rounds, model) for district in districts]


def _conflict(setup: Setup, district: Evidence, fit: DistrictFit) -> str:
    """Why the district's data cannot all be right, if that is so."""
    posterior, surveys = fit.mode.posterior, setup.timeline.prevalence
    seen, expected = posterior.data.seen, fit.mode.near.expected[surveys]
    errors = np.sqrt(np.maximum(seen.reference[surveys] * expected * (1 - expected), 1))
    miss = (abs(seen.value[surveys] - seen.reference[surveys] * expected) / errors).max()
    reporting = np.median(fit.drawn(REPORTING))
    is_unlikely = reporting < _BELIEVED_REPORTING[0] or reporting > _BELIEVED_REPORTING[1]
    if is_unlikely or (miss > _LARGEST_MISS and not district.counts.empty):
        other = "population" if district.surveys.empty else "survey"
        return (
            f"In {district.name}, the {other} and the counts cannot both be right: the counts would "
            f"be {reporting:.1%} of all fevers with a positive test. Check the population, the "
            "ages and date of any survey, and whether the cases were caught there."
        )
    if miss > _LARGEST_MISS:
        return f"In {district.name}, the model cannot reach the survey's prevalence. Check it."
    return ""


def _projected(
    setup: Setup, plan: pd.DataFrame, baseline: pd.DataFrame, seed: int, district: Evidence
) -> Projected | str:
    """Or why it cannot be."""
    if district.rows.empty:
        return "it has neither a survey nor counts"
    plan, baseline = (each[each["district"] == district.name] for each in (plan, baseline))
    # By name, so that a district's draws do not depend on the other districts.
    seed += zlib.crc32(name_key(district.name).encode())
    try:
        fit = fitted(setup, district, plan, seed)
        is_same = plan.to_numpy().tolist() == baseline.to_numpy().tolist()
        without = fit.readings(None if is_same else setup.model_of(district, baseline))
        if np.isnan(without).mean() > 0.1:
            return "its baseline cannot be solved"
        past = impacts(setup, district, plan, seed)
    except (InputError, SolveError) as error:
        return str(error).rstrip(".")
    conflict = _conflict(setup, district, fit)
    return summarised(setup.timeline, district, fit, without, past, conflict, seed)


def _compile_readings(setup: Setup, district: Evidence, plan: pd.DataFrame) -> None:
    """On one core, while another compiles the Jacobian. Any fault is met again where it can be told."""
    problem = posterior_of(setup, district, plan[plan["district"] == district.name]).problem
    predictor_of(problem).readings(problem.start[None])


def _warn_of(districts: Sequence[Evidence], results: Sequence[Projected | str]) -> None:
    messages, doubted = [], []
    for district, result in zip(districts, results, strict=True):
        if isinstance(result, str):
            messages.append(f"{district.name} has no projection, and is in no total: {result}.")
        else:
            messages += filter(None, [result.conflict])
            doubted += [district.name] * result.is_doubted
    if doubted:
        messages.append(
            f"The draws for {some(doubted)} could not be wholly corrected to the posterior, so "
            "those intervals are approximate."
        )
    for message in messages:
        warn(message, stacklevel=4)


def projection(
    model: Model,
    table: pd.DataFrame,
    campaigns: pd.DataFrame,
    until: object,
    data: pd.DataFrame | None,
    instead: pd.DataFrame,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    """As `jaxmal.project`, from tables."""
    model, end = _checked(model), calendar_time(until, "until")
    districts = evidence_of(model, table, data)
    names = [district.name for district in districts]
    plan = rounds_of(campaigns, names, "The campaigns").query("date < @end")
    later = rounds_of(instead, names, "The baseline").query("date < @end")
    baseline = baseline_of(plan, later, districts)
    setup, districts = set_up(model, districts, [plan, baseline], end)
    project_one = functools.partial(_projected, setup, plan, baseline, seed)
    results = []
    # A search keeps one core busy, so several districts run at once. Their matrices are small.
    with (
        threadpool_limits(1),
        progress_bar(len(districts), "districts", progress, is_logged=True) as report,
    ):
        pool = ThreadPoolExecutor(len(worker_devices(None)))
        try:
            pool.submit(_compile_readings, setup, districts[0], plan)
            for result in pool.map(project_one, districts):
                results.append(result)
                report(1)
        finally:
            pool.shutdown(cancel_futures=True)
    _warn_of(districts, results)
    return as_result(model, setup.timeline, districts, results, plan, seed)
