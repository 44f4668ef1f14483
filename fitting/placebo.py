"""How often a campaign that never happened seems to have changed a district's counts.

Usage: python fitting/placebo.py CASES DISTRICTS

CASES has monthly counts and populations by place. DISTRICTS of those places are drawn at random,
and each is given a campaign that reaches next to nobody, every 19 months.
"""

import sys

import numpy as np
import pandas as pd

import jaxmal as jm

cases = jm.read_cases(sys.argv[1], population=True, tested=False)
random = np.random.default_rng(0)
places = random.choice(cases["place"].unique(), int(sys.argv[2]), replace=False)
cases = cases[cases["place"].isin(places)]
districts = cases.groupby("place")[["population"]].median()
first, last = cases["start"].min(), cases["end"].max()
rounds = [
    (place, date, "mda", "al", 1e-6)
    for place in places
    for date in pd.date_range(
        first + pd.DateOffset(months=random.integers(12, 20)), last, freq="19MS"
    )
]
campaigns = pd.DataFrame(rounds, columns=["district", "date", "measure", "product", "coverage"])
result = jm.project(jm.load("programme"), districts, campaigns, last.date(), data=cases)
past = jm.to_table(result, "past")
print(past.round(2).to_string(index=False))
excluded = (past["fall_lower"] > 0) | (past["fall_upper"] < 0)
print(
    f"{excluded.sum()} of {len(past)} intervals exclude 0. The median fall is {past['fall'].median():.2f}."
)
