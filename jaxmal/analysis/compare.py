"""A scenario beside its baseline."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmal.analysis.arguments import Values
from jaxmal.analysis.decision import fitted_draws
from jaxmal.analysis.labels import provenance
from jaxmal.analysis.simulate import simulate
from jaxmal.analysis.summaries import by_patch
from jaxmal.analysis.timeline import cases_of
from jaxmal.analysis.trajectories import over_draws
from jaxmal.batches.points import listed_times
from jaxmal.core.derived import people_by_patch
from jaxmal.core.model import Model
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.entry import prepare
from jaxmal.engine.readouts import ByPatch
from jaxmal.engine.solve import saved_times, solve_surely
from jaxmal.errors import InputError, suggest, warn
from jaxmal.tracing.outline import outline


def _shared_times(baseline: Model, scenario: Model, times: Values | None) -> list[float]:
    """Choose the times at which both runs are saved; by default over all the time that they share."""
    if baseline._clock != scenario._clock:
        raise InputError("The two scenarios count time in other units, or from other origins.")
    later = max(baseline, scenario, key=lambda model: model.start)
    shared = list(saved_times(later, listed_times(later, times)))
    if times is None:
        end = min(baseline.end, scenario.end)
        shared = [*(time for time in shared if time < end - SAME_TIME), end]
    if len(shared) < 2:
        raise InputError(
            f"The baseline runs from {baseline.start:g} to {baseline.end:g}, and the scenario from "
            f"{scenario.start:g} to {scenario.end:g}. A comparison needs two or more times in both."
        )
    return shared


def _check_alike(baseline: Model, scenario: Model, counter: str) -> None:
    """Refuse models that differ in patches or lack `counter`, and warn if their people differ."""
    if set(baseline.patches) != set(scenario.patches):
        names = (", ".join(compared.patches) or "none" for compared in (baseline, scenario))
        raise InputError("The baseline's patches are {}, but the scenario's are {}.".format(*names))
    for role, model in (("baseline", baseline), ("scenario", scenario)):
        if counter not in (known := outline(model).counters):
            raise InputError(
                f"The {role} does not count {counter or 'anything'}. Name a counter of both, as "
                f"--series or series=. {suggest(counter, known)}"
            )
    people = [people_by_patch(compared).sum() for compared in (baseline, scenario)]
    if not np.isclose(people[0], people[1], rtol=0.01):
        warn(
            f"The baseline has {people[0]:,.0f} people and the scenario {people[1]:,.0f}, "
            "so their cases differ by that too.",
            stacklevel=3,
        )


def _drawn_cases(
    baseline: Model, scenario: Model, times: list[float], counter: str
) -> Float[np.ndarray, "2 draws patches"] | None:
    """Count the cases of both at each draw, if either is fitted. Draws of one fit are paired."""
    tables = [fitted_draws(model)[1:] for model in (baseline, scenario)]
    if all(table.empty for table in tables):
        return None
    fits = [model._study.fitted for model in (baseline, scenario)]
    if not (fits[0] and fits[1] and fits[0].draws == fits[1].draws):
        warn(
            "The baseline and the scenario do not come from one fit, so their uncertainties count as "
            "independent, and the interval is wide. Make the scenario by changing the fitted baseline.",
            stacklevel=3,
        )
        tables[1] = tables[1][::-1]
    count = min(len(table) for table in tables if not table.empty)
    readout = ByPatch((times[0], times[-1]), (counter,), ())
    totals = []
    for model, table in zip((baseline, scenario), tables, strict=True):
        if table.empty:
            counts = solve_surely(model, readout)[counter][None]
        elif drawn := over_draws(model, readout, table[:count]):
            counts = drawn[counter]
        else:
            return None
        in_patches = counts[:, 1].reshape(len(counts), -1)
        order = [model.patches.index(patch) for patch in scenario.patches] or [0]
        totals.append(np.broadcast_to(in_patches[:, order], (count, len(order))))
    return np.array(totals)


def _averted(cases: np.ndarray, drawn: np.ndarray | None) -> dict[str, np.ndarray]:
    """Work out what is averted from both runs' cases, with intervals from the same at each draw."""

    def effects(before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(before > 0, (before - after) / before, np.nan)
        return {"cases_averted": before - after, "share_averted": share}

    columns = {"baseline_cases": cases[0], "scenario_cases": cases[1], **effects(*cases)}
    if drawn is None:
        return columns
    for name, values in effects(*drawn).items():
        ends = pd.DataFrame(values).quantile([0.025, 0.975]).to_numpy()
        columns[f"{name}_lower"], columns[f"{name}_upper"] = ends.reshape(2, *values.shape[1:])
    return columns


def _in_patches(series: xr.DataArray, patches: np.ndarray) -> xr.DataArray:
    """Put a series in the order of `patches`, adding that dimension if it has none."""
    if "patch" in series.dims:
        return series.sel(patch=patches)
    return series.expand_dims(patch=patches, axis=1)


def _interventions_of_both(baseline: xr.Dataset, scenario: xr.Dataset) -> str:
    """List the scenario's interventions, and the spans that only the baseline has, as JSON."""
    in_baseline = json.loads(baseline.attrs["interventions"])
    in_scenario = json.loads(scenario.attrs["interventions"])
    dropped = {}
    for label, spans in in_baseline.items():
        if missing := [span for span in spans if span not in in_scenario.get(label, ())]:
            dropped[f"{label}, baseline only"] = missing
    return json.dumps(in_scenario | dropped)


def compare(
    baseline: Model, scenario: Model, times: Values | None = None, *, series: str | None = None
) -> xr.Dataset:
    """Count the cases that `scenario` averts in each place, against `baseline`.

    Args:
        baseline: What would happen otherwise.
        scenario: The plan, with the same patches.
        times: As in `simulate`. Cases are counted from the first to the last, by default over all
            the time that both runs cover.
        series: The counter to compare; by default that of the model's incidence.

    Returns:
        By patch, ``baseline_cases``, ``scenario_cases``, ``cases_averted`` and ``share_averted``;
        the last two are negative where the scenario adds cases. By run, time and patch, the
        ``cases`` since the time before, the ``population`` and any ``prevalence``. A fitted
        scenario adds ``cases_averted_lower`` and ``cases_averted_upper``, a 95% interval from the
        fit's draws, and the same for the share. The table ``"total"`` has all patches together.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> averted = jm.compare(model.set({"mda.coverage": 0}), model, times=[2018, 2020])
        >>> print(f"{averted['total.share_averted'].item():.0%}")
        18%
    """
    baseline, scenario = prepare(baseline), prepare(scenario)
    counted = cases_of(scenario, series)
    counter = counted.get("cases", "")
    _check_alike(baseline, scenario, counter)
    shared = _shared_times(baseline, scenario, times)
    runs = [simulate(model, shared, bands=False) for model in (baseline, scenario)]
    patches = np.array(scenario.patches or ["all"], dtype=object)

    def both(name: str) -> xr.DataArray:
        of_runs = [_in_patches(by_patch(run, name), patches) for run in runs]
        labels = xr.DataArray(np.array(["baseline", "scenario"], dtype=object), dims="run")
        return xr.concat(of_runs, labels).assign_attrs(table="series")

    result = xr.Dataset({"cases": both(counter), "population": both("population")})
    if all("prevalence" in run for run in runs):
        result["prevalence"] = both("prevalence")
    # The first row holds what was counted before the first time.
    result["cases"][:, 0] = 0
    cases = result["cases"].sum("time").values
    drawn = _drawn_cases(baseline, scenario, shared, counter)
    in_all = _averted(cases.sum(-1), None if drawn is None else drawn.sum(-1))
    for name, values in _averted(cases, drawn).items():
        units = "proportion" if name.startswith("share") else counted["called"]
        result[name] = "patch", values, {"units": units}
        result[f"total.{name}"] = (), in_all[name], {"units": units, "table": "total"}
    result = result.assign_coords(counted_from=shared[0], counted_to=shared[-1])
    return result.assign_attrs(
        provenance(scenario, "comparison", **counted),
        baseline=runs[0].attrs["scenario"],
        baseline_name=runs[0].attrs["scenario_name"],
        interventions=_interventions_of_both(*runs),
    )
