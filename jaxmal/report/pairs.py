"""A posterior's draws: each parameter by itself, and each pair."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.errors import InputError
from jaxmal.report.style import COLOURS, Picture, literal
from jaxmal.report.wording import (
    words,
)

_MOST_PARAMETERS = 8
_MOST_DOTS = 1000
#: Draws that span more than this factor are shown on a logarithmic axis.
_WIDE = 100


def has_pairs(result: xr.Dataset) -> bool:
    return "unknown" in result.dims


def _is_wide(values: np.ndarray) -> bool:
    low, high = np.quantile(values, [0.025, 0.975])
    return bool(values.min() > 0 and high > _WIDE * low)


def _histogram(panel: Axes, values: np.ndarray, estimate: float) -> None:
    spacing = np.geomspace if _is_wide(values) else np.linspace
    bins = spacing(values.min(), values.max(), 31) if np.ptp(values) else 1
    panel.hist(values, bins, color=COLOURS[4], label="draws")  # type: ignore[arg-type]
    panel.axvline(estimate, color="black", linewidth=1.2, label="estimate")
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)


def plot_pairs(result: xr.Dataset) -> Picture:
    if not has_pairs(result):
        raise InputError("This fit holds no draws of named parameters, so it has no pairs.")
    names = result["unknown"].values[:_MOST_PARAMETERS]
    draws = result["value"].values.T
    estimates = result["estimate"].sel(parameter=names).values
    side = max(1.6 * len(names), 5.5)
    figure = Picture(figsize=(side, side), dpi=110, layout="constrained")
    cut = f", first {len(names)} parameters" if len(names) < result.sizes["unknown"] else ""
    title = f"{result.attrs['scenario_name']}: the posterior, by {result.attrs['draws_by']}{cut}"
    figure.suptitle(literal(textwrap.fill(title, int(10 * side))))
    grid = figure.add_gridspec(len(names), len(names))
    units = result["unit"].sel(parameter=names).values
    labels = [
        literal(textwrap.fill(words(result, name) + (f" ({unit})" if unit else ""), 22))
        for name, unit in zip(names, units, strict=True)
    ]
    for row, column in zip(*np.tril_indices(len(names)), strict=True):
        panel = figure.add_subplot(grid[int(row), int(column)])
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=3)
        if row == column:
            _histogram(panel, draws[row], estimates[row])
        else:
            dots = draws[column, :_MOST_DOTS], draws[row, :_MOST_DOTS]
            panel.plot(*dots, ".", color=COLOURS[0], markersize=2, alpha=0.4)
            panel.plot(estimates[column], estimates[row], "+", color="black", markersize=9)
            if _is_wide(draws[row]):
                panel.set_yscale("log")
        if _is_wide(draws[column]):
            panel.set_xscale("log")
        has_x_label = row == len(names) - 1
        has_y_label = column == 0 and row > 0
        panel.tick_params(labelsize=8, labelbottom=has_x_label, labelleft=has_y_label)
        panel.set_xlabel(labels[column] if has_x_label else "", fontsize=9)
        panel.set_ylabel(labels[row] if has_y_label else "", fontsize=9)
    legend_location: Any = "center right" if len(names) > 1 else "outside lower center"
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc=legend_location, frameon=False)
    return figure
