"""A plan for districts, and what other budgets would buy: in words, figures and tables."""

import functools
import math
import textwrap
import tomllib

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from jaxmal.analysis.tables import to_table
from jaxmal.planning.options import NOTHING
from jaxmal.report.columns import about, price, share
from jaxmal.report.contents import Contents, Illustration, Layer, Sheet, lines_of
from jaxmal.report.kind import Kind
from jaxmal.report.style import COLOURS, Picture, category_style, literal
from jaxmal.report.terminal import table_text

#: A slide's width and height, in inches.
_SLIDE = 13.33, 7.5
_BARS_A_COLUMN = 20
_MOST_COLUMNS = 3
_MOST_BARS = 120
_PLURAL = {"cases": "cases", "deaths": "deaths", "dalys": "DALYs"}
_SINGULAR = {"cases": "case", "deaths": "death", "dalys": "DALY"}
#: A choice that is kept in this share of the draws is called firm.
_FIRM = 0.8

# In words.


def _total(result: xr.Dataset, name: str) -> float:
    return float(result[name].sum())


def _averted(result: xr.Dataset, burden: str) -> str:
    text = f"{about(_total(result, f'{burden}_averted'))} {_PLURAL[burden]}"
    lower, upper = result.attrs.get(f"{burden}_averted_interval", (np.nan, np.nan))
    return f"{text} ({about(lower)} to {about(upper)})" if lower < upper else text


def _what_it_buys(result: xr.Dataset) -> str:
    cost = _total(result, "cost")
    if not (result["status"] == "ok").any():
        return "No district could be planned for."
    if not cost:
        return f"The plan buys nothing with ${result.attrs['budget']:,.0f}, and so averts nothing."
    at_stake = _total(result, "cases_with_nothing_new")
    since = f" from {result.attrs['start']}" if "start" in result.attrs else ""
    text = (
        f"The plan spends ${cost:,.0f} of ${result.attrs['budget']:,.0f} in {result.years:g} years{since}. "
        f"It averts {_averted(result, 'cases')}, which is "
        f"{share(_total(result, 'cases_averted') / at_stake)} of the {about(at_stake)} expected "
        f"with nothing new; {_averted(result, 'deaths')}; and {_averted(result, 'dalys')}."
    )
    return f"{text} The intervals are 90% ones." if "cases_averted_lower" in result else text


def _where_returns_flatten(result: xr.Dataset) -> str:
    one = _SINGULAR[result.objective]
    many = _PLURAL[result.objective]
    _, bend_cost, most_cost = result.attrs["bend_costs"]
    _, bend_averted, most_averted = result.attrs["bend_averted"]
    if not (0 < bend_cost < most_cost and 0 < bend_averted < most_averted):
        return ""
    text = (
        f"Returns flatten at about ${about(bend_cost)}: up to there, a {one} is averted for "
        f"{price(bend_cost / bend_averted)}."
    )
    extra_cost = _total(result, "cost") - bend_cost
    extra = _total(result, f"{result.objective}_averted") - bend_averted
    if extra_cost > 0 and extra > 0:
        return (
            f"{text} The ${about(extra_cost)} that this plan spends beyond that averts "
            f"{about(extra)} more {many}, at {price(extra_cost / extra)} each."
        )
    further = price((most_cost - bend_cost) / (most_averted - bend_averted))
    return f"{text} Beyond it, a further {one} costs {further} on average."


def _dearest_step(result: xr.Dataset) -> str:
    prices = result["extra_cost_per_daly"].to_series()
    prices = prices[np.isfinite(prices)]
    if prices.empty:
        return ""
    district = result.sel(district=prices.idxmax())
    return (
        f"The dearest step is in {prices.idxmax()}, from {district['next_cheaper'].item()} to "
        f"{district['option'].item()}, at {price(prices.max())} for each further DALY."
    )


def _unspent(result: xr.Dataset) -> str:
    left = result.attrs["budget"] - _total(result, "cost")
    if left < 0.01 * result.attrs["budget"] or not left:
        return ""
    within = " and the rules" if result.attrs["rules"] else ""
    if "most_per_daly" in result.attrs:
        most = result.attrs["most_per_daly"]
        return (
            f"${left:,.0f} is left unspent, since no further step that fits the budget{within} "
            f"averts a DALY for ${most:,g} or less."
        )
    return f"${left:,.0f} is left unspent, since no further step fits the budget{within} and helps."


