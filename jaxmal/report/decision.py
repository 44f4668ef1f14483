"""A threshold with a fit's uncertainty, in words and as a curve of probability."""

import numpy as np
import xarray as xr

from jaxmal.report.kind import Kind
from jaxmal.report.style import COLOURS, RED, Picture, axis_label, panels, shared_legend
from jaxmal.report.wording import (
    target,
    words,
)


def _answer(result: xr.Dataset) -> str:
    name = words(result, result.attrs["solve_for"])
    sure = f"{float(result['probability']):.0%} sure"
    assured = float(result["assured"])
    if not np.isfinite(assured):
        return f"No {name} that was searched makes it {sure} to have {target(result)}."
    side = "at least" if result.attrs["safe_side"] > 0 else "at most"
    return f"To be {sure} of {target(result)}, {name} has to be {side} {assured:.6g}."


def _plot(result: xr.Dataset) -> Picture:
    """Draw, for each value of the parameter, the share of draws in which it is enough."""
    attrs = result.attrs
    thresholds = result["draws"].values
    values = np.sort([attrs["lower"], *thresholds[np.isfinite(thresholds)], attrs["upper"]])
    is_enough = attrs["safe_side"] * values[:, None] >= attrs["safe_side"] * thresholds
    figure, (panel,) = panels(1, f"{attrs['scenario_name']}: the chance of {target(result)}")
    panel.plot(
        values, is_enough.mean(1), color=COLOURS[0], label="over the uncertainty in the estimates"
    )
    panel.axhline(
        float(result["probability"]), color=RED, linestyle="--", label="the assurance asked for"
    )
    if np.isfinite(assured := float(result["assured"])):
        panel.axvline(assured, color="black", linestyle=":", label=f"assured: {assured:.4g}")
    panel.set(
        xlabel=axis_label(result, result["draws"], attrs["solve_for"]),
        ylabel="probability",
        ylim=(-0.02, 1.02),
    )
    shared_legend(figure, [panel])
    return figure


DECISION = Kind(answer=_answer, plot=_plot)
