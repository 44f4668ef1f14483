"""One call that draws any result."""

import xarray as xr

from jaxmal.errors import InputError
from jaxmal.plots.sensitivity import plot_over_time, plot_sobol, plot_tornado
from jaxmal.plots.style import Picture
from jaxmal.plots.sweep import plot_sweep
from jaxmal.plots.threshold import plot_plan, plot_threshold
from jaxmal.plots.trajectory import plot_trajectory

_BY_KIND = {
    "trajectory": plot_trajectory,
    "replicates": plot_trajectory,
    "bands": plot_trajectory,
    "sweep": plot_sweep,
    "threshold": plot_threshold,
    "plan": plot_plan,
    "sensitivity": plot_tornado,
    "sensitivity_over_time": plot_over_time,
    "global_sensitivity": plot_sobol,
}


def plot(result: xr.Dataset) -> Picture:
    """The Matplotlib figure that suits a result. A notebook shows it; ``savefig`` writes it."""
    kind = getattr(result, "attrs", {}).get("kind")
    if kind not in _BY_KIND:
        raise InputError(f"Cannot plot this {type(result).__name__}: it is not a jaxmal result.")
    return _BY_KIND[kind](result)
