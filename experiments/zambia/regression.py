"""Table 4's regression over random draws, beside automatic derivatives and the paper's signs.

The paper's ranges were not at hand: each parameter is drawn within 20% of its value here.
"""

import numpy as np
import pandas as pd

import jaxmal as jm

# By the paper's symbol: the path, and the sign of the paper's estimate, starred if significant.
TERMS = {
    "a": ("mosquito.feeding_rate", "+*"),
    "b": ("mosquito.to_human", "+*"),
    "c": ("mosquito.to_mosquito", "+*"),
    "gamma_m": ("mosquito.incubation_rate", "-"),
    "mu_m": ("mosquito.death_rate", "-*"),
    "gamma": ("incubation_rate", "+"),
    "tau": ("treatment.seeking_rate", "+"),
    "r": ("treatment.recovery_rate", "-"),
    "rho": ("immunity_loss", "+*"),
    "m": ("mosquito.density", "+*"),
    "pa": ("asymptomatic", "-*"),
    "delta": ("natural_recovery", "-*"),
    "da": ("rcd.reachable", "-"),
    "ga": ("treatment.coverage", "-"),
    "theta": ("infectivity.asymptomatic", "+*"),
    "zeta": ("infectivity.treated", "+"),
    "workers": ("rcd.workers", "-"),
    "radius": ("rcd.radius", "+"),
    "sensitivity": ("rcd.sensitivity", "-"),
    "reaction": ("rcd.reaction_days", "+"),
}
zambia, paths = jm.load("zambia"), [path for path, _ in TERMS.values()]
local = jm.sensitivity(zambia, "cases", paths)
factors = np.random.default_rng(0).uniform(0.8, 1.2, (20_000, len(paths)))
draws = pd.DataFrame(factors * local["value"].values, columns=paths)
draws["rcd.sensitivity"] = draws["rcd.sensitivity"].clip(upper=1)
cases = jm.sweep(zambia, points=draws, outcomes="cases")["cases"].values

design = np.column_stack([np.ones(len(draws)), draws])
slopes, squares = np.linalg.lstsq(design, cases)[:2]
errors = np.sqrt(
    squares / (len(draws) - design.shape[1]) * np.linalg.inv(design.T @ design).diagonal()
)
print(
    "| term | regression | t | derivative | elasticity | the paper | signs agree |\n"
    + "|---" * 7
    + "|"
)
columns = (
    slopes[1:],
    slopes[1:] / errors[1:],
    local["derivative"].values,
    local["elasticity"].values,
)
for (term, (_, sign)), slope, t, derivative, elasticity in zip(
    TERMS.items(), *columns, strict=True
):
    agree = "yes" if (slope > 0) == (sign[0] == "+") else "no"
    print(
        f"| {term} | {slope:.3g} | {t:.1f} | {derivative:.3g} | {elasticity:.2f} | {sign} | {agree} |"
    )