def _beside_the_counts(result: xr.Dataset) -> str:
    if "reported_last_year" not in result:
        return (
            "Cases are all clinical ones, reported or not. No counts were given to set beside them."
        )
    reported, fitted, clinical, averted = (
        about(_total(result, name))
        for name in (
            "reported_last_year",
            "modelled_reported_last_year",
            "modelled_clinical_last_year",
            "reported_cases_averted",
        )
    )
    return (
        f"Cases are all clinical ones, reported or not. In their last year of counts, the districts "
        f"that have any reported {reported} cases. The model has {fitted} reported there, and "
        f"{clinical} clinical cases in all. Over its years, the plan takes {averted} off their "
        "reported cases, which include other fevers with a positive test."
    )


def _how_close_to_the_best(result: xr.Dataset) -> str:
    rules = lines_of(result, "rules")
    text = f"The rules are: {'; '.join(rules)}. " if rules else ""
    gap = result.attrs["gap"]
    kind = "such plan" if rules or "most_per_daly" in result.attrs else "plan"
    if gap < 1e-9:
        return f"{text}No other {kind} within the budget averts more: the search's gap is 0."
    margin = math.ceil(1e5 * gap) / 1e5
    return (
        f"{text}No other {kind} within the budget averts over {margin:.3%} more: the search's gap."
    )


def _paragraphs(result: xr.Dataset) -> list[str]:
    # A plan of an earlier release has no more to say.
    if "gap" not in result.attrs or not (result["status"] == "ok").any():
        return [_what_it_buys(result)]
    worth = _where_returns_flatten(result), _dearest_step(result), _unspent(result)
    paragraphs = [
        _what_it_buys(result),
        " ".join(filter(None, worth)),
        _beside_the_counts(result),
        _how_close_to_the_best(result),
    ]
    return list(filter(None, paragraphs))


# In figures, each in the shape of a slide.


def _short(value: float, _: object = None) -> str:
    """Write three digits, with M for millions."""
    return f"{about(value / 1e6)}M" if abs(value) >= 999_500 else about(value)


def _slide(title: str, note: str, height: float = _SLIDE[1]) -> Picture:
    figure = Picture(figsize=(_SLIDE[0], height), dpi=110, layout="constrained")
    figure.suptitle(literal(title), fontsize=19, fontweight="bold")
    figure.supxlabel(literal(textwrap.fill(note, 140)), fontsize=10, color="#555555")
    return figure


def _headline(result: xr.Dataset) -> str:
    averted = _short(_total(result, f"{result.objective}_averted"))
    cost = _short(_total(result, "cost"))
    return f"${cost} averts {averted} {_PLURAL[result.objective]} in {result.years:g} years"


def _bar_label(district: pd.Series) -> str:
    if district["status"] != "ok":
        return f"left out: {district['status'].replace('_', ' ')}"
    label = f"${_short(district['cost'])}" if district["cost"] else district["option"]
    return f"{label}, close call" if district.get("firmness", 1) < _FIRM else label


def _draw_bars(panel: Axes, districts: pd.DataFrame, name: str, options: pd.Index) -> None:
    for row, (_, district) in enumerate(districts.iterrows()):
        averted = np.nan_to_num(district[name])
        panel.barh(row, averted, **category_style(district["option"], options))
        ends = district.get(f"{name}_lower", np.nan), district.get(f"{name}_upper", np.nan)
        if ends[0] < ends[1]:
            panel.plot(ends, [row, row], color="black", linewidth=1)
        panel.annotate(
            literal(_bar_label(district)),
            (np.nanmax([averted, ends[1], 0]), row),
            xytext=(4, 0),
            textcoords="offset points",
            va="center",
            fontsize=10,
            in_layout=False,
        )
    names = [name if len(name) <= 30 else f"{name[:27]}..." for name in districts["district"]]
    panel.set_yticks(np.arange(len(districts)), list(map(literal, names)), fontsize=11)
    panel.xaxis.set_major_formatter(FuncFormatter(_short))
    panel.locator_params("x", nbins=4)
    panel.spines[["top", "right"]].set_visible(False)


