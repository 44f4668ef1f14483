"""A sweep in words, and as lines, heat maps or scatter plots."""

import math

import numpy as np
import xarray as xr
from matplotlib.patheffects import withStroke

from jaxmal.batches.store import LARGE
from jaxmal.report.elimination_map import elimination_pair, plot_elimination_map
from jaxmal.report.kind import Kind
from jaxmal.report.style import (
    COLOURS,
    RED,
    Picture,
    axis_label,
    describe,
    has_few_labels,
    label_rows,
    line_style,
    literal,
    mark_coarse_grid,
    panels,
    selections,
    shared_legend,
    sweep_title,
)
from jaxmal.report.wording import (
    count_of,
    span,
    words,
)

_MOST_HEAT_MAPS = 36
_OUTLINE = [withStroke(linewidth=3.5, foreground="black")]
_MOST_DOTS = 20_000
_MOST_CELLS = 600


def _by_outcome(result: xr.Dataset) -> dict[str, list[xr.DataArray]]:
    groups: dict[str, list[xr.DataArray]] = {}
    for variable in result.data_vars.values():
        if "outcome" in variable.attrs:
            groups.setdefault(variable.attrs["outcome"], []).append(variable)
    return groups


def _across_places(result: xr.Dataset) -> xr.Dataset:
    """Reduce an outcome with more places than colours to its highest, median and lowest."""
    for stem, group in _by_outcome(result).items():
        if len(group) > len(COLOURS):
            result = result.drop_vars([variable.name for variable in group])
            summaries = np.quantile(np.stack(group), [1, 0.5, 0], axis=0)  # type: ignore[arg-type]
            for name, values in zip(("highest", "median", "lowest"), summaries, strict=True):
                result[f"{stem}.{name} of {len(group)} places"] = group[0].copy(data=values)
    return result


def _lines(result: xr.Dataset, paths: list[str], joined: bool) -> Picture:
    """Draw a panel for each outcome against each path, with a line or marks for each place."""
    groups = _by_outcome(result)
    pairs = [(stem, path) for stem in groups for path in paths][:_MOST_HEAT_MAPS]
    columns = len(paths) if len(paths) > 1 else 3
    figure, axes = panels(len(pairs), sweep_title(result), columns)
    for (stem, path), panel in zip(pairs, axes, strict=True):
        by_row = result[path].dtype.kind != "f"
        x = np.arange(result[path].size) + 1 if by_row else np.atleast_1d(result[path].values)
        order = np.argsort(x)
        for number, variable in enumerate(groups[stem]):
            style = line_style(number)
            style |= {"marker": "os^v"[number % 4], "markersize": 3}
            if not joined:
                # Hollow and of several sizes, so that marks which coincide all show.
                size = 3 if len(x) > 100 else 4 + 3 * (number % 3)
                style |= {"linestyle": "none", "markerfacecolor": "none", "markersize": size}
            elif len(x) > 30:
                style["marker"] = ""
            label = literal(str(variable.name)[len(stem) + 1 :]) or None
            panel.plot(x[order], np.atleast_1d(variable.values)[order], label=label, **style)
        if "elimination" in variable.attrs:
            panel.axhline(variable.attrs["elimination"], color=RED, lw=1, label="elimination")
        panel.set_ylabel(axis_label(result, variable, stem, 30))
        if by_row:
            label_rows(panel, result)
        else:
            panel.set_xlabel(axis_label(result, result[path]))
    shared_legend(figure, axes)
    return figure


def _heat_maps(result: xr.Dataset, variables: list[xr.DataArray]) -> Picture:
    """Draw a panel for each variable and each combination of axes beyond the first two."""
    title = sweep_title(result)
    x, y, *further = variables[0].dims
    wanted = [
        (variable, chosen) for variable in variables for chosen in selections(variable, further)
    ]
    if len(wanted) > _MOST_HEAT_MAPS:
        title += f" (first {_MOST_HEAT_MAPS} panels)"
    wanted = wanted[:_MOST_HEAT_MAPS]
    figure, axes = panels(len(wanted), title, 3 if len(wanted) <= 9 else 6)
    for (variable, chosen), panel in zip(wanted, axes, strict=True):
        # Or a variable on disk would be read again for each use.
        variable.load()
        values = variable.sel(chosen).sortby([x, y]).transpose(y, x)
        finite = variable.values[np.isfinite(variable.values)]
        limits = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
        image = panel.pcolormesh(values[x], values[y], values, cmap="viridis", **limits)
        figure.colorbar(image, ax=panel, label=axis_label(result, variable, width=32))
        level = variable.attrs.get("elimination", np.nan)
        if values.min() < level < values.max():
            panel.contour(values[x], values[y], values, [level], colors="white").set(
                path_effects=_OUTLINE
            )
            panel.plot([], [], color="white", path_effects=_OUTLINE, label="elimination")
        mark_coarse_grid(panel, values[x].values, values[y].values)
        panel.set(
            xlabel=axis_label(result, values[x]), ylabel=axis_label(result, values[y], width=30)
        )
        panel.set_title(describe(result, chosen, "\n"), fontsize=9)
    shared_legend(figure, axes)
    return figure


