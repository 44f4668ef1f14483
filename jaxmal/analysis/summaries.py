"""Trajectories summarised: by patch, and over replicates."""

import numpy as np
import xarray as xr

from jaxmal.errors import InputError

#: The dimensions over which a result can hold many runs.
_RUNS = ("replicate", "point")


def by_patch(result: xr.Dataset, name: str) -> xr.DataArray:
    """Reduce a series to one value a patch: sum people and counts, and average other outputs over people."""
    variable = result[name]
    strata = [dim for dim in variable.dims if dim not in (*_RUNS, "quantile", "time", "patch")]
    if not strata:
        return variable
    if variable.attrs["role"] == "output":
        people = result["population"]
        people = people.sum([dim for dim in people.dims if dim not in variable.dims])
        return variable.weighted(people).mean(strata, keep_attrs=True)
    return variable.sum(strata, keep_attrs=True)


def has_many_runs(result: xr.Dataset) -> bool:
    """Tell whether `result` holds a trajectory for each of several replicates or points."""
    is_through_time = result.attrs.get("kind") in ("trajectory", "replicates")
    return is_through_time and any(dimension in result.dims for dimension in _RUNS)


def bands(replicates: xr.Dataset, probability: float = 0.95) -> xr.Dataset:
    """Summarise many runs by the median and a central band of each series, by patch.

    Args:
        replicates: The result of `simulate_stochastic`, or of `simulate` with `points`.
        probability: The share of the runs that the band holds.

    Returns:
        A dataset with each series by ``time``, any ``patch``, and ``quantile``: the lower end of
        the band, the median and the upper end.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> runs = jm.simulate(model, [2016, 2017], points={"biting_rate": [14, 16, 18]})
        >>> spread = jm.bands(runs, 0.9)
        >>> spread["quantile"].values.tolist()
        [0.05, 0.5, 0.95]
        >>> (100 * spread["prevalence"]).sel(time=2017, patch="patch1").values.round(1).tolist()  # in %
        [0.4, 0.5, 0.8]
    """
    if not has_many_runs(replicates) or not 0 < probability < 1:
        raise InputError(
            "bands takes the result of simulate_stochastic or of simulate at points, and a "
            "probability between 0 and 1."
        )
    (runs,) = {*_RUNS} & {*replicates.dims}
    quantiles = np.round([(1 - probability) / 2, 0.5, (1 + probability) / 2], 12)
    series = {
        name: by_patch(replicates, str(name))
        for name, variable in replicates.data_vars.items()
        if "role" in variable.attrs
    }
    spread = xr.Dataset(series).quantile(quantiles, runs, keep_attrs=True)
    return spread.transpose("time", ..., "quantile").assign_attrs(replicates.attrs, kind="bands")
