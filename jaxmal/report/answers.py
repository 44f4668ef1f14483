"""A result in a sentence or two, for the end of its command."""

import numpy as np
import xarray as xr

from jaxmal.analysis.compare import headline
from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.summaries import by_patch
from jaxmal.analysis.wording import amount, period, subject, target, words
from jaxmal.batches.store import LARGE
from jaxmal.report.allocation import allocation_answer
from jaxmal.report.fit import fit_answer
from jaxmal.report.forecast import forecast_answer
from jaxmal.report.projection import projection_answer


def _span(values: xr.DataArray | np.ndarray) -> str:
    low, high = amount(np.nanmin(values)), amount(np.nanmax(values))
    return low if low == high else f"from {low} to {high}"


def _share(count: int, total: int, things: str) -> str:
    if count == total > 1:
        return f"both {things}" if total == 2 else f"all {total:,} {things}"
    return f"{count:,} of {total:,} {things}"


def _compartments(result: xr.Dataset) -> str:
    people = [name for name, data in result.data_vars.items() if data.attrs.get("role") == "people"]
    names = people[:-1]
    listed = ", ".join(f"{amount(result[name].sum())} in {name}" for name in names[:8])
    return f"{listed}, ..." if len(names) > 8 else listed


def _trajectory(result: xr.Dataset) -> str:
    if "point" in result.dims:
        points = result.sizes["point"]
        return f"{_share(points - result.attrs['failed'], points, 'runs').capitalize()} are solved."
    times = result["time"].values
    if "cases" not in result.attrs or len(times) < 2:
        return f"At the end there are {_compartments(result.isel(time=-1))}."
    counts = by_patch(result, result.attrs["cases"])
    text = f"{period(result)} there are {amount(counts[1:].sum())} {result.attrs['called']}."
    year_before = np.flatnonzero(np.isclose(times[-1] - times, clock_of(result).year, rtol=0.01))
    if not year_before.size:
        return text
    yearly = 1000 * counts[year_before[0] + 1 :].sum("time") / by_patch(result, "population")[-1]
    text += f" The last year has {_span(yearly)} per 1,000 people"
    if (level := result.attrs.get("elimination")) is None:
        return f"{text}."
    below = int((yearly < level).sum())
    where = f" in {_share(below, yearly.size, 'places')}" if yearly.size > 1 and below > 0 else ""
    return (
        f"{text}: {'below' if below else 'above'} the elimination level of {amount(level)}{where}."
    )


def _replicates(result: xr.Dataset) -> str:
    chances = result["elimination_probability"].dropna("outcome")
    runs = result.sizes["replicate"]
    if chances.size:
        stems = np.array([name.partition(".")[0] for name in chances["outcome"].values])
        chances = chances[stems == stems[0]]
        least = chances.isel(outcome=int(chances.argmin("outcome")))  # type: ignore[arg-type]
        others = ", the least of any place" if chances.size > 1 else ""
        name = words(result, least["outcome"].item())
        text = f"Of {runs:,} runs, {float(least):.0%} have {name} below its level of elimination{others}."
        if chances.size > 1:
            everywhere = result["elimination_probability_everywhere"].sel(outcome=least["outcome"])
            text += f" In {float(everywhere):.0%}, all places are below it at once."
        return text
    first = result["outcome_value"].isel(outcome=0)
    median, low, high = map(amount, np.quantile(first, [0.5, 0.025, 0.975]))
    name = words(result, first["outcome"].item())
    return (
        f"Over {runs:,} runs, the median of {name} is {median}, and 95% lie from {low} to {high}."
    )


def _sweep(result: xr.Dataset) -> str:
    points = result["status"].size
    failed = result.attrs["failed"]
    text = f"{_share(points - failed, points, 'points').capitalize()} are solved."
    if points > LARGE or failed == points:
        return text
    outcomes = [outcome for outcome in result.data_vars.values() if "outcome" in outcome.attrs]
    attrs = outcomes[0].attrs
    main = np.stack([outcome.values for outcome in outcomes if outcome.outcome == attrs["outcome"]])
    text += f" Over them, {words(result, attrs['outcome'])} is {_span(main)}"
    if "elimination" in attrs:
        met = int((main < attrs["elimination"]).all(0).sum())
        where = " in every place" if len(main) > 1 else ""
        text += f", and below the level of elimination{where} at {met:,} of them"
    idle = [
        words(result, dim)
        for axis, dim in enumerate(result["status"].dims)
        if dim != "point"
        and result.sizes[dim] > 1
        and all(
            np.allclose(data.values, data.values.take([0], axis), rtol=1e-9, atol=0)
            for data in outcomes
        )
    ]
    if idle:
        return f"{text}. No outcome changes with {' or '.join(idle)}."
    return f"{text}."


