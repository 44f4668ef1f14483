"""Stochastic runs of the border model from 2012, with parameters drawn from their intervals."""

import sys

import numpy as np

import jaxmal as jm

model = jm.load("mpumalanga").set({"interventions": False, "spraying.extra.maputo": 0.1})
runs = jm.simulate_stochastic(
    model, 64, seed=1, since=2012, times=2012 + np.arange(73) / 12, draw=True
)
jm.save(runs, sys.argv[1] if len(sys.argv) > 1 else "results/mpumalanga-stochastic")
print(jm.to_table(runs, "elimination").dropna().to_string(index=False))
