"""Plans for synthetic countries, as whole processes. Arguments choose rows by a word of their names."""

import sys
import tempfile

import numpy as np
import pandas as pd
from timing import command, header, row

#: A short rainy season, as in malariasimulation's examples.
SEASON = {"g0": 0.285, "g1": -0.33, "g2": -0.13, "g3": 0.052, "h1": -0.35, "h2": 0.02, "h3": 0.10}


def country(districts: int, surveys: int) -> pd.DataFrame:
    """Districts share `surveys` among them, as those of a province do. Half have a short season."""
    random = np.random.default_rng(1)
    provinces = pd.DataFrame(
        {
            "prevalence": random.uniform(0.03, 0.6, surveys).round(3),
            "resistance": random.uniform(0, 0.9, surveys).round(2),
            "existing_nets.coverage": random.uniform(0.1, 0.6, surveys).round(2),
            "survey_date": "2025-06-15",
        }
    )
    is_seasonal = np.arange(surveys) % 2
    for name, value in SEASON.items():
        provinces[f"season.{name}"] = value if name == "g0" else value * is_seasonal
    table = provinces.iloc[np.arange(districts) % surveys].reset_index(drop=True)
    table.insert(0, "population", random.integers(50_000, 400_000, districts))
    table.insert(0, "district", [f"District {number + 1}" for number in range(districts)])
    return table


COUNTRIES = {
    "120 districts, each with its own survey": country(120, 120),
    "120 districts in 4 provinces": country(120, 4),
    "774 districts in 37 states": country(774, 37),
}

if __name__ == "__main__":
    header("jaxmal allocate --report, with nothing cached", "whole process, s", "peak GB")
    for name, table in COUNTRIES.items():
        if all(word in name for word in sys.argv[1:]):
            with tempfile.TemporaryDirectory() as scratch:
                table.to_csv(f"{scratch}/districts.csv", index=False)
                budget = str(3 * table["population"].sum())
                words = ["allocate", "--districts", "districts.csv", "--budget", budget, "--report"]
                row(name, *command(*words, cwd=scratch))
