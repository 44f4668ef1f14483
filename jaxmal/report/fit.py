"""A fit in words, figures and tables: beside its data, with its residuals and its profiles."""

import functools
import json

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount
from jaxmal.report.columns import Column, Style, with_interval
from jaxmal.report.contents import Contents, Illustration, Sheet
from jaxmal.report.kind import Drawing, Kind
from jaxmal.report.pairs import has_pairs, plot_pairs
from jaxmal.report.style import (
    COLOURS,
    RED,
    Picture,
    literal,
    panels,
    shared_legend,
)
from jaxmal.report.terminal import no_table
from jaxmal.report.wording import (
    words,
)

_MOST_PANELS = 24
_MOST_IN_WORDS = 6
_MOST_ROWS_SHOWN = 120
#: The 95% point of chi-squared with one degree of freedom.
_DEVIANCE_95 = 3.841
_HIGHEST_DEVIANCE_SHOWN = 10
_PERIODS_A_YEAR = {"a day": 365.25, "a week": 52.18, "a month": 12, "a quarter": 4, "a year": 1}


def _panel_a_series(
    result: xr.Dataset, title: str
) -> tuple[Picture, list[Axes], list[pd.DataFrame]]:
    """Make a panel for each series and place. Give the figure, the panels and each one's rows."""
    table = result[[name for name in result.data_vars if "row" in result[name].dims]].to_dataframe()
    table["time"] = (table["start"] + table["end"]) / 2
    groups = [
        rows.sort_values("time") for _, rows in table.groupby(["series", "place"], sort=False)
    ]
    title = f"{result.attrs['scenario_name']}: {title}"
    if len(groups) > _MOST_PANELS:
        title += f" (first {_MOST_PANELS} series)"
    groups = groups[:_MOST_PANELS]
    are_few = len(groups) <= 2
    size = (8.5, 3.6) if are_few else (4.2, 2.6)
    figure, axes = panels(len(groups), title, 1 if are_few else 4, size)
    first, last = table["start"].min(), table["end"].max()
    margin = 0.03 * (last - first) or 0.1
    for rows, panel in zip(groups, axes, strict=True):
        panel.set_title(literal(rows["place"].iloc[0]), fontsize=10)
        panel.set(xlabel=clock_of(result).label, xlim=(first - margin, last + margin))
        panel.locator_params("x", nbins=6 if are_few else 4)
    return figure, axes, groups


def _dots(panel: Axes, rows: pd.DataFrame, values: pd.Series) -> None:
    """Mark one value a row, with the rows that were held out in another colour."""
    size = 1.5 if len(rows) > 150 else 3.5
    for is_held_out, colour, marker, label in (
        (False, "black", "o", "data"),
        (True, COLOURS[5], "s", "held out"),
    ):
        chosen = rows["held_out"] == is_held_out
        if chosen.any():
            panel.plot(
                rows["time"][chosen], values[chosen], marker, color=colour, ms=size, label=label
            )


def _unit(result: xr.Dataset, rows: pd.DataFrame) -> str:
    """Give the unit of one series' rows. That of a count names its period, as in "people a week"."""
    unit = json.loads(result["series"].attrs.get("units", "{}")).get(rows["series"].iloc[0], "")
    years = (rows["end"] - rows["start"]) / clock_of(result).year
    if not years.any():
        return unit
    periods = (
        name for name, count in _PERIODS_A_YEAR.items() if np.allclose(count * years, 1, 0.1)
    )
    return f"{unit or 'people'} {next(periods, 'a period')}"


def _plot_fit(result: xr.Dataset) -> Picture:
    band = "band" if "own" in result.attrs["likelihood"] else "prediction band"
    figure, axes, groups = _panel_a_series(result, f"the fit, with its 95% {band}")
    for rows, panel in zip(groups, axes, strict=True):
        is_survey = rows["tested"].notna().all()
        per = rows["tested"] / 100 if is_survey else 1
        times = rows["time"]
        fitted, lower, upper = (rows[name] / per for name in ("fitted", "band_lower", "band_upper"))
        _dots(panel, rows, rows["count"] / per)
        if len(rows) < 8:
            panel.vlines(times, lower, upper, color=COLOURS[4], lw=8, label="95% band", zorder=1)
            panel.plot(times, fitted, "_", color=COLOURS[0], markersize=14, label="fitted")
        else:
            panel.fill_between(
                times, lower, upper, color=COLOURS[4], alpha=0.5, lw=0, label="95% band"
            )
            panel.plot(times, fitted, color=COLOURS[0], linewidth=1.2, label="fitted")
        name = words(result, rows["series"].iloc[0])
        unit = "%" if is_survey else _unit(result, rows)
        panel.set_ylabel(literal(f"{name} ({unit})" if unit else name))
    shared_legend(figure, axes)
    return figure


