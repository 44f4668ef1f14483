"""Tornado plots, sensitivity through time, and Sobol indices."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.wording import subject, words
from jaxmal.report.style import COLOURS, Picture, line_style, literal, panels, shared_legend

#: The least reach of a tornado's axis, which keeps the solver's error from filling it.
_NEGLIGIBLE = 0.01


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


def plot_tornado(result: xr.Dataset) -> Picture:
    groups = _comparable(result, 20)
    attrs = result.attrs
    rows = max(effects.size for _, effects in groups)
    title = f"{attrs['scenario_name']}: what moves {subject(result)}, now {attrs['result']:.4g}"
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


def plot_over_time(result: xr.Dataset) -> Picture:
    groups = _comparable(result, 6)
    title = f"{result.attrs['scenario_name']}: what moves {subject(result)}"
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


def plot_sobol(result: xr.Dataset) -> Picture:
    result = result.sortby(-result["total"])
    rows = np.arange(result.sizes["parameter"])
    title = f"{result.attrs['scenario_name']}: what the variance of {subject(result)} is due to"
    figure, (panel,) = panels(1, title, size=(7.5, 0.45 * len(rows) + 1.2))
    for number, (order, label) in enumerate((("first", "alone"), ("total", "with interactions"))):
        positions = rows + 0.36 * number - 0.18
        panel.barh(positions, result[order], 0.36, color=COLOURS[number], label=f"{order}: {label}")
        panel.hlines(positions, result[f"{order}_lower"], result[f"{order}_upper"], color="black")
    _name_rows(panel, result, result["parameter"].values)
    panel.set_xlabel("Sobol index (share of variance), with 95% interval")
    shared_legend(figure, [panel])
    return figure
