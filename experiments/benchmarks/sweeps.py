"""Sweeps of the two-patch model against every rival. Needs a C compiler and Numba."""

import functools
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import assembly_rivals as rivals
import numpy as np
from timing import command, header, row, timed, whole_process

import jaxmal as jm

PANEL = {"connectedness": "0:1:101", "mda.coverage.patch2": "0:0.99:100"}
NOTHING_SHARED = {"connectedness": "0:1:101", "biting_rate.patch2": "12:20:100"}
model = jm.load("assembly-2021")
points = np.array([(c / 100, m / 100) for c in range(101) for m in range(100)])
# Errors are measured at every 101st point, against SciPy at a far tighter tolerance.
sample = slice(None, None, 101)
exact = rivals.scipy_loop(points[sample], 1e-10)


def error(values: np.ndarray, truth: np.ndarray = exact) -> float:
    return float(np.abs(np.ravel(values) / truth - 1).max())


def floor(folder: str) -> float:
    source, program = Path(__file__).with_name("assembly_floor.c"), f"{folder}/floor"
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp"]
    subprocess.run(["cc", *flags, source, "-lm", "-o", program], check=True)
    return statistics.median(float(subprocess.check_output(program).split()[0]) for _ in range(5))


with tempfile.TemporaryDirectory() as scratch:
    limit = floor(scratch)
    header("one panel of 10,100 points", "seconds", "floors", "compiling, s", "error")
    row("C floor", limit, 1, "", "")
    for name, grid, share in [
        ("jaxmal, a panel of the paper", PANEL, True),
        ("jaxmal, that panel with sharing off", PANEL, False),
        ("jaxmal, connectedness by biting rate (nothing to share)", NOTHING_SHARED, True),
    ]:
        run = functools.partial(jm.sweep, model, grid, share_history=share, progress=False)
        result, seconds, compiling = timed(run)
        some = jm.to_table(result)[sample]
        adaptive = model.set({"solver.method": "adaptive"})
        truth = (
            exact
            if grid is PANEL
            else jm.sweep(adaptive, points=some[list(grid)])["incidence.patch2"].values
        )
        row(name, seconds, seconds / limit, compiling, error(some["incidence.patch2"], truth))

    # Each rival gets the cheapest of its settings that is within 1e-4.
    for name, solver, settings, every, repeats in [
        ("Numba RK4, {} steps a year", rivals.numba_rk4, (48, 60, 72, 96), 1, 5),
        ("vmap of Diffrax Tsit5, rtol {}", rivals.plain_diffrax, (1e-3, 1e-4, 1e-5, 1e-6), 1, 1),
        (
            "SciPy LSODA loop, rtol {} (100 points, scaled)",
            rivals.scipy_loop,
            (1e-4, 1e-5, 1e-6, 1e-7),
            101,
            1,
        ),
    ]:
        _, _, compiling = timed(functools.partial(solver, points[sample], settings[0]), 1)
        setting = next(each for each in settings if error(solver(points[sample], each)) <= 1e-4)
        _, seconds, _ = timed(functools.partial(solver, points[::every], setting), repeats)
        reached = error(solver(points[sample], setting))
        row(name.format(setting), seconds * every, seconds * every / limit, compiling, reached)

    header("whole process", "seconds", "over 30 floors", "peak GB")
    cached = {**os.environ, "JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache"}
    for name in ("first run", "with the compilation cache"):
        seconds, memory = command("sweep", "assembly-2021", "--out", scratch, env=cached)
        row(f"jaxmal sweep assembly-2021, {name}", seconds, seconds / (30 * limit), memory)

    header("points in memory, six outcomes", "seconds", "peak GB")
    for count in (30, 300):
        grid = {**PANEL, "mda.coverage.patch1": f"0:0.9:{count}"}
        code = f"import jaxmal as jm; m = jm.load('assembly-2021'); jm.sweep(m, {grid})"
        seconds, memory = whole_process(code, env=cached)
        row(f"{count * 10100:,}", timed(functools.partial(jm.sweep, model, grid), 1)[1], memory)
