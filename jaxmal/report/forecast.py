"""A fan chart for each place."""

import functools
import math

import numpy as np
import xarray as xr

from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount
from jaxmal.dates import to_years
from jaxmal.report.columns import Column, Style, with_interval
from jaxmal.report.contents import Contents, Illustration, Layer, Sheet
from jaxmal.report.style import COLOURS, Picture, literal, shared_legend

#: The places on one page, and the years of counts that it shows.
PAGE, _YEARS = 20, 4
_BANDS = {"95%": (0.025, 0.975, 0.2), "80%": (0.1, 0.9, 0.35), "50%": (0.25, 0.75, 0.6)}


def _middles(start: xr.DataArray, end: xr.DataArray) -> np.ndarray:
    return sum(to_years(each.values.astype("M8[D]")) for each in (start, end)) / 2  # type: ignore[return-value]


def plot_forecast(result: xr.Dataset, note: str = "") -> Picture:
    """All places of `result`. Select some first, as with ``result.sel(place=[...])``, for a small figure."""
    result = result if "place" in result.dims else result.expand_dims("place")
    count = result.sizes["place"]
    columns = 1 if count <= 2 else min(math.ceil(math.sqrt(count)), 4 if count <= PAGE else 8)
    rows, size = math.ceil(count / columns), (8, 3.4) if count <= 2 else (3.4, 2.2)
    figure = Picture(figsize=(columns * size[0], rows * size[1] + 1.25), dpi=100)
    width, height = figure.get_size_inches()
    # Placed by hand, since a layout engine takes seconds for a page.
    margins = {
        "left": 0.95 / width,
        "right": 1 - 0.15 / width,
        "top": 1 - 0.75 / height,
        "bottom": 1.05 / height,
    }
    axes = np.ravel(
        figure.subplots(rows, columns, gridspec_kw={**margins, "wspace": 0.27, "hspace": 0.42})
    )
    past, ahead = (
        _middles(result["observed_start"], result["observed_end"]),
        _middles(result["start"], result["end"]),
    )
    shown, length = (
        past > ahead[0] - _YEARS,
        2 * (ahead[0] - to_years(result["origin"].values[:1].astype("M8[D]"))[0]),
    )
    # One period's band has that period's width.
    times = ahead if len(ahead) > 1 else ahead + np.array([-0.5, 0.5]) * length
    for at, panel in enumerate(axes[:count]):
        own = result.isel(place=at)
        bands = {
            q: np.resize(own["count"].sel(quantile=q), len(times))
            for q in result["quantile"].values
        }
        panel.plot(
            past[shown],
            own["observed"][shown],
            ".-",
            color="black",
            lw=0.7,
            ms=2.5,
            label="reported",
        )
        panel.plot(times, bands[0.5], color=COLOURS[5], lw=1.5, label="median forecast")
        for name, (low, high, alpha) in _BANDS.items():
            panel.fill_between(
                times,
                bands[low],
                bands[high],
                color=COLOURS[0],
                alpha=alpha,
                lw=0,
                label=f"{name} interval",
            )
        failed = " (not fitted)" * bool(np.isnan(bands[0.5]).any())
        panel.set_title(
            literal(str(own["place"].item() or "all places")[:38] + failed), fontsize=10, y=1.0
        )
        panel.set(
            ylim=(0, max(panel.get_ylim()[1], 1)),
            xlim=(past[shown][0] - length, ahead[-1] + length),
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=4, integer=True, min_n_ticks=1)
        panel.ticklabel_format(useOffset=False, style="plain")
        panel.tick_params(labelsize=8)
    for lowest in axes[:count][-columns:]:
        lowest.set_xlabel("year", fontsize=9, labelpad=1)
    for spare in axes[count:]:
        spare.remove()
    period = {7: "a week", 30: "a month", 91: "a quarter", 365: "a year"}
    unit = next(
        (name for days, name in period.items() if abs(365 * length / days - 1) < 0.1), "a period"
    )
    figure.supylabel(f"cases {unit}", x=0.1 / width)
    figure.suptitle(
        literal(
            f"{result.attrs['scenario_name']}: forecast from {result['origin'].values[0]}{note}"
        ),
        y=1 - 0.15 / height,
    )
    shared_legend(figure, list(axes[:1]), loc="lower center")
    return figure


def forecast_answer(result: xr.Dataset) -> str:
    medians = result["count"].sel(quantile=0.5).dropna("place")
    if not medians.size:
        return "No place could be forecast."
    places, periods = medians.sizes["place"], medians.sizes["start"]
    totals = medians.sum("start")
    where = f" in {places:,} places, with the most in {totals.idxmax().item()}" * (places > 1)
    return (
        f"Over the {periods} period{'s' * (periods > 1)} from {result['origin'].values[0]}, the median "
        f"forecasts add up to {amount(totals.sum())} cases{where}."
    )


def forecast_contents(result: xr.Dataset) -> Contents:
    bands = result["count"].sel(quantile=[0.5, 0.025, 0.975])
    rows = bands.assign_coords(quantile=["median", "lower", "upper"]).to_dataset("quantile")
    rows = rows.to_dataframe(["place", "start"]).reset_index()
    pages = range(0, result.sizes["place"], PAGE)
    observed = {"observed": Column("Cases", Style.WHOLE)}
    observed |= {
        f"observed_{end}": Column(end.capitalize(), Style.DATE) for end in ("start", "end")
    }
    return Contents(
        f"A forecast from {result['origin'].values[0]}",
        [forecast_answer(result)],
        [
            Illustration(
                "Each place's counts and forecast.",
                functools.partial(plot_forecast, result.isel(place=slice(first, first + PAGE))),
            )
            for first in pages
        ],
        [
            Sheet(
                "Forecast",
                rows[["place", "start", "end", "median", "lower", "upper"]],
                "A period runs to the day before its end.",
                own_columns=with_interval("median", "Median cases", "95%", Style.WHOLE),
            ),
            Sheet("Backtest", to_table(result, "backtest", missing_ok=True)),
            Sheet(
                "All quantiles", to_table(result), "", (), {"count": Column("Cases", Style.WHOLE)}
            ),
        ],
        [Sheet("Counts", to_table(result, "data").dropna(), "", (), observed)],
        [
            "The forecast is of counts as they will be reported. Reporting and control are taken to "
            "go on as they have, but for any intervention that the scenario sets.",
            "Each place is fitted by itself, with a season and a drift in transmission.",
        ],
        [Layer("The forecast", "cases in the first period (median)", bands[:, 0, 0].to_series())],
    )
