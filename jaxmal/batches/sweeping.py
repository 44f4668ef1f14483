"""Solve many points, and the history that some have in common only once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxmal import cache
from jaxmal.batches.retries import (
    USUAL,
    Columns,
    Execution,
    Readings,
    Report,
    Rows,
    Solved,
    Task,
    chunks,
    retrying,
)
from jaxmal.batches.sharing import Branching, Sharing, find_sharing, given_sharing
from jaxmal.batches.workers import Workers, chunk_width, padded
from jaxmal.core.derived import pruned, state_size
from jaxmal.core.editing import Structure, abstract_model, structure_of, with_point
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import Resume, Solution, solve_checked, zero_progress
from jaxmal.engine.methods import Method, fine_fallback_methods
from jaxmal.engine.readouts import Readout, Trajectory
from jaxmal.tracing.jaxprs import may_depend
from jaxmal.tracing.outline import outline

_TO_THE_END = 2**30
#: On a GPU a history has a kernel of its own, which takes some ten seconds to compile. By its
#: bandwidth, a T4 needs about as long for this many state numbers times steps.
_WORTH_A_SECOND_KERNEL = 1.5e10
#: XLA builds a stack of so few arrays anew in each use, which slows a batch.
_LARGEST_FUSED_STACK = 8
#: The first interval of the mesh to cross, and the one to stop before.
Span = tuple[int, int]


def advance(
    paths: tuple[str, ...],
    readout: Readout,
    method: Method,
    known_span: Span | None,
    model: Model,
    histories: Float[Array, "numbers histories"],
    span: Int[Array, "3"],
    point: Float[Array, " paths"],
    history: Int[Array, ""],
) -> tuple[Array, Array, Array]:
    """Solve one point over a span of the mesh: a history, the rest of a run, or a whole run.

    The first four arguments are compiled in, and the last two are the point's own.

    Args:
        known_span: The span, where loops need their lengths.
        histories: The progress of each shared history, flattened.
        span: The span otherwise, and then the refinement.
        point: The values to set at `paths`.
        history: The column of `histories` that the point goes on from.

    Returns:
        The progress and the readings, both flattened, and the status.
    """
    first, last = known_span or span[:2]
    if method.max_refinement:
        method = dataclasses.replace(method, traced_refinement=span[2])

    # Within `jit` it is traced once, though it may be called twice.
    @functools.partial(jax.jit, inline=True)
    def solve(point: Array, earlier: PyTree) -> Solution:
        resume = Resume(first, last, earlier)
        return solve_checked(with_point(model, paths, point), readout, method, resume)

    unravel = ravel_pytree((zero_progress(model, readout, method),) * 2)[1]
    earlier = unravel(jax.lax.dynamic_index_in_dim(histories, history, 1, keepdims=False))
    if outline(model).has_lags:
        # What no point changes, such as the times of the past steps, is then computed only once.
        common = unravel(histories[:, 0])
        varies = may_depend(lambda point: solve(point, common).progress, point)
        earlier = jax.tree.map(
            lambda differs, of_point, of_all: of_point if differs else of_all,
            varies,
            earlier,
            common,
        )
    solution = solve(point, earlier)
    progress = () if known_span and last == _TO_THE_END else solution.progress
    return ravel_pytree(progress)[0], ravel_pytree(solution.values_or_nan)[0], solution.status


def _history_type(structure: Structure, readout: Readout, method: Method) -> tuple[int, str]:
    progress = zero_progress(abstract_model(structure), readout, method)
    flat = jax.eval_shape(lambda: ravel_pytree((progress, progress))[0])
    return flat.size, flat.dtype.name


class _Attempt:
    """One method's pass over some points."""

    def __init__(
        self,
        model: Model,
        paths: tuple[str, ...],
        readout: Readout,
        method: Method,
        width: int,
        points: int,
        repeats: int = 1,
    ) -> None:
        self.model = model
        self.method = method
        self.width = width
        if method.max_refinement:
            method = dataclasses.replace(method, refinement=1)
        if len(model.compartments) <= _LARGEST_FUSED_STACK:
            method = dataclasses.replace(method, stacks_routes=False)
        runs = width * math.ceil(points / width)

        def kernel(span: Span | None) -> Callable[..., tuple[Array, Array, Array]]:
            function = Partial(advance, (paths, readout, method, span))
            return compiled(function, model, self.method, mapped=2, runs=runs, repeats=repeats)

        self.kernel = functools.cache(kernel)
        if not method.known_lengths:
            # Now, so that its work is counted before any thread runs it, and only once.
            self.kernel(None)
        size, dtype = cache.remembered(_history_type, structure_of(model), readout, method)
        # In the shape of a chunk of histories, wherever one kernel serves every span.
        self.no_history = np.zeros((size, 1 if method.known_lengths else width), dtype)

    def _call(
        self,
        device: jax.Device,
        values: Columns,
        histories: Array,
        history_index: Rows,
        span: Span,
        width: int,
    ) -> tuple[Array, Array, Array]:
        kernel = self.kernel(span if self.method.known_lengths else None)
        points = np.ascontiguousarray(padded(values, width).T)
        span_and_refinement = np.array([*span, self.method.refinement])
        return kernel(
            histories, span_and_refinement, points, padded(history_index, width), device=device
        )

    def history(
        self, values: Columns, intervals: int, count: int, device: jax.Device
    ) -> np.ndarray:
        """Solve the first `intervals` at `values`, which are some of `count` histories."""
        zeros = jax.device_put(self.no_history, device)
        history_index = np.zeros(len(values), dtype=int)
        width = self.width
        if self.method.known_lengths:
            width = max(min(width, chunk_width(self.model, count, device)), len(values))
        return np.asarray(
            self._call(device, values, zeros, history_index, (0, intervals), width)[0]
        )

    def finish(
        self,
        values: Columns,
        rows: Rows,
        shared: "tuple[Future[np.ndarray], Rows, int] | None",
        device: jax.Device,
    ) -> Solved:
        """Solve `rows` to the end. `shared` has their histories, each row's column there, and its length."""
        if shared is None:
            histories = self.no_history
            history_index = np.zeros(len(rows), dtype=int)
            first = 0
        else:
            future, history_index, first = shared
            histories = future.result()
        on_device = jax.device_put(histories, device)
        span = (first, _TO_THE_END)
        # Every chunk is queued before any is waited for, so the device never waits for Python.
        queued = [
            self._call(device, values[rows[at]], on_device, history_index[at], span, self.width)[1:]
            for at in chunks(len(rows), self.width)
        ]
        read, status = (
            np.concatenate(part, axis=-1) for part in zip(*jax.device_get(queued), strict=True)
        )
        return rows, read.T[: len(rows)], status[: len(rows)]

    def tasks(self, values: Columns, sharing: Sharing | None, workers: Workers) -> Iterator[Task]:
        width = self.width
        # Several chunks to a task, since waking a thread can take as long as solving one.
        task_size = width * int(np.clip(len(values) // (width * 8 * workers.count), 1, 16))
        if sharing is None:
            for rows in chunks(len(values), task_size):
                yield functools.partial(self.finish, values, rows, None)
            return
        order = np.argsort(sharing.history, kind="stable")
        # Histories are numbered from 0, so each has a run of `order` that begins here.
        begins = np.append(np.flatnonzero(np.diff(sharing.history[order], prepend=-1)), len(order))
        groups = range(0, len(begins) - 1, width)

        def submit(first: int) -> "Future[np.ndarray]":
            founders = values[order[begins[:-1][first : first + width]]]
            task = functools.partial(self.history, founders, sharing.intervals, len(begins) - 1)
            return workers.submit(task)

        ahead = submit(0)
        for first in groups:
            earlier = ahead
            if first + width in groups:
                # The next histories start now, so that no worker waits for them.
                ahead = submit(first + width)
            members = order[begins[first] : begins[min(first + width, len(begins) - 1)]]
            for at in range(0, len(members), task_size):
                rows = members[at : at + task_size]
                history = earlier, sharing.history[rows] - first, sharing.intervals
                yield functools.partial(self.finish, values, rows, history)


def solve_batch(
    model: Model,
    paths: tuple[str, ...],
    values: Float[np.ndarray, "points paths"],
    readout: Readout,
    execution: Execution = USUAL,
    report: Report | None = None,
    branching: Branching | None = None,
) -> Readings:
    """Give the readings and status of each point. One that is not OK holds NaN.

    What points have in common is found from the model, unless `branching` says it.
    """

    def tasks(
        model: Model, method: Method, width: int, left: Columns, workers: Workers
    ) -> Iterator[Task]:
        work = execution.repeats * len(left) * state_size(model) * method.steps_in_a_run(model)
        shares = execution.share and (not method.known_lengths or work >= _WORTH_A_SECOND_KERNEL)
        sharing = None
        if shares and branching:
            sharing = given_sharing(model, left, readout, method, branching)
        elif shares:
            sharing = find_sharing(model, paths, left, readout, method)
        attempt = _Attempt(model, paths, readout, method, width, len(left), execution.repeats)
        return attempt.tasks(left, sharing, workers)

    if not isinstance(readout, Trajectory):
        model = pruned(model, paths)
    methods = fine_fallback_methods(model, readout.refinement)
    return retrying(model, paths, values, tasks, methods, execution, report)
