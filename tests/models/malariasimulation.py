"""Runs of malariasimulation, as published in comparison/data/tables.md of pwinskill/fleet at 1a670b4."""

import numpy as np

import jaxmal as jm
from jaxmal.models import Programme

FACTORS = "net_use net_life net_upgrade spray_reach spray_life local rain drug_reach vaccine_reach"
MECHANICS = {f"field.{name}": 1 for name in FACTORS.split()}
SEASON = {"g0": 0.285, "g1": -0.33, "g2": -0.13, "g3": 0.052, "h1": -0.35, "h2": 0.02, "h3": 0.10}
CYCLES = [year + day / 365 for year in (6, 7, 8) for day in (200, 230, 260, 290)]
#: Each scenario from year 6, and the falls in per cent: in prevalence, cases under 5 and all cases.
PUBLISHED = {
    "nets": (
        {"nets.date": 6, "nets.coverage": 0.8, "dN0": 0.387, "rN0": 0.563}
        | {"net_half_life": 2.64 * 365 * np.log(2)},
        (48, 66, 67),
    ),
    "spraying": ({"spraying.date": [6, 7, 8], "spraying.coverage": 0.8}, (79, 97, 97)),
    "smc": (
        {"smc.date": CYCLES, "smc.coverage": 0.9, "eir": 15}
        # Treatment with the same drug cures 90%, and protects for five days in T and 30 in P.
        | {"treated": 0.45 * 0.9, "rP": 1 / 30, "cT": 0.32 * 0.068}
        | {f"season.{name}": value for name, value in SEASON.items()},
        (23, 52, 25),
    ),
    "vaccine": ({"vaccine.date": 6, "vaccine.coverage": 0.9}, (0, 10, 5)),
    "treatment": ({"treated": 0.2, "treatment.date": 6, "treatment.change": 0.4}, (19, 4, 4)),
}


def falls(name, settings=()):
    """Over three years, against the three before."""
    shared = {"end": 9, "eir": 20, "treated": 0, "spraying.rounds": 3, "smc.rounds": 12}
    shared |= {f"season.{name}": 0 for name in list(SEASON)[1:]} | {"season.g0": 1}
    model = Programme().set(MECHANICS | shared | dict(settings)).set(PUBLISHED[name][0])
    run = jm.simulate(model, np.arange(109) / 12)
    cases = run["clinical"].sum("exposure").values
    series = run["survey_prevalence"], cases[:, np.array(model.ages) < 5].sum(1), cases.sum(1)
    return np.array([100 * (1 - each[73:].mean() / each[37:73].mean()) for each in series])
