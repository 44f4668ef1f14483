"""What a researcher waits for on a model of ordinary size, beside plain Diffrax, in CPU seconds."""

import time
from collections.abc import Callable

import diffrax
import jax
import numpy as np
from timing import header, row
from valley import Valley

import jaxmal as jm

OUTCOME = "cases.lake"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.process_time()
    for _ in range(repeats):
        jax.block_until_ready(work())
    return (time.process_time() - began) / repeats


def by_diffrax(model: jm.Model) -> jax.Array:
    field = jm.vector_field(model, counters=True)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        model.start,
        model.end,
        None,
        field.initial,
        saveat=diffrax.SaveAt(ts=np.linspace(model.start, model.end, 157)),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-8, jump_ts=field.breakpoints),
    )
    return solution.ys["cases"][-1].sum()


model = Valley()
# Taken now, so that imports are not counted.
simulate, sensitivity = jm.simulate, jm.sensitivity
first = seconds(lambda: simulate(model))
other_dates = max(
    seconds(lambda: simulate(model.set(end=2027))), seconds(lambda: simulate(model.set(start=2016)))
)
first_sensitivity = seconds(lambda: sensitivity(model, OUTCOME))
rival_first = seconds(lambda: jax.jit(by_diffrax)(model))
rival_gradient = jax.jit(jax.grad(by_diffrax))
rival_first_gradient = seconds(lambda: rival_gradient(model))
gradient = jax.jit(jax.grad(lambda model: jm.evaluate(model, OUTCOME)))
gradient(model)
later, rival_later = (seconds(lambda f=f: f(model), 20) for f in (gradient, rival_gradient))

header("wait", "seconds", "beside", "ratio")
for name, ours, other in (
    ("A first simulate, beside Diffrax's", first, rival_first),
    ("Another start or end, beside the first run", other_dates, first),
    (
        "A first sensitivity, beside Diffrax's first gradient",
        first_sensitivity,
        rival_first_gradient,
    ),
    ("A later gradient of evaluate, beside Diffrax's", later, rival_later),
):
    row(name, ours, other, ours / other)
