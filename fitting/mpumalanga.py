"""Recover the 15 estimated parameters of Silal et al. 2015 from synthetic weekly counts.

The real counts are not public. These are Poisson draws around the model at the paper's values.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmal as jm

# Assumed. Spraying has to change over time, or its effect could not be told from the contact rates.
YEARS = [1990, 2001, 2005, 2009, 2013]
preset = jm.load("mpumalanga-2015")
spraying = dict.fromkeys(preset.patches, (0.22, 0.22, 0.6, 0.9, 0.9)) | {
    "maputo": (0.6, 0.6, 0.8, 0.9, 0.9)
}
truth = preset.set(
    {"interventions": False, "end": 2013, "window.start": 2012, "window.end": 2013}
    | {"spraying.coverage": jm.Table(YEARS, spraying)}
)
FREE = [
    *(f"beta.{patch}" for patch in truth.patches),
    *(f"treatment.visitors_{when}" for when in ("before", "after")),
    *(
        f"movement.{name}"
        for name in ("local_weeks", "outbound_weeks", "local_power", "border_power")
    ),
    *(f"movement.inbound_weeks_{when}" for when in ("before", "after")),
    "spraying.effect",
]
TRUE = pd.Series({path: truth.get(path) for path in FREE})
#: Every start is within a factor of two of the truth, and every proportion below 1.
LOWEST, HIGHEST = TRUE / 2, (2 * TRUE).where(~TRUE.index.str.contains("treatment|spraying"), 0.99)


def synthetic_counts(random: np.random.Generator) -> pd.DataFrame:
    """The 16 series: three groups in each of five municipalities, and Maputo as a whole."""
    weeks = 2002 + np.arange(11 * 52 + 1) / 52
    means = jm.simulate(truth, weeks)["treated"][1:].to_series().reset_index()
    means["place"] = (means["patch"] + "." + means["group"]).where(
        means["patch"] != "maputo", "maputo"
    )
    means = means.groupby(["place", "time"], as_index=False, sort=False)["treated"].sum()
    counts = random.poisson(means["treated"])
    return means[["place"]].assign(start=means["time"] - 1 / 52, end=means["time"], count=counts)


def problem() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The counts, and four starts."""
    random = np.random.default_rng(2015)
    starts = np.exp(random.uniform(np.log(LOWEST), np.log(HIGHEST), (4, len(FREE))))
    return synthetic_counts(random), pd.DataFrame(starts, columns=FREE)


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/fit-mpumalanga")
    counts, starts = problem()
    began = time.perf_counter()
    fit = jm.fit(truth.set(dict(starts.iloc[0])), counts, FREE, starts=starts, holdout=2009)
    seconds = time.perf_counter() - began
    fit.result.attrs["scenario_name"] = "mpumalanga-2015 on synthetic counts"
    jm.save(fit, out)
    table = fit.estimates.assign(
        true=TRUE, error_percent=100 * (fit.estimates["estimate"] / TRUE - 1)
    )
    table["covered"] = table["true"].between(table["lower"], table["upper"])
    print(table.to_string(float_format="{:.4g}".format), *repr(fit).splitlines()[-2:], sep="\n")
    print(f"The fit took {seconds:.0f} s, compiling included.")