def _over_points(result: xr.Dataset) -> Picture:
    """Draw the median and middle 90% of a table's rows, such as a fit's draws, over a grid."""
    rows = result.sizes["point"]
    grid_dims = [dim for dim in result["status"].dims if dim != "point"]
    outcomes = result.drop_vars("status").reset_coords(drop=True)
    spread = outcomes.quantile([0.05, 0.5, 0.95], "point", skipna=False, keep_attrs=True)
    median = spread.isel(quantile=1, drop=True)
    median["status"] = result["status"].reset_coords(drop=True).isel(point=0)
    name = f"{result.attrs['scenario_name']}, the median of {rows:,} rows"
    if len(grid_dims) > 1:
        return _plot(median.assign_attrs(scenario_name=name))
    figure = _lines(
        median.assign_attrs(scenario_name=f"{name} and their middle 90%"), [str(grid_dims[0])], True
    )
    for group, panel in zip(
        _by_outcome(spread.sortby(grid_dims[0])).values(), figure.axes, strict=False
    ):
        for number, variable in enumerate(group):
            colour = line_style(number)["color"]
            panel.fill_between(
                variable[grid_dims[0]], variable[0], variable[2], color=colour, alpha=0.2, lw=0
            )
    return figure


def _plot(result: xr.Dataset) -> Picture:
    if "point" in result.dims and result["status"].ndim > 1:
        return _over_points(_across_places(result))
    # No more than a screen can show, which keeps a sweep on disk out of memory.
    most = _MOST_DOTS if sum(size > 1 for size in result.sizes.values()) < 2 else _MOST_CELLS
    result = result.isel(
        {dim: slice(None, None, math.ceil(size / most)) for dim, size in result.sizes.items()}
    )
    result = _across_places(result)
    if "point" in result.dims:
        paths = [str(name) for name, coord in result.coords.items() if coord.dtype.kind == "f"]
        return _lines(result, ["label"] if has_few_labels(result) else paths, joined=False)
    paths = list(map(str, result.coords))
    result = result.squeeze()
    dimensions = list(map(str, result["status"].dims))
    if len(dimensions) < 2:
        return _lines(result, dimensions or paths[:1], joined=True)
    if elimination_pair(result):
        return plot_elimination_map(result)
    groups = list(_by_outcome(result).values())
    # The first outcome is the model's main one; the others join it while there is room.
    variables = [variable for group in groups for variable in group]
    all_fit = len(dimensions) == 2 and len(variables) <= 9
    return _heat_maps(result, variables if all_fit else groups[0])


def _axes_with_no_effect(result: xr.Dataset, outcomes: list[xr.DataArray]) -> list[str]:
    def is_constant(outcome: xr.DataArray, axis: int) -> bool:
        return np.allclose(outcome.values, outcome.values.take([0], axis), rtol=1e-9, atol=0)

    return [
        words(result, dim)
        for axis, dim in enumerate(result["status"].dims)
        if dim != "point"
        and result.sizes[dim] > 1
        and all(is_constant(outcome, axis) for outcome in outcomes)
    ]


def _answer(result: xr.Dataset) -> str:
    points = result["status"].size
    failed = result.attrs["failed"]
    text = f"{count_of(points - failed, points, 'points').capitalize()} are solved."
    if points > LARGE or failed == points:
        return text
    groups = _by_outcome(result)
    name, by_place = next(iter(groups.items()))
    values = np.stack([outcome.values for outcome in by_place])
    text += f" Over them, {words(result, name)} is {span(values)}"
    if "elimination" in by_place[0].attrs:
        met = int((values < by_place[0].attrs["elimination"]).all(0).sum())
        where = " in every place" if len(by_place) > 1 else ""
        text += f", and below the level of elimination{where} at {met:,} of them"
    outcomes = [outcome for group in groups.values() for outcome in group]
    if idle := _axes_with_no_effect(result, outcomes):
        return f"{text}. No outcome changes with {' or '.join(idle)}."
    return f"{text}."


SWEEP = Kind(answer=_answer, plot=_plot)
