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
    names = [k for k, v in result.data_vars.items() if v.attrs.get("role") == "people"][:-1]
    return ", ".join(f"{amount(result[k].sum())} in {k}" for k in names[:8]) + ", ..." * (
        len(names) > 8
    )


def _trajectory(result: xr.Dataset) -> str:
    if "point" in result.dims:
        points = result.sizes["point"]
        return f"{_share(points - result.attrs['failed'], points, 'runs').capitalize()} are solved."
    times = result["time"].values
    if "cases" not in result.attrs or len(times) < 2:
        return f"At the end there are {_compartments(result.isel(time=-1))}."
    counts = by_patch(result, result.attrs["cases"])
    said = f"{period(result)} there are {amount(counts[1:].sum())} {result.attrs['called']}."
    year_before = np.flatnonzero(np.isclose(times[-1] - times, clock_of(result).year, rtol=0.01))
    if not year_before.size:
        return said
    yearly = 1000 * counts[year_before[0] + 1 :].sum("time") / by_patch(result, "population")[-1]
    said += f" The last year has {_span(yearly)} per 1,000 people"
    if (level := result.attrs.get("elimination")) is None:
        return f"{said}."
    below = int((yearly < level).sum())
    where = f" in {_share(below, yearly.size, 'places')}" * (yearly.size > 1 and below > 0)
    return (
        f"{said}: {'below' if below else 'above'} the elimination level of {amount(level)}{where}."
    )


def _replicates(result: xr.Dataset) -> str:
    chances, runs = result["elimination_probability"].dropna("outcome"), result.sizes["replicate"]
    if chances.size:
        stems = np.array([name.partition(".")[0] for name in chances["outcome"].values])
        chances = chances[stems == stems[0]]
        least = chances.isel(outcome=int(chances.argmin("outcome")))  # type: ignore[arg-type]
        others = ", the least of any place" * (chances.size > 1)
        name = words(result, least["outcome"].item())
        said = f"Of {runs:,} runs, {float(least):.0%} have {name} below its level of elimination{others}."
        if chances.size > 1:
            everywhere = result["elimination_probability_everywhere"].sel(outcome=least["outcome"])
            said += f" In {float(everywhere):.0%}, all places are below it at once."
        return said
    first = result["outcome_value"].isel(outcome=0)
    median, low, high = map(amount, np.quantile(first, [0.5, 0.025, 0.975]))
    name = words(result, first["outcome"].item())
    return (
        f"Over {runs:,} runs, the median of {name} is {median}, and 95% lie from {low} to {high}."
    )


def _sweep(result: xr.Dataset) -> str:
    points, failed = result["status"].size, result.attrs["failed"]
    said = f"{_share(points - failed, points, 'points').capitalize()} are solved."
    if points > LARGE or failed == points:
        return said
    outcomes = [each for each in result.data_vars.values() if "outcome" in each.attrs]
    own = outcomes[0].attrs
    main = np.stack([each.values for each in outcomes if each.outcome == own["outcome"]])
    said += f" Over them, {words(result, own['outcome'])} is {_span(main)}"
    if "elimination" in own:
        met = int((main < own["elimination"]).all(0).sum())
        where = " in every place" * (len(main) > 1)
        said += f", and below the level of elimination{where} at {met:,} of them"
    idle = [
        words(result, dim)
        for axis, dim in enumerate(result["status"].dims)
        if dim != "point"
        and result.sizes[dim] > 1
        and all(
            np.allclose(x.values, x.values.take([0], axis), rtol=1e-9, atol=0) for x in outcomes
        )
    ]
    return f"{said}." + f" No outcome changes with {' or '.join(idle)}." * bool(idle)


def _threshold(result: xr.Dataset) -> str:
    status, said = result["status"].values, result.attrs
    name, aim = words(result, said["solve_for"]), f"For {target(result)}"
    searched = f"{name} from {said['lower']:g} to {said['upper']:g}"
    if status.size > 1:
        found = result["threshold"].values[status == "found"]
        parts = (
            [f"the threshold of {name} is {_span(found)} at {found.size:,}"] if found.size else []
        )
        for each, meaning in (("already_met", "any"), ("unreachable", "no")):
            if count := (status == each).sum():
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
    name, sure = (
        words(result, result.attrs["solve_for"]),
        f"{float(result['probability']):.0%} sure",
    )
    if not np.isfinite(assured := float(result["assured"])):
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
    at = result.isel(time=-1) if "time" in result.dims else result
    effects = at["elasticity"].isel(parameter=~is_date).dropna("parameter")
    if not effects.size or not effects.any():
        return f"No parameter that was named, dates apart, has an elasticity for {subject(result)}."
    most = effects[int(np.abs(effects.values).argmax())]
    return (
        f"{'At the end' if 'time' in result.dims else 'Here'}, {subject(result)} depends most on "
        f"{words(result, most['parameter'].item())}: 1% more of that "
        f"{'raises' if most > 0 else 'lowers'} it by {abs(float(most)):.2g}%."
    )


def _sobol(result: xr.Dataset) -> str:
    most = result.isel(parameter=int(result["total"].values.argmax()))
    return (
        f"Over these ranges, {subject(result)} depends most on {words(result, most['parameter'].item())}, "
        f"which has a part in {min(float(most['total']), 1):.0%} of its variance."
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
        found = _share(points - result.attrs["failed"], points, "points")
        return f"There is a stable steady state at {found}."
    return f"The steady state has {_compartments(result)}."


def _eir(result: xr.Dataset) -> str:
    found, total = result["eir"].values[result["status"].values == "found"], result.sizes["point"]
    if not found.size:
        return "No EIR gives such a prevalence."
    which = "this prevalence" if total == 1 else _share(found.size, total, "prevalences")
    return f"The EIR behind {which} is {_span(found)} infectious bites an adult a year."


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
