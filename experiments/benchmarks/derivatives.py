"""Thresholds against the 1% grid, and a gradient against finite differences."""

from collections.abc import Callable
from typing import Any

import jax
from timing import header, row, timed

import jaxmal as jm
from jaxmal.analysis.sensitivity import gradient
from jaxmal.batches.gradients import gradient_methods
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.methods import fallback_methods
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import checked_values

#: Enough runs to have a kernel optimised.
MANY = 10**6


def gradient_cost(model: jm.Model, outcome: str, name: str) -> Callable[[jm.Model], Any]:
    """Both kernels take the same steps, and both include the error check."""
    reverse = gradient_methods(model)[0]
    plain = next(fallback_methods(model, reverse.refinement))

    def solver(model: jm.Model) -> Any:
        function = Partial(checked_values, (Outcomes((outcome,)), plain))
        return compiled(function, model, plain, runs=MANY)()

    solve = timed(lambda: solver(model), 15)[1]
    _, seconds, compiling = timed(
        compiled(Partial(gradient, (outcome, reverse)), model, reverse, runs=MANY), 15
    )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(model))
    row(f"{name}: one solve", 1000 * solve, 1, "")
    row(f"{name}: gradient for all {numbers} numbers", 1000 * seconds, seconds / solve, compiling)
    return solver


if __name__ == "__main__":
    paper = jm.load("assembly-2021")
    question = "mda.coverage.patch2", "incidence.patch2"
    panels = {
        "connectedness": "0:1:101",
        "mda.coverage.patch1": "0:0.9:10",
        "biting_rate.patch2": [20, 16, 12],
    }
    header("the paper's 30 panels", "seconds", "compiling, s", "largest error")
    row("1% grid", *timed(lambda: jm.sweep(paper, progress=False), 3)[1:], "0.01")
    found, seconds, compiling = timed(lambda: jm.threshold(paper, *question, vary=panels), 3)
    finer = jm.threshold(paper.set({"solver.steps_per_year": 512}), *question, vary=panels)
    row(
        "3,030 thresholds",
        seconds,
        compiling,
        float(abs(found["threshold"] - finer["threshold"]).max()),
    )

    header("one model", "milliseconds", "solves", "compiling, s")
    solver = gradient_cost(paper, question[1], "two patches")
    paths = jm.sensitivity(paper, question[1])["parameter"].values
    nudged = [paper, *(paper.set({path: paper.get(path) * (1 - 1e-7)}) for path in paths)]
    seconds = timed(lambda: [solver(each) for each in nudged], 3)[1]
    row("two patches: one-sided differences", 1000 * seconds, len(nudged), "")
