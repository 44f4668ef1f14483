"""Solve many points: in chunks, sharing their common history, and retrying those that fail."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmal.batches.sharing import Sharing, find_sharing, with_lanes
from jaxmal.batches.workers import Workers, chunk_width, is_out_of_memory, padded, worker_devices
from jaxmal.core.editing import with_room_for
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import bare
from jaxmal.engine.backends.cpu import Kernel, essentials
from jaxmal.engine.check import FAILED, INVALID, Checked, ladder
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout

Layout = tuple[Any, tuple[tuple[int, ...], ...]]
Solved = tuple[Int[np.ndarray, " rows"], np.ndarray, Int[np.ndarray, " rows"]]


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a batch is run. None of it changes the results."""

    chunk_size: int | None = None
    devices: Sequence[Any] | int | None = None
    share: bool = True


USUAL = Execution()


def _chunks(count: int, width: int) -> Iterator[Int[np.ndarray, " rows"]]:
    return (np.arange(first, min(first + width, count)) for first in range(0, count, width))


def pack(model: Model) -> tuple[Layout, Float[np.ndarray, " numbers"]]:
    """A model as one vector, which is far quicker to hand to a kernel than its many leaves."""
    leaves, structure = jax.tree.flatten(essentials(model))
    layout = structure, tuple(map(np.shape, leaves))
    return layout, np.concatenate([np.empty(0), *map(np.ravel, leaves)])


