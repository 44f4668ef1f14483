"""How fast jaxmal is on this machine, beside plain Diffrax, and whether a GPU agrees with the CPU."""

import statistics
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import typer

import jaxmal as jm
from jaxmal.cli.machine import devices
from jaxmal.errors import SolveError

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from jaxmal.core.model import Model

_OUTCOME = "incidence.patch2"
#: Devices round differently, and a run has some thousands of steps.
_ROUNDING = 1e-9


def _difference(result: "ArrayLike", other: "ArrayLike") -> float:
    import numpy as np

    return float(np.max(abs(np.asarray(result) / np.asarray(other) - 1)))


def _report(
    task: str, count: int, run: Callable[[], Any], exact: "ArrayLike | None" = None
) -> tuple["ArrayLike", float]:
    """Print a row, and give the result and the points a second."""
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - began)
    typical = statistics.median(seconds[1:])
    error = "" if exact is None else f"{_difference(result, exact):.0e}"
    typer.echo(
        f"| {task} | {typical:.3g} | {count / typical:,.0f} | {max(seconds[0] - typical, 0):.1f} | {error} |"
    )
    return result, count / typical


def _plain_diffrax(model: Any, points: dict[str, "ArrayLike"]) -> Callable[[], "ArrayLike"]:
    """Build what a user would write: `diffeqsolve` under `vmap`, with no check of its error."""
    import diffrax
    import jax
    import numpy as np

    outcome = model.outcomes()[_OUTCOME.split(".")[0]]

    def solve(point: dict[str, jax.Array]) -> jax.Array:
        field = jm.vector_field(model.set(point), counters=True)
        states = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            model.start,
            outcome.end,
            0.01,
            field.initial,
            saveat=diffrax.SaveAt(ts=outcome.times()),
            stepsize_controller=diffrax.ClipStepSizeController(
                diffrax.PIDController(1e-5, 1e-9), jump_ts=field.breakpoints
            ),
        ).ys
        people: Any = sum(states[name] for name in model.compartments)
        counted = states[outcome.counter]
        return outcome.per * ((counted[1:] - counted[:-1]) / people[1:]).sum(0)[1]

    batch = jax.jit(jax.vmap(solve))
    return lambda: np.asarray(batch(points))


def benchmark() -> None:
    """Time the paper's study on this machine, as a Markdown table. It takes a few minutes."""
    import jax

    devices()
    model = jm.load("assembly-2021")
    has_gpu = jax.default_backend() != "cpu"
    axes = dict(model._study.sweep)
    panel = {path: axes[path] for path in ("connectedness", "mda.coverage.patch2")}
    boundaries = {path: axis for path, axis in axes.items() if path != "mda.coverage.patch2"}

    def swept(
        model: "Model", grid: dict[str, Any], share: bool, on: "list[jax.Device] | None" = None
    ) -> Callable[[], "xr.DataArray"]:
        return lambda: jm.sweep(model, grid, share_history=share, devices=on, progress=False)[
            _OUTCOME
        ]

    exact = swept(model.set({"solver.steps_per_year": 512}), panel, True)()
    typer.echo(
        "\n| task | seconds | points a second | compiling, s | relative error |\n|---|---|---|---|---|"
    )
    unshared = "10,100 points, nothing shared"
    default_result, speed = _report(
        f"{unshared}, float64", 10_100, swept(model, panel, False), exact
    )
    in_float32 = model.set({"solver.precision": "float32"})
    _report(f"{unshared}, float32", 10_100, swept(in_float32, panel, False), exact)
    # A GPU needs a wide batch, where a CPU would only take longer.
    subset = exact.stack(point=list(panel))[:: 1 if has_gpu else 20]
    plain = _plain_diffrax(model, {path: subset[path].values for path in panel})
    diffrax_speed = _report(
        f"{subset.size:,} of them by plain Diffrax", subset.size, plain, subset
    )[1]
    if has_gpu:
        on_cpu = swept(model, panel, False, jax.devices("cpu"))
        difference = _difference(
            default_result, _report(f"{unshared}, on one CPU worker", 10_100, on_cpu, exact)[0]
        )
    _report("10,100 points, history shared", 10_100, swept(model, panel, True), exact)
    _report("303,000 points: the whole study", 303_000, swept(model, axes, True))
    _report(
        "3,030 thresholds",
        3030,
        lambda: jm.threshold(
            model, "mda.coverage.patch2", _OUTCOME, vary=boundaries, progress=False
        ),
    )
    typer.echo(
        "\nSeconds are the median of three runs after the first. The error is against 8 times the steps."
        f"\nWith nothing shared, jaxmal is {speed / diffrax_speed:.3g} times as fast as plain Diffrax."
    )
    if has_gpu:
        typer.echo(f"The GPU's numbers differ from the CPU's by at most {difference:.0e}.")
        if not difference < _ROUNDING:
            raise SolveError("That is more than rounding. Set JAX_PLATFORMS=cpu, and report this.")
