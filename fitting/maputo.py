"""Fit Maputo province's monthly cases to 2023, predict 2024, and compare with last year's month.

Usage: python fitting/maputo.py FILE [DIR], where FILE holds monthly cases by province.
"""

import sys
from pathlib import Path

import jaxmal as jm

if len(sys.argv) < 2:
    sys.exit(__doc__)
out = Path(sys.argv[2] if len(sys.argv) > 2 else "results/fit-maputo")
cases = jm.read_cases(sys.argv[1])
cases = cases[
    cases["place"].str.fullmatch(r"maputo( prov.*)?", case=False)
    & cases["start_year"].between(2020, 2024.99)
]

# One patch with no MDA. All is assumed but the size, which is the 2007 census as others quote it.
province = jm.load("assembly").set(
    {
        "patches": ["maputo"],
        "population": 1_205_709,
        "start": 2008,
        "end": 2025,
        "mda.campaigns": 0,
        "screening.coverage": 0,
        "treatment.baseline": 0.7,
        "treatment.failure": 0.05,
        "primaquine.start": 2030,
        "biting_rate": 28,
        "initial_prevalence": 0.05,
        # A slow change in nets stands for every trend in control.
        "scale_up.start": 2020,
        "scale_up.duration": 5,
        "nets.coverage": 0.75,
    }
)
free = ["biting_rate", "season.amplitude", "season.peak", "nets.coverage", "reporting"]
fit = jm.fit(
    province,
    cases,
    free,
    likelihood="negative_binomial",
    holdout=2024,
    priors={"reporting": (0.1, 0.9)},
)
jm.save(fit, out)

rows = jm.to_table(fit, "fitted")
held = rows[rows["held_out"]].assign(last_year=rows["count"].shift(12))
figure = jm.plot(fit)
figure.axes[0].plot(
    (held["start"] + held["end"]) / 2,
    held["last_year"],
    "--",
    color="#009E73",
    label="same month last year",
)
figure.legends[0].remove()
figure.legend(loc="outside lower center", ncols=5, frameon=False)
figure.savefig(out / "forecast.png")
print(fit, "\n\n| forecast of 2024 | mean absolute error | mean absolute % error |\n|---|---|---|")
for name, column in (("the model", "fitted"), ("same month last year", "last_year")):
    error = (held[column] - held["count"]).abs()
    print(f"| {name} | {error.mean():.0f} | {(error / held['count']).mean():.1%} |")
