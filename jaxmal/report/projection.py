"""A district's projection beside its baseline, its data and its campaigns; or what all districts avert."""

import functools
import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount
from jaxmal.names import fold
from jaxmal.report.columns import Column, Style, with_interval
from jaxmal.report.contents import Contents, Illustration, Layer, Sheet
from jaxmal.report.kind import Drawing, Kind
from jaxmal.report.style import COLOURS, Picture, decimal_years, literal, panels, shared_legend
from jaxmal.report.terminal import MOST_ROWS, table_text

_AXES = {
    "reported": "reported cases\na month",
    "clinical": "all clinical cases\na month",
    "prevalence": "prevalence in\nthe survey's ages",
}
_MARKERS = {"nets": "v", "spraying": "s", "smc": "D", "mda": "P", "vaccine": "^", "treatment": "X"}
_MOST_NAMES = 60
#: In a report, so many districts get a figure of their own.
_MOST_DISTRICTS_DRAWN = 12
#: The 95% point of the standard normal distribution.
_Z_90 = 1.645


def _rows(result: xr.Dataset, table: str) -> pd.DataFrame:
    """Give the rows of a further table that belong to the result's one district."""
    # Not by `to_table`, for which the district that was selected would clash with their column.
    names = [str(name) for name in result.data_vars if str(name).startswith(f"{table}.")]
    rows = pd.DataFrame({name.partition(".")[2]: result[name].values for name in names})
    return rows[rows["district"] == result["district"].item()] if len(rows) else rows


def _draw_data(panel: Axes, series: str, data: pd.DataFrame) -> None:
    starts, ends = decimal_years(data["start"]), decimal_years(data["end"])
    middles = (starts + ends) / 2
    is_survey = data["tested"].notna().to_numpy()
    if series == "reported":
        lengths = (ends - starts)[~is_survey]
        in_months = np.where(abs(12 * lengths - 1) < 0.1, 1, 12 * lengths)
        counts = data["count"][~is_survey] / in_months
        panel.plot(middles[~is_survey], counts, ".", color="black", ms=4, label="counts")
    elif series == "prevalence" and is_survey.any():
        tested = data["tested"][is_survey]
        shares = data["count"][is_survey] / tested
        errors = _Z_90 * np.sqrt(shares * (1 - shares) / tested)
        panel.errorbar(middles[is_survey], shares, errors, fmt="o", color="black", label="survey")


def _mark_rounds(panel: Axes, rounds: pd.DataFrame) -> None:
    """Mark the rounds along the top, with a row for each measure."""
    for row, measure in enumerate(rounds["measure"].unique() if len(rounds) else ()):
        dates = decimal_years(rounds["date"][rounds["measure"] == measure])
        panel.plot(
            dates,
            np.full(len(dates), 1.04 - 0.06 * row),
            _MARKERS[measure],
            transform=panel.get_xaxis_transform(),
            color="dimgrey",
            ms=5,
            clip_on=False,
            label=measure.upper() if measure in ("smc", "mda") else measure,
        )


def _plot_district(result: xr.Dataset) -> Picture:
    has_values = result["value"].notnull().any(("start", "quantile"))
    shown = [s for s in _AXES if s in result["series"] and has_values.sel(series=s)] or ["clinical"]
    height = 1.6 + 1.8 * len(shown)
    figure = Picture(figsize=(8, height), dpi=100)
    # Placed by hand, since a layout engine would take most of the time for many districts.
    margins = {"left": 0.14, "right": 0.98, "top": 1 - 0.5 / height, "bottom": 1.15 / height}
    axes = list(np.ravel(figure.subplots(len(shown), sharex=True, gridspec_kw=margins)))
    times = (decimal_years(result["start"]) + decimal_years(result["end"])) / 2
    data = _rows(result, "data")
    for panel, series in zip(axes, shown, strict=True):
        lower, median, upper = (
            result["value"].sel(series=series, quantile=[0.05, 0.5, 0.95]).values.T
        )
        baseline = result["baseline.value"].sel(series=series, quantile=0.5)
        panel.plot(times, baseline, "--", color=COLOURS[5], lw=1.2, label="baseline")
        panel.plot(times, median, color=COLOURS[0], label="with the campaigns")
        band = {"color": COLOURS[0], "alpha": 0.25, "lw": 0, "label": "its 90% interval"}
        panel.fill_between(times, lower, upper, **band)
        _draw_data(panel, series, data)
        panel.set(ylabel=_AXES[series], ylim=(0, None), xlim=(times[0] - 0.1, times[-1] + 0.1))
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False, style="plain")
        if series == "prevalence":
            panel.yaxis.set_major_formatter(PercentFormatter(1))
    _mark_rounds(axes[0], _rows(result, "campaigns"))
    axes[-1].set_xlabel("year")
    axes[-1].locator_params("x", integer=True, min_n_ticks=1)
    failed = "" if has_values.any() else " (no projection)"
    figure.suptitle(literal(str(result["district"].item())[:60] + failed), y=1 - 0.1 / height)
    shared_legend(figure, axes, loc="lower center")
    return figure


