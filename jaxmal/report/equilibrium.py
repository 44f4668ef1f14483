"""Equilibria by age, steady states, and the EIR behind a prevalence, in words and figures."""

import math

import numpy as np
import xarray as xr
from matplotlib.ticker import LogLocator, NullFormatter

from jaxmal.report.kind import Kind
from jaxmal.report.style import (
    COLOURS,
    Picture,
    axis_label,
    describe,
    has_few_labels,
    line_style,
    literal,
    panels,
    selections,
    shared_legend,
)
from jaxmal.report.terminal import no_table
from jaxmal.report.wording import (
    compartment_names,
    count_of,
    people_by_compartment,
    span,
)

_MOST_LINES = 8
_MOST_NAMES = 25


def _plot_equilibrium(result: xr.Dataset) -> Picture:
    if "point" in result.dims:
        result = result.assign_coords(point=np.arange(result.sizes["point"]) + 1)
    lines = selections(result["prop"], [dim for dim in result["prop"].dims if dim != "age"])
    lines = lines[:: math.ceil(len(lines) / _MOST_LINES)]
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


def _equilibrium_answer(result: xr.Dataset) -> str:
    positive = result["pos_M"].sum("age", skipna=False)
    cases = result["inc"].sum("age", skipna=False)
    if positive.isnull().all():
        return "There is no equilibrium for these values."
    return (
        f"At equilibrium and over all ages, the prevalence by microscopy is {span(100 * positive)}%, "
        f"and a year has {span(365_000 * cases)} clinical cases per 1,000 people."
    )


def _varied(result: xr.Dataset) -> list[str]:
    """List the dimensions of the points, as against those of the model's strata."""
    dimensions = map(str, result["population"].dims)
    return [dim for dim in dimensions if dim == "point" or "units" in result[dim].attrs]


def _steady_state_answer(result: xr.Dataset) -> str:
    points = math.prod(result.sizes[dim] for dim in _varied(result))
    if points > 1 or result.attrs["failed"]:
        solved = count_of(points - result.attrs["failed"], points, "points")
        return f"There is a stable steady state at {solved}."
    return f"The steady state has {people_by_compartment(result)}."


def _plot_steady_state(result: xr.Dataset) -> Picture:
    """Draw each compartment along the first path that varies, or else as a bar."""
    names = compartment_names(result)
    varied = _varied(result)
    people = result[names].sum([dim for dim in result.dims if dim not in varied], skipna=False)
    title = f"{result.attrs['scenario_name']} at its steady state"
    unit = result[names[0]].units
    chosen = selections(people[names[0]], varied[1:])[:12]
    figure, axes = panels(len(chosen), title, sharey=True)
    for selection, panel in zip(chosen, axes, strict=True):
        counts = people.sel(selection)
        if varied:
            # Rows of a table are numbered from 1.
            along = counts["point"] + 1 if varied[0] == "point" else counts[varied[0]]
            for number, name in enumerate(names):
                panel.plot(
                    along, counts[name], label=literal(name), marker=".", **line_style(number)
                )
            panel.set_xlabel(axis_label(result, counts[varied[0]]))
        else:
            panel.bar(list(map(literal, names)), counts.to_dataarray(), color=COLOURS[0])
        panel.set(title=describe(result, selection), ylabel=literal(unit))
    shared_legend(figure, axes)
    return figure


def _plot_eir(result: xr.Dataset) -> Picture:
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


def _eir_answer(result: xr.Dataset) -> str:
    eirs = result["eir"].values[result["status"].values == "found"]
    total = result.sizes["point"]
    if not eirs.size:
        return "No EIR gives such a prevalence."
    prevalences = "this prevalence" if total == 1 else count_of(eirs.size, total, "prevalences")
    return f"The EIR behind {prevalences} is {span(eirs)} infectious bites an adult a year."


EQUILIBRIUM = Kind(answer=_equilibrium_answer, plot=_plot_equilibrium, printed=no_table)
STEADY_STATE = Kind(answer=_steady_state_answer, plot=_plot_steady_state)
EIR = Kind(answer=_eir_answer, plot=_plot_eir)
