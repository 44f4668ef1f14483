"""One run through time."""

from typing import Any

import numpy as np
import xarray as xr

from jaxmal.analysis.cautions import caution
from jaxmal.analysis.labels import in_order, provenance, series_attributes, time_coordinates
from jaxmal.analysis.timeline import cases_of, timeline
from jaxmal.batches.points import listed_times
from jaxmal.core.derived import axes_of
from jaxmal.core.model import Model
from jaxmal.dates import Clock
from jaxmal.engine.entry import prepare
from jaxmal.engine.readouts import Trajectory
from jaxmal.engine.solve import solve_trajectory, trajectory_readout


def _period(times: tuple[float, ...], clock: Clock) -> str:
    lengths = {"a year": 1, "a month": 1 / 12, "a week": 1 / 52, "a day": 1 / 365}
    years = np.diff(times) / clock.year
    fits = (k for k, length in lengths.items() if np.allclose(years, length, rtol=5e-3))
    # Not "since", which makes NetCDF readers take the counts for dates.
    return next(fits, "from the time before") if len(times) > 1 else "from the start"


def labelled_run(
    model: Model, readout: Trajectory, values: dict[str, np.ndarray], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Name the axes and units of a trajectory whose arrays begin with `leading`, then time."""
    variables: dict[str, Any] = {}
    for name in in_order(model, values):
        axes = axes_of(model, name, values[name].shape[len(leading) + 1 :])
        attributes = series_attributes(model, name, _period(readout.times, model._clock))
        variables[name] = ((*leading, "time", *axes), values[name], attributes)
    coordinates = time_coordinates(model, readout.times)
    coordinates |= {axis: np.array(labels, dtype=object) for axis, labels in model.axes().items()}
    said = provenance(model, "trajectory", interventions=timeline(model), **cases_of(model))
    return xr.Dataset(variables, coordinates, said)


def simulate(model: Model, times: Any = None) -> xr.Dataset:
    """Every compartment, output and counter of `model`, at `times` or else each month.

    A model in days or weeks is saved at each of those. `times` are in the model's unit, or dates,
    or ``"START:STOP:COUNT"``. A counter holds what it counted since the time before, or since the
    start for the first, so its time is the end of its period.
    Steps are refined until the error check passes; `SolveError` says that none did.
    """
    model = prepare(model)
    readout = trajectory_readout(model, listed_times(model, times))
    caution(model, {}, max(model.end, readout.times[-1]))
    return labelled_run(model, readout, solve_trajectory(model, readout))
