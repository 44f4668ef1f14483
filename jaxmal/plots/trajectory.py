"""A run through time."""

import xarray as xr

from jaxmal.plots.style import Picture, axis_label, line_style, literal, panels, shared_legend


def by_patch(result: xr.Dataset, name: str) -> xr.DataArray:
    """People and counts are summed over a patch's strata; other outputs are averaged over people."""
    variable = result[name]
    strata = [dim for dim in variable.dims if dim not in ("replicate", "time", "patch")]
    if not strata:
        return variable
    if variable.attrs["role"] == "output":
        people = result["population"]
        people = people.sum([dim for dim in people.dims if dim not in variable.dims])
        return variable.weighted(people).mean(strata, keep_attrs=True)
    return variable.sum(strata, keep_attrs=True)


def plot_trajectory(result: xr.Dataset) -> Picture:
    order = {"counter": 0, "output": 1, "people": 2}
    names = sorted(map(str, result.data_vars), key=lambda name: order[result[name].attrs["role"]])
    figure, axes = panels(len(names), result.attrs["scenario_name"], columns=4, size=(3.7, 2.6))
    for name, panel in zip(names, axes, strict=True):
        series = by_patch(result, name)
        if result[name].attrs["role"] == "counter" and series.sizes["time"] > 1:
            series = series.isel(time=slice(1, None))
        places = list(series["patch"].values) if "patch" in series.dims else [None]
        for number, place in enumerate(places):
            line = series if place is None else series.sel(patch=place)
            label = None if place is None else literal(place)
            panel.plot(line["time"], line, label=label, linewidth=1.2, **line_style(number))
        panel.set(xlabel="year", ylabel=axis_label(series, width=26))
        panel.locator_params("x", nbins=5)
    shared_legend(figure, axes)
    return figure
