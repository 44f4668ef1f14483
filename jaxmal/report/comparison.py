"""A scenario beside its baseline, with the cases averted."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.labels import clock_of
from jaxmal.analysis.wording import amount
from jaxmal.report.kind import Kind
from jaxmal.report.style import COLOURS, Picture, line_style, literal, shared_legend
from jaxmal.report.trajectory import incidence, mark_elimination, mark_interventions
from jaxmal.report.wording import (
    moment,
    period,
)

_MOST_BARS = 40


def _share_averted(result: xr.Dataset) -> str:
    """Give the share from when the runs first differ, since the years before would dilute it."""
    baseline, scenario = result["cases"].sum("patch").values
    differing_rows = np.flatnonzero(~np.isclose(baseline, scenario, rtol=1e-3))
    if not differing_rows.size:
        return ""
    first = differing_rows[0]
    before, after = baseline[first:].sum(), scenario[first:].sum()
    if not before:
        return ""
    when = f"from {moment(result, first - 1)}, when they first differ" if first > 1 else "in all"
    return f"That is {abs(after / before - 1):.1%} of those {when}."


def _answer(result: xr.Dataset) -> str:
    before, after = result["cases"].sum("patch").values.sum(1)
    does_avert = after <= before
    interval = ""
    if "total.cases_averted_lower" in result:
        ends = np.array([result[f"total.cases_averted_{end}"] for end in ("lower", "upper")])
        lower, upper = np.sort(ends if does_avert else -ends)
        interval = f" (95% interval {amount(lower)} to {amount(upper)})"
    sentence = (
        f"{period(result)}, the scenario {'averts' if does_avert else 'adds'} "
        f"{amount(abs(before - after))} {result.attrs['called']}{interval}, against "
        f"the baseline's {amount(before)}."
    )
    return f"{sentence} {_share_averted(result)}".rstrip()


def _draw_both(panel: Axes, result: xr.Dataset, series: xr.DataArray, label: str) -> None:
    """Draw the baseline and the scenario, and shade the gap between them."""
    times = series["time"]
    before, after = series.values
    names = result.attrs["baseline_name"], result.attrs["scenario_name"]
    baseline_suffix, scenario_suffix = (
        literal(f": {name}") if names[0] != names[1] else "" for name in names
    )
    panel.plot(
        times,
        before,
        color="black",
        linestyle="--",
        linewidth=1.1,
        label=f"baseline{baseline_suffix}",
    )
    panel.plot(times, after, color=COLOURS[0], linewidth=1.6, label=f"scenario{scenario_suffix}")
    for sign, colour, name in ((1, COLOURS[4], "averted"), (-1, COLOURS[1], "added")):
        has_gap = sign * (before - after) > 1e-3 * before.max()
        if has_gap.any():
            panel.fill_between(
                times,
                before,
                after,
                has_gap,
                interpolate=True,
                color=colour,
                alpha=0.6,
                lw=0,
                label=name,
            )
    mark_interventions(panel, result)
    panel.set(ylabel=label, ylim=(0, 1.08 * series.max() or 1))


def _averted_so_far(panel: Axes, result: xr.Dataset) -> None:
    so_far = (result["cases"][0] - result["cases"][1]).cumsum("time")
    for number, place in enumerate(result["patch"].values):
        panel.plot(
            result["time"], so_far.sel(patch=place), label=literal(place), **line_style(number)
        )
        if "cases_averted_lower" in result:
            ends = [float(result[f"cases_averted_{end}"][number]) for end in ("lower", "upper")]
            label = "95% interval" if number == result.sizes["patch"] - 1 else None
            colour = line_style(number)["color"]
            panel.plot(
                [result["time"][-1]] * 2, ends, "_-", color=colour, lw=2.5, alpha=0.5, label=label
            )
    panel.set(
        xlabel=clock_of(result).label, ylabel=literal(f"{result.attrs['called']} averted so far")
    )
    panel.locator_params("x", nbins=4)
    if result.sizes["patch"] > 1 or "cases_averted_lower" in result:
        panel.legend(frameon=False)


def _averted_by_place(panel: Axes, result: xr.Dataset) -> None:
    order = np.argsort(-np.abs(result["cases_averted"].values), kind="stable")[:_MOST_BARS]
    largest = result.isel(patch=order)
    font_size = 10 if len(order) <= 20 else 8
    averted = largest["cases_averted"].values
    rows = np.arange(len(order))
    bars = panel.barh(rows, averted, color=np.where(averted < 0, COLOURS[1], COLOURS[4]))
    if "cases_averted_lower" in largest:
        ends = largest["cases_averted_lower"].values, largest["cases_averted_upper"].values
        panel.hlines(rows + 0.3, *ends, color="black", linewidth=1)
    shares = np.nan_to_num(largest["share_averted"].values)
    labels = [f"{amount(x)} ({share:.0%} of all)" for x, share in zip(averted, shares, strict=True)]
    panel.bar_label(bars, labels, padding=3, fontsize=font_size)
    panel.set_yticks(
        rows, [literal(name[:30]) for name in largest["patch"].values], fontsize=font_size
    )
    panel.set_ylim(max(len(order), 6) - 0.4, -0.6)
    panel.margins(x=0.55)
    panel.locator_params("x", nbins=4)
    cut = f"; the {_MOST_BARS} largest" if result.sizes["patch"] > _MOST_BARS else ""
    panel.set_xlabel(literal(f"{result.attrs['called']} averted{cut}"))


def _plot(result: xr.Dataset) -> Picture:
    """Draw the two runs for all places together, beside the cases averted in each."""
    figure = Picture(figsize=(12, 7), dpi=110, layout="constrained")
    figure.suptitle(literal(textwrap.fill(_answer(result), 120)))
    rows = ["cases", "prevalence"] if "prevalence" in result else ["cases"]
    axes = figure.subplot_mosaic([[row, "averted"] for row in rows], width_ratios=[2, 1])
    cases = result["cases"].sum("patch")
    people = result["population"].sum("patch")
    _draw_both(axes["cases"], result, *incidence(result, cases, people))
    mark_elimination(axes["cases"], result)
    if "prevalence" in result:
        mean = (result["prevalence"] * result["population"]).sum("patch") / people
        is_share = result["prevalence"].attrs.get("units") == "proportion"
        _draw_both(
            axes["prevalence"],
            result,
            mean * (100 if is_share else 1),
            "prevalence (% of people)" if is_share else "prevalence",
        )
    axes[rows[-1]].set_xlabel(clock_of(result).label)
    places = result.sizes["patch"]
    if places > 1:
        axes["cases"].set_title(f"The {places} places together", fontsize=10)
    if places <= 4:
        _averted_so_far(axes["averted"], result)
    else:
        _averted_by_place(axes["averted"], result)
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
    shared_legend(figure, [axes["cases"]])
    return figure


COMPARISON = Kind(answer=_answer, plot=_plot)
