"""The cheapest plan of `optimise`, in words and as bars."""

import numpy as np
import xarray as xr

from jaxmal.analysis.labels import clock_of
from jaxmal.report.kind import Kind
from jaxmal.report.style import COLOURS, RED, Picture, axis_label, literal, panels, shared_legend
from jaxmal.report.wording import (
    span,
    words,
)


def _answer(result: xr.Dataset) -> str:
    chosen = next(iter(result.filter_by_attrs(role="chosen").values()))
    plan = f"{words(result, chosen.name)} is {span(chosen.round(3))}"
    cost = f"{result.attrs['cost']:,.0f} {result['cost'].units}"
    return {
        "met": f"The cheapest plan that was found meets the target with {cost}: {plan}.",
        "within_budget": f"The best plan that was found within the budget takes {cost}: {plan}.",
        "unreachable": f"No plan meets the target. The highest coverage takes {cost}.",
    }[result["status"].item()]


def _plot(result: xr.Dataset) -> Picture:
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
        is_outcome = variable.attrs["role"] == "outcome"
        if variable.attrs["units"] == clock_of(result).unit:
            panel.plot(values, rows, "o", color=COLOURS[0])
            panel.locator_params("x", nbins=4)
        else:
            panel.barh(rows, values, color=COLOURS[1] if is_outcome else COLOURS[0])
        if is_outcome and "level" in result.attrs:
            level = variable.attrs.get("level", result.attrs["level"])
            panel.axvline(level, color=RED, label="target")
        panel.set_xlabel(axis_label(result, variable))
    axes[0].set_yticks(rows, places, fontsize=8 if len(places) > 12 else 10)
    axes[0].set_ylim(max(len(places), 4) - 0.4, -0.6)
    shared_legend(figure, axes)
    return figure


PLAN = Kind(answer=_answer, plot=_plot)
