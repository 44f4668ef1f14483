"""Thresholds, in words and figures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.wording import amount
from jaxmal.report.kind import Kind
from jaxmal.report.style import (
    COLOURS,
    RED,
    Picture,
    axis_label,
    describe,
    label_rows,
    line_style,
    panels,
    selections,
    shared_legend,
)
from jaxmal.report.terminal import main_table
from jaxmal.report.wording import (
    span,
    target,
    words,
)

_MOST_LINES = 12
#: By the status of a point with no threshold: the end of the interval at which it is marked, the
#: marker, and the sign of the direction away from the interval.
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


def _plot(result: xr.Dataset) -> Picture:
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
        lines = lines[:: math.ceil(len(lines) / _MOST_LINES)]
        for number, line in enumerate(lines):
            part = result.sel(selection | line)
            part = part if x == "point" else part.sortby(x)
            # Rows of a table are numbered from 1.
            along = part[x].values + 1 if x == "point" else part[x].values
            status = part["status"].values
            style = line_style(number)
            if x == "point":
                style["linestyle"] = "none"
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


def _answer_for_points(result: xr.Dataset) -> str:
    status = result["status"].values
    thresholds = result["threshold"].values[status == "found"]
    parts = []
    if thresholds.size:
        name = words(result, result.attrs["solve_for"])
        parts.append(f"the threshold of {name} is {span(thresholds)} at {thresholds.size:,}")
    if count := (status == "already_met").sum():
        parts.append(f"any value searched is enough at {count:,}")
    if count := (status == "unreachable").sum():
        parts.append(f"no value searched is enough at {count:,}")
    findings = "; ".join(parts) or "none is solved"
    return f"For {target(result)}, of {status.size:,} points: {findings}."


def _answer(result: xr.Dataset) -> str:
    if result["status"].size > 1:
        return _answer_for_points(result)
    name = words(result, result.attrs["solve_for"])
    searched = f"{name} from {result.attrs['lower']:g} to {result.attrs['upper']:g}"
    aim = f"For {target(result)}"
    match result["status"].item():
        case "found":
            side = result["needs"].item().replace("_", " ")
            return f"{aim}, {name} has to be {side} {result['threshold'].item():.6g}."
        case "already_met":
            return f"{aim}, any {searched} is enough."
        case "unreachable":
            nearest = amount(result["best_outcome"].item())
            return f"{aim}, no {searched} is enough. The nearest is {nearest}."
    return "The model could not be solved, so there is no threshold."


def _printed(result: xr.Dataset) -> list[str]:
    searched = f"Searched {result.solve_for} from {result.lower:g} to {result.upper:g}."
    return [searched, *main_table(result)]


THRESHOLD = Kind(answer=_answer, plot=_plot, printed=_printed)
