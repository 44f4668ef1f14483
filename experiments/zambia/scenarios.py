"""Table 2's nine scenarios, two shortages, and the workers that make up for missing tests.

Most values are assumed, so this is no reproduction of Chiziba et al.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxmal as jm

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/zambia")
out.mkdir(parents=True, exist_ok=True)
zambia = jm.load("zambia")
# Focal MDA treats without testing, so it takes the place of RCD. Its coverage is the trial's middle.
FOCAL = {"focal_mda.coverage": 0.71, "rcd.tests": 0}
SCENARIOS = {
    "baseline": {},
    "30 workers": {"rcd.workers": 30},
    "250 m, 10 workers as printed": {"rcd.workers": 10, "rcd.radius": 250},
    "450 m, 10 workers as printed": {"rcd.workers": 10, "rcd.radius": 450},
    "250 m, 30 workers": {"rcd.workers": 30, "rcd.radius": 250},
    "450 m, 30 workers": {"rcd.workers": 30, "rcd.radius": 450},
    "reaction in 2 days": {"rcd.reaction_days": 2},
    "focal MDA": FOCAL,
    "tests 99% sensitive": {"rcd.sensitivity": 0.99},
    "half the workers": {"rcd.workers": 10},
    "half the tests": {"rcd.tests": 0.5},
}
cases = pd.Series(
    {name: float(jm.evaluate(zambia.set(own), "cases")) for name, own in SCENARIOS.items()}
)
change = 100 * (cases / cases["baseline"] - 1)
print("| scenario | cases in six years | change |\n|---|---|---|")
for name in SCENARIOS:
    print(f"| {name} | {cases[name]:,.0f} | {change[name]:+.1f}% |")

figure = Figure(figsize=(12, 4.5), layout="constrained")
figure.suptitle("A Zambia-like catchment of 8,000 people (assumed values)")
bars, lines = figure.subplots(1, 2)
bars.barh(change.index, change, color=["#E69F00" if each > 0 else "#0072B2" for each in change])
bars.set(xlabel="change in clinical cases over six years (%)", ylim=(len(change) - 0.4, -0.6))
bars.axvline(0, color="black", linewidth=0.8)
styles = {
    "baseline": ("black", "-"),
    "half the tests": ("#E69F00", "--"),
    "450 m, 30 workers": ("#0072B2", "-."),
    "focal MDA": ("#009E73", ":"),
}
for name, (colour, dashes) in styles.items():
    monthly = jm.simulate(zambia.set(SCENARIOS[name]))["clinical"][1:]
    lines.plot(monthly["time"], monthly, dashes, color=colour, label=name)
lines.set(xlabel="year", ylabel="clinical cases a month", ylim=(0, None))
figure.legend(loc="outside lower right", ncols=4, frameon=False)
figure.savefig(out / "scenarios.png")

needed = jm.threshold(
    zambia,
    "rcd.workers",
    "cases",
    cases["baseline"],
    vary={"rcd.tests": "0.3:1:29"},
    between=(0, 200),
)
jm.save(needed, out)
workers = needed["threshold"].sel({"rcd.tests": 0.5}).item()
print(f"\nWith half the tests, {workers:.1f} workers match the baseline's 20.")