def _chosen_options(result: xr.Dataset) -> pd.Series:
    """Give the options by district as categories, which a figure and a map colour alike."""
    options = result["option"].to_series().where(result["status"].to_series() == "ok")
    categories = [name for name in result["choice"].values if name in options.values]
    return options.astype(pd.CategoricalDtype(categories))


def _plot_districts(result: xr.Dataset) -> Picture:
    name = f"{result.objective}_averted"
    everyone = to_table(result).sort_values(name, ascending=False, kind="stable")
    shown = everyone[:_MOST_BARS]
    columns = min(math.ceil(len(shown) / _BARS_A_COLUMN), _MOST_COLUMNS)
    rows = math.ceil(len(shown) / columns)
    note = (
        f"Modelled with {result.scenario_name}, against buying nothing new. Labels give the cost."
    )
    if f"{name}_upper" in shown:
        note += " Lines are 90% intervals."
    if "firmness" in shown:
        note += f" A close call is an option that stays the best in under {_FIRM:.0%} of the draws."
    if len(shown) < len(everyone):
        note += f" These are the {len(shown)} of {len(everyone)} districts that avert most."
    figure = _slide(_headline(result), note, max(_SLIDE[1], 0.25 * rows + 2))
    options = _chosen_options(result).cat.categories
    longest = shown.filter([name, f"{name}_upper"]).fillna(0).to_numpy().max()
    for at, panel in enumerate(np.ravel(figure.subplots(1, columns, sharex=True))):
        _draw_bars(panel, shown[at * rows : (at + 1) * rows], name, options)
        panel.set(
            ylim=(max(rows, 4) - 0.4, -0.6), xlim=(0, (1 + 0.25 * columns**1.3) * longest or 1)
        )
        panel.set_xlabel(f"{_PLURAL[result.objective]} averted", fontsize=12)
    entries = [
        Patch(label=literal(textwrap.fill(option, 26)), **category_style(option, options))
        for option in options
        if option != NOTHING
    ]
    if entries:
        figure.legend(handles=entries, loc="outside right center", frameon=False, fontsize=11)
    return figure


def _plot_frontier(result: xr.Dataset) -> Picture:
    name = f"{result.objective}_averted"
    costs = result["frontier.cost"].values
    averted = result[f"frontier.{name}"].values
    note = f"Modelled with {result.scenario_name}. Each dot is the best plan within some budget."
    figure = _slide(f"What each budget can avert in {result.years:g} years", note)
    panel = figure.subplots()
    points = set(zip(costs, averted, strict=True))
    # A plan of an earlier release does not say where returns flatten.
    _, bend_cost, _ = result.attrs.get("bend_costs", (0, 0, 0))
    _, bend_averted, _ = result.attrs.get("bend_averted", (0, 0, 0))
    if bend_cost:
        points.add((bend_cost, bend_averted))
    panel.plot(*np.transpose(sorted(points)), "o-", color=COLOURS[0], markersize=4, linewidth=2)
    if 0 < bend_cost < costs.max():
        label = literal(f"Returns flatten at about ${_short(bend_cost)}")
        panel.axvline(bend_cost, color="#555555", linestyle=":", label=label)
    plan = _total(result, "cost"), _total(result, name)
    label = literal(f"This plan: {_headline(result)}")
    panel.plot(*plan, "D", color=COLOURS[5], markersize=13, label=label)
    panel.legend(loc="lower right", fontsize=14, frameon=False)
    panel.set_xlabel("spent (US dollars)", fontsize=14)
    panel.set_ylabel(f"{_PLURAL[result.objective]} averted", fontsize=14)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(FuncFormatter(_short))
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.tick_params(labelsize=12)
    panel.grid(alpha=0.3)
    panel.spines[["top", "right"]].set_visible(False)
    return figure


# As a report.


