"""Sensitivities in words and figures: at one point, through time, and as Sobol indices."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.tables import to_table
from jaxmal.report.kind import Kind
from jaxmal.report.style import COLOURS, Picture, line_style, literal, panels, shared_legend
from jaxmal.report.terminal import no_table, outcome_meanings, table_text
from jaxmal.report.wording import (
    words,
)

#: The least reach of a tornado's axis, which keeps the solver's error from filling it.
_NEGLIGIBLE = 0.01
_MOST_PRINTED = 10


def _subject(result: xr.Dataset) -> str:
    """Say what a sensitivity is of."""
    attrs = result.attrs
    if "solve_for" in attrs:
        parameter = words(result, attrs["solve_for"])
        outcome = words(result, attrs["outcome"])
        return f"the {parameter} that brings {outcome} to {attrs['level']:g}"
    # An earlier release stored a threshold's description alone.
    return (
        attrs["of"] if attrs["of"].startswith("the threshold of ") else words(result, attrs["of"])
    )


def _comparable(result: xr.Dataset, most: int) -> list[tuple[str, xr.DataArray]]:
    """Pick the largest effects, in labelled groups that share a scale.

    Dates go apart, since 1% of a year such as 2018 means nothing.
    """
    clock = clock_of(result)
    is_date = result["unit"].values == clock.unit
    period_name = clock.unit.replace("year", "month")
    groups = [
        ("elasticity: % change for a 1% rise", result["elasticity"].isel(parameter=~is_date)),
        (
            f"% change for a {period_name} later",
            100 * clock.period * result["relative_derivative"].isel(parameter=is_date),
        ),
    ]
    largest = []
    for label, effects in groups:
        if effects.size:
            size = (
                np.nan_to_num(np.abs(effects.values)).reshape(-1, effects.sizes["parameter"]).max(0)
            )
            largest.append((label, effects.isel(parameter=np.argsort(-size, kind="stable")[:most])))
    return largest


def _name_rows(panel: Axes, result: xr.Dataset, names: np.ndarray, min_rows: int = 0) -> None:
    panel.set_yticks(range(len(names)), [literal(words(result, name)) for name in names])
    panel.set_ylim(max(len(names), min_rows) - 0.4, -0.6)
    panel.axvline(0, color="black", linewidth=0.8)


def _plot_tornado(result: xr.Dataset) -> Picture:
    groups = _comparable(result, 20)
    attrs = result.attrs
    rows = max(effects.size for _, effects in groups)
    title = f"{attrs['scenario_name']}: what moves {_subject(result)}, now {attrs['result']:.4g}"
    if "meaning" in attrs:
        title += f" ({attrs['meaning']})"
    figure, axes = panels(len(groups), title, size=(5.6, 0.25 * rows + 1))
    for (label, effects), panel in zip(groups, axes, strict=True):
        for sign, colour, name in ((1, COLOURS[1], "raises it"), (-1, COLOURS[0], "lowers it")):
            positions = np.flatnonzero(sign * effects.values > 0)
            if positions.size:
                panel.barh(positions, effects.values[positions], color=colour, label=name)
        _name_rows(panel, result, effects["parameter"].values, rows)
        panel.set_xlabel(label)
        if not (np.abs(effects) > _NEGLIGIBLE).any():
            panel.set_xlim(-_NEGLIGIBLE, _NEGLIGIBLE)
        panel.locator_params("x", nbins=5)
    shared_legend(figure, axes)
    return figure


def _plot_over_time(result: xr.Dataset) -> Picture:
    groups = _comparable(result, 6)
    title = f"{result.attrs['scenario_name']}: what moves {_subject(result)}"
    figure, axes = panels(len(groups), title, columns=1, size=(9.5, 3.2))
    for (label, effects), panel in zip(groups, axes, strict=True):
        for number, name in enumerate(effects["parameter"].values):
            panel.plot(
                effects["time"],
                effects[:, number],
                label=literal(words(result, name)),
                **line_style(number),
            )
        panel.set(xlabel=clock_of(result).label, ylabel=label)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _plot_sobol(result: xr.Dataset) -> Picture:
    result = result.sortby(-result["total"])
    rows = np.arange(result.sizes["parameter"])
    title = f"{result.attrs['scenario_name']}: what the variance of {_subject(result)} is due to"
    figure, (panel,) = panels(1, title, size=(7.5, 0.45 * len(rows) + 1.2))
    for number, (order, label) in enumerate((("first", "alone"), ("total", "with interactions"))):
        positions = rows + 0.36 * number - 0.18
        panel.barh(positions, result[order], 0.36, color=COLOURS[number], label=f"{order}: {label}")
        panel.hlines(positions, result[f"{order}_lower"], result[f"{order}_upper"], color="black")
    _name_rows(panel, result, result["parameter"].values)
    panel.set_xlabel("Sobol index (share of variance), with 95% interval")
    shared_legend(figure, [panel])
    return figure


def _answer(result: xr.Dataset) -> str:
    is_date = result["unit"].values == clock_of(result).unit
    latest = result.isel(time=-1) if "time" in result.dims else result
    effects = latest["elasticity"].isel(parameter=~is_date).dropna("parameter")
    if not effects.size or not effects.any():
        return (
            f"No parameter that was named, dates apart, has an elasticity for {_subject(result)}."
        )
    largest = effects[int(np.abs(effects.values).argmax())]
    return (
        f"{'At the end' if 'time' in result.dims else 'Here'}, {_subject(result)} depends most on "
        f"{words(result, largest['parameter'].item())}: 1% more of that "
        f"{'raises' if largest > 0 else 'lowers'} it by {abs(float(largest)):.2g}%."
    )


def _sobol_answer(result: xr.Dataset) -> str:
    largest = result.isel(parameter=int(result["total"].values.argmax()))
    parameter = words(result, largest["parameter"].item())
    return (
        f"Over these ranges, {_subject(result)} depends most on {parameter}, "
        f"which has a part in {min(float(largest['total']), 1):.0%} of its variance."
    )


def _largest_elasticities(result: xr.Dataset) -> list[str]:
    rows = to_table(result)
    # A date's elasticity means nothing, so dates are left to the files.
    rows = rows[rows["unit"] != clock_of(result).unit]
    rows = rows[["parameter", "value", "derivative", "elasticity"]]
    largest = rows.sort_values("elasticity", key=abs, ascending=False).head(_MOST_PRINTED)
    return [table_text(largest), *outcome_meanings(result)]


def _indices(result: xr.Dataset) -> list[str]:
    return [
        table_text(to_table(result)[["parameter", "first", "total"]]),
        *outcome_meanings(result),
    ]


SENSITIVITY = Kind(answer=_answer, plot=_plot_tornado, printed=_largest_elasticities)
OVER_TIME = Kind(answer=_answer, plot=_plot_over_time, printed=no_table)
GLOBAL = Kind(answer=_sobol_answer, plot=_plot_sobol, printed=_indices)
