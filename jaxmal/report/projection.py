"""A district's projection beside its baseline, its data and its campaigns; or what all districts avert."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxmal.dates import to_years
from jaxmal.report.style import COLOURS, Picture, literal, panels, shared_legend

_AXES = {
    "reported": "reported cases\na month",
    "clinical": "all clinical cases\na month",
    "prevalence": "prevalence in\nthe survey's ages",
}
_MARKERS = {"nets": "v", "spraying": "s", "smc": "D", "mda": "P", "vaccine": "^", "treatment": "X"}
_MOST_NAMES = 60


def _years(dates: xr.DataArray | pd.Series) -> np.ndarray:
    return to_years(np.array(dates, object).astype("M8[D]"))


def _rows(result: xr.Dataset, table: str) -> pd.DataFrame:
    """Those of a further table that are of the result's one district."""
    names = [str(name) for name in result.data_vars if str(name).startswith(f"{table}.")]
    rows = pd.DataFrame({name.partition(".")[2]: result[name].values for name in names})
    return rows[rows["district"] == result["district"].item()] if names else rows


def _draw_data(panel: Axes, series: str, data: pd.DataFrame) -> None:
    starts, ends = _years(data["start"]), _years(data["end"])
    middles, is_survey = (starts + ends) / 2, data["tested"].notna().to_numpy()
    if series == "reported":
        lengths = (ends - starts)[~is_survey]
        in_months = np.where(abs(12 * lengths - 1) < 0.1, 1, 12 * lengths)
        counts = data["count"][~is_survey] / in_months
        panel.plot(middles[~is_survey], counts, ".", color="black", ms=4, label="counts")
    elif series == "prevalence" and is_survey.any():
        shares, tested = (data["count"] / data["tested"])[is_survey], data["tested"][is_survey]
        errors = 1.645 * np.sqrt(shares * (1 - shares) / tested)
        panel.errorbar(middles[is_survey], shares, errors, fmt="o", color="black", label="survey")


def _mark_rounds(panel: Axes, rounds: pd.DataFrame) -> None:
    """Along the top, with a row for each measure."""
    for row, measure in enumerate(rounds["measure"].unique() if len(rounds) else ()):
        dates = _years(rounds["date"][rounds["measure"] == measure])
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
    times = (_years(result["start"]) + _years(result["end"])) / 2
    data = _rows(result, "data")
    for panel, series in zip(axes, shown, strict=True):
        plan = result["value"].sel(series=series, quantile=[0.05, 0.5, 0.95]).values.T
        baseline = result["baseline.value"].sel(series=series, quantile=0.5)
        panel.plot(times, baseline, "--", color=COLOURS[5], lw=1.2, label="baseline")
        panel.plot(times, plan[1], color=COLOURS[0], label="with the campaigns")
        band = {"color": COLOURS[0], "alpha": 0.25, "lw": 0, "label": "its 90% interval"}
        panel.fill_between(times, plan[0], plan[2], **band)
        _draw_data(panel, series, data)
        panel.set(ylabel=_AXES[series], ylim=(0, None), xlim=(times[0] - 0.1, times[-1] + 0.1))
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False, style="plain")
        if series == "prevalence":
            panel.yaxis.set_major_formatter(PercentFormatter(1))
    _mark_rounds(axes[0], _rows(result, "campaigns"))
    axes[-1].set_xlabel("year")
    axes[-1].locator_params("x", integer=True, min_n_ticks=1)
    failed = " (no projection)" * (not has_values.any())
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


def plot_projection(result: xr.Dataset) -> Picture:
    """Select one district, as with ``result.sel(district="Gulu")``, for its course through time."""
    if result["district"].size > 1:
        return _plot_averted(result)
    return _plot_district(result.isel(district=0) if "district" in result.dims else result)
