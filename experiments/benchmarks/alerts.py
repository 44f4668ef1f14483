"""How often a last count is flagged, by a forecast and by the usual epidemic thresholds.

The counts are synthetic, and no jaxmal model made them. Outbreaks and lost reports are planted in the
last month, which the forecast's limits have not seen.
"""

import numpy as np
import pandas as pd
from timing import header, row

import jaxmal as jm

PLACES, MONTHS = 600, 62
random = np.random.default_rng(0)
levels = np.resize([10, 100, 1000], PLACES)[:, None]
season = 0.6 * np.cos(2 * np.pi * (np.arange(MONTHS) / 12 - random.random((PLACES, 1))))
means = levels * np.exp(season + random.normal(0, 0.07, (PLACES, MONTHS)).cumsum(1))
means *= random.gamma(40, 1 / 40, means.shape)
counts = random.poisson(means)

edges = pd.date_range("2020-01-01", periods=MONTHS + 1, freq="MS")
data = pd.concat(
    pd.DataFrame({"start": edges[:-1], "end": edges[1:], "place": f"{place}", "count": series})
    for place, series in enumerate(counts)
)
latest = jm.to_table(jm.forecast(jm.load("district"), data, 1), "latest")

same_month = counts[:, -13::-12]
three_months = np.hstack([counts[:, -13 + shift :: -12][:, :5] for shift in (-1, 0, 1)])
upper_limits = {
    "jaxmal": latest["upper"].to_numpy(),
    "Mean + 2 sd of that month in five years": same_month.mean(1) + 2 * same_month.std(1, ddof=1),
    "Third quartile of those": np.quantile(same_month, 0.75, axis=1),
    "C-SUM: the mean of three months in five years": three_months.mean(1),
}
planted = {factor: random.poisson(factor * means[:, -1]) for factor in (1, 2, 3, 0.3)}
header("share flagged as high", "no outbreak", "doubled", "trebled")
for name, limit in upper_limits.items():
    row(name, *(f"{np.mean(planted[factor] > limit):.1%}" for factor in (1, 2, 3)))
header("share flagged as low", "all reported", "30% reported")
row("jaxmal", *(f"{np.mean(planted[factor] < latest['lower']):.1%}" for factor in (1, 0.3)))