def _plot_averted(result: xr.Dataset) -> Picture:
    shares = result.sel(averted="share of clinical cases").sortby("averted.median")
    count = result.sizes["district"]
    title = "What the campaigns avert, with 90% intervals"
    figure, (panel,) = panels(1, title, size=(7, 1 + 0.17 * min(count, _MOST_NAMES)))
    median, lower, upper = (shares[f"averted.{k}"].values for k in ("median", "lower", "upper"))
    panel.errorbar(median, np.arange(count), xerr=[median - lower, upper - median], fmt="o", ms=4)
    panel.axvline(0, color="black", lw=0.6)
    if count <= _MOST_NAMES:
        panel.set_yticks(
            np.arange(count), [literal(name[:30]) for name in shares["district"].values]
        )
    else:
        panel.set_ylabel("districts, in order")
    panel.set(xlabel="share of the baseline's clinical cases", ylim=(-0.7, count - 0.3))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _plot(result: xr.Dataset) -> Picture:
    """Draw what each district averts, or one district through time."""
    if result["district"].size > 1:
        return _plot_averted(result)
    return _plot_district(result.isel(district=0) if "district" in result.dims else result)


def _saved_figures(result: xr.Dataset) -> dict[str, Drawing]:
    if result["district"].size == 1:
        return {}
    figures: dict[str, Drawing] = {}
    for index, name in enumerate(result["district"].values):
        # Numbered, since two names may differ only in what a file's name cannot hold.
        label = re.sub(r"[^a-z0-9]+", "_", fold(name))[:40].strip("_")
        figures[f"{index + 1}_{label}"] = functools.partial(_plot, result.isel(district=index))
    return figures


def _printed(result: xr.Dataset) -> list[str]:
    blocks = []
    if "past.fall" in result:
        falls = to_table(result, "past").round(2).drop(columns="expected_without")
        blocks.append("The fall in reported cases after past campaigns, with a 90% interval:")
        blocks.append(table_text(falls))
    if result.sizes["district"] <= MOST_ROWS:
        averted = to_table(result, "averted").query("averted == 'clinical cases'")
        cases = averted[["median", "lower", "upper"]].map("{:,.0f}".format, na_action="ignore")
        blocks.append("Clinical cases averted, reported or not, with a 90% interval:")
        blocks.append(table_text(averted[["district"]].assign(**cases)))
    return blocks


def _answer(result: xr.Dataset) -> str:
    def averted(what: str) -> str:
        ends = (result[f"total.{k}"].sel(averted=what) for k in ("median", "lower", "upper"))
        return "{} {what} ({} to {})".format(*map(amount, ends), what=what)

    medians = result["total.median"].to_series()
    if np.isnan(medians["clinical cases"]):
        return "No district could be projected."
    if not result["total.lower"].fillna(0).any() and not result["total.upper"].fillna(0).any():
        return (
            "After the last data, the campaigns are the same as the baseline, and so avert nothing."
        )
    text = (
        f"From the last data until {result['end'].values[-1]}, against the baseline, the campaigns "
        f"avert {averted('clinical cases')}, or {medians['share of clinical cases']:.0%}; "
        f"{averted('deaths')}; and {averted('DALYs')}."
    )
    if np.isfinite(medians["reported cases"]):
        text += f" In the districts with counts, that is {averted('reported cases')}."
    return f"{text} These are totals of all districts, with 90% intervals."


