"""A plan for districts, and what other budgets would buy, each in the shape of a slide."""

import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from jaxmal.report.style import COLOURS, GREY, Picture, literal

_SLIDE = 13.33, 7.5
_ROWS, _MOST_COLUMNS = 20, 3
_HATCHES = ("", "//", "..", "xx")
_WORDS = {"cases": "cases", "deaths": "deaths", "dalys": "DALYs"}


def _short(value: float, _: Any = None) -> str:
    """Three digits, with M for millions."""
    value = float(f"{value:.3g}")
    return f"{value / 1e6:,g}M" if abs(value) >= 1e6 else f"{value:,g}"


def _slide(title: str, note: str, height: float = _SLIDE[1]) -> Picture:
    figure = Picture(figsize=(_SLIDE[0], height), dpi=110, layout="constrained")
    figure.suptitle(literal(title), fontsize=19, fontweight="bold")
    figure.supxlabel(literal(textwrap.fill(note, 165)), fontsize=10, color="#555555")
    return figure


def _headline(result: xr.Dataset) -> str:
    cost, averted = (float(result[k].sum()) for k in ("cost", f"{result.objective}_averted"))
    words = _WORDS[result.objective]
    return f"${_short(cost)} averts {_short(averted)} {words} in {result.years:g} years"


def plot_allocation(result: xr.Dataset) -> Picture:
    averted = result[f"{result.objective}_averted"].fillna(0).values
    order, options = np.argsort(-averted, kind="stable"), result["option"].values
    columns = min(math.ceil(len(order) / _ROWS), _MOST_COLUMNS)
    rows = math.ceil(len(order) / columns)
    note = f"Modelled with {result.scenario_name}, against buying nothing new. Labels give the cost"
    note += ", and how often the choice stays the best within the ranges" * ("firmness" in result)
    figure = _slide(_headline(result), f"{note}.", max(_SLIDE[1], 0.25 * rows + 2))
    used = [each for each in result["choice"].values[1:] if each in options]
    styles: dict[str, Any] = {
        name: {"facecolor": COLOURS[at % 6], "hatch": _HATCHES[at // 6 % 4], "edgecolor": "white"}
        for at, name in enumerate(used)
    }
    for at, panel in enumerate(np.ravel(figure.subplots(1, columns, sharex=True))):
        own = order[at * rows : (at + 1) * rows]
        for row, district in enumerate(own):
            style = styles.get(options[district], {"facecolor": GREY})
            bars = panel.barh(row, averted[district], **style)
            panel.bar_label(bars, [_label(result.isel(district=district))], padding=4, fontsize=10)
        names = [
            textwrap.shorten(name, 40, placeholder="...") for name in result["district"].values[own]
        ]
        panel.set_yticks(np.arange(len(own)), list(map(literal, names)), fontsize=11)
        panel.set(
            ylim=(max(rows, 4) - 0.4, -0.6), xlim=(0, (1 + 0.2 * columns) * averted.max() or 1)
        )
        panel.set_xlabel(f"{_WORDS[result.objective]} averted", fontsize=12)
        panel.xaxis.set_major_formatter(FuncFormatter(_short))
        panel.locator_params("x", nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
    if styles:
        handles = [Patch(label=literal(name), **style) for name, style in styles.items()]
        figure.legend(handles=handles, loc="outside right center", frameon=False, fontsize=12)
    return figure


def _label(district: xr.Dataset) -> str:
    if (status := district["status"].item()) != "ok":
        return f"left out: {status.replace('_', ' ')}"
    cost = district["cost"].item()
    said = f"${_short(cost)}" if cost else district["option"].item()
    return literal(
        said + (f", {district['firmness'].item():.0%}" if "firmness" in district else "")
    )


def plot_frontier(result: xr.Dataset) -> Picture:
    words, name = _WORDS[result.objective], f"{result.objective}_averted"
    budgets, averted = result["budget"].values, result[f"frontier.{name}"].values
    note = f"Modelled with {result.scenario_name}. Each dot is the best plan within its budget."
    figure = _slide(f"What each budget can avert in {result.years:g} years", note)
    panel, own = figure.subplots(), (result.attrs["budget"], float(result[name].sum()))
    panel.plot(budgets, averted, "o-", color=COLOURS[0], markersize=4, linewidth=2)
    panel.plot(*own, "D", color=COLOURS[5], markersize=13)
    is_left = own[0] < 0.55 * budgets.max()
    panel.annotate(
        literal(f"This plan: {_headline(result)}"),
        own,
        xytext=(16 if is_left else -16, -26 if own[1] > 0.1 * averted.max() else 10),
        textcoords="offset points",
        ha="left" if is_left else "right",
        fontsize=14,
    )
    panel.set_xlabel("budget (US dollars)", fontsize=14)
    panel.set_ylabel(f"{words} averted", fontsize=14)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(FuncFormatter(_short))
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.tick_params(labelsize=12)
    panel.grid(alpha=0.3)
    panel.spines[["top", "right"]].set_visible(False)
    return figure
