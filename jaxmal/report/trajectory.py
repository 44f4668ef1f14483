"""A run through time, in words and figures: its incidence and prevalence, or all that it holds."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.summaries import bands, by_patch, has_many_runs
from jaxmal.analysis.wording import amount
from jaxmal.report.kind import Kind
from jaxmal.report.style import (
    COLOURS,
    GREY,
    RED,
    Picture,
    axis_label,
    line_style,
    literal,
    panels,
    shared_legend,
)
from jaxmal.report.terminal import no_table
from jaxmal.report.wording import (
    compartment_names,
    count_of,
    people_by_compartment,
    period,
    span,
)

#: Where there are too many places for the colours, the highest few are named and the rest are grey.
_NAMED = 4
#: Places whose peaks differ by more than this get a logarithmic axis.
_WIDE = 50
_MARKS = ("#999999", COLOURS[5], COLOURS[2], COLOURS[3])
_HATCHES = ("", "//", "\\\\", "..")


def incidence(
    result: xr.Dataset, counts: xr.DataArray, people: xr.DataArray
) -> tuple[xr.DataArray, str]:
    """Return cases per 1,000 people in a unit of time, at the middle of each period, and a label."""
    times = counts["time"].values
    after_first = {"time": slice(1, None)}
    lengths = xr.DataArray(np.diff(times), dims="time")
    rate = 1000 * counts.isel(after_first) / people.isel(after_first) / lengths
    label = f"{result.attrs['called']}\n(per 1,000 people a {clock_of(result).unit})"
    return rate.assign_coords(time=times[1:] - lengths.values / 2), literal(label)


def mark_elimination(panel: Axes, result: xr.Dataset) -> None:
    if "elimination" in result.attrs:
        level = result.attrs["elimination"] / clock_of(result).year
        label = f"elimination: a yearly mean below {level:.2g}"
        panel.axhline(level, color=RED, linewidth=1, linestyle=(0, (6, 2)), label=label)


def mark_interventions(panel: Axes, result: xr.Dataset) -> None:
    """Draw a band for each round that lasts, and a line for one at an instant."""
    first, last = result["time"].values[[0, -1]]
    listed = json.loads(result.attrs.get("interventions", "{}"))
    for number, (label, spans) in enumerate(listed.items()):
        colour = _MARKS[number % 4]
        until = -np.inf
        for start, end in sorted(spans):
            if start == end and first <= start < last:
                dashes = (":", "-.")[number % 2]
                panel.axvline(start, color=colour, linestyle=dashes, label=literal(label))
                continue
            # From where the last one stopped, so that rounds which overlap are no darker.
            left = max(start, first, until)
            until = max(min(end, last), until)
            if left < until:
                style: dict[str, Any] = {
                    "facecolor": (colour, 0.18),
                    "edgecolor": (colour, 0.5),
                    "linewidth": 0,
                }
                panel.axvspan(
                    left, until, hatch=_HATCHES[number % 4], label=literal(label), **style
                )
    if first < last:
        panel.set_xlim(first, last)


def _line(panel: Axes, series: xr.DataArray, label: str | None, style: dict[str, Any]) -> None:
    if "quantile" in series.dims:
        low, series, high = series.transpose("quantile", "time")
        if style["color"] != GREY:
            panel.fill_between(series["time"], low, high, color=style["color"], alpha=0.2, lw=0)
    style = {"linewidth": 1.3, "marker": "o" if series.size == 1 else "", **style}
    panel.plot(series["time"], series, label=label, **style)


def _by_place(panel: Axes, series: xr.DataArray, named: list[str]) -> None:
    """Draw a line a place: those `named` in colour, and the others in grey."""
    if "patch" not in series.dims:
        return _line(panel, series, None, line_style(0))
    others = series.drop_sel(patch=named)
    for other in others.transpose("patch", ...):
        label = f"the other {others.sizes['patch']} places"
        _line(panel, other, label, {"color": GREY, "linewidth": 0.7})
    for number, place in enumerate(named):
        _line(panel, series.sel(patch=place), literal(place), line_style(number))


def _peaks(series: xr.DataArray) -> np.ndarray:
    return series.max([dim for dim in series.dims if dim != "patch"]).values


def _named_places(series: xr.DataArray) -> list[str]:
    places = series["patch"].values if "patch" in series.dims else np.empty(0)
    if len(places) > len(COLOURS):
        places = places[np.argsort(-_peaks(series), kind="stable")[:_NAMED]]
    return list(places)


def _fitted_bands(result: xr.Dataset) -> xr.Dataset:
    """Arrange a fitted scenario's run as `bands` would."""
    series = {}
    for name in (str(name) for name, data in result.data_vars.items() if "role" in data.attrs):
        middle = by_patch(result, name)
        rows = [result[f"{name}_lower"], middle, result[f"{name}_upper"]]
        series[name] = xr.concat(rows, "quantile").transpose("time", ...).assign_attrs(middle.attrs)
    return xr.Dataset(series, {"quantile": [0.025, 0.5, 0.975]}, result.attrs)


def _summarised(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Reduce many runs, or a fit's interval, to a median and a band. Give that, and a title."""
    title = result.attrs["scenario_name"]
    if "population_lower" in result:
        return _fitted_bands(result), f"{title}: at the estimates, with the fit's 95% interval"
    band = "band over the points" if "point" in result.dims else "prediction band"
    result = bands(result) if has_many_runs(result) else result
    if "quantile" in result.dims:
        title += f": median and {float(result['quantile'][-1] - result['quantile'][0]):.0%} {band}"
    return result, title


def _scale(panel: Axes, series: xr.DataArray) -> None:
    peaks = _peaks(series)
    if peaks.max() > _WIDE * peaks.min() > 0:
        panel.set_yscale("log")
        panel.set_ylim(max(panel.get_ylim()[0], peaks.min() / 3000), 2 * peaks.max())
        panel.yaxis.set_major_formatter("{x:g}")
    else:
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])


