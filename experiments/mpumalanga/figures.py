"""Figures 4 to 8 of the supplement of Silal et al. 2015, under this project's assumptions."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmal as jm

preset = sys.argv[2] if len(sys.argv) > 2 else "mpumalanga"
out = Path(sys.argv[1] if len(sys.argv) > 1 else f"results/{preset}")
out.mkdir(parents=True, exist_ok=True)
base = jm.load(preset)
HOME = [patch for patch in base.patches if patch != "maputo"]
COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7")
MIGRATION = np.array([-90, -50, -25, 0, 25, 50, 100])


def at_home(path: str, value: float, patches: list[str] = HOME) -> dict[str, float]:
    return {f"{path}.{patch}": value for patch in patches}


def screening(weeks: int = 52, coverage: float = 0.7) -> dict[str, float]:
    return {"screening.coverage": coverage, "screening.weeks": weeks}


FAMILIES = {
    "Local scale-up": {
        "10% less contact": at_home("spraying.extra", 0.1),
        "MDA in three municipalities": at_home(
            "mda.coverage", 0.8, ["mbombela", "nkomazi", "bushbuckridge"]
        ),
    },
    "Screening at the border": {
        **{f"70%, {weeks} weeks a year": screening(weeks) for weeks in (26, 39, 52)},
        "100%, all year": screening(coverage=1),
    },
    "Screening, with less spraying": {
        f"{cut:.0%} less": screening() | at_home("spraying.withdrawn", cut) for cut in (0.1, 0.2, 1)
    },
    "Source reduction in Maputo": {
        "10% less contact": {"spraying.extra.maputo": 0.1},
        "MDA": {"mda.coverage.maputo": 0.8},
        "no transmission": {"spraying.extra.maputo": 1},
    },
}
plans = {("", "none"): {}} | {
    (f, name): plan for f, own in FAMILIES.items() for name, plan in own.items()
}
paths = sorted({path for plan in plans.values() for path in plan})
rows = [
    {
        **{path: base.get(path) for path in paths},
        **plan,
        "movement.border_factor": 1 + percent / 100,
    }
    for plan in plans.values()
    for percent in MIGRATION
]
swept = jm.to_table(jm.sweep(base, points=pd.DataFrame(rows), outcomes="local"))
local = (
    swept[[f"local.{patch}" for patch in HOME]]
    .sum(axis=1, skipna=False)
    .to_numpy()
    .reshape(len(plans), -1)
)
change = dict(zip(plans, 100 * (local / local[0] - 1), strict=True))

figure = Figure(figsize=(11, 7.5), layout="constrained")
figure.suptitle(
    f"{preset}: local infections in Mpumalanga, 2013 to 2018 (assumed season and spraying)"
)
for axes, (family, own) in zip(figure.subplots(2, 2).ravel(), FAMILIES.items(), strict=True):
    for name, colour, marker in zip(own, COLOURS, "os^D", strict=False):
        axes.plot(MIGRATION, change[family, name], marker=marker, color=colour, label=name)
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.set(
        title=family,
        xlabel="change in border crossings (%)",
        ylabel="change in local infections (%)",
    )
    axes.legend(fontsize=8)
figure.savefig(out / "figure4.png")

WEEKS = 2012 + np.arange(6 * 52 + 1) / 52
runs = {
    key: jm.simulate(base.set(plan), WEEKS).isel(time=slice(1, None)) for key, plan in plans.items()
}
weekly = {key: run["local"].sum("group") for key, run in runs.items()}
for number, (family, own) in enumerate(FAMILIES.items(), start=5):
    figure = Figure(figsize=(12, 6), layout="constrained")
    figure.suptitle(f"{preset}: {family} (assumed season and spraying)")
    for position, patch in enumerate(HOME, start=1):
        axes = figure.add_subplot(
            2, 3, position, title=patch, xlabel="year", ylabel="local infections a week"
        )
        axes.plot(
            WEEKS[1:], weekly["", "none"].sel(patch=patch), color="black", label="no intervention"
        )
        for name, colour, dashes in zip(own, COLOURS, ("-", "--", "-.", ":"), strict=False):
            axes.plot(
                WEEKS[1:], weekly[family, name].sel(patch=patch), dashes, color=colour, label=name
            )
    figure.legend(*axes.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.84, 0.27))
    figure.savefig(out / f"figure{number}.png")

# The 16 observed series: each group of each municipality, and Maputo as a whole.
treated = runs["", "none"]["treated"]
series = (
    treated.sel(patch=HOME)
    .to_series()
    .unstack(["patch", "group"])
    .rename_axis(columns=[None, None])
)
series.columns = [".".join(column) for column in series.columns]
series.assign(maputo=treated.sel(patch="maputo").sum("group")).to_csv(out / "weekly_treated.csv")

print("| intervention | 2013 to 2018 | across migration | 2017 alone |\n|---|---|---|---|")
last = {key: float(each.sel(patch=HOME)[-52:].sum()) for key, each in weekly.items()}
for key in list(plans)[1:]:
    spread = f"{change[key].min():+.0f}% to {change[key].max():+.0f}%"
    print(
        f"| {': '.join(key)} | {change[key][3]:+.0f}% | {spread} | {last[key] / last['', 'none'] - 1:+.0%} |"
    )
print(
    f"\nMaputo's treated cases peak at {float(treated.sel(patch='maputo').sum('group').max()):,.0f} a week."
)
