"""A forecast in words, in a fan chart for each place, and in tables."""

import functools
import math
import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxmal.analysis.tables import to_table
from jaxmal.analysis.wording import amount
from jaxmal.errors import InputError
from jaxmal.inference.forecast_tables import ALERT_CHANCE
from jaxmal.names import some
from jaxmal.report.columns import Column, Style, with_interval
from jaxmal.report.contents import Contents, Illustration, Layer, Sheet, lines_of
from jaxmal.report.kind import Drawing, Kind
from jaxmal.report.style import COLOURS, Picture, decimal_years, literal, shared_legend
from jaxmal.report.terminal import MOST_ROWS, table_text

_PLACES_A_PAGE = 20
_YEARS_SHOWN = 4
#: By name, the two quantiles of a band and its opacity.
_BANDS = {"95%": (0.025, 0.975, 0.2), "80%": (0.1, 0.9, 0.35), "50%": (0.25, 0.75, 0.6)}
_INTERVAL = {0.5: "median", 0.025: "lower", 0.975: "upper"}
#: By alert, its marker and what it says of the last count.
_ALERTS = {"high": ("^", "far above expected"), "low": ("v", "far below expected")}
_PERIODS = {7: "a week", 30: "a month", 91: "a quarter", 365: "a year"}

# In words.