def _threshold(result: xr.Dataset) -> str:
    status = result["status"].values
    attrs = result.attrs
    name = words(result, attrs["solve_for"])
    aim = f"For {target(result)}"
    searched = f"{name} from {attrs['lower']:g} to {attrs['upper']:g}"
    if status.size > 1:
        thresholds = result["threshold"].values[status == "found"]
        parts = []
        if thresholds.size:
            parts.append(f"the threshold of {name} is {_span(thresholds)} at {thresholds.size:,}")
        for code, meaning in (("already_met", "any"), ("unreachable", "no")):
            if count := (status == code).sum():
                parts.append(f"{meaning} value searched is enough at {count:,}")
        return f"{aim}, of {status.size:,} points: {'; '.join(parts) or 'none is solved'}."
    if status.item() == "found":
        side = result["needs"].item().replace("_", " ")
        return f"{aim}, {name} has to be {side} {result['threshold'].item():.6g}."
    nearest = amount(result["best_outcome"].item())
    return {
        "already_met": f"{aim}, any {searched} is enough.",
        "unreachable": f"{aim}, no {searched} is enough. The nearest is {nearest}.",
    }.get(status.item(), "The model could not be solved, so there is no threshold.")


def _decision(result: xr.Dataset) -> str:
    name = words(result, result.attrs["solve_for"])
    sure = f"{float(result['probability']):.0%} sure"
    assured = float(result["assured"])
    if not np.isfinite(assured):
        return f"No {name} that was searched makes it {sure} to have {target(result)}."
    side = "at least" if result.attrs["safe_side"] > 0 else "at most"
    return f"To be {sure} of {target(result)}, {name} has to be {side} {assured:.6g}."


def _plan(result: xr.Dataset) -> str:
    chosen = next(iter(result.filter_by_attrs(role="chosen").values()))
    plan = f"{words(result, chosen.name)} is {_span(chosen.round(3))}"
    cost = f"{result.attrs['cost']:,.0f} {result['cost'].units}"
    return {
        "met": f"The cheapest plan that was found meets the target with {cost}: {plan}.",
        "within_budget": f"The best plan that was found within the budget takes {cost}: {plan}.",
        "unreachable": f"No plan meets the target. The highest coverage takes {cost}.",
    }[result["status"].item()]


def _sensitivity(result: xr.Dataset) -> str:
    is_date = result["unit"].values == clock_of(result).unit
    latest = result.isel(time=-1) if "time" in result.dims else result
    effects = latest["elasticity"].isel(parameter=~is_date).dropna("parameter")
    if not effects.size or not effects.any():
        return f"No parameter that was named, dates apart, has an elasticity for {subject(result)}."
    largest = effects[int(np.abs(effects.values).argmax())]
    return (
        f"{'At the end' if 'time' in result.dims else 'Here'}, {subject(result)} depends most on "
        f"{words(result, largest['parameter'].item())}: 1% more of that "
        f"{'raises' if largest > 0 else 'lowers'} it by {abs(float(largest)):.2g}%."
    )


def _sobol(result: xr.Dataset) -> str:
    largest = result.isel(parameter=int(result["total"].values.argmax()))
    return (
        f"Over these ranges, {subject(result)} depends most on {words(result, largest['parameter'].item())}, "
        f"which has a part in {min(float(largest['total']), 1):.0%} of its variance."
    )


def _equilibrium(result: xr.Dataset) -> str:
    positive, cases = (result[k].sum("age", skipna=False) for k in ("pos_M", "inc"))
    if positive.isnull().all():
        return "There is no equilibrium for these values."
    return (
        f"At equilibrium and over all ages, the prevalence by microscopy is {_span(100 * positive)}%, "
        f"and a year has {_span(365_000 * cases)} clinical cases per 1,000 people."
    )


def _steady_state(result: xr.Dataset) -> str:
    varied = [dim for dim in result.dims if dim == "point" or "units" in result[dim].attrs]
    points = int(np.prod([result.sizes[dim] for dim in varied]))
    if points > 1 or result.attrs["failed"]:
        solved = _share(points - result.attrs["failed"], points, "points")
        return f"There is a stable steady state at {solved}."
    return f"The steady state has {_compartments(result)}."


def _eir(result: xr.Dataset) -> str:
    eirs = result["eir"].values[result["status"].values == "found"]
    total = result.sizes["point"]
    if not eirs.size:
        return "No EIR gives such a prevalence."
    prevalences = "this prevalence" if total == 1 else _share(eirs.size, total, "prevalences")
    return f"The EIR behind {prevalences} is {_span(eirs)} infectious bites an adult a year."


_BY_KIND = {
    "trajectory": _trajectory,
    "replicates": _replicates,
    "comparison": headline,
    "sweep": _sweep,
    "threshold": _threshold,
    "decision": _decision,
    "plan": _plan,
    "sensitivity": _sensitivity,
    "sensitivity_over_time": _sensitivity,
    "global_sensitivity": _sobol,
    "equilibrium": _equilibrium,
    "steady_state": _steady_state,
    "eir": _eir,
    "estimates": fit_answer,
    "forecast": forecast_answer,
    "projection": projection_answer,
    "allocation": lambda result: "\n".join(allocation_answer(result)),
}


def answer(result: xr.Dataset) -> str:
    return _BY_KIND[result.attrs["kind"]](result)
