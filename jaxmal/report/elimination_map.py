"""Which of two patches eliminate, over a grid: the four-colour map of Tun et al. 2021."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxmal.report.style import (
    GREY,
    RED,
    Picture,
    axis_label,
    describe,
    literal,
    mark_coarse_grid,
    selections,
    sweep_title,
    unit_and_period,
)
from jaxmal.report.wording import (
    words,
)

_COLOURS = (GREY, "#E69F00", "#8FCBF0", "#08457E")
_FAILED = "#000000"


def elimination_pair(result: xr.Dataset) -> list[str]:
    """Name the two variables that the map would show, or none if the sweep does not suit it."""
    names = [
        str(name) for name, variable in result.data_vars.items() if "elimination" in variable.attrs
    ]
    stems = {result[name].attrs["outcome"] for name in names}
    return names if len(names) == 2 and len(stems) == 1 and result[names[0]].ndim >= 2 else []


def _isolated_threshold(column: xr.DataArray, level: float) -> float | None:
    """Interpolate where the outcome falls through `level` along a column, between its grid points."""
    excess = column.values - level
    falls = np.flatnonzero((excess[:-1] >= 0) & (excess[1:] < 0))
    if not falls.size:
        return None
    pair = [falls[0] + 1, falls[0]]
    return float(np.interp(0, excess[pair], column[column.dims[0]].values[pair]))


def _layout(count: int, columns: int, labels: list[str]) -> tuple[Picture, list[Axes]]:
    # Placed by hand: a layout engine takes longer over 30 panels than solving them does.
    rows = math.ceil(count / columns)
    if count == 1:
        side = 4.2
    elif columns <= 4:
        side = 2.7
    else:
        side = 1.9
    width = max(columns * (side + 0.2) + 1.0, 7.0)
    height = rows * (side + 0.55) + 1.9
    left = (width - columns * (side + 0.2) + 0.8) / 2
    figure = Picture(figsize=(width, height), dpi=100)
    axes = []
    for number in range(count):
        row, column = divmod(number, columns)
        x, y = left + column * (side + 0.2), 1.4 + (rows - 1 - row) * (side + 0.55)
        panel = figure.add_axes((x / width, y / height, side / width, side / height))
        panel.tick_params(labelsize=8, labelleft=column == 0, labelbottom=number + columns >= count)
        panel.locator_params(nbins=5)
        panel.xaxis.set_major_formatter("{x:g}")
        axes.append(panel)
    figure.suptitle(labels[0], y=1 - 0.08 / height, fontsize=11)
    figure.supxlabel(labels[1], y=0.8 / height)
    figure.supylabel(labels[2], x=(left - 0.7) / width)
    return figure, axes


def plot_elimination_map(result: xr.Dataset) -> Picture:
    """Draw the map, with the sweep's first two axes spanning each panel.

    The figure's axes are in the order of `selections`.
    """
    names = elimination_pair(result)
    first, second = (result[name] for name in names)
    level = first.attrs["elimination"]
    stem = first.attrs["outcome"]
    x, y, *further = first.dims
    chosen = selections(first, further)
    columns = first.sizes[further[0]] if further else 1
    total = math.prod(first.sizes[dim] for dim in further)
    cut = f" (first {len(chosen)} of {total} panels)" if total > len(chosen) else ""
    title = f"Where {words(result, stem)} is below {level:g} ({unit_and_period(first)}){cut}"
    headings = [literal(f"{sweep_title(result)}\n{title}")]
    headings += [axis_label(result, first[dim], width=80) for dim in (x, y)]
    figure, axes = _layout(len(chosen), columns if columns <= 12 else 10, headings)
    # Read at once: on disk, each panel can have a part in every chunk of the store.
    shown = {dim: list(dict.fromkeys(panel[dim] for panel in chosen)) for dim in further}
    outcomes = [outcome.sel(shown).load() for outcome in (first, second)]
    marks = json.loads(result.attrs.get("marks", "{}"))
    legend_extras: dict[str, Any] = {}
    for selection, panel in zip(chosen, axes, strict=True):
        one, two = (outcome.sel(selection).sortby([x, y]).transpose(y, x) for outcome in outcomes)
        codes = np.where(np.isnan(one.values), 4, (one.values < level) + 2 * (two.values < level))
        colours = ListedColormap([*_COLOURS, _FAILED])
        panel.pcolormesh(one[x].values, one[y].values, codes, cmap=colours, vmin=-0.5, vmax=4.5)
        panel.set_title(describe(result, selection, "\n"), fontsize=8, y=1.0, pad=4)
        mark_coarse_grid(panel, one[x].values, one[y].values)
        legend_extras |= {str(line.get_label()): line for line in panel.lines}
        if (codes == 4).any():
            legend_extras["no result"] = Patch(color=_FAILED)
        if x == "connectedness" and one[x].values[0] == 0:
            isolated = _isolated_threshold(two.isel({x: 0}), level)
            if isolated is not None:
                panel.axhline(isolated, color=RED, linewidth=1.2)
                legend_extras[f"{names[1][len(stem) + 1 :]}'s threshold alone"] = Line2D(
                    [], [], color=RED
                )
        for label, point in marks.items():
            if set(point) == set(first.dims) and all(point[d] == v for d, v in selection.items()):
                star: dict[str, Any] = {
                    "color": RED,
                    "markersize": 10,
                    "clip_on": False,
                    "zorder": 5,
                }
                legend_extras[label] = panel.plot(point[x], point[y], "*", **star)[0]
    places = [name[len(stem) + 1 :] for name in names]
    labels = ["neither", f"{places[0]} only", f"{places[1]} only", "both", *legend_extras]
    handles = [*(Patch(color=colour) for colour in _COLOURS), *legend_extras.values()]
    legend_columns = len(labels) if figure.get_figwidth() > 11 else 4
    figure.legend(
        handles, map(literal, labels), loc="lower center", ncols=legend_columns, frameon=False
    )
    return figure