def _cut(rows: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    sizes = [int(np.prod(shape)) // int(np.prod(rows.shape[1:])) for shape in shapes]
    pieces = jnp.split(rows, np.cumsum(sizes)[:-1].tolist())
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]


def unpack(layout: Layout, numbers: Float[Array, " numbers"]) -> Model:
    return layout[0].unflatten(_cut(numbers, layout[1]))


def stack_rows(tree: Any) -> Float[Array, "rows points"]:
    """Lanes as one matrix."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in leaves])


def _unstack_rows(rows: Float[Array, "rows points"], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    pieces = _cut(rows, [leaf.shape for leaf in leaves])
    return jax.tree.unflatten(
        structure, [p.astype(x.dtype) for p, x in zip(pieces, leaves, strict=True)]
    )


@functools.lru_cache(maxsize=64)
def sweep_kernel(
    layout: Layout, paths: tuple[str, ...], readout: Readout, method: Method
) -> tuple[Kernel, int]:
    """The one kernel that solves a history, the rest of a run, or a whole run.

    Also the number of rows in the progress that it hands from one call to the next.
    """

    def start(numbers: Array, values: Array) -> tuple[Checked, list[Any]]:
        checked = Checked(with_lanes(unpack(layout, numbers), paths, values), readout, method)
        return checked, [march.begin() for march in checked.marches]

    def advance(
        numbers: Float[Array, " numbers"],
        values: Float[Array, "paths points"],
        earlier: Float[Array, "rows points"],
        parents: Int[Array, " points"],
        span: Float[Array, "2"],
    ) -> tuple[Array, Array, Array]:
        checked, fresh = start(numbers, values)
        resumed = jnp.where(jnp.isfinite(span[0]), earlier[:, parents], stack_rows(fresh))
        progresses = [
            march.part(progress, span[0], span[1])
            for march, progress in zip(checked.marches, _unstack_rows(resumed, fresh), strict=True)
        ]
        read = checked.read(progresses[0])
        return stack_rows(progresses), stack_rows(read), bare(checked.status(read, progresses))

    numbers = np.zeros(sum(int(np.prod(shape)) for shape in layout[1]))
    rows = jax.eval_shape(lambda *a: stack_rows(start(*a)[1]), numbers, np.ones((len(paths), 1)))

    def build(fuse: Any) -> Any:
        def call(numbers: Array, values: Array, earlier: Array, parents: Array, span: Array) -> Any:
            return fuse(advance)(numbers, values, earlier=earlier, parents=parents, span=span)

        return call

    return Kernel(build), rows.shape[0]


class _Attempt:
    """One method's pass over some points."""

    def __init__(
        self, model: Model, paths: tuple[str, ...], readout: Readout, method: Method, width: int
    ) -> None:
        layout, self.numbers = pack(model)
        self.kernel, rows = sweep_kernel(layout, paths, readout, method)
        self.nothing, self.width = np.zeros((rows, width)), width

    def _call(self, device: Any, values: np.ndarray, earlier: Any, parents: Any, span: Any) -> Any:
        points = np.ascontiguousarray(padded(values, self.width).T)
        parents = padded(parents, self.width)
        return self.kernel(self.numbers, points, earlier, parents, np.array(span), device=device)

    def history(self, values: np.ndarray, until: float, device: Any) -> np.ndarray:
        parents = np.zeros(len(values), dtype=int)
        nothing = jax.device_put(self.nothing, device)
        return np.asarray(self._call(device, values, nothing, parents, (-np.inf, until))[0])

    def finish(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        history: "tuple[Future[np.ndarray], np.ndarray, float] | None",
        device: Any,
    ) -> Solved:
        earlier, parents, since = self.nothing, np.zeros(len(rows), dtype=int), -np.inf
        if history is not None:
            earlier, parents, since = history[0].result(), history[1], history[2]
        # Every chunk is queued before any is waited for, so the device never waits for Python.
        earlier = jax.device_put(earlier, device)
        queued = [
            self._call(device, values[rows[at]], earlier, parents[at], (since, np.inf))[1:]
            for at in _chunks(len(rows), self.width)
        ]
        read, status = (
            np.concatenate(part, axis=-1) for part in zip(*jax.device_get(queued), strict=True)
        )
        return rows, read.T[: len(rows)], status[: len(rows)]

    def tasks(
        self, values: np.ndarray, sharing: Sharing | None, workers: Workers
    ) -> Iterator[Callable[[Any], Solved]]:
        width = self.width
        # Several chunks to a task, since waking a thread can take as long as solving one.
        stretch = width * int(np.clip(len(values) // (width * 8 * workers.count), 1, 16))
        if sharing is None:
            for rows in _chunks(len(values), stretch):
                yield functools.partial(self.finish, values, rows, None)
            return
        order = np.argsort(sharing.history, kind="stable")
        # Histories are numbered from 0, so each has a run of `order` that begins here.
        begins = np.append(np.flatnonzero(np.diff(sharing.history[order], prepend=-1)), len(order))
        groups = range(0, len(begins) - 1, width)

        def submit(first: int) -> "Future[np.ndarray]":
            founders = values[order[begins[:-1][first : first + width]]]
            return workers.submit(functools.partial(self.history, founders, sharing.until))

        ahead = submit(0)
        for first in groups:
            # The next histories start now, so that no worker waits for them.
            earlier, ahead = ahead, submit(first + width) if first + width in groups else ahead
            members = order[begins[first] : begins[min(first + width, len(begins) - 1)]]
            for at in range(0, len(members), stretch):
                rows = members[at : at + stretch]
                history = earlier, sharing.history[rows] - first, sharing.until
                yield functools.partial(self.finish, values, rows, history)


Tasks = Callable[[Model, Method, int, np.ndarray, Workers], Iterator[Callable[[Any], Solved]]]
Report = Callable[[int], Any]
Readings = tuple[Float[np.ndarray, "points readings"], Int[np.ndarray, " points"]]


def _retrying(
    model: Model,
    paths: tuple[str, ...],
    values: Float[np.ndarray, "points columns"],
    tasks: Tasks,
    refinement: int,
    execution: Execution,
    report: Report | None,
) -> Readings:
    """Run each method's tasks on the points that are left. Failed points hold NaN."""
    model, report = essentials(model), report or (lambda done: None)
    for path, column in zip(paths, values.T, strict=False):
        model = with_room_for(model, path, column.max())
    devices = worker_devices(execution.devices)
    readings: Any = None
    status = np.full(len(values), FAILED, dtype=np.int8)
    widest = chunk_width(model, len(values), devices[0], execution.chunk_size)
    for method in ladder(model, refinement):
        untried = status == FAILED
        while (left := np.flatnonzero(untried)).size:
            # Adaptive points wait for the slowest of their chunk.
            width = (
                widest if method.kind == "fixed" or devices[0].platform != "cpu" else min(widest, 4)
            )
            try:
                with Workers(devices) as workers:
                    for rows, read, verdict in workers.results(
                        tasks(model, method, width, values[left], workers)
                    ):
                        if readings is None:
                            readings = np.empty((len(values), read.shape[1]))
                        readings[left[rows]], status[left[rows]], untried[left[rows]] = (
                            read,
                            verdict,
                            False,
                        )
                        report(int((verdict != FAILED).sum()))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if width == 1:
                    raise MemoryError(
                        "The device's memory cannot hold even one point of this model."
                    ) from error
                widest = width // 2
    report(int((status == FAILED).sum()))
    readings[(status == FAILED) | (status == INVALID)] = np.nan
    return readings, status


def solve_batch(
    model: Model,
    paths: tuple[str, ...],
    values: Float[np.ndarray, "points paths"],
    readout: Readout,
    execution: Execution = USUAL,
    report: Report | None = None,
) -> Readings:
    """The readings and status of each point. `report` hears how many more points are done."""
    end = readout.saved_times(model)[-1]

    def tasks(model: Model, method: Method, width: int, left: np.ndarray, workers: Workers) -> Any:
        sharing = find_sharing(model, paths, left, end) if execution.share else None
        return _Attempt(model, paths, readout, method, width).tasks(left, sharing, workers)

    return _retrying(model, paths, values, tasks, readout.refinement, execution, report)


def map_batch(
    model: Model,
    paths: tuple[str, ...],
    values: Float[np.ndarray, "points columns"],
    kernel_for: Callable[[Layout, Method], Kernel],
    refinement: int = 1,
    execution: Execution = USUAL,
    report: Report | None = None,
) -> Readings:
    """Like `solve_batch` for any kernel from a packed model and columns to readings and status.

    The first columns of `values` belong to `paths`; any others are the kernel's own.
    """

    def tasks(model: Model, method: Method, width: int, left: np.ndarray, _: Workers) -> Any:
        layout, numbers = pack(model)
        compiled = kernel_for(layout, method)

        def solve(rows: np.ndarray, device: Any) -> Solved:
            read, status = compiled(numbers, padded(left[rows], width).T, device=device)
            return rows, np.asarray(read).T[: len(rows)], np.asarray(status)[: len(rows)]

        return (functools.partial(solve, rows) for rows in _chunks(len(left), width))

    return _retrying(model, paths, values, tasks, refinement, execution, report)
