"""Thresholds against the 1% grid, and a gradient against finite differences."""

import numpy as np
from timing import header, row, timed

import jaxmal as jm
from jaxmal.engine.checked import ladder
from jaxmal.engine.gradients import REFINEMENT, model_gradient_kernel
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import single_kernel

paper = jm.load("assembly-2021")
QUESTION = "mda.coverage.patch2", "incidence.patch2"
panels = {path: axis for path, axis in paper.study.sweep if path != QUESTION[0]}

header("the paper's 30 panels", "seconds", "compiling, s", "largest error")
row("1% grid", *timed(lambda: jm.sweep(paper, progress=False), 3)[1:], "0.01")
found, seconds, compiling = timed(lambda: jm.threshold(paper, *QUESTION, vary=panels), 3)
finer = jm.threshold(paper.set({"solver.steps_per_year": 512}), *QUESTION, vary=panels)
row(
    "3,030 thresholds",
    seconds,
    compiling,
    float(abs(found["threshold"] - finer["threshold"]).max()),
)


def gradient_cost(model: jm.Model, outcome: str) -> None:
    """Both kernels take the same steps, and both include the error check."""
    method, parameters = (
        next(ladder(model, REFINEMENT)),
        jm.sensitivity(model, outcome)["parameter"],
    )
    solver, gradient = (
        single_kernel(Outcomes((outcome,)), method),
        model_gradient_kernel(outcome, method),
    )
    solve = timed(lambda: solver(model), 30)[1]
    _, seconds, compiling = timed(lambda: gradient(model), 30)
    name = model.study.name
    row(f"{name}: one solve", 1000 * solve, 1, "")
    row(
        f"{name}: gradient for {parameters.size} numbers",
        1000 * seconds,
        seconds / solve,
        compiling,
    )
    shifts = (model.set({path: model.get(path) * (1 - 1e-7)}) for path in parameters.values)
    shifted = list(shifts)
    seconds = timed(lambda: np.array([solver(each)[0]["values"] for each in [model, *shifted]]), 2)[
        1
    ]
    row(f"{name}: one-sided differences", 1000 * seconds, seconds / solve, "")


header("one model", "milliseconds", "solves", "compiling, s")
gradient_cost(paper, QUESTION[1])
