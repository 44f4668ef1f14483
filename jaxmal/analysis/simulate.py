"""One run through time."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.arguments import PointTable, Values
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.decision import fitted_draws
from jaxmal.analysis.labels import (
    Variables,
    in_order,
    provenance,
    series_attributes,
    time_coordinates,
    warn_of_failures,
)
from jaxmal.analysis.timeline import cases_of, timeline
from jaxmal.analysis.trajectories import over_draws, solve_points
from jaxmal.batches.names import status_names
from jaxmal.batches.points import Points, listed_times
from jaxmal.core.derived import axes_of
from jaxmal.core.model import Model
from jaxmal.dates import Clock
from jaxmal.engine.check import OK, STATUS_NAMES
from jaxmal.engine.entry import prepare
from jaxmal.engine.readouts import ByPatch, Trajectory
from jaxmal.engine.solve import solve_trajectory, trajectory_readout
from jaxmal.progress import progress_bar
from jaxmal.tracing.outline import outline


def _period(times: tuple[float, ...], clock: Clock) -> str:
    """Say in words what period each count covers, for the units of a counter."""
    lengths = {"a year": 1, "a month": 1 / 12, "a week": 1 / 52, "a day": 1 / 365}
    years = np.diff(times) / clock.year
    fits = (words for words, length in lengths.items() if np.allclose(years, length, rtol=5e-3))
    # Not "since", which makes NetCDF readers take the counts for dates.
    return next(fits, "from the time before") if len(times) > 1 else "from the start"


def labelled_run(
    model: Model, readout: Trajectory, values: dict[str, np.ndarray], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Name the axes and units of a trajectory whose arrays begin with `leading`, then time."""
    variables: Variables = {}
    for name in in_order(model, values):
        axes = axes_of(model, name, values[name].shape[len(leading) + 1 :])
        attributes = series_attributes(model, name, _period(readout.times, model._clock))
        variables[name] = ((*leading, "time", *axes), values[name], attributes)
    coordinates = time_coordinates(model, readout.times)
    coordinates |= {axis: np.array(labels, dtype=object) for axis, labels in model.axes().items()}
    run_attributes = provenance(
        model, "trajectory", interventions=timeline(model), **cases_of(model)
    )
    return xr.Dataset(variables, coordinates, run_attributes)


def _at_points(model: Model, readout: Trajectory, where: Points) -> xr.Dataset:
    """Solve a trajectory at each point, and label them with a ``point`` dimension."""
    with progress_bar(where.count, "points") as report:
        values, status = solve_points(
            model, readout, where.paths, where.block(0, where.count), report
        )
    failed = int((status != OK).sum())
    warn_of_failures(failed, where.count)
    result = labelled_run(model, readout, values, ("point",))
    result["status"] = where.variable(status_names(status, STATUS_NAMES), table="points")
    coordinates = where.coordinates() | {"point": np.arange(where.count)}
    return result.assign_coords(coordinates).assign_attrs(failed=failed)


def _with_bands(
    result: xr.Dataset, model: Model, readout: Trajectory, draws: pd.DataFrame
) -> xr.Dataset:
    """Add the 95% interval of each series by patch, from a fit's draws."""
    series = ByPatch(readout.times, readout.counted, tuple(outline(model).levels))
    for name, values in over_draws(model, series, draws).items():
        axes = ("time", "patch")[: values.ndim - 1]
        attributes = {"units": result[name].attrs["units"], "table": "bands"}
        for end, share in (("lower", 0.025), ("upper", 0.975)):
            result[f"{name}_{end}"] = axes, np.nanquantile(values, share, axis=0), attributes
    return result


def simulate(
    model: Model,
    times: Values | None = None,
    *,
    points: PointTable | None = None,
    bands: bool = True,
) -> xr.Dataset:
    """Solve `model` through time, for every compartment, output and counter.

    Steps are refined until the error check passes; `SolveError` says that none did.

    Args:
        model: The model.
        times: In the model's unit, or dates, or ``"START:STOP:COUNT"``. By default each month, or
            for a model in days or weeks each of those. A counter holds what it counted since the
            time before, or since the start for the first, so its time is the end of its period.
        points: A table with a column a path, as in `sweep`, for a trajectory at each row.
            `jaxmal.bands` sums them up.
        bands: For a fitted scenario, add ``NAME_lower`` and ``NAME_upper``: the 95% interval of each
            series by patch, from the fit's draws. It holds none of the noise in observations.

    Returns:
        A dataset with a variable for each series, by ``time`` and the model's strata. With `points`,
        each series is by ``point`` too, and ``status`` says which points were solved.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> run = jm.simulate(model, [2017, 2018, 2019])
        >>> run["prevalence"].dims
        ('time', 'patch')
        >>> (100 * run["prevalence"]).sel(patch="patch1").values.round(2).tolist()  # in %
        [0.49, 0.49, 0.08]
    """
    model = prepare(model)
    readout = trajectory_readout(model, listed_times(model, times))
    where = Points.of(model, None, points)
    caution(model, where.lowest, max(model.end, readout.times[-1]))
    if points is not None:
        return _at_points(model, readout, where)
    result = labelled_run(model, readout, solve_trajectory(model, readout))
    draws = fitted_draws(model)[1:] if bands else pd.DataFrame()
    return result if draws.empty else _with_bands(result, model, readout, draws)
