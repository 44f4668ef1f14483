"""Score forecasts on a panel of real monthly counts: forecast_scores.py PANEL.csv RIVALS.csv

The panel has the columns place, period, cases and population. The rivals' file has a row for each
place and origin, with the scores of ets, naive and mstl.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxmal as jm

HISTORY, HORIZON, SAMPLES = 48, 6, 2000
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
#: Totals are also scored on this many groups of places that are chosen at random, at each origin.
GROUPS = 20


def held(quantiles: np.ndarray, truths: np.ndarray) -> dict[str, float]:
    """`quantiles` has the `LEVELS` along its first axis."""
    return {
        "within 95%": np.mean((quantiles[0] <= truths) & (truths <= quantiles[-1])),
        "within 50%": np.mean((quantiles[2] <= truths) & (truths <= quantiles[4])),
    }


def at_origin(panel: pd.DataFrame, origin: pd.Period) -> pd.DataFrame:
    past = panel[panel["period"].between(origin - HISTORY, origin - 1)]
    starts = past["period"].dt.start_time
    data = past.assign(start=starts, end=(past["period"] + 1).dt.start_time, count=past["cases"])
    result = jm.forecast(jm.load("district"), data, HORIZON, samples=SAMPLES)
    counts = panel.pivot(index="place", columns="period", values="cases")
    truths = counts.loc[result["place"].values, origin : origin + HORIZON - 1].to_numpy()
    quantiles = result["count"].sel(quantile=LEVELS).transpose("quantile", ...).values
    misses = np.log1p(truths) - np.log1p(quantiles)
    levels = LEVELS[:, None, None]
    scores = 2 * np.maximum(levels * misses, (levels - 1) * misses).mean((0, 2))
    rows = [
        {"of": "a place's month", "score": score, **held(quantiles[:, at], truths[at])}
        for at, score in enumerate(scores)
    ]

    def add(name: str, draws: np.ndarray, sums: np.ndarray) -> None:
        rows.append({"of": name, **held(np.quantile(draws, LEVELS, axis=-1), sums)})

    samples = result["samples.count"].values
    add("a place's six months", samples.sum(1), truths.sum(1))
    add("all places' month", samples.sum(0), truths.sum(0))
    random = np.random.default_rng(0)
    for _ in range(GROUPS):
        group = random.permutation(len(truths))[: max(len(truths) // 5, 2)]
        add("a fifth of the places' month", samples[group].sum(0), truths[group].sum(0))
        add("a fifth of the places' six months", samples[group].sum((0, 1)), truths[group].sum())
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.ResultWarning)
    panel, rivals = map(pd.read_csv, sys.argv[1:3])
    panel["period"] = pd.PeriodIndex(panel["period"], freq="M")
    table = pd.concat(
        at_origin(panel[panel["place"].isin(rows["place"])], pd.Period(origin, "M"))
        for origin, rows in rivals.groupby("origin")
    )
    table["score"] /= rivals[["ets", "naive", "mstl"]].mean().min()
    print(table.groupby("of", sort=False).mean().round(3))
