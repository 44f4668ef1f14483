"""The chance of being clear of malaria through time, from stochastic runs."""

import xarray as xr

from jaxmal.analysis.labels import clock_of
from jaxmal.errors import InputError
from jaxmal.report.style import COLOURS, GREY, Picture, line_style, literal, panels, shared_legend
from jaxmal.report.trajectory import mark_interventions


def plot_elimination(result: xr.Dataset) -> Picture:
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
