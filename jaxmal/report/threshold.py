"""Thresholds, and plans."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.wording import target, words
from jaxmal.report.elimination_map import selections
from jaxmal.report.style import (
    COLOURS,
    RED,
    Picture,
    axis_label,
    describe,
    label_rows,
    line_style,
    literal,
    panels,
    shared_legend,
)

_MOST_LINES = 12
#: Where a point with no threshold is marked: the interval's end, the mark, and the way out.
_ENDS = {"already_met": ("lower", "v", -1), "unreachable": ("upper", "^", 1)}
_HOLLOW: dict[str, Any] = {"markersize": 6, "markerfacecolor": "none"}


def _one_search(result: xr.Dataset, title: str) -> Picture:
    """Draw the outcome along the interval of a single search, to show how near the target is."""
    attrs = result.attrs
    status = result["status"].item()
    figure, (panel,) = panels(1, title)
    probed = np.linspace(attrs["lower"], attrs["upper"], len(attrs["probes"]))
    panel.plot(probed, attrs["probes"], "o", color=COLOURS[0], label="tried in the search")
    panel.axhline(attrs["level"], color=RED, linewidth=1, label="level")
    if status == "found":
        root = result["threshold"].item()
        panel.axvline(root, color="black", linestyle="--", label=f"threshold: {root:.6g}")
    else:
        panel.set_title(status.replace("_", " "), fontsize=10)
    panel.set(
        xlabel=axis_label(result, result["threshold"], attrs["solve_for"]),
        ylabel=axis_label(result, result["best_outcome"], attrs["outcome"]),
    )
    shared_legend(figure, [panel])
    return figure


def _mark_ends(
    panel: Axes, along: np.ndarray, status: np.ndarray, line: int, attrs: Mapping[str, Any]
) -> None:
    """Mark a line's points that have no threshold, in its colour and own row outside the interval."""
    gap = 0.04 * (line + 1) * (attrs["upper"] - attrs["lower"])
    for name, (end, mark, outwards) in _ENDS.items():
        positions = along[status == name]
        if positions.size:
            height = np.full(positions.size, attrs[end] + outwards * gap)
            panel.plot(positions, height, mark, color=line_style(line)["color"], **_HOLLOW)


def plot_threshold(result: xr.Dataset) -> Picture:
    """Draw along the first axis, with a line for each value of the second and panels for the rest."""
    attrs = result.attrs
    title = f"{attrs['scenario_name']}: {words(result, attrs['solve_for'])} for {target(result)}"
    if "probes" in attrs:
        return _one_search(result, title)
    if not result["status"].dims:
        result = result.expand_dims("point")
    x, *further = result["status"].dims
    chosen = selections(result["status"], further[1:])[:12]
    figure, axes = panels(len(chosen), title, sharey=True)
    for selection, panel in zip(chosen, axes, strict=True):
        lines = selections(result["status"], further[:1])
        lines = lines[:: -(-len(lines) // _MOST_LINES)]
        for number, line in enumerate(lines):
            part = result.sel(selection | line)
            part = part if x == "point" else part.sortby(x)
            # Rows of a table are numbered from 1.
            along = part[x].values + (x == "point")
            status = part["status"].values
            style = line_style(number) | ({"linestyle": "none"} if x == "point" else {})
            marker = "o" if x == "point" or len(along) < 30 else ""
            thresholds = np.where(status == "found", part["threshold"], np.nan)
            panel.plot(
                along,
                thresholds,
                label=describe(result, line) or None,
                marker=marker,
                markersize=3,
                **style,
            )
            _mark_ends(panel, along, status, number, attrs)
        panel.set_title(describe(result, selection), fontsize=10)
        if x == "point":
            label_rows(panel, result)
        else:
            panel.set_xlabel(axis_label(result, result[x]))
    for name, (_, mark, _) in _ENDS.items():
        if (result["status"] == name).any():
            axes[-1].plot([], [], mark, color="black", label=name.replace("_", " "), **_HOLLOW)
    axes[0].set_ylabel(axis_label(result, result["threshold"], attrs["solve_for"]))
    shared_legend(figure, axes)
    return figure


def plot_plan(result: xr.Dataset) -> Picture:
    shown = [data for data in result.data_vars.values() if "role" in data.attrs]
    places = list(map(literal, result["patch"].values)) if "patch" in result.dims else ["all"]
    attrs = result.attrs
    status = result["status"].item().replace("_", " ")
    title = f"{attrs['scenario_name']}: {status}, at a cost of {attrs['cost']:,.0f} {result['cost'].units}"
    size = (4.2, max(2.6, 0.17 * len(places) + 1))
    figure, axes = panels(len(shown), title, size=size, sharey=True)
    rows = np.arange(len(places))
    for variable, panel in zip(shown, axes, strict=True):
        values = np.broadcast_to(variable.values, len(places))
        if variable.attrs["units"] == clock_of(result).unit:
            panel.plot(values, rows, "o", color=COLOURS[0])
            panel.locator_params("x", nbins=4)
        else:
            panel.barh(rows, values, color=COLOURS[variable.attrs["role"] == "outcome"])
        if variable.attrs["role"] == "outcome" and "level" in result.attrs:
            level = variable.attrs.get("level", result.attrs["level"])
            panel.axvline(level, color=RED, label="target")
        panel.set_xlabel(axis_label(result, variable))
    axes[0].set_yticks(rows, places, fontsize=8 if len(places) > 12 else 10)
    axes[0].set_ylim(max(len(places), 4) - 0.4, -0.6)
    shared_legend(figure, axes)
    return figure