def plot_trajectory(result: xr.Dataset) -> Picture:
    """Draw incidence and prevalence. A model with no prevalence shows its compartments instead."""
    result, title = _summarised(result)
    people = by_patch(result, "population")
    shown = []
    if result.attrs.get("cases") in result and result.sizes["time"] > 1:
        shown.append(incidence(result, by_patch(result, result.attrs["cases"]), people))
    has_incidence = bool(shown)
    has_prevalence = "prevalence" in result
    if has_prevalence:
        series = by_patch(result, "prevalence")
        is_share = series.attrs.get("units") == "proportion"
        shown.append(
            (100 * series, "prevalence (% of people)")
            if is_share
            else (series, axis_label(result, series))
        )
    count = len(shown) if has_prevalence else len(shown) + 1
    figure, axes = panels(count, title, columns=1, size=(9, 3), sharex=True)
    for (series, label), panel in zip(shown, axes, strict=False):
        _by_place(panel, series, _named_places(shown[0][0]))
        if has_incidence and panel is axes[0]:
            mark_elimination(panel, result)
        _scale(panel, series)
        panel.set_ylabel(label)
    if not has_prevalence:
        _summed_compartments(axes[-1], result)
    for panel in axes:
        mark_interventions(panel, result)
    axes[-1].set_xlabel(clock_of(result).label)
    shared_legend(figure, axes[:1] if shown else [], most=20)
    return figure


def _summed_compartments(panel: Axes, result: xr.Dataset) -> None:
    """Draw each compartment, summed over places."""
    names = compartment_names(result)
    for number, name in enumerate(names):
        series = by_patch(result, name)
        if "quantile" in series.dims and "patch" in series.dims:
            # Quantiles do not add up.
            series = series.isel(quantile=1)
        series = series.sum("patch") if "patch" in series.dims else series
        _line(panel, series, literal(name), line_style(number))
    where = ", all places" if "patch" in result.dims else ""
    panel.set_ylabel(literal(f"{result[names[0]].units} in each compartment{where}"))
    panel.legend(
        loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, ncols=1 + len(names) // 12
    )


def plot_compartments(result: xr.Dataset) -> Picture:
    result, title = _summarised(result)
    order = {"counter": 0, "output": 1, "people": 2}
    names = sorted(map(str, result.data_vars), key=lambda name: order[result[name].attrs["role"]])
    empty = [n for n in names if result[n].attrs["role"] == "people" and not result[n].any()]
    if empty:
        names = [name for name in names if name not in empty]
        title += f" (nobody in {', '.join(empty)})"
    figure, axes = panels(len(names), title, columns=4, size=(3.7, 2.6))
    named = _named_places(by_patch(result, result.attrs.get("cases", "population")))
    for name, panel in zip(names, axes, strict=True):
        series = by_patch(result, name)
        if result[name].attrs["role"] == "counter" and series.sizes["time"] > 1:
            series = series.isel(time=slice(1, None))
        _by_place(panel, series, named)
        mark_interventions(panel, result)
        panel.set(xlabel=clock_of(result).label, ylabel=axis_label(result, series, width=26))
        panel.locator_params("x", nbins=4)
        # A steady state stays flat, and is not stretched until its rounding fills the panel.
        lowest, highest = float(series.min()), float(series.max())
        if highest - lowest < 1e-3 * abs(highest):
            panel.set_ylim(lowest - 0.01 * abs(highest), highest + 0.01 * abs(highest))
    shared_legend(figure, axes)
    return figure


def _last_year(result: xr.Dataset, counts: xr.DataArray) -> str:
    """Give the last year's incidence beside the level of elimination, if the run has a whole year."""
    times = result["time"].values
    year_before = np.flatnonzero(np.isclose(times[-1] - times, clock_of(result).year, rtol=0.01))
    if not year_before.size:
        return ""
    yearly = 1000 * counts[year_before[0] + 1 :].sum("time") / by_patch(result, "population")[-1]
    text = f"The last year has {span(yearly)} per 1,000 people"
    level = result.attrs.get("elimination")
    if level is None:
        return f"{text}."
    below = int((yearly < level).sum())
    side = "below" if below else "above"
    where = f" in {count_of(below, yearly.size, 'places')}" if yearly.size > 1 and below else ""
    return f"{text}: {side} the elimination level of {amount(level)}{where}."


def _answer(result: xr.Dataset) -> str:
    if "point" in result.dims:
        points = result.sizes["point"]
        solved = count_of(points - result.attrs["failed"], points, "runs")
        return f"{solved.capitalize()} are solved."
    if "cases" not in result.attrs or result.sizes["time"] < 2:
        return f"At the end there are {people_by_compartment(result.isel(time=-1))}."
    counts = by_patch(result, result.attrs["cases"])
    total = f"{period(result)} there are {amount(counts[1:].sum())} {result.attrs['called']}."
    return f"{total} {_last_year(result, counts)}".rstrip()


TRAJECTORY = Kind(
    answer=_answer,
    plot=plot_trajectory,
    views={"compartments": plot_compartments},
    printed=no_table,
)
BANDS = dataclasses.replace(TRAJECTORY, answer=lambda result: f"{_summarised(result)[1]}.")
