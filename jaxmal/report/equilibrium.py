"""Equilibria by age, and EIR against prevalence."""

import numpy as np
import xarray as xr
from matplotlib.ticker import LogLocator, NullFormatter

from jaxmal.report.elimination_map import selections
from jaxmal.report.style import (
    COLOURS,
    Picture,
    axis_label,
    describe,
    has_few_labels,
    line_style,
    literal,
    panels,
    shared_legend,
)

_MOST_LINES, _MOST_NAMES = 8, 25


def plot_equilibrium(result: xr.Dataset) -> Picture:
    if "point" in result.dims:
        result = result.assign_coords(point=np.arange(result.sizes["point"]) + 1)
    lines = selections(result["prop"], [dim for dim in result["prop"].dims if dim != "age"])
    lines = lines[:: -(-len(lines) // _MOST_LINES)]
    fixed = {name: float(coord) for name, coord in result.coords.items() if not coord.ndim}
    figure, axes = panels(
        3, f"{result.attrs['scenario_name']} at equilibrium. {describe(result, fixed)}"
    )
    shown = (
        ("pos_M", 100, "prevalence by microscopy (%)"),
        ("pos_PCR", 100, "prevalence by PCR (%)"),
        ("inc", 365, "clinical cases a person a year"),
    )
    for (name, factor, label), panel in zip(shown, axes, strict=True):
        for number, line in enumerate(lines):
            by_age = result.sel(line)
            line_label = (
                literal(by_age["label"].item())
                if has_few_labels(result)
                else describe(result, line)
            )
            style = {"marker": ".", "label": line_label or None, **line_style(number)}
            panel.plot(by_age["age"], factor * by_age[name] / by_age["prop"], **style)
        panel.set(xlabel="lower edge of the age band (years)", ylabel=label, ylim=(0, None))
    shared_legend(figure, axes)
    return figure


def plot_steady_state(result: xr.Dataset) -> Picture:
    """Draw each compartment along the first path that varies, or else as a bar."""
    names = [str(k) for k, v in result.data_vars.items() if v.attrs["role"] == "people"][:-1]
    varied = [
        dim for dim in result["population"].dims if dim == "point" or "units" in result[dim].attrs
    ]
    people = result[names].sum([dim for dim in result.dims if dim not in varied], skipna=False)
    title = f"{result.attrs['scenario_name']} at its steady state"
    unit = result[names[0]].units
    chosen = selections(people[names[0]], varied[1:])[:12]
    figure, axes = panels(len(chosen), title, sharey=True)
    for selection, panel in zip(chosen, axes, strict=True):
        counts = people.sel(selection)
        if not varied:
            panel.bar(list(map(literal, names)), counts.to_dataarray(), color=COLOURS[0])
        for number, name in enumerate(names if varied else ()):
            along = counts[varied[0]] + (varied[0] == "point")
            panel.plot(along, counts[name], label=literal(name), marker=".", **line_style(number))
            panel.set_xlabel(axis_label(result, counts[varied[0]]))
        panel.set(title=describe(result, selection), ylabel=literal(unit))
    shared_legend(figure, axes)
    return figure


def plot_eir(result: xr.Dataset) -> Picture:
    solved = result.isel(point=result["status"].values == "found")
    count = f"{solved.sizes['point']} of {result.sizes['point']}"
    figure, (panel,) = panels(
        1, f"{result.attrs['scenario_name']}: the EIR behind {count} prevalences"
    )
    panel.plot(100 * solved["prevalence"], solved["eir"], "o", color=COLOURS[0])
    if "district" in solved.coords and solved.sizes["point"] <= _MOST_NAMES:
        for name, x, y in zip(
            *(solved[k].values for k in ("district", "prevalence", "eir")), strict=True
        ):
            panel.annotate(
                literal(name), (100 * x, y), (4, 4), textcoords="offset points", fontsize=8
            )
    panel.set(
        xlabel=f"prevalence by {result.attrs['test']} (%)", ylabel=axis_label(result, result["eir"])
    )
    if solved.sizes["point"]:
        panel.set_yscale("log")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.set_ylim(float(solved["eir"].min()) / 2.5, 2.5 * float(solved["eir"].max()))
    return figure
