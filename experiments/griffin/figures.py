"""Prevalence and incidence by age and EIR, EIR against R0, and a fit to a synthetic survey."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmal as jm

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/griffin")
griffin = jm.load("griffin")
jm.save(jm.equilibrium(griffin, {"eir": [0.1, 1, 10, 100]}), out, "by_age")

eirs = np.geomspace(1e-14, 100, 401)
figure = Figure(figsize=(10, 4.2), layout="constrained")
figure.suptitle("The equilibrium EIR against R0, with 40% of cases treated")
whole, near = figure.subplots(1, 2)
for label, power, style in (
    ("lowers infectiousness", 1.82, ("-", "#0072B2")),
    ("does not", 0, ("--", "#D55E00")),
):
    model = griffin.set({"g_inf": power, "treated": 0.4})
    r0 = jax.jit(jax.vmap(lambda eir, model=model: model.set({"eir": eir}).reproduction_number()))(
        eirs
    )
    for axes in (whole, near):
        axes.plot(r0, eirs, style[0], color=style[1], label=f"immunity {label}")
    print(
        f"Where immunity {label}, R0 starts from {r0[0]:.4f}, and its least value is {r0.min():.4f}."
    )
whole.set(
    xscale="log", yscale="log", ylim=(1e-4, 100), xlabel="R0", ylabel="EIR (bites an adult a year)"
)
near.set(xlim=(0.95, 1.15), ylim=(0, 0.02), xlabel="R0, near 1")
near.axvline(1, color="0.6", linewidth=0.8)
whole.legend()
figure.savefig(out / "eir_against_r0.png")
print(
    f"The simpler R0 is off by {griffin.reproduction_number(False) / griffin.reproduction_number() - 1:+.2%}."
)

# A synthetic survey of 150 people in each band, at an EIR of 12.
truth = griffin.set({"eir": 12}).equilibrium()
positive = np.random.default_rng(0).binomial(150, truth["pos_M"] / truth["prop"])
survey = pd.DataFrame(
    {"place": griffin.axes()["age"], "start": 2020, "end": 2020, "count": positive, "tested": 150}
)
fit = jm.fit(griffin.set({"eir": 2}), survey, "eir", starts=1)
print(fit)
rows, ages = jm.to_table(fit, "fitted"), griffin.get("ages")
figure = Figure(figsize=(7, 4.2), layout="constrained")
axes = figure.add_subplot(
    xlabel="lower edge of the age band (years)", ylabel="prevalence by microscopy (%)"
)
axes.set_title(
    "A synthetic survey at EIR 12; fitted {:.1f} ({:.1f} to {:.1f})".format(*fit.estimates.iloc[0])
)
axes.fill_between(
    ages,
    rows["band_lower"] / 1.5,
    rows["band_upper"] / 1.5,
    color="#56B4E9",
    alpha=0.5,
    label="95% band",
)
axes.plot(ages, rows["fitted"] / 1.5, color="#0072B2", label="fitted")
axes.plot(ages, positive / 1.5, "o", color="black", label="survey")
axes.legend()
figure.savefig(out / "survey_fit.png")
