"""The Mpumalanga fit against SciPy's differential evolution, and a small fit as a whole process.

The rival gets the same compiled, batched likelihood on both cores, the box that the starts came
from, and 20 times the fit's seconds, or as many as the first argument gives.
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution
from timing import command, header, row, timed

import jaxmal as jm
from jaxmal.inference.posing import Options, pose
from jaxmal.inference.predictor import Predictor, methods_for

with tempfile.TemporaryDirectory() as scratch:
    months = 2015 + np.arange(61) / 12
    truth = jm.load("assembly").set(
        {"population": 1e5, "biting_rate.patch1": 19, "connectedness": 0.3}
    )
    means = jm.simulate(truth, months)["treated"].values[1:]
    table = pd.DataFrame(
        np.random.default_rng(0).poisson(means), pd.Index(months[:-1], name="time"), truth.patches
    )
    table.to_csv(f"{scratch}/synthetic.csv")
    options = f"--set population=1e5 --data {scratch}/synthetic.csv --free biting_rate.patch1 connectedness"
    header("whole process", "seconds", "peak GB")
    row(
        "jaxmal fit assembly, two parameters",
        *command("fit", "assembly", *options.split(), "--out", scratch),
    )

study = runpy.run_path(str(Path(__file__).parents[2] / "fitting" / "mpumalanga.py"))
(counts, starts), free = study["problem"](), study["FREE"]
model, counts = study["truth"].set(dict(starts.iloc[0])), counts[counts["end"] < 2009.001]
fit, seconds, compiling = timed(
    lambda: jm.fit(model, counts, free, starts=starts, progress=False), 1
)
best = -fit.result.attrs["log_likelihood"]
header("15 parameters, 5,824 counts", "seconds", "compiling, s", "log-likelihood short of the best")
row(f"jaxmal, four starts. {fit.result.attrs['convergence']}", seconds, compiling, 0)

posterior = pose(model, [counts], Options(free))[0][0].posterior
predictor = Predictor(posterior.problem, methods_for(posterior.problem)[0])


def losses(logs: np.ndarray) -> np.ndarray:
    points = posterior.problem.unknowns.unconstrained(np.exp(logs.T))
    return np.minimum(posterior.loss(points, predictor.readings(points)), 1e30)


def stop(intermediate_result: object) -> bool:
    elapsed = time.perf_counter() - began
    trace.append((elapsed, intermediate_result.fun - best))
    return elapsed > cap or trace[-1][1] < 1


box = np.log([study["LOWEST"], study["HIGHEST"]]).T
compiling, trace = timed(lambda: losses(box), 1)[2], []
cap, began = float(sys.argv[1]) if len(sys.argv) > 1 else 20 * seconds, time.perf_counter()
# A population of 128 fills whole chunks on both cores.
options = {
    "popsize": 8,
    "init": "sobol",
    "vectorized": True,
    "updating": "deferred",
    "polish": False,
}
differential_evolution(losses, box, maxiter=10**6, tol=0, rng=0, callback=stop, **options)
for generation in sorted({len(trace) // 20, len(trace) // 4, len(trace) - 1}):
    row(
        f"differential evolution, generation {generation + 1}",
        trace[generation][0],
        compiling,
        trace[generation][1],
    )
