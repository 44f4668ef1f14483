"""A batch of the Imperial model's runs, and a plan for 40 synthetic districts. Needs a C compiler."""

import tempfile

import numpy as np
import pandas as pd
from timing import against_floor, command, header, row, timed

import jaxmal as jm

RUNS = 64


def sweep() -> object:
    return jm.sweep(jm.load("imperial"), {"nets.coverage": np.linspace(0.2, 0.8, RUNS)})


header("six years with nets", "seconds a run", "floors", "compiling, s")
first, (seconds, limit) = timed(sweep, 0)[1], against_floor(sweep, 2)
row(f"a batch of {RUNS}", seconds / RUNS, seconds / RUNS / limit, first - seconds)

random = np.random.default_rng(1)
districts = {
    "district": [f"District {number + 1}" for number in range(40)],
    "population": 1000 * random.integers(50, 400, 40),
    "prevalence": random.uniform(0.03, 0.6, 40).round(2),
    "resistance": random.uniform(0, 0.9, 40).round(2),
}
header("jaxmal allocate", "whole process, s", "peak GB")
with tempfile.TemporaryDirectory() as scratch:
    pd.DataFrame(districts).to_csv(f"{scratch}/districts.csv", index=False)
    words = ["allocate", "imperial", "--districts", "districts.csv", "--budget", "15e6"]
    row("40 districts, with nothing cached", *command(*words, cwd=scratch))
