"""Backtest forecasts of Mozambican provinces, and fit them with each of two years held out.

Usage: python fitting/mozambique.py FILE [DIR], where FILE holds monthly cases by province.
"""

import sys
from pathlib import Path

import jaxmal as jm

if len(sys.argv) < 2:
    sys.exit(__doc__)
out = Path(sys.argv[2] if len(sys.argv) > 2 else "results/fit-mozambique")
cases, district = jm.read_cases(sys.argv[1]), jm.load("district")

forecast = jm.forecast(district, cases, 6, backtest=4)
jm.save(forecast, out)
print(jm.to_table(forecast, "backtest").round(2).to_string(index=False))

for year in (2023, 2024):
    known = cases[cases["start_year"] < year + 1]
    fit = jm.fit(district, known, seasonal="contact_rate", drift="contact_rate", holdout=year)
    jm.save(fit, out, f"without_{year}")
    rows = jm.to_table(fit, "fitted")
    fitted, held = rows[~rows["held_out"]], rows[rows["held_out"]]
    follows = fitted["residual"].corr(fitted.groupby("place")["residual"].shift())
    within = held["count"].between(held["band_lower"], held["band_upper"])
    print(
        f"\n{year} held out: residual correlation {follows:.2f}, {within.mean():.0%} within the band"
    )
    print(within.groupby(held["place"]).sum().to_string())