def _prices(result: xr.Dataset) -> pd.DataFrame:
    rows = [
        {
            "measure": measure["name"],
            "sets": ", ".join(f"{path} = {value}" for path, value in measure["set"].items()),
            **{key: entry.get(key) for key in ("item", "per", "dollars")},
            **{key: str(entry.get(key, "")) for key in ("year", "source")},
        }
        for measure in tomllib.loads(result.attrs["options"])["measures"]
        for entry in measure["prices"]
    ]
    return pd.DataFrame(rows)


def _result_tables(result: xr.Dataset) -> list[Sheet]:
    plan = to_table(result)
    interval = ["cases_averted_lower", "cases_averted_upper"]
    of_plan = ["district", "option", "cost", "cases_averted", *interval, "share_of_cases_averted"]
    of_worth = ["district", "next_cheaper", "extra_cost_per_case", "extra_cost_per_daly"]
    of_counts = [name for name in plan if name.endswith("_last_year")]
    is_left_out = (plan["status"] != "ok").any()
    measures = to_table(result, "measures", missing_ok=True)
    return [
        Sheet("By measure", measures.query("districts > 0") if len(measures) else measures),
        Sheet(
            "Plan",
            plan,
            "Costs and effects are for all the years of the plan, against nothing new.",
            [*of_plan, "deaths_averted", *(["status"] if is_left_out else [])],
        ),
        Sheet(
            "Worth and firmness",
            plan.filter([*of_worth, "firmness", "runner_up"]),
            "Extra costs are over the next cheaper option that is good value. Firmness is the "
            "share of draws in which the district keeps its option when the plan is chosen again.",
        ),
        Sheet(
            "Modelled and reported cases",
            plan.filter(["district", *of_counts, "reported_cases_averted"]).dropna()
            if of_counts
            else pd.DataFrame(),
        ),
        Sheet("Frontier", to_table(result, "frontier"), "The best plan within each budget.", ()),
        Sheet("Rounds", to_table(result, "rounds", missing_ok=True), on_the_page=()),
        Sheet("Every option", to_table(result, "options").dropna(), on_the_page=()),
    ]


def _contents(result: xr.Dataset) -> Contents:
    plan = to_table(result)
    # What is known of a district stands between the plan's own columns and its status.
    columns = list(plan)
    known = columns[columns.index("cases_with_nothing_new") + 1 : columns.index("status")]
    known = [name for name in known if not name.endswith("_last_year")]
    per_thousand = (1000 * result["cases_averted"] / result["population"]).to_series()
    count = len(plan)
    return Contents(
        f"A plan for {count:,} districts" if count > 1 else f"A plan for {plan['district'][0]}",
        _paragraphs(result),
        [
            Illustration(
                "What each district gets, and averts.", functools.partial(_plot_districts, result)
            ),
            Illustration(
                "What other budgets would avert.", functools.partial(_plot_frontier, result)
            ),
        ],
        _result_tables(result),
        [
            Sheet(
                "Districts",
                plan[["district", *known]].dropna(axis=1, how="all"),
                "As given, with the transmission and the season that were fitted to each.",
                ["district", *(name for name in known if not name.startswith("season."))],
            ),
            Sheet("Listed campaigns", to_table(result, "listed", missing_ok=True)),
            Sheet("Measures and prices", _prices(result)),
        ],
        [
            *lines_of(result, "assumptions"),
            "Only what is handed out is charged. There are no fixed costs, no savings on treatment, "
            "no discounting, and no adjustment for inflation.",
            "Effects after the plan's years are not counted: neither the later good of vaccines nor "
            "the rebound that follows lost immunity. Nobody travels between districts.",
        ],
        [
            Layer("What each district gets", "", _chosen_options(result)),
            Layer(
                "Cases averted by the plan",
                f"per 1,000 people in {result.years:g} years",
                per_thousand,
            ),
        ],
    )


def _printed(result: xr.Dataset) -> list[str]:
    averted = f"{result.objective}_averted"
    columns = ["district", "option", "cost", averted, "share_of_cases_averted", "firmness"]
    return [table_text(to_table(result).filter(columns), with_units=True)]


ALLOCATION = Kind(
    answer=lambda result: "\n".join(_paragraphs(result)),
    plot=_plot_districts,
    views={"frontier": _plot_frontier},
    saved_figures=lambda result: {"frontier": functools.partial(_plot_frontier, result)},
    printed=_printed,
    contents=_contents,
)
