"""Thresholds, and plans."""

from typing import Any

import numpy as np
import xarray as xr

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
_HOLLOW = {"markersize": 6, "markerfacecolor": "none"}


def _one_search(result: xr.Dataset, title: str) -> Picture:
    """With nothing varied, the outcome along the interval shows how near or far the target is."""
    said, status = result.attrs, result["status"].item()
    figure, (panel,) = panels(1, title)
    probed = np.linspace(said["lower"], said["upper"], len(said["probes"]))
    panel.plot(probed, said["probes"], "o", color=COLOURS[0], label="tried in the search")
    panel.axhline(said["level"], color=RED, linewidth=1, label="level")
    if status == "found":
        root = result["threshold"].item()
        panel.axvline(root, color="black", linestyle="--", label=f"threshold: {root:.6g}")
    else:
        panel.set_title(status.replace("_", " "), fontsize=10)
    panel.set(
        xlabel=axis_label(result, result["threshold"], said["solve_for"]),
        ylabel=axis_label(result, result["best_outcome"], said["outcome"]),
    )
    shared_legend(figure, [panel])
    return figure


def _mark_ends(panel: Any, along: np.ndarray, status: np.ndarray, line: int, said: Any) -> None:
    """Each line's marks have its colour and their own row, outside the interval."""
    gap = 0.04 * (line + 1) * (said["upper"] - said["lower"])
    for name, (end, mark, outwards) in _ENDS.items():
        if (at := along[status == name]).size:
            height = np.full(at.size, said[end] + outwards * gap)
            panel.plot(at, height, mark, color=line_style(line)["color"], **_HOLLOW)


def plot_threshold(result: xr.Dataset) -> Picture:
    """Along the first axis, with a line for each value of the second and a panel for the rest."""
    said = result.attrs
    title = f"{said['scenario_name']}: {words(result, said['solve_for'])} for {target(result)}"
    if "probes" in said:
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
            along, status = part[x].values + (x == "point"), part["status"].values
            style = line_style(number) | ({"linestyle": "none"} if x == "point" else {})
            marker = "o" if x == "point" or len(along) < 30 else ""
            found = np.where(status == "found", part["threshold"], np.nan)
            panel.plot(
                along,
                found,
                label=describe(result, line) or None,
                marker=marker,
                markersize=3,
                **style,
            )
            _mark_ends(panel, along, status, number, said)
        panel.set_title(describe(result, selection), fontsize=10)
        if x == "point":
            label_rows(panel, result)
        else:
            panel.set_xlabel(axis_label(result, result[x]))
    for name, (_, mark, _) in _ENDS.items():
        if (result["status"] == name).any():
            axes[-1].plot([], [], mark, color="black", label=name.replace("_", " "), **_HOLLOW)
    axes[0].set_ylabel(axis_label(result, result["threshold"], said["solve_for"]))
    shared_legend(figure, axes)
    return figure


def plot_plan(result: xr.Dataset) -> Picture:
    shown = [each for each in result.data_vars.values() if "role" in each.attrs]
    places = list(map(literal, result["patch"].values)) if "patch" in result.dims else ["all"]
    said = result.attrs
    status = result["status"].item().replace("_", " ")
    title = f"{said['scenario_name']}: {status}, at a cost of {said['cost']:,.0f} {result['cost'].units}"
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
