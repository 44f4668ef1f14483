"""Score `jm.project` on what really followed campaigns.

Usage: python fitting/projection_scores.py SCENARIO STUDY...

SCENARIO is a preset or a file. A folder stands for its ``without_STUDY.toml``, as `field_factors.py`
writes them. A projection sees each study's districts, campaigns and earlier counts, and nothing later.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmal as jm

Z90 = 1.645


def projected(model: jm.Model, study: Path, seen: pd.DataFrame) -> pd.DataFrame:
    """By series, district and month, with a column for each quantile."""
    until, counts = f"{int(seen['month'].max()[:4]) + 1}-01-01", study / "cases_before.csv"
    files = study / "districts.csv", study / "campaigns.csv"
    table = jm.to_table(jm.project(model, *files, until, data=counts if counts.exists() else None))
    table["month"] = table["start"].str[:7]
    return table.pivot_table("value", ["series", "district", "month"], "quantile")


def beside(seen: pd.DataFrame, projection: pd.DataFrame) -> pd.DataFrame:
    bands = projection[[0.05, 0.5, 0.95]].set_axis(["lower", "median", "upper"], axis=1)
    return seen.join(bands, on=["district", "month"])


def survey_scores(model: jm.Model, study: Path) -> dict[str, float]:
    seen = pd.read_csv(study / "surveys.csv")
    projection = projected(model, study, seen)
    rows = beside(seen, projection.loc["prevalence"])
    miss = rows["prevalence"] - rows["median"]
    width = abs(rows["upper"].where(miss > 0, rows["lower"]) - rows["median"])
    noise = Z90 * np.sqrt(rows["median"] * (1 - rows["median"]) / rows["tested"])
    scores = {
        "error": abs(miss).mean(),
        "bias": -miss.mean(),
        "within 90%": (abs(miss) <= np.hypot(width, noise)).mean(),
    }
    if (study / "contrasts.csv").exists():
        cases, contrasts = projection.loc["clinical"][0.5], pd.read_csv(study / "contrasts.csv")
        falls = [
            1 - cases[arm][first:last].sum() / cases[control][first:last].sum()
            for arm, control, first, last in contrasts.iloc[:, :4].itertuples(index=False)
        ]
        scores["error in the fall in cases"] = abs(contrasts["reduction"] - falls).mean()
    return scores


def count_scores(model: jm.Model, study: Path) -> dict[str, float]:
    seen = pd.read_csv(study / "cases_after.csv")
    rows = beside(seen, projected(model, study, seen).loc["reported"])
    half_years = rows.groupby("district").cumcount() // 6
    sums = rows.groupby(["district", half_years])[["cases", "median"]].sum()
    misses = np.log(sums["median"] / sums["cases"])
    within = rows["cases"].between(rows["lower"], rows["upper"])
    return {"error": abs(misses).mean(), "bias": misses.mean(), "within 90%": within.mean()}


def scores(model: jm.Model, study: Path) -> dict[str, float]:
    return (survey_scores if (study / "surveys.csv").exists() else count_scores)(model, study)


if __name__ == "__main__":
    scenario = Path(sys.argv[1])
    for study in map(Path, sys.argv[2:]):
        model = jm.load(
            scenario / f"without_{study.name}.toml" if scenario.is_dir() else sys.argv[1]
        )
        said = ", ".join(f"{name} {value:.4f}" for name, value in scores(model, study).items())
        print(f"{study.name}: {said}", flush=True)