def _with_intervals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Turn the rows of three quantiles into columns."""
    columns = [
        rows[rows["quantile"] == level].set_index(keys)["count"].rename(name)
        for level, name in _INTERVAL.items()
    ]
    return pd.concat(columns, axis=1).reset_index()


def _totals(result: xr.Dataset) -> pd.DataFrame:
    return _with_intervals(to_table(result, "totals"), ["level", "name", "start", "end"])


def _has_all_places(result: xr.Dataset) -> bool:
    """Tell whether the totals still apply: `sel` drops places, and leaves the totals as they were."""
    totalled = to_table(result, "totals").query("level == 'place'")
    return result["place"].size >= totalled["name"].nunique()


def _over_the_horizon(result: xr.Dataset, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[
        (rows["start"] == result["start"].values[0]) & (rows["end"] == result["end"].values[-1])
    ]


def _total_sentence(result: xr.Dataset) -> str:
    totals = _over_the_horizon(result, _totals(result))
    whole = totals.iloc[0]
    added = result["place"].values[result["is_in_totals"].values]
    places = totals[(totals["level"] == "place") & totals["name"].isin(added)]
    periods = result.sizes["start"]
    noun = "periods" if periods > 1 else "period"
    text = (
        f"Over the {periods} {noun} from {result['origin'].values[0]}, the "
        f"forecast is {amount(whole['median'])} cases (95% interval {amount(whole['lower'])} to "
        f"{amount(whole['upper'])})"
    )
    count = result["place"].size
    if count == 1:
        return f"{text}."
    largest = places["name"][places["median"].idxmax()]
    if len(places) == 1:
        return f"{text} in {largest}, which is 1 of the {count:,} places."
    share = "" if len(places) == count else f"{len(places):,} of the "
    return f"{text} in {share}{count:,} places, with the most in {largest}."


def _difference_sentence(result: xr.Dataset) -> str:
    if "difference.with" not in result:
        return ""
    whole = _over_the_horizon(result, to_table(result, "difference")).iloc[0]
    changes = ", ".join(lines_of(result, "changes")) or "the scenario's settings"
    difference, lower, upper = (whole[f"difference{end}"] for end in ("", "_lower", "_upper"))
    if max(abs(lower), abs(upper)) < max(1e-4 * whole["without"], 0.5):
        return f"That is with {changes}, which changes nothing in these periods."
    sign, word = (-1, "fewer") if difference < 0 else (1, "more")
    least, most = sorted([sign * lower, sign * upper])
    return (
        f"That is with {changes}. Without, it is {amount(whole['without'])}, and the difference is "
        f"{amount(abs(difference))} {word} ({amount(least)} to {amount(most)})."
    )


def _alert_text(row: pd.Series, last_start: str) -> str:
    name = row["place"] or "this place"
    if row["alert"] == "missing":
        return name
    when = (
        "" if row["period_start"] == last_start else f", in its period from {row['period_start']}"
    )
    return f"{name} ({row['count']:,.0f} against {row['expected']:,.0f}{when})"


def _alerts_sentence(result: xr.Dataset) -> str:
    latest = to_table(result, "latest")
    if latest["expected"].isna().all():
        return ""
    oddness = abs(np.log((latest["count"] + 1) / (latest["expected"] + 1)))
    latest = latest.iloc[np.argsort(-oddness.to_numpy(), kind="stable")]
    last_start = result["observed_start"].values[-1]
    parts = []
    for alert, meaning in (
        ("high", "cases were far above what was expected in {}"),
        ("low", "cases were so far below what was expected that reports may be missing in {}"),
        ("missing", "there is no count for {}"),
    ):
        names = [
            _alert_text(row, last_start) for _, row in latest[latest["alert"] == alert].iterrows()
        ]
        if names:
            parts.append(meaning.format(some(names, 12)))
    text = "; ".join(parts) or "no count was far from what was expected"
    return f"In the last period, from {last_start}, {text}."


def _paragraphs(result: xr.Dataset) -> list[str]:
    if result["count"].isnull().all():
        return ["No place could be forecast."]
    if "totals.count" not in result:
        # A result of version 0.2.0 has neither totals nor alerts.
        return [f"This is a forecast from {result['origin'].values[0]}, with no totals or alerts."]
    if not _has_all_places(result):
        return [
            f"This is part of a forecast from {result['origin'].values[0]}. "
            "Its totals are of all places, with those that are not shown."
        ]
    totals = " ".join(filter(None, [_total_sentence(result), _difference_sentence(result)]))
    return list(filter(None, [totals, _alerts_sentence(result)]))


# At the terminal.


def _first_period(result: xr.Dataset) -> list[str]:
    if result.sizes["place"] > MOST_ROWS:
        return []
    first = result.isel(start=0)
    rows = first["place"].to_dataframe()[["place"]]
    for level, name in _INTERVAL.items():
        rows[name] = first["count"].sel(quantile=level)
    if "baseline.count" in first:
        rows["median without"] = first["baseline.count"].sel(quantile=0.5)
    heading = f"Cases in the period from {result['origin'].values[0]}, with a 95% interval:"
    return [heading, table_text(rows)]


def _backtest(result: xr.Dataset) -> list[str]:
    by_place = to_table(result, "backtest", missing_ok=True)
    if not len(by_place.columns):
        return []
    by_place = by_place.dropna()
    scores = by_place[by_place["place"].isin(result["place"].values[result["is_in_totals"].values])]
    count = scores["periods"].sum()
    means = scores.drop(columns=["place", "periods"]).mul(scores["periods"], axis=0).sum() / count
    sentence = (
        f"Backtest on {count:,} counts: the median was off by {means['error']:,.1f} on average, and "
        f"the same period of last year by {means['error_of_last_year']:,.1f}. The 95% interval held "
        f"{means['within_95']:.0%}, and the 50% interval {means['within_50']:.0%}. For totals:"
    )
    totals = to_table(result, "backtest_totals", missing_ok=True)
    return [table_text(by_place), sentence, table_text(totals)]


# In figures.


def _period_length(result: xr.Dataset) -> float:
    return float((decimal_years(result["end"]) - decimal_years(result["start"]))[0])


def _draw_fan(panel: Axes, place: xr.Dataset) -> None:
    length = _period_length(place)
    past = (decimal_years(place["observed_start"]) + decimal_years(place["observed_end"])) / 2
    ahead = (decimal_years(place["start"]) + decimal_years(place["end"])) / 2
    is_shown = past > ahead[0] - _YEARS_SHOWN
    # With only one period, stretch its band across that period, or it would have no width.
    times = ahead if len(ahead) > 1 else ahead + np.array([-0.5, 0.5]) * length
    quantiles = dict(zip(place["quantile"].values, place["count"].values.T, strict=True))
    bands = {level: np.resize(values, len(times)) for level, values in quantiles.items()}
    observed = place["observed"].values
    panel.plot(
        past[is_shown], observed[is_shown], ".-", color="black", lw=0.7, ms=2.5, label="reported"
    )
    panel.plot(times, bands[0.5], color=COLOURS[5], lw=1.5, label="median forecast")
    if "baseline.count" in place:
        without = np.resize(place["baseline.count"].sel(quantile=0.5), len(times))
        panel.plot(times, without, "--", color="black", lw=1.2, label="median without the change")
    for name, (low, high, alpha) in _BANDS.items():
        label = f"{name} interval"
        panel.fill_between(
            times, bands[low], bands[high], color=COLOURS[0], alpha=alpha, lw=0, label=label
        )
    alert = place["latest.alert"].item() if "latest.alert" in place else ""
    note = f": last count {alert}" if alert else ""
    if np.isnan(bands[0.5]).any():
        note = " (not fitted)"
    if alert in _ALERTS:
        marker, meaning = _ALERTS[alert]
        latest = np.flatnonzero(~np.isnan(observed))[-1]
        panel.plot(
            past[latest],
            observed[latest],
            marker,
            color=COLOURS[1],
            mec="black",
            ms=9,
            label=meaning,
        )
    name = str(place["place"].item() or "all places")[: 38 - len(note)]
    panel.set_title(literal(name + note), fontsize=10, y=1.0, fontweight="bold" if alert else None)
    panel.set_ylim(0, max(panel.get_ylim()[1], 1))
    panel.set_xlim(past[is_shown].min(initial=ahead[0]) - length, ahead[-1] + length)
    panel.spines[["top", "right"]].set_visible(False)
    panel.locator_params(nbins=4, integer=True, min_n_ticks=1)
    panel.ticklabel_format(useOffset=False, style="plain")
    panel.tick_params(labelsize=8)


def _page(count: int, title: str) -> tuple[Picture, list[Axes]]:
    """Place the panels by hand, since a layout engine takes seconds for a page."""
    columns = (
        1 if count <= 2 else min(math.ceil(math.sqrt(count)), 4 if count <= _PLACES_A_PAGE else 8)
    )
    rows = math.ceil(count / columns)
    width, panel_height = (8, 3.4) if count <= 2 else (3.4 * columns, 2.2)
    title = textwrap.fill(title, int(10 * width))
    above = 0.75 + 0.22 * title.count("\n")
    below = 1.05 if width > 12 else 1.3
    height = rows * panel_height + above + below - 0.55
    figure = Picture(figsize=(width, height), dpi=100)
    figure.suptitle(literal(title), y=1 - 0.15 / height)
    margins = {"left": 0.95 / width, "right": 1 - 0.15 / width, "wspace": 0.27}
    margins |= {"top": 1 - above / height, "bottom": below / height, "hspace": 0.42}
    axes = list(np.ravel(figure.subplots(rows, columns, gridspec_kw=margins)))
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[:count][-columns:]:
        lowest.set_xlabel("year", fontsize=9, labelpad=1)
    return figure, axes[:count]


def _plot_places(result: xr.Dataset, note: str = "") -> Picture:
    """Draw a fan chart for each place of `result`. `note` ends the title."""
    count = result["place"].size
    title = f"{result.attrs['scenario_name']}: forecast from {result['origin'].values[0]}{note}"
    if changes := lines_of(result, "changes"):
        title += f", with {some(changes, 5)}"
    figure, axes = _page(count, title)
    for at, panel in enumerate(axes):
        _draw_fan(panel, result.isel(place=at) if "place" in result.dims else result)
    days = 365 * _period_length(result)
    unit = next(
        (name for usual, name in _PERIODS.items() if abs(days / usual - 1) < 0.1), "a period"
    )
    figure.supylabel(f"cases {unit}", x=0.1 / figure.get_figwidth())
    shared_legend(figure, axes, loc="lower center")
    return figure


def _plot_totals(result: xr.Dataset) -> Picture:
    """Draw the total of all places, and that of each region. A missing count leaves a gap."""
    if not _has_all_places(result):
        raise InputError(
            "The totals are of all places, and this result has only some. Pass it whole."
        )
    rows = to_table(result, "totals").query("level != 'place'")
    is_a_period = rows["end"].to_numpy() == result["end"].sel(start=rows["start"].to_numpy()).values
    quantiles = rows[is_a_period].set_index(["name", "start", "quantile"])["count"]
    names = rows["name"].unique()[:_PLACES_A_PAGE]
    members = [result["is_in_totals"].values] + [
        result["is_in_totals"].values & (result["region"].values == name) for name in names[1:]
    ]
    observed = np.array([result["observed"].values[is_member].sum(0) for is_member in members])
    counts = np.array([quantiles[name].to_numpy() for name in names]).reshape(
        len(names), -1, result.sizes["quantile"]
    )
    totals = result.drop_dims("place").assign_coords(place=names)
    totals["count"] = ("place", "start", "quantile"), counts
    totals["observed"] = ("place", "observed_start"), observed
    if "difference.without" in result:
        differences = to_table(result, "difference").query("level != 'place'")
        by_period = differences.drop_duplicates(["name", "start"]).set_index("name")["without"]
        medians = np.array([by_period[[name]].to_numpy() for name in names])
        totals["baseline.count"] = totals["count"].copy(
            data=np.broadcast_to(medians[..., None], counts.shape)
        )
    is_cut = rows["name"].nunique() > len(names)
    return _plot_places(
        totals,
        f" in total, and in the first {_PLACES_A_PAGE - 1} regions" if is_cut else " in total",
    )


def _pages(result: xr.Dataset) -> list[xr.Dataset]:
    firsts = range(0, result["place"].size, _PLACES_A_PAGE)
    return [result.isel(place=slice(first, first + _PLACES_A_PAGE)) for first in firsts]


def _has_totals(result: xr.Dataset) -> bool:
    return "totals.count" in result and result["place"].size > 1 and _has_all_places(result)


def _saved_figures(result: xr.Dataset) -> dict[str, Drawing]:
    figures: dict[str, Drawing] = {}
    if result["place"].size > _PLACES_A_PAGE:
        pages = _pages(result)
        for number, page in enumerate(pages, 1):
            note = f", page {number} of {len(pages)}"
            figures[str(number) if number > 1 else ""] = functools.partial(_plot_places, page, note)
    if _has_totals(result):
        figures["totals"] = functools.partial(_plot_totals, result)
    return figures


# As a report.


def _result_tables(result: xr.Dataset) -> list[Sheet]:
    counts = with_interval("median", "Median cases", "95%", Style.WHOLE)
    whole = {
        name: Column(name.capitalize(), Style.WHOLE, "cases")
        for name in ("count", "expected", "with", "without")
    }
    limits = {
        end: Column(
            f"{end.capitalize()} limit", Style.WHOLE, f"{1 - 2 * ALERT_CHANCE:.0%} interval"
        )
        for end in ("lower", "upper")
    }
    differences = {
        f"difference{end}": Column(
            f"Difference{end.replace('_', ', ')}", Style.WHOLE, "95% interval" if end else "cases"
        )
        for end in ("", "_lower", "_upper")
    }
    totals = _totals(result) if "totals.count" in result else pd.DataFrame()
    note = "A period runs to the day before its end."
    return [
        Sheet(
            "Alerts",
            to_table(result, "alerts", missing_ok=True),
            "Against a forecast that had not seen that count.",
            None,
            whole | limits,
        ),
        Sheet(
            "Totals", totals, f"From joint draws, so medians need not add up. {note}", None, counts
        ),
        Sheet(
            "What the change does",
            to_table(result, "difference", missing_ok=True),
            own_columns=whole | differences,
        ),
        Sheet(
            "Forecast",
            _with_intervals(to_table(result), ["place", "start", "end"]),
            note,
            None,
            counts,
        ),
        Sheet("Backtest", to_table(result, "backtest", missing_ok=True)),
        Sheet("Backtest of totals", to_table(result, "backtest_totals", missing_ok=True)),
        Sheet("Latest counts", to_table(result, "latest", missing_ok=True), "", (), whole | limits),
        Sheet("All quantiles", to_table(result), "", (), whole),
    ]


def _contents(result: xr.Dataset) -> Contents:
    figures = [
        Illustration("Each place's counts and forecast.", functools.partial(_plot_places, page))
        for page in _pages(result)
    ]
    if _has_totals(result):
        figures.insert(0, Illustration("The totals.", functools.partial(_plot_totals, result)))
    observed = {f"observed_{end}": Column(end.capitalize(), Style.DATE) for end in ("start", "end")}
    observed["observed"] = Column("Cases", Style.WHOLE)
    medians = result["count"].sel(quantile=0.5).isel(start=0).to_series()
    return Contents(
        f"A forecast from {result['origin'].values[0]}",
        _paragraphs(result),
        figures,
        _result_tables(result),
        [
            Sheet("Places", to_table(result, "places", missing_ok=True)),
            Sheet("Counts", to_table(result, "data").dropna(), "", (), observed),
        ],
        [
            "The forecast is of counts as they will be reported. Reporting and control are taken to "
            "go on as they have, but for any intervention that the scenario sets.",
            "Each place has its own season and drift in transmission. In totals, places err together "
            "as much as they did in the past.",
            f"A last count is an alert if one so high, or so low, had a chance of {ALERT_CHANCE:.0%} or "
            "less. So about one place in fifty has an alert by chance alone.",
        ],
        [Layer("The forecast", "cases in the first period (median)", medians)],
    )


FORECAST = Kind(
    answer=lambda result: " ".join(_paragraphs(result)),
    plot=_plot_places,
    views={"totals": _plot_totals},
    saved_figures=_saved_figures,
    printed=lambda result: [*_first_period(result), *_backtest(result)],
    contents=_contents,
)