def _plot_residuals(result: xr.Dataset) -> Picture:
    title = "residuals, of which about 95% should lie in the grey"
    figure, axes, groups = _panel_a_series(result, title)
    for rows, panel in zip(groups, axes, strict=True):
        panel.axhspan(-2, 2, color="0.9")
        _dots(panel, rows, rows["residual"])
        panel.set_ylabel("residual (standard deviations)")
    shared_legend(figure, axes)
    return figure


def _plot_profile(result: xr.Dataset) -> Picture:
    title = f"{result.attrs['scenario_name']}: profile likelihoods"
    figure, axes = panels(result.sizes["parameter"], title)
    for name, panel in zip(result["parameter"].values, axes, strict=True):
        profile = result.sel(parameter=name)
        # With the neighbour on each side, so that the curve runs out of the panel.
        is_low = profile["deviance"] < _HIGHEST_DEVIANCE_SHOWN
        is_shown = np.convolve(is_low, np.ones(3), "same") > 0
        values = profile["value"][is_shown]
        panel.plot(values, profile["deviance"][is_shown], ".-", color=COLOURS[0], label="profile")
        panel.axhline(_DEVIANCE_95, color=RED, linestyle="--", linewidth=1, label="95% level")
        panel.set(
            xlabel=literal(words(result, name)),
            ylabel="deviance from the best fit",
            ylim=(-0.3, _HIGHEST_DEVIANCE_SHOWN),
        )
        is_wide = values.min() > 0 and values.max() > 300 * values.min()
        if is_wide and profile["value"].max() > 1:
            panel.set_xscale("log")
    shared_legend(figure, axes)
    return figure


def _saved_figures(result: xr.Dataset) -> dict[str, Drawing]:
    figures: dict[str, Drawing] = {"residuals": functools.partial(_plot_residuals, result)}
    if has_pairs(result):
        figures["pairs"] = functools.partial(plot_pairs, result)
    return figures


def _answer(result: xr.Dataset) -> str:
    rows = (
        result[["count", "band_lower", "band_upper", "held_out"]]
        .to_dataframe()
        .query("not held_out")
    )
    within = rows["count"].between(rows["band_lower"], rows["band_upper"]).sum()
    verdict = (
        "did not converge, so do not rely on it" if result.attrs.get("failed") else "converged"
    )
    return f"The fit {verdict}. Its 95% band holds {within:,} of the {len(rows):,} values fitted."


def _contents(result: xr.Dataset) -> Contents:
    estimates = to_table(result)
    leading = []
    for row in estimates[:_MOST_IN_WORDS].itertuples():
        interval = f"{amount(row.lower)} to {amount(row.upper)}"
        leading.append(f"{words(result, row.parameter)} is {amount(row.estimate)} ({interval})")
    answer = [_answer(result)]
    if leading:
        rest = " The table of estimates has the rest." if len(estimates) > len(leading) else ""
        answer.append(f"With 95% intervals, {'; '.join(leading)}.{rest}")
    views = {"The fit beside the data.": _plot_fit, "What the fit misses.": _plot_residuals}
    if has_pairs(result):
        views["Draws of the estimates, two at a time."] = plot_pairs
    times = {end: Column(end.capitalize(), unit=clock_of(result).unit) for end in ("start", "end")}
    dates = {f"{end}_date": Column(f"{end.capitalize()} date", Style.DATE) for end in times}
    rows = to_table(result, "fitted")
    rows = rows.drop(columns=list(times)) if "start_date" in rows else rows
    return Contents(
        f"A fit of {result.attrs['scenario_name']}",
        answer,
        [Illustration(caption, functools.partial(view, result)) for caption, view in views.items()],
        [
            Sheet(
                "Estimates",
                estimates,
                own_columns=with_interval("estimate", "Estimate", "95%", Style.ANY),
            )
        ],
        [
            Sheet(
                "Data and fit",
                rows.dropna(axis=1, how="all"),
                "The band is a 95% one.",
                None if len(rows) <= _MOST_ROWS_SHOWN else (),
                times | dates,
            )
        ],
        [
            result.attrs["assumed"],
            f"The likelihood is {result.attrs['likelihood'].replace('_', ' ')}. Parameters that were "
            "not fitted count as certain.",
            f"{result.attrs['convergence']} Intervals are checked by {result.attrs['draws_by']}.",
        ],
    )


# A command prints the estimates as `Fit` shows itself, with their concerns.
ESTIMATES = Kind(
    answer=_answer,
    plot=_plot_fit,
    views={"residuals": _plot_residuals, "pairs": plot_pairs},
    saved_figures=_saved_figures,
    printed=no_table,
    contents=_contents,
)
PROFILE = Kind(answer=lambda result: "", plot=_plot_profile)
