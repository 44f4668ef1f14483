"""One call that draws any result."""

from typing import Any

from jaxmal.analysis.labels import as_dataset
from jaxmal.errors import InputError
from jaxmal.report.allocation import plot_allocation, plot_frontier
from jaxmal.report.comparison import plot_comparison
from jaxmal.report.elimination import plot_elimination
from jaxmal.report.equilibrium import plot_eir, plot_equilibrium, plot_steady_state
from jaxmal.report.fit import plot_decision, plot_fit, plot_profile, plot_residuals
from jaxmal.report.forecast import plot_forecast, plot_totals
from jaxmal.report.pairs import plot_pairs
from jaxmal.report.projection import plot_projection
from jaxmal.report.sensitivity import plot_over_time, plot_sobol, plot_tornado
from jaxmal.report.style import Picture, with_dates_on_its_axes
from jaxmal.report.sweep import plot_sweep
from jaxmal.report.threshold import plot_plan, plot_threshold
from jaxmal.report.trajectory import plot_compartments, plot_trajectory

_BY_KIND = {
    "trajectory": plot_trajectory,
    "replicates": plot_trajectory,
    "bands": plot_trajectory,
    "compartments": plot_compartments,
    "comparison": plot_comparison,
    "sweep": plot_sweep,
    "equilibrium": plot_equilibrium,
    "steady_state": plot_steady_state,
    "eir": plot_eir,
    "estimates": plot_fit,
    "residuals": plot_residuals,
    "pairs": plot_pairs,
    "elimination": plot_elimination,
    "forecast": plot_forecast,
    "totals": plot_totals,
    "projection": plot_projection,
    "profile": plot_profile,
    "decision": plot_decision,
    "threshold": plot_threshold,
    "plan": plot_plan,
    "allocation": plot_allocation,
    "frontier": plot_frontier,
    "sensitivity": plot_tornado,
    "sensitivity_over_time": plot_over_time,
    "global_sensitivity": plot_sobol,
}
SECOND_VIEWS = {"estimates": "residuals", "allocation": "frontier"}
_VIEWS = {
    "estimates": ("residuals", "pairs"),
    "allocation": ("frontier",),
    "forecast": ("totals",),
    "trajectory": ("compartments",),
    "replicates": ("compartments", "elimination"),
    "bands": ("compartments",),
}


def plot(result: Any, view: str | None = None) -> Picture:
    """The Matplotlib figure that suits a result or a fit. A notebook shows it; ``savefig`` writes it.

    A run has a second `view`, ``"compartments"``, and stochastic runs have ``"elimination"``. A fit
    has ``"residuals"`` and ``"pairs"``, an allocation has ``"frontier"``, and a forecast ``"totals"``.
    """
    result = as_dataset(result)
    kind = result.attrs["kind"]
    if view is not None and view not in _VIEWS.get(kind, ()):
        raise InputError(f"A result of the kind '{kind}' has no view '{view}'.")
    return with_dates_on_its_axes(_BY_KIND[view or kind](result))
