"""Trajectories summarised: by patch, and over replicates."""

import numpy as np
import xarray as xr

from jaxmal.errors import InputError

#: The dimensions over which a result can hold many runs.
_RUNS = ("replicate", "point")


def by_patch(result: xr.Dataset, name: str) -> xr.DataArray:
    """People and counts are summed over a patch's strata; other outputs are averaged over people."""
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
    return result.attrs.get("kind") in ("trajectory", "replicates") and bool(
        {*_RUNS} & {*result.dims}
    )


def bands(replicates: xr.Dataset, probability: float = 0.95) -> xr.Dataset:
    """The median and a band of each series by patch, from `simulate_stochastic`, or `simulate` at points."""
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
