"""Forecast from earlier origins, and score those forecasts on the counts that followed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmal.errors import InputError
from jaxmal.inference.forecast_tables import Group, quantiles_of
from jaxmal.inference.forecaster import Counts, Forecaster, Panel
from jaxmal.inference.outlook import Draws
from jaxmal.inference.search import Report

Periods = Int[np.ndarray, " ahead"]
_USUAL_ORIGINS = 3
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


class Backtest(NamedTuple):
    by_place: dict[str, np.ndarray]
    of_totals: pd.DataFrame


def origins_of(periods: pd.DataFrame, horizon: int, backtest: bool | int) -> list[Periods]:
    """List the periods that each origin forecasts. `periods` ends with the `horizon` to come."""
    count = _USUAL_ORIGINS if backtest is True else int(backtest)
    firsts = len(periods) - horizon * np.arange(2, count + 2)
    starts = periods["start"]
    origins = [
        first + np.arange(horizon)
        for first in firsts[firsts > 0]
        if starts[first] > starts[0] + 0.99
    ]
    if backtest and not origins:
        raise InputError("A backtest needs a year of counts before the last `horizon` periods.")
    return origins


def _last_year(
    known: Counts, periods: pd.DataFrame, ahead: Periods
) -> Float[np.ndarray, "places ahead"]:
    """Give the latest known count from the same time of year, which is the forecast to beat."""
    middles = periods[["start", "end"]].mean(axis=1).to_numpy()
    half_lengths = (periods["end"] - periods["start"]).to_numpy()[ahead] / 2
    years_back = np.ceil(middles[ahead] - middles[ahead[0] - 1] - half_lengths)
    wanted = middles[ahead] - years_back
    nearest = abs(middles - wanted[:, None]).argmin(1)
    return np.where(abs(middles[nearest] - wanted) < half_lengths, known[:, nearest], np.nan)


def _scores(truths: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Give the error of the draws' median, and whether their 95% and 50% intervals hold the truth."""
    lowest, low, median, high, highest = np.moveaxis(quantiles_of(draws, _LEVELS), -1, 0)
    return {
        "error": abs(median - truths),
        "within_95": (lowest <= truths) & (truths <= highest),
        "within_50": (low <= truths) & (truths <= high),
    }


def _total_scores(truths: np.ndarray, draws: Draws, groups: Sequence[Group]) -> list[pd.DataFrame]:
    """Score each group's sum over those of its places that have both a count and a forecast."""
    is_known = ~np.isnan(truths + draws[..., 0])
    tables = []
    for group in groups:
        is_summed = is_known[group.members]
        sums = np.where(is_summed, truths[group.members], 0).sum(0)
        drawn = np.where(is_summed[..., None], draws[group.members], 0).sum(0, dtype=float)
        has_counts = is_summed.any(0)
        if has_counts.any():
            whole = _scores(sums.sum(keepdims=True), drawn.sum(0, keepdims=True))
            tables.append(pd.DataFrame(whole).assign(level=group.level, over="the horizon"))
        if has_counts.any() and group.level != "place":
            by_period = _scores(sums[has_counts], drawn[has_counts])
            tables.append(pd.DataFrame(by_period).assign(level=group.level, over="a period"))
    return tables


def backtest_of(
    forecaster: Forecaster,
    panel: Panel,
    origins: Sequence[Periods],
    groups: Sequence[Group],
    report: Report,
) -> Backtest:
    """Score by place over the counts that have both a forecast and a count one year before."""
    by_origin = []
    of_totals = []
    for ahead in origins:
        known = panel.before(ahead[0], forecaster.periods)
        draws = forecaster.samples(
            forecaster.fitted(known, ahead[0] - 1, report).searches, ahead
        ).counts
        truths = panel.counts[:, ahead]
        scores = _scores(truths, draws)
        rival = abs(_last_year(known.counts, forecaster.periods, ahead) - truths)
        by_origin.append({"error": scores.pop("error"), "error_of_last_year": rival, **scores})
        of_totals += _total_scores(truths, draws, groups)
    columns = {name: np.hstack([scores[name] for scores in by_origin]) for name in by_origin[0]}
    is_scored = ~np.isnan(columns["error"] + columns["error_of_last_year"])
    periods = is_scored.sum(1)
    with np.errstate(invalid="ignore"):
        means = {
            k: np.where(is_scored, values, 0).sum(1) / periods for k, values in columns.items()
        }
    totals = pd.DataFrame()
    if of_totals:
        grouped = pd.concat(of_totals).groupby(["level", "over"], sort=False)
        totals = pd.concat([grouped.size().rename("totals"), grouped.mean()], axis=1).reset_index()
    return Backtest({"periods": periods, **means}, totals)
