"""A fit beside its data, its residuals, its profiles, and the decision that follows."""

import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount, target, words
from jaxmal.report.columns import Column, Style, with_interval
from jaxmal.report.contents import Contents, Illustration, Sheet
from jaxmal.report.pairs import has_pairs, plot_pairs
from jaxmal.report.style import (
    COLOURS,
    RED,
    Picture,
    axis_label,
    literal,
    panels,
    shared_legend,
)

_MOST_PANELS, _MOST_IN_WORDS, _MOST_ROWS_SHOWN = 24, 6, 120
_DEVIANCE_95 = 3.841


def _by_place(result: xr.Dataset, title: str) -> tuple[Picture, list[Any], list[Any]]:
    rows = result[[name for name in result.data_vars if "row" in result[name].dims]].to_dataframe()
    rows["time"] = (rows["start"] + rows["end"]) / 2
    groups = [own.sort_values("time") for _, own in rows.groupby(["series", "place"], sort=False)]
    cut = f" (first {_MOST_PANELS} series)" * (len(groups) > _MOST_PANELS)
    groups = groups[:_MOST_PANELS]
    size = (8.5, 3.6) if len(groups) <= 2 else (4.2, 2.6)
    figure, axes = panels(
        len(groups),
        f"{result.attrs['scenario_name']}: {title}{cut}",
        1 if len(groups) <= 2 else 4,
        size,
    )
    for own, panel in zip(groups, axes, strict=True):
        panel.set_title(literal(own["place"].iloc[0]), fontsize=10)
        first, last = rows["start"].min(), rows["end"].max()
        margin = 0.03 * (last - first) or 0.1
        panel.set(xlabel=clock_of(result).label, xlim=(first - margin, last + margin))
        panel.locator_params("x", nbins=6 if len(groups) <= 2 else 4)
    return figure, axes, groups


def _dots(panel: Any, own: Any, values: Any) -> None:
    for held, colour, marker, label in (
        (False, "black", "o", "data"),
        (True, COLOURS[5], "s", "held out"),
    ):
        if (at := own["held_out"] == held).any():
            panel.plot(
                own["time"][at],
                values[at],
                marker,
                color=colour,
                ms=1.5 if len(own) > 150 else 3.5,
                label=label,
            )


def _period(rows: Any, year: float) -> str:
    lengths = {"a day": 365.25, "a week": 52.18, "a month": 12, "a quarter": 4, "a year": 1}
    years = (rows["end"] - rows["start"]) / year
    return next((k for k, n in lengths.items() if np.allclose(n * years, 1, 0.1)), "a period")


def plot_fit(result: xr.Dataset) -> Picture:
    band = "band" if "own" in result.attrs["likelihood"] else "prediction band"
    figure, axes, groups = _by_place(result, f"the fit, with its 95% {band}")
    for own, panel in zip(groups, axes, strict=True):
        is_survey = own["tested"].notna().all()
        per = own["tested"] / 100 if is_survey else 1
        fitted, lower, upper = (own[name] / per for name in ("fitted", "band_lower", "band_upper"))
        _dots(panel, own, own["count"] / per)
        if len(own) < 8:
            panel.vlines(
                own["time"], lower, upper, color=COLOURS[4], linewidth=8, label="95% band", zorder=1
            )
            panel.plot(own["time"], fitted, "_", color=COLOURS[0], markersize=14, label="fitted")
        else:
            panel.fill_between(
                own["time"], lower, upper, color=COLOURS[4], alpha=0.5, lw=0, label="95% band"
            )
            panel.plot(own["time"], fitted, color=COLOURS[0], linewidth=1.2, label="fitted")
        series, is_level = own["series"].iloc[0], (own["start"] == own["end"]).all()
        unit = json.loads(result["series"].attrs.get("units", "{}")).get(series, "")
        unit = unit if is_level else f"{unit or 'people'} {_period(own, clock_of(result).year)}"
        panel.set_ylabel(
            literal(words(result, series) + (" (%)" if is_survey else f" ({unit})" * bool(unit)))
        )
    shared_legend(figure, axes)
    return figure


def plot_residuals(result: xr.Dataset) -> Picture:
    figure, axes, groups = _by_place(result, "residuals, of which about 95% should lie in the grey")
    for own, panel in zip(groups, axes, strict=True):
        panel.axhspan(-2, 2, color="0.9")
        _dots(panel, own, own["residual"])
        panel.set_ylabel("residual (standard deviations)")
    shared_legend(figure, axes)
    return figure


def plot_profile(result: xr.Dataset) -> Picture:
    figure, axes = panels(
        result.sizes["parameter"], f"{result.attrs['scenario_name']}: profile likelihoods"
    )
    for name, panel in zip(result["parameter"].values, axes, strict=True):
        own = result.sel(parameter=name)
        near = np.convolve(own["deviance"] < 10, np.ones(3), "same") > 0
        panel.plot(
            own["value"][near], own["deviance"][near], ".-", color=COLOURS[0], label="profile"
        )
        panel.axhline(_DEVIANCE_95, color=RED, linestyle="--", linewidth=1, label="95% level")
        panel.set(
            xlabel=literal(words(result, name)),
            ylabel="deviance from the best fit",
            ylim=(-0.3, 10),
        )
        if (
            own["value"][near].min() > 0
            and own["value"][near].max() > 300 * own["value"][near].min()
            and own["value"].max() > 1
        ):
            panel.set_xscale("log")
    shared_legend(figure, axes)
    return figure


def plot_decision(result: xr.Dataset) -> Picture:
    said, needed = result.attrs, result["draws"].values
    figure, (panel,) = panels(1, f"{said['scenario_name']}: the chance of {target(result)}")
    values = np.sort([said["lower"], *needed[np.isfinite(needed)], said["upper"]])
    chance = (said["safe_side"] * values[:, None] >= said["safe_side"] * needed).mean(1)
    panel.plot(values, chance, color=COLOURS[0], label="over the uncertainty in the estimates")
    panel.axhline(
        float(result["probability"]), color=RED, linestyle="--", label="the assurance asked for"
    )
    if np.isfinite(assured := float(result["assured"])):
        panel.axvline(assured, color="black", linestyle=":", label=f"assured: {assured:.4g}")
    panel.set(
        xlabel=axis_label(result, result["draws"], said["solve_for"]),
        ylabel="probability",
        ylim=(-0.02, 1.02),
    )
    shared_legend(figure, [panel])
    return figure


def fit_answer(result: xr.Dataset) -> str:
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


def fit_contents(result: xr.Dataset) -> Contents:
    estimates = to_table(result)
    leading = []
    for row in estimates[:_MOST_IN_WORDS].itertuples():
        interval = f"{amount(row.lower)} to {amount(row.upper)}"
        leading.append(f"{words(result, row.parameter)} is {amount(row.estimate)} ({interval})")
    answer = [fit_answer(result)]
    if leading:
        rest = " The table of estimates has the rest." if len(estimates) > len(leading) else ""
        answer.append(f"With 95% intervals, {'; '.join(leading)}.{rest}")
    views = {"The fit beside the data.": plot_fit, "What the fit misses.": plot_residuals}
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
