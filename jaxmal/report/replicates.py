"""Stochastic runs, in words and figures: the chance of elimination, and of being clear through time."""

import functools

import numpy as np
import xarray as xr

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount
from jaxmal.errors import InputError
from jaxmal.report.kind import Drawing, Kind
from jaxmal.report.style import COLOURS, GREY, Picture, line_style, literal, panels, shared_legend
from jaxmal.report.terminal import table_text
from jaxmal.report.trajectory import mark_interventions, plot_compartments, plot_trajectory
from jaxmal.report.wording import (
    words,
)


def _plot_elimination(result: xr.Dataset) -> Picture:
    if "all_clear" not in result:
        raise InputError(
            "These runs do not say when a place is clear. Name the infected compartments."
        )
    chance = result["all_clear"]
    times = result["time"]
    runs = result.sizes["replicate"]
    title = f"{result.attrs['scenario_name']}: the chance that {chance.meaning}, from {runs:,} runs"
    figure, (panel,) = panels(1, title, size=(9, 4))
    places = result["patch"].values.tolist() if "clear" in result else []
    for number, place in enumerate(places):
        is_named = len(places) < len(COLOURS)
        style = line_style(number) if is_named else {"color": GREY}
        label = literal(place) if is_named else "each place"
        panel.plot(times, 100 * result["clear"].sel(patch=place), lw=1.1, label=label, **style)
    ends = 100 * result["all_clear_lower"], 100 * result["all_clear_upper"]
    panel.fill_between(times, *ends, color="black", alpha=0.15, lw=0, label="95% sampling interval")
    label = "all places at once" if len(places) else "share of runs"
    panel.plot(times, 100 * chance, color="black", lw=1.8, label=label)
    mark_interventions(panel, result)
    panel.set(xlabel=clock_of(result).label, ylabel="chance of being clear (%)", ylim=(-2, 102))
    shared_legend(figure, [panel])
    return figure


def _saved_figures(result: xr.Dataset) -> dict[str, Drawing]:
    return {"clear": functools.partial(_plot_elimination, result)} if "all_clear" in result else {}


def _chance_of_elimination(result: xr.Dataset) -> str:
    """Give the chance for the first outcome that has a level, in the place where it is least."""
    chances = result["elimination_probability"].dropna("outcome")
    stems = np.array([name.partition(".")[0] for name in chances["outcome"].values])
    chances = chances[stems == stems[0]]
    least = chances.isel(outcome=chances.values.argmin())
    text = (
        f"Of {result.sizes['replicate']:,} runs, {float(least):.0%} have "
        f"{words(result, least['outcome'].item())} below its level of elimination"
    )
    if chances.size == 1:
        return f"{text}."
    everywhere = result["elimination_probability_everywhere"].sel(outcome=least["outcome"])
    return f"{text}, the least of any place. In {float(everywhere):.0%}, all places are below it at once."


def _answer(result: xr.Dataset) -> str:
    if result["elimination_probability"].notnull().any():
        return _chance_of_elimination(result)
    first = result["outcome_value"].isel(outcome=0)
    median, low, high = map(amount, np.quantile(first, [0.5, 0.025, 0.975]))
    return (
        f"Over {result.sizes['replicate']:,} runs, the median of "
        f"{words(result, first['outcome'].item())} is {median}, and 95% lie from {low} to {high}."
    )


def _printed(result: xr.Dataset) -> list[str]:
    chances = to_table(result, "elimination").dropna(subset="elimination_probability")
    return [table_text(chances.rename(columns=lambda name: name.split("probability_")[-1]))]


REPLICATES = Kind(
    answer=_answer,
    plot=plot_trajectory,
    views={"compartments": plot_compartments, "elimination": _plot_elimination},
    saved_figures=_saved_figures,
    printed=_printed,
)