def _wide(result: xr.Dataset, name: str, series: str) -> pd.DataFrame:
    """Give one series by district and month, with its median and interval as columns."""
    bands = result[name].sel(series=series, quantile=[0.5, 0.05, 0.95], drop=True)
    columns = bands.assign_coords(quantile=["median", "lower", "upper"]).to_dataset("quantile")
    rows = columns.to_dataframe(["district", "start"]).reset_index()
    return rows[["district", "start", "median", "lower", "upper"]].dropna()


def _result_tables(result: xr.Dataset) -> list[Sheet]:
    counts = with_interval("median", "Median", "90%", Style.WHOLE)
    shares = with_interval("median", "Median", "90%", Style.SHARE)
    averted = to_table(result, "averted").dropna()
    total = to_table(result, "total").dropna()
    is_share = averted["averted"].str.startswith("share")
    falls = {
        f"fall{end}": Column(f"Fall{end.replace('_', ', ')}", Style.SHARE)
        for end in ("", "_lower", "_upper")
    }
    falls |= {
        name: Column(name.replace("_", " ").capitalize(), Style.WHOLE)
        for name in ("reported", "expected_without")
    }
    sheets = [
        Sheet(
            "Averted in all", total[~total["averted"].str.startswith("share")], own_columns=counts
        ),
        Sheet("Averted by district", averted[~is_share], own_columns=counts),
        Sheet(
            "Share of cases averted", averted[is_share].drop(columns="averted"), own_columns=shares
        ),
        Sheet(
            "Past campaigns",
            to_table(result, "past", missing_ok=True),
            "The fall in reported cases, against those expected without it, with a 90% interval.",
            own_columns=falls,
        ),
        Sheet("Each district's fit", to_table(result, "fit")),
    ]
    for series in result["series"].values:
        title = series.capitalize() if series == "prevalence" else f"{series.capitalize()} cases"
        columns = shares if series == "prevalence" else counts
        for name, suffix in (("value", ""), ("baseline.value", ", baseline")):
            sheets.append(
                Sheet(title + suffix, _wide(result, name, series), "By month.", (), columns)
            )
    return sheets


def _contents(result: xr.Dataset) -> Contents:
    count = result.sizes["district"]
    averted = result["averted.median"].sel(averted="clinical cases", drop=True).to_series()
    largest = averted.sort_values(ascending=False, kind="stable").index[:_MOST_DISTRICTS_DRAWN]
    figures = [
        Illustration(f"{name}, through time.", functools.partial(_plot, result.sel(district=name)))
        for name in largest
    ]
    if count > 1:
        caption = "What each district averts."
        if count > len(largest):
            caption += f" The {len(largest)} that avert most follow."
        figures.insert(0, Illustration(caption, functools.partial(_plot, result)))
    data = to_table(result, "data", missing_ok=True)
    is_survey = data["tested"].notna()
    surveys = (
        data[is_survey]
        .assign(prevalence=data["count"] / data["tested"])
        .rename(columns={"start": "date"})
    )
    return Contents(
        f"A projection for {count:,} districts" if count > 1 else f"A projection for {largest[0]}",
        [_answer(result), "Clinical cases are all episodes of malaria, reported or not."],
        figures,
        _result_tables(result),
        [
            Sheet("Districts", to_table(result, "districts", missing_ok=True)),
            Sheet("Campaigns", to_table(result, "campaigns", missing_ok=True)),
            Sheet(
                "The baseline's campaigns", to_table(result, "baseline_campaigns", missing_ok=True)
            ),
            Sheet("Surveys", surveys[["district", "date", "prevalence", "tested"]]),
            Sheet("Counts", data[~is_survey].drop(columns="tested"), on_the_page=()),
        ],
        [
            "The baseline has the same past. After each district's last data it has only the "
            "campaigns that were given for it, and by default none.",
            "The effects of nets and spraying are fitted to trials and programmes in East Africa. "
            "Those of drugs, vaccines and DDT were never tested against the field, nor were deaths.",
            "In totals, half of the variance in what campaigns do is common to all districts.",
            "A survey that does not say how many it tested is worth 200 children. With counts and no "
            "survey, about a fifth of the fevers with a positive test are taken to be reported.",
        ],
        [Layer("Cases averted by the campaigns", "clinical cases (median)", averted)],
    )


PROJECTION = Kind(
    answer=_answer, plot=_plot, saved_figures=_saved_figures, printed=_printed, contents=_contents
)
