"""Run a function of one point over many: in chunks, and again by the next method where it fails."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmal.batches.workers import Workers, chunk_width, padded, worker_devices
from jaxmal.core.editing import sized_for, with_point
from jaxmal.core.model import Model
from jaxmal.engine.backends.choice import backend
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import FAILED
from jaxmal.engine.methods import Method
from jaxmal.errors import InputError, is_out_of_memory

Columns = Float[np.ndarray, "points columns"]
Rows = Int[np.ndarray, " rows"]
#: Some rows, their readings and their status.
Solved = tuple[Rows, Float[np.ndarray, "rows readings"], Int[np.ndarray, " rows"]]
Task = Callable[[jax.Device], Solved]
#: The tasks by which a method solves some points, in chunks of a width.
Tasks = Callable[[Model, Method, int, Columns, Workers], Iterator[Task]]
OfPoint = Callable[[Method, Model, Array], tuple[Array, Array]]
Report = Callable[[int], object]
Readings = tuple[Float[np.ndarray, "points readings"], Int[np.ndarray, " points"]]


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a batch is run. It can change only the last digits of the results."""

    chunk_size: int | None = None
    devices: Sequence[jax.Device] | int | None = None
    #: Whether to solve only once the early years that points have in common.
    share: bool = True
    #: The chunk size for a CPU, where a few points are best spread over the cores.
    on_cpu: int | None = None
    #: About how many batches like this one are coming, which sets whether kernels are optimised.
    repeats: int = 1

    def __post_init__(self) -> None:
        if self.chunk_size is not None and self.chunk_size < 1:
            raise InputError(f"The chunk size is {self.chunk_size}. Give 1 or more.")


USUAL = Execution()


def chunks(count: int, width: int) -> Iterator[Rows]:
    return (np.arange(first, min(first + width, count)) for first in range(0, count, width))


def retrying(
    model: Model,
    paths: tuple[str, ...],
    values: Columns,
    tasks: Tasks,
    methods: Iterable[Method],
    execution: Execution,
    report: Report | None,
) -> Readings:
    """Run each method's tasks on the points that are left. `report` hears how many more are done.

    A point that no method solves keeps each reading that any of them gave.
    """
    report = report or (lambda done: None)
    devices = worker_devices(execution.devices)
    for path, column in zip(paths, values.T, strict=False):
        model = sized_for(model, path, column.max())
    readings: Any = None
    status = np.full(len(values), FAILED, dtype=np.int8)
    device = devices[0]
    # It comes down each time that memory runs out.
    widest = math.inf
    for method in map(backend(device.platform).adapted, methods):
        untried = status == FAILED
        while (remaining := np.flatnonzero(untried)).size:
            width = execution.chunk_size or chunk_width(
                model, remaining.size, device, method, execution.on_cpu
            )
            if method.solver != "fixed" and device.platform == "cpu":
                # Adaptive points wait for the slowest of their chunk.
                width = min(width, 4)
            width = int(min(width, widest))
            try:
                with Workers(devices) as workers:
                    for positions, read, chunk_status in workers.results(
                        tasks(model, method, width, values[remaining], workers)
                    ):
                        if readings is None:
                            readings = np.full((len(values), read.shape[1]), np.nan)
                        rows = remaining[positions]
                        failed = chunk_status == FAILED
                        if failed.any():
                            read = np.where(failed[:, None] & np.isnan(read), readings[rows], read)
                        readings[rows] = read
                        status[rows] = chunk_status
                        untried[rows] = False
                        report(int((~failed).sum()))
            # JAX's fast path for calls raises a ValueError, and its other paths a runtime error.
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if width == 1:
                    raise MemoryError(
                        "The device's memory cannot hold even one point of this model."
                    ) from error
                widest = width // 2
        if not (status == FAILED).any():
            break
    report(int((status == FAILED).sum()))
    return readings, status


def at_point(
    function: OfPoint, paths: tuple[str, ...], method: Method, model: Model, row: Array
) -> tuple[Array, Array]:
    """Call `function` with the start of `row` set at `paths`, and pass it the rest of the row."""
    return function(method, with_point(model, paths, row), row[len(paths) :])


@dataclasses.dataclass(frozen=True)
class PointTasks:
    """The `Tasks` that run a function of one point on each row of values, a chunk at a time."""

    function: OfPoint
    #: Where a row's first columns are set.
    paths: tuple[str, ...]
    #: About how many solves each row takes.
    solves: float
    #: As in `Execution`.
    repeats: int

    def __call__(
        self, model: Model, method: Method, width: int, values: Columns, workers: Workers
    ) -> Iterator[Task]:
        runs = self.solves * width * math.ceil(len(values) / width)
        of_row = Partial(at_point, (self.function, self.paths, method))
        kernel = compiled(of_row, model, method, 1, runs, self.repeats)

        def solve(rows: Rows, device: jax.Device) -> Solved:
            read, status = kernel(padded(values[rows], width).T, device=device)
            return rows, np.asarray(read).T[: len(rows)], np.asarray(status)[: len(rows)]

        return (functools.partial(solve, rows) for rows in chunks(len(values), width))


def map_points(
    function: OfPoint,
    model: Model,
    paths: tuple[str, ...],
    values: Columns,
    methods: Iterable[Method],
    execution: Execution = USUAL,
    report: Report | None = None,
    solves: float = 1,
) -> Readings:
    """Collect the vector of readings and the status that `function` gives at each row of `values`.

    The first columns are set at `paths`. `function` gets a method, that model, and the other
    columns. `solves` is about how many solves each row takes.
    """
    tasks = PointTasks(function, paths, solves, execution.repeats)
    return retrying(model, paths, values, tasks, methods, execution, report)
