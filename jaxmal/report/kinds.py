"""Every kind of result, and the calls that show any of them."""

import dataclasses
import functools
import io
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import as_dataset
from jaxmal.errors import InputError
from jaxmal.report import (
    allocation,
    comparison,
    decision,
    equilibrium,
    fit,
    forecast,
    plan,
    projection,
    replicates,
    sensitivity,
    sweep,
    threshold,
    trajectory,
)
from jaxmal.report.contents import Contents, Sheet, lines_of
from jaxmal.report.kind import Drawing, Kind
from jaxmal.report.style import Picture, with_dates_on_its_axes

if TYPE_CHECKING:
    from jaxmal.inference.fitted import Fit

#: By a result's attribute ``kind``.
_KINDS = {
    "trajectory": trajectory.TRAJECTORY,
    "bands": trajectory.BANDS,
    "replicates": replicates.REPLICATES,
    "comparison": comparison.COMPARISON,
    "sweep": sweep.SWEEP,
    "equilibrium": equilibrium.EQUILIBRIUM,
    "steady_state": equilibrium.STEADY_STATE,
    "eir": equilibrium.EIR,
    "sensitivity": sensitivity.SENSITIVITY,
    "sensitivity_over_time": sensitivity.OVER_TIME,
    "global_sensitivity": sensitivity.GLOBAL,
    "threshold": threshold.THRESHOLD,
    "decision": decision.DECISION,
    "plan": plan.PLAN,
    "estimates": fit.ESTIMATES,
    "profile": fit.PROFILE,
    "forecast": forecast.FORECAST,
    "projection": projection.PROJECTION,
    "allocation": allocation.ALLOCATION,
}


def kind_of(result: xr.Dataset) -> Kind:
    return _KINDS[result.attrs["kind"]]


def answer(result: xr.Dataset) -> str:
    """Put a result in a sentence or two."""
    return kind_of(result).answer(result)


def plot(result: "xr.Dataset | Fit", view: str | None = None) -> Picture:
    """Draw the figure that suits a result.

    Args:
        result: That of any tool, a fit included.
        view: Another figure than the main one. A run has ``"compartments"``, and stochastic runs
            also have ``"elimination"``. A fit has ``"residuals"`` and ``"pairs"``, an allocation
            ``"frontier"``, and a forecast ``"totals"``.

    Returns:
        A Matplotlib figure. A notebook shows it, and its ``savefig`` writes it.

    Example:
        >>> import jaxmal as jm
        >>> figure = jm.plot(jm.simulate(jm.load("assembly")))
        >>> figure.axes[-1].get_ylabel()
        'prevalence (% of people)'
        >>> figure.savefig("run.png")
    """
    dataset = as_dataset(result)
    kind = kind_of(dataset)
    if view is not None and view not in kind.views:
        raise InputError(f"A result of the kind '{dataset.attrs['kind']}' has no view '{view}'.")
    draw = kind.plot if view is None else kind.views[view]
    return with_dates_on_its_axes(draw(dataset))


def figures_to_save(result: xr.Dataset) -> dict[str, Drawing]:
    """Give a result's figures by the end of their file's name, with the main one under ""."""
    kind = kind_of(result)
    return {"": functools.partial(kind.plot, result), **kind.saved_figures(result)}


def contents_of(result: xr.Dataset) -> Contents:
    """Give what a result's report holds, with the model's values and caveats that every report has."""
    make_contents = kind_of(result).contents
    if make_contents is None:
        raise InputError(
            f"A result of the kind '{result.attrs['kind']}' has no report. Those of allocate, "
            "project, forecast and fit have."
        )
    if "values" not in result.attrs:
        raise InputError(
            "This result is of an earlier release, and lacks a report's parts. Run it again."
        )
    contents = make_contents(result)
    values = Sheet(
        "The model's values",
        pd.read_json(io.StringIO(result.attrs["values"]), dtype=False),
        f"Those of the scenario {result.attrs['scenario_name']}. A value that is given or fitted "
        "for a place takes the place of its row here.",
    )
    return dataclasses.replace(
        contents,
        inputs=[*contents.inputs, values],
        assumptions=[*contents.assumptions, *lines_of(result, "caveat")],
    )
