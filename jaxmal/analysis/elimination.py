"""From stochastic runs, the chance of elimination: by outcome, and through time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool
from scipy import stats

from jaxmal.analysis.summaries import by_patch
from jaxmal.core.derived import abilities_of, declared_outcome
from jaxmal.core.model import Model
from jaxmal.core.reproduction import R0
from jaxmal.core.schedules import SAME_TIME
from jaxmal.core.values import listed
from jaxmal.errors import InputError, suggest


def _chances(name: str, happened: Bool[np.ndarray, "replicates ..."]) -> dict[str, np.ndarray]:
    """Give the share of runs in which something happened, with Wilson's 95% interval."""
    count = len(happened)
    share = happened.mean(0)
    extra = stats.norm.ppf(0.975) ** 2 / count
    margin = np.sqrt(extra * share * (1 - share) + extra**2 / 4)
    lower, upper = np.clip((share + extra / 2 + np.stack([-margin, margin])) / (1 + extra), 0, 1)
    return {name: share, f"{name}_lower": lower, f"{name}_upper": upper}


def by_outcome(model: Model, runs: xr.Dataset) -> dict[str, xr.Variable]:
    """Estimate the chance that each outcome is below its level, and that it is so in all patches at once."""
    names = runs["outcome"].values.tolist()
    levels = np.array([declared_outcome(model, name).elimination for name in names], float)
    is_below = runs["outcome_value"].values < levels
    chances = _chances("elimination_probability", is_below)
    if len(model.patches) > 1:
        everywhere = np.full(len(names), np.nan)
        for group in map(model.outcome_names, model._outcomes()):
            if len(group) > 1 and set(group) <= set(names):
                columns = [names.index(name) for name in group]
                everywhere[columns] = is_below[:, columns].all(1).mean()
        chances["elimination_probability_everywhere"] = everywhere
    return {
        name: xr.Variable(
            "outcome", np.where(np.isnan(levels), np.nan, row), {"table": "elimination"}
        )
        for name, row in chances.items()
    }


def infected_compartments(model: Model, infected: str | Sequence[str]) -> list[str]:
    """Check `infected`; or else take those of the model's abilities, or of an outcome `R0`; or none."""
    for name in listed(infected):
        if name not in model.compartments:
            raise InputError(
                f"infected names '{name}', which is no compartment. {suggest(name, model.compartments)}"
            )
    of_r0 = (
        listed(outcome.infected) for outcome in model.outcomes().values() if isinstance(outcome, R0)
    )
    names = listed(infected) or abilities_of(model).infected or next(of_r0, [])
    return [name for name in names if name in model.compartments]


def _had_no_case(model: Model, runs: xr.Dataset) -> xr.DataArray:
    """Tell, at each time that is a year or more into the run, whether the year before had no case."""
    times = runs["time"].values
    so_far = by_patch(runs, runs.attrs["cases"]).cumsum("time")
    year_before = times - model._clock.year + SAME_TIME
    rows = np.searchsorted(times, year_before) - 1
    earlier = so_far.isel(time=np.maximum(rows, 0)).values
    is_known = xr.DataArray(rows >= 0, dims="time")
    return ((so_far - earlier == 0) & is_known).assign_attrs(known_from=int((rows < 0).sum()))


def through_time(model: Model, runs: xr.Dataset, infected: Sequence[str]) -> dict[str, xr.Variable]:
    """Estimate the chance that each patch is clear at each time, and that all are at once."""
    if infected:
        is_clear = xr.concat([by_patch(runs, name) for name in infected], "state").sum("state") == 0
        meaning = f"nobody is in {', '.join(infected)}"
    elif "cases" in runs.attrs:
        is_clear = _had_no_case(model, runs)
        meaning = f"the year before had no {runs.attrs['called']}"
    else:
        return {}
    is_known = np.arange(runs.sizes["time"]) >= is_clear.attrs.get("known_from", 0)
    attributes = {"table": "clear", "meaning": meaning}
    everywhere = is_clear.all("patch") if "patch" in is_clear.dims else is_clear
    variables = {
        name: xr.Variable("time", np.where(is_known, row, np.nan), attributes)
        for name, row in _chances("all_clear", everywhere.values).items()
    }
    if len(model.patches) > 1:
        shares = np.where(is_known[:, None], is_clear.values.mean(0), np.nan)
        variables["clear"] = xr.Variable(("time", "patch"), shares, attributes)
    return variables
